"""Pseudo-measurements, which carry the buses that the real ones do not determine."""

from dataclasses import dataclass

import numpy as np

from gridmargin.estimators.measurements.load_following import LoadFollowing
from gridmargin.estimators.measurements.model import MeasurementModel, Quantity, Virtual
from gridmargin.estimators.observability.analysis import Observability
from gridmargin.estimators.wls.problem import Voltages
from gridmargin.grid.areas import border_buses, own_buses
from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import other_injections_mva, regulating_gens, schedule_of

# They must be far weaker than meters, or they would bend the observable part; but not so weak that huge
# made-up flows in the dark can chase the meters' noise.
_SHARE_OF_SIZE = 0.3
_TIMES_TYPICAL_SIGMA = 10.0
_KNOWN_VM_SIGMA = 0.03  # a set point, or a magnitude that was measured earlier
_GUESSED_VM_SIGMA = 0.1  # only keeps a region with nothing better near 1 pu
# A neighbour's loads follow the measured level closely. It is their units that nobody reports, so these take
# up what the ties' meters ask for. A unit's Mvar may be anywhere in its range, and a shunt may be out.
_SHARE_OF_FOLLOWED_LOAD, _EXTERNAL_TIMES_SIGMA = 0.1, 3.0
_WIDEST_MVAR = 1e4  # stands in for an infinite range
# What is wrong in the neighbours' network shows as an injection (pu) at the border, and not in a tie's meter.
# Much more would leave a tie with no meter of its own adrift.
_BORDER_SIGMA = 0.3


@dataclass(frozen=True, eq=False)
class PseudoRows:
    """Rows to follow those of the measurement model."""

    terminal: Ints
    quantity: Ints
    identity: Ints
    bus: Ints
    values: Floats  # at the file's load level
    sigma: Floats
    following: LoadFollowing | None = None
    scheduled: Ints | None = None  # the rows of powers that are not remembered, and so follow the load

    def values_in(self, values: Floats, in_use: Bools, start: Voltages | None) -> Floats:
        """The values that go with one frame's measurement rows. The sigmas stay, and so does the gain."""
        if self.following is None or (rows := self.scheduled) is None:
            return self.values
        power, renewed = self.following.injections(values, in_use, start)[self.bus[rows]], self.values.copy()
        renewed[rows] = np.where(self.quantity[rows] == Quantity.P, power.real, power.imag)
        return renewed


class PseudoMeasurements:
    """Each bus's injection and magnitude in the last good state in which it was observable."""

    def __init__(self, buses: int) -> None:
        self._injection = np.full(buses, np.nan, np.complex128)
        self._vm = np.full(buses, np.nan)
        self._makeup = np.zeros(buses)  # what was connected where each injection was noted
        self._newest: tuple[Grid, Floats, Floats, Observability] | None = None

    def note(self, grid: Grid, vm: Floats, va: Floats, observability: Observability) -> None:
        """Take a good state. Its injections are worked out only if something is about to be lost."""
        before = self._newest[3] if self._newest else observability
        if before is not observability and (before.buses & ~observability.buses).any():
            self._absorb()
        self._newest = (grid, vm, va, observability)

    def _absorb(self) -> None:
        if self._newest:
            grid, vm, va, observability = self._newest
            seen: Bools = observability.buses
            network = network_of(grid)
            self._injection[seen] = network.admittance.power(vm, va)[network.topology.lead][seen]
            self._vm[seen] = vm[network.topology.lead][seen]
            self._makeup[seen] = _makeup(grid)[seen]

    def rows(self, grid: Grid, measurements: MeasurementModel, observability: Observability) -> PseudoRows:
        """Enough rows to determine the rest, from what is remembered or else from the schedule."""
        topology, n = network_of(grid).topology, len(self._vm)
        blind_angle, blind_magnitude = (
            topology.active & ~seen for seen in (observability.angle, observability.magnitude)
        )
        external = np.ones(n, np.bool_)
        external[topology.lead[own_buses(grid)]] = False
        # Without rows of their own, these buses would inject all that the neighbours' units should make up.
        frontier = external & _next_to_the_dark(grid, observability)
        if not (blind_angle | blind_magnitude | frontier).any():
            return no_rows()
        self._absorb()
        forgotten = np.isnan(self._injection) | (self._makeup != _makeup(grid)) | external
        injection = np.where(forgotten, schedule_of(grid).at(np.ones(n)), self._injection)
        vm_set, regulating = np.full(n, np.nan), regulating_gens(grid)
        vm_set[topology.lead[grid.gens.bus[regulating]]] = grid.gens.vm_set[regulating]
        vm = np.where(np.isnan(self._vm), vm_set, self._vm)

        p = np.flatnonzero((blind_angle | frontier) & ~observability.p_measured)
        q = np.flatnonzero(
            (blind_magnitude | frontier) & ~observability.q_measured & (np.isnan(vm_set) | external)
        )
        v = np.flatnonzero(blind_magnitude)
        following = LoadFollowing(grid, measurements, observability.buses, blind_angle & external | frontier)
        scheduled = np.flatnonzero(forgotten[np.append(p, q)])
        noise = measurements.typical_sigma
        p_sigma, q_sigma = np.where(
            external,
            _external_sigmas(grid, following, frontier & observability.angle, noise),
            _SHARE_OF_SIZE * np.abs(injection) + _TIMES_TYPICAL_SIGMA * noise,
        )
        kinds = ((Virtual.PSEUDO_P, p), (Virtual.PSEUDO_Q, q), (Virtual.PSEUDO_VM, v))
        return PseudoRows(
            terminal=np.concatenate([n + p, n + q, v]),
            quantity=np.repeat([Quantity.P, Quantity.Q, Quantity.VM], [len(p), len(q), len(v)]),
            identity=np.concatenate([measurements.virtual_identity(kind, bus) for kind, bus in kinds]),
            bus=np.concatenate([p, q, v]),
            values=np.concatenate([injection.real[p], injection.imag[q], np.nan_to_num(vm[v], nan=1.0)]),
            sigma=np.concatenate(
                [p_sigma[p], q_sigma[q], np.where(np.isnan(vm[v]), _GUESSED_VM_SIGMA, _KNOWN_VM_SIGMA)]
            ),
            following=following if len(scheduled) else None,
            scheduled=scheduled,
        )


def _external_sigmas(grid: Grid, following: LoadFollowing, measured_frontier: Bools, noise: float) -> Floats:
    """Of each bus's P and Q, if it is a neighbour's: shape (2, buses)."""
    network, gens, load = network_of(grid), grid.gens, np.abs(following.load)
    span_mvar = np.clip(gens.q_max_mvar - gens.q_min_mvar, 0, _WIDEST_MVAR) * regulating_gens(grid)
    span = network.sum_by_bus(gens.bus, span_mvar).real / grid.base_mva
    other = _SHARE_OF_SIZE * np.abs(network.sum_by_bus(np.arange(len(load)), other_injections_mva(grid)))
    least = _EXTERNAL_TIMES_SIGMA * noise + other / grid.base_mva
    least += _BORDER_SIGMA * (measured_frontier | border_buses(grid))
    p_sigma = _SHARE_OF_FOLLOWED_LOAD * load + _SHARE_OF_SIZE * following.capacity
    q_sigma = _SHARE_OF_SIZE * load + span / 2 + np.abs(network.shunt)
    return np.asarray(np.stack([p_sigma, q_sigma]) + least)


def _next_to_the_dark(grid: Grid, observability: Observability) -> Bools:
    """The leads with a branch whose flow the measurements do not determine."""
    topology = network_of(grid).topology
    unseen = topology.carrying & ~observability.between(topology.from_bus, topology.to_bus)
    found = np.zeros(topology.size, np.bool_)
    found[topology.from_bus[unseen]] = found[topology.to_bus[unseen]] = True
    return found


def _makeup(grid: Grid) -> Floats:
    """For each bus, a number that changes with the generators and loads in service on its merged bus."""
    lead = network_of(grid).topology.lead
    bus = lead[np.append(grid.gens.bus, grid.loads.bus)]
    marks = np.sqrt(np.arange(len(bus)) + 2.0) * np.append(grid.gens.in_service, grid.loads.in_service)
    return np.asarray(np.bincount(bus, marks, len(lead))[lead], np.float64)


def no_rows() -> PseudoRows:
    """For a grid that needs none, or an estimate that may use none."""
    none = np.zeros(0, np.int64)
    return PseudoRows(none, none, none, none, np.zeros(0), np.zeros(0))
