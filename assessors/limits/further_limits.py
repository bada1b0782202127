"""Limits that are assessed only when asked for: generators' reactive limits, and users' corridors.

Each limits a *sum* of terms, and each term is a function of two neighbours, as a thermal limit is.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from heapq import merge
from typing import TypeAlias

import numpy as np

from gridmargin.assessors.boundaries.linear_model import LEAST_LENGTH, BoundedSteps, LinearModel
from gridmargin.assessors.boundaries.reporting import drivers_of
from gridmargin.assessors.limits.doubt import buses_in_doubt
from gridmargin.assessors.limits.records import Boundary, BoundaryKind, BoundaryReport, Violation
from gridmargin.assessors.limits.rows import TOLERANCE
from gridmargin.grid.areas import monitored
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.formats.element_index import ElementIndex
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.points import Table
from gridmargin.grid.schedule import regulating_gens

Findings: TypeAlias = list[Violation | Boundary]

_BATCH = 16  # dense normals at a time


@dataclass(frozen=True)
class Corridor:
    """Σ weight·(MW into the branch at its from end) ≤ `limit_mw`. Reports call it `corridor:NAME`."""

    name: str
    branches: tuple[tuple[str, float], ...]  # each branch's id or unique name, and its weight: usually ±1
    limit_mw: float


@dataclass(frozen=True, eq=False)
class Sums:
    """Limits sign·(value − limit) ≥ 0 in per unit, and the terms of their values."""

    kinds: Sequence[BoundaryKind]
    elements: Sequence[str]
    names: Sequence[str]
    value: Floats
    limit: Floats
    sign: Floats
    local_bus: Ints  # where a load's Mvar add to the value directly; −1 for nowhere
    owner: Ints  # of each term
    bus: Ints
    far_bus: Ints
    gradient: Floats

    @property
    def margin(self) -> Floats:
        """Negative where a limit is broken."""
        return self.sign * (self.value - self.limit)

    def normals(self, model: LinearModel, chosen: Ints) -> Floats:
        """q for these limits: shape (limits, injections)."""
        injections = model.injections
        column = np.full(len(self.value), -1)
        column[chosen] = np.arange(len(chosen))
        terms = np.flatnonzero(column[self.owner] >= 0)
        c = np.zeros((len(model.state.vm), 2, len(chosen)))
        for bus, part in ((self.bus, self.gradient[:, :2]), (self.far_bus, self.gradient[:, 2:])):
            np.add.at(c, (bus[terms, None], np.array([[0, 1]]), column[self.owner[terms], None]), part[terms])
        adjoint = model.jacobian.solve(c, transposed=True)[injections.bus]
        normals: Floats = np.einsum("jik,ji->kj", adjoint, injections.columns)
        normals -= (injections.bus == self.local_bus[chosen, None]) * injections.injected[:, 1]
        return np.ascontiguousarray(normals * self.sign[chosen, None])

    def steps(self, model: LinearModel, chosen: Ints) -> BoundedSteps:
        """The shortest steps inside the bounds to these limits."""
        margin = np.maximum(self.margin[chosen], 0)
        return BoundedSteps(
            *model.injections.native.steps_to_planes(self.normals(model, chosen), margin, np.inf)
        )

    def trust(self, model: LinearModel, chosen: Ints) -> list[tuple[float | None, bool, bool]]:
        """For each limit: a bound on its value's deviation, and whether it is observable and is in doubt."""
        if not len(chosen):
            return []
        terms, count = np.flatnonzero(np.isin(self.owner, chosen)), len(self.value)
        owner, bus, far_bus = self.owner[terms], self.bus[terms], self.far_bus[terms]
        sigma = model.state.deviation(bus, far_bus, self.gradient[terms])
        sigmas = [None] * len(chosen) if sigma is None else np.bincount(owner, sigma, count)[chosen].tolist()
        seen = np.bincount(owner, ~model.state.sees(bus, far_bus), count)[chosen] == 0
        doubted = buses_in_doubt(model.state)
        in_doubt = np.bincount(owner, doubted[bus] | doubted[far_bus], count)[chosen] > 0
        return list(zip(sigmas, seen.tolist(), in_doubt.tolist(), strict=True))


class FurtherLimits:
    """Every corridor, and the `reactive` nearest reactive limits. Raises ValueError for a bad corridor."""

    def __init__(self, grid: Grid, *, reactive: int = 0, corridors: Iterable[Corridor] = ()) -> None:
        if reactive < 0:
            raise ValueError(f"the number of reactive limits must not be negative, but is {reactive}")
        self.reactive, self.corridors = reactive, tuple(corridors)
        index, seen, terms = ElementIndex(grid), set[str](), []
        for owner, corridor in enumerate(self.corridors):
            try:
                if corridor.name in seen:
                    raise ValueError("that name is taken")
                terms += [(owner, *term) for term in _terms(corridor, grid, index).items()]
            except ValueError as error:
                raise ValueError(f"corridor {corridor.name!r}: {error}") from None
            seen.add(corridor.name)
        self._owner = np.array([owner for owner, _, _ in terms], np.int64)
        self._branch = np.array([branch for _, branch, _ in terms], np.int64)
        self._weight = np.array([weight for _, _, weight in terms], np.float64)

    def assess(self, model: LinearModel) -> Findings:
        """All that was asked for."""
        return self.of_reactive_limits(model) + of_every_sum(model, self.corridor_sums(model))

    def corridor_sums(self, model: LinearModel) -> Sums:
        """The corridors' flows. An open branch carries nothing."""
        state, count = model.state, len(self.corridors)
        network, branch = network_of(state.grid), self._branch
        bus, far_bus = network.topology.from_bus[branch], network.topology.to_bus[branch]
        vm, far_vm = state.vm[bus], state.vm[far_bus]
        # P = v²·g + v·v'·Re(m), where m = conj(y_ft)·exp(j(θ − θ')).
        g = network.two_port[branch, 0].real
        m = network.two_port[branch, 1].conj() * np.exp(1j * (state.va[bus] - state.va[far_bus]))
        by_angle = vm * far_vm * m.imag
        gradient = np.stack([-by_angle, 2 * vm * g + far_vm * m.real, by_angle, vm * m.real], axis=1)
        flow = self._weight * vm * (vm * g + far_vm * m.real)
        live = network.topology.carrying[branch]
        return Sums(
            ["corridor"] * count,
            [f"corridor:{each.name}" for each in self.corridors],
            [each.name for each in self.corridors],
            np.bincount(self._owner, flow, count).astype(np.float64),
            np.array([each.limit_mw for each in self.corridors]) / state.grid.base_mva,
            np.full(count, -1.0),
            np.full(count, -1),
            self._owner[live],
            bus[live],
            far_bus[live],
            (gradient * self._weight[:, None])[live],
        )

    def of_reactive_limits(self, model: LinearModel) -> Findings:
        """The broken ones and the nearest, of generators that still hold a voltage."""
        if not self.reactive:
            return []
        sums = _reactive_sums(model)
        at_least = np.maximum(sums.margin, 0) / np.maximum(_length_at_most(model, sums), LEAST_LENGTH)
        order = np.argsort(at_least, kind="stable")
        order = order[(sums.margin[order] >= -TOLERANCE) & np.isfinite(at_least[order])]
        nearest: list[Boundary] = []
        for first in range(0, len(order), _BATCH):
            at_least_mw = at_least[order[first]] * model.state.grid.base_mva
            if len(nearest) == self.reactive and at_least_mw > _distance(nearest[-1]):
                break
            found = _boundaries(model, sums, order[first : first + _BATCH])
            reached = [each for each in found if each.distance_mw is not None]
            nearest = sorted(nearest + reached, key=_distance)[: self.reactive]
        return [*_violations(model, sums), *nearest]


def of_every_sum(model: LinearModel, sums: Sums) -> Findings:
    """A record for each of these limits. One that is out of reach has no distance."""
    holding = np.flatnonzero(sums.margin >= -TOLERANCE)
    batches = (holding[first : first + _BATCH] for first in range(0, len(holding), _BATCH))
    return [
        *_violations(model, sums),
        *(each for batch in batches for each in _boundaries(model, sums, batch)),
    ]


def with_further(report: BoundaryReport, findings: Findings) -> BoundaryReport:
    """The report with these violations after its own, and these boundaries in their places among its own."""
    if not findings:
        return report
    new = sorted((each for each in findings if isinstance(each, Boundary)), key=_distance)
    boundaries = merge(report.boundaries, new, key=_distance)
    violations = report.violations + tuple(each for each in findings if isinstance(each, Violation))
    return replace(report, violations=violations, boundaries=tuple(boundaries))


def _distance(boundary: Boundary) -> float:
    return math.inf if boundary.distance_mw is None else boundary.distance_mw


def _terms(corridor: Corridor, grid: Grid, index: ElementIndex) -> dict[int, float]:
    """The weight of each of its branches, by position."""
    if not corridor.name or not corridor.branches:
        raise ValueError("it needs a name and at least one branch")
    if not all(map(math.isfinite, (corridor.limit_mw, *(weight for _, weight in corridor.branches)))):
        raise ValueError("its limit and its weights must be finite")
    branches, weights = grid.branches, {}
    for name, weight in corridor.branches:
        position = branches.ids.positions[element := index.resolve(name, (Table.BRANCH,))]
        if position in weights:
            raise ValueError(f"{grid.title_of(element)} is listed twice")
        if branches.r[position] == 0 and branches.x[position] == 0:
            raise ValueError(f"{grid.title_of(element)} has no impedance, so its flow is not known")
        weights[position] = weight
    return weights


def _reactive_sums(model: LinearModel) -> Sums:
    """Both limits of each bus whose generators hold a voltage. They act as one, named after the first."""
    state, operation = model.state, model.state.operation
    network, gens = network_of(state.grid), operation.grid.gens
    topology, n = network.topology, len(state.vm)
    limited = operation.holding.copy()
    limited[topology.references] = False
    regulating = regulating_gens(operation.grid) & monitored(operation.grid, Table.GEN)
    members = np.flatnonzero(regulating & limited[topology.lead[gens.bus]])
    buses, first, group = np.unique(topology.lead[gens.bus[members]], return_index=True, return_inverse=True)
    value, low, high = (
        np.bincount(group, mvar[members], len(buses)) / state.grid.base_mva
        for mvar in (gens.q_mvar, gens.q_min_mvar, gens.q_max_mvar)
    )
    # The bus's own voltage is held, and Q depends on angles only through their differences.
    rows, columns = network.pattern.rows(), network.pattern.columns()
    entries = np.flatnonzero(np.isin(rows, buses) & (rows != columns))
    free = np.zeros((n, 2), np.bool_)
    vm = np.where(topology.active, state.vm, 1.0)
    by_far = network.admittance.jacobian(vm, state.va, free, np.zeros(n, np.complex128))[entries, 1]
    by_far[:, 1] *= ~operation.holding[columns[entries]]
    gradient = np.column_stack([-by_far[:, 0], np.zeros(len(entries)), by_far])
    owner, names = np.searchsorted(buses, rows[entries]), state.grid.names_of(Table.GEN)
    kinds: tuple[BoundaryKind, ...] = ("reactive_low", "reactive_high")
    return Sums(
        [kind for kind in kinds for _ in buses],
        [gens.ids[gen] for gen in members[first].tolist()] * 2,
        [names[gen] for gen in members[first].tolist()] * 2,
        np.tile(value, 2),
        np.concatenate([low, high]),
        np.repeat([1.0, -1.0], len(buses)),
        np.tile(buses, 2),
        np.concatenate([owner, owner + len(buses)]),
        np.tile(rows[entries], 2),
        np.tile(columns[entries], 2),
        np.tile(gradient, (2, 1)),
    )


def _length_at_most(model: LinearModel, sums: Sums) -> Floats:
    """A sum's normal is no longer than those of its terms together."""
    pattern, injections = network_of(model.state.grid).pattern, model.injections
    lengths = model.lengths_of(pattern.entries(sums.bus, sums.far_bus), sums.gradient)
    if lengths is None:
        return np.full(len(sums.value), np.finfo(np.float64).max)
    local = np.bincount(injections.bus, injections.injected[:, 1] ** 2, pattern.size)[sums.local_bus]
    return np.asarray(np.bincount(sums.owner, lengths[1], len(sums.value)) + np.sqrt(local))


def _violations(model: LinearModel, sums: Sums) -> list[Violation]:
    base, margin = model.state.grid.base_mva, sums.margin
    broken = np.argsort(margin, kind="stable")[: np.count_nonzero(margin < -TOLERANCE)]
    return [
        Violation(
            sums.kinds[k],
            sums.elements[k],
            sums.names[k],
            sums.value.item(k) * base,
            sums.limit.item(k) * base,
            None if sigma is None else sigma * base,
            observable,
            topology_in_doubt=in_doubt,
        )
        for k, (sigma, observable, in_doubt) in zip(broken.tolist(), sums.trust(model, broken), strict=True)
    ]


def _boundaries(model: LinearModel, sums: Sums, chosen: Ints) -> list[Boundary]:
    base, steps, margin = model.state.grid.base_mva, sums.steps(model, chosen), sums.margin
    drivers = drivers_of(model, steps, sums.sign[chosen] * base)
    found = []
    for index, (sigma, observable, in_doubt) in enumerate(sums.trust(model, chosen)):
        k, distance, length = chosen.item(index), steps.distance.item(index), steps.length.item(index)
        value, limit = sums.value.item(k) * base, sums.limit.item(k) * base
        at_least_mw = max(margin.item(k), 0) / length * base if length > LEAST_LENGTH else None
        boundary = Boundary(
            sums.kinds[k],
            sums.elements[k],
            sums.names[k],
            value,
            limit,
            None,
            at_least_mw,
            observable=observable,
            topology_in_doubt=in_doubt,
        )
        if at_least_mw is not None and math.isfinite(distance):
            rate = steps.scale.item(index) / distance if distance > 0 else 1 / length
            sigma_mw = None if sigma is None else sigma * rate * base
            boundary = replace(
                boundary, distance_mw=distance * base, drivers=drivers[index], sigma_mw=sigma_mw
            )
        found.append(boundary)
    return found
