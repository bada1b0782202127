"""The statements of a MATPOWER .m file. Each is interpreted or refused by line; none is executed."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridmargin.grid.arrays import Ints
from gridmargin.grid.errors import InputError
from gridmargin.grid.formats.matpower.columns import INDEX_FUNCTIONS
from gridmargin.grid.formats.matpower.expressions import Evaluator
from gridmargin.grid.formats.matpower.fields import Field, Matrix
from gridmargin.grid.formats.matpower.scanner import Scanner
from gridmargin.grid.formats.text import quoted

_TELLING_LINE = re.compile(r"^[ \t]*+(?:function[ \t\[][^\n=]*+=|mpc\.\w++[ \t]*+=)", re.MULTILINE)
_HEAD_CHARACTERS = 1_000_000  # room for any comment ahead of that line
_CELLS_PER_NAME = 100  # defining a name takes as long as computing that many numbers
_SEPARATORS = (";", ",", "\n")
_OPENERS = ("if", "for", "while", "switch", "try", "parfor")
_CLOSERS = ("end", "endif", "endfor", "endwhile", "endswitch")
_DELETION = re.compile(r"\[[ \t]*+\][ \t]*+(?:[;,\n%]|\Z)")
# A version 1 case returns its tables one by one, in either of these orders.
_VERSION_1_OUTPUTS = {
    4: ("baseMVA", "bus", "gen", "branch"),
    6: ("baseMVA", "bus", "gen", "branch", "areas", "gencost"),
}


def looks_like_script(text: str) -> bool:
    return _TELLING_LINE.search(text, 0, _HEAD_CHARACTERS) is not None


def read_script(text: str, path: Path) -> dict[str, Field]:
    """The fields of the case, as they stand after the file's last statement."""
    return _Script(Scanner(text, str(path))).fields()


class _Script:
    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._evaluator = Evaluator(scanner)
        self._variables = self._evaluator.variables
        self._open_ifs: list[int] = []  # their lines

    def fields(self) -> dict[str, Field]:
        outputs = self._header()
        self._statements()
        if len(outputs) > 1:
            named = zip(_VERSION_1_OUTPUTS[len(outputs)], outputs, strict=True)
            tables = {name: self._variables[output] for name, output in named if output in self._variables}
            return tables | {"version": Field("1")}
        fields = {}
        for name, field in self._variables.items():
            owner, *parts = name.split(".")
            if owner == outputs[0] and parts:
                fields[parts[0]] = field if len(parts) == 1 else Field(None, field.line)
        return fields

    def _header(self) -> list[str]:
        """The names that the file's function returns."""
        scanner = self._scanner
        self._skip_separators()
        if not scanner.accept("function"):
            return ["mpc"]
        outputs = self._names() if scanner.token == "[" else [scanner.name()]
        scanner.expect("=")
        if len(outputs) == 1 and f"{outputs[0]}." not in scanner.source:
            cause = f"this function returns {quoted(outputs[0])} and gives it no fields"
            raise scanner.error(f"{cause}: the file is not a MATPOWER case, or is cut short")
        if len(outputs) != 1 and len(outputs) not in _VERSION_1_OUTPUTS:
            raise scanner.error(
                "a MATPOWER case returns mpc, or baseMVA, bus, gen, branch, areas and gencost"
            )
        while scanner.token not in (";", "\n", ""):  # its name, which follows the file's and may be anything
            scanner.advance()
        return outputs

    def _statements(self) -> None:
        scanner = self._scanner
        while self._skip_separators():
            if scanner.token == "return":
                return
            if scanner.token == "if":
                self._open_ifs.append(scanner.line)
                self._choose_branch()
            elif self._open_ifs and scanner.token in ("else", "elseif"):
                while scanner.token not in _CLOSERS:
                    scanner.advance()
                    self._skip_branch()
            elif scanner.token in ("end", "endif", "endfunction"):
                scanner.advance()
                if self._open_ifs:
                    self._open_ifs.pop()
                elif self._skip_separators():
                    raise scanner.error("a statement follows the end of the case")
            else:
                self._statement()
                if scanner.token not in (*_SEPARATORS, ""):
                    raise scanner.unexpected("the end of the statement")
        if self._open_ifs:
            raise scanner.not_closed("if", self._open_ifs[-1])

    def _skip_separators(self) -> bool:
        """Move to the next statement, and say whether there is one."""
        while self._scanner.token in _SEPARATORS:
            self._scanner.advance()
        return bool(self._scanner.token)

    def _choose_branch(self) -> None:
        """From `if`, move into the branch that holds, or to the `end` if none does."""
        scanner = self._scanner
        while scanner.token in ("if", "elseif"):
            scanner.advance()
            condition = self._evaluator.expression()
            if condition.size and condition.all():
                return
            self._skip_branch()
        scanner.accept("else")

    def _skip_branch(self) -> None:
        scanner, blocks, brackets = self._scanner, 0, 0
        while blocks or brackets or scanner.token not in ("else", "elseif", *_CLOSERS):
            if not scanner.token:
                raise scanner.not_closed("if", self._open_ifs[-1])
            token = scanner.advance()
            brackets += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
            if token == "." and scanner.kind == "name":  # mpc.if is a field
                scanner.advance()
            elif not brackets:  # inside them `end` is a subscript
                blocks += (token in _OPENERS) - (token in _CLOSERS)

    def _statement(self) -> None:
        scanner, line = self._scanner, self._scanner.line
        if scanner.token == "[":
            self._column_names()
            return
        if scanner.accept("define_constants"):
            for constants in INDEX_FUNCTIONS.values():
                self._define(dict(constants))
            return
        if scanner.kind != "name":
            raise scanner.unexpected("an assignment")
        headings, name = scanner.headings(), self._evaluator.dotted_name()
        if scanner.token == "(" and name in self._variables:
            self._assign_part(name)
        elif scanner.accept("="):
            if name == "mpc":
                raise scanner.error(
                    "only the fields of mpc can be assigned: a case cannot load or call another"
                )
            field = self._evaluator.value()
            self._variables[name] = replace(field, headings=headings) if headings else field
        else:
            cause = f"the statement that starts with {quoted(name)} is not supported, and is never executed"
            raise InputError.at(
                scanner.path, line, f"{cause}; save the finished case with MATPOWER's savecase"
            )

    def _names(self) -> list[str]:
        scanner, names = self._scanner, []
        scanner.expect("[")
        while not scanner.accept("]"):
            names.append("~" if scanner.accept("~") else scanner.name())
            scanner.accept(",")
        return names

    def _column_names(self) -> None:
        """[PQ, PV, REF, …] = idx_bus"""
        scanner, names = self._scanner, self._names()
        scanner.expect("=")
        numbers = INDEX_FUNCTIONS.get(scanner.token)
        if numbers is None:
            raise scanner.unexpected(" or ".join(INDEX_FUNCTIONS))
        if len(names) > len(numbers):
            raise scanner.error(f"{scanner.token} returns only {len(numbers)} values")
        self._define(dict(zip(names, numbers.values(), strict=False)))
        scanner.advance()
        if scanner.accept("("):
            scanner.expect(")")

    def _define(self, numbers: dict[str, int]) -> None:
        self._evaluator.spend(_CELLS_PER_NAME * len(numbers))
        for name, number in numbers.items():
            self._variables[name] = Field(np.array([[float(number)]]), self._scanner.line)

    def _assign_part(self, name: str) -> None:
        """name(rows, columns) = values. As in MATLAB, the table grows to fit, and [] deletes."""
        scanner, table = self._scanner, self._evaluator.matrix_named(name)
        rows, columns = self._evaluator.subscripts(table)
        scanner.expect("=")
        deletes = _DELETION.match(scanner.source, scanner.start)
        values = self._evaluator.expression()
        if deletes:
            self._delete(name, table, rows, columns)
            return
        shape = (len(rows), len(columns))
        if values.size != 1:
            if [n for n in values.shape if n != 1] != [n for n in shape if n != 1]:
                sizes = (
                    f"{values.shape[0]} by {values.shape[1]} values do not fit {shape[0]} by {shape[1]} cells"
                )
                raise scanner.error(sizes)
            values = values.reshape(shape)
        height, width = (
            max(n, int(at.max(initial=-1)) + 1) for n, at in zip(table.shape, (rows, columns), strict=True)
        )
        if (height, width) != table.shape or table.dtype != values.dtype == np.float64:
            self._evaluator.spend(height * width)
            table = np.pad(table.astype(np.float64), ((0, height - len(table)), (0, width - table.shape[1])))
            self._variables[name] = replace(self._variables[name], value=table, line=scanner.line)
        table[np.ix_(rows, columns)] = values

    def _delete(self, name: str, table: Matrix, rows: Ints, columns: Ints) -> None:
        self._evaluator.check_inside(name, rows, columns)
        self._evaluator.spend(table.size)
        field = self._variables[name]
        if np.array_equal(columns, np.arange(table.shape[1])):
            gone = set(rows.tolist())
            lines = [line for row, line in enumerate(field.row_lines) if row not in gone]
            self._variables[name] = Field(np.delete(table, rows, axis=0), field.line, lines)
        elif np.array_equal(rows, np.arange(len(table))):
            self._variables[name] = replace(field, value=np.delete(table, columns, axis=1))
        else:
            raise self._scanner.error("only whole rows or whole columns can be deleted")
