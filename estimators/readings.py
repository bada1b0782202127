"""What each point would read in a given state, with no noise."""

import numpy as np

from gridmargin.grid.arrays import Floats
from gridmargin.grid.network import network_of
from gridmargin.grid.points import Kind, PointList, Table
from gridmargin.grid.schedule import consumption_mva, running_gens, served_loads
from gridmargin.grid.state import State


def true_readings(state: State, points: PointList) -> Floats:
    """The raw value of every point. Flows through zero-impedance branches are not known, and are NaN."""
    grid = state.operation.grid
    network, branches = network_of(grid), grid.branches
    gen = (grid.gens.p_mw + 1j * grid.gens.q_mvar) * running_gens(grid) / grid.base_mva
    load = consumption_mva(grid.loads, state.vm) * served_loads(grid) / grid.base_mva
    injection = grid.buses.fixed_mva * state.energised / grid.base_mva
    np.add.at(injection, grid.gens.bus, gen)
    np.subtract.at(injection, grid.loads.bus, load)
    current = network.admittance.end_currents(state.vm, state.va)
    current[branches.in_service & ~network.topology.carrying & state.energised[branches.from_bus]] = np.nan
    current = current.ravel()
    flow = (state.vm * np.exp(1j * state.va))[network.end_buses] * current.conj()

    quantities: dict[tuple[Table, Kind], Floats] = {
        (Table.BUS, Kind.VM): state.vm,
        (Table.BUS, Kind.VA): np.angle(np.exp(1j * state.va)),
        (Table.BRANCH, Kind.IM): np.abs(current),
        (Table.BRANCH, Kind.IA): np.angle(current),
        (Table.BRANCH, Kind.TAP): np.repeat(branches.tap, 2),
        (Table.BRANCH, Kind.RATING): np.repeat(branches.rating_mva / grid.base_mva, 2),
        (Table.BRANCH, Kind.STATUS): np.repeat(branches.in_service.astype(np.float64), 2),
        (Table.GEN, Kind.STATUS): grid.gens.in_service.astype(np.float64),
        (Table.LOAD, Kind.STATUS): grid.loads.in_service.astype(np.float64),
        (Table.SHUNT, Kind.STATUS): grid.shunts.in_service.astype(np.float64),
        (Table.SWITCH, Kind.STATUS): grid.switches.in_service.astype(np.float64),
    }
    for table, power in ((Table.BUS, injection), (Table.GEN, gen), (Table.LOAD, load), (Table.BRANCH, flow)):
        quantities[table, Kind.P], quantities[table, Kind.Q] = power.real, power.imag

    index = np.where(points.table == Table.BRANCH, 2 * points.element + points.at_to_end, points.element)
    values = np.full(len(points), np.nan)
    for (table, kind), quantity in quantities.items():
        mine = (points.table == table) & (points.kind == kind)
        values[mine] = quantity[index[mine]]
    return points.to_raw(values)
