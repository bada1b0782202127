"""The pipeline's delays, and the life of an alert from raised to cleared. No I/O, and no clock of its own.

Each condition names two severities: the one that it would `raise_to`, and the one that it `holds`, judged by
looser thresholds. That is the hysteresis. Their effect on an alert, after the delay has run without a break:

    no alert         raise_to is above NONE          on-delay    raised
    active           raise_to is above the present   on-delay    updated
    active           a new member                    on-delay    updated, UPDATE_GAP_S after the last event
    active           another phase, element or name  on-delay    updated
    active           its rule says that it is news   on-delay    updated
    active           doubt arises or ends            on-delay    updated
    active           holds is below the present      off-delay   updated
    active           holds is NONE, or no condition  off-delay   cleared
    unacknowledged   an operator acknowledges        at once     acknowledged
    active           a shelf begins or ends          at once     updated

A condition that comes back during its off-delay, or soon after it, is chattering. For `_CHATTERING_KINDS`
each return lengthens that key's off-delay, so that an intermittent cause is one alert and not many.

An alert that gets worse is unacknowledged again. A shelf belongs to the key, so it outlasts a clear; it ends
early for a higher severity than was shelved, and for a new member of a critical alert.

A `cleared` event goes to the topic of the highest severity that the alert reached.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, Field

from gridmargin.daemon.alarms.alerts import (
    IN_DOUBT,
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
    Suppression,
    name_in,
    named,
)
from gridmargin.grid.model import Grid
from gridmargin.reports.documents import Document, plain, rfc3339, stamped

UPDATE_GAP_S = 10.0
CHATTER_MEMORY_S = 900.0

# These jump by more than their noise: a distance does when a generator moves on and off a reactive limit.
_CHATTERING_KINDS = ("boundary", "bad_data", "contingency", "infeasible")
_OFF_DELAY_FACTORS = (1, 4, 24)  # after no return, after one, and after more
_NAMING = ("kind", "element", "name", "limit_kind", "point", "source")


@dataclass
class _Chatter:
    fell_at: float  # when the condition last called for less than its alert
    fell_from: int  # the severity that it left; NONE once it has come back
    returns: int = 0


class _SavedAlert(BaseModel):
    key: Key
    id: str
    raised: str
    group: Group | None
    severity: Severity
    peak: Severity
    announced: set[str]
    phase: str
    ended: str
    acknowledged: bool
    about: Document
    payload: Document


class SavedAlarms(BaseModel):
    """What the journal and recordings keep for a restart. `model_validate` raises ValueError if damaged."""

    alerts: list[_SavedAlert] = Field(default_factory=list)
    shelves: list[tuple[Key, Severity, float, float]] = Field(default_factory=list)
    folded: list[tuple[Key, Severity, Group]] = Field(default_factory=list)  # suppressed; a stored key


class ActiveAlarms:
    """The active alarms, the shelves, and the running delays. `grid` has the names."""

    def __init__(self, numbering: Numbering, off_delay_s: float, grid: Grid | None = None) -> None:
        self.numbering, self.off_delay_s, self.grid = numbering, off_delay_s, grid
        self.alerts: dict[Key, Alert] = {}
        self.shelves: dict[Key, Shelf] = {}
        # For each key, since when it has called for each higher severity (its own, for news), and each lower.
        self._above: dict[Key, dict[int, float]] = {}
        self._below: dict[Key, dict[int, float]] = {}
        self._chatter: dict[Key, _Chatter] = {}

    @property
    def active(self) -> list[Document]:
        """The last event of each active alarm, most severe first, then oldest first."""
        return [each.payload for each in sorted(self.alerts.values(), key=lambda each: -each.severity)]

    def tracks(self, key: Key) -> bool:
        """Whether a key has an active alarm or a running on-delay."""
        return key in self.alerts or key in self._above

    @property
    def tracked(self) -> list[Key]:
        """All the keys that it tracks."""
        return [*self.alerts, *self._above]

    def hand_over(self, key: Key, heir: Key) -> None:
        """Let an alert, its shelf and its delays go on under another key."""
        tables: list[dict[Key, Any]] = [self.alerts, self.shelves, self._above, self._below, self._chatter]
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
        inhibited: Collection[Key] = (),
        group_of: Callable[[Key], Group | None] = lambda key: None,
    ) -> list[AlertEvent]:
        """Take all that is wrong at monotonic time `now`.

        Alerts of the `frozen` kinds stay as they are. `inhibited` ones may rise in severity, but not fall.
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
            severity = self._due(key, condition, now, key in inhibited)
            if severity == NONE:
                events.append(self._clear(key, utc))
            elif severity is not None and condition is not None:
                if key not in self.alerts:
                    name = f"{self.numbering.series}-{self.numbering.sequence + 1}"
                    self.alerts[key] = Alert(key, name, rfc3339(utc), group_of(key))
                events.append(self._raise_or_update(self.alerts[key], condition, severity, now, utc))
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

    def save(self, suppressed: Mapping[Key, Suppression]) -> Document:
        """As `SavedAlarms` reads it. It shares nothing that changes later, so another thread may write it."""
        return {
            "alerts": [
                {name: getattr(each, name) for name in _SavedAlert.model_fields}
                | {"key": list(each.key), "group": each.group and list(each.group)}
                | {"announced": sorted(each.announced)}
                for each in self.alerts.values()
            ],
            "shelves": [
                [list(key), it.severity, it.seconds, it.until_utc] for key, it in self.shelves.items()
            ],
            "folded": [[list(key), it.severity, list(it.group)] for key, it in suppressed.items()],
        }

    def restore(self, saved: SavedAlarms, now: float, utc: float) -> None:
        """Take the last run's alerts and shelves. Only the wall clock knows how long the daemon was down."""
        for each in saved.alerts:
            fields: dict[str, Any] = dict(each) | {"announced": set(each.announced)}
            self.alerts[each.key] = Alert(changed_at=now, **fields)
        for key, severity, seconds, until_utc in saved.shelves:
            spent_s = max(seconds - (until_utc - utc), 0.0)
            self.shelves[key] = Shelf(severity, seconds, until_utc, now - spent_s)

    def _expire_shelves(self, now: float, utc: float) -> list[AlertEvent]:
        expired = [key for key, shelf in self.shelves.items() if now - shelf.since >= shelf.seconds]
        for key in expired:
            del self.shelves[key]
        active = (self.alerts[key] for key in expired if key in self.alerts)
        return [self._emit(alert, "updated", utc, action="expire") for alert in active]

    def _due(self, key: Key, condition: Condition | None, now: float, inhibited: bool) -> int | None:
        """Run a key's delays. The severity to publish, if one is over; NONE is a clear."""
        alert = self.alerts.get(key)
        level = alert.severity if alert else NONE
        raise_to = condition.raise_to if condition else NONE
        holds = max(condition.holds, raise_to) if condition else NONE
        has_news = alert and condition and holds and self._has_news(alert, condition, now)
        is_timed = key in self._above or key in self._below or key in self._chatter
        if raise_to <= level <= holds and not (has_news or is_timed):
            return None  # as for nearly every key in nearly every frame
        higher = [*range(level + 1, raise_to + 1), *[level] * bool(has_news)]
        up = _lasted(self._above, key, higher, now, condition.on_delay_s if condition else 0.0)
        holds = max(holds, level) if inhibited else holds
        down = _lasted(self._below, key, range(holds, level), now, self._off_delay(key, level, holds, now))
        # On the way up it takes the severity of the moment, which is the one that its message describes.
        return min(down) if down else max(level, raise_to) if up else None

    def _has_news(self, alert: Alert, condition: Condition, now: float) -> bool:
        new_members = now - alert.changed_at >= UPDATE_GAP_S and not condition.members <= alert.announced
        # An alert of an earlier release called its element by the id.
        element = alert.about.get("element")
        called, subject = (element, alert.about.get("name", element)), self._subject_of(condition)
        is_renamed = called != (subject["element"], subject["name"])
        doubt_moved = bool(condition.details.get(IN_DOUBT)) != bool(alert.about.get(IN_DOUBT))
        return new_members or is_renamed or doubt_moved or condition.phase != alert.phase or condition.is_news

    def _subject_of(self, condition: Condition) -> Document:
        subject = {"kind": condition.key.kind, "element": condition.element}
        return subject | {"name": name_in(subject, self.grid)}

    def _off_delay(self, key: Key, level: int, holds: int, now: float) -> float:
        if key.kind not in _CHATTERING_KINDS:
            return self.off_delay_s
        chatter = self._chatter.get(key)
        if chatter is not None and now - chatter.fell_at > CHATTER_MEMORY_S:
            del self._chatter[key]
            chatter = None
        if holds < level:
            returns = chatter.returns if chatter else 0
            chatter = self._chatter[key] = _Chatter(now, level, returns)
        elif chatter is not None and NONE < chatter.fell_from <= level:
            chatter.fell_from, chatter.returns = NONE, min(chatter.returns + 1, len(_OFF_DELAY_FACTORS) - 1)
        return self.off_delay_s * _OFF_DELAY_FACTORS[chatter.returns if chatter else 0]

    def _raise_or_update(
        self, alert: Alert, condition: Condition, severity: int, now: float, utc: float
    ) -> AlertEvent:
        event, new_members = "updated" if alert.severity else "raised", condition.members - alert.announced
        if severity > alert.severity or new_members or condition.phase not in ("", alert.phase):
            alert.acknowledged = False
        shelf = self.shelves.get(alert.key)
        is_critical_news = new_members and event == "updated" and severity == Severity.CRITICAL
        if shelf is not None and (severity > shelf.severity or is_critical_news):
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
