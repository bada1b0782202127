"""From conditions to alert events: floods are summed up, causes named, and the book kept.

No I/O, and no clock of its own.
"""

import math
from collections.abc import Collection, Iterable

from gridmargin.daemon.alarms.active_alarms import ActiveAlarms
from gridmargin.daemon.alarms.alerts import AlertEvent, Condition, Key, Numbering
from gridmargin.daemon.alarms.causes import Causes
from gridmargin.daemon.alarms.contingency_rules import key_of, risk_conditions
from gridmargin.daemon.alarms.flood import without_flood
from gridmargin.daemon.alarms.post_contingency import WorstViolations
from gridmargin.daemon.alarms.regrouping import Regrouping
from gridmargin.daemon.alarms.saved_state import SavedAlarms, standing_document
from gridmargin.daemon.config.settings import CLUSTER, AlertSettings
from gridmargin.daemon.telemetry.steps import Step
from gridmargin.estimators.estimate import Estimate
from gridmargin.grid.model import Grid
from gridmargin.reports.documents import Document

# After a start, sources must connect and trends be seen again before the lack of a condition means its end.
GRACE_S = 10.0


class AlarmProcessor:
    """`saved_alarms` is what a later start needs, as of the last event; and at first what the last run left."""

    def __init__(self, settings: AlertSettings, numbering: Numbering, saved_alarms: Document) -> None:
        self.settings, self.saved_alarms = settings, saved_alarms
        self.book = ActiveAlarms(numbering, settings.off_delay_s)
        self.causes = Causes(numbering.series, self.book.alerts)
        self._regrouping = Regrouping()
        self._spared: set[Key] = set()
        self._spared_until = -math.inf
        self._summed_up: dict[Key, int] = {}
        self._risks_summed_up: set[Key] = set()

    def begin(self, step: Step) -> None:
        """Before the first step: take up the alerts of the last run."""
        SavedAlarms.model_validate(self.saved_alarms).restore(
            self.book, self.causes.folded, step.now, step.utc
        )
        self.spare(step.now)

    def name_by(self, grid: Grid) -> None:
        """Take the grid whose elements the alerts are about."""
        self.book.grid, self._regrouping = grid, Regrouping()

    def follow_buses(self, kind: str, found: Iterable[Key], grid: Grid) -> None:
        """Before conditions are made of what was `found`: hand on the alerts whose buses have regrouped."""
        tracked = [*self.book.tracked, *self.causes.folded]
        for key, heir in self._regrouping.heirs(kind, tracked, found, grid).items():
            if not self.tracks(heir):
                self.book.hand_over(key, heir)
                self.causes.hand_over(key, heir)
            elif alert := self.book.alerts.get(key):
                own, other = (grid.title_of(str(each.subject)) for each in (key, heir))
                alert.ended = f"{own} is now one bus with {other}, whose alert stands for both."

    def spare(self, now: float) -> None:
        """Let the alerts that stand only get worse, for a while."""
        self._spared, self._spared_until = set(self.book.alerts), now + GRACE_S

    def tracks(self, key: Key) -> bool:
        """Whether a key has an alert, a running on-delay, or a summary that speaks for it."""
        return self.book.tracks(key) or key in self.causes.folded

    def of_risks(self, risks: WorstViolations, state: Estimate | None) -> list[Condition]:
        """The conditions of a sweep's findings, summed up."""
        if state is not None:
            found = (key_of(each.kind, each.element) for each in risks.listed)
            self.follow_buses("contingency", found, state.grid)
        return risk_conditions(risks, self.settings, self.tracks, self._risks_summed_up, state)

    def decide(
        self,
        conditions: list[Condition],
        of_risks: list[Condition],
        step: Step,
        frozen: set[str],
        unseen: Collection[Key] = (),
    ) -> list[AlertEvent]:
        """Take all that is wrong. Alerts of the `frozen` kinds stay, and `unseen` ones can only get worse."""
        most, book, causes = self.settings.max_per_group, self.book, self.causes
        title = str if book.grid is None else book.grid.title_of
        causes.note_sources(step.failed_sources.keys() - {CLUSTER})
        conditions = without_flood(conditions, most, self.tracks, self._summed_up, title) + of_risks
        conditions = causes.fold(conditions, step.now, frozen, most, title)
        book.off_delay_s = self.settings.off_delay_s
        spared = {*unseen, *(self._spared if step.now < self._spared_until else ())}
        return self._noted(
            book.update(conditions, step.now, step.utc, frozen, spared=spared, group_of=causes.group_of)
        )

    def act(self, step: Step) -> list[AlertEvent]:
        """Carry out the operators' actions."""
        return self._noted(
            [event for each in step.actions for event in self.book.act(each, step.now, step.utc)]
        )

    def _noted(self, events: list[AlertEvent]) -> list[AlertEvent]:
        if events:
            self.saved_alarms = standing_document(self.book, self.causes.folded)
        return events
