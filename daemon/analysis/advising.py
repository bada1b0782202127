"""When the daemon seeks advice, and how long a recommendation stands.

The sequential linear program answers first. The optimal power flow then works on the same state, beside the
checks of what stands, and replaces it only if it is better.
"""

import asyncio
import math
import secrets
import time
from dataclasses import dataclass, replace

from gridmargin.advisors.recommendation import Recommendation
from gridmargin.advisors.remedial.security import Security
from gridmargin.assessors.limits.doubt import is_partial
from gridmargin.daemon.alarms.alerts import Severity
from gridmargin.daemon.alarms.limit_rules import LIMIT_KINDS
from gridmargin.daemon.alarms.places import is_in_doubt, touches
from gridmargin.daemon.alarms.wording import IN_DOUBT, some_of
from gridmargin.daemon.analysis.advice import Brief, optimise, recommend, still_works
from gridmargin.daemon.analysis.scheduler import Desk, end_of_rest
from gridmargin.daemon.config.setup import Setup
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.publish.results import ResultPublisher
from gridmargin.daemon.realtime.monitor import Assessment, StepResult
from gridmargin.daemon.workers.executor import Executor, TaskError
from gridmargin.grid.islands import islands_named
from gridmargin.grid.state import State
from gridmargin.reports.documents import Document, plain, recommendation_document, rfc3339

_RECHECK_S = 3.0  # of a recommendation that stands
_MARGIN_OVER_WARNING = 1.5  # past the hysteresis, so that following the advice clears the warning
# Where the checks are slow, a recommendation lasts this many times as long as the last one took.
_LIFE_OVER_WORK = 4.0
_SOLVER_SHARE = 0.6  # of the deadline: the rest is for checking the solver's answer


@dataclass(frozen=True)
class _Needs:
    """The ids of the alerts that call for advice."""

    limits: frozenset[str] = frozenset()
    risks: frozenset[str] = frozenset()
    broken: bool = False  # whether one is of a violation

    @property
    def ids(self) -> frozenset[str]:
        return self.limits | self.risks


@dataclass(frozen=True, eq=False)
class _Standing:
    """What is published."""

    advice: Recommendation
    brief: Brief
    method: str
    id: str
    answers: frozenset[str] = frozenset()
    renew_at: float = math.inf
    ends_at: float = math.inf


class Advising:
    """Lives on the event loop."""

    def __init__(self, setup: Setup, executor: Executor, bulletin: ResultPublisher, metrics: Metrics) -> None:
        self._setup, self._executor, self._bulletin, self._desk = setup, executor, bulletin, Desk(metrics)
        self._needs = _Needs()
        self._standing: _Standing | None = None
        self._search_at = self._optimise_at = -math.inf  # when the last of each has had its rest
        self._said: tuple[object, ...] = ()
        self._optimising: asyncio.Task[None] | None = None
        self._unhurried: asyncio.Task[bool] | None = None  # work for risks alone, which gives way to a limit

    def observe(self, outcome: StepResult) -> None:
        """Take the fast path's newest outcome."""
        settings = self._setup.config.advice
        alerts = [each for each in outcome.active if each["severity"] != Severity.ADVISORY.label]
        kinds = (*LIMIT_KINDS, *["contingency"] * settings.secure)
        state = outcome.assessment.estimate if outcome.assessment else None
        alerts = [each for each in alerts if each["kind"] in kinds]
        barred = {each["id"]: why for each in alerts if state and (why := _why_unanswerable(each, state))}
        alerts = [each for each in alerts if each["id"] not in barred]
        self._needs = needs = _Needs(
            frozenset(each["id"] for each in alerts if each["kind"] in LIMIT_KINDS),
            frozenset(each["id"] for each in alerts if each["kind"] == "contingency"),
            any(each["kind"] == "violation" for each in alerts),
        )
        if needs.broken and self._unhurried:
            self._unhurried.cancel()
        if self._desk.observe(outcome):
            self._withdraw(next(iter(barred.values()), "the topology has changed"))
        if outcome.blind:
            self._withdraw(outcome.blind)
        elif outcome.settled and (barred or outcome.calm) and not needs.ids and settings.enabled:
            self._forget()
            status, message = "secure", "No alert calls for action."
            if barred:
                status, message = "none", f"There is no advice: {next(iter(barred.values()))}."
            elif state and state.unsolved_islands:
                status = "none" if is_partial(state) else status
                message += f" Nothing is known of {islands_named(state.grid, state.unsolved_islands)}."
            self._say(_no_actions(status, message), (status, message))
        elif standing := self._standing:
            if time.monotonic() >= standing.ends_at:
                self._withdraw("it has expired")
            elif needs.risks and not _answerable(needs, standing.brief):
                self._withdraw("its alerts have cleared")

    async def run(self) -> None:
        """Work until cancelled."""
        async with asyncio.TaskGroup() as self._group:
            last, tried, due_at = None, frozenset[str](), -math.inf
            while True:
                await self._desk.next_outcome()
                newest, needs = self._desk.newest, self._needs
                if newest is None or not needs.ids or not self._setup.config.advice.enabled:
                    continue
                # Risks come and go in numbers, and can wait for the search to have had its rest.
                news = last is None or not needs.limits <= tried or newest.topology != last.topology
                has_moves = self._standing is not None and self._standing.advice.actions
                next_at = due_at if has_moves else max(due_at, self._search_at)
                if news or (newest is not last and time.monotonic() >= next_at):
                    last, tried, due_at = newest, needs.limits, time.monotonic() + _RECHECK_S
                    await self._attend(newest, needs, urgent=news)

    async def _attend(self, basis: Assessment, needs: _Needs, *, urgent: bool) -> None:
        work = self._group.create_task(
            self._desk.attempt("advice", self._advise(basis, needs, urgent=urgent))
        )
        self._unhurried = work if needs.risks and not needs.broken else None
        await asyncio.wait([work])
        if not (work.cancelled() or work.result()):
            self._forget()
            self._say(_no_actions("none", "There is no advice: the advisor failed."), ("failed",))

    async def _advise(self, basis: Assessment, needs: _Needs, *, urgent: bool) -> None:
        """Keep the standing recommendation if it still works. Else search, unless the search is resting."""
        standing, start = self._standing, time.monotonic()
        if urgent and self._optimising and self._executor.size == 1:
            self._optimising.cancel()
        if standing is not None and standing.advice.actions:
            answers = _answerable(needs, standing.brief)
            renews = start >= standing.renew_at
            works = await self._executor.run(
                still_works, basis.estimate, standing.advice, standing.brief, renews
            )
            if standing is not self._standing:
                return
            # A violation that it does not foresee has a search of its own, with no risk to share the moves.
            if works and not (
                needs.broken and standing.brief.secures and not needs.limits <= standing.answers
            ):
                if renews or not answers <= standing.answers:
                    self._publish(replace(standing, answers=answers), start if renews else None)
                return
            self._withdraw("it no longer fits the state of the grid")
        if urgent or time.monotonic() >= self._search_at:
            await self._search(basis, needs)

    async def _search(self, basis: Assessment, needs: _Needs) -> None:
        """For what is broken now, if anything can be done about that, and else for the risks too."""
        start, brief = time.monotonic(), self._brief(secure=bool(needs.risks) and not needs.broken)
        if self._optimising:
            self._optimising.cancel()
        try:
            found = await self._executor.run(recommend, basis.estimate, brief)
            if needs.risks and not (brief.secures or found.actions):
                brief = self._brief(secure=True)
                found = await self._executor.run(recommend, basis.estimate, brief)
        finally:
            self._search_at = end_of_rest(start)
        if self._desk.is_outdated("advice", basis) or not self._needs.ids or self._bulletin.staleness:
            return
        standing = _Standing(found, brief, "slp", secrets.token_hex(4), _answerable(needs, brief))
        self._publish(standing, start)
        # It cures what is broken now. A lone worker is not tied up to better what is cured already.
        worthwhile = found.before.violations and (self._executor.size > 1 or found.after.violations)
        if worthwhile and self._setup.config.advice.opf_deadline_s and time.monotonic() >= self._optimise_at:
            self._optimising = self._group.create_task(self._try_to_better(basis, standing))

    async def _try_to_better(self, basis: Assessment, rival: _Standing) -> None:
        start = time.monotonic()
        try:
            await self._desk.attempt("opf", self._optimise(basis, rival))
        finally:
            self._optimise_at = end_of_rest(start)

    async def _optimise(self, basis: Assessment, rival: _Standing) -> None:
        run, deadline_s = self._executor.run, self._setup.config.advice.opf_deadline_s
        try:
            async with asyncio.timeout(deadline_s):  # the executor ends the worker of a cancelled task
                found = await run(
                    optimise, basis.estimate, rival.brief, rival.advice, _SOLVER_SHARE * deadline_s
                )
        except TimeoutError:
            raise TaskError(f"it was stopped after {deadline_s:g} s") from None
        # The grid has moved on meanwhile.
        start, newest = time.monotonic(), self._desk.newest
        if found is None or newest is None:
            return
        if await run(still_works, newest.estimate, found, rival.brief, False):
            standing = self._standing
            if standing and standing.id == rival.id and not self._desk.is_outdated("opf", basis):
                self._publish(
                    _Standing(found, rival.brief, "opf", secrets.token_hex(4), standing.answers), start
                )

    def _brief(self, *, secure: bool) -> Brief:
        setup, config = self._setup, self._setup.config
        margin_mw, security = config.advice.margin_mw, None
        if config.outages.enabled:
            security = Security(secure, setup.outages, config.outages.distributed_slack, first=setup.umbrella)
        margin_mw = _MARGIN_OVER_WARNING * config.alerts.warning_mw if margin_mw is None else margin_mw
        return Brief(margin_mw, config.advice.max_moves, setup.controls, security)

    def _publish(self, standing: _Standing, checked_at: float | None) -> None:
        """With `checked_at`, the start of the work that confirmed it, its life begins anew."""
        advice, now = standing.advice, time.monotonic()
        if checked_at is not None and advice.actions:
            life_s = max(self._setup.config.advice.valid_s, _LIFE_OVER_WORK * (now - checked_at))
            standing = replace(standing, renew_at=now + life_s / 3, ends_at=now + life_s)
        self._standing = standing
        document = recommendation_document(advice) | {
            "id": standing.id if advice.actions else None,
            "method": standing.method,
            "measured": plain(advice.time),
            "expires": rfc3339(time.time() + standing.ends_at - now) if advice.actions else None,
            "answers": sorted(standing.answers),
        }
        self._say(document, (advice.status, advice.actions, standing.answers, standing.ends_at))

    def _withdraw(self, reason: str) -> None:
        if self._standing is not None:
            self._forget()
            self._say(_no_actions("none", f"The recommendation is withdrawn: {reason}."), ("withdrawn",))

    def _forget(self) -> None:
        self._standing = None
        if self._optimising:
            self._optimising.cancel()

    def _say(self, document: Document, gist: tuple[object, ...]) -> None:
        if gist != self._said:
            self._said = gist
            self._bulletin.recommend(document)


def _why_unanswerable(alert: Document, state: State) -> str:
    """Why no advice may rest on an alert, if so. It goes by the state, which an alert's own fields lag."""
    if not (len(state.doubtful_buses) or len(state.unsolved_buses)):
        return ""
    grid, subjects = state.grid, alert.get("members") or [alert["element"]]
    told = some_of(subjects, len(subjects), grid.title_of)
    if all(touches(grid, (each, alert.get("outage")), state.unsolved_buses) for each in subjects):
        return f"there is no estimate of {told}"
    in_doubt = all(is_in_doubt(state, (each, alert.get("outage"))) for each in subjects)
    if in_doubt or (alert["element"] and alert.get(IN_DOUBT)):
        return f"the topology is in doubt near {told}"
    return ""


def _answerable(needs: _Needs, brief: Brief) -> frozenset[str]:
    return needs.ids if brief.secures else needs.limits


def _no_actions(status: str, message: str) -> Document:
    return {"status": status, "message": message, "actions": [], "before": None, "after": None, "answers": []}
