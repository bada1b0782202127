"""Carrying one assessment on to the frames that follow it, at a small share of its cost.

Margins, and so violations, are exact. A listed boundary's distances shrink and grow with its margin. No limit
joins the list by coming nearer, and the further limits stand still, until the next assessment.
"""

from collections.abc import Sequence
from copy import copy

import numpy as np

from gridmargin.assessors.boundaries.linear_model import LEAST_LENGTH, LinearModel
from gridmargin.assessors.boundaries.ranking import holds
from gridmargin.assessors.boundaries.reporting import readings, violations_of
from gridmargin.assessors.limits.further_limits import Findings, with_further
from gridmargin.assessors.limits.records import Boundary, BoundaryReport
from gridmargin.assessors.limits.rows import TOLERANCE, limits_of
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.state import State

_IN_PROPORTION = ("distance_mw", "at_least_mw", "ac_distance_mw", "scaled_distance", "time_to_limit_s")


class Follower:
    """`boundaries` are those of `rows`, and `length` is |q| for every row."""

    def __init__(
        self,
        model: LinearModel,
        length: Floats,
        rows: Ints,
        boundaries: Sequence[Boundary],
        further: Findings,
    ) -> None:
        self._model, self._length, self._further = model, length, further
        self._rows, self._boundaries = rows, boundaries

    def follow(self, state: State) -> BoundaryReport | None:
        """None for a state of another network, or other doubts. The report is unsorted, with no direction."""
        before, limits, rows = self._model, self._model.limits, self._rows
        if limits_of(state.grid) is not limits or not np.array_equal(
            state.doubtful_buses, before.state.doubtful_buses
        ):
            return None
        now, margins = copy(before), limits.margins(state)
        now.state, now.margin, now.gradient = state, margins.margin, margins.gradient

        old, new = (np.minimum(each.margin[rows], each.margin[limits.twin[rows]]) for each in (before, now))
        ratio = np.maximum(new, 0) / np.maximum(old, TOLERANCE)
        value = (limits.limit[rows] + limits.sign[rows] * new) * limits.unit(rows)
        columns = zip(self._boundaries, ratio.tolist(), value.tolist(), holds(now, rows), strict=True)
        boundaries = [_scaled(boundary, by, to) for boundary, by, to, holding in columns if holding]
        report = BoundaryReport(
            state.time, violations_of(now), (*self._mended(now), *boundaries), (), state.unsolved_islands
        )
        return with_further(report, self._further)

    def _mended(self, now: LinearModel) -> list[Boundary]:
        """The limits that were broken and now hold. So near, the bounds hardly count."""
        limits = now.limits
        rows = limits.broken(self._model.margin)
        rows = rows[holds(now, rows) & (self._length[rows] > LEAST_LENGTH)]
        if len(rows) == 0:
            return []
        mw_per_value = (now.state.grid.base_mva / limits.unit(rows) / self._length[rows]).tolist()
        found = []
        for (row, value, limit, sigma, observable, in_doubt), mw in zip(
            readings(now, rows), mw_per_value, strict=True
        ):
            distance_mw, sigma_mw = abs(limit - value) * mw, None if sigma is None else sigma * mw
            found.append(
                Boundary(
                    *limits.heading(row),
                    value,
                    limit,
                    distance_mw,
                    distance_mw,
                    (),
                    sigma_mw,
                    observable,
                    in_doubt,
                )
            )
        return found


def _scaled(boundary: Boundary, ratio: float, value: float) -> Boundary:
    """`dataclasses.replace` would take five times as long."""
    scaled, fields = object.__new__(Boundary), vars(boundary).copy()
    for name in _IN_PROPORTION:
        if fields[name] is not None:
            fields[name] *= ratio
    vars(scaled).update(fields, value=value)
    return scaled
