"""Arithmetic on numbers and tables, with MATLAB's rules. What is not listed here is refused."""

import math
from collections.abc import Callable

import numpy as np

from gridmargin.grid.arrays import Ints
from gridmargin.grid.formats.matpower.fields import Field, Matrix
from gridmargin.grid.formats.matpower.matrix import read_matrix
from gridmargin.grid.formats.matpower.scanner import Scanner
from gridmargin.grid.formats.text import quoted

_RANGE, _SIGN, _POWER = 6, 9, 10
_BINARY: dict[str, tuple[int, np.ufunc]] = {
    "||": (1, np.logical_or),
    "&&": (2, np.logical_and),
    "|": (3, np.logical_or),
    "&": (4, np.logical_and),
    "==": (5, np.equal),
    "~=": (5, np.not_equal),
    "!=": (5, np.not_equal),
    "<": (5, np.less),
    "<=": (5, np.less_equal),
    ">": (5, np.greater),
    ">=": (5, np.greater_equal),
    "+": (7, np.add),
    "-": (7, np.subtract),
    "*": (8, np.multiply),
    ".*": (8, np.multiply),
    "/": (8, np.divide),
    "./": (8, np.divide),
    "^": (_POWER, np.power),
    ".^": (_POWER, np.power),
}
_UNARY: dict[str, np.ufunc] = {"-": np.negative, "+": np.positive, "~": np.logical_not, "!": np.logical_not}
_CONSTANTS = {
    "Inf": np.inf,
    "inf": np.inf,
    "NaN": np.nan,
    "nan": np.nan,
    "pi": np.pi,
    "true": True,
    "false": False,
}
_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    name: getattr(np, name)
    for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "isinf", "isnan")
}

_MAX_DEPTH = 50  # of nested brackets and signs; well inside Python's stack
# Statements may compute a few copies of the tables, and no more: this bounds their time and memory.
_FREE_CELLS = 5_000_000
_CELLS_PER_CHARACTER = 2


class Evaluator:
    """Reads expressions at a scanner, and gives their values. A field goes by its dotted name."""

    def __init__(self, scanner: Scanner) -> None:
        self.variables: dict[str, Field] = {}
        self._scanner = scanner
        self._cells_left = _FREE_CELLS + _CELLS_PER_CHARACTER * len(scanner.source)
        self._depth = 0
        self._extents: list[int] = []  # what `end` stands for in each open subscript
        self._literal = Field(None)  # the last matrix that was written out

    def value(self) -> Field:
        """The right-hand side of an assignment."""
        scanner, line = self._scanner, self._scanner.line
        if scanner.kind == "text":
            return Field(scanner.advance()[1:-1], line)
        if scanner.token == "{":
            return Field(None, line, cells=scanner.cells())
        values = self.expression()
        return self._literal if values is self._literal.value else Field(values.copy(), line)

    def expression(self, binding: int = 1, *, in_matrix: bool = False) -> Matrix:
        """Read on while operators bind at least as tightly as `binding`."""
        scanner = self._scanner
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise scanner.error(f"the expression is over the limit of {_MAX_DEPTH} levels")
        left = self._operand(max(binding, _SIGN), in_matrix)
        while True:
            mark = scanner.token
            if mark == ":" and binding <= _RANGE:
                left = self._range(left, in_matrix)
            elif mark == "'" and binding <= _POWER:
                scanner.advance()
                left = left.T
            elif mark in _BINARY and _BINARY[mark][0] >= binding and not (in_matrix and self._starts_cell()):
                scanner.advance()
                left = self._combine(mark, left, self.expression(_BINARY[mark][0] + 1, in_matrix=in_matrix))
            else:
                self._depth -= 1
                return left

    def dotted_name(self) -> str:
        parts = [self._scanner.name()]
        while self._scanner.accept("."):
            parts.append(self._scanner.name())
        return ".".join(parts)

    def matrix_named(self, name: str) -> Matrix:
        if name not in self.variables:
            raise self._scanner.error(f"{quoted(name)} is not a number, a variable or a supported function")
        if not isinstance(values := self.variables[name].value, np.ndarray):
            raise self._scanner.error(f"{quoted(name)} does not hold numbers")
        return values

    def subscripts(self, values: Matrix) -> tuple[Ints, Ints]:
        """Read (rows, columns) as positions from 0. They may lie beyond the table's edge."""
        self._scanner.expect("(")
        rows = self._subscript(values.shape[0])
        if not self._scanner.accept(","):
            raise self._scanner.unexpected("a comma: only (rows, columns) subscripts are supported")
        columns = self._subscript(values.shape[1])
        self._scanner.expect(")")
        self.spend(len(rows) * len(columns))
        return rows, columns

    def check_inside(self, name: str, rows: Ints, columns: Ints) -> None:
        height, width = self.matrix_named(name).shape
        if (rows >= height).any() or (columns >= width).any():
            raise self._scanner.error(f"a subscript is outside {name}, which is {height} by {width}")

    def spend(self, cells: float) -> None:
        self._cells_left -= math.ceil(min(cells, self._cells_left + 1))
        if self._cells_left < 0:
            raise self._scanner.error("the statements compute far more numbers than the file holds")

    def _subscript(self, extent: int) -> Ints:
        if self._scanner.accept(":"):
            self.spend(extent)
            return np.arange(extent)
        self._extents.append(extent)
        chosen = self.expression().ravel(order="F")
        self._extents.pop()
        if chosen.dtype == np.bool_:
            return np.flatnonzero(chosen)
        if not ((chosen >= 1) & (chosen <= np.iinfo(np.int32).max) & (chosen == np.floor(chosen))).all():
            raise self._scanner.error("a subscript must be a whole number from 1 up")
        return chosen.astype(np.int64) - 1

    def _starts_cell(self) -> bool:
        """Inside brackets, `1 -2` is two cells, while `1 - 2` and `1-2` are one."""
        scanner = self._scanner
        after = scanner.source[scanner.stop : scanner.stop + 1]
        return scanner.token in ("+", "-") and scanner.spaced and not after.isspace()

    def _operand(self, binding: int, in_matrix: bool) -> Matrix:
        scanner = self._scanner
        if scanner.kind == "number":
            return np.array([[float(scanner.advance().lower().replace("d", "e"))]])
        if scanner.kind == "name":
            return self._named(in_matrix)
        if scanner.token in _UNARY:
            operation = _UNARY[scanner.advance()]
            return self._applied(operation, self.expression(binding, in_matrix=in_matrix))
        if scanner.token == "[":
            self._literal = read_matrix(scanner, lambda: self.expression(in_matrix=True))
            assert isinstance(self._literal.value, np.ndarray)
            return self._literal.value
        if not scanner.accept("("):
            raise scanner.unexpected("a number")
        values = self.expression()
        scanner.expect(")")
        return values

    def _named(self, in_matrix: bool) -> Matrix:
        scanner, name = self._scanner, self.dotted_name()
        called = scanner.token == "(" and not (in_matrix and scanner.spaced)
        if name == "end" and self._extents:
            return np.array([[float(self._extents[-1])]])
        if name not in self.variables:
            if name in _CONSTANTS:
                return np.array([[_CONSTANTS[name]]])
            if called and (name in _FUNCTIONS or name == "find"):
                scanner.advance()
                argument = self.expression()
                scanner.expect(")")
                return self._applied(_FUNCTIONS.get(name, _find), argument)
        values = self.matrix_named(name)
        if not called:
            self.spend(values.size)
            return values.view()  # never the literal itself, so that an assignment copies it
        rows, columns = self.subscripts(values)
        self.check_inside(name, rows, columns)
        return values[np.ix_(rows, columns)]

    def _range(self, first: Matrix, in_matrix: bool) -> Matrix:
        parts = [first]
        while len(parts) < 3 and self._scanner.accept(":"):
            parts.append(self.expression(_RANGE + 1, in_matrix=in_matrix))
        if any(part.size != 1 or not float(part.item()).is_integer() for part in parts):
            raise self._scanner.error("only ranges of whole numbers are supported")
        start, stop = float(parts[0].item()), float(parts[-1].item())
        step = float(parts[1].item()) if len(parts) == 3 else 1.0
        count = max((stop - start) / step + 1, 0) if step else 0
        self.spend(count)
        return start + step * np.arange(int(count))[None, :]

    def _combine(self, mark: str, left: Matrix, right: Matrix) -> Matrix:
        by_cell = {"*": 1 in (left.size, right.size), "/": right.size == 1, "^": left.size == right.size == 1}
        if not by_cell.get(mark, True):
            raise self._scanner.error(
                f"{mark} on tables is matrix algebra, which is not supported (.{mark} is)"
            )
        if any(a != b and 1 not in (a, b) for a, b in zip(left.shape, right.shape, strict=True)):
            raise self._scanner.error(f"the two sides of {mark} have different sizes")
        return self._applied(_BINARY[mark][1], left, right)

    def _applied(self, operation: Callable[..., Matrix], *operands: Matrix) -> Matrix:
        self.spend(max(each.shape[0] for each in operands) * max(each.shape[1] for each in operands))
        try:
            with np.errstate(all="ignore", invalid="raise"):
                return operation(*(operand.astype(np.float64, copy=False) for operand in operands))
        except FloatingPointError:
            raise self._scanner.error("this arithmetic has no real result") from None


def _find(values: Matrix) -> Matrix:
    found = np.flatnonzero(values.ravel(order="F")) + 1.0
    return found[None, :] if len(values) == 1 else found[:, None]
