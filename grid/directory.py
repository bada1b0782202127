"""What a grid file or a names table says that people know each element by.

`naming.py` makes the rest from it. Names are other people's text, and this is where they are made safe.
"""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, fields

from gridmargin.grid.names import Names

MAX_LABEL_CHARACTERS = 128  # what CGMES allows a name

_MRID = re.compile(r"(?:urn:uuid:)?[#_{]*[0-9a-f]{8}(?:-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", re.IGNORECASE)
_SHORTEST_MRID = 32


@dataclass(frozen=True)
class Label:
    """What is known of one element. Text is empty, and a number NaN, where nothing is."""

    name: str = ""
    substation: str = ""
    voltage_level: str = ""
    area: str = ""
    latitude: float = math.nan
    longitude: float = math.nan
    fuel: str = ""


FIELDS = tuple(field.name for field in fields(Label))
LARGEST_DEGREES = {"latitude": 90, "longitude": 180}
COORDINATES = tuple(LARGEST_DEGREES)
# What else people write above a column of labels.
OTHER_HEADINGS = {
    **dict.fromkeys(("lon", "long", "lng"), "longitude"),
    "lat": "latitude",
    "voltage level": "voltage_level",
}


class Directory:
    """Labels by element id. They are kept as columns of text, so a grid reaches a worker as a plain copy."""

    def __init__(self, labels: Mapping[str, Label] | None = None, *, opaque_ids: bool = False) -> None:
        """`opaque_ids` says that the ids mean nothing to people, as the mRIDs of CGMES do."""
        self.opaque_ids = opaque_ids
        # Each has ids of one table, and some of their fields. A later one overrides an earlier one.
        self._layers: list[tuple[Names, dict[str, Names]]] = []
        self._add_labels(labels or {})

    def with_labels(self, labels: Mapping[str, Label]) -> "Directory":
        """This directory, with whatever these labels give in place of its own."""
        directory = copy(self)
        directory._add_labels(labels)
        return directory

    def with_columns(self, ids: Names, columns: Mapping[str, Sequence[str] | Sequence[float]]) -> "Directory":
        """The same for elements of one table, from a column for each field of `Label` that is given."""
        directory = copy(self)
        directory._add_columns(ids, columns)
        return directory

    def column(self, ids: Names, field: str) -> list[str]:
        """One field of a table's elements, as text that is empty where none is given."""
        cells = [""] * len(ids)
        for labelled, columns in self._layers:
            if field in columns and len(ids) and _table_of(labelled[0]) == _table_of(ids[0]):
                if labelled is ids:
                    cells = [new or old for new, old in zip(columns[field], cells, strict=True)]
                    continue
                for element, cell in zip(labelled, columns[field], strict=True):
                    if cell and element in ids:
                        cells[ids.positions[element]] = cell
        return cells

    @property
    def has_names(self) -> bool:
        """Whether any element can be called anything but its id."""
        return any(
            not columns.keys().isdisjoint(("name", "substation", "voltage_level"))
            for _, columns in self._layers
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Directory) and vars(self) == vars(other)

    def _add_labels(self, labels: Mapping[str, Label]) -> None:
        by_table = defaultdict(list)
        for element in labels:
            by_table[_table_of(element)].append(element)
        for ids in by_table.values():
            rows = [labels[element] for element in ids]
            self._add_columns(Names(ids), {field: [getattr(row, field) for row in rows] for field in FIELDS})

    def _add_columns(self, ids: Names, columns: Mapping[str, Sequence[str] | Sequence[float]]) -> None:
        texts = {field: _as_text(field, cells) for field, cells in columns.items()}
        if given := {field: Names(cells) for field, cells in texts.items() if any(cells)}:
            self._layers = [*self._layers, (ids, given)]


def tidied(text: str) -> str:
    """Text on one line: without padding or characters that do not print, and with accents composed."""
    if not text.isprintable():
        text = "".join(each for each in text if each.isprintable() or each.isspace())
    return " ".join((text if text.isascii() else unicodedata.normalize("NFC", text)).split())


def is_mrid(text: str) -> bool:
    """Exporters put an object's mRID where it has no name, and add a suffix for objects that they make."""
    return bool(_MRID.match(text))


def _as_text(field: str, cells: Sequence[str] | Sequence[float]) -> list[str]:
    if field in COORDINATES:
        return [repr(degrees) if math.isfinite(degrees) else "" for degrees in map(float, cells)]
    texts = list(map(str, cells))
    joined = f" {' '.join(filter(None, texts))} "
    if (
        joined.isascii()
        and joined.isprintable()
        and "  " not in joined
        and max(map(len, texts), default=0) < _SHORTEST_MRID
    ):
        return texts  # as nearly every column is
    safe = {text: _safe(text) for text in set(texts)}
    return [safe[text] for text in texts]


def _safe(cell: str) -> str:
    text = tidied(cell)
    if len(text) > MAX_LABEL_CHARACTERS:
        return text[: MAX_LABEL_CHARACTERS - 1] + "…"
    return "" if is_mrid(text) else text


def _table_of(element: str) -> str:
    return element.partition(":")[0]
