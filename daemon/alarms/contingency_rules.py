"""Which findings of the outage sweep call for an alert. One limit is one alert, whatever breaks it."""

from collections import defaultdict
from collections.abc import Callable

from gridmargin.assessors.contingency.thresholds import MATERIAL_LOADING, MATERIAL_VM
from gridmargin.daemon.alarms.alerts import NONE, Condition, Key, Severity
from gridmargin.daemon.alarms.flood import MOST_LISTED
from gridmargin.daemon.alarms.limit_rules import LIMIT_NAMES, reading
from gridmargin.daemon.alarms.places import is_in_doubt, suspects_near
from gridmargin.daemon.alarms.post_contingency import (
    INFEASIBLE,
    OF_OUTAGES,
    UNSTABLE,
    PostContingencyViolation,
    WorstViolations,
)
from gridmargin.daemon.alarms.wording import IN_DOUBT, doubt_among, doubt_of, some_of
from gridmargin.daemon.config.settings import AlertSettings
from gridmargin.estimators.estimate import Estimate

RISK_KINDS = ("contingency", INFEASIBLE)

# A risk takes the place of one that has an alert only if it is this many times as far past its limit.
_CLEARLY_WORSE = 1.5
# A summary is updated for a new member only this many dead bands past its limit, well clear of the noise.
_NEWS = 5.0


def risk_conditions(
    risks: WorstViolations,
    settings: AlertSettings,
    tracks: Callable[[Key], bool],
    summed_up: set[Key],
    state: Estimate | None = None,
) -> list[Condition]:
    """The worst few of each kind, and those that have alerts already. The rest of a kind share one.

    So do all outages with an unstable solution: they have one cause, and it is in the grid as it stands.

    `summed_up` is kept between calls. While a summary stands, a risk leaves it only if far past its limit.
    `state` has the names, and says where the topology is in doubt.
    """
    summed_up -= {key for key in summed_up if not tracks(key._replace(subject=None))}
    by_kind: dict[str, list[PostContingencyViolation]] = defaultdict(list)
    for risk in risks.listed:
        by_kind[risk.kind].append(risk)
    conditions, delay_s = [], settings.advisory_delay_s
    for kind, members in by_kind.items():
        own = [each for each in members if tracks(key_of(kind, each.element))]
        others = []
        for risk in (each for each in members if each not in own):
            rivals = sum(_CLEARLY_WORSE * each.excess >= risk.excess for each in own)
            stays = key_of(kind, risk.element) in summed_up and _depth(risk) <= _NEWS
            if stays or kind == UNSTABLE or rivals >= settings.max_per_group:
                others.append(risk)
            elif _depth(risk) > 1:
                own.append(risk)
        conditions += [_condition(each, delay_s, state) for each in own]
        if tracks(key_of(kind, None)):
            summed_up.update(key_of(kind, each.element) for each in others)
        if others:
            conditions.append(_summary(kind, others, risks.unlisted.get(kind, 0), delay_s, state))
    return conditions


def key_of(kind: str, element: str | None) -> Key:
    """Of a risk, or with no element of its kind's summary."""
    if kind in OF_OUTAGES:
        return Key(INFEASIBLE, "outage" if kind == INFEASIBLE else kind, element)
    return Key("contingency", kind, element)


def _depth(risk: PostContingencyViolation) -> float:
    """How many dead bands past its limit. A limit that is broken already has its `violation` alert."""
    if not (risk.caused and risk.observable):
        return 0.0
    if risk.kind == INFEASIBLE:
        return _NEWS + 1
    if risk.kind == UNSTABLE:
        return _NEWS  # members come and go with the noise, and are no news
    band = MATERIAL_LOADING * risk.limit if risk.kind == "thermal" else MATERIAL_VM
    return abs(risk.value - risk.limit) / band


def _doubt(risk: PostContingencyViolation, state: Estimate | None) -> dict[str, object]:
    return {IN_DOUBT: state is not None and is_in_doubt(state, (risk.element, risk.outages[0]))}


def _condition(risk: PostContingencyViolation, delay_s: float, state: Estimate | None) -> Condition:
    title = str if state is None else state.grid.title_of
    element, details = title(risk.element), _doubt(risk, state)
    outage = risk.outages[0]
    details |= {"outage": outage, "outage_name": outage if state is None else state.grid.name_of(outage)}
    if risk.kind == INFEASIBLE:
        message = f"If {element} goes out, the power flow has no solution."
        ended = f"The outage of {element} is no longer infeasible."
    else:
        name, more = LIMIT_NAMES[risk.kind], risk.outage_count - 1
        name = "emergency rating" if risk.kind == "thermal" else name
        message = f"If {title(outage)} goes out, {element} is beyond its {name}: {reading(risk)}."
        message += f" {more:,} other outage{'s break' if more > 1 else ' breaks'} it too." if more else ""
        ended = f"No outage takes {element} beyond its {name} any longer."
        details |= {"limit_kind": risk.kind, "value": risk.value, "limit": risk.limit}
        details |= {"outages": risk.outages, "outage_count": risk.outage_count}
    if state is not None and details[IN_DOUBT]:
        message += doubt_of(suspects_near(state, risk.element), title)
    return Condition(
        key_of(risk.kind, risk.element),
        risk.element,
        Severity.WARNING if _depth(risk) > 1 else NONE,
        Severity.WARNING,
        delay_s,
        message,
        ended,
        details,
    )


def _summary(
    kind: str, members: list[PostContingencyViolation], unlisted: int, delay_s: float, state: Estimate | None
) -> Condition:
    names, count = [each.element for each in members], len(members) + unlisted
    caveat, details = doubt_among(_doubt(each, state) for each in members)
    details |= {"count": count, "members": names[:MOST_LISTED]}
    heading, rest = "Further outages with no solution", ", beside those with alerts of their own"
    if kind == UNSTABLE:
        heading, rest = "Outages whose power flow is not stable, as when units can absorb no more Mvar", ""
        details["limit_kind"] = kind
    elif kind != INFEASIBLE:
        heading = f"Further elements that an outage takes beyond their {LIMIT_NAMES[kind]}"
        details["limit_kind"] = kind
    return Condition(
        key_of(kind, None),
        None,
        Severity.WARNING if any(_depth(each) > 1 for each in members) else NONE,
        Severity.WARNING,
        delay_s,
        f"{heading}: {some_of(names, count, str if state is None else state.grid.title_of)}.{caveat}",
        f"{heading}: none{rest}.",
        details,
        frozenset(each.element for each in members if _depth(each) > _NEWS),
    )
