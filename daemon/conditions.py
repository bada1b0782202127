"""What in an estimate and its boundaries calls for an alert, how urgently, and in which words."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gridmargin.assessors.report import Boundary, BoundaryReport, LimitKind, Violation
from gridmargin.daemon.alerts import NONE, Condition, Key, Severity
from gridmargin.daemon.settings import AlertSettings
from gridmargin.grid.network import network_of

if TYPE_CHECKING:
    from gridmargin.estimators.estimate import Estimate
    from gridmargin.estimators.findings import RejectedPoint

LIMIT_KINDS = ("violation", "boundary")
DATA_KINDS = ("bad_data", "topology", "unobservable")

# A boundary must be this many standard deviations inside a threshold to raise, and as many outside to clear.
_DISTANCE_SIGMAS = 2.0
# The chi-squared test fails on some clean frames by design. This far over its mean, it is no chance.
_MISFIT = 2.0
_NAMED = 3  # in a message
_LISTED = 100  # in a payload

_LIMITS = {"thermal": "rating", "voltage_low": "low voltage limit", "voltage_high": "high voltage limit"}
_GROUPS = {
    ("bad_data", "point"): "more points are rejected",
    ("topology", "status"): "more branches have a suspect status",
    ("topology", "injection"): "more buses have an unexpected injection",
    ("source", "link"): "more sources do not deliver",
    **{("violation", kind): f"more are beyond their {limit}" for kind, limit in _LIMITS.items()},
    **{("boundary", kind): f"more are near their {limit}" for kind, limit in _LIMITS.items()},
}
_CAUSES = {
    "sign": "its sign looks reversed",
    "scale": "its scale or unit looks wrong",
    "frozen": "it looks frozen",
    "clock": "its clock looks unlocked",
    "implausible": "no grid could give that value",
}


def distance_of(boundary: Boundary) -> float:
    """The best figure for a boundary's distance, in MW."""
    distance_mw = boundary.distance_mw if boundary.ac_distance_mw is None else boundary.ac_distance_mw
    return math.inf if distance_mw is None else distance_mw


class Rules:
    """Turns results into conditions. `tracks` says which keys already have an alert or a running delay."""

    def __init__(self, settings: AlertSettings, tracks: Callable[[Key], bool]) -> None:
        self._settings, self._tracks = settings, tracks
        thresholds = (settings.advisory_mw, settings.warning_mw, settings.critical_mw)
        self._thresholds = [pair for pair in zip(Severity, thresholds, strict=True) if pair[1] > 0]

    def of_limits(self, estimate: Estimate, report: BoundaryReport) -> list[Condition]:
        """Violations and near boundaries, worst first."""
        broken = (each for violation in report.violations for each in self._broken(violation, estimate))
        return [*broken, *filter(None, map(self._near, report.boundaries))]

    def of_data(self, estimate: Estimate) -> list[Condition]:
        """What the estimator found wrong with its input."""
        rejected = sorted(estimate.rejected, key=lambda each: -abs(each.normalised_residual))
        conditions = [
            *map(self._rejected, rejected),
            *self._topology(estimate),
            *self.of_observability(estimate),
        ]
        freedom = estimate.degrees_of_freedom
        if not estimate.consistent and estimate.objective > _MISFIT * freedom > 0:
            message = (
                f"The measurements disagree (objective {estimate.objective:,.0f} for {freedom:,} degrees of"
                " freedom) and no point can be blamed: check the model and the points' sigmas."
            )
            key, ended = Key("bad_data", "fit", "all"), "The measurements agree again."
            conditions.append(self._finding(key, None, Severity.ADVISORY, message, ended))
        return conditions

    def of_observability(self, estimate: Estimate) -> list[Condition]:
        """One condition for all the buses that the measurements do not determine, if there are any."""
        unseen = np.flatnonzero(estimate.energised & ~estimate.observable)
        if not len(unseen):
            return []
        names = [estimate.grid.buses.ids[bus] for bus in unseen[:_LISTED].tolist()]
        condition = self._finding(
            Key("unobservable", "buses", "all"),
            names[0] if len(unseen) == 1 else None,
            Severity.WARNING,
            f"The measurements do not determine {_some(names, len(unseen))}; results there are guesses.",
            "Every energised bus is observable again.",
            count=len(unseen),
            members=names,
        )
        return [replace(condition, members=frozenset(names))]

    def of_source(self, source: str, reason: str) -> Condition:
        """A source that does not deliver."""
        return Condition(
            Key("source", "link", source),
            source,
            Severity.WARNING,
            Severity.WARNING,
            self._settings.source_delay_s,
            f"Source {source} does not deliver: {reason}.",
            f"Source {source} delivers again.",
            {"source": source},
        )

    def of_estimator(self, reason: str, delay_s: float) -> Condition:
        """No results that can be trusted."""
        message = f"The grid is not being watched: {reason}. Other alerts stay as they are."
        key, ended = Key("estimator", "state", "all"), "The grid is being watched again."
        return Condition(key, None, Severity.CRITICAL, Severity.CRITICAL, delay_s, message, ended)

    def without_flood(self, conditions: Iterable[Condition]) -> list[Condition]:
        """Keep a few of each group and severity, and sum up the rest of each group in one condition.

        Those already tracked keep their places, so a change of order makes no events.
        """
        kept, newcomers = [], []
        for condition in conditions:
            (kept if self._tracks(condition.key) else newcomers).append(condition)
        taken = Counter((each.key[:2], max(each.raise_to, each.holds)) for each in kept)
        surplus: dict[tuple[str, str], list[Condition]] = defaultdict(list)
        for condition in newcomers:
            group, severity = condition.key[:2], condition.raise_to
            full = sum(taken[group, each] for each in Severity if each >= severity)
            if full >= self._settings.max_per_group:
                surplus[group].append(condition)
            elif severity:
                taken[group, severity] += 1
                kept.append(condition)
        return kept + [_summary(group, members) for group, members in surplus.items()]

    def _broken(self, violation: Violation, estimate: Estimate) -> Iterator[Condition]:
        kind, element, settings = violation.kind, violation.element, self._settings
        thermal, excess = kind == "thermal", abs(violation.value - violation.limit)
        guard = (violation.sigma or 0.0) * (settings.thermal_sigmas if thermal else settings.voltage_sigmas)
        sure, likely = excess > guard, thermal or excess > guard / 2
        severity = Severity.CRITICAL if violation.observable else Severity.ADVISORY
        reading = _reading(kind, violation.value, violation.limit) + _caveat(violation.observable)
        details = _details(violation)
        if likely:
            yield Condition(
                Key("violation", kind, element),
                element,
                severity if sure else NONE,
                severity,
                settings.on_delay_s,
                f"{element} is beyond its {_LIMITS[kind]}: {reading}.",
                f"{element} is no longer beyond its {_LIMITS[kind]}.",
                details,
            )
        # A boundary's alert must not clear because things got worse. And a limit that is passed by less than
        # the measurements can show is a boundary at 0 MW, unless a generator holds the voltage there.
        key, at_zero = Key("boundary", kind, element), self._severity_at(0.0)
        covered = sure or self._tracks(Key("violation", kind, element))
        raises = likely and not covered and violation.observable and (thermal or not _held(estimate, element))
        if at_zero and (raises or self._tracks(key)):
            where = "has passed its {}" if covered else "is at its {}, within the measurements' error"
            yield Condition(
                key,
                element,
                at_zero if raises else NONE,
                at_zero,
                settings.on_delay_s,
                f"{element} {where.format(_LIMITS[kind])}: {reading}.",
                _no_longer_near(element, kind),
                details | {"distance_mw": 0.0},
                frozenset(["passed"] if sure else []),
            )

    def _near(self, boundary: Boundary) -> Condition | None:
        kind, element, distance_mw = boundary.kind, boundary.element, distance_of(boundary)
        error_mw = _DISTANCE_SIGMAS * (boundary.sigma_mw or 0.0)
        holds = self._severity_at((distance_mw - error_mw) / (1 + self._settings.hysteresis))
        if not holds:
            return None
        reading = _reading(kind, boundary.value, boundary.limit) + _caveat(boundary.observable)
        return Condition(
            Key("boundary", kind, element),
            element,
            self._severity_at(distance_mw + error_mw) if boundary.observable else NONE,
            holds,
            self._settings.on_delay_s,
            f"{element} is {distance_mw:.1f} MW from its {_LIMITS[kind]}: {reading}.",
            _no_longer_near(element, kind),
            _details(boundary) | {"distance_mw": distance_mw, "sigma_mw": boundary.sigma_mw},
        )

    def _severity_at(self, distance_mw: float) -> int:
        return max(
            (severity for severity, most_mw in self._thresholds if distance_mw <= most_mw), default=NONE
        )

    def _rejected(self, point: RejectedPoint) -> Condition:
        cause = f"; {_CAUSES[point.cause]}" if point.cause in _CAUSES else ""
        return self._finding(
            Key("bad_data", "point", point.point),
            point.element,
            Severity.ADVISORY,
            f"Point {point.point} is left out: it reads {point.value:.5g} where the others give"
            f" {point.expected:.5g}{cause}.",
            f"Point {point.point} is no longer rejected.",
            point=point.point,
            value=point.value,
            expected=point.expected,
            cause=point.cause,
        )

    def _topology(self, estimate: Estimate) -> Iterator[Condition]:
        for branch in estimate.suspect_branches:
            yield self._finding(
                Key("topology", "status", branch.element),
                branch.element,
                Severity.WARNING,
                f"{branch.element} is reported {branch.reported}, but the measurements show it"
                f" {branch.estimated}; the estimate takes it as {branch.estimated}.",
                f"The status of {branch.element} agrees with the measurements again.",
                reported=branch.reported,
                estimated=branch.estimated,
            )
        for bus in estimate.unexpected_injections:
            yield self._finding(
                Key("topology", "injection", bus),
                bus,
                Severity.WARNING,
                f"Power enters or leaves at {bus}, where the model has no load or generator in service.",
                f"The injection at {bus} agrees with the model again.",
            )

    def _finding(
        self, key: Key, element: str | None, severity: Severity, message: str, ended: str, **details: object
    ) -> Condition:
        return Condition(
            key, element, severity, severity, self._settings.data_delay_s, message, ended, details
        )


def _held(estimate: Estimate, bus: str) -> bool:
    lead = network_of(estimate.grid).topology.lead[estimate.grid.buses.ids.positions[bus]]
    return bool(estimate.operation.holding[lead])


def _summary(group: tuple[str, str], members: list[Condition]) -> Condition:
    certain = [each for each in members if each.raise_to]
    names = [str(each.key.subject) for each in certain or members]
    return Condition(
        Key(*group, None),
        None,
        max(each.raise_to for each in members),
        max(each.holds for each in members),
        members[0].on_delay_s,
        f"{len(names):,} {_GROUPS[group]}: {_some(names, len(names))}.",
        f"Beyond those with alerts of their own, no {_GROUPS[group]}.",
        {"count": len(names), "members": names[:_LISTED]}
        | ({"limit_kind": group[1]} if group[1] in _LIMITS else {}),
        frozenset(names if certain else ()),
    )


def _some(names: list[str], count: int) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {count - _NAMED:,} others" if count > _NAMED else "")


def _reading(kind: LimitKind, value: float, limit: float) -> str:
    if kind == "thermal":
        return f"{value:.1f} of {limit:.1f} MVA ({value / limit:.0%})"
    return f"{value:.4f} pu against {limit:g}"


def _caveat(observable: bool) -> str:
    return "" if observable else ", but that part of the grid is not observable, so this is a guess"


def _no_longer_near(element: str, kind: LimitKind) -> str:
    return f"{element} is no longer near its {_LIMITS[kind]}."


def _details(limit: Violation | Boundary) -> dict[str, object]:
    return {
        "limit_kind": limit.kind,
        "value": limit.value,
        "limit": limit.limit,
        "observable": limit.observable,
    }
