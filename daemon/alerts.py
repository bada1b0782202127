"""The life of an alert. No I/O, and no clock of its own.

Each condition names two severities: the one that it would `raise_to`, and the one that it `holds`, judged by
looser thresholds. That is the hysteresis. Their effect on an alert, after the delay has run without a break:

    no alert         raise_to is above NONE          on-delay    raised
    standing         raise_to is above the present   on-delay    updated
    standing         a new member                    on-delay    updated, UPDATE_GAP_S after the last event
    standing         another phase                   on-delay    updated
    standing         holds is below the present      off-delay   updated
    standing         holds is NONE, or no condition  off-delay   cleared

A condition that comes back during its off-delay, or soon after it, is wavering. For `_WAVERING_KINDS`
each return lengthens that key's off-delay, so that an intermittent cause is one alert and not many.

A `cleared` event goes to the topic of the highest severity that the alert reached.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

from gridmargin.daemon.documents import Document, plain, rfc3339, stamped

UPDATE_GAP_S = 10.0
WAVER_MEMORY_S = 900.0

# These jump by more than their noise: a distance does when a generator wavers on a reactive limit.
_WAVERING_KINDS = ("boundary", "bad_data", "contingency", "infeasible")
_PATIENCE = (1, 4, 24)  # off-delays, after no return, one, and more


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


@dataclass(frozen=True)
class Numbering:
    """`sequence` is that of the last event. `series` keeps ids apart if the count is ever lost."""

    series: str
    sequence: int = 0


@dataclass(frozen=True)
class AlertEvent:
    """`topic` is under the prefix."""

    topic: str
    payload: Document


@dataclass
class _Alert:
    id: str
    raised: str
    severity: int = NONE
    peak: int = NONE
    changed_at: float = 0.0
    announced: set[str] = field(default_factory=set)
    phase: str = ""
    ended: str = ""
    payload: Document = field(default_factory=dict)


@dataclass
class _Wavering:
    fell_at: float  # when the condition last called for less than its alert
    fell_from: int  # the severity that it left; NONE once it has come back
    returns: int = 0


class AlertBook:
    """The alerts that stand, and the delays that run."""

    def __init__(self, numbering: Numbering, off_delay_s: float) -> None:
        self.numbering = numbering
        self._off_delay_s = off_delay_s
        self._alerts: dict[Key, _Alert] = {}
        # For each key, since when it has called for each higher severity (its own, for news), and each lower.
        self._above: dict[Key, dict[int, float]] = {}
        self._below: dict[Key, dict[int, float]] = {}
        self._wavering: dict[Key, _Wavering] = {}

    @property
    def active(self) -> list[Document]:
        """The last event of each alert that stands, most severe first, then oldest first."""
        return [each.payload for each in sorted(self._alerts.values(), key=lambda each: -each.severity)]

    def tracks(self, key: Key) -> bool:
        """Whether an alert stands, or its on-delay runs."""
        return key in self._alerts or key in self._above

    def update(
        self, conditions: Iterable[Condition], now: float, utc: float, frozen: Collection[str] = ()
    ) -> list[AlertEvent]:
        """Take all that is wrong at monotonic time `now`. Alerts of the `frozen` kinds stay as they are."""
        present = {condition.key: condition for condition in conditions}
        events = []
        # Present conditions come first, so that what replaces an alert is raised before that one clears.
        for key in dict.fromkeys([*present, *self._alerts, *self._above]):
            if key.kind not in frozen and (event := self._advance(key, present.get(key), now, utc)):
                events.append(event)
        return events

    def _advance(self, key: Key, condition: Condition | None, now: float, utc: float) -> AlertEvent | None:
        alert = self._alerts.get(key)
        level = alert.severity if alert else NONE
        raise_to = condition.raise_to if condition else NONE
        holds = max(condition.holds, raise_to) if condition else NONE
        higher = list(range(level + 1, raise_to + 1))
        if alert and condition and holds and _has_news(alert, condition, now):
            higher.append(level)
        up = _lasted(self._above, key, higher, now, condition.on_delay_s if condition else 0.0)
        down = _lasted(self._below, key, range(holds, level), now, self._off_delay(key, level, holds, now))
        if down and min(down) == NONE:
            return self._clear(key, utc)
        if condition is None or not holds or not (up or down):
            return None
        if alert is None:
            alert = self._alerts[key] = _Alert(f"{self.numbering.series}-{self._next}", rfc3339(utc))
        # On the way up it takes the severity of the moment, which is the one that its message describes.
        return self._announce(alert, condition, min(down) if down else max(level, raise_to), now, utc)

    def _off_delay(self, key: Key, level: int, holds: int, now: float) -> float:
        if key.kind not in _WAVERING_KINDS:
            return self._off_delay_s
        wavering = self._wavering.get(key)
        if wavering is not None and now - wavering.fell_at > WAVER_MEMORY_S:
            del self._wavering[key]
            wavering = None
        if holds < level:
            returns = wavering.returns if wavering else 0
            wavering = self._wavering[key] = _Wavering(now, level, returns)
        elif wavering is not None and NONE < wavering.fell_from <= level:
            wavering.fell_from, wavering.returns = NONE, min(wavering.returns + 1, len(_PATIENCE) - 1)
        return self._off_delay_s * _PATIENCE[wavering.returns if wavering else 0]

    @property
    def _next(self) -> int:
        return self.numbering.sequence + 1

    def _announce(
        self, alert: _Alert, condition: Condition, severity: int, now: float, utc: float
    ) -> AlertEvent:
        event = "updated" if alert.severity else "raised"
        alert.severity, alert.peak = severity, max(alert.peak, severity)
        alert.changed_at, alert.ended, alert.phase = now, condition.ended, condition.phase
        alert.announced |= condition.members
        self._above.pop(condition.key, None)
        about = {"kind": condition.key.kind, "element": condition.element, "message": condition.message}
        return self._emit(alert, event, severity, about | plain(condition.details), utc)

    def _clear(self, key: Key, utc: float) -> AlertEvent:
        alert = self._alerts.pop(key)
        self._above.pop(key, None)
        self._below.pop(key, None)
        # Only what names the subject: the figures are those of a condition that has ended.
        about = {name: alert.payload[name] for name in _NAMING if name in alert.payload}
        return self._emit(alert, "cleared", alert.peak, about | {"message": alert.ended}, utc)

    def _emit(self, alert: _Alert, event: str, severity: int, about: Document, utc: float) -> AlertEvent:
        self.numbering = Numbering(self.numbering.series, self._next)
        label = Severity(severity).label
        head = {"id": alert.id, "sequence": self.numbering.sequence, "event": event, "severity": label}
        alert.payload = stamped(head | about | {"raised": alert.raised}, utc)
        return AlertEvent(f"alerts/{label}/{about['kind']}", alert.payload)


_NAMING = ("kind", "element", "limit_kind", "point", "source")


def _has_news(alert: _Alert, condition: Condition, now: float) -> bool:
    has_joiners = now - alert.changed_at >= UPDATE_GAP_S and not condition.members <= alert.announced
    return has_joiners or condition.phase != alert.phase


def _lasted(
    timers: dict[Key, dict[int, float]], key: Key, levels: Iterable[int], now: float, delay_s: float
) -> list[int]:
    """Keep a timer running for each of these levels, and return those whose delay is over."""
    running = timers.pop(key, {})
    since = {level: running.get(level, now) for level in levels}
    if since:
        timers[key] = since
    return [level for level, start in since.items() if now - start >= delay_s]
