"""From estimated bus injections to each generator's and load's share of them."""

from dataclasses import dataclass, replace

import numpy as np

from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.points import Kind, PointList, Table
from gridmargin.grid.schedule import consumption_mva, regulating_gens, running_gens, served_loads, share_mvar
from gridmargin.grid.state import Operation, State

# A generator is at a reactive limit when it is this near it (typical sigmas, plus a share of its output),
# and its voltage has left the set point by this much (pu) on the side that the limit explains.
_NEAR_SIGMAS, _NEAR_SHARE, _OFF_SET_POINT = 3.0, 0.02, 1e-4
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


def allocate(state: State, readings: ElementReadings) -> Operation:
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
    # A load that the file has at zero stays there, until it clearly is not.
    p_mw[split:] *= (scheduled.real != 0) | (np.abs(p_mw[split:]) > _NEAR_SIGMAS * noise)

    growth = np.clip(
        np.divide(-p_mw[split:], scheduled.real, out=np.ones(len(served)), where=scheduled.real != 0), 0, 2
    )
    gen_mvar, gen_metered = readings.of(Table.GEN, Kind.Q, gens.q_mvar, base)
    load_mvar, load_metered = readings.of(Table.LOAD, Kind.Q, scheduled.imag * growth, base)
    size = np.concatenate([np.where(regulating, 1e9, np.abs(gen_mvar)), np.abs(load_mvar)]) + 1e-3
    size = np.where(np.concatenate([gen_metered, load_metered]), _METERED, size)
    q_mvar = shared(np.concatenate([gen_mvar, -load_mvar]), size, total.imag)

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
    return _with_voltage_control(estimated, regulating, state, noise)


def _with_voltage_control(grid: Grid, regulating: Bools, state: State, noise_mvar: float) -> Operation:
    """Set points and reactive limits with which a power flow stays in this state."""
    gens, topology = grid.gens, network_of(grid).topology
    bus = topology.lead[gens.bus]
    output, low, high = (
        np.bincount(bus[regulating], q_mvar[regulating], topology.size).astype(np.float64)
        for q_mvar in (gens.q_mvar, gens.q_min_mvar, gens.q_max_mvar)
    )
    q_mvar = share_mvar(grid, regulating, output)
    vm = state.vm[gens.regulated_bus]
    may_stop = regulating & state.q_limits & ~np.isin(bus, topology.references)

    def near(limit: Floats) -> Bools:
        return (np.abs(output - limit) < _NEAR_SIGMAS * noise_mvar + _NEAR_SHARE * np.abs(output))[bus]

    at_high = may_stop & near(high) & (vm < gens.vm_set - _OFF_SET_POINT)
    at_low = may_stop & near(low) & (vm > gens.vm_set + _OFF_SET_POINT)
    holding = np.zeros(topology.size, np.bool_)
    holding[bus[regulating]] = holding[topology.references] = True
    holding[bus[at_high | at_low]] = False
    at_high, at_low = (regulating & np.isin(bus, bus[side]) for side in (at_high, at_low))
    controlled = replace(
        gens,
        q_mvar=q_mvar,
        vm_set=np.where(regulating & holding[bus], vm, gens.vm_set),
        q_max_mvar=np.where(at_high, q_mvar, np.maximum(gens.q_max_mvar, q_mvar)),
        q_min_mvar=np.where(at_low, q_mvar, np.minimum(gens.q_min_mvar, q_mvar)),
    )
    return Operation(replace(grid, gens=controlled), holding)
