"""Which faults of the input call for an alert: the estimator's findings, and sources that have stopped."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridmargin.daemon.alerts import Condition, Key, Severity
from gridmargin.daemon.flood import MOST_LISTED, some_of
from gridmargin.daemon.settings import CLUSTER, AlertSettings
from gridmargin.estimators.estimate import Estimate
from gridmargin.estimators.findings import RejectedPoint

DATA_KINDS = ("bad_data", "topology", "unobservable")

# The chi-squared test fails on some clean frames by design. This far over its mean, it is no chance.
_MISFIT = 2.0
_CAUSES = {
    "sign": "its sign looks reversed",
    "scale": "its scale or unit looks wrong",
    "frozen": "it looks frozen",
    "clock": "its clock looks unlocked",
    "implausible": "no grid could give that value",
}


class InputRules:
    """These conditions are there or not, so they have delays but no hysteresis."""

    def __init__(self, settings: AlertSettings) -> None:
        self._settings = settings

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
        names = [estimate.grid.buses.ids[bus] for bus in unseen[:MOST_LISTED].tolist()]
        condition = self._finding(
            Key("unobservable", "buses", "all"),
            names[0] if len(unseen) == 1 else None,
            Severity.WARNING,
            f"The measurements do not determine {some_of(names, len(unseen))}; results there are guesses.",
            "Every energised bus is observable again.",
            count=len(unseen),
            members=names,
        )
        return [replace(condition, members=frozenset(names))]

    def of_source(self, source: str, reason: str) -> Condition:
        """A source that does not deliver."""
        message, ended = f"Source {source} does not deliver: {reason}.", f"Source {source} delivers again."
        if source == CLUSTER:
            message, ended = f"Slow work runs on local processes: {reason}.", "The cluster is in use again."
        return Condition(
            Key("source", "link", source),
            source,
            Severity.WARNING,
            Severity.WARNING,
            self._settings.source_delay_s,
            message,
            ended,
            {"source": source},
        )

    def of_estimator(self, reason: str, delay_s: float) -> Condition:
        """No results that can be trusted."""
        message = f"The grid is not being watched: {reason}. Other alerts stay as they are."
        key, ended = Key("estimator", "state", "all"), "The grid is being watched again."
        return Condition(key, None, Severity.CRITICAL, Severity.CRITICAL, delay_s, message, ended)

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
        for branch in (each for each in estimate.suspect_branches if each.instead_of is None):
            others = [each.element for each in estimate.suspect_branches if each.instead_of == branch.element]
            doubt = f" It could as well be {some_of(others, len(others))} that is open." if others else ""
            yield self._finding(
                Key("topology", "status", branch.element),
                branch.element,
                Severity.WARNING,
                f"{branch.element} is reported {branch.reported}, but the measurements show it"
                f" {branch.estimated}; the estimate takes it as {branch.estimated}.{doubt}",
                f"The status of {branch.element} agrees with the measurements again.",
                reported=branch.reported,
                estimated=branch.estimated,
                alternatives=others[:MOST_LISTED],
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
