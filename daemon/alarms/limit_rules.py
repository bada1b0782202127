"""Which violations and boundaries call for an alert, how urgently, and in which words.

Nothing is raised on a figure that the measurements' error could explain, or that rests on no measurement.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

from gridmargin.assessors.limits.records import Boundary, BoundaryReport, Violation
from gridmargin.assessors.margins.urgency import alert_level
from gridmargin.daemon.alarms.alerts import IN_DOUBT, NONE, Condition, Key, Severity, doubt_of
from gridmargin.daemon.alarms.places import suspects_near
from gridmargin.daemon.config.settings import AlertSettings
from gridmargin.estimators.estimate import Estimate
from gridmargin.grid.network import network_of
from gridmargin.grid.state import State

if TYPE_CHECKING:
    from gridmargin.daemon.alarms.post_contingency import PostContingencyViolation

LIMIT_KINDS = ("violation", "boundary")
LIMIT_NAMES = {
    "thermal": "rating",
    "voltage_low": "low voltage limit",
    "voltage_high": "high voltage limit",
    "corridor": "limit",
}

# A boundary must be this many standard deviations inside a threshold to raise, and as many outside to clear.
_DISTANCE_SIGMAS = 2.0
# An alert raised by movement or a trend lasts until those are this many times beyond their thresholds.
_MOVEMENT_SLACK = 1.5


def distance_of(boundary: Boundary) -> float:
    """The best figure for a boundary's distance, in MW."""
    distance_mw = boundary.distance_mw if boundary.ac_distance_mw is None else boundary.ac_distance_mw
    return math.inf if distance_mw is None else distance_mw


class LimitRules:
    """`tracks` says which keys already have an alert or a running on-delay, and `is_active` an alert."""

    def __init__(
        self, settings: AlertSettings, tracks: Callable[[Key], bool], is_active: Callable[[Key], bool]
    ) -> None:
        self._settings, self._tracks, self._is_active = settings, tracks, is_active
        thresholds = (settings.advisory_mw, settings.warning_mw, settings.critical_mw)
        self._thresholds = [pair for pair in zip(Severity, thresholds, strict=True) if pair[1] > 0][::-1]

    def conditions(self, state: Estimate, report: BoundaryReport) -> list[Condition]:
        """Worst first. Generators run at their reactive limits by design, so those raise nothing."""
        violations = (each for each in report.violations if each.kind in LIMIT_NAMES)
        broken = (each for violation in violations for each in self._broken(violation, state))
        near = (self._near(each, state) for each in report.boundaries if each.kind in LIMIT_NAMES)
        return [*broken, *filter(None, near)]

    def _broken(self, violation: Violation, state: Estimate) -> Iterator[Condition]:
        kind, element, settings = violation.kind, violation.element, self._settings
        thermal, excess = kind in ("thermal", "corridor"), abs(violation.value - violation.limit)
        guard = (violation.sigma or 0.0) * (settings.thermal_sigmas if thermal else settings.voltage_sigmas)
        sure = excess > guard and violation.observable
        # A voltage that a generator holds on its limit is beyond it in half of all frames.
        free, likely = thermal or not _is_held(state, element), thermal or excess > guard / 2
        key = Key("violation", kind, element)
        if free or likely:
            title, details = state.grid.title_of(element), _details(violation)
            yield Condition(
                key,
                element,
                Severity.CRITICAL if sure else NONE,
                Severity.CRITICAL,
                settings.on_delay_s,
                f"{title} is beyond its {LIMIT_NAMES[kind]}: {reading(violation)}."
                + _caveat(violation, state),
                f"{title} is no longer beyond its {LIMIT_NAMES[kind]}.",
                details | {"sigma": violation.sigma},
            )
        # A boundary's alert must not clear because things got worse. And a limit that is passed by less than
        # the measurements can show is a boundary at 0 MW, unless a generator holds the voltage there.
        passed, severity = sure or self._tracks(key), self._severity_at(0.0)
        near = violation.observable and not passed and free
        raises = near and likely
        if severity and (near or self._tracks(Key("boundary", kind, element))):
            where = "has passed its {}" if passed else "is at its {}, within the measurements' error"
            figures = {"distance_mw": 0.0, "sigma_mw": None}
            yield self._boundary(violation, state, severity if raises else NONE, severity, where, figures)

    def _near(self, boundary: Boundary, state: Estimate) -> Condition | None:
        distance_mw, error_mw = distance_of(boundary), _DISTANCE_SIGMAS * (boundary.sigma_mw or 0.0)
        holds = self._severity_of(
            boundary, (distance_mw - error_mw) / (1 + self._settings.hysteresis), _MOVEMENT_SLACK
        )
        if not holds:
            return None
        time_s = boundary.time_to_limit_s
        trend = (
            "" if time_s is None else f", and reaches it in about {_duration(time_s)} at the present trend"
        )
        figures = {"scaled_distance": boundary.scaled_distance, "time_to_limit_s": time_s}
        return self._boundary(
            boundary,
            state,
            self._severity_of(boundary, distance_mw + error_mw) if boundary.observable else NONE,
            holds,
            (f"is {distance_mw:.1f} MW from its {{}}" if distance_mw < math.inf else "is inside its {}")
            + trend,
            {"distance_mw": distance_mw, "sigma_mw": boundary.sigma_mw, **figures},
        )

    def _boundary(
        self,
        limit: Violation | Boundary,
        state: Estimate,
        raise_to: int,
        holds: int,
        where: str,
        figures: Mapping[str, object],
    ) -> Condition:
        element, name = limit.element, LIMIT_NAMES[limit.kind]
        title, details = state.grid.title_of(element), _details(limit)
        return Condition(
            Key("boundary", limit.kind, element),
            element,
            raise_to,
            holds,
            self._settings.advisory_delay_s if raise_to == Severity.ADVISORY else self._settings.on_delay_s,
            f"{title} {where.format(name)}: {reading(limit)}.{_caveat(limit, state)}",
            f"{title} is no longer near its {name}.",
            {**details, **figures},
            phase="passed" if self._is_active(Key("violation", limit.kind, element)) else "",
        )

    def _severity_of(self, boundary: Boundary, distance_mw: float, slack: float = 1.0) -> int:
        """By the distance: less if steady and more if closing, but never a level that is turned off."""
        level = self._severity_at(distance_mw)
        if not self._settings.by_movement or not (level or boundary.time_to_limit_s is not None):
            return level
        moved, levels = alert_level(boundary, level, slack), [each for each, _ in self._thresholds]
        lowest = levels[-1] if 0 < moved <= level else NONE
        return next((each for each in levels if each <= moved), lowest)

    def _severity_at(self, distance_mw: float) -> int:
        return next((severity for severity, most_mw in self._thresholds if distance_mw <= most_mw), NONE)


def _is_held(state: State, bus: str) -> bool:
    lead = network_of(state.grid).topology.lead[state.grid.buses.ids.positions[bus]]
    return bool(state.operation.holding[lead])


def _duration(time_s: float) -> str:
    return f"{time_s:.0f} s" if time_s < 120 else f"{time_s / 60:.0f} min"


def reading(limit: "Violation | Boundary | PostContingencyViolation") -> str:
    """A value against its limit, for a message."""
    guess = "" if limit.observable else ", but that part of the grid is not observable, so this is a guess"
    if limit.kind == "thermal":
        return f"{limit.value:.1f} of {limit.limit:.1f} MVA ({limit.value / limit.limit:.1%}){guess}"
    if limit.kind == "corridor":
        return f"{limit.value:.1f} MW against {limit.limit:g}{guess}"
    return f"{limit.value:.4f} pu against {limit.limit:g}{guess}"


def _caveat(limit: Violation | Boundary, state: Estimate) -> str:
    if not limit.topology_in_doubt:
        return ""
    return doubt_of(suspects_near(state, limit.element), state.grid.title_of)


def _details(limit: Violation | Boundary) -> dict[str, object]:
    return {
        "limit_kind": limit.kind,
        "value": limit.value,
        "limit": limit.limit,
        "observable": limit.observable,
        IN_DOUBT: limit.topology_in_doubt,
    }
