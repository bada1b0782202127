"""From estimated bus injections to each generator's and load's share of them."""

from dataclasses import dataclass, replace

import numpy as np

from gridmargin.estimators.voltage_control import with_voltage_control
from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.network import network_of
from gridmargin.grid.points import Kind, PointList, Table
from gridmargin.grid.schedule import consumption_mva, regulating_gens, running_gens, served_loads
from gridmargin.grid.state import Operation, State

# A small load's estimate is mostly noise, which would make its bounds and its power factor jump about. So a
# load is expected within this share of its schedule, and up to this many typical sigmas go to no element.
_LOAD_SPREAD, _NOISE_SIGMAS = 0.3, 3.0
_METERED = 1e-6  # an element with its own meter takes this little of a bus's difference


@dataclass(frozen=True, eq=False)
class ElementReadings:
    """The frame's good values of the points on generators and loads."""

    points: PointList
    index: Ints
    values: Floats  # per unit
    typical_sigma: float

    def of(self, table: Table, kind: Kind, scheduled: Floats, base_mva: float) -> tuple[Floats, Bools]:
        """The schedule overlaid with these readings, and where there was one."""
        mine = (self.points.table[self.index] == table) & (self.points.kind[self.index] == kind)
        known, metered = scheduled.copy(), np.zeros(len(scheduled), np.bool_)
        known[self.points.element[self.index[mine]]] = self.values[mine] * base_mva
        metered[self.points.element[self.index[mine]]] = True
        return known, metered


def allocate(state: State, readings: ElementReadings, held_before: Bools | None) -> Operation:
    """Start from each element's meter or schedule, and share each bus's difference by their sizes.

    What no element can take, such as the noise at a bus with none, becomes a fixed injection there.
    """
    grid, base = state.grid, state.grid.base_mva
    network, gens, loads = network_of(grid), grid.gens, grid.loads
    topology, noise = network.topology, readings.typical_sigma * base
    fixed = network.sum_by_bus(np.arange(topology.size), grid.buses.fixed_mva)
    total = network.admittance.power(state.vm, state.va) * base - fixed
    running, served, regulating = running_gens(grid), served_loads(grid), regulating_gens(grid)
    bus = topology.lead[np.concatenate([gens.bus, loads.bus])]
    live, split = np.concatenate([running, served]), len(gens.bus)
    scheduled = consumption_mva(loads, state.vm)

    def shared(known: Floats, size: Floats, wanted: Floats) -> Floats:
        size = size * live
        difference = wanted - np.bincount(bus, known * live, topology.size)
        rate: Floats = difference / np.maximum(np.bincount(bus, size, topology.size), 1e-30)
        return np.asarray(known + size * rate[bus])

    gen_mw, gen_metered = readings.of(Table.GEN, Kind.P, gens.p_mw, base)
    load_mw, load_metered = readings.of(Table.LOAD, Kind.P, scheduled.real, base)
    # A generator may be anywhere in its range, whatever its schedule was.
    size = (
        np.concatenate([np.clip(gens.p_max_mw - gens.p_min_mw, 0, 1e4) + np.abs(gen_mw), np.abs(load_mw)])
        + 1e-3
    )
    size *= np.where(np.concatenate([gen_metered, load_metered]), _METERED, 1)
    p_mw = shared(np.concatenate([gen_mw, -load_mw]), size, total.real)
    p_mw[split:] = -_less_noise(-p_mw[split:], scheduled.real, np.abs(scheduled.real), noise)

    growth = np.clip(
        np.divide(-p_mw[split:], scheduled.real, out=np.ones(len(served)), where=scheduled.real != 0), 0, 2
    )
    gen_mvar, gen_metered = readings.of(Table.GEN, Kind.Q, gens.q_mvar, base)
    load_mvar, load_metered = readings.of(Table.LOAD, Kind.Q, scheduled.imag * growth, base)
    size = np.concatenate([np.where(regulating, 1e9, np.abs(gen_mvar)), np.abs(load_mvar)]) + 1e-3
    size = np.where(np.concatenate([gen_metered, load_metered]), _METERED, size)
    q_mvar = shared(np.concatenate([gen_mvar, -load_mvar]), size, total.imag)
    q_mvar[split:] = -_less_noise(-q_mvar[split:], scheduled.imag * growth, np.abs(scheduled), noise)

    power = p_mw + 1j * q_mvar
    left = total - network.sum_by_bus(bus, power * live)
    # The load table holds the load at 1 pu.
    at_one_pu = np.where(served, -power[split:] - scheduled, 0) + loads.p_mw + 1j * loads.q_mvar
    estimated = replace(
        grid,
        buses=replace(grid.buses, vm=state.vm, va_deg=state.va_deg, fixed_mva=grid.buses.fixed_mva + left),
        gens=replace(gens, p_mw=p_mw[:split], q_mvar=q_mvar[:split]),
        loads=replace(loads, p_mw=at_one_pu.real.copy(), q_mvar=at_one_pu.imag.copy()),
    )
    return with_voltage_control(estimated, state, noise, held_before)


def _less_noise(estimated: Floats, expected: Floats, size: Floats, noise: float) -> Floats:
    """Loads' estimates, drawn towards what was expected as far as noise can explain the difference."""
    doubt = noise**2 / (noise**2 + (_LOAD_SPREAD * size) ** 2)
    difference = estimated - expected
    return expected + (
        difference - doubt * np.clip(difference, -_NOISE_SIGMAS * noise, _NOISE_SIGMAS * noise)
    )
