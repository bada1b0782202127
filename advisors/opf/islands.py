"""An optimal power flow of several islands, of which some cannot keep their limits."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gridmargin.advisors.opf.own_dispatch import for_dispatch
from gridmargin.assessors.contingency.selection import buses_of
from gridmargin.grid.formats.element_index import ElementIndex
from gridmargin.grid.islands import (
    are_scraps,
    island_record,
    islands_named,
    without_islands,
)
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.state import UnsolvedIsland

_REASON = "its limits cannot all hold"


class Rest(NamedTuple):
    """A grid less some islands, and what a result says of those."""

    grid: Grid
    unsolved: tuple[UnsolvedIsland, ...]
    reason: str


def leaving_out(grid: Grid, relaxed: Iterable[str]) -> Rest | None:
    """Leave out the islands in which these elements' limits are relaxed. None if too little would be left."""
    topology, index = network_of(grid).topology, ElementIndex(grid)
    buses = [buses_of(grid, found)[0] for found in map(index.find, relaxed) if found]
    islands = np.unique(topology.island[buses])
    lost = np.isin(topology.island, islands)
    if not len(islands) or are_scraps(grid, ~lost):
        return None
    unsolved = tuple(island_record(grid, each, "infeasible", _REASON) for each in islands.tolist())
    reason = f"no dispatch keeps the limits of {islands_named(grid, unsolved)}"
    return Rest(without_islands(grid, lost), unsolved, reason)


def covered_by(grid: Grid, unsolved: Iterable[UnsolvedIsland]) -> Grid:
    """The part of a grid that a dispatch with these unsolved islands is for."""
    island = network_of(grid).topology.island
    left_out = [island[grid.buses.ids.positions[each.element]] for each in unsolved]
    return without_islands(for_dispatch(grid), np.isin(island, left_out))
