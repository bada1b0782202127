"""The grid as an optimal dispatch sees it: with only those units and limits that are the user's."""

from dataclasses import replace

import numpy as np

from gridmargin.grid.areas import monitored, own_buses
from gridmargin.grid.islands import without_idle_units
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.points import Table
from gridmargin.grid.schedule import regulating_gens

# No limit of the neighbours', but a range (pu) that keeps a solver away from the low-voltage solutions.
_ANY_VM = (0.5, 1.5)


def for_dispatch(grid: Grid) -> Grid:
    """The grid less its idle units. External units keep their MW and voltage; no limit holds out there."""
    grid = without_idle_units(grid)
    if not len(grid.external_buses):
        return grid
    buses, branches, gens, lead = grid.buses, grid.branches, grid.gens, network_of(grid).topology.lead
    own, ours, watched = own_buses(grid), monitored(grid, Table.GEN), monitored(grid, Table.BRANCH)
    vm_min, vm_max = np.where(own, buses.vm_min, _ANY_VM[0]), np.where(own, buses.vm_max, _ANY_VM[1])
    holding = ~ours & regulating_gens(grid) & ~np.isin(lead[gens.regulated_bus], lead[own])
    held, vm_set = lead[gens.regulated_bus[holding]], gens.vm_set[holding]
    vm_min[held] = vm_max[held] = vm_set
    return replace(
        grid,
        buses=replace(buses, vm_min=vm_min, vm_max=vm_max),
        branches=replace(
            branches,
            rating_mva=np.where(watched, branches.rating_mva, 0),
            emergency_mva=np.where(watched, branches.emergency_mva, 0),
            angle_min_deg=np.where(watched, branches.angle_min_deg, -np.inf),
            angle_max_deg=np.where(watched, branches.angle_max_deg, np.inf),
        ),
        gens=replace(
            gens,
            p_min_mw=np.where(ours, gens.p_min_mw, gens.p_mw),
            p_max_mw=np.where(ours, gens.p_max_mw, gens.p_mw),
            q_min_mvar=np.where(ours, gens.q_min_mvar, np.where(holding, -np.inf, gens.q_mvar)),
            q_max_mvar=np.where(ours, gens.q_max_mvar, np.where(holding, np.inf, gens.q_mvar)),
        ),
    )
