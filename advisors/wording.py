"""A recommendation in a sentence or two."""

from collections import Counter
from collections.abc import Iterable

from gridmargin.advisors.recommendation import Recommendation, Standing

_NAMES_SHOWN = 3
_NOUNS = {
    "vm_pu": "voltage set point",
    "tap": "tap",
    "shift_deg": "phase shifter",
    "b_mvar": "shunt",
    "x_pu": "reactance",
}


def troubles(standing: Standing, margin_mw: float) -> list[str]:
    """The elements whose limits are broken, or else those that are too near or at risk."""
    if standing.violations:
        return [each.element for each in standing.violations]
    near = [each.element for each in standing.boundaries if (each.distance_mw or 0.0) < margin_mw]
    risks = [f"{each.element} after losing {each.outage}" for each in standing.risks]
    return [*near, *risks, *(f"the loss of {name}" for name in standing.infeasible)]


def no_cure(before: Standing, margin_mw: float, max_moves: int) -> str:
    """The message of a recommendation with no actions."""
    return (
        f"Found no cure for {_listed(troubles(before, margin_mw))} with up to {_counted(max_moves, 'move')}."
    )


def described(advice: Recommendation, helped: Iterable[str], margin_mw: float) -> str:
    """The message of a recommendation with actions."""
    before, after = advice.before, advice.after
    broken, at_risk = (
        {(each.kind, each.element) for each in part} for part in (after.violations, after.risks)
    )
    cured = [each.element for each in before.violations if (each.kind, each.element) not in broken]
    secured = [each.element for each in before.risks if (each.kind, each.element) not in at_risk | broken]
    done = [f"{verb} {_listed(names)}" for verb, names in (("cures", cured), ("secures", secured)) if names]
    sentences = [f"{_effort(advice)} {', and '.join(done) or f'eases {_listed(helped)}'}."]
    if after.violations:
        sentences.append(f"Still broken: {_listed(each.element for each in after.violations)}.")
    elif near := [each for each in after.boundaries if (each.distance_mw or 0.0) < margin_mw]:
        sentences.append(f"The boundary of {near[0].element} stays nearer than {margin_mw:g} MW.")
    elif margin_mw:
        sentences.append(f"Every boundary is then at least {margin_mw:g} MW away.")
    if after.risks:
        sentences.append(f"Still at risk from an outage: {_listed(each.element for each in after.risks)}.")
    if after.infeasible:
        sentences.append(f"There is no solution after losing {_listed(after.infeasible)}.")
    if advice.side_effects:
        worse = (f"{each.element or 'collapse'} after losing {each.outage}" for each in advice.side_effects)
        sentences.append(f"The cure worsens {_listed(worse)}.")
    return " ".join(sentences)


def _effort(advice: Recommendation) -> str:
    counts = Counter(
        each.element.partition(":")[0] if each.control == "p_mw" else each.control for each in advice.actions
    )
    parts = []
    if counts["load"]:
        parts.append(f"shedding {_mw(advice.shed_mw)} at {_counted(counts['load'], 'load')}")
    if counts["gen"]:
        way = "between" if counts["gen"] > 1 else "at"
        parts.append(f"shifting {_mw(advice.shifted_mw)} {way} {_counted(counts['gen'], 'generator')}")
    if others := [_counted(counts[control], noun) for control, noun in _NOUNS.items() if counts[control]]:
        parts.append(f"changing {_joined(others)}")
    text = _joined(parts)
    return text[0].upper() + text[1:]


def _mw(amount: float) -> str:
    return f"{amount:.2g} MW" if amount < 10 else f"{amount:,.0f} MW"


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _listed(names: Iterable[str]) -> str:
    listed = list(dict.fromkeys(names))
    more = len(listed) - _NAMES_SHOWN
    return ", ".join(listed[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
