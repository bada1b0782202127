"""Where elements stand in a state: in an island that has no estimate, or near a status that is in doubt."""

from collections.abc import Iterable

import numpy as np

from gridmargin.assessors.contingency import selection
from gridmargin.assessors.limits.doubt import buses_in_doubt
from gridmargin.estimators.estimate import Estimate
from gridmargin.grid.arrays import Ints
from gridmargin.grid.busbars import busbar_of
from gridmargin.grid.formats.element_index import ElementIndex
from gridmargin.grid.model import Grid
from gridmargin.grid.naming import naming_of
from gridmargin.grid.state import State
from gridmargin.kernel import native


def id_of(grid: Grid, text: str) -> str:
    """The id of the element with this id or name. Other text, such as a source's name, comes back as it is.

    Raises ValueError, with the candidates, for a name that is not unique.
    """
    index = ElementIndex(grid)
    if index.find(text) is None and not index.candidates(text):
        return text
    return index.resolve(text)


def buses_of(grid: Grid, element: str | None) -> list[int]:
    """The buses that an element is connected to. What is no element, such as a source, has none."""
    found = naming_of(grid).locate(element or "")
    return [] if found is None else list(selection.buses_of(grid, found))


def touches(grid: Grid, elements: Iterable[str | None], buses: Ints) -> bool:
    """Whether any of these elements is connected to one of these buses."""
    return len(buses) > 0 and bool(
        np.isin([bus for each in elements for bus in buses_of(grid, each)], buses).any()
    )


def is_in_doubt(state: State, elements: Iterable[str | None]) -> bool:
    """Whether any of these elements stands near a status that is in doubt."""
    return len(state.doubtful_buses) > 0 and touches(
        state.grid, elements, np.flatnonzero(buses_in_doubt(state))
    )


def one_of_each_bus(grid: Grid, buses: Ints) -> Ints:
    """The nodes that people call these buses after: of those that closed switches merge, a busbar."""
    return np.unique(busbar_of(grid)[buses])


def suspects_near(estimate: Estimate, element: str) -> list[str]:
    """The suspect switches and branches in the same patch of doubtful buses as an element, or else all."""
    grid = estimate.grid
    suspects = [each.element for each in estimate.suspect_switches]
    suspects += [each.element for each in estimate.suspect_branches if each.instead_of is None]
    if len(suspects) < 2:
        return suspects
    doubtful = buses_in_doubt(estimate)
    near = np.concatenate([grid.branches.from_bus, grid.switches.from_bus])
    far = np.concatenate([grid.branches.to_bus, grid.switches.to_bus])
    inside = doubtful[near] & doubtful[far]
    patch = native.components(len(doubtful), near[inside], far[inside])
    own = np.flatnonzero(np.isin(patch, patch[buses_of(grid, element)]))
    return [each for each in suspects if touches(grid, [each], own)] or suspects
