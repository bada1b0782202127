"""What alerts are made of. `alert_book` has the rules of their life."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from gridmargin.grid.model import Grid
from gridmargin.reports.documents import Document, titles_in

MAX_SHELF_S = 86_400.0  # so that no alert is put away and forgotten

Kind: TypeAlias = Literal[
    "violation", "boundary", "contingency", "infeasible",
    "bad_data", "topology", "unobservable", "source", "estimator", "model",
]  # fmt: skip
Verb: TypeAlias = Literal["acknowledge", "shelve", "unshelve"]
Title: TypeAlias = Callable[[str], str]  # from an id to what a message calls it


class Severity(IntEnum):
    """How urgent an alert is."""

    ADVISORY = 1
    WARNING = 2
    CRITICAL = 3

    @property
    def label(self) -> str:
        """Its name in topics and payloads."""
        return self.name.lower()


NONE = 0  # below every severity


class Key(NamedTuple):
    """What one alert is about. With no `subject` it is the summary of a group."""

    kind: str
    group: str
    subject: str | None


@dataclass(frozen=True)
class Condition:
    """Something that is wrong now, or nearly so."""

    key: Key
    element: str | None
    raise_to: int
    holds: int
    on_delay_s: float
    message: str
    ended: str  # the message for when it clears
    details: Mapping[str, Any] = field(default_factory=dict)
    members: frozenset[str] = frozenset()  # what subscribers should hear of, once each
    phase: str = ""  # subscribers hear of every change in this
    is_news: bool = False  # its rule wants subscribers to hear this message


@dataclass(frozen=True)
class Numbering:
    """`sequence` is that of the last event. `series` is new in each run, so that no id is used twice."""

    series: str
    sequence: int = 0


@dataclass(frozen=True)
class AlertEvent:
    """One message about an alert."""

    payload: Document

    @property
    def topic(self) -> str:
        """Under the prefix."""
        return f"alerts/{self.payload['severity']}/{self.payload['kind']}"

    def check(self) -> None:
        """For a payload that was stored. Raises ValueError unless it can be published and shown."""
        match self.payload:
            case {"id": str(), "sequence": int(), "message": str(), "element": _, "acknowledged": bool()} if (
                self.payload.get("kind") in get_args(Kind)
                and self.payload.get("severity") in [each.label for each in Severity]
            ):
                return
        raise ValueError("this is no alert event")


def name_in(payload: Document, grid: Grid | None) -> object:
    """The name of a payload's element. A summary has neither."""
    element = payload.get("element")
    return grid.name_of(element) if grid is not None and isinstance(element, str) else element


def named(payload: Document, grid: Grid | None) -> Document:
    """A payload with its element's `name`, and the `titles` of all the elements that it mentions."""
    titles = {} if grid is None else titles_in(payload, grid)
    return payload | {"name": name_in(payload, grid), "titles": titles}


def upgraded(payload: Document, grid: Grid) -> Document:
    """A stored payload. Those of earlier releases have no name."""
    return payload if "name" in payload else named(payload, grid)


@dataclass(frozen=True)
class OperatorAction:
    """What an operator does to the alert with this `id`."""

    verb: Verb
    id: str
    by: str | None = None
    note: str | None = None
    seconds: float = 0.0  # of a shelf


class Group(NamedTuple):
    """Alerts that came of one cause."""

    id: str
    cause: str


class Shelf(NamedTuple):
    """It is timed from `since`, on the monotonic clock. `until_utc` is for people, and for a restart."""

    severity: int
    seconds: float
    until_utc: float
    since: float


@dataclass
class Fold:
    """A condition that its group's summary speaks for."""

    severity: int
    group: Group
    seen_at: float


@dataclass
class Alert:
    """One that stands. `about` is its condition's part of the `payload`, which is its last event."""

    key: Key
    id: str
    raised: str
    group: Group | None = None
    severity: int = NONE
    peak: int = NONE
    changed_at: float = 0.0
    announced: set[str] = field(default_factory=set)
    phase: str = ""
    ended: str = ""
    acknowledged: bool = False
    about: Document = field(default_factory=dict)
    payload: Document = field(default_factory=dict)
