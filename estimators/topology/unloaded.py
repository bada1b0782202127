"""Units and loads behind switches that should carry power, and carry none.

Such an element fits the other meters whether its breaker is open or closed. All that tells of a trip whose
indication has failed is the sudden fall to nothing, in MW and Mvar alike. Only the MW count as
falling: a regulator takes a condenser's Mvar through zero at any time.
"""

import numpy as np

from gridmargin.estimators.measurements.weights import least_sigma
from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.points import Kind, PointList, Table

# In sigmas. Noise keeps |P + jQ| under the first in all but one frame of 3,000; from the second it is a trip.
_NOTHING, _SUBSTANTIAL = 4.0, 8.0
_AGAIN = 6.0  # one that has tripped carries power again
_LIVE_VM = 0.8
# What an element is expected to carry falls by this factor a frame, so that a slow run-down is no trip.
_FADING = 0.7
# These stand still with their breakers closed, so the file's schedule says nothing of them.
_INTERMITTENT = ("wind", "solar", "sun", "pv")


class Unloaded:
    """Follows the units and loads that have both meters, and a switch at their node."""

    def __init__(self, grid: Grid, points: PointList, node: Ints) -> None:
        """`node` is the bus of each point."""
        gens, loads, switches = grid.gens, grid.loads, grid.switches
        bus = np.append(gens.bus, loads.bus)
        meter = np.full((2, len(bus)), -1)
        on_elements = np.flatnonzero((points.table == Table.GEN) | (points.table == Table.LOAD))
        for row, kind in enumerate((Kind.P, Kind.Q)):
            mine = on_elements[points.kind[on_elements] == kind]
            meter[row, points.element[mine] + len(gens.bus) * (points.table[mine] == Table.LOAD)] = mine
        switched = np.isin(bus, np.append(switches.from_bus, switches.to_bus))
        self._elements = np.flatnonzero(switched & (meter >= 0).all(axis=0))
        self.bus: Ints = bus[self._elements]
        self.meters: Ints = meter[:, self._elements]
        self._sigma = least_sigma(points)[self.meters]

        # A live voltage at its terminal, or a limit that leaves it no MW, explains why an element is silent.
        voltages, limits = (np.flatnonzero(points.kind == kind) for kind in (Kind.VM, Kind.P_MAX))
        self._voltages, self._limits = np.full(len(grid.buses.ids), -1), np.full(len(bus), -1)
        self._voltages[node[voltages]], self._limits[points.element[limits]] = voltages, limits
        self._voltages, self._limits = self._voltages[self.bus], self._limits[self._elements]

        scheduled = np.append(gens.p_mw, loads.p_mw)
        for gen in self._elements[self._elements < len(gens.bus)].tolist():
            fuel = grid.label_of(gens.ids[gen]).fuel.casefold()
            if any(word in fuel for word in _INTERMITTENT):
                scheduled[gen] = 0
        self._expected = np.abs(scheduled[self._elements]) / grid.base_mva / self._sigma[0]
        self._reported: Grid | None = None
        self._connected = np.zeros(len(self.bus), np.bool_)
        self.silent: Bools = np.zeros(len(self.bus), np.bool_)  # both meters read nothing
        self.tripped: Bools = self.silent.copy()  # and they came to that at once, while it showed connected
        self.changed = False  # whether this frame changed `tripped`

    def advance(self, reported: Grid, values: Floats) -> None:
        """Take the next frame."""
        if not len(self.bus):
            return
        if reported is not self._reported:
            self._reported, self._connected = reported, self.connected(reported)
        p, q = np.abs(values[self.meters]) / self._sigma
        size = np.hypot(p, q)
        self.silent, before = size < _NOTHING, self.tripped
        fell = self.silent & (self._expected > _SUBSTANTIAL)
        explained = (self._voltages >= 0) & (values[self._voltages] > _LIVE_VM)
        explained |= (self._limits >= 0) & (values[self._limits] < _SUBSTANTIAL * self._sigma[0])
        self.tripped = (fell | (before & ~(size > _AGAIN))) & self._connected & ~explained
        self.changed = not np.array_equal(before, self.tripped)
        self._expected = np.where(np.isnan(size), self._expected, np.maximum(p, _FADING * self._expected))
        self._expected *= self._connected | ~self.silent

    def connected(self, grid: Grid) -> Bools:
        """Those that are in service on a merged bus with a live branch."""
        network = network_of(grid)
        topology, in_service = network.topology, np.append(grid.gens.in_service, grid.loads.in_service)
        fed = np.bincount(network.end_buses[np.repeat(topology.carrying, 2)], minlength=topology.size) > 0
        return np.asarray(in_service[self._elements] & fed[topology.lead[self.bus]])
