"""Delimited text as spreadsheets save it, and as they open it without changing it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from gridmargin.grid.errors import InputError
from gridmargin.grid.formats.sheet import (
    MAX_COLUMNS,
    MAX_ROWS,
    MAX_TITLE_ROWS,
    NUMERIC,
    POINT_LIST,
    Form,
    Sheet,
)

_DELIMITERS = ",;\t|"
_MAX_LINE_CHARACTERS = 65_536
_LAST_LINE = "\x00"  # no decoded file holds it; if it is not read as a row of its own, a quote was left open
_SWALLOWED_ROW = re.compile(r"\n(?:.*[,;\t|])? *(?:bus|branch|gen|load|shunt|switch|dc):", re.IGNORECASE)
# What a spreadsheet would run as a formula, or turn into a number or a date (the address 1/12).
# An apostrophe in front keeps it as text.
_NOT_TEXT = re.compile(r"'*(?:[=+\-@]|\d[\d/:.,\-+eE]*\Z)")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')  # another way that exports keep 007 as text


def read_csv(text: str, path: str, form: Form = POINT_LIST) -> Sheet:
    """The table in a text, whatever its delimiter and whatever stands above its header."""
    if text.count("\n") > MAX_ROWS:
        raise InputError.at(path, None, f"the file is over the limit of {MAX_ROWS:,} lines")
    lines = text.split("\n")
    if max(map(len, lines)) > _MAX_LINE_CHARACTERS:
        line = next(n for n, content in enumerate(lines, 1) if len(content) > _MAX_LINE_CHARACTERS)
        raise InputError.at(path, line, f"the line is over the limit of {_MAX_LINE_CHARACTERS:,} characters")
    start, delimiter, header = _find_header(lines, path, form)
    if len(header) > MAX_COLUMNS and any(header[MAX_COLUMNS:]):
        raise InputError.at(path, start, f"the header is over the limit of {MAX_COLUMNS} columns")
    sheet = Sheet(path, delimiter, form=form)
    positions = sheet.read_header(header, start)
    numeric = [positions[name] for name in form.numeric if name in positions]
    sheet.read_rows(_rows(sheet, lines[start:], header, numeric))
    if "'" in text or "=" in text:
        sheet.columns = {name: [_unguarded(cell) for cell in cells] for name, cells in sheet.columns.items()}
    return sheet


def format_csv(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> str:
    """Comma-separated text that `read_csv` reads back as the same cells."""
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_guarded(name, row.get(name)) for name in columns] for row in rows)
    return output.getvalue()


def _guarded(column: str, value: object) -> str:
    text = "" if value is None else str(value).strip()
    if column in NUMERIC:
        try:
            float(text)
        except ValueError:
            pass
        else:
            return text
    return f"'{text}" if _NOT_TEXT.match(text) else text


def _unguarded(cell: str) -> str:
    if cell.startswith("'") and _NOT_TEXT.match(cell):
        return cell[1:]
    if cell.startswith("=") and (formula := _TEXT_FORMULA.fullmatch(cell)):
        return formula[1]
    return cell


def _find_header(lines: Sequence[str], path: str, form: Form) -> tuple[int, str, list[str]]:
    """The header's line, delimiter and cells: those that name the most known columns."""
    best, found = 0, None
    for number, line in enumerate(lines[: MAX_TITLE_ROWS + 1], 1):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if (score := form.header_score(cells)) > best:
                best, found = score, (number, delimiter, cells)
        if best >= form.sure_score and not line.lstrip().startswith("#"):  # a remark may list the columns too
            break
    if found is None:
        raise form.no_header(path)
    return found


def _rows(
    sheet: Sheet, lines: Sequence[str], header: Sequence[str], numeric: Sequence[int]
) -> Iterator[tuple[int, list[str]]]:
    ended = (f"{line}\n" for line in [*lines, _LAST_LINE])
    reader = csv.reader(ended, delimiter=sheet.delimiter, skipinitialspace=True)
    named = max(position for position, cell in enumerate(header) if cell.strip()) + 1
    open_quote = 'a quote (") opens here and is not closed in its own row'
    read = 0
    try:
        for cells in reader:
            line, spanned, read = sheet.header_line + read + 1, reader.line_num - read, reader.line_num
            if spanned > 1 and (read > len(lines) or any(map(_SWALLOWED_ROW.search, cells))):
                sheet.blame_line(line, open_quote)
            elif len(cells) > named and _spills(cells, named, len(header), numeric, sheet.delimiter):
                cause = f"the row has {len(cells)} cells and the header names {named}"
                hint = "; write decimals with a point, and quote text that holds a comma"
                sheet.blame_line(line, cause + hint * (sheet.delimiter == ","))
            elif cells and read <= len(lines):
                yield line, cells
    except csv.Error:  # the cell has outgrown the csv module's limit
        sheet.blame_line(sheet.header_line + read + 1, open_quote)


def _spills(cells: Sequence[str], named: int, width: int, numeric: Sequence[int], delimiter: str) -> bool:
    """Whether a long row holds more than the header has names for, as when a comma splits 81,3 in two."""
    if cells[0].lstrip().startswith("#") and not any(":" in cell for cell in cells):
        return False
    if any(cell.strip() for cell in cells[named:]):
        return True
    return (
        delimiter == ","
        and len(cells) > width
        and any(cells[at].strip(" +-").isdigit() and cells[at + 1].isdigit() for at in numeric)
    )
