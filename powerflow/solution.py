"""The state that a power flow finds."""

from dataclasses import dataclass, replace

import numpy as np

from gridmargin.grid.arrays import Bools, Ints
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import regulating_gens, schedule_of, share_mvar
from gridmargin.grid.state import Operation, State
from gridmargin.powerflow.equations import System
from gridmargin.powerflow.newton import Iterate


@dataclass(frozen=True)
class Shortfall:
    """Load to take off a bus. A negative value is power that cannot leave it."""

    element: str
    p_mw: float
    q_mvar: float


@dataclass(frozen=True)
class Sensitivity:
    """By how many MVA the shortfall's Euclidean length falls for each MW or Mvar injected at a bus."""

    element: str
    per_mw: float
    per_mvar: float


@dataclass(frozen=True)
class Delivery:
    """What a branch is asked to deliver, as a share of the most that it can at that power factor."""

    element: str
    loading_pct: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(State):
    """`status` is "converged", or else "infeasible" or "failed" with a `reason` and NaN for every voltage."""

    iterations: int
    holding: Bools  # the leads whose generators regulate a voltage, their own or a remote one
    at_limit: Ints  # by lead: +1 where its generators are at their upper reactive limit, −1 at their lower
    reason: str = ""  # of a converged one, a warning
    # Only when infeasible, each with the largest first:
    shortfall: tuple[Shortfall, ...] = ()
    sensitivities: tuple[Sensitivity, ...] = ()
    deliveries: tuple[Delivery, ...] = ()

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


def solved(system: System, end: Iterate) -> Solution:
    """The solution at a converged iterate."""
    topology, regulation = system.network.topology, system.regulation
    at_limit = np.zeros(topology.size, np.int64)
    at_limit[regulation.bus] = end.side
    return Solution(
        status="converged",
        vm=end.vm[topology.lead] * topology.energised,
        va_deg=np.degrees(end.va)[topology.lead] * topology.energised,
        grid=system.grid,
        q_limits=system.q_limits,
        iterations=end.iterations,
        holding=regulation.buses_of(end.side == 0),
        at_limit=at_limit,
        reason="the only solution found lies beyond a nose, and is not stable" if end.far_side else "",
    )


def unsolved(system: System, reason: str, iterations: int = 0) -> Solution:
    """A failure, with no number that could pass for a voltage."""
    n = system.network.topology.size
    return Solution(
        status="failed",
        vm=np.full(n, np.nan),
        va_deg=np.full(n, np.nan),
        grid=system.grid,
        q_limits=system.q_limits,
        iterations=iterations,
        holding=np.zeros(n, np.bool_),
        at_limit=np.zeros(n, np.int64),
        reason=reason,
    )
