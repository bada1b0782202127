"""Tells a CSV file from a workbook by its content, and reads the table in either."""

from os import PathLike

from gridmargin.grid.errors import InputError
from gridmargin.grid.formats.csv_sheet import read_csv
from gridmargin.grid.formats.sheet import POINT_LIST, Form, Sheet
from gridmargin.grid.formats.text import MEGABYTE, ZIP_MARK, decode, read_bytes

SHEET_LIMIT_BYTES = 200 * MEGABYTE  # 200 bytes for each of the most rows that a table may have

_OLD_OFFICE_MARK = b"\xd0\xcf\x11\xe0"


def read_sheet(path: str | PathLike[str], form: Form = POINT_LIST) -> Sheet:
    data = read_bytes(path, SHEET_LIMIT_BYTES)
    if data.startswith(_OLD_OFFICE_MARK):
        cause = "this is an old .xls workbook, or one with a password; save it as plain .xlsx or CSV"
        raise InputError.at(path, None, cause)
    if data.startswith(ZIP_MARK):
        from gridmargin.grid.formats.workbook import read_workbook

        sheet = read_workbook(data, str(path), form)
    else:
        sheet = read_csv(decode(data, path), str(path), form)
    if not sheet and not sheet.problems:
        sheet.blame_line(sheet.header_line, f"there are no {form.rows} under the header")
    return sheet
