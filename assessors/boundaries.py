"""Critical operating boundaries: the limits that the smallest change in injections would reach."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gridmargin.assessors.limits import TOLERANCE
from gridmargin.assessors.linear_model import LinearModel, Steps, Workspace
from gridmargin.assessors.model_updates import Correction, corrected_distances
from gridmargin.assessors.ranking import lower_bounds, nearest_rows
from gridmargin.assessors.refinement import land_on_limit
from gridmargin.assessors.report import Adjustment, Boundary, BoundaryReport, Driver, Violation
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

    def assess(self, state: State, count: int | None = 100, *, refine: bool = False) -> BoundaryReport:
        """Find the `count` nearest boundaries, or with None a lower bound for every limit.

        `refine` takes each ranked boundary to its AC limit. The state's own statuses and ratings apply.
        """
        return self._assess(state, count, refine, ())

    def _assess(
        self, state: State, count: int | None, refine: bool, corrections: Iterable[Correction]
    ) -> BoundaryReport:
        if count is not None and count < 0:
            raise ValueError(f"count must not be negative, but is {count}")
        model = self._linearise(state)
        lengths = model.normal_lengths()
        rows, steps = nearest_rows(model, lengths[1], _RANKED_AMONG_ALL if count is None else count)
        boundaries = _boundaries(model, lengths, rows, steps)
        if refine:
            boundaries = [
                _refined(model, row, boundary) for row, boundary in zip(rows, boundaries, strict=True)
            ]
        elif corrections:
            boundaries = _corrected(model, lengths, rows, boundaries, corrections)
        if count is None:
            boundaries = _with_all_others(model, lengths, rows, boundaries)
        return BoundaryReport(state.time, _violations(model), tuple(boundaries), _best_direction(model, rows))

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
        return self._assess(state, count, False, corrections)


def _readings(model: LinearModel, rows: Ints) -> Iterable[tuple[int, float, float, float | None, bool]]:
    """For each row: itself, its value at the worse end, its limit, the value's deviation, and its trust."""
    limits, state = model.limits, model.state
    margin = np.minimum(model.margin[rows], model.margin[limits.twin[rows]])
    unit, limit = limits.unit(rows), limits.limit[rows]
    bus, far_bus = limits.bus[rows], limits.far_bus[rows]
    # The MW that a margin stands for grow with the voltage, so the voltage's error counts in a distance too.
    gradient = model.gradient[rows]
    gradient[:, 1] += np.maximum(margin, 0) / state.vm[bus]
    sigma = state.deviation(bus, far_bus, gradient)
    return zip(
        rows.tolist(),
        ((limit + limits.sign[rows] * margin) * unit).tolist(),
        (limit * unit).tolist(),
        [None] * len(rows) if sigma is None else (sigma * unit).tolist(),
        state.sees(bus, far_bus).tolist(),
        strict=True,
    )


def _violations(model: LinearModel) -> tuple[Violation, ...]:
    limits = model.limits
    return tuple(
        Violation(limits.kind(row), limits.name(row), value, limit, sigma, observable)
        for row, value, limit, sigma, observable in _readings(model, limits.broken(model.margin))
    )


def _boundaries(
    model: LinearModel, lengths: tuple[Floats, Floats], rows: Ints, steps: Steps
) -> list[Boundary]:
    limits, injections, base = model.limits, model.injections, model.state.grid.base_mva
    unit = limits.unit(rows)
    at_least = np.minimum(lower_bounds(model, lengths, rows), steps.distance)
    room = injections.room[steps.drivers] if len(injections) else np.zeros((*steps.drivers.shape, 2))
    shift_mw = np.clip(-steps.scale[:, None] * steps.driver_normals, -room[..., 0], room[..., 1]) * base
    sensitivity = steps.driver_normals * (limits.sign[rows] * unit / base)[:, None]
    drivers = [
        tuple(
            Driver(injections.name(index), shift, slope)
            for index, shift, slope in zip(*each, strict=True)
            if index >= 0
        )
        for each in zip(steps.drivers.tolist(), shift_mw.tolist(), sensitivity.tolist(), strict=True)
    ]
    # The distance grows with the margin at the rate scale / distance, which is 1 / |q| until a bound is met.
    rate = (
        np.divide(steps.scale, steps.distance, out=1 / steps.length, where=steps.distance > 0) * base / unit
    )
    return [
        Boundary(
            limits.kind(row),
            limits.name(row),
            value,
            limit,
            distance_mw=float(steps.distance[index] * base),
            at_least_mw=float(at_least[index] * base),
            drivers=drivers[index],
            sigma_mw=None if sigma is None else float(sigma * rate[index]),
            observable=observable,
        )
        for index, (row, value, limit, sigma, observable) in enumerate(_readings(model, rows))
    ]


def _refined(model: LinearModel, row: int, boundary: Boundary) -> Boundary:
    landing = land_on_limit(model, row)
    if landing is None:
        return boundary
    shift_mw = landing.shift * model.state.grid.base_mva
    moved = {
        model.injections.name(index): float(shift_mw[index]) for index in np.flatnonzero(shift_mw).tolist()
    }
    return replace(boundary, ac_distance_mw=float(np.linalg.norm(shift_mw)), shift_mw=moved)


def _corrected(
    model: LinearModel,
    lengths: tuple[Floats, Floats],
    rows: Ints,
    boundaries: list[Boundary],
    corrections: Iterable[Correction],
) -> list[Boundary]:
    key, base = model.limits.key, model.state.grid.base_mva
    corrected, distance = corrected_distances(model, corrections)
    farthest_mw = boundaries[-1].distance_mw if boundaries else None
    hidden = corrected[~np.isin(key[corrected], key[rows]) & (distance * base < (farthest_mw or np.inf))]
    if len(hidden):
        hidden = hidden[np.argsort(model.steps(hidden).distance)]
        found = _boundaries(model, lengths, hidden, model.steps(hidden))
        # The linear model may not reach a hidden limit at all.
        boundaries = boundaries + [
            each
            if np.isfinite(each.distance_mw or 0)
            else replace(each, distance_mw=None, sigma_mw=None, drivers=())
            for each in found
        ]
    ac_mw = dict(zip(key[corrected].tolist(), (distance * base).tolist(), strict=True))
    keys = key[np.concatenate([rows, hidden])].tolist()
    return [replace(each, ac_distance_mw=ac_mw.get(k)) for k, each in zip(keys, boundaries, strict=True)]


def _with_all_others(
    model: LinearModel, lengths: tuple[Floats, Floats], ranked: Ints, boundaries: list[Boundary]
) -> list[Boundary]:
    """Every limit that some injection moves, in the order of the lower bound."""
    limits = model.limits
    rows = limits.first_of_each(np.flatnonzero(~np.isin(limits.key, limits.key[ranked])))
    at_least_mw = lower_bounds(model, lengths, rows) * model.state.grid.base_mva
    finite = np.isfinite(at_least_mw)
    others = [
        Boundary(limits.kind(row), limits.name(row), value, limit, None, bound, observable=observable)
        for (row, value, limit, _, observable), bound in zip(
            _readings(model, rows[finite]), at_least_mw[finite].tolist(), strict=True
        )
    ]
    return sorted(boundaries + others, key=lambda each: each.at_least_mw or 0.0)


def _best_direction(model: LinearModel, rows: Ints) -> tuple[Adjustment, ...]:
    """The gradient of Σ log(margin) over the nearest boundaries (§5.4.3), less what the bounds block."""
    gradient = model.weighted_normal(rows, 1 / np.maximum(model.margin[rows], TOLERANCE))
    room = model.injections.room
    gradient *= np.where(gradient > 0, room[:, 1], room[:, 0]) > 0
    size = np.abs(gradient)
    largest = np.argsort(-size)[: min(_ADJUSTMENTS, np.count_nonzero(size))]
    length = np.linalg.norm(gradient)
    return tuple(
        Adjustment(model.injections.name(index), float(gradient[index] / length)) for index in largest
    )
