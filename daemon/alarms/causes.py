"""Groups alerts by what caused them, and keeps one switching from raising more than a person can read.

A switching opens a group, which takes the conditions that begin soon after. The first and most severe get
alerts of their own. The others are folded into one summary for each kind, until they end or get worse.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from gridmargin.daemon.alarms.alerts import Alert, Condition, Fold, Group, Key, Severity, Title
from gridmargin.daemon.alarms.flood import MOST_LISTED
from gridmargin.daemon.alarms.wording import doubt_among, some_of
from gridmargin.grid.model import Grid

# How long after a switching each kind is put down to it. The sweep of outages needs a while to find its own.
_WINDOWS_S = {"contingency": 120.0, "infeasible": 120.0} | dict.fromkeys(
    ("violation", "boundary", "bad_data", "topology", "unobservable"), 20.0
)
_LONGEST_WINDOW_S = max(_WINDOWS_S.values())
_ONE_EVENT_S = 5.0  # a line's two ends, or a reclosure, may come in different scans
_FOLD_MEMORY_S = 60.0  # a folded condition that comes back within this time is still folded
_SUMMARY = "cause"  # the detail of a summary's key
_FOLDABLE = {
    "violation": "Further limits that are broken",
    "boundary": "Further limits that are near",
    "contingency": "Further limits that an outage would break",
    "infeasible": "Further outages with no solution",
    "bad_data": "Further rejected points",
}
_OF_SOURCES = ("source", "unobservable", "estimator")
# In the order in which a cause names them: a switch that opens is why a line or a unit goes out.
_TABLES = ("switches", "branches", "dc_links", "gens", "loads", "shunts")


def switching_between(before: Grid, now: Grid, *, corrected: bool = False) -> str:
    """What has changed status, in words, if anything. Taps, set points and limits move all the time.

    With `corrected`, it is the estimator that has put shunts in or out of service, and nobody switched them.
    """
    verbs: dict[str, str] = {}
    for name in (each for each in _TABLES if not (corrected and each == "shunts")):
        table, was = getattr(now, name), getattr(before, name).in_service
        if table.in_service is not was:
            changed = np.flatnonzero(table.in_service != was)
            if table is now.switches:  # breakers before disconnectors
                changed = changed[np.argsort(~table.is_breaker[changed], kind="stable")]
            off, on = ("stopped", "started") if table is now.dc_links else ("opened", "closed")
            verbs |= {table.ids[at]: off if was[at] else on for at in changed.tolist()}
    return some_of(list(verbs), len(verbs), lambda element: f"{now.title_of(element)} {verbs[element]}")


@dataclass
class _Switching:
    group: Group
    at: float
    own: set[Key] = field(default_factory=set)  # those that have had an alert of their own, or are due one
    raised: set[Key] = field(default_factory=set)


class Causes:
    """`alerts` are those that stand. No I/O, and no clock of its own."""

    def __init__(self, series: str, alerts: Mapping[Key, Alert]) -> None:
        self.folded: dict[Key, Fold] = {}
        self._series, self._alerts, self._count = series, alerts, 0
        self._switching: _Switching | None = None
        self._lost_source: Group | None = None
        self._of_summaries: dict[Key, Group] = {}

    def note_switching(self, cause: str, now: float) -> None:
        """Open a group, unless one has only just been opened."""
        if self._switching is None or now - self._switching.at > _ONE_EVENT_S:
            self._switching = _Switching(self._new_group(cause), now)

    def note_sources(self, down: Collection[str]) -> None:
        """Take the inputs that do not deliver. The group lasts until all do."""
        if not down:
            self._lost_source = None
        elif self._lost_source is None:
            self._lost_source = self._new_group(f"source {some_of(sorted(down), len(down))} was lost")

    def group_of(self, key: Key) -> Group | None:
        """For an alert that is being raised."""
        if self._lost_source is not None and key.kind in _OF_SOURCES:
            return self._lost_source
        if self._switching is not None and key in self._switching.own:
            self._switching.raised.add(key)
            return self._switching.group
        return self._of_summaries.get(key)

    def hand_over(self, key: Key, heir: Key) -> None:
        """Let another key take a key's place in its group."""
        if key in self.folded:
            self.folded[heir] = self.folded.pop(key)
        for keys in (self._switching.own, self._switching.raised) if self._switching else ():
            if key in keys:
                keys.remove(key)
                keys.add(heir)

    def fold(
        self, conditions: list[Condition], now: float, frozen: Collection[str], most: int, title: Title = str
    ) -> list[Condition]:
        """The conditions with summaries in place of the surplus. A switching has `most` of its own."""
        if self._switching is not None and now - self._switching.at > _LONGEST_WINDOW_S:
            self._switching = None
        if self._switching is None and not self.folded:
            return conditions
        present = {each.key: each for each in conditions if each.key.kind not in frozen}
        self._release(present, now, frozen)
        if self._switching is not None:
            self._admit(self._switching, present, now, most)
        members: dict[Key, list[Condition]] = defaultdict(list)
        self._of_summaries = {}
        for key, condition in present.items():
            if (fold := self.folded.get(key)) is not None:
                members[summary := Key(key.kind, _SUMMARY, fold.group.id)].append(condition)
                self._of_summaries[summary] = fold.group
        summaries = (_summary(key, self._of_summaries[key], each, title) for key, each in members.items())
        return [*(each for key, each in present.items() if key not in self.folded), *summaries]

    def _release(self, present: Mapping[Key, Condition], now: float, frozen: Collection[str]) -> None:
        for key, fold in list(self.folded.items()):
            condition = present.get(key)
            if condition is not None or key.kind in frozen:
                fold.seen_at = now
            if now - fold.seen_at > _FOLD_MEMORY_S or (condition and condition.raise_to > fold.severity):
                del self.folded[key]

    def _admit(self, switching: _Switching, present: Mapping[Key, Condition], now: float, most: int) -> None:
        # One that went before its on-delay had run gives its place back.
        switching.own = switching.raised | (switching.own & present.keys())
        newcomers = [
            each
            for key, each in present.items()
            if each.raise_to
            and not (key in self._alerts or key in self.folded or key in switching.own - switching.raised)
            and now - switching.at <= _WINDOWS_S.get(key.kind, -1.0)
        ]
        for each in sorted(newcomers, key=lambda each: (each.key.kind in _FOLDABLE, -each.raise_to)):
            # Each lower severity leaves a place free, for what is worse and comes later.
            has_room = len(switching.own) < most - (Severity.CRITICAL - each.raise_to)
            if each.key.kind not in _FOLDABLE or (has_room and each.key not in switching.raised):
                switching.own.add(each.key)
            else:
                self.folded[each.key] = Fold(each.raise_to, switching.group, now)

    def _new_group(self, cause: str) -> Group:
        self._count += 1
        return Group(f"{self._series}-g{self._count}", cause)


def _summary(key: Key, group: Group, members: list[Condition], title: Title) -> Condition:
    members = sorted(members, key=lambda each: (-each.raise_to, each.key.subject is None))
    names = list(dict.fromkeys(name for each in members for name in _names(each)))
    count = len(names) + sum(_unlisted(each) for each in members)
    heading, first = f"{_FOLDABLE[key.kind]} since {group.cause}", members[0]
    caveat, doubt = doubt_among(each.details for each in members)
    return Condition(
        key,
        None,
        first.raise_to,
        max(each.holds for each in members),
        first.on_delay_s,
        f"{heading}: {some_of(names, count, title)}.{caveat} {first.message}",
        f"{heading}: none, beside those with alerts of their own.",
        doubt | {"count": count, "members": names[:MOST_LISTED]},
        frozenset(name for each in members if each.raise_to for name in _news(each)),
    )


def _names(condition: Condition) -> Collection[str]:
    """A condition with no subject is a summary itself."""
    return condition.details["members"] if condition.key.subject is None else [condition.key.subject]


def _news(condition: Condition) -> Collection[str]:
    return condition.members if condition.key.subject is None else [condition.key.subject]


def _unlisted(condition: Condition) -> int:
    details = condition.details
    return int(details["count"]) - len(details["members"]) if condition.key.subject is None else 0
