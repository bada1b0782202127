"""The injections that drive any one limit. The fast path finds them only for the nearest boundaries."""

import numpy as np

from gridmargin.assessors.linear_model import LinearModel, Steps
from gridmargin.assessors.records import drivers_of
from gridmargin.assessors.report import Driver, LimitKind
from gridmargin.grid.state import State


def find_drivers(state: State, kind: LimitKind, element: str) -> tuple[bool, tuple[Driver, ...]]:
    """A worker's task: whether the limit is broken, and what leads the smallest change that lands on it."""
    model = LinearModel(state)
    rows = model.limits.rows_of(kind, element)
    if not len(rows):
        return False, ()
    row = rows[[np.argmin(model.margin[rows])]]
    broken = bool(model.margin[row][0] < 0)
    # Seen from its far side, a broken limit is a boundary like any other.
    side = -1 if broken else 1
    plane = side * model.normals(row), side * model.margin[row]
    steps = Steps(*model.injections.native.steps_to_planes(*plane, np.inf))
    if not np.isfinite(steps.distance[0]):
        return broken, ()
    return broken, drivers_of(model, steps, side * model.limits.sign[row] * model.limits.unit(row))[0]
