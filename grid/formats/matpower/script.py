"""Reads the assignments of a MATPOWER .m file. Nothing in the file is ever executed."""

import re
from pathlib import Path

import numpy as np

from gridmargin.grid.errors import InputError
from gridmargin.grid.formats.matpower.fields import Field

_STATEMENT = re.compile(r"function[^\n]*|mpc\.(\w+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|[^;\n]*)|[^\s;]+")


def looks_like_script(text: str) -> bool:
    return "mpc.bus" in text


def read_script(text: str, path: Path) -> dict[str, Field]:
    """The fields that the file assigns."""
    text = re.sub(r"%[^\n]*", "", text)
    fields = {}
    for match in _STATEMENT.finditer(text):
        if match[0].startswith("function"):
            continue
        line = text.count("\n", 0, match.start()) + 1
        if not match[1]:
            raise InputError.at(path, line, "this statement is not supported")
        if match[2].startswith(("{", "'")):
            fields[match[1]] = Field(None if match[2][0] == "{" else match[2].strip("' "), line)
            continue
        rows = [row for row in re.split(r"[;\n]", match[2].strip("[]")) if row.strip()]
        try:
            fields[match[1]] = Field(np.loadtxt(rows, ndmin=2) if rows else np.zeros((0, 0)), line)
        except ValueError as error:
            raise InputError.at(path, line, str(error)) from None
    return fields
