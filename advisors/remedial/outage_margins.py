"""Margins after outages: of chosen pairs of outage and limit, and of all that a sweep finds broken.

A limit goes by its `Limits.key`, and an outage by its place in the list. Margins are in per unit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridmargin.advisors.remedial.redispatch import Redispatch
from gridmargin.advisors.remedial.response import Response
from gridmargin.assessors.boundaries.linear_model import LinearModel
from gridmargin.assessors.contingency.assessor import ContingencyAssessor
from gridmargin.assessors.contingency.selection import (
    OutageLike,
    every_outage,
    id_of,
    outage_name,
    select,
    without,
)
from gridmargin.assessors.contingency.sweep import Sweep
from gridmargin.assessors.limits.doubt import limits_in_doubt
from gridmargin.assessors.limits.records import Violation
from gridmargin.assessors.limits.rows import KINDS
from gridmargin.grid.areas import monitored
from gridmargin.grid.arrays import Bools, Complexes, Floats, Ints
from gridmargin.grid.formats.element_index import ElementIndex
from gridmargin.grid.network import network_of
from gridmargin.grid.points import Table
from gridmargin.grid.state import State
from gridmargin.kernel.pivoting import SingularMatrixError
from gridmargin.powerflow import PowerFlow

_CHUNK = 64  # outages whose voltages are held at a time
_SIGNS = np.array([-1.0, 1.0, -1.0])  # of each kind's margin


@dataclass(frozen=True, eq=False)
class OutageLimits:
    """Limits, each after one outage, with their margins in some state."""

    outage: Ints
    key: Ints
    margin: Floats

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, chosen: Ints) -> "OutageLimits":
        return OutageLimits(self.outage[chosen], self.key[chosen], self.margin[chosen])

    def __add__(self, other: "OutageLimits") -> "OutageLimits":
        return OutageLimits(*map(np.append, vars(self).values(), vars(other).values()))

    @property
    def code(self) -> Ints:
        """One number for each pair."""
        return (self.outage << 32) + self.key


NO_PAIRS = OutageLimits(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


class OutageMargins:
    """One list of outages, in one grid whose controls may move."""

    def __init__(
        self, state: State, outages: Sequence[OutageLike] | None, distributed_slack: bool, threads: int | None
    ) -> None:
        self._state, grid = state, state.grid
        self.grid, self._distributed_slack, self._threads = grid, distributed_slack, threads
        self._outages = every_outage(grid) if outages is None else outages
        self.selected = select(grid, self._outages)
        limit = np.full((max(len(grid.branches.ids), len(grid.buses.ids)), 3), np.nan)
        limit[: len(grid.branches.ids), 0] = grid.branches.emergency_mva / grid.base_mva
        limit[: len(grid.buses.ids), 1:] = np.stack([grid.buses.vm_min, grid.buses.vm_max], axis=1)
        limit[np.flatnonzero(~monitored(grid, Table.BRANCH)), 0] = np.nan
        limit[np.flatnonzero(~monitored(grid, Table.BUS)), 1:] = np.nan
        self.limit: Floats = np.where((limit > 0) & np.isfinite(limit), limit, np.nan).ravel()  # by key
        self._names = (grid.branches.ids, grid.buses.ids, grid.buses.ids)
        self._units = (grid.base_mva, 1.0, 1.0)

    def sweep(self, state: State) -> tuple[OutageLimits, Ints]:
        """The limits that each outage breaks or worsens, and the outages that have no stable solution."""
        assessor = ContingencyAssessor(
            self.grid, state.q_limits, threads=self._threads, distributed_slack=self._distributed_slack
        )
        outcomes = assessor.assess(state, self._outages).outcomes
        found = [
            (at, 3 * self._names[kind].positions[each.element] + kind, each.value / self._units[kind])
            for at, outcome in enumerate(outcomes)
            for each in outcome.violations
            for kind in (KINDS.index(each.kind),)
        ]
        table = np.array(found).reshape(-1, 3)
        outage, key = table[:, :2].T.astype(np.int64)
        infeasible = np.flatnonzero([each.status == "infeasible" or each.unstable for each in outcomes])
        return OutageLimits(outage, key, _SIGNS[key % 3] * (table[:, 2] - self.limit[key])), infeasible

    def margins(self, state: State, pairs: OutageLimits) -> Floats:
        """These pairs' margins in another state: NaN with no solution, and infinite at what is dead."""
        margin, network = np.full(len(pairs), np.nan), network_of(state.grid)
        element, kind = np.divmod(pairs.key, 3)
        order = np.argsort(pairs.outage, kind="stable")
        outages, first = np.unique(pairs.outage[order], return_index=True)
        for rows, phasor in zip(np.split(order, first)[1:], self._voltages(state, outages), strict=True):
            if phasor is not None:
                branches, buses = rows[kind[rows] == 0], rows[kind[rows] > 0]
                ends = phasor[network.end_buses.reshape(-1, 2)[element[branches]]]
                currents = np.einsum(
                    "kij,kj->ki", network.two_port[element[branches]].reshape(-1, 2, 2), ends
                )
                margin[branches] = self.limit[pairs.key[branches]] - np.abs(currents).max(axis=1)
                vm = np.abs(phasor[element[buses]])
                margin[buses] = _SIGNS[kind[buses]] * (vm - self.limit[pairs.key[buses]])
                margin[rows[np.isnan(margin[rows])]] = np.inf
        return margin

    def have_solutions(self, state: State, outages: Ints) -> Ints:
        """Those of these outages that have a stable solution."""
        return outages[[each is not None for each in self._voltages(state, outages, stable_only=True)]]

    def normals(self, state: State, redispatch: Redispatch, pairs: OutageLimits) -> Floats:
        """How these pairs' margins move with each control, from each outage's own power flow."""
        normals, grid = np.zeros((len(pairs), len(redispatch.scale))), state.operation.grid
        grid = replace(grid, branches=replace(grid.branches, rating_mva=grid.branches.emergency_mva))
        for outage in np.unique(pairs.outage).tolist():
            after = without(grid, self.selected[outage].elements)
            flow = PowerFlow(after, state.q_limits, distributed_slack=self._distributed_slack)
            if (solution := flow.solve(state, robust=False)).status != "converged":
                continue
            try:
                model = LinearModel(solution)
            except SingularMatrixError:
                continue
            ends = {
                at: model.limits.rows_with_key(pairs.key[at]) for at in np.flatnonzero(pairs.outage == outage)
            }
            rows = {at: each[np.argmin(model.margin[each])] for at, each in ends.items() if len(each)}
            response = Response(model, redispatch, intact=False)
            normals[list(rows)] = response.normals(np.array(list(rows.values()), np.int64))
        return normals

    def named(self, names: Sequence[tuple[str, str]]) -> OutageLimits:
        """The pairs of (outage, element) that are limits after outages of this list, with no margins yet."""
        place, index = {each.name: at for at, each in enumerate(self.selected)}, ElementIndex(self.grid)

        def as_id(text: str) -> str:
            return id_of(self.grid, element) if text not in place and (element := index.find(text)) else text

        found = [
            (place[outage], key)
            for outage, element in (map(as_id, pair) for pair in names)
            for kind, ids in enumerate(self._names)
            if outage in place and element in ids.positions and element != outage
            if np.isfinite(self.limit[key := 3 * ids.positions[element] + kind])
        ]
        outage, keys = np.array(found, np.int64).reshape(-1, 2).T
        return OutageLimits(outage, keys, np.full(len(keys), np.nan))

    def violations(self, pairs: OutageLimits) -> tuple[Violation, ...]:
        """Each limit of these pairs once, with its worst outage, worst first."""
        pairs = pairs[np.argsort(pairs.margin / self.limit[pairs.key], kind="stable")]
        pairs = pairs[np.sort(np.unique(pairs.key, return_index=True)[1])]
        return tuple(
            map(self._violation, *(each.tolist() for each in (*vars(pairs).values(), self.in_doubt(pairs))))
        )

    def in_doubt(self, pairs: OutageLimits) -> Bools:
        """The pairs whose limit lies where the topology is in doubt."""
        return limits_in_doubt(self._state, pairs.key)

    def element(self, key: int) -> str:
        """The element that a key limits."""
        return self._names[key % 3][key // 3]

    def _violation(self, outage: int, key: int, margin: float, in_doubt: bool) -> Violation:
        kind, limit = key % 3, self.limit.item(key)
        value, unit = limit + _SIGNS.item(kind) * margin, self._units[kind]
        grid, element, label = self.grid, self.element(key), self.selected[outage].name
        return Violation(
            KINDS[kind],
            element,
            grid.name_of(element),
            value * unit,
            limit * unit,
            outage=label,
            outage_name=outage_name(grid, label),
            topology_in_doubt=in_doubt,
        )

    def _voltages(self, state: State, outages: Ints, stable_only: bool = False) -> Iterator[Complexes | None]:
        """By bus, with NaN at dead ones. None where only the robust power flow could find any."""
        if not len(outages):
            return
        sweep, lead = (
            Sweep(state, state.q_limits, self._distributed_slack),
            network_of(state.grid).topology.lead,
        )
        for first in range(0, len(outages), _CHUNK):
            chunk = [self.selected[at] for at in outages[first : first + _CHUNK].tolist()]
            batch = sweep.lanes.solve(chunk, voltages=True)
            for outage, solved, phasor in zip(chunk, batch.solved, batch.voltages, strict=True):
                if solved:
                    yield phasor[lead]
                elif (own := sweep.solution(outage, iter(()))).status == "converged" and not (
                    stable_only and own.locked
                ):
                    yield np.where(own.energised, own.vm * np.exp(1j * own.va), np.nan)
                else:
                    yield None


@dataclass(frozen=True, eq=False)
class WatchedPairs:
    """The pairs that are rows of the programs. Each keeps the normal of the state in which it was found."""

    outages: OutageMargins
    pairs: OutageLimits
    normals: Floats

    def adding(self, pairs: OutageLimits, state: State, redispatch: Redispatch) -> "WatchedPairs":
        """With these pairs too, linearised at this state."""
        normals = self.outages.normals(state, redispatch, pairs)
        return WatchedPairs(self.outages, self.pairs + pairs, np.vstack([self.normals, normals]))
