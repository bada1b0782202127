"""How the point list becomes measurement rows on one network.

The rows are, in order: points that stand alone, sums of injection meters, and zero injections.
`kernel/src/meter_sites.hpp` defines terminals.
"""

from copy import copy
from enum import IntEnum

import numpy as np

from gridmargin.estimators.injection_sums import InjectionSums, sum_injections
from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.points import Kind, PointList, Table

# A zero injection's sigma, as a share of a typical power meter's. It leaves under a hundredth of that meter's
# error at the bus; a smaller one would gain nothing, and would make a kept gain factor age faster.
_ZERO_INJECTION_SHARE = 0.05
_TYPICAL_SIGMA_MVA = 1.0  # where the list has no power meter


class Quantity(IntEnum):
    """The kernel's codes. The first six are those of `Kind`."""

    VM = 0
    VA = 1
    P = 2
    Q = 3
    MAGNITUDE = 4
    ANGLE = 5
    ALONG = 6
    ACROSS = 7


class Virtual(IntEnum):
    """The rows that no meter stands behind."""

    ZERO_P = 0
    ZERO_Q = 1
    PSEUDO_P = 2
    PSEUDO_Q = 3
    PSEUDO_VM = 4


class Layout:
    """The rows of the meters and the zero injections."""

    def __init__(self, grid: Grid, points: PointList, zero_injections: bool) -> None:
        self._grid = grid
        self._points = points
        network = network_of(grid)
        topology, n = network.topology, network.topology.size
        self._lead = topology.lead
        sigma = points.sigma * np.abs(points.per_unit)
        power = (points.kind == Kind.P) | (points.kind == Kind.Q)
        self.typical_sigma = (
            float(np.median(sigma[power])) if power.any() else _TYPICAL_SIGMA_MVA / grid.base_mva
        )

        on_bus, on_branch = points.table == Table.BUS, points.table == Table.BRANCH
        bus = topology.lead[np.where(on_bus, points.element, 0)]
        parts = power & ~on_branch & (~on_bus | (np.bincount(topology.lead)[bus] > 1))
        self._alone = alone = np.flatnonzero((points.kind < Kind.STATUS) & ~parts)
        self.sums: InjectionSums = sum_injections(grid, points, self._lead, parts)
        self._zero_injections = zero_injections
        self._idle = _without_injection(grid)
        idle = np.flatnonzero(self._idle & zero_injections)
        self.metered = len(alone) + len(self.sums.bus)

        terminal = np.where(on_branch, 2 * (n + points.element) + points.at_to_end, bus + n * power)
        first = self.sums.point[self.sums.first]
        self.terminal: Ints = np.concatenate([terminal[alone], n + self.sums.bus, n + idle, n + idle])
        self.quantity: Ints = np.concatenate(
            [points.kind[alone], points.kind[first], np.repeat([Quantity.P, Quantity.Q], len(idle))]
        )
        # Names a row across networks: its first point, or its place among the virtual rows.
        self.identity: Ints = np.concatenate(
            [
                alone,
                first,
                self.virtual_identity(Virtual.ZERO_P, idle),
                self.virtual_identity(Virtual.ZERO_Q, idle),
            ]
        )
        self.sigma: Floats = np.sqrt(
            self.gather(sigma**2, np.add, (_ZERO_INJECTION_SHARE * self.typical_sigma) ** 2)
        )
        self.bus: Ints = np.concatenate([np.arange(n), np.arange(n), network.end_buses])[self.terminal]
        self.usable: Bools = self._usable(grid)
        self.voltage_pairs = self._pairs(Quantity.VM, Quantity.VA)
        self.current_pairs = self._pairs(Quantity.MAGNITUDE, Quantity.ANGLE)

    def __len__(self) -> int:
        return len(self.terminal)

    def virtual_identity(self, kind: Virtual, bus: Ints) -> Ints:
        """The identities of virtual rows at these buses."""
        return len(self._points) + kind * len(self._lead) + bus

    def values(self, by_point: Floats) -> Floats:
        """Each row's measured value, from one value for each point."""
        values, sums = np.zeros(len(self)), self.sums
        np.take(by_point, self._alone, out=values[: len(self._alone)], mode="clip")
        if len(sums.bus):
            total = np.add.reduceat(by_point[sums.point] * sums.sign, sums.first)
            values[len(self._alone) : self.metered] = total + sums.constant
        return values

    def gather(self, by_point: Floats, combine: np.ufunc, virtual: float) -> Floats:
        """A property of each row: its point's, its points' combined, or `virtual`."""
        combined = combine.reduceat(by_point[self.sums.point], self.sums.first)
        return np.concatenate([by_point[self._alone], combined, np.full(len(self) - self.metered, virtual)])

    def points_of(self, row: int) -> list[tuple[int, float]]:
        """The points behind a metered row, and the sign of each."""
        if row < len(self._alone):
            return [(int(self._alone[row]), 1.0)]
        points = self.sums.points_of(row - len(self._alone)).tolist()
        return [(point, -1.0 if self._points.table[point] == Table.LOAD else 1.0) for point in points]

    def on(self, grid: Grid) -> "Layout":
        """The layout for the same grid with other statuses. Most breakers leave the rows as they are."""
        same_elements = self._grid.gens is grid.gens and self._grid.loads is grid.loads
        same_buses = np.array_equal(self._lead, network_of(grid).topology.lead)
        if not (same_elements and same_buses and np.array_equal(self._idle, _without_injection(grid))):
            return Layout(grid, self._points, self._zero_injections)
        layout = copy(self)
        layout.usable = self._usable(grid)
        return layout

    def _usable(self, grid: Grid) -> Bools:
        """Rows on dead or open elements stay, and should read zero. Only their angles mean nothing."""
        topology = network_of(grid).topology
        jumper = grid.branches.in_service & ~topology.carrying & topology.energised[topology.from_bus]
        live = np.concatenate([topology.active, topology.active, np.repeat(topology.carrying, 2)])[
            self.terminal
        ]
        unknown = np.concatenate([np.zeros(2 * topology.size, np.bool_), np.repeat(jumper, 2)])[self.terminal]
        is_angle = (self.quantity == Quantity.VA) | (self.quantity == Quantity.ANGLE)
        return np.asarray((live | ~is_angle) & ~unknown)

    def _pairs(self, magnitude: Quantity, angle: Quantity) -> tuple[Ints, Ints]:
        """The rows that are the two halves of one phasor: the k-th magnitude and angle at a terminal."""
        if not (self.quantity == angle).any():
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        rows, keys = [], []
        for quantity in (magnitude, angle):
            mine = np.flatnonzero(self.quantity == quantity)
            # A PMU's own magnitude comes before a SCADA one at the same place: it has the smaller sigma.
            mine = mine[np.lexsort((self.sigma[mine], self.terminal[mine]))]
            terminal = self.terminal[mine]
            rows.append(mine)
            keys.append(terminal * len(self) + np.arange(len(mine)) - np.searchsorted(terminal, terminal))
        _, first, second = np.intersect1d(keys[0], keys[1], assume_unique=True, return_indices=True)
        return rows[0][first], rows[1][second]


def _without_injection(grid: Grid) -> Bools:
    """The energised leads with no generator, load or other supply in service."""
    topology = network_of(grid).topology
    idle = topology.active.copy()
    for bus in (grid.gens.bus[grid.gens.in_service], grid.loads.bus[grid.loads.in_service]):
        idle[topology.lead[bus]] = False
    idle[topology.lead[grid.buses.fixed_mva != 0]] = idle[topology.references] = False
    return idle
