"""The names, fuels, areas and places in a MATPOWER case, and in the extra tables of PowerModels.jl."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gridmargin.grid.arrays import Floats
from gridmargin.grid.directory import FIELDS, LARGEST_DEGREES, OTHER_HEADINGS, Directory
from gridmargin.grid.formats.matpower.fields import Field
from gridmargin.grid.model import Grid
from gridmargin.grid.points import Table

_TABLES = {table.name.lower(): table for table in Table if table != Table.DC} | {"dcline": Table.DC}
_KNOWN = (*FIELDS, "type")
# The table and columns of the fields that need no %column_names% line.
_USUAL = {f"{word}_{suffix}": (word, ("name",)) for word in _TABLES for suffix in ("name", "names")} | {
    "gen_name": ("gen", ("name", "type", "fuel")),
    "gentype": ("gen", ("type",)),
    "genfuel": ("gen", ("fuel",)),
}
# The unit types that imply a fuel.
_FUEL_OF_TYPE = {
    **dict.fromkeys(("WT", "WS", "W1", "W2", "W3", "W4"), "wind"),
    **dict.fromkeys(("PV", "CP"), "solar"),
    **dict.fromkeys(("HY", "HB", "HK", "HA", "PS"), "hydro"),
    **dict.fromkeys(("NB", "NG", "NH", "NP"), "nuclear"),
}


def only_labels(name: str, field: Field) -> bool:
    """Whether a field holds nothing that could bear on a calculation."""
    word, headings = _layout(name, field)
    return name in _USUAL or (word in _TABLES and bool(headings) and set(headings) <= set(_KNOWN))


def read_labels(fields: Mapping[str, Field], grid: Grid, areas: Floats, warnings: list[str]) -> Directory:
    """A calculation needs no label, so a table that does not fit is left out with a warning."""
    area_texts = {area: f"{area:.15g}" for area in np.unique(areas[areas > 0]).tolist()}
    directory = Directory().with_columns(
        grid.buses.ids, {"area": [area_texts.get(area, "") for area in areas.tolist()]}
    )
    columns: dict[Table, dict[str, Sequence[str]]] = {table: {} for table in Table}
    for name, field in fields.items():
        word, headings = _layout(name, field)
        if word not in _TABLES or set(headings).isdisjoint(_KNOWN):
            continue
        count = len(grid.ids_of(_TABLES[word]))
        rows = _rows(field, count)
        if len(rows) == count:
            for position, heading in enumerate(headings):
                if heading in _KNOWN and any(
                    cells := [row[position] if position < len(row) else "" for row in rows]
                ):
                    columns[_TABLES[word]][heading] = cells
        elif rows:
            warnings.append(f"mpc.{name} is left out: it needs {count} rows, one for each {word}")
    for table, given in columns.items():
        directory = directory.with_columns(grid.ids_of(table), _as_labels(given, warnings))
    return directory


def _layout(name: str, field: Field) -> tuple[str, Sequence[str]]:
    """The word for the table whose rows a field describes, and its headings."""
    word, usual = _USUAL.get(name, (name.partition("_")[0] if "_" in name else "", ()))
    return word, [OTHER_HEADINGS.get(each.lower(), each.lower()) for each in field.headings] or usual


def _rows(field: Field, count: int) -> Sequence[Sequence[str]]:
    if isinstance(field.value, np.ndarray):
        return [[f"{number:.15g}" for number in row] for row in field.value.astype(np.float64).tolist()]
    if len(field.cells) == 1 and len(field.cells[0]) == count:  # a list that was written as a row
        return [[cell] for cell in field.cells[0]]
    return field.cells


def _as_labels(
    given: Mapping[str, Sequence[str]], warnings: list[str]
) -> dict[str, Sequence[str] | Sequence[float]]:
    labels: dict[str, Sequence[str] | Sequence[float]] = {
        heading: cells for heading, cells in given.items() if heading != "type"
    }
    if types := given.get("type"):
        labels["fuel"] = [_FUEL_OF_TYPE.get(each.strip().upper(), "") for each in types]
    if fuels := given.get("fuel"):
        implied = labels["fuel"] if types else [""] * len(fuels)
        known = (fuel if fuel.strip() != "unknown" else "" for fuel in fuels)
        labels["fuel"] = [fuel or str(other) for fuel, other in zip(known, implied, strict=True)]
    for heading, largest in LARGEST_DEGREES.items():
        labels[heading] = degrees = [_number(cell) for cell in given.get(heading, ())]
        if any(abs(each) > largest for each in degrees):
            warnings.append(f"the coordinates are left out: a {heading} is beyond {largest}°")
            return {heading: cells for heading, cells in labels.items() if heading not in LARGEST_DEGREES}
    return labels


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
