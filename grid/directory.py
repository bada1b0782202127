"""What people know a grid's elements by: names, substations, voltage levels, areas, places and fuels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass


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


class Directory:
    """The labels that a grid file or a names table gives, by element id."""

    def __init__(self, labels: Mapping[str, Label] | None = None, *, opaque_ids: bool = False) -> None:
        """`opaque_ids` says that the ids mean nothing to people, as the mRIDs of CGMES do."""
        self._labels = dict(labels or {})
        self.opaque_ids = opaque_ids

    def get(self, element: str) -> Label:
        """An element's own label."""
        return self._labels.get(element, Label())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Directory) and vars(self) == vars(other)
