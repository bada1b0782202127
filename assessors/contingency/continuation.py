"""An outage that Newton's method cannot take in one step, taken gradually.

Injections that stand in for what was lost make the state before the outage a solution of the grid after it.
As they are withdrawn, that solution either arrives at the real one or ends at a nose on the way. On a large
grid this takes a few hundredths of the time that the robust power flow needs to say the same.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridmargin.grid.busbars import busbar_ids
from gridmargin.grid.model import Grid
from gridmargin.grid.schedule import schedule_of
from gridmargin.powerflow.equations import System
from gridmargin.powerflow.newton import within_limits
from gridmargin.powerflow.slack import DistributedSlack, capacity_weights
from gridmargin.powerflow.solution import Solution, solved
from gridmargin.powerflow.start import warm_start

# A failed step shows a nose only if it is this short, and no more than this share of the way that is left.
_SHORT_STEP, _SHARE_OF_REST = 1 / 16, 1 / 2
_LEAST_STEP = 1 / 1024
_MOST_STEPS = 30


@dataclass(frozen=True)
class Nose:
    """Where the solutions end."""

    share: float  # of the outage that the grid can take
    weakest: str  # the bus whose voltage had fallen furthest


def ease_in(grid: Grid, before: Solution, distributed_slack: bool) -> Solution | Nose | None:
    """Follow the solution from `before` to the outaged `grid`. None where that settles nothing.

    The solution is a start for the power flow: a distributed slack has not quite settled in it.
    """
    system = System(grid, before.q_limits)
    if (start := warm_start(system, before)) is None or not system.network.topology.active.any():
        return None
    stand_ins = -system.surplus(schedule_of(grid), start.vm, start.va).view(np.complex128)[:, 0]
    slack = DistributedSlack(grid, capacity_weights(grid)) if distributed_slack else None
    point, reached, step = start, 0.0, 0.5
    for _ in range(_MOST_STEPS):
        fixed_mva = grid.buses.fixed_mva + (1 - reached - step) * grid.base_mva * stand_ins
        eased = replace(grid, buses=replace(grid.buses, fixed_mva=fixed_mva))
        if slack:  # the reference is left with only this step's change in the losses
            eased = slack.first_guess(eased, point.vm, point.va)
        if (trial := within_limits(system, schedule_of(eased), point, patience=1)).converged:
            point, reached = trial, reached + step
            if reached == 1:
                return solved(system, point)
            step = min(step, 1 - reached)
        elif reached and step <= min(_SHORT_STEP, _SHARE_OF_REST * (1 - reached)):
            return Nose(reached, *busbar_ids(grid, np.argmin(point.vm - start.vm, keepdims=True)))
        elif (step := step / 2) < _LEAST_STEP:
            break
    return None
