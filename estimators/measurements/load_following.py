"""What buses with no telemetry inject now: the file's schedule at the measured load level and tie flows.

Their loads scale with the *load level*, the measured loads over their schedule. So do the units at dark buses
of the user's own. The units of each connected *external region* make what balances it:

    generation = level·load + losses + export over its ties

Everything is in per unit, and by lead.
"""

import numpy as np

from gridmargin.estimators.measurements.model import MeasurementModel, Quantity
from gridmargin.estimators.wls.problem import Voltages
from gridmargin.grid.arrays import Bools, Complexes, Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import schedule_of
from gridmargin.kernel import native

# One load counts for no more than this share off the median level, so that a gross error hardly moves it.
_MOST_OFF_LEVEL = 0.5
_LEVELS = (0.1, 2.0)  # beyond these, the meters or the file's loads are in the wrong unit
# The file's level weighs as a load of this many typical sigmas, so that a few tiny loads do not decide.
_PRIOR_SIGMAS = 10.0
# With meters on less than this share of the observable load, the level is taken from the last voltages.
_ENOUGH_METERED = 0.2
# A transmission grid's losses as a share of its load: before there are voltages to tell, and at most.
_USUAL_LOSSES, _MOST_LOSSES = 0.02, 0.1
# A unit is not expected to rise by more than its schedule or this many MW: its limit may be a placeholder.
_LEAST_ROOM_MW = 100.0


class LoadFollowing:
    """The schedule of one network and one set of rows."""

    def __init__(self, grid: Grid, measurements: MeasurementModel, seen: Bools, unknown: Bools) -> None:
        """`seen` are the observable buses, and `unknown` the external ones whose injections are not."""
        self._network = network = network_of(grid)
        gens, loads, base, n = grid.gens, grid.loads, grid.base_mva, network.topology.size
        self.load = network.sum_by_bus(loads.bus, (loads.p_mw + 1j * loads.q_mvar) * loads.in_service) / base
        output = np.maximum(gens.p_mw, 0) * gens.in_service
        room = np.clip(gens.p_max_mw - output, 0, np.maximum(output, _LEAST_ROOM_MW)) * gens.in_service
        self._output, self._room = (network.sum_by_bus(gens.bus, mw).real / base for mw in (output, room))
        self.capacity: Floats = self._output + self._room
        self._constant = schedule_of(grid).at(np.ones(n)) + self.load - self._output
        self._prior = _PRIOR_SIGMAS * measurements.typical_sigma

        only_load = (self.load.real > 0) & (self.capacity == 0)
        self._seen_loads = np.flatnonzero(only_load & seen)
        self._enough = _ENOUGH_METERED * self.load.real[self._seen_loads].sum()
        terminal, active = measurements.terminal, measurements.quantity == Quantity.P
        injections = np.flatnonzero(active & (terminal >= n) & (terminal < 2 * n))
        self._bus = measurements.bus
        self._load_rows = injections[only_load[self._bus[injections]]]
        self._regions = _Regions(grid, measurements, unknown, injections) if unknown.any() else None

    def injections(self, values: Floats, in_use: Bools, start: Voltages | None) -> Complexes:
        """Every bus's, given the measurement rows. What they do not tell is taken from `start`."""
        level = self._level(values, in_use, start)
        load, output = level * self.load, np.minimum(level * self._output, self.capacity)
        if (regions := self._regions) is not None:
            at = regions.buses
            net, measured = regions.net_injection(values, in_use, start, regions.total(load.real[at]))
            free = np.isnan(measured)
            needed = net - regions.total(np.where(free, self._constant.real[at] - load.real[at], measured))
            needed = np.where(np.isnan(needed), regions.total(output[at] * free), needed)
            output[at] = self._dispatched(regions, needed, free)
            # What the units cannot make up, as where there are none, the loads must have moved by.
            short, size = needed - regions.total(output[at]), regions.total(np.abs(load.real[at]) * free)
            load[at] *= 1 - np.clip(_ratio(short, size), -1, 1)[regions.region]
        return self._constant + output - load

    def _level(self, values: Floats, in_use: Bools, start: Voltages | None) -> float:
        rows = self._load_rows[in_use[self._load_rows]]
        buses, injected = self._bus[rows], values[rows]
        if start is not None and self.load.real[buses].sum() < self._enough:
            buses = self._seen_loads
            injected = np.nan_to_num(self._network.admittance.power(*start).real[buses])
        if not len(buses):
            return 1.0
        scheduled = self.load.real[buses]
        level = (self._constant.real[buses] - injected) / scheduled
        middle = float(np.clip(np.partition(level, len(level) // 2)[len(level) // 2], *_LEVELS))
        level = np.clip(level, (1 - _MOST_OFF_LEVEL) * middle, (1 + _MOST_OFF_LEVEL) * middle)
        return float((level @ scheduled + self._prior) / (scheduled.sum() + self._prior))

    def _dispatched(self, regions: "_Regions", needed: Floats, free: Bools) -> Floats:
        """Units fall in proportion, since nobody says which of them stop. They rise by the room they have."""
        output, room = self._output[regions.buses] * free, self._room[regions.buses] * free
        scheduled = regions.total(output)
        running = np.clip(_ratio(needed, scheduled), 0, 1)
        raised = np.clip(_ratio(needed - scheduled, regions.total(room)), 0, 1)
        return np.asarray(output * running[regions.region] + room * raised[regions.region])


class _Regions:
    """The connected parts of the unknown buses, and the ties that lead out of them."""

    def __init__(self, grid: Grid, measurements: MeasurementModel, unknown: Bools, injections: Ints) -> None:
        self._network = network = network_of(grid)
        topology, n = network.topology, network.topology.size
        inside = unknown[network.end_buses].reshape(-1, 2) & topology.carrying[:, None]
        inner = inside[:, 0] & inside[:, 1]
        self.buses = np.flatnonzero(unknown)
        label = native.components(n, topology.from_bus[inner], topology.to_bus[inner])
        labels, self.region = np.unique(label[self.buses], return_inverse=True)
        self._count = len(labels)
        self._rows = injections[unknown[measurements.bus[injections]]]
        self._place = np.searchsorted(self.buses, measurements.bus[self._rows])

        self._ends = np.flatnonzero(inside & ~inner[:, None])  # of each tie, the one in a region
        self._end_buses = network.end_buses[self._ends]
        self._tie_region = self.region[np.searchsorted(self.buses, self._end_buses)]
        end = measurements.terminal - 2 * n
        on_branch = (measurements.quantity == Quantity.P) & (end >= 0) & (end < inside.size)
        self._tie_rows = np.flatnonzero(on_branch & np.isin(end // 2, self._ends // 2))
        self._tie = np.searchsorted(self._ends // 2, end[self._tie_rows] // 2)
        self._sign = np.where(end[self._tie_rows] == self._ends[self._tie], 1.0, -1.0)

    def total(self, by_bus: Floats) -> Floats:
        """Each region's sum of a value for each of `buses`."""
        return np.asarray(np.bincount(self.region, by_bus, self._count), np.float64)

    def net_injection(
        self, values: Floats, in_use: Bools, start: Voltages | None, load: Floats
    ) -> tuple[Floats, Floats]:
        """Each region's export plus losses, and each bus's measured injection; NaN where none is known."""
        measured, used = np.full(len(self.buses), np.nan), in_use[self._rows]
        measured[self._place[used]] = values[self._rows[used]]
        used, ties = in_use[self._tie_rows], len(self._ends)
        meters = np.bincount(self._tie[used], minlength=ties)
        export = _ratio(
            np.bincount(self._tie[used], (values[self._tie_rows] * self._sign)[used], ties), meters
        )
        if start is None:
            losses = np.where(self._by_ties(meters) > 0, _USUAL_LOSSES * load, np.nan)
        else:
            before = self._exports(start)
            export = np.where(meters > 0, export, before)
            losses = self.total(self._network.admittance.power(*start).real[self.buses]) - self._by_ties(
                before
            )
            losses = np.clip(losses, 0, _MOST_LOSSES * np.abs(load))
        return self._by_ties(export) + losses, measured

    def _exports(self, at: Voltages) -> Floats:
        near, far = self._end_buses, self._network.end_buses[self._ends ^ 1]
        branch, side = np.divmod(self._ends, 2)
        own, other = self._network.two_port[branch, 3 * side], self._network.two_port[branch, 1 + side]
        far_voltage = at.vm[far] * np.exp(1j * (at.va[far] - at.va[near]))
        return np.asarray(at.vm[near] * (own * at.vm[near] + other * far_voltage).real)

    def _by_ties(self, by_tie: Floats | Ints) -> Floats:
        return np.asarray(np.bincount(self._tie_region, by_tie, self._count), np.float64)


def _ratio(part: Floats | Ints, whole: Floats | Ints) -> Floats:
    """0 where there is no whole."""
    return np.asarray(np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0))
