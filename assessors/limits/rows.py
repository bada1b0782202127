"""A grid's thermal and voltage limits, and their margins in a state.

Each limit is a *row*: first both ends of every rated branch, then the low and the high voltage limits.
A row holds while its margin, sign·(value − limit), is not negative. Everything is in per unit.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gridmargin.assessors.limits.records import BoundaryKind, LimitKind
from gridmargin.grid.areas import monitored, own_buses
from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.busbars import by_prominence, open_ends
from gridmargin.grid.model import Grid
from gridmargin.grid.network import Network, network_of
from gridmargin.grid.points import Table
from gridmargin.grid.schedule import idle_buses
from gridmargin.grid.state import State
from gridmargin.kernel import native

# A set point that lies on a voltage limit, or an optimum that lies on a rating, is no violation.
TOLERANCE = 1e-6
# A limit's key is 3·element + the place of its kind here.
KINDS: tuple[LimitKind, ...] = ("thermal", "voltage_low", "voltage_high")


@dataclass(frozen=True, eq=False)
class Margins:
    """Every row's margin, and its gradient by the (θ, v) of the two buses of the row's entry."""

    margin: Floats
    gradient: Floats


class Limits:
    """The rows of one network. Get them with `limits_of`."""

    def __init__(self, network: Network, grid: Grid) -> None:
        topology, buses, rating = network.topology, grid.buses, grid.branches.rating_mva
        self._network = network
        self._grid, self._ids = grid, (grid.branches.ids, buses.ids)
        self._base_mva = grid.base_mva
        rated = rated_branches(grid, rating, network)
        low, high = voltage_limited(grid)
        self._ends = np.stack([2 * rated, 2 * rated + 1], axis=1).ravel()
        self._leads = topology.lead[np.concatenate([low, high])]
        self.thermal_rows = len(self._ends)
        self._first_high = self.thermal_rows + len(low)

        self.element: Ints = np.concatenate([self._ends // 2, low, high])
        self.limit: Floats = np.concatenate(
            [rating[self._ends // 2] / grid.base_mva, buses.vm_min[low], buses.vm_max[high]]
        )
        self.sign: Floats = np.full(len(self.element), -1.0)
        self.sign[self.thermal_rows : self._first_high] = 1
        self.bus: Ints = np.concatenate([network.end_buses[self._ends], self._leads])
        self.far_bus: Ints = np.concatenate([network.end_buses[self._ends ^ 1], self._leads])
        self.entry: Ints = network.pattern.entries(self.bus, self.far_bus)
        # The other end's row for a branch, and the row itself for a bus.
        self.twin: Ints = np.arange(len(self.element))
        self.twin[: self.thermal_rows] ^= 1
        # Names a limit across networks, whose rows differ. A branch's two ends share one.
        kind = np.repeat([0, 1, 2], [self.thermal_rows, len(low), len(high)])
        self.key: Ints = 3 * self.element + kind
        self._voltage_gradient = np.outer(self.sign[self.thermal_rows :], [0.0, 1.0, 0.0, 0.0])

    def __len__(self) -> int:
        return len(self.element)

    @cached_property
    def variables(self) -> Ints:
        """The place of each value of the gradients, one row after another, in a flattened state."""
        return (2 * np.stack([self.bus, self.far_bus], axis=1)[:, :, None] + np.arange(2)).ravel()

    def margins(self, state: State) -> Margins:
        """The margins in a state of this network."""
        return self.margins_at(self._network.admittance, state.vm, state.va)

    def margins_at(self, admittance: native.Admittance, vm: Floats, va: Floats) -> Margins:
        """The margins at these voltages, in this network or in one that lacks some of its branches."""
        current, by_state = admittance.end_magnitudes(vm, va, self._ends)
        margin = self.sign * (np.concatenate([current, vm[self._leads]]) - self.limit)
        return Margins(margin, np.concatenate([np.negative(by_state, out=by_state), self._voltage_gradient]))

    def broken(self, margin: Floats) -> Ints:
        """The rows of the limits that are broken, worst first; of a branch, its worse end."""
        rows = np.flatnonzero(margin < -TOLERANCE)
        rows = rows[np.argsort(margin[rows] / self.limit[rows], kind="stable")]
        return self.first_of_each(rows)

    def first_of_each(self, rows: Ints) -> Ints:
        """These rows in their order, without the second end of any branch."""
        return rows[np.sort(np.unique(self.key[rows], return_index=True)[1])]

    def rows_of(self, kind: BoundaryKind, element: str) -> Ints:
        """The rows of one limit: two for a branch, one for a bus, none if it is not in force."""
        position = self._ids[kind != "thermal"].positions[element]
        return self.rows_with_key(3 * position + KINDS.index(kind))

    def rows_with_key(self, key: int) -> Ints:
        """The same, by `key`."""
        return np.flatnonzero(self.key == key)

    def kind(self, row: int) -> LimitKind:
        """What kind of limit a row is."""
        return (
            "thermal"
            if row < self.thermal_rows
            else "voltage_low"
            if row < self._first_high
            else "voltage_high"
        )

    def name(self, row: int) -> str:
        """The element that a row limits."""
        return self._ids[row >= self.thermal_rows][self.element[row]]

    def heading(self, row: int) -> tuple[LimitKind, str, str]:
        """The first fields of a row's record: its kind, its element, and that one's name."""
        thermal, position = row < self.thermal_rows, self.element.item(row)
        return self.kind(row), self._ids[not thermal][position], self._names[not thermal][position]

    @cached_property
    def _names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self._grid.names_of(Table.BRANCH), self._grid.names_of(Table.BUS)

    def unit(self, rows: Ints) -> Floats:
        """What turns each row's per-unit value into its reported one: MVA, or per-unit voltage."""
        return np.where(rows < self.thermal_rows, self._base_mva, 1.0)


def rated_branches(grid: Grid, rating_mva: Floats, network: Network | None = None) -> Ints:
    """The monitored branches that carry power and have one of these ratings."""
    carrying = (network or network_of(grid)).topology.carrying
    return np.flatnonzero(
        carrying & monitored(grid, Table.BRANCH) & (rating_mva > 0) & np.isfinite(rating_mva)
    )


def voltage_limited(grid: Grid) -> tuple[Ints, Ints]:
    """The monitored buses whose low limits are in force, and those whose high ones are.

    A merged bus has one of each: the tightest, and of equal ones the busbar's. An idle unit's bus has none.
    The open end of a branch supplies nothing, so it keeps only a line's high limit, which charging may break.
    """
    topology, buses, order = network_of(grid).topology, grid.buses, by_prominence(grid)
    of_lines, of_transformers = open_ends(grid) if len(grid.switches.ids) else (np.False_, np.False_)
    live = topology.energised & own_buses(grid) & ~idle_buses(grid) & ~of_transformers

    def tightest(tightness: Floats, limited: Bools) -> Ints:
        found = order[(live & limited)[order]]
        found = found[np.argsort(-tightness[found], kind="stable")]
        return np.sort(found[np.unique(topology.lead[found], return_index=True)[1]])

    low = tightest(buses.vm_min, (buses.vm_min > 0) & ~of_lines)
    return low, tightest(-buses.vm_max, np.isfinite(buses.vm_max))


def limits_of(grid: Grid) -> Limits:
    """The grid's limits. Grids that differ only in their injections and voltages share them."""
    return _limits(_Key(network_of(grid), grid))


class _Key:
    """Equal for grids with the same network and idle units, and the very same loads, limits and names."""

    def __init__(self, network: Network, grid: Grid) -> None:
        self.network, self.grid = network, grid
        idle = idle_buses(grid).tobytes() if len(network.topology.references) > 1 else b""
        arrays = (network, grid.buses.vm_min, grid.buses.vm_max, grid.loads.in_service, grid.directory)
        self._identity = (*map(id, arrays), idle)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._identity == other._identity


@lru_cache(maxsize=2)
def _limits(key: _Key) -> Limits:
    return Limits(key.network, key.grid)
