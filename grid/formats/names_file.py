"""The user's table of names, which adds to what the grid file gives, or overrides it.

element,name,substation,area,latitude,longitude
bus:101,Abel,Abel,North,33.396,-113.836
"""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from gridmargin.grid.arrays import Floats
from gridmargin.grid.directory import (
    COORDINATES,
    FIELDS,
    LARGEST_DEGREES,
    MAX_LABEL_CHARACTERS,
    OTHER_HEADINGS,
    Label,
    tidied,
)
from gridmargin.grid.formats.element_index import ElementIndex
from gridmargin.grid.formats.numbers import MISSING_WORDS, NumberReader
from gridmargin.grid.formats.sheet import Form, NumberCell, Sheet
from gridmargin.grid.formats.sheet_file import read_sheet
from gridmargin.grid.formats.text import CONTROL_CHARACTER, quoted
from gridmargin.grid.model import Grid

_FORM = Form("elements", ("element", *FIELDS), ("element",), COORDINATES, OTHER_HEADINGS)


def with_names(grid: Grid, path: str | PathLike[str]) -> Grid:
    """The grid with the labels of a CSV or .xlsx file. An empty cell changes nothing.

    Raises one `InputError` that lists every problem, each with its line.
    """
    sheet = read_sheet(path, _FORM)
    if len(sheet.columns) == 1:
        sheet.blame_line(sheet.header_line, f"the header has none of the columns {', '.join(FIELDS)}")
    for field in sheet.columns.keys() & COORDINATES:
        sheet.columns[field] = ["" if cell.lower() in MISSING_WORDS else cell for cell in sheet[field]]
    columns: list[list[Any]] = [
        _degrees(sheet, field).tolist() if field in COORDINATES else _texts(sheet, field) for field in FIELDS
    ]
    for row, place in enumerate(zip(*(sheet[field] for field in COORDINATES), strict=True)):
        if any(place) and not all(place):
            sheet.blame(row, "a place needs both its latitude and its longitude")
    index, labels = ElementIndex(grid), {}
    lines: dict[str, tuple[int, list[str]]] = {}
    for row, text in enumerate(sheet["element"]):
        if not sheet.has_room:  # each further search for suggestions would be wasted
            break
        try:
            element = index.resolve(text)
        except ValueError as error:
            sheet.blame(row, str(error))
            continue
        cells = [sheet[field][row] for field in sheet.columns if field != "element"]
        line, earlier = lines.setdefault(element, (sheet.lines[row], cells))
        if earlier != cells:
            sheet.blame(row, f"{quoted(text)} is already on line {line}, with other values")
        labels[element] = Label(*(column[row] for column in columns))
    sheet.raise_problems()
    return replace(grid, directory=grid.directory.with_labels(labels))


def _texts(sheet: Sheet, field: str) -> list[str]:
    """A line break inside a cell, which a spreadsheet allows, counts as a space."""
    for row, cell in enumerate(sheet[field]):
        if CONTROL_CHARACTER.search(" ".join(cell.split())):
            sheet.blame(row, f"{field} {quoted(cell)} has a control character")
        elif len(cell) > MAX_LABEL_CHARACTERS and len(tidied(cell)) > MAX_LABEL_CHARACTERS:
            sheet.blame(row, f"{field} {quoted(cell)} is over the limit of {MAX_LABEL_CHARACTERS} characters")
    return sheet[field]


def _degrees(sheet: Sheet, field: str) -> Floats:
    """No angle runs into thousands, so the mark in 33,396 is surely a decimal one."""
    cells = sheet[field]
    degrees = NumberReader(sheet).column(field, [NumberCell(cell.removesuffix("°")) for cell in cells])
    largest = LARGEST_DEGREES[field]
    for row in np.flatnonzero(np.abs(degrees) > largest).tolist():
        sheet.blame(row, f"{field} {quoted(cells[row])} is not in degrees from -{largest} to {largest}")
    return degrees
