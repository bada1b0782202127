"""The generator moves that mend one outage within their ramps, or the proof that none do.

minimise    overload
subject to  sign·flow(p + move) ≤ rating + overload,   the balance,   −fall ≤ move ≤ rise

The multipliers of a program that ends with an overload combine its rows into one that every dispatch must
satisfy: a Benders cut.
"""

from dataclasses import dataclass

import numpy as np

from gridmargin.advisors.highs import Lp, SolverError
from gridmargin.advisors.opf.dc.families import FlowLimits, InjectionColumns
from gridmargin.advisors.opf.dc.limits import TOLERANCE_MW, DcLimits
from gridmargin.advisors.opf.dc.network import DcNetwork
from gridmargin.grid.arrays import Floats, Ints

_OVERLOAD_PRICE = 1e3  # against 1 for each MW moved
# A MW that nobody supplies counts as this many of overload. No flow changes that fast with an injection.
_IMBALANCE_WEIGHT = 10.0


@dataclass(frozen=True, eq=False)
class CorrectiveMoves:
    """The least moves that leave no more than the allowed overload, or else those that leave the least."""

    move_mw: Floats  # of each generator
    overload_mw: float
    imbalance_mw: Floats  # what each island is short of
    limits: Ints  # the cut: these limits,
    weights: Floats  # with these weights,
    balance: Floats  # and the islands' surpluses with these


def correct(
    network: DcNetwork, limits: DcLimits, p_mw: Floats, room: tuple[Floats, Floats], allowed_mw: float = 0.0
) -> CorrectiveMoves:
    """Mend `network` from the dispatch `p_mw`, given the room of each generator to fall and to rise."""
    lp, references = Lp(), network.topology.references
    gens = np.flatnonzero(network.running & (room[0] + room[1] > 0))
    bus, islands = network.grid.gens.bus[gens], len(references)
    overload = lp.add_columns(1, _OVERLOAD_PRICE, allowed_mw, np.inf)
    down, up = (lp.add_columns(len(gens), 1, 0, each[gens]) for each in room)
    gaps = [lp.add_columns(islands, _OVERLOAD_PRICE * _IMBALANCE_WEIGHT, 0, np.inf) for _ in range(2)]
    moves = InjectionColumns(up, bus, np.ones(len(gens)), network.injection(p_mw)).plus(down, bus, -1)
    injections = moves.plus(gaps[0], references, 1).plus(gaps[1], references, -1)
    flows = FlowLimits(lp, network, limits, injections, overload=int(overload[0]))

    def settle() -> float:
        while lp.solve():
            if not flows.add_broken():
                return float(lp.value[overload[0]] + _IMBALANCE_WEIGHT * lp.value[np.concatenate(gaps)].sum())
        raise SolverError("HiGHS calls a program infeasible in which every constraint is relaxed")

    if (left := settle()) > allowed_mw + TOLERANCE_MW:
        lp.set_costs(moves.columns, 0)
        lp.set_bounds(overload, 0, np.inf)
        left = settle()
    move_mw, dual = np.zeros(len(p_mw)), -lp.dual / _OVERLOAD_PRICE
    move_mw[gens] = lp.value[up] - lp.value[down]
    binding = dual[flows.rows] > 0
    imbalance = lp.value[gaps[0]] - lp.value[gaps[1]]
    return CorrectiveMoves(
        move_mw, left, imbalance, flows.held[binding], dual[flows.rows[binding]], dual[flows.balance]
    )
