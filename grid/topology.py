"""What is joined to what: merged buses, islands, and each island's reference.

Every array keeps one place for each bus of the file. Buses that closed switches merge are represented
by their *lead*, the first of them; the others take no part in the equations and copy its voltage.
"""

from dataclasses import dataclass

import numpy as np

from gridmargin.grid.arrays import Bools, Ints
from gridmargin.grid.model import BusKind, Grid
from gridmargin.kernel import native


@dataclass(frozen=True, eq=False)
class Topology:
    """A grid's connections, given the status of its branches, switches and generators."""

    lead: Ints  # of each bus
    from_bus: Ints  # of each branch, as leads
    to_bus: Ints
    carrying: Bools  # branches that are in service, energised and have an impedance
    jumper: Bools  # branches that are in service and have none, so that they merge their buses
    component: Ints  # equal at buses that are connected, energised or not
    island: Ints  # of each bus; de-energised buses have the number after the last island's
    references: Ints  # the lead that sets each island's angle and takes up its imbalance
    energised: Bools
    active: Bools  # energised leads: the buses that have equations

    @property
    def size(self) -> int:
        """The number of buses."""
        return len(self.lead)


def find_topology(grid: Grid) -> Topology:
    """Merge buses across closed switches, and find the islands that have a source."""
    n, branches, switches = len(grid.buses.ids), grid.branches, grid.switches
    usable = grid.buses.kind != BusKind.ISOLATED
    closed = branches.in_service & usable[branches.from_bus] & usable[branches.to_bus]
    jumper = closed & (branches.r == 0) & (branches.x == 0) & (branches.tap == 1) & (branches.shift_deg == 0)
    joining = switches.in_service & usable[switches.from_bus] & usable[switches.to_bus]
    lead = native.components(
        n,
        np.concatenate([branches.from_bus[jumper], switches.from_bus[joining]]),
        np.concatenate([branches.to_bus[jumper], switches.to_bus[joining]]),
    )
    from_bus, to_bus = lead[branches.from_bus], lead[branches.to_bus]
    component = native.components(n, from_bus[closed], to_bus[closed])[lead]

    references = lead[_choose_references(grid, component, usable)]
    number = np.full(n, len(references))
    number[component[references]] = np.arange(len(references))
    island = number[component]
    energised = island < len(references)
    return Topology(
        lead=lead,
        from_bus=from_bus,
        to_bus=to_bus,
        carrying=closed & ~jumper & energised[from_bus],
        jumper=jumper,
        component=component,
        island=island,
        references=references,
        energised=energised,
        active=energised & (lead == np.arange(n)),
    )


def _choose_references(grid: Grid, component: Ints, usable: Bools) -> Ints:
    """One bus in each component that has a source.

    The file's own reference comes first if a generator runs there, then the largest running generator
    that regulates. Last comes a reference with no generator of its own: it stands for an outside supply.
    """
    gens, kind = grid.gens, grid.buses.kind
    running = np.flatnonzero(gens.in_service & usable[gens.bus])
    bus = gens.bus[running]
    size = np.where(kind[bus] == BusKind.REFERENCE, 0, gens.p_max_mw[running])
    by_merit = bus[np.lexsort((-size, -kind[bus]))]
    declared = np.flatnonzero(kind == BusKind.REFERENCE)
    gens_at = np.bincount(gens.bus, minlength=len(kind))
    candidates = np.concatenate([by_merit, declared[gens_at[declared] == 0]])
    _, first = np.unique(component[candidates], return_index=True)
    return candidates[first]
