"""What generators and loads are scheduled to inject, added up by bus and in per unit."""

from dataclasses import dataclass

import numpy as np

from gridmargin.grid.arrays import Bools, Complexes, Floats
from gridmargin.grid.model import BusKind, Grid, Loads
from gridmargin.grid.network import network_of


@dataclass(frozen=True, eq=False)
class Schedule:
    """A bus injects `constant − current·v − admittance·v²`."""

    constant: Complexes
    current: Complexes
    admittance: Complexes

    def at(self, vm: Floats) -> Complexes:
        """The injections at these voltages."""
        return self.constant - (self.current + self.admittance * vm) * vm

    def load_slope(self, vm: Floats) -> Complexes:
        """How fast each bus's load rises with its voltage."""
        return self.current + 2 * self.admittance * vm


def schedule_of(grid: Grid) -> Schedule:
    """The grid's schedule, with every running generator at its stated MW and Mvar."""
    network, gens, loads, base = network_of(grid), grid.gens, grid.loads, grid.base_mva
    load = loads.p_mw + 1j * loads.q_mvar - loads.current_mva - loads.admittance_mva
    constant = (
        network.sum_by_bus(gens.bus, (gens.p_mw + 1j * gens.q_mvar) * gens.in_service)
        - network.sum_by_bus(loads.bus, load * loads.in_service)
        + network.sum_by_bus(np.arange(network.topology.size), other_injections_mva(grid))
    )
    return Schedule(constant / base, *_voltage_dependence(grid))


def other_injections_mva(grid: Grid) -> Complexes:
    """What each bus of the file injects besides its generators and loads: fixed power, and DC links."""
    links = grid.dc_links
    if not len(links.ids):
        return grid.buses.fixed_mva
    injections, running = grid.buses.fixed_mva.copy(), running_links(grid)
    np.add.at(injections, links.from_bus, (1j * links.q_from_mvar - links.p_mw) * running)
    np.add.at(injections, links.to_bus, (1j * links.q_to_mvar + links.delivered_mw) * running)
    return injections


def load_slope_of(grid: Grid, vm: Floats) -> Complexes:
    """The `load_slope` of the grid's schedule, without the cost of the rest."""
    current, admittance = _voltage_dependence(grid)
    return current + 2 * admittance * vm


def _voltage_dependence(grid: Grid) -> tuple[Complexes, Complexes]:
    network, loads = network_of(grid), grid.loads
    current, admittance = (
        network.sum_by_bus(loads.bus, part * loads.in_service) / grid.base_mva
        if part.any()
        else np.zeros(network.topology.size, np.complex128)
        for part in (loads.current_mva, loads.admittance_mva)
    )
    return current, admittance


def consumption_mva(loads: Loads, vm: Floats) -> Complexes:
    """What each load would consume in service, at these bus voltages."""
    v = vm[loads.bus]
    return loads.p_mw + 1j * loads.q_mvar + loads.current_mva * (v - 1) + loads.admittance_mva * (v * v - 1)


def running_gens(grid: Grid) -> Bools:
    """The generators in service on energised buses."""
    return grid.gens.in_service & network_of(grid).topology.energised[grid.gens.bus]


def served_loads(grid: Grid) -> Bools:
    """The loads in service on energised buses."""
    return grid.loads.in_service & network_of(grid).topology.energised[grid.loads.bus]


def running_links(grid: Grid) -> Bools:
    """The DC links in service with both ends energised."""
    links, energised = grid.dc_links, network_of(grid).topology.energised
    return links.in_service & energised[links.from_bus] & energised[links.to_bus]


def regulating_gens(grid: Grid) -> Bools:
    """The running generators that hold a voltage while they have the Mvar for it."""
    topology, bus = network_of(grid).topology, grid.gens.bus
    at_reference = np.isin(topology.lead[bus], topology.references)
    switched_on: Bools = (grid.buses.kind[bus] != BusKind.LOAD) & grid.gens.regulating
    return running_gens(grid) & (switched_on | at_reference)


def share_mvar(grid: Grid, sharing: Bools, total_mvar: Floats) -> Floats:
    """Each generator's Mvar, when the `sharing` ones split their bus's total at one fraction of range."""
    gens, n = grid.gens, len(total_mvar)
    unlimited = 1e5  # Mvar: stands in for an infinite limit, far above any real one
    bus = network_of(grid).topology.lead[gens.bus[sharing]]
    low = np.clip(gens.q_min_mvar[sharing], -unlimited, unlimited)
    span = np.maximum(np.clip(gens.q_max_mvar[sharing], -unlimited, unlimited) - low, 1e-9)
    fraction = (total_mvar - np.bincount(bus, low, n))[bus] / np.bincount(bus, span, n)[bus]
    q_mvar = gens.q_mvar.copy()
    q_mvar[sharing] = low + fraction * span
    return q_mvar
