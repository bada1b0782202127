"""Cuts: some of a merged bus's branch ends and shunts, whose currents one breaker or coupler carries."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from gridmargin.estimators.measurements.switchyard import Switchyard
from gridmargin.grid.arrays import Complexes, Ints
from gridmargin.grid.model import Grid


@dataclass(frozen=True, eq=False)
class Cuts:
    """Cut k is at `bus[k]`, with the branch ends from `end[first[k]]` to the next cut's first."""

    bus: Ints
    first: Ints
    end: Ints
    shunt: Ints  # the shunts of all cuts, and the cut of each
    cut_of_shunt: Ints

    @property
    def cut_of_end(self) -> Ints:
        """The cut of each of `end`."""
        return np.repeat(np.arange(len(self.bus)), np.diff(self.first))

    def shunt_admittance(self, grid: Grid) -> Complexes:
        """The admittance of each cut's shunts together."""
        shunts, total = grid.shunts, np.zeros(len(self.bus), np.complex128)
        admittance = (shunts.g_mw + 1j * shunts.b_mvar) * shunts.in_service / grid.base_mva
        np.add.at(total, self.cut_of_shunt, admittance[self.shunt])
        return total


class BusCut(NamedTuple):
    """One with nothing in it carries no current."""

    bus: int
    ends: tuple[int, ...] = ()
    shunts: tuple[int, ...] = ()


Part: TypeAlias = int | BusCut  # of a merged bus: the terminal of its injection or of a branch end, or a cut


def part_of(
    yard: Switchyard, lead: int, nodes: frozenset[int], *, as_cut: bool = False, is_current: bool = False
) -> Part:
    """The branches and shunts at some nodes of a merged bus. A current is never taken for its injection."""
    size, everywhere = yard.topology.size, yard.nodes.at(lead)
    ends, shunts = sorted(yard.ends.among(nodes)), sorted(yard.shunts.among(nodes))
    if len(ends) == 1 and not (shunts or as_cut) and len(nodes) < len(everywhere):
        return 2 * size + ends[0]
    whole = len(yard.ends.among(everywhere)) + len(yard.shunts.among(everywhere))
    if len(ends) + len(shunts) == whole and not is_current:
        return size + lead
    return BusCut(lead, tuple(ends), tuple(shunts))


class CutList:
    """Gives terminals to parts of merged buses, and collects the cuts among them."""

    def __init__(self, yard: Switchyard) -> None:
        self._first = 2 * yard.topology.size + 2 * len(yard.grid.branches.ids)
        self._cuts: dict[BusCut, int] = {}

    def terminal(self, part: Part) -> int:
        """The terminal of the current into a part."""
        return part if isinstance(part, int) else self._first + self._cuts.setdefault(part, len(self._cuts))

    def finish(self) -> Cuts:
        """The cuts that were given out."""
        cuts = list(self._cuts)
        return Cuts(
            bus=np.array([bus for bus, _, _ in cuts], np.int64),
            first=np.cumsum([0, *(len(ends) for _, ends, _ in cuts)]),
            end=np.array([end for _, ends, _ in cuts for end in ends], np.int64),
            shunt=np.array([shunt for _, _, shunts in cuts for shunt in shunts], np.int64),
            cut_of_shunt=np.repeat(np.arange(len(cuts)), [len(shunts) for _, _, shunts in cuts]),
        )
