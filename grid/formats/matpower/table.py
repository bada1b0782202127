"""One table of a case, with checks that blame the row's line."""

from collections.abc import Iterable

import numpy as np

from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.errors import InputError, Problem
from gridmargin.grid.formats.matpower.columns import positions
from gridmargin.grid.formats.matpower.fields import Field
from gridmargin.grid.names import Names

_ROWS_NAMED = 10  # for each kind of fault: one wrong column should not fill the screen
_LARGEST_BUS_NUMBER = 2**53  # above this a float no longer holds every whole number


class CaseTable:
    """A table whose columns go by name. Faults collect in `problems`, so that all are told at once."""

    def __init__(self, name: str, field: Field | None, needed: str, path: str, problems: list[Problem]):
        """`needed` is the last column that the table must have."""
        self.name, self.path, self.problems = name, path, problems
        self.field = field or Field(np.zeros((0, 0)))
        self._positions = positions(name)
        values, width = self.field.value, self._positions[needed] + 1
        if not isinstance(values, np.ndarray):
            raise InputError.at(path, self.field.line, f"mpc.{name} is not a table of numbers")
        if values.size and values.shape[1] < width:
            cause = f"mpc.{name} has {values.shape[1]} columns and needs {width}, up to {needed}"
            raise InputError.at(path, self.field.line_of(0), cause)
        self.values: Floats = np.asarray(values, np.float64) if values.size else np.zeros((0, width))

    def __len__(self) -> int:
        return len(self.values)

    def optional(self, column: str) -> Floats:
        """A column as it stands, or zeros where the table stops short of it."""
        position = self._positions[column]
        return self.values[:, position].copy() if position < self.values.shape[1] else np.zeros(len(self))

    def limit(self, column: str) -> Floats:
        """A column that may hold Inf."""
        values = self.optional(column)
        self.refuse(np.isnan(values), column, "it must be a number or Inf")
        return np.where(np.isnan(values), 0.0, values)

    def finite(self, column: str) -> Floats:
        values = self.optional(column)
        self.refuse(~np.isfinite(values), column, "it must be a finite number")
        return np.where(np.isfinite(values), values, 0.0)

    def bus_numbers(self, column: str) -> Ints:
        values = self.optional(column)
        whole = (values >= 0) & (values <= _LARGEST_BUS_NUMBER) & (values == np.floor(values))
        self.refuse(~whole, column, "a bus number is a whole number, and not negative")
        return np.where(whole, values, -1).astype(np.int64)

    def refuse(self, faulty: Bools, column: str, why: str) -> None:
        """Note a problem for each faulty row, quoting its value in the column."""
        rows = np.flatnonzero(faulty)
        for row in rows[:_ROWS_NAMED].tolist():
            self.blame(row, f"{column} is {self.values[row, self._positions[column]]:.15g}: {why}")
        if len(rows) > _ROWS_NAMED:
            more = len(rows) - _ROWS_NAMED
            self.blame(int(rows[_ROWS_NAMED]), f"{more} more rows from here on have such a {column}: {why}")

    def blame(self, row: int, cause: str) -> None:
        place = f"mpc.{self.name} row {row + 1}"
        self.problems.append(Problem(self.path, self.field.line_of(row), f"{place}: {cause}"))


class BusNumbers:
    """Finds buses by their numbers, which may have gaps and any order."""

    def __init__(self, table: CaseTable) -> None:
        self.numbers = table.bus_numbers("BUS_I")
        self._order = np.argsort(self.numbers, kind="stable")
        self._sorted = self.numbers[self._order]
        repeated = np.zeros(len(table), np.bool_)
        repeated[self._order[1:]] = (self._sorted[1:] == self._sorted[:-1]) & (self._sorted[1:] >= 0)
        table.refuse(repeated, "BUS_I", "an earlier bus has the same number")

    def find(self, table: CaseTable, column: str) -> Ints:
        """The positions of the buses that a column names."""
        numbers = table.bus_numbers(column)
        slots = np.minimum(np.searchsorted(self._sorted, numbers), len(self._sorted) - 1)
        table.refuse((self._sorted[slots] != numbers) & (numbers >= 0), column, "mpc.bus has no such bus")
        return self._order[slots].astype(np.int64)

    def ids_at(self, prefix: str, bus: Ints) -> Names:
        return _counted(f"{prefix}:{number}" for number in self.numbers[bus].tolist())

    def ids_between(self, prefix: str, from_bus: Ints, to_bus: Ints) -> Names:
        pairs = zip(self.numbers[from_bus].tolist(), self.numbers[to_bus].tolist(), strict=True)
        return _counted(f"{prefix}:{first}-{second}" for first, second in pairs)


def _counted(stems: Iterable[str]) -> Names:
    """MATPOWER has no ids, so the last part of a name counts the rows with the same stem."""
    seen: dict[str, int] = {}
    names = []
    for stem in stems:
        seen[stem] = count = seen.get(stem, 0) + 1
        names.append(f"{stem}-{count}")
    return Names(names)
