"""The life of an alert. No I/O, and no clock of its own.

Each condition names two severities: the one that it would `raise_to`, and the one that it `holds`, judged by
looser thresholds. That is the hysteresis. Their effect on an alert, after the delay has run without a break:

    no alert         raise_to is above NONE          on-delay    raised
    standing         raise_to is above the present   on-delay    updated
    standing         a new member                    on-delay    updated, UPDATE_GAP_S after the last event
    standing         another phase, element or name  on-delay    updated
    standing         its rule says that it is news   on-delay    updated
    standing         doubt arises or ends            on-delay    updated
    standing         holds is below the present      off-delay   updated
    standing         holds is NONE, or no condition  off-delay   cleared
    unacknowledged   an operator acknowledges        at once     acknowledged
    standing         a shelf begins or ends          at once     updated

A condition that comes back during its off-delay, or soon after it, is wavering. For `_WAVERING_KINDS`
each return lengthens that key's off-delay, so that an intermittent cause is one alert and not many.

An alert that gets worse is unacknowledged again. A shelf belongs to the key, so it outlasts a clear; it ends
early for a higher severity than was shelved, and for a new member of a critical alert.

A `cleared` event goes to the topic of the highest severity that the alert reached.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

from gridmargin.daemon.alarms.alerts import (
    NONE,
    Alert,
    AlertEvent,
    Condition,
    Group,
    Key,
    Numbering,
    OperatorAction,
    Severity,
    Shelf,
    name_in,
    named,
)
from gridmargin.daemon.alarms.wording import IN_DOUBT
from gridmargin.grid.model import Grid
from gridmargin.reports.documents import Document, plain, rfc3339, stamped

UPDATE_GAP_S = 10.0
WAVER_MEMORY_S = 900.0

# These jump by more than their noise: a distance does when a generator wavers on a reactive limit.
_WAVERING_KINDS = ("boundary", "bad_data", "contingency", "infeasible")
_PATIENCE = (1, 4, 24)  # off-delays, after no return, one, and more
_NAMING = ("kind", "element", "name", "limit_kind", "point", "source")


@dataclass
class _Wavering:
    fell_at: float  # when the condition last called for less than its alert
    fell_from: int  # the severity that it left; NONE once it has come back
    returns: int = 0


class ActiveAlarms:
    """The alerts that stand, the shelves, and the delays that run. `grid` has the names."""

    def __init__(self, numbering: Numbering, off_delay_s: float, grid: Grid | None = None) -> None:
        self.numbering, self.off_delay_s, self.grid = numbering, off_delay_s, grid
        self.alerts: dict[Key, Alert] = {}
        self.shelves: dict[Key, Shelf] = {}
        # For each key, since when it has called for each higher severity (its own, for news), and each lower.
        self._above: dict[Key, dict[int, float]] = {}
        self._below: dict[Key, dict[int, float]] = {}
        self._wavering: dict[Key, _Wavering] = {}

    @property
    def active(self) -> list[Document]:
        """The last event of each alert that stands, most severe first, then oldest first."""
        return [each.payload for each in sorted(self.alerts.values(), key=lambda each: -each.severity)]

    def tracks(self, key: Key) -> bool:
        """Whether an alert stands, or its on-delay runs."""
        return key in self.alerts or key in self._above

    @property
    def tracked(self) -> list[Key]:
        """All the keys that it tracks."""
        return [*self.alerts, *self._above]

    def hand_over(self, key: Key, heir: Key) -> None:
        """Let an alert, its shelf and its delays go on under another key."""
        tables: list[dict[Key, Any]] = [self.alerts, self.shelves, self._above, self._below, self._wavering]
        for table in tables:
            if key in table:
                table[heir] = table.pop(key)
        if heir in self.alerts:
            self.alerts[heir].key = heir

    def update(
        self,
        conditions: Iterable[Condition],
        now: float,
        utc: float,
        frozen: Collection[str] = (),
        *,
        spared: Collection[Key] = (),
        group_of: Callable[[Key], Group | None] = lambda key: None,
    ) -> list[AlertEvent]:
        """Take all that is wrong at monotonic time `now`.

        Alerts of the `frozen` kinds stay as they are, and those that are `spared` can only get worse.
        """
        present = {condition.key: condition for condition in conditions}
        events = self._expire_shelves(now, utc)
        # Present conditions come first, so that what replaces an alert is raised before that one clears.
        for key in dict.fromkeys([*present, *self.alerts, *self._above]):
            if key.kind in frozen:
                continue
            condition = present.get(key)
            if condition is not None and key in self.alerts:
                self.alerts[key].ended = condition.ended
            severity = self._due(key, condition, now, key in spared)
            if severity == NONE:
                events.append(self._clear(key, utc))
            elif severity is not None and condition is not None:
                if key not in self.alerts:
                    name = f"{self.numbering.series}-{self.numbering.sequence + 1}"
                    self.alerts[key] = Alert(key, name, rfc3339(utc), group_of(key))
                events.append(self._announce(self.alerts[key], condition, severity, now, utc))
        return events

    def act(self, action: OperatorAction, now: float, utc: float) -> list[AlertEvent]:
        """An operator's action. One that changes nothing, or whose alert has gone, gives no event."""
        alert = next((each for each in self.alerts.values() if each.id == action.id), None)
        if alert is None or (action.verb == "acknowledge" and alert.acknowledged):
            return []
        if action.verb == "acknowledge":
            alert.acknowledged = True
        elif action.verb == "shelve":
            self.shelves[alert.key] = Shelf(alert.severity, action.seconds, utc + action.seconds, now)
        elif self.shelves.pop(alert.key, None) is None:
            return []
        event = "acknowledged" if action.verb == "acknowledge" else "updated"
        return [self._emit(alert, event, utc, action=action.verb, by=action.by, note=action.note)]

    def _expire_shelves(self, now: float, utc: float) -> list[AlertEvent]:
        expired = [key for key, shelf in self.shelves.items() if now - shelf.since >= shelf.seconds]
        for key in expired:
            del self.shelves[key]
        standing = (self.alerts[key] for key in expired if key in self.alerts)
        return [self._emit(alert, "updated", utc, action="expire") for alert in standing]

    def _due(self, key: Key, condition: Condition | None, now: float, spared: bool) -> int | None:
        """Run a key's delays. The severity to announce, if one is over; NONE is a clear."""
        alert = self.alerts.get(key)
        level = alert.severity if alert else NONE
        raise_to = condition.raise_to if condition else NONE
        holds = max(condition.holds, raise_to) if condition else NONE
        has_news = alert and condition and holds and self._has_news(alert, condition, now)
        is_timed = key in self._above or key in self._below or key in self._wavering
        if raise_to <= level <= holds and not (has_news or is_timed):
            return None  # as for nearly every key in nearly every frame
        higher = [*range(level + 1, raise_to + 1), *[level] * bool(has_news)]
        up = _lasted(self._above, key, higher, now, condition.on_delay_s if condition else 0.0)
        holds = max(holds, level) if spared else holds
        down = _lasted(self._below, key, range(holds, level), now, self._off_delay(key, level, holds, now))
        # On the way up it takes the severity of the moment, which is the one that its message describes.
        return min(down) if down else max(level, raise_to) if up else None

    def _has_news(self, alert: Alert, condition: Condition, now: float) -> bool:
        has_joiners = now - alert.changed_at >= UPDATE_GAP_S and not condition.members <= alert.announced
        # An alert of an earlier release called its element by the id.
        element = alert.about.get("element")
        called, subject = (element, alert.about.get("name", element)), self._subject_of(condition)
        is_renamed = called != (subject["element"], subject["name"])
        doubt_moved = bool(condition.details.get(IN_DOUBT)) != bool(alert.about.get(IN_DOUBT))
        return has_joiners or is_renamed or doubt_moved or condition.phase != alert.phase or condition.is_news

    def _subject_of(self, condition: Condition) -> Document:
        subject = {"kind": condition.key.kind, "element": condition.element}
        return subject | {"name": name_in(subject, self.grid)}

    def _off_delay(self, key: Key, level: int, holds: int, now: float) -> float:
        if key.kind not in _WAVERING_KINDS:
            return self.off_delay_s
        wavering = self._wavering.get(key)
        if wavering is not None and now - wavering.fell_at > WAVER_MEMORY_S:
            del self._wavering[key]
            wavering = None
        if holds < level:
            returns = wavering.returns if wavering else 0
            wavering = self._wavering[key] = _Wavering(now, level, returns)
        elif wavering is not None and NONE < wavering.fell_from <= level:
            wavering.fell_from, wavering.returns = NONE, min(wavering.returns + 1, len(_PATIENCE) - 1)
        return self.off_delay_s * _PATIENCE[wavering.returns if wavering else 0]

    def _announce(
        self, alert: Alert, condition: Condition, severity: int, now: float, utc: float
    ) -> AlertEvent:
        event, has_joiners = "updated" if alert.severity else "raised", condition.members - alert.announced
        if severity > alert.severity or has_joiners or condition.phase not in ("", alert.phase):
            alert.acknowledged = False
        shelf = self.shelves.get(alert.key)
        is_grave = has_joiners and event == "updated" and severity == Severity.CRITICAL
        if shelf is not None and (severity > shelf.severity or is_grave):
            del self.shelves[alert.key]
        alert.severity, alert.peak = severity, max(alert.peak, severity)
        alert.changed_at, alert.ended, alert.phase = now, condition.ended, condition.phase
        alert.announced |= condition.members
        self._above.pop(alert.key, None)
        alert.about = self._subject_of(condition) | {"message": condition.message} | plain(condition.details)
        return self._emit(alert, event, utc)

    def _clear(self, key: Key, utc: float) -> AlertEvent:
        alert = self.alerts.pop(key)
        self._above.pop(key, None)
        self._below.pop(key, None)
        # Only what names the subject: the figures are those of a condition that has ended.
        about = {name: alert.about[name] for name in _NAMING if name in alert.about}
        alert.severity, alert.about = alert.peak, about | {"message": alert.ended}
        return self._emit(alert, "cleared", utc)

    def _emit(self, alert: Alert, event: str, utc: float, **operator: object) -> AlertEvent:
        self.numbering = Numbering(self.numbering.series, self.numbering.sequence + 1)
        label, shelf = Severity(alert.severity).label, self.shelves.get(alert.key)
        head = {"id": alert.id, "sequence": self.numbering.sequence, "event": event, "severity": label}
        handling = {
            "raised": alert.raised,
            "acknowledged": alert.acknowledged,
            "shelved_until": shelf and rfc3339(shelf.until_utc),
            "group": alert.group and alert.group.id,
            "group_cause": alert.group and alert.group.cause,
        }
        alert.payload = stamped(head | named(alert.about, self.grid) | handling | operator, utc)
        return AlertEvent(alert.payload)


def _lasted(
    timers: dict[Key, dict[int, float]], key: Key, levels: Iterable[int], now: float, delay_s: float
) -> list[int]:
    """Keep a timer running for each of these levels, and return those whose delay is over."""
    running = timers.pop(key, {})
    since = {level: running.get(level, now) for level in levels}
    if since:
        timers[key] = since
    return [level for level, start in since.items() if now - start >= delay_s]
