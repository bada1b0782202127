"""How bad input is reported: the place and the cause, never a traceback."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike


@dataclass(frozen=True)
class Problem:
    """One fault in one file. `line` counts from 1, and is None where no line is to blame."""

    path: str
    line: int | None
    cause: str

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{place}: {self.cause}"


class InputError(ValueError):
    """A file or configuration that cannot be used, with every problem found in it."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        super().__init__(tuple(problems))
        self.problems = tuple(problems)

    @classmethod
    def at(cls, path: str | PathLike[str], line: int | None, cause: str) -> "InputError":
        """The error for a single problem."""
        return cls([Problem(str(path), line, cause)])

    def __str__(self) -> str:
        return "\n".join(str(problem) for problem in self.problems)


class AreaError(InputError):
    """An area was declared that the grid does not have. The fault lies where it was declared."""
