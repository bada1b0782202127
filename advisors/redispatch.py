"""The controls: which generators may move, how far, and the grid and actions that a move gives."""

from dataclasses import dataclass, replace

import numpy as np

from gridmargin.advisors.recommendation import Action
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import running_gens

# Nobody telephones a plant for less than this (pu): 1 MW on the usual base.
DUST = 0.01
# Stands in for a limit that is infinite or plainly a placeholder (pu).
_LONGEST_MOVE = 20.0


@dataclass(frozen=True, eq=False)
class Moves:
    """Possible moves: a generator up or down, by nothing or by an amount from `least` to `most` (pu)."""

    gen: Ints
    sign: Floats
    least: Floats
    most: Floats
    island: Ints

    def __len__(self) -> int:
        return len(self.gen)

    def __getitem__(self, chosen: Ints) -> "Moves":
        return Moves(*(column[chosen] for column in vars(self).values()))


def centred(effect: Floats, moves: Moves) -> Floats:
    """The effects of moves, one row for each limit, as if a typical generator balanced each."""
    return np.asarray(effect - np.median(effect * moves.sign, axis=1, keepdims=True) * moves.sign)


class Redispatch:
    """Changes to the MW of one grid's generators. A *change* has one entry for each generator, in pu."""

    def __init__(self, grid: Grid) -> None:
        self._grid, gens, base = grid, grid.gens, grid.base_mva
        topology = network_of(grid).topology
        running = np.flatnonzero(running_gens(grid))
        self.island: Ints = topology.island[gens.bus]
        self.at_reference: Ints = running[np.isin(topology.lead[gens.bus[running]], topology.references)]
        # In each island, the generator that takes up the change in losses.
        self.slacks: Ints = self.at_reference[np.unique(self.island[self.at_reference], return_index=True)[1]]
        self._decimals = 3 - round(np.log10(base))

        below, above = (gens.p_mw - gens.p_min_mw) / base, (gens.p_max_mw - gens.p_mw) / base
        # A slack that is outside its limits holds an imbalance of the case, not a dispatch.
        stuck = self.slacks[np.minimum(below, above)[self.slacks] < 0]
        free = np.setdiff1d(running, stuck)
        gen = np.concatenate([free, free])
        # A generator that is outside its limits may only move to inside them.
        least = np.maximum(-np.concatenate([below[free], above[free]]), DUST)
        most = np.minimum(np.concatenate([above[free], below[free]]), _LONGEST_MOVE)
        moves = Moves(gen, np.repeat([1.0, -1.0], len(free)), least, most, self.island[gen])
        self.moves = moves[np.flatnonzero(most >= least)]

    def total(self, moves: Moves, amounts: Floats) -> Floats:
        """The change that these amounts make, to set points as they would be published."""
        gens, base = self._grid.gens, self._grid.base_mva
        change = np.bincount(moves.gen, moves.sign * amounts, len(gens.ids))
        moved = np.abs(change) > DUST / 2
        return np.where(moved, (self._rounded(gens.p_mw + change * base) - gens.p_mw) / base, 0.0)

    def apply(self, change: Floats) -> Grid:
        """The grid after a change."""
        gens = self._grid.gens
        return replace(self._grid, gens=replace(gens, p_mw=gens.p_mw + change * self._grid.base_mva))

    def actions(self, change: Floats, solved: Grid) -> tuple[Action, ...]:
        """A change as actions, in the file's order. A slack's also holds the change in losses."""
        gens, to_mw = self._grid.gens, self._rounded(solved.gens.p_mw)
        moved = (change != 0) & (np.abs(to_mw - gens.p_mw) > DUST / 4 * self._grid.base_mva)
        return tuple(
            Action(gens.ids[gen], "p_mw", float(gens.p_mw[gen]), float(to_mw[gen]))
            for gen in np.flatnonzero(moved).tolist()
        )

    def _rounded(self, p_mw: Floats) -> Floats:
        gens = self._grid.gens
        return np.clip(np.round(p_mw, self._decimals), gens.p_min_mw, gens.p_max_mw)
