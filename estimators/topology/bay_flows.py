"""What a substation's own meters say flows between two sets of its nodes, whatever its switches show."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from gridmargin.estimators.measurements.model import PLAUSIBLE_VM, at_their_buses
from gridmargin.estimators.measurements.switchyard import Switchyard
from gridmargin.estimators.topology.processor import READS_NOTHING
from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.points import TWO_ENDED, Kind, PointList, Table, terminal_buses

# Errors that grow with a reading, as shares of it: a meter's own, which a stated sigma may leave out, and the
# losses between a branch's two ends.
_GAIN_ERROR, _LOSSES = 0.005, 0.03


class BayFlow(NamedTuple):
    """The larger of a flow's P and Q in sigmas, or NaN if neither is measured, and its variance."""

    sigmas: float
    variance: float
    whole: bool  # both are measured


class BayFlows:
    """One frame's meters, added up at each node. P is in row 0 of each array, and Q in row 1."""

    def __init__(self, yard: Switchyard, points: PointList, values: Floats, variances: Floats) -> None:
        grid, n = yard.grid, yard.topology.size
        self._points, self._values = points, values
        self._variances = variances + (_GAIN_ERROR * values) ** 2

        # Each holds a power and its variance: (2, P and Q, elements).
        ends = self._read(Table.BRANCH, 2 * len(grid.branches.ids))
        far = ends[:, 0, np.arange(ends.shape[2]) ^ 1]
        unmetered = np.isnan(ends[0, 0])
        ends[:, 0, unmetered] = np.array([-far[0], far[1] + (_LOSSES * far[0]) ** 2])[:, unmetered]
        ends[:, :, np.repeat(yard.topology.jumper, 2)] = 0
        shunts = self._read(Table.SHUNT, len(grid.shunts.ids))
        shunts[:, 0] = 0 * shunts[:, 1]
        links = grid.dc_links
        self.has_equipment: Bools = np.zeros(n, np.bool_)

        def at_nodes(read: Floats, node: Ints, in_service: Bools, sign: float) -> Floats:
            self.has_equipment[node] = True
            read = np.where(np.isnan(read) & ~in_service, 0, read)
            sums = np.array([[np.bincount(node, row, n) for row in part] for part in read], np.float64)
            sums[0] *= sign
            return sums

        converters = np.stack([links.from_bus, links.to_bus], axis=1).ravel()
        drawn = at_nodes(
            self._read(Table.LOAD, len(grid.loads.ids)), grid.loads.bus, grid.loads.in_service, 1
        )
        drawn += at_nodes(self._read(Table.GEN, len(grid.gens.ids)), grid.gens.bus, grid.gens.in_service, -1)
        drawn += at_nodes(
            self._read(Table.DC, len(converters)), converters, np.repeat(links.in_service, 2), 1
        )
        other = (grid.buses.fixed_mva != 0) | yard.supplied
        drawn[:, :, other], self.has_equipment[other] = np.nan, True
        at_bus = self._read(Table.BUS, n) * np.array([-1, 1])[:, None, None]
        self._drawn = np.where(np.isnan(at_bus), drawn, at_bus)
        self._drawn += at_nodes(ends, yard.end_nodes, np.repeat(grid.branches.in_service, 2), 1)
        self._drawn += at_nodes(shunts, grid.shunts.bus, grid.shunts.in_service, -1)
        self._switches = self._read(Table.SWITCH, 2 * len(grid.switches.ids), signed=False)

        voltages = np.flatnonzero((points.kind == Kind.VM) & np.isfinite(values))
        voltages = voltages[at_their_buses(grid, points, voltages)]
        bus, is_live = terminal_buses(grid, points)[voltages], values[voltages] >= PLAUSIBLE_VM[0]
        self.reads_live: Bools = np.bincount(bus[is_live], minlength=n) > 0
        self.reads_dead: Bools = np.bincount(bus[~is_live], minlength=n) > 0

    def _read(self, table: Table, count: int, *, signed: bool = True) -> Floats:
        """The meters of one table's elements, or of their ends. No current means no power.

        Where nothing is added up, any current stands for a power.
        """
        points, values, read = self._points, self._values, np.full((2, 2, count), np.nan)
        mine = np.flatnonzero((points.table == table) & (points.kind < Kind.STATUS) & np.isfinite(values))
        place = (
            2 * points.element[mine] + points.at_to_end[mine] if table in TWO_ENDED else points.element[mine]
        )
        value, variance, kind = values[mine], self._variances[mine], points.kind[mine]
        current = (kind == Kind.IM) & ((value**2 < READS_NOTHING**2 * variance) | (not signed))
        for row, power in enumerate((Kind.P, Kind.Q)):
            for chosen, reading in ((current, value * (not signed)), (kind == power, value)):
                read[:, row, place[chosen]] = reading[chosen], variance[chosen]
        return read

    def into(self, nodes: Collection[int]) -> BayFlow:
        """What the equipment at these nodes draws in all."""
        return _flow(self._drawn[:, :, list(nodes)].sum(axis=2))

    def through(self, switch: int) -> BayFlow:
        """What a switch's own meters read."""
        at_from, at_to = (_flow(self._switches[:, :, 2 * switch + end]) for end in (0, 1))
        return at_to if np.isnan(at_from.sigmas) else at_from

    def unbalanced(self, lead: Ints) -> Bools:
        """The leads whose meters do not add up, so that power must pass a switch that shows open."""
        power, variance = (
            np.array([np.bincount(lead, row, len(lead)) for row in part]) for part in self._drawn
        )
        return np.asarray((power**2 > READS_NOTHING**2 * variance).any(axis=0))


def _flow(read: Floats) -> BayFlow:
    known = [(abs(power), variance) for power, variance in read.T.tolist() if not np.isnan(power)]
    if not known:
        return BayFlow(np.nan, np.inf, whole=False)
    largest = max((power / variance**0.5 if variance else 0.0, variance) for power, variance in known)
    return BayFlow(*largest, whole=len(known) == 2)
