"""Finds the element that a point names, or the one that its author probably meant."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from functools import cached_property, lru_cache

from gridmargin.grid.formats.text import quoted
from gridmargin.grid.model import Grid
from gridmargin.grid.points import Table

_TABLES = {table.name.lower(): table for table in Table}
_TABLE_OF_WORD = {name: name for name in _TABLES} | {
    **dict.fromkeys(("line", "transformer", "trafo", "xfmr"), "branch"),
    **dict.fromkeys(("generator", "machine", "unit"), "gen"),
    **dict.fromkeys(("breaker", "cb"), "switch"),
    "node": "bus",
}
_DASHES = str.maketrans("\u2010\u2011\u2013\u2212", "----")  # what word processors make of a hyphen
_LONGEST_NEAR_MISS = 80  # the search for one grows with the square of the length
_SUGGESTIONS = 3


class ElementIndex:
    """Every search is a few look-ups, so its cost does not depend on the size of the grid."""

    def __init__(self, grid: Grid) -> None:
        self._ids = [grid.ids_of(table) for table in Table]

    def find(self, name: str) -> tuple[Table, int] | None:
        """An element's table and position. Letter case and spaces count only where they tell two apart."""
        table = _TABLES.get(name.partition(":")[0])
        if table is not None and (position := self._ids[table].positions.get(name)) is not None:
            return table, position
        matches = self._by_key.get(_key(name), [])
        return matches[0] if len(matches) == 1 else None

    def why_not(self, name: str, likely: tuple[Table, ...]) -> str:
        """The message for a name that was not found. `likely` are the tables that suit the point's kind."""
        if not name:
            return "the element is empty"
        cause = f"the grid has no element {quoted(name)}"
        word, rest = _split(_key(name[:_LONGEST_NEAR_MISS]))
        meant = _meant_table(word)
        prefixes = [meant] if meant else [table.name.lower() for table in likely]
        first, _, others = rest.partition("-")
        second, dash, circuit = others.partition("-")
        if found := self._named(f"{prefix}:{rest}" for prefix in prefixes):
            return f"{cause}; did you mean {found}?"
        if found := self._named(f"{prefix}:{second}-{first}{dash}{circuit}" for prefix in prefixes):
            return f"{cause}; did you mean {found}? Its buses are in that order, and `end` goes by it"
        stems = (rest, rest.rpartition("-")[0], f"{second}-{first}")
        for stem in stems:
            if found := self._named(
                key for prefix in prefixes for key in self._by_stem.get(f"{prefix}:{stem}", [])
            ):
                return f"{cause}; did you mean {found}?"
        if rest and (found := self._named(f"{prefixes[0]}:{slip}" for slip in _slips(rest))):
            return f"{cause}; did you mean {found}?"
        return cause if meant else f"{cause}; names look like bus:14, branch:1-2-1 or gen:1-1"

    def _named(self, keys: Iterator[str]) -> str:
        places = dict.fromkeys(place for key in keys for place in self._by_key.get(key, ()))
        return " or ".join(self._ids[table][position] for table, position in list(places)[:_SUGGESTIONS])

    @cached_property
    def _by_key(self) -> dict[str, list[tuple[Table, int]]]:
        places: dict[str, list[tuple[Table, int]]] = {}
        for table in Table:
            for position, name in enumerate(self._ids[table]):
                places.setdefault(_key(name), []).append((table, position))
        return places

    @cached_property
    def _by_stem(self) -> dict[str, list[str]]:
        """The first few keys that differ only in their circuit or id."""
        keys: dict[str, list[str]] = {}
        for key in self._by_key:
            if len(siblings := keys.setdefault(key.rpartition("-")[0], [])) < _SUGGESTIONS:
                siblings.append(key)
        return keys


def _key(name: str) -> str:
    key = "".join(name.casefold().split())
    return key if key.isascii() else key.translate(_DASHES)


def _split(key: str) -> tuple[str, str]:
    """The word for the table and the rest, also of bus14 or line_1_2."""
    word = key.partition(":")[0] if ":" in key else re.split(r"[^a-z]", key, maxsplit=1)[0]
    return word, re.sub(r"[_/,:]", "-", key[len(word) :]).strip("-")


@lru_cache(maxsize=256)
def _meant_table(word: str) -> str | None:
    return next((_TABLE_OF_WORD[near] for near in get_close_matches(word, _TABLE_OF_WORD, 1)), None)


def _slips(text: str) -> Iterator[str]:
    """The texts that are one slip of the fingers away, the likeliest first."""
    cuts = [(text[:at], text[at:]) for at in range(len(text), -1, -1)]
    yield text.translate(str.maketrans("oli", "011"))
    yield text.lstrip("0").removesuffix(".0")
    yield from (head + tail[1] + tail[0] + tail[2:] for head, tail in cuts if len(tail) > 1)
    yield from (head + tail[1:] for head, tail in cuts if tail)
    yield from (head + mark + tail[1:] for head, tail in cuts if tail for mark in "0123456789-")
    yield from (head + mark + tail for head, tail in cuts for mark in "0123456789-")
