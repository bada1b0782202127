"""Critical operating boundaries: the limits that the smallest change in injections would reach."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gridmargin.assessors.boundaries.linear_model import LinearModel, Workspace
from gridmargin.assessors.boundaries.model_updates import Correction, corrected_distances
from gridmargin.assessors.boundaries.ranking import lower_bounds, nearest_rows
from gridmargin.assessors.boundaries.reporting import (
    boundaries_of,
    further_boundaries_of,
    readings,
    refined,
    violations_of,
)
from gridmargin.assessors.limits.further_limits import FurtherLimits, with_further
from gridmargin.assessors.limits.records import Adjustment, Boundary, BoundaryReport
from gridmargin.assessors.limits.rows import TOLERANCE
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.state import State

# The parts of the best direction that a report names.
_ADJUSTMENTS = 10
# With every limit listed, this many of the nearest still get their bounded distance.
_RANKED_AMONG_ALL = 100


class BoundaryAssessor:
    """Finds how many MW away each thermal and voltage limit is."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._workspace = Workspace(network_of(grid).pattern)

    def assess(
        self,
        state: State,
        count: int | None = 100,
        *,
        refine: bool = False,
        further: FurtherLimits | None = None,
    ) -> BoundaryReport:
        """Find the `count` nearest boundaries, or with None a lower bound for every limit.

        `refine` takes each ranked boundary to its AC limit. The state's own statuses and ratings apply.
        `further` adds reactive limits and corridors, over and above `count`.
        """
        model = self._linearise(state)
        report, _ = self._assess(model, model.normal_lengths(), count, refine, ())
        return report if further is None else with_further(report, further.assess(model))

    def _assess(
        self,
        model: LinearModel,
        lengths: tuple[Floats, Floats],
        count: int | None,
        refine: bool,
        corrections: Iterable[Correction],
    ) -> tuple[BoundaryReport, Ints]:
        """The report, and the row of each of its boundaries unless `count` is None."""
        if count is not None and count < 0:
            raise ValueError(f"count must not be negative, but is {count}")
        rows, steps = nearest_rows(model, lengths[1], _RANKED_AMONG_ALL if count is None else count)
        boundaries = boundaries_of(model, lengths, rows, steps)
        listed = rows
        if refine:
            boundaries = [
                refined(model, row, boundary) for row, boundary in zip(rows, boundaries, strict=True)
            ]
        elif corrections:
            boundaries, listed = _corrected(model, lengths, rows, boundaries, corrections)
        if count is None:
            boundaries = _with_all_others(model, lengths, rows, boundaries)
        state, direction = model.state, _best_direction(model, rows)
        return BoundaryReport(
            state.time, violations_of(model), tuple(boundaries), direction, state.unsolved_islands
        ), listed

    def _linearise(self, state: State) -> LinearModel:
        if len(state.vm) != len(self._grid.buses.ids):
            raise ValueError(
                f"the state has {len(state.vm)} buses, but the grid has {len(self._grid.buses.ids)}"
            )
        pattern = network_of(state.grid).pattern
        if pattern is not self._workspace.pattern:
            self._workspace = Workspace(pattern)
        return LinearModel(state, self._workspace)


class CorrectedAssessor(BoundaryAssessor):
    """The fast path's assessor, which also applies the corrections that model updates computed."""

    def assess_corrected(self, state: State, count: int, corrections: Iterable[Correction]) -> BoundaryReport:
        """As `assess`, with `ac_distance_mw` where a correction applies; of two for one limit, the later.

        A limit that only an update shows to be among the nearest is listed after the others.
        """
        model = self._linearise(state)
        return self._assess(model, model.normal_lengths(), count, False, corrections)[0]


def _corrected(
    model: LinearModel,
    lengths: tuple[Floats, Floats],
    rows: Ints,
    boundaries: list[Boundary],
    corrections: Iterable[Correction],
) -> tuple[list[Boundary], Ints]:
    key, base = model.limits.key, model.state.grid.base_mva
    corrected, distance = corrected_distances(model, corrections)
    farthest_mw = boundaries[-1].distance_mw if boundaries else None
    hidden = corrected[~np.isin(key[corrected], key[rows]) & (distance * base < (farthest_mw or np.inf))]
    if len(hidden):
        hidden = hidden[np.argsort(model.steps(hidden).distance)]
        boundaries = boundaries + further_boundaries_of(model, lengths, hidden)
    ac_mw = dict(zip(key[corrected].tolist(), (distance * base).tolist(), strict=True))
    listed = np.concatenate([rows, hidden])
    pairs = zip(key[listed].tolist(), boundaries, strict=True)
    return [replace(each, ac_distance_mw=ac_mw[k]) if k in ac_mw else each for k, each in pairs], listed


def _with_all_others(
    model: LinearModel, lengths: tuple[Floats, Floats], ranked: Ints, boundaries: list[Boundary]
) -> list[Boundary]:
    """Every limit that some injection moves, in the order of the lower bound."""
    limits = model.limits
    rows = limits.first_of_each(np.flatnonzero(~np.isin(limits.key, limits.key[ranked])))
    at_least_mw = lower_bounds(model, lengths, rows) * model.state.grid.base_mva
    finite = np.isfinite(at_least_mw)
    others = [
        Boundary(
            *limits.heading(row), value, limit, None, bound, observable=observable, topology_in_doubt=in_doubt
        )
        for (row, value, limit, _, observable, in_doubt), bound in zip(
            readings(model, rows[finite]), at_least_mw[finite].tolist(), strict=True
        )
    ]
    return sorted(boundaries + others, key=lambda each: each.at_least_mw or 0.0)


def best_shift(model: LinearModel, rows: Ints) -> Floats:
    """The gradient of Σ log(margin) over the nearest boundaries (§5.4.3), less what may not move."""
    gradient = model.weighted_normal(rows, 1 / np.maximum(model.margin[rows], TOLERANCE))
    room = model.injections.room
    gradient *= np.where(gradient > 0, room[:, 1], room[:, 0]) > 0
    if len(model.state.grid.external_buses):
        gradient *= model.injections.own
    return gradient


def _best_direction(model: LinearModel, rows: Ints) -> tuple[Adjustment, ...]:
    gradient = best_shift(model, rows)
    size = np.abs(gradient)
    largest = (
        np.argpartition(-size, _ADJUSTMENTS)[:_ADJUSTMENTS]
        if len(size) > _ADJUSTMENTS
        else np.arange(len(size))
    )
    largest = largest[np.argsort(-size[largest])][: np.count_nonzero(size)]
    weights = gradient[largest] / np.linalg.norm(gradient)
    return tuple(map(Adjustment, *model.injections.named(largest), weights.tolist()))
