"""The fast path's work: a step in; an estimate, its boundaries and alert events out.

No I/O, and no decision rests on a clock of its own, so the daemon and a replay run this very code.
"""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain

import numpy as np

from gridmargin.assessors.boundaries.model_updates import Correction
from gridmargin.assessors.limits.records import Boundary, BoundaryReport, Violation
from gridmargin.assessors.margins.tracking import TrackingAssessor
from gridmargin.daemon.alarms.alerts import Alert, AlertEvent, Condition, Key, Numbering, Severity
from gridmargin.daemon.alarms.causes import switching_between
from gridmargin.daemon.alarms.contingency_rules import RISK_KINDS
from gridmargin.daemon.alarms.input_rules import DATA_KINDS, InputRules
from gridmargin.daemon.alarms.limit_rules import LIMIT_KINDS, LimitRules
from gridmargin.daemon.alarms.model_rules import KEY as MODEL_KEY
from gridmargin.daemon.alarms.model_rules import ModelRule
from gridmargin.daemon.alarms.places import touches
from gridmargin.daemon.alarms.processor import AlarmProcessor
from gridmargin.daemon.config.setup import Setup
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.realtime.estimation import Estimation
from gridmargin.daemon.runtime.checkpoint import StoredVoltages
from gridmargin.daemon.telemetry.steps import Frame, Step
from gridmargin.estimators.estimate import Estimate
from gridmargin.estimators.parameters.learned import LearnedModel
from gridmargin.estimators.parameters.learning import LearningTask
from gridmargin.grid.model import Grid
from gridmargin.grid.points import Table
from gridmargin.reports.documents import Document

CORRECTION_LIFE_S = 60.0
# However far behind the fast path is, it assesses this often: in seconds, or in frames where those are slow.
_LONGEST_DEFERRAL_S, _LONGEST_DEFERRAL_FRAMES = 0.25, 2.5

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Assessment:
    """A converged estimate and its boundaries.

    `topology` counts the earlier changes: of a status, or of which buses are unsolved or in doubt.
    """

    estimate: Estimate
    report: BoundaryReport
    topology: int
    utc: float


@dataclass(frozen=True, eq=False)
class Assignment:
    """Learning for a worker. Its result holds for as long as the count of `resets` does."""

    task: LearningTask
    grid: Grid
    resets: int


@dataclass(frozen=True, eq=False)
class StepResult:
    """How things stand after a step."""

    events: list[AlertEvent]
    numbering: Numbering
    active: list[Document]
    estimate: Estimate | None  # the last, good or not
    assessment: Assessment | None  # the last good one
    settled: bool  # whether that one can be acted on: it is of the last frame, with no event half seen
    calm: bool  # no limit calls for a warning, not even one whose on-delay still runs
    blind: str  # why the results are stale; empty while they are fresh, and while the first are awaited
    saved_alarms: Document  # what a later start needs, as of the last event
    learned: LearnedModel | None = None  # and this
    assignment: Assignment | None = None  # only after a step that `can_learn`


class Monitor:
    """An exception in a stage is logged and counted, and the frame goes without that stage's result."""

    def __init__(
        self,
        setup: Setup,
        numbering: Numbering,
        metrics: Metrics,
        saved_alarms: Document | None = None,
        voltages: StoredVoltages | None = None,
        learned: LearnedModel | None = None,
    ) -> None:
        """`saved_alarms`, `voltages` and `learned` are what the last run left."""
        self._setup, self._config, self._metrics = setup, setup.config, metrics
        self._estimation = Estimation(setup, metrics, voltages, learned)
        self._assessor = TrackingAssessor(setup.grid, setup.further)
        self._annunciator = AlarmProcessor(setup.config.alerts, numbering, saved_alarms or {})
        self._annunciator.name_by(setup.grid)
        self._book = self._annunciator.book
        self._set_rules()
        self._model_rule = ModelRule()

        self.topology = 0
        self._grid = setup.grid
        self._corrections: dict[int, tuple[float, Correction]] = {}
        self._estimate: Estimate | None = None
        self._deferred: Estimate | None = None
        self._assessment: Assessment | None = None
        self._of_limits: list[Condition] = []
        self._of_data: list[Condition] = []
        self._of_risks: list[Condition] = []
        self._risks_topology = -1
        self._unseen: set[Key] = set()  # the alerts in islands that have no estimate
        self._failure = ""  # why the last frame gave no assessment
        self._assessed_at = self._framed_at = math.nan
        self._settling_since = math.inf

    @property
    def numbering(self) -> Numbering:
        """That of the last event."""
        return self._book.numbering

    @property
    def saved_alarms(self) -> Document:
        """What a later start needs, as of the last event."""
        return self._annunciator.saved_alarms

    @property
    def learned(self) -> LearnedModel | None:
        """The newest result of learning, unless it has been reset."""
        return self._estimation.learned

    @property
    def resets(self) -> int:
        """How often it has been."""
        return self._estimation.resets

    @property
    def has_deferred(self) -> bool:
        """Whether the last estimate has yet to be assessed."""
        return self._deferred is not None

    def reload(self, setup: Setup, now: float) -> None:
        """Go on with another setup, which shares with this one whatever has not changed."""
        old, self._setup, self._config = self._setup, setup, setup.config
        self._set_rules()
        if self._estimation.reload(setup, self._assessment.estimate if self._assessment else None):
            self._model_rule.review()
            self._grid, self._corrections, self._deferred = setup.grid, {}, None
            self.topology += 1
            self._annunciator.name_by(setup.grid)
            self._annunciator.spare(now)
        if setup.grid is not old.grid or setup.further is not old.further:
            self._assessor = TrackingAssessor(setup.grid, setup.further)
            self._annunciator.spare(now)

    def _set_rules(self) -> None:
        settings = self._annunciator.settings = self._config.alerts
        self._limit_rules, self._input_rules = (
            LimitRules(settings, self._annunciator.tracks, self._book.alerts.__contains__),
            InputRules(settings),
        )

    def step(self, step: Step) -> StepResult:
        """Steps must come in the order of their time."""
        if math.isnan(self._assessed_at):
            self._assessed_at = self._framed_at = step.now
            self._annunciator.begin(step)
        self._corrections |= {each.key: (step.now, each) for each in step.corrections}
        if step.risks is not None:
            self._of_risks = self._annunciator.of_risks(step.risks, self._estimate)
            self._risks_topology = self.topology
        if step.learned is not None:
            self._estimation.adopt(step.learned)
        if step.reset is not None:
            self._estimation.reset()
            self._model_rule.review()
        if step.frame is not None:
            self._take(step.frame, step)
        elif self._deferred is not None and not step.hurried:
            self._assess(self._deferred, step)
        settling = 0 <= step.now - self._settling_since < self._config.alerts.settle_s
        events = None
        with self._stage("alerts", timed=step.frame is not None):
            events = self._decide(step, settling)
        acted = self._annunciator.act(step)
        active = self._book.active
        alerted = events is None or any(alert["kind"] == "estimator" for alert in active)
        blind = self._blindness(step.now, alerted=alerted)
        return StepResult(
            [*(events or ()), *acted],
            self.numbering,
            active,
            self._estimate,
            self._assessment,
            settled=not (settling or blind or self._failure or self._is_outdated),
            calm=all(each.raise_to < Severity.WARNING for each in self._of_limits),
            blind=blind,
            saved_alarms=self.saved_alarms,
            learned=self.learned,
            assignment=self._assignment() if step.can_learn else None,
        )

    def _assignment(self) -> Assignment | None:
        task = self._estimation.learning_task()
        return None if task is None else Assignment(task, self._grid, self.resets)

    def _take(self, frame: Frame, step: Step) -> None:
        if self._deferred is not None:
            self._metrics.skipped.labels("boundaries").inc()
        gap_s, self._framed_at, self._deferred = step.now - self._framed_at, step.now, None
        estimate = self._estimated(frame, step.now)
        self._metrics.estimates.labels("failed" if estimate is None else estimate.status).inc()
        if estimate is None:
            return
        self._note_topology(estimate, frame, step.now)
        self._estimate = estimate
        if estimate.status != "converged":
            self._failure = f"no state could be estimated ({estimate.reason or estimate.status})"
            if estimate.status == "unobservable":
                self._of_data = self._input_rules.of_observability(estimate)
        elif step.hurried and self._may_defer(step.now, gap_s) and self._follow(estimate):
            self._deferred = estimate
        else:
            self._assess(estimate, step)

    def _may_defer(self, now: float, gap_s: float) -> bool:
        last = None if self._failure else self._assessment
        return (
            last is not None
            and last.topology == self.topology
            and now - self._assessed_at < max(_LONGEST_DEFERRAL_S, _LONGEST_DEFERRAL_FRAMES * min(gap_s, 1))
        )

    def _follow(self, estimate: Estimate) -> bool:
        """Bring the limits' conditions up to this frame, without a whole assessment."""
        if estimate.settling and self._settling_since == math.inf:
            return False
        with self._stage("following"):
            if self._assessment is not None and (report := self._assessor.follow(estimate)) is not None:
                # The last assessment's state says which voltages are held: finding that anew costs as much.
                self._of_limits = self._limit_rules.conditions(self._assessment.estimate, report)
                return True
        return False

    def _assess(self, estimate: Estimate, step: Step) -> None:
        self._deferred, self._failure = None, ""
        self._settling_since = min(self._settling_since, step.now) if estimate.settling else math.inf
        self._corrections = {
            key: each for key, each in self._corrections.items() if step.now - each[0] < CORRECTION_LIFE_S
        }
        with self._stage("boundaries"):
            corrections = [correction for _, correction in self._corrections.values()]
            # An alert must not clear only because other limits have come nearer.
            watched = [(group, of) for kind, group, of in self._book.alerts if kind == "boundary" and of]
            count = self._config.boundaries.count
            report = self._assessor.track(estimate, count, corrections, step.now, watched)
            self._of_data = self._input_rules.of_data(estimate)
            self._unseen = self._alerts_unseen(estimate)
            self._follow_buses(estimate.grid, report)
            self._of_limits = self._limit_rules.conditions(estimate, report)
            self._assessment = Assessment(estimate, report, self.topology, step.utc)
            self._assessed_at = step.now

    def _follow_buses(self, grid: Grid, report: BoundaryReport) -> None:
        follow = self._annunciator.follow_buses
        follow("violation", (Key("violation", each.kind, each.element) for each in report.violations), grid)
        limits: Iterator[Violation | Boundary] = chain(report.violations, report.boundaries)
        follow("boundary", (Key("boundary", each.kind, each.element) for each in limits), grid)
        follow("topology", (each.key for each in self._of_data), grid)

    def _alerts_unseen(self, estimate: Estimate) -> set[Key]:
        """Those with a subject in an unsolved island. The lack of their conditions says nothing."""
        if not len(estimate.unsolved_buses):
            return set()
        return {
            key
            for key, alert in self._book.alerts.items()
            if key.group != "island"
            and touches(estimate.grid, self._elements_behind(alert), estimate.unsolved_buses)
        }

    def _elements_behind(self, alert: Alert) -> Iterator[str | None]:
        grid, points = self._setup.grid, self._setup.points
        yield from (alert.about.get("element"), alert.about.get("outage"))
        for name in (alert.key.subject, *alert.announced):
            if alert.key.kind == "bad_data" and (at := points.names.positions.get(name or "")) is not None:
                yield grid.ids_of(Table(points.table[at]))[points.element[at]]
            for corridor in self._setup.further.corridors:
                if name == f"corridor:{corridor.name}":
                    yield from (branch for branch, _ in corridor.branches)
            yield name

    def _estimated(self, frame: Frame, now: float) -> Estimate | None:
        with self._stage("estimate"):
            return self._estimation.update(frame, now)
        return None

    @property
    def _is_outdated(self) -> bool:
        """Whether the grid has changed since the last assessment, as it has just after a reload."""
        return self._assessment is not None and self._assessment.topology != self.topology

    def _note_topology(self, estimate: Estimate, frame: Frame, now: float) -> None:
        grid, last = estimate.grid, self._estimate
        corrected = last is not None and last.model_revision != estimate.model_revision and not frame.switched
        switching = "" if grid is self._grid else switching_between(self._grid, grid, corrected=corrected)
        if switching and self._assessment is not None and not self._is_outdated:
            self._annunciator.causes.note_switching(switching, now)
        # What the workers have found rests as much on which buses could be trusted.
        is_trusted_alike = last is None or (
            np.array_equal(last.unsolved_buses, estimate.unsolved_buses)
            and np.array_equal(last.doubtful_buses, estimate.doubtful_buses)
        )
        if switching or not is_trusted_alike:
            self.topology += 1
            self._corrections = {}
        self._grid = grid

    def _decide(self, step: Step, settling: bool) -> list[AlertEvent]:
        rules = self._input_rules
        conditions = [rules.of_source(source, reason) for source, reason in step.failed_sources.items()]
        if silence := self._blindness(step.now):
            conditions.append(rules.of_estimator(silence, 0.0))
        elif self._failure:
            conditions.append(rules.of_estimator(self._failure, self._config.alerts.source_delay_s))
        unknown = self._assessment is None or self._is_outdated
        frozen = (
            {*LIMIT_KINDS, *DATA_KINDS, MODEL_KEY.kind} if settling or self._failure or unknown else set()
        )
        if self._estimate is not None and self._estimate.status == "unobservable":
            frozen.discard("unobservable")
        conditions += [each for each in self._of_limits + self._of_data if each.key.kind not in frozen]
        if self._assessment is not None and MODEL_KEY.kind not in frozen:
            alert, delay_s = self._book.alerts.get(MODEL_KEY), self._config.alerts.data_delay_s
            conditions += self._model_rule.conditions(self._assessment.estimate, alert, step.now, delay_s)
        if not self._config.outages.enabled:
            self._of_risks = []
        elif frozen or self._risks_topology != self.topology:
            frozen.update(RISK_KINDS)
        if self._assessment is None and not (silence or self._failure):
            frozen.add("estimator")  # that of the last run stands until the grid is being watched
        return self._annunciator.decide(conditions, self._of_risks, step, frozen, self._unseen)

    def _blindness(self, now: float, *, alerted: bool = False) -> str:
        silent_s = self._config.input.silent_s
        if now - self._framed_at > silent_s:
            return f"no measurement has come for over {silent_s:g} s"
        return self._failure if alerted or now - self._assessed_at > silent_s else ""

    @contextmanager
    def _stage(self, name: str, *, timed: bool = True) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        except Exception as error:
            _log.exception("the %s stage failed", name, extra={"sort": name})
            self._metrics.errors.labels(name).inc()
            self._failure = f"the {name} stage failed ({type(error).__name__}: {error})"
        finally:
            if timed:
                self._metrics.stage_duration.labels(name).observe(time.perf_counter() - start)
