"""Branches whose status may be wrong, as rival explanations to bad points.

A wrong status is an unknown flow at a branch's two ends: it shows in the meters there and in the injections of
its two buses. Any branch of a loop explains a misfit around that loop equally well, so a closed branch is a
candidate only if the measurements say that it carries nothing.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridmargin.estimators.fitter import Fitter
from gridmargin.estimators.layout import Quantity
from gridmargin.estimators.problem import Fit, Frame
from gridmargin.estimators.residuals import CRITICAL, Residuals
from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.model import Grid

# A meter within this many sigmas of zero reads nothing.
_READS_NOTHING = 4.0
_DEAD_VM = 0.1  # pu
# Each candidate costs up to four solves.
_MOST_CANDIDATES = 12


def with_flipped(grid: Grid, branches: Ints) -> Grid:
    """The grid with these branches' statuses the other way."""
    if len(branches) == 0:
        return grid
    in_service = grid.branches.in_service.copy()
    in_service[branches] ^= True
    return replace(grid, branches=replace(grid.branches, in_service=in_service))


@dataclass(eq=False)
class Candidate:
    """One branch, and the directions in which its wrong status would move the rows."""

    branch: int
    rows: Ints
    directions: Floats  # (directions, rows), in sigmas
    visible: Floats  # directions·Ω·directionsᵀ
    metered: bool  # its own meters agree with the other status

    def reduction(self, residuals: Residuals) -> float:
        """How far the objective would fall if the flows at its ends were free."""
        size, axes = np.linalg.eigh(self.visible)
        pull = axes.T @ (self.directions @ residuals.values[self.rows])
        return float(np.sum(pull[size > CRITICAL] ** 2 / size[size > CRITICAL]))

    def follow(self, basis: Floats) -> None:
        """Allow for a row that `Residuals.explain` took out."""
        overlap = self.directions @ basis[self.rows]
        self.visible -= np.outer(overlap, overlap)


def find_candidates(
    fitter: Fitter, frame: Frame, fit: Fit, residuals: Residuals, tried: set[int]
) -> list[Candidate]:
    """The branches whose other status the measurements make plausible, and that lie in the worst misfit."""
    topology, structure = fitter.network.topology, fit.problem.structure
    n, closed = topology.size, fitter.grid.branches.in_service
    silent, speaking = _meter_counts(fitter, frame)
    # With the state held, the least-squares change in each branch's flow, from the rows at its ends.
    flow = (fit.voltages.vm * np.exp(1j * fit.voltages.va))[topology.from_bus]
    flow = flow * fitter.network.admittance.end_currents(*fit.voltages)[:, 0].conj()
    change = np.zeros(len(closed), np.complex128)
    for quantity, axis in ((Quantity.P, 1), (Quantity.Q, 1j)):
        mine = structure.quantity == quantity
        pull = _at_ends(fitter, structure.terminal, mine * residuals.values * residuals.root_weights)
        weight = _at_ends(fitter, structure.terminal, mine * fit.problem.weights)
        change += axis * (pull[0] - pull[1]) / np.maximum(weight[0] + weight[1], 1e-9)
    idle = np.abs(flow + change) < 0.5 * np.abs(flow) + 3 * np.abs(change) + 3 * fitter.layout.typical_sigma

    metered = np.where(closed, (silent > 1) & (speaking == 0), speaking > 0)
    plausible = np.where(
        closed, topology.carrying & (speaking == 0) & ((silent > 1) | idle), (speaking > 0) | (silent < 2)
    )
    plausible[list(tried)] = False
    worst = np.zeros(2 * n + 2 * len(closed))
    np.maximum.at(worst, structure.terminal, residuals.squared())
    at_from, at_to = (
        np.maximum(worst[n + bus], worst[2 * n + end :: 2])
        for end, bus in enumerate((topology.from_bus, topology.to_bus))
    )
    # A branch that no meter speaks for must show at both of its ends.
    suspicion = np.where(metered, np.maximum(at_from, at_to), np.minimum(at_from, at_to)) * plausible
    ranked = np.argsort(-suspicion)[:_MOST_CANDIDATES]
    ranked = ranked[suspicion[ranked] > max(9.0, 1e-3 * worst.max())]
    return [_candidate(fitter, fit, residuals, int(branch), bool(metered[branch])) for branch in ranked]


def dead_ends(fitter: Fitter, frame: Frame) -> Ints:
    """Closed branches that carry nothing, towards a bus whose every voltage meter reads nothing."""
    layout, topology = fitter.layout, fitter.network.topology
    values = layout.values(frame.values)
    is_vm = layout.quantity == Quantity.VM
    dead = np.zeros(topology.size, np.bool_)
    dead[layout.bus[is_vm & (np.abs(values) < _DEAD_VM)]] = True
    dead[layout.bus[is_vm & (values >= _DEAD_VM)]] = False
    silent, speaking = _meter_counts(fitter, frame)
    towards: Bools = dead[topology.from_bus] != dead[topology.to_bus]
    return np.flatnonzero(topology.carrying & towards & (silent > 0) & (speaking == 0))


def _meter_counts(fitter: Fitter, frame: Frame) -> tuple[Ints, Ints]:
    """For each branch, how many of its meters read nothing, and how many read something."""
    layout, n = fitter.layout, fitter.network.topology.size
    size = np.abs(layout.values(frame.values)) / layout.sigma
    on_branch = (layout.terminal >= 2 * n) & (layout.quantity != Quantity.ANGLE)
    branch, count = layout.terminal // 2 - n, len(fitter.grid.branches.ids)
    votes = np.where(layout.quantity == Quantity.MAGNITUDE, 2, 1)  # a current speaks for P and Q at once
    silent, speaking = (on_branch & reads for reads in (size <= _READS_NOTHING, size > _READS_NOTHING))
    return (
        np.bincount(branch[silent], votes[silent], count).astype(np.int64),
        np.bincount(branch[speaking], minlength=count),
    )


def _at_ends(fitter: Fitter, terminal: Ints, by_row: Floats) -> tuple[Floats, Floats]:
    """For each branch's from and to end, the sum over its meters and its bus's injection."""
    topology, n = fitter.network.topology, fitter.network.topology.size
    total = np.bincount(terminal, by_row, 2 * n + 2 * len(topology.from_bus))
    return total[2 * n :: 2] + total[n + topology.from_bus], total[2 * n + 1 :: 2] + total[
        n + topology.to_bus
    ]


def _candidate(fitter: Fitter, fit: Fit, residuals: Residuals, branch: int, metered: bool) -> Candidate:
    structure, n = fit.problem.structure, fitter.network.topology.size
    directions = []
    for end in (2 * branch, 2 * branch + 1):
        here = structure.in_use & (
            (structure.terminal == 2 * n + end) | (structure.terminal == n + fitter.network.end_buses[end])
        )
        powers = [here & (structure.quantity == each) for each in (Quantity.P, Quantity.Q)]
        # Currents are freed one by one, which covers whatever the flow does to them.
        currents = [
            np.arange(len(here)) == row for row in np.flatnonzero(here & (structure.quantity > Quantity.Q))
        ]
        directions += [residuals.root_weights * rows for rows in powers + currents if rows.any()]
    stacked = np.array([each / np.linalg.norm(each) for each in directions]).reshape(
        -1, len(structure.in_use)
    )
    rows = np.flatnonzero(stacked.any(axis=0))
    projected = np.array([residuals.project(each)[rows] for each in stacked]).reshape(len(stacked), len(rows))
    return Candidate(branch, rows, stacked[:, rows], stacked[:, rows] @ projected.T, metered)
