"""Boundaries over a sequence of frames: how far away in typical moves, and how soon at the present trend.

No I/O and no clock: time is an argument.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from gridmargin.assessors.boundaries.assessor import CorrectedAssessor
from gridmargin.assessors.boundaries.following import Follower
from gridmargin.assessors.boundaries.linear_model import LEAST_LENGTH, BoundedSteps, LinearModel
from gridmargin.assessors.boundaries.model_updates import Correction
from gridmargin.assessors.boundaries.ranking import holds, nearest_rows
from gridmargin.assessors.boundaries.reporting import further_boundaries_of
from gridmargin.assessors.limits.further_limits import (
    Findings,
    FurtherLimits,
    Sums,
    of_every_sum,
    with_further,
)
from gridmargin.assessors.limits.records import Boundary, BoundaryReport
from gridmargin.assessors.limits.rows import KINDS
from gridmargin.assessors.margins.movement import Movement
from gridmargin.assessors.margins.trends import Trends
from gridmargin.assessors.margins.urgency import FARTHEST_MOVES, LONGEST_TIME_S
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.state import State

# Learning, the ranking by scaled distance and the reactive limits are renewed this often.
_RENEWAL_S = 1.0
# Limits that join the list by their scaled distance, and as many by their time: the kernel's lanes, twice.
_MOST_ADDED = 16
_LEAST_MARGIN = 1e-12  # pu: keeps 0 / 0 out of a limit that is exactly met
_SWITCHED = ("branches", "switches", "gens", "loads", "shunts", "dc_links")


class TrackingAssessor(CorrectedAssessor):
    """The fast path's assessor. It notices changes of topology itself."""

    def __init__(self, grid: Grid, further: FurtherLimits | None = None) -> None:
        super().__init__(grid)
        self._further = further or FurtherLimits(grid)
        self._movement, self._trends = Movement(grid), Trends(0)
        self._last: tuple[Grid, Ints] | None = None
        self._renewed_s = self._reactive_s = math.nan
        # Of the last renewal: the injections' scales, each row's margin for each move (NaN until it is
        # asked for), the rows that were the fewest moves away, and the reactive limits.
        self._scale_of = np.zeros(len(grid.gens.ids) + len(grid.loads.ids))
        self._pace: Floats = np.zeros(0)
        self._corridor_pace: Floats | None = None
        self._likely: Ints = np.zeros(0, np.int64)
        self._reactive: Findings = []
        self._follower: Follower | None = None

    def track(
        self,
        state: State,
        count: int,
        corrections: Iterable[Correction],
        now_s: float,
        watched: Iterable[tuple[str, str]] = (),
    ) -> BoundaryReport:
        """As `assess_corrected`, with `scaled_distance` and `time_to_limit_s`. `now_s` is monotonic.

        Limits that are few moves away, or that the trend reaches soon, are listed too, however many others
        are nearer in MW. So are the `watched` ones, by kind and element, and the further limits; the
        reactive ones are up to two seconds old.
        """
        model = self._linearise(state)
        limits, lengths = model.limits, model.normal_lengths()
        corridors = self._further.corridor_sums(model) if self._further.corridors else None
        self._observe(model, corridors, now_s)
        report, rows = self._assess(model, lengths, count, False, corrections)

        listed_now = {(each.kind, each.element) for each in report.boundaries}
        missing = _rows_of(model, (each for each in watched if each not in listed_now))
        added = limits.first_of_each(np.concatenate([self._closing(model), self._likely, missing]))
        added = added[holds(model, added) & (limits.key[added, None] != limits.key[rows]).all(axis=1)]
        added = added[lengths[0][added] > LEAST_LENGTH]
        listed = [*report.boundaries, *(further_boundaries_of(model, lengths, added) if len(added) else ())]
        rows = np.concatenate([rows, added])
        both = np.stack([rows, limits.twin[rows]])
        time_s = _over(model.margin[both], self._trends.rate[both]).min(axis=0)
        boundaries = list(map(_with_outlook, listed, self._moves(model, rows).tolist(), time_s.tolist()))

        ranked = len(report.boundaries)
        further = [*self._reactive, *(self._corridors(model, corridors) if corridors else ())]
        self._follower = Follower(model, lengths[0], rows, boundaries, further)
        report = replace(report, boundaries=tuple(boundaries[:ranked]))
        return with_further(report, [*boundaries[ranked:], *further])

    def follow(self, state: State) -> BoundaryReport | None:
        """The last report carried on to a later state, if that is of the same network."""
        return self._follower.follow(state) if self._follower else None

    def _observe(self, model: LinearModel, corridors: Sums | None, now_s: float) -> None:
        limits, grid = model.limits, model.state.grid
        # Margins without their limits, so that a new rating is no trend.
        values = model.margin + limits.sign * limits.limit
        if corridors:
            values = np.concatenate([values, -corridors.value])
        if self._last is None or _switched(*self._last, grid, limits.key):
            self._trends, self._renewed_s, self._reactive_s = Trends(len(values)), math.nan, math.nan
            self._movement.interrupt()
        self._last = grid, limits.key
        self._trends.observe(values, now_s, partial(_deviation, model, corridors))
        if renews := not 0 <= now_s - self._renewed_s < _RENEWAL_S:
            self._renew(model, now_s)
        # The reactive limits wait for a frame of their own, so that no frame is late by both.
        if not 0 <= now_s - self._reactive_s < _RENEWAL_S * (2 if renews else 1):
            self._reactive, self._reactive_s = self._further.of_reactive_limits(model), now_s

    def _renew(self, model: LinearModel, now_s: float) -> None:
        injections = model.injections
        self._movement.observe(injections, now_s)
        self._scale_of[injections.keys] = self._movement.scale_mw(injections) / model.state.grid.base_mva
        scaled = model.scaled(self._scale(model))
        self._likely, _ = nearest_rows(scaled, scaled.normal_lengths()[1], _MOST_ADDED, FARTHEST_MOVES)
        self._pace, self._corridor_pace = np.full(len(model.limits), np.nan), None
        self._renewed_s = now_s

    def _scale(self, model: LinearModel) -> Floats:
        """In per unit. A load that has only just left zero has no scale until the next renewal."""
        return np.maximum(self._scale_of[model.injections.keys], 1e-9)

    def _moves(self, model: LinearModel, rows: Ints) -> Floats:
        """The scaled distances. Between renewals they follow their margins."""
        margin = np.maximum(model.margin[rows], _LEAST_MARGIN)
        new = np.isnan(self._pace[rows])
        if new.any():
            steps = model.scaled(self._scale(model)).steps(rows[new])
            self._pace[rows[new]] = _pace(margin[new], steps)
        pace = self._pace[rows]
        return _over(margin, pace)

    def _closing(self, model: LinearModel) -> Ints:
        """The rows that the trend reaches soonest."""
        rows = np.flatnonzero(self._trends.rate[: len(model.limits)] > 0)
        rows = rows[holds(model, rows)]
        time_s = _over(model.margin[rows], self._trends.rate[rows])
        rows, time_s = rows[time_s <= LONGEST_TIME_S], time_s[time_s <= LONGEST_TIME_S]
        return model.limits.first_of_each(rows[np.argsort(time_s)])[:_MOST_ADDED]

    def _corridors(self, model: LinearModel, sums: Sums) -> Findings:
        margin = np.maximum(sums.margin, _LEAST_MARGIN)
        if self._corridor_pace is None:
            steps = sums.steps(model.scaled(self._scale(model)), np.arange(len(margin)))
            self._corridor_pace = _pace(margin, steps)
        moves = _over(margin, self._corridor_pace)
        time_s = _over(sums.margin, self._trends.rate[len(model.limits) :])
        outlook = dict(zip(sums.elements, zip(moves.tolist(), time_s.tolist(), strict=True), strict=True))
        return [
            _with_outlook(each, *outlook[each.element]) if isinstance(each, Boundary) else each
            for each in of_every_sum(model, sums)
        ]


def _rows_of(model: LinearModel, named: Iterable[tuple[str, str]]) -> Ints:
    """The rows of those limits that this grid has, the smallest margin first."""
    found = [np.zeros(0, np.int64)]
    for kind, element in named:
        if kind in KINDS:
            with suppress(KeyError):
                found.append(model.limits.rows_of(kind, element))
    rows = np.concatenate(found)
    return rows[np.argsort(model.margin[rows], kind="stable")]


def _deviation(model: LinearModel, corridors: Sums | None, chosen: Ints) -> Floats | None:
    """The standard deviations of some rows, with the corridors counted on from the last row."""
    limits = model.limits
    rows = chosen[chosen < len(limits)]
    sigma = model.state.deviation(limits.bus[rows], limits.far_bus[rows], model.gradient[rows])
    if sigma is None or corridors is None:
        return sigma
    return np.append(
        sigma, [each or 0.0 for each, *_ in corridors.trust(model, chosen[len(rows) :] - len(limits))]
    )


def _switched(before: Grid, keys_before: Ints, now: Grid, keys: Ints) -> bool:
    """Taps and ratings move all the time: only statuses count, and limits that come or go."""
    pairs = [(getattr(before, table).in_service, getattr(now, table).in_service) for table in _SWITCHED]
    return not all(old is new or np.array_equal(old, new) for old, new in [*pairs, (keys_before, keys)])


def _pace(margin: Floats, steps: BoundedSteps) -> Floats:
    """The margin that each move uses up. On the limit itself, that is the normal's length."""
    return np.asarray(np.divide(margin, steps.distance, out=steps.length.copy(), where=steps.distance > 0))


def _over(margin: Floats, rate: Floats) -> Floats:
    """How long each margin lasts: for ever where nothing uses it up."""
    return np.asarray(
        np.divide(np.maximum(margin, 0), rate, out=np.full(margin.shape, np.inf), where=rate > 0)
    )


def _with_outlook(boundary: Boundary, moves: float, time_s: float) -> Boundary:
    """Complete a record that was made for this frame. Making each anew would double what tracking costs."""
    vars(boundary).update(
        scaled_distance=moves if moves < math.inf else None,
        time_to_limit_s=time_s if time_s < math.inf else None,
    )
    return boundary
