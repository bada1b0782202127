"""Point lists and snapshots: read from CSV or .xlsx, built from rows in memory, and written."""

from collections.abc import Iterable, Mapping
from itertools import chain, islice
from os import PathLike
from pathlib import Path

from gridmargin.grid.arrays import Floats
from gridmargin.grid.formats.csv_sheet import format_csv
from gridmargin.grid.formats.point_checks import check_points, check_values
from gridmargin.grid.formats.sheet import COLUMNS, MAX_POINTS, REQUIRED, Sheet
from gridmargin.grid.formats.sheet_file import read_sheet
from gridmargin.grid.model import Grid
from gridmargin.grid.points import PointList


def load_points(path: str | PathLike[str], grid: Grid) -> PointList:
    """Read a point list from a CSV or .xlsx file, and tie its points to the grid's elements.

    Raises one `InputError` that lists every problem, each with its line.
    """
    sheet = read_sheet(path)
    points = check_points(sheet, grid)
    sheet.raise_problems()
    return points


def load_snapshot(path: str | PathLike[str], grid: Grid) -> tuple[PointList, Floats]:
    """Read a point list with a `value` column. The values are raw, and NaN where they are missing."""
    sheet = read_sheet(path)
    points = check_points(sheet, grid)
    values = check_values(sheet, grid, points)
    sheet.raise_problems()
    return points, values


def build_points(grid: Grid, rows: Iterable[Mapping[str, str]], path: str = "<memory>") -> PointList:
    """Check rows keyed by column name as a file's are. The first counts as line 2, under a header."""
    listed = list(islice(rows, MAX_POINTS + 1))
    header = list(dict.fromkeys(chain(REQUIRED, chain.from_iterable(listed))))
    sheet = Sheet(path)
    sheet.read_header(header, 1)
    columns = ([str(row.get(name, "")) for row in listed] for name in header)
    sheet.read_rows(enumerate(zip(*columns, strict=True), 2))
    points = check_points(sheet, grid)
    sheet.raise_problems()
    return points


def write_points(path: str | PathLike[str], rows: Iterable[Mapping[str, object]]) -> None:
    """Write rows keyed by column name as CSV: the known columns in their usual order, then any others."""
    listed = list(rows)
    used = dict.fromkeys(chain(REQUIRED, chain.from_iterable(listed)))
    header = [name for name in COLUMNS if name in used] + [name for name in used if name not in COLUMNS]
    text = format_csv(header, listed)
    # Without the mark Excel reads UTF-8 in the local code page.
    Path(path).write_text(text, encoding="ascii" if text.isascii() else "utf-8-sig")
