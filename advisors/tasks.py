"""How a study hands out its work, and says how far it is. The commands supply both."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

from gridmargin.grid.model import Grid

# Calls `function(grid, *arguments)` for each tuple, anywhere, and yields the results in order.
TaskMap: TypeAlias = Callable[[Callable[..., Any], Grid, Sequence[tuple[Any, ...]]], Iterable[Any]]
# Hears the name of a stage, how much of it is done, and its size.
Progress: TypeAlias = Callable[[str, int, int], None]


def in_process(
    function: Callable[..., Any], grid: Grid, arguments: Sequence[tuple[Any, ...]]
) -> Iterator[Any]:
    """The task map that needs no workers."""
    return (function(grid, *each) for each in arguments)


def quietly(stage: str, done: int, total: int) -> None:
    """The progress that nobody watches."""


def followed(results: Iterable[Any], stage: str, total: int, progress: Progress) -> Iterator[Any]:
    """The same results, with each one reported as it comes."""
    progress(stage, 0, total)
    for done, result in enumerate(results, 1):
        progress(stage, done, total)
        yield result
