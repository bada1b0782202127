"""Checks the cells of a point list against a grid, and turns them into arrays."""

import math
import re
from functools import cache

import numpy as np

from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.formats.element_index import ElementIndex
from gridmargin.grid.formats.numbers import NumberReader
from gridmargin.grid.formats.quantities import QUANTITIES, Base, Unit, find_kind, find_unit
from gridmargin.grid.formats.sheet import Sheet
from gridmargin.grid.formats.text import quoted
from gridmargin.grid.model import Grid
from gridmargin.grid.names import Names
from gridmargin.grid.points import Kind, PointList, Table

MAX_NAME_CHARACTERS = 256

_UNKNOWN = -1  # in a row that is already blamed
_NO_END, _FROM, _TO = 0, 1, 2
_ENDS = {"": _NO_END, "from": _FROM, "to": _TO}
_MEASURED = (Kind.VM, Kind.VA, Kind.P, Kind.Q, Kind.IM, Kind.IA)
_FLOWS = (Kind.P, Kind.Q, Kind.IM, Kind.IA)
# Control characters, those that break a line or reverse its direction, and halves of a character.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_STATUS_WORDS = {"closed": "1", "on": "1", "true": "1", "open": "0", "off": "0", "false": "0"}
_MISSING_WORDS = frozenset({"nan", "na", "n/a", "#n/a", "null"})


def check_points(sheet: Sheet, grid: Grid) -> PointList:
    """The sheet's points. Faults go to the sheet, and the list means nothing unless there are none."""
    _check_names(sheet)
    kind, units = _kinds_and_units(sheet)
    table, element = _elements(sheet, grid, kind)
    end = _ends(sheet, kind, table)
    per_unit = _per_unit(sheet, grid, units, _base_kv(grid, table, element, end))
    numbers = NumberReader(sheet)
    scale = np.nan_to_num(numbers.column("scale"), nan=1.0)
    _blame(sheet, scale == 0, "scale", "would erase the value; leave it empty for 1")
    return PointList(
        names=Names(sheet["point"]),
        kind=kind,
        table=table,
        element=element,
        at_to_end=end == _TO,
        sigma=_sigmas(sheet, grid, numbers.column("sigma"), kind, per_unit),
        scale=scale,
        offset=np.nan_to_num(numbers.column("offset")),
        per_unit=per_unit,
        unit=tuple(unit.name for unit in units),
        source=tuple(map(str, sheet["source"])),
        address=tuple(map(str, sheet["address"])),
        path=sheet.path,
        line=np.array(sheet.lines, np.int64),
    )


def check_values(sheet: Sheet, points: PointList) -> Floats:
    """A snapshot's raw values, with NaN for those that are missing."""
    if "value" not in sheet.columns:
        sheet.blame_line(sheet.header_line, "a snapshot needs a column named value")
    cells = ["" if cell.lower() in _MISSING_WORDS else cell for cell in sheet["value"]]
    for row in np.flatnonzero(points.kind == Kind.STATUS).tolist():
        if digit := _STATUS_WORDS.get(cells[row].lower()):
            if (points.scale[row], points.offset[row]) == (1, 0):
                cells[row] = digit
            else:
                sheet.blame(
                    row, f"value {quoted(cells[row])} is ambiguous with a scale or offset: use a number"
                )
                cells[row] = ""
    raw = NumberReader(sheet).column("value", cells)
    with np.errstate(over="ignore"):
        values = raw * points.scale + points.offset
    neither = ~np.isnan(values) & (values != 0) & (values != 1)
    _blame(sheet, (points.kind == Kind.STATUS) & neither, "value", "is neither closed (1) nor open (0)")
    _blame(sheet, (points.kind == Kind.TAP) & (values <= 0), "value", "is not a positive tap ratio")
    _blame(sheet, (points.kind == Kind.RATING) & (values < 0), "value", "is a negative rating")
    _blame(sheet, np.isinf(values), "value", "is too large once it is scaled")
    return raw


def _blame(sheet: Sheet, faulty: Bools, column: str, cause: str) -> None:
    if faulty.any():
        cells = sheet[column]
        for row in np.flatnonzero(faulty).tolist():
            sheet.blame(row, f"{column} {quoted(cells[row])} {cause}")


def _check_names(sheet: Sheet) -> None:
    for column in ("point", "source", "address"):
        cells = sheet[column]
        if _CONTROL.search("".join(cells)):
            faulty = np.array([_CONTROL.search(cell) is not None for cell in cells])
            _blame(sheet, faulty, column, "holds a control character")
        lengths = np.fromiter(map(len, cells), np.int64, len(cells))
        _blame(sheet, lengths > MAX_NAME_CHARACTERS, column, f"is over {MAX_NAME_CHARACTERS} characters long")
    first: dict[str, int] = {}
    for row, name in enumerate(sheet["point"]):
        if not name:
            sheet.blame(row, "the point has no name")
        elif first.setdefault(name, row) != row:
            sheet.blame(row, f"point {quoted(name)} is already on line {sheet.lines[first[name]]}")


def _kinds_and_units(sheet: Sheet) -> tuple[Ints, list[Unit]]:
    @cache
    def look_up(kind_text: str, unit_text: str) -> tuple[int, Unit, str]:
        kind = _UNKNOWN
        try:
            kind = find_kind(kind_text, suggest=sheet.has_room)
            return int(kind), find_unit(kind, unit_text, suggest=sheet.has_room), ""
        except ValueError as error:
            return kind, Unit(""), str(error)

    kinds, units = [], []
    for row, texts in enumerate(zip(sheet["kind"], sheet["unit"], strict=True)):
        kind, unit, fault = look_up(*texts)
        if fault:
            sheet.blame(row, fault)
        kinds.append(kind)
        units.append(unit)
    return np.array(kinds, np.int64), units


def _elements(sheet: Sheet, grid: Grid, kind: Ints) -> tuple[Ints, Ints]:
    index, names = ElementIndex(grid), sheet["element"]
    places = {name: index.find(name) or (_UNKNOWN, _UNKNOWN) for name in set(names)}
    found = [places[name] for name in names]
    table, element = (np.fromiter((place[at] for place in found), np.int64, len(found)) for at in (0, 1))
    for row in np.flatnonzero(table == _UNKNOWN).tolist():
        likely = tuple(Table) if kind[row] == _UNKNOWN else QUANTITIES[Kind(kind[row])].tables
        sheet.blame(row, index.why_not(names[row], likely) if sheet.has_room else "")
    for each, quantity in QUANTITIES.items():
        tables = " or ".join(allowed.name.lower() for allowed in quantity.tables)
        misplaced = (kind == each) & ~np.isin(table, (*quantity.tables, _UNKNOWN))
        _blame(sheet, misplaced, "element", f"has no {each.name.lower()}: that kind goes on a {tables}")
    return table, element


def _ends(sheet: Sheet, kind: Ints, table: Ints) -> Ints:
    end = np.array([_ENDS.get(cell.lower(), _UNKNOWN) for cell in sheet["end"]], np.int64)
    _blame(sheet, end == _UNKNOWN, "end", "is neither from nor to")
    on_branch = table == Table.BRANCH
    needs_end = on_branch & np.isin(kind, _FLOWS) & (end == _NO_END)
    _blame(sheet, needs_end, "point", "is measured on a branch, and needs an end: from or to")
    has_no_ends = ~np.isin(table, (Table.BRANCH, Table.SWITCH, _UNKNOWN))
    _blame(sheet, has_no_ends & (end > _NO_END), "end", "is given, but only a branch has ends")
    return end


def _base_kv(grid: Grid, table: Ints, element: Ints, end: Ints) -> Floats:
    """The nominal voltage where each point is: NaN if it does not matter, and infinite if there are two."""
    base_kv = np.full(len(table), np.nan)
    on_bus, on_branch = table == Table.BUS, table == Table.BRANCH
    base_kv[on_bus] = grid.buses.base_kv[element[on_bus]]
    at_from = grid.buses.base_kv[grid.branches.from_bus[element[on_branch]]]
    at_to = grid.buses.base_kv[grid.branches.to_bus[element[on_branch]]]
    either = np.where(at_from == at_to, at_from, np.inf)
    base_kv[on_branch] = np.select([end[on_branch] == _FROM, end[on_branch] == _TO], [at_from, at_to], either)
    return base_kv


def _per_unit(sheet: Sheet, grid: Grid, units: list[Unit], base_kv: Floats) -> Floats:
    size = np.array([unit.size for unit in units], np.float64)
    base = np.fromiter((unit.base for unit in units), np.int64, len(units))
    needs_kv = (base == Base.KV) | (base == Base.KA)
    for row in np.flatnonzero(needs_kv & (base_kv == 0)).tolist():
        element = quoted(sheet["element"][row])
        cause = f"unit {units[row].name} needs a base kV, and the grid file has none at {element}"
        sheet.blame(row, f"{cause}; add it there, or give this point in pu")
    two_voltages = (base == Base.KA) & np.isinf(base_kv)
    _blame(sheet, two_voltages, "point", "is in amperes on a transformer: say at which end, from or to")
    kv = np.where((base_kv > 0) & np.isfinite(base_kv), base_kv, 1.0)
    base_ka = grid.base_mva / (math.sqrt(3) * kv)
    bases = np.select([base == Base.MVA, base == Base.KV, base == Base.KA], [grid.base_mva, kv, base_ka], 1.0)
    return np.asarray(size / bases, np.float64)


def _sigmas(sheet: Sheet, grid: Grid, given: Floats, kind: Ints, per_unit: Floats) -> Floats:
    _blame(sheet, (given < 0) | ((given == 0) & np.isin(kind, _MEASURED)), "sigma", "must be above zero")
    defaults = np.array(
        [
            QUANTITIES[each].sigma / (grid.base_mva if QUANTITIES[each].sigma_base == Base.MVA else 1)
            for each in Kind
        ]
    )
    return np.where(given > 0, given, defaults[kind] / per_unit)
