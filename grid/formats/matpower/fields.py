"""The fields of a MATPOWER case, as a file gives them and before they mean anything."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[Any]  # two dimensions, of floats or of truth values


@dataclass(frozen=True, eq=False)
class Field:
    """A matrix (a number is 1 by 1), a text, or None for a cell array or a structure."""

    value: Matrix | str | None
    line: int | None = None  # where it is assigned; a .mat file has no lines
    row_lines: Sequence[int] = ()  # each row's line, for a table that is written out
    cells: Sequence[Sequence[str]] = ()  # the rows of a cell array, as text
    headings: Sequence[str] = ()  # from a %column_names% line above it, as PowerModels.jl has them

    def line_of(self, row: int) -> int | None:
        return self.row_lines[row] if row < len(self.row_lines) else self.line
