"""Keeps one cause from raising hundreds of alerts."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from gridmargin.daemon.alarms.alerts import NONE, Condition, Key, Severity, Title
from gridmargin.daemon.alarms.limit_rules import LIMIT_NAMES
from gridmargin.daemon.alarms.wording import doubt_among, some_of

MOST_LISTED = 100  # members in a payload

_GROUPS = {
    ("bad_data", "point"): "Further rejected points",
    ("topology", "status"): "Further branches with a suspect status",
    ("topology", "switch"): "Further switches with a suspect status",
    ("unobservable", "island"): "Further islands with no estimate",
    ("topology", "injection"): "Further buses with an unexpected injection",
    ("source", "link"): "Further sources that do not deliver",
    **{("violation", kind): f"Further elements beyond their {name}" for kind, name in LIMIT_NAMES.items()},
    **{("boundary", kind): f"Further elements near their {name}" for kind, name in LIMIT_NAMES.items()},
}


def without_flood(
    conditions: Iterable[Condition],
    most: int,
    tracks: Callable[[Key], bool],
    summed_up: dict[Key, int],
    title: Title = str,
) -> list[Condition]:
    """Keep the first `most` of each group, and sum up the rest of that group in one condition.

    Those that are tracked keep their places, so a change of order makes no events. A condition competes
    only with those that are at least as severe. `summed_up` is kept from call to call, with the severity of
    each key's summary: one stays there until it is worse than that, since a place that falls free is no news.
    """
    kept: list[Condition] = []
    newcomers: list[Condition] = []
    for condition in conditions:
        (kept if tracks(condition.key) else newcomers).append(condition)
    taken = Counter((each.key[:2], max(each.raise_to, each.holds)) for each in kept)
    surplus: dict[tuple[str, str], list[Condition]] = defaultdict(list)
    for condition in newcomers:
        group, severity = condition.key[:2], condition.raise_to
        rivals = sum(taken[group, each] for each in range(severity, Severity.CRITICAL + 1))
        stays = severity <= summed_up.get(condition.key, -1)
        if (stays or rivals >= most) and group in _GROUPS:
            surplus[group].append(condition)
        elif severity:
            taken[group, severity] += 1
            kept.append(condition)
    summaries = [_summary(group, members, title) for group, members in surplus.items()]
    before = summed_up.copy()
    summed_up.clear()
    for summary, members in zip(summaries, surplus.values(), strict=True):
        if tracks(summary.key):
            summed_up |= {each.key: max(summary.raise_to, before.get(each.key, NONE)) for each in members}
    return kept + summaries


def _summary(group: tuple[str, str], members: list[Condition], title: Title) -> Condition:
    certain = [each for each in members if each.raise_to]
    names = [str(each.key.subject) for each in certain or members]
    details: dict[str, object] = {"limit_kind": group[1]} if group[1] in LIMIT_NAMES else {}
    caveat, doubt = doubt_among(each.details for each in certain or members)
    return Condition(
        Key(*group, None),
        None,
        max(each.raise_to for each in members),
        max(each.holds for each in members),
        members[0].on_delay_s,
        f"{_GROUPS[group]}: {some_of(names, len(names), title)}.{caveat}",
        f"{_GROUPS[group]}: none, beside those with alerts of their own.",
        details | doubt | {"count": len(names), "members": names[:MOST_LISTED]},
        frozenset(names if certain else ()),
    )
