"""The state that a power flow finds."""

from dataclasses import dataclass, replace

import numpy as np

from gridmargin.grid.arrays import Bools
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import regulating_gens, schedule_of, share_mvar
from gridmargin.grid.state import Operation, State


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(State):
    """`status` is "converged", or "failed" with NaN for every voltage."""

    iterations: int
    holding: Bools

    def _find_operation(self) -> Operation:
        grid, gens = self.grid, self.grid.gens
        network = network_of(grid)
        topology = network.topology
        extra_mva = (
            network.admittance.power(self.vm, self.va) - schedule_of(grid).at(self.vm)
        ) * grid.base_mva
        regulating = regulating_gens(grid)
        scheduled_mvar = network.sum_by_bus(gens.bus, gens.q_mvar * regulating).real

        # The first generator at each reference takes up the imbalance; an outside supply has none.
        at_reference = np.flatnonzero(regulating & np.isin(topology.lead[gens.bus], topology.references))
        supplied, first = np.unique(topology.lead[gens.bus[at_reference]], return_index=True)
        p_mw = gens.p_mw.copy()
        p_mw[at_reference[first]] += extra_mva.real[supplied]
        q_mvar = share_mvar(grid, regulating, scheduled_mvar + extra_mva.imag)
        buses = replace(grid.buses, vm=self.vm, va_deg=self.va_deg)
        return Operation(
            replace(grid, buses=buses, gens=replace(gens, p_mw=p_mw, q_mvar=q_mvar)), self.holding
        )
