"""From the rows of a linear model to the records of a report."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from gridmargin.assessors.boundaries.linear_model import BoundedSteps, LinearModel
from gridmargin.assessors.boundaries.ranking import lower_bounds
from gridmargin.assessors.boundaries.refinement import land_on_limit
from gridmargin.assessors.limits.doubt import limits_in_doubt
from gridmargin.assessors.limits.records import Boundary, Driver, Violation
from gridmargin.grid.arrays import Floats, Ints


def readings(model: LinearModel, rows: Ints) -> Iterable[tuple[int, float, float, float | None, bool, bool]]:
    """For each row: itself, its value at the worse end, its limit, and the value's deviation.

    Then whether it is observable, and whether the topology there is in doubt.
    """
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
        limits_in_doubt(state, limits.key[rows]).tolist(),
        strict=True,
    )


def violations_of(model: LinearModel) -> tuple[Violation, ...]:
    """The broken limits, worst first."""
    limits = model.limits
    return tuple(
        Violation(*limits.heading(row), value, limit, sigma, observable, topology_in_doubt=in_doubt)
        for row, value, limit, sigma, observable, in_doubt in readings(model, limits.broken(model.margin))
    )


def boundaries_of(
    model: LinearModel, lengths: tuple[Floats, Floats], rows: Ints, steps: BoundedSteps
) -> list[Boundary]:
    """The records of these rows, given `normal_lengths` and their steps."""
    limits, base = model.limits, model.state.grid.base_mva
    unit = limits.unit(rows)
    at_least = np.minimum(lower_bounds(model, lengths, rows), steps.distance)
    drivers = drivers_of(model, steps, limits.sign[rows] * unit)
    # The distance grows with the margin at the rate scale / distance, which is 1 / |q| until a bound is met.
    at_first = np.divide(1, steps.length, out=np.full(len(rows), np.inf), where=steps.length > 0)
    is_ahead = (steps.distance > 0) & np.isfinite(steps.distance)
    rate = np.divide(steps.scale, steps.distance, out=at_first, where=is_ahead) * base / unit
    distance_mw, at_least_mw, rates = (
        each.tolist() for each in (steps.distance * base, at_least * base, rate)
    )
    return [
        Boundary(
            *limits.heading(row),
            value,
            limit,
            distance_mw=distance_mw[index],
            at_least_mw=at_least_mw[index],
            drivers=drivers[index],
            sigma_mw=None if sigma is None else sigma * rates[index],
            observable=observable,
            topology_in_doubt=in_doubt,
        )
        for index, (row, value, limit, sigma, observable, in_doubt) in enumerate(readings(model, rows))
    ]


def refined(model: LinearModel, row: int, boundary: Boundary) -> Boundary:
    """The boundary with its AC distance and shift, where they are found."""
    landing = land_on_limit(model, row)
    if landing is None:
        return boundary
    shift_mw = landing.shift * model.state.grid.base_mva
    moved = {
        model.injections.name(index): float(shift_mw[index]) for index in np.flatnonzero(shift_mw).tolist()
    }
    return replace(boundary, ac_distance_mw=float(np.linalg.norm(shift_mw)), shift_mw=moved)


def drivers_of(model: LinearModel, steps: BoundedSteps, value_per_margin: Floats) -> list[tuple[Driver, ...]]:
    """The injections that matter most to each step."""
    injections, base = model.injections, model.state.grid.base_mva
    room = injections.room[steps.drivers] if len(injections) else np.zeros((*steps.drivers.shape, 2))
    scale = np.where(np.isfinite(steps.distance), steps.scale, 0)
    shift_mw = np.clip(-scale[:, None] * steps.driver_normals, -room[..., 0], room[..., 1]) * base
    sensitivity = steps.driver_normals * (value_per_margin / base)[:, None]
    real = steps.drivers >= 0
    drivers = map(
        Driver, *injections.named(steps.drivers[real]), shift_mw[real].tolist(), sensitivity[real].tolist()
    )
    return [tuple(islice(drivers, count)) for count in real.sum(axis=1).tolist()]


def further_boundaries_of(model: LinearModel, lengths: tuple[Floats, Floats], rows: Ints) -> list[Boundary]:
    """The records of rows that no ranking chose. One that the linear model cannot reach has no distance."""
    return [
        each
        if np.isfinite(each.distance_mw or 0)
        else replace(each, distance_mw=None, sigma_mw=None, drivers=())
        for each in boundaries_of(model, lengths, rows, model.steps(rows))
    ]
