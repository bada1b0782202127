"""Finds the element that a user means by an id or a name, or the one that they probably meant."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches
from functools import cached_property, lru_cache
from itertools import islice

from gridmargin.grid.formats.text import quoted
from gridmargin.grid.model import Grid
from gridmargin.grid.naming import TABLES, id_key, name_key
from gridmargin.grid.points import Table

_TABLE_OF_WORD = {name: name for name in TABLES} | {
    **dict.fromkeys(("line", "transformer", "trafo", "xfmr"), "branch"),
    **dict.fromkeys(("generator", "machine", "unit"), "gen"),
    **dict.fromkeys(("breaker", "cb"), "switch"),
    **dict.fromkeys(("hvdc", "dcline"), "dc"),
    "node": "bus",
}
_LONGEST_NEAR_MISS = 80  # the search for one grows with the square of the length
_SUGGESTIONS = 3
_CANDIDATES = 10  # a switch's name may be in every substation
_ALPHABET = "abcdefghijklmnopqrstuvwxyz0123456789"
_NOT_A_WORD = re.compile(r"[\W_]+")
_QUALIFIER = re.compile(r" \(([^,)]+)")
_SWAPPED = "Its buses are in that order, and `end` goes by it"


class ElementIndex:
    """Every search is a few look-ups, so its cost does not depend on the size of the grid."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._ids = [grid.ids_of(table) for table in Table]
        self._names: dict[Table, _NameIndex] = {}

    def find(self, text: str) -> tuple[Table, int] | None:
        """The table and position of an id, or else of a unique name or a title after `table:`.

        Letter case, spaces and the kind of dash count only where they tell two elements apart.
        """
        table = TABLES.get(text.partition(":")[0])
        if table is not None and (position := self._ids[table].positions.get(text)) is not None:
            return table, position
        matches = self._by_key.get(id_key(text)) or self._by_name(text, ())
        return matches[0] if len(matches) == 1 else None

    def resolve(self, text: str, tables: Sequence[Table] = tuple(Table)) -> str:
        """The id of an element of these tables. A name needs no `table:` if it is unique among them.

        Raises ValueError with the message for the user.
        """
        matches = [found] if (found := self.find(text)) else self._by_name(text, tables)
        if len(matches) != 1:
            raise ValueError(self.why_not(text, tuple(tables)).removesuffix(", and `end` goes by it"))
        table, position = matches[0]
        if table not in tables:
            wanted = " or ".join(each.name.lower() for each in tables)
            raise ValueError(f"{quoted(text)} is a {table.name.lower()}, where a {wanted} is needed")
        return self._ids[table][position]

    def candidates(self, text: str) -> list[str]:
        """The ids of the elements that share a name. It is empty unless `find` fails for that reason."""
        matches = [] if self.find(text) else self._by_name(text, ())
        return [self._ids[table][position] for table, position in matches]

    def why_not(self, text: str, likely: tuple[Table, ...]) -> str:
        """The message for a text that was not found. `likely` are the tables that would suit."""
        if not text.strip():
            return "the element is empty"
        if len(matches := self._by_name(text, likely)) > 1:
            rest = f" and {len(matches) - _CANDIDATES} more" if len(matches) > _CANDIDATES else ""
            candidates = "; ".join(map(self._spelt, matches[:_CANDIDATES]))
            return f"{len(matches)} elements have the name {quoted(text)}; write one of: {candidates}{rest}"
        cause = f"the grid has no element {quoted(text)}"
        word, rest = _split(id_key(text[:_LONGEST_NEAR_MISS]))
        meant = _meant_table(word)
        tables = [TABLES[meant]] if meant else list(likely)
        for suggestions, remark in self._near_misses(text, rest, tables):
            if found := " or ".join(islice(dict.fromkeys(suggestions), _SUGGESTIONS)):
                return f"{cause}; did you mean {found}? {remark}".rstrip()
        return cause if meant else f"{cause}; names look like bus:14, branch:1-2-1 or gen:1-1"

    def _near_misses(
        self, text: str, rest: str, tables: Sequence[Table]
    ) -> Iterator[tuple[Iterable[str], str]]:
        """Lists of suggestions, the likeliest first, each with a remark. `rest` is the text as in an id."""
        prefixes = [table.name.lower() for table in tables]
        first, _, others = rest.partition("-")
        second, dash, circuit = others.partition("-")
        yield self._with_ids(f"{prefix}:{rest}" for prefix in prefixes), ""
        name = text.split(":", 1)[-1]
        named = self._by_name(text, tables) or self._by_name(name, tables)
        yield map(self._spelt, named[:_SUGGESTIONS]), ""
        yield self._with_ids(f"{prefix}:{second}-{first}{dash}{circuit}" for prefix in prefixes), _SWAPPED
        for stem in (rest, rest.rpartition("-")[0], f"{second}-{first}"):
            keys = (key for prefix in prefixes for key in self._by_stem.get(f"{prefix}:{stem}", []))
            yield self._with_ids(keys), ""
        if self._grid.directory.has_names and len(name) <= _LONGEST_NEAR_MISS:
            for search, remark in ((_NameIndex.reversed, _SWAPPED), (_NameIndex.near, "")):
                found = [(table, at) for table in tables for at in search(self._names_in(table), name)]
                yield map(self._spelt, found[:_CANDIDATES]), remark
            yield map(self._spelt, self._by_name(name, tuple(Table))[:_SUGGESTIONS]), ""
        if rest:
            yield self._with_ids(f"{prefixes[0]}:{slip}" for slip in _id_slips(rest)), ""

    def _spelt(self, place: tuple[Table, int]) -> str:
        """An element as the user can write it: by its title, and by its id where people use those."""
        table, position = place
        element, title = self._ids[table][position], self._grid.titles_of(table)[position]
        if title == element:
            return element
        spelt = f"{table.name.lower()}:{title}"
        return spelt if self._grid.directory.opaque_ids or element in title else f"{spelt} [{element}]"

    def _with_ids(self, keys: Iterable[str]) -> Iterator[str]:
        for table, position in (place for key in keys for place in self._by_key.get(key, ())):
            opaque = self._grid.directory.opaque_ids
            yield self._spelt((table, position)) if opaque else self._ids[table][position]

    def _by_name(self, text: str, otherwise: Sequence[Table]) -> list[tuple[Table, int]]:
        """The elements with a name, in the table that the text starts with, or `otherwise` in those."""
        if not self._grid.directory.has_names:
            return []
        word, colon, name = text.partition(":")
        table = TABLES.get(id_key(word)) if colon else None
        tables, name = (otherwise, text) if table is None else ([table], name)
        return [(each, position) for each in tables for position in self._names_in(each).find(name)]

    def _names_in(self, table: Table) -> "_NameIndex":
        if table not in self._names:
            self._names[table] = _NameIndex(self._grid, table)
        return self._names[table]

    @cached_property
    def _by_key(self) -> dict[str, list[tuple[Table, int]]]:
        places: dict[str, list[tuple[Table, int]]] = {}
        for table in Table:
            for position, element in enumerate(self._ids[table]):
                places.setdefault(id_key(element), []).append((table, position))
        return places

    @cached_property
    def _by_stem(self) -> dict[str, list[str]]:
        """The first few keys that differ only in their circuit or id."""
        keys: dict[str, list[str]] = {}
        for key in self._by_key:
            if len(siblings := keys.setdefault(key.rpartition("-")[0], [])) < _SUGGESTIONS:
                siblings.append(key)
        return keys


class _NameIndex:
    """The positions in one table, by name and by title."""

    def __init__(self, grid: Grid, table: Table) -> None:
        self._names = grid.names_of(table)
        self._by_key: dict[str, list[int]] = defaultdict(list)
        rows = zip(grid.ids_of(table), self._names, grid.titles_of(table), strict=True)
        for position, (element, name, title) in enumerate(rows):
            for text in {name, title} - {element}:
                self._by_key[name_key(text)].append(position)

    def find(self, name: str) -> list[int]:
        found = self._by_key.get(name_key(name), [])
        exact = (
            [at for at in found if self._names[at] == name.strip()] if 1 < len(found) <= _CANDIDATES else []
        )
        return exact if len(exact) == 1 else found

    def reversed(self, name: str) -> list[int]:
        """Those that a made name would be, were its two places the other way round."""
        ends, _, circuit = name_key(name).rpartition(" ")
        cuts = (at for at, mark in enumerate(ends) if mark == "-")
        keys = (f"{ends[at + 1 :]}-{ends[:at]} {circuit}" for at in cuts)
        return [position for key in keys for position in self._by_key.get(key, [])[:_SUGGESTIONS]]

    def near(self, name: str) -> list[int]:
        """Those that differ in punctuation, last words or one slip, or else those in a place of that name."""
        key = name_key(name)
        bare = _letters(key)
        for texts in (
            [bare],
            _slips(bare, _ALPHABET) if len(bare) > 3 else (),
            map(_letters, _stems(key)[:1]),
        ):
            if found := [position for text in texts for position in self._by_letters.get(text, ())]:
                return found
        return self._by_place.get(key, [])

    @cached_property
    def _by_place(self) -> dict[str, list[int]]:
        """The first few by their first word, and by the substation that their titles add."""
        found: dict[str, list[int]] = defaultdict(list)
        for key, positions in self._by_key.items():
            for place in (key.partition(" ")[0], *_QUALIFIER.findall(key)):
                found[place] = list(dict.fromkeys(found[place] + positions[:1]))[:_SUGGESTIONS]
        return found

    @cached_property
    def _by_letters(self) -> dict[str, list[int]]:
        """The first few with the same letters and digits, in the whole name or else in a stem of it."""
        found: dict[str, list[int]] = defaultdict(list)
        for texts in (lambda key: [key], _stems):
            for key, positions in self._by_key.items():
                for letters in filter(None, map(_letters, texts(key))):
                    found[letters] = list(dict.fromkeys(found[letters] + positions))[:_SUGGESTIONS]
        return found


def _letters(key: str) -> str:
    return _NOT_A_WORD.sub("", key)


def _stems(key: str) -> list[str]:
    """A name without its last word, which is often the circuit, and without its last two, as "unit 1"."""
    return [key.rsplit(" ", count)[0] for count in (1, 2) if key.count(" ") >= count]


def _split(key: str) -> tuple[str, str]:
    """The word for the table and the rest, also of bus14 or line_1_2."""
    word = key.partition(":")[0] if ":" in key else re.split(r"[^a-z]", key, maxsplit=1)[0]
    return word, re.sub(r"[_/,:]", "-", key[len(word) :]).strip("-")


@lru_cache(maxsize=256)
def _meant_table(word: str) -> str | None:
    return next((_TABLE_OF_WORD[near] for near in get_close_matches(word, _TABLE_OF_WORD, 1)), None)


def _id_slips(text: str) -> Iterator[str]:
    yield text.translate(str.maketrans("oli", "011"))
    yield text.lstrip("0").removesuffix(".0")
    yield from _slips(text, "0123456789-")


def _slips(text: str, marks: str) -> Iterator[str]:
    """The texts that are one slip of the fingers away, the likeliest first."""
    cuts = [(text[:at], text[at:]) for at in range(len(text), -1, -1)]
    yield from (head + tail[1] + tail[0] + tail[2:] for head, tail in cuts if len(tail) > 1)
    yield from (head + tail[1:] for head, tail in cuts if tail)
    yield from (head + mark + tail[1:] for head, tail in cuts if tail for mark in marks)
    yield from (head + mark + tail for head, tail in cuts for mark in marks)
