"""The dispatch program, and the search for the outages that it can hold.

minimise    Σ cost(p)
subject to  the generators' limits, each island's balance, the limits of the intact grid,
            and those after each outage
"""

from dataclasses import replace

import numpy as np

from gridmargin.advisors.controls.costs import Costs
from gridmargin.advisors.highs import Lp, SolverError
from gridmargin.advisors.opf.dc.families import FlowLimits, InjectionColumns
from gridmargin.advisors.opf.dc.generation import Generation, output_range
from gridmargin.advisors.opf.dc.limits import TOLERANCE_MW, DcLimits
from gridmargin.advisors.opf.dc.network import DcNetwork
from gridmargin.advisors.opf.dc.outages import Outages
from gridmargin.advisors.opf.dc.security import ContingencyRows, Hold
from gridmargin.grid.arrays import Floats

_MOST_ROUNDS = 5_000  # of one search; the largest public cases need a few hundred


class DispatchProgram:
    """One linear program that grows until its solution breaks nothing."""

    def __init__(
        self, network: DcNetwork, limits: DcLimits, costs: Costs | None, overload_price: float | None = None
    ) -> None:
        self.lp, self.network, self.costs = Lp(), network, costs
        self.generation = Generation(self.lp, network, costs, *output_range(network))
        injections = InjectionColumns.of_generators(network, self.generation.columns)
        self.intact = FlowLimits(self.lp, network, limits, injections, overload_price)
        self.security: ContingencyRows | None = None
        self.rounds = 0

    def add_contingencies(self, outages: Outages, ramp_mw: Floats | None, hold: Hold) -> ContingencyRows:
        """Bring in the outages."""
        self.security = ContingencyRows(self.lp, self.generation, outages, ramp_mw, hold)
        return self.security

    def grow(self, exactly: bool = False) -> bool:
        """Add what the last solution breaks, or with `exactly` refine its costs. False if it stands."""
        self.rounds += 1
        return (
            self.intact.add_broken()
            or (exactly and self.generation.refine())
            or (self.security is not None and self.security.add_broken())
        )

    def settle(self, exactly: bool = False) -> bool:
        """Solve and grow in turn. False if there is no solution."""
        for _ in range(_MOST_ROUNDS):
            if not self.lp.solve():
                return False
            if not self.grow(exactly):
                return True
        raise SolverError(f"the solution still broke limits after {_MOST_ROUNDS:,} rounds")


def least_widened(network: DcNetwork, limits: DcLimits) -> DcLimits:
    """The limits, widened by the fewest MW in all that let a dispatch keep them."""
    program = DispatchProgram(network, limits, None, overload_price=1.0)
    if not program.settle():
        raise SolverError("HiGHS calls a program infeasible in which every limit is relaxed")
    excess = program.intact.excess()
    return replace(limits, bound_mw=limits.bound_mw + np.where(excess > 0, excess + TOLERANCE_MW / 10, 0))


def hold_outages(program: DispatchProgram, security: ContingencyRows, ramp_mw: Floats | None) -> set[int]:
    """Turn soft outages hard, until no other can join them. Returns those that fail even alone.

    The rest of those that end up off are at odds with some that are held. Which side is relaxed is decided by
    the least overload in all, so it does not depend on the order in which they were found.
    """
    alone = DispatchProgram(program.network, program.intact.limits, program.costs)
    alone.intact.add(program.intact.held)
    trial = alone.add_contingencies(security.outages, ramp_mw, Hold.OFF)
    possible: dict[int, bool] = {}
    for _ in range(_MOST_ROUNDS):
        if not program.lp.solve():
            raise SolverError("HiGHS calls a program infeasible in which every outage is relaxed")
        overload = security.overloads()
        strained = np.flatnonzero(overload > TOLERANCE_MW).tolist()
        for outage in (each for each in strained if each not in possible):
            trial.set_hold(outage, Hold.HARD)
            possible[outage] = alone.settle()
            trial.set_hold(outage, Hold.OFF)
        if hopeless := [outage for outage in strained if not possible[outage]]:
            for outage in hopeless:
                security.set_hold(outage, Hold.OFF)
        elif not program.grow():
            break
    else:
        raise SolverError(f"the solution still broke limits after {_MOST_ROUNDS:,} rounds")

    for outage in np.flatnonzero(security.holds == Hold.SOFT).tolist():
        security.set_hold(outage, Hold.OFF if outage in strained else Hold.HARD)
    for outage in sorted(strained, key=lambda each: round(float(overload[each]), 3)):
        security.set_hold(outage, Hold.HARD)
        if not program.settle():
            security.set_hold(outage, Hold.OFF)
    return {outage for outage, alone_holds in possible.items() if not alone_holds}
