"""Slow work on the newest settled state: model updates, the margin to collapse, and advice.

A study rests for longer than it worked, so that a machine with few cores is mostly left to the fast path.
A result is dropped if the topology changed while it was computed.
"""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from gridmargin.advisors.recommendation import Recommendation
from gridmargin.assessors.model_updates import Correction, update_model
from gridmargin.daemon.advice import recommend, still_works
from gridmargin.daemon.alerts import Severity
from gridmargin.daemon.bulletin import Bulletin
from gridmargin.daemon.documents import Document, plain, recommendation_document
from gridmargin.daemon.executor import Executor, TaskError
from gridmargin.daemon.limit_conditions import LIMIT_KINDS
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.monitor import Assessment, Outcome
from gridmargin.daemon.settings import Config
from gridmargin.powerflow.collapse import CollapseMargin, collapse_margin

T = TypeVar("T")

_REST = 3.0  # seconds of rest for each second of work
_UPDATED_BOUNDARIES = 20
_RECHECK_S = 3.0  # of a recommendation that stands
_MARGIN_OVER_WARNING = 1.5  # past the hysteresis, so that following the advice clears the warning

_log = logging.getLogger(__name__)


class Studies:
    """Lives on the event loop. `correct` takes a topology's number and the corrections for it."""

    def __init__(
        self,
        config: Config,
        executor: Executor,
        bulletin: Bulletin,
        metrics: Metrics,
        correct: Callable[[int, Sequence[Correction]], None],
    ) -> None:
        self._config, self._executor, self._bulletin, self._metrics = config, executor, bulletin, metrics
        self._correct = correct
        self._newest: Assessment | None = None  # None while there is none to act on
        self._topology = 0
        self._needs: frozenset[str] = frozenset()  # the ids of the alerts that call for advice
        self._changed = asyncio.Event()
        self._standing: Recommendation | None = None
        self._answered: frozenset[str] = frozenset()
        self._search_at = -math.inf  # when the last search for advice has had its rest
        self._said: tuple[object, ...] = ()
        margin_mw = config.advice.margin_mw
        self._margin_mw = _MARGIN_OVER_WARNING * config.alerts.warning_mw if margin_mw is None else margin_mw

    def observe(self, outcome: Outcome) -> None:
        """Take the fast path's newest outcome."""
        assessment = outcome.assessment
        self._newest = assessment if outcome.settled else None
        self._needs = frozenset(
            alert["id"]
            for alert in outcome.active
            if alert["kind"] in LIMIT_KINDS and alert["severity"] != Severity.ADVISORY.label
        )
        if assessment is not None and assessment.topology != self._topology:
            self._topology = assessment.topology
            self._bulletin.show_collapse(None)
            self._withdraw("the topology has changed")
        if outcome.blind:
            self._withdraw(outcome.blind)
        elif outcome.settled and outcome.calm and not self._needs and self._config.advice.enabled:
            self._standing = None
            self._say(_no_actions("secure", "No alert calls for action."), ("secure",))
        self._changed.set()

    async def run(self) -> None:
        """Work until cancelled."""
        workers = self._config.workers
        async with asyncio.TaskGroup() as group:
            if workers.model_update_period_s:
                group.create_task(
                    self._repeat("model_update", self._update_model, workers.model_update_period_s)
                )
            if workers.collapse_period_s:
                group.create_task(self._repeat("collapse", self._find_collapse, workers.collapse_period_s))
            if self._config.advice.enabled:
                group.create_task(self._keep_advising())

    async def _repeat(
        self, stage: str, study: Callable[[Assessment], Awaitable[None]], period_s: float
    ) -> None:
        last, rested_at, due_at = None, -math.inf, -math.inf
        while True:
            await self._next_change()
            now, newest = time.monotonic(), self._newest
            if newest is None or newest is last or now < rested_at:
                continue
            if last is None or now >= due_at or newest.topology != last.topology:
                last, due_at = newest, now + period_s
                rested_at = await self._attempt(stage, study(newest))

    async def _keep_advising(self) -> None:
        last, tried, due_at = None, frozenset[str](), -math.inf
        while True:
            await self._next_change()
            newest, needs = self._newest, self._needs
            if newest is None or not needs:
                continue
            news = last is None or not needs <= tried or newest.topology != last.topology
            has_moves = self._standing is not None and self._standing.actions
            next_at = due_at if has_moves else max(due_at, self._search_at)
            if news or (newest is not last and time.monotonic() >= next_at):
                last, tried, due_at = newest, needs, time.monotonic() + _RECHECK_S
                await self._attempt("advice", self._advise(newest, needs, urgent=news))

    async def _next_change(self) -> None:
        await self._changed.wait()
        self._changed.clear()

    async def _attempt(self, stage: str, study: Awaitable[None]) -> float:
        """Survive a study, and return when its rest is over."""
        start = time.monotonic()
        try:
            await study
        except Exception as error:
            _log.error(
                "the %s study failed: %s",
                stage,
                error,
                exc_info=not isinstance(error, TaskError),
                extra={"sort": stage},
            )
            self._metrics.errors.labels(stage).inc()
            if stage == "advice":
                self._standing = None
                self._say(_no_actions("none", "There is no advice: the advisor failed."), ("failed",))
        self._metrics.stage_duration.labels(stage).observe(time.monotonic() - start)
        return _end_of_rest(start)

    async def _update_model(self, basis: Assessment) -> None:
        count, tasks = min(_UPDATED_BOUNDARIES, self._config.boundaries.count), self._executor.size

        async def part(task: int) -> None:
            directions = max(2, tasks)
            found = await self._executor.run(update_model, basis.estimate, count, directions, task, tasks)
            self._correct(basis.topology, found)

        for result in await asyncio.gather(*map(part, range(tasks)), return_exceptions=True):
            if isinstance(result, Exception):
                raise result

    async def _find_collapse(self, basis: Assessment) -> None:
        margin = CollapseMargin("failed")
        try:
            margin = await self._executor.run(collapse_margin, basis.estimate)
        finally:
            if not self._is_outdated("collapse", basis):
                self._bulletin.show_collapse(plain(margin) | {"measured": plain(basis.estimate.time)})

    async def _advise(self, basis: Assessment, needs: frozenset[str], *, urgent: bool) -> None:
        """Keep the standing recommendation if it still works. Else search, unless the search is resting."""
        standing, state, run = self._standing, basis.estimate, self._executor.run
        if standing is not None and standing.actions:
            if await run(still_works, state, standing, self._margin_mw):
                if standing is self._standing and not needs <= self._answered:
                    self._publish(standing, needs)
                return
            if not urgent and time.monotonic() < self._search_at:
                self._withdraw("it no longer fits the state of the grid")
        if urgent or time.monotonic() >= self._search_at:
            start = time.monotonic()
            try:
                found = await run(recommend, state, self._margin_mw, self._config.advice.max_moves)
            finally:
                self._search_at = _end_of_rest(start)
            if not self._is_outdated("advice", basis) and self._needs and not self._bulletin.staleness:
                self._publish(found, needs)

    def _publish(self, found: Recommendation, needs: frozenset[str]) -> None:
        self._standing, self._answered = found, needs
        document = recommendation_document(found) | {"measured": plain(found.time), "answers": sorted(needs)}
        self._say(document, (found.status, found.actions, needs))

    def _is_outdated(self, stage: str, basis: Assessment) -> bool:
        if basis.topology != self._topology:
            self._metrics.outdated.labels(stage).inc()
        return basis.topology != self._topology

    def _withdraw(self, reason: str) -> None:
        if self._standing is not None:
            self._standing = None
            self._say(_no_actions("none", f"The recommendation is withdrawn: {reason}."), ("withdrawn",))

    def _say(self, document: Document, gist: tuple[object, ...]) -> None:
        if gist != self._said:
            self._said = gist
            self._bulletin.recommend(document)


def _end_of_rest(start: float) -> float:
    """For work that began at `start`, and has just ended."""
    now = time.monotonic()
    return now + _REST * (now - start)


def _no_actions(status: str, message: str) -> Document:
    return {"status": status, "message": message, "actions": [], "before": None, "after": None, "answers": []}
