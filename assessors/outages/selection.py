"""Which elements each outage takes out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from gridmargin.grid.formats.element_index import ElementIndex
from gridmargin.grid.model import BusKind, Grid
from gridmargin.grid.points import Table

Element: TypeAlias = tuple[Table, int]

_TABLES = {
    Table.BUS: "buses",
    Table.BRANCH: "branches",
    Table.GEN: "gens",
    Table.LOAD: "loads",
    Table.SHUNT: "shunts",
    Table.SWITCH: "switches",
}
# What a name with no table in it most likely means.
_LIKELY_TABLES = (Table.BRANCH, Table.GEN)


@dataclass(frozen=True)
class Outage:
    """Elements that go out together, under a name of the user's own."""

    name: str
    elements: tuple[str, ...]


OutageLike: TypeAlias = str | Sequence[str] | Outage


@dataclass(frozen=True, slots=True)
class Selected:
    """An outage whose elements have been found."""

    name: str
    elements: tuple[Element, ...]


def every_outage(grid: Grid) -> list[str]:
    """Each branch and then each generator that is in service, in the file's order."""
    tables = (grid.branches, grid.gens)
    return [
        name for table in tables for name, on in zip(table.ids, table.in_service.tolist(), strict=True) if on
    ]


def select(index: ElementIndex, outages: Iterable[OutageLike]) -> list[Selected]:
    """Find every element. Raises ValueError at the first name that the grid does not have."""
    if isinstance(outages, str | Outage):
        raise ValueError("outages must be a list, also where there is only one")
    return [_select(index, outage, number) for number, outage in enumerate(outages, 1)]


def _select(index: ElementIndex, outage: OutageLike, number: int) -> Selected:
    given = outage.elements if isinstance(outage, Outage) else outage
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not names:
        raise ValueError(f"outage {number} has no element")
    elements = []
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"outage {number}: expected a name such as 'branch:1-2-1', not {name!r}")
        if (element := index.find(name)) is None:
            raise ValueError(f"outage {number}: {why_not(index, name)}")
        elements.append(element)
    return Selected(outage.name if isinstance(outage, Outage) else " + ".join(names), tuple(elements))


def name_of(grid: Grid, element: Element) -> str:
    """An element's name as the grid spells it."""
    name: str = getattr(grid, _TABLES[element[0]]).ids[element[1]]
    return name


def why_not(index: ElementIndex, name: str) -> str:
    """The message for a name that was not found. Its advice on a point's `end` is left out."""
    return index.why_not(name, _LIKELY_TABLES).removesuffix(", and `end` goes by it")


def without(grid: Grid, elements: Iterable[Element]) -> Grid:
    """The grid with these elements out. A bus takes everything that is connected to it along."""
    for table, position in elements:
        if table == Table.BUS:
            kind = grid.buses.kind.copy()
            kind[position] = BusKind.ISOLATED
            grid = replace(grid, buses=replace(grid.buses, kind=kind))
        else:
            rows = getattr(grid, _TABLES[table])
            in_service = rows.in_service.copy()
            in_service[position] = False
            grid = replace(grid, **{_TABLES[table]: replace(rows, in_service=in_service)})
    return grid
