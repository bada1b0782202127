"""Periodic work on the newest settled state: model updates, and the margin to voltage collapse."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence

from gridmargin.assessors.boundaries.model_updates import Correction, update_model
from gridmargin.daemon.analysis.scheduler import Desk, end_of_rest
from gridmargin.daemon.config.settings import Config
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.publish.results import ResultPublisher
from gridmargin.daemon.realtime.monitor import Assessment, StepResult
from gridmargin.daemon.workers.executor import Executor
from gridmargin.powerflow.collapse import CollapseMargin, collapse_margin
from gridmargin.reports.documents import plain

_UPDATED_BOUNDARIES = 20
_AFTER_REVISION_S = 5.0  # the least period that a correction of the model can bring about
_MOST_TASKS = 8  # of one model update: each repeats the ranking, so more would gain nothing


class Studies:
    """Lives on the event loop. `correct` takes a topology's number and the corrections for it."""

    def __init__(
        self,
        config: Config,
        executor: Executor,
        bulletin: ResultPublisher,
        metrics: Metrics,
        correct: Callable[[int, Sequence[Correction]], None],
    ) -> None:
        self._config, self._executor, self._bulletin = config, executor, bulletin
        self._correct, self._desk = correct, Desk(metrics)

    def observe(self, outcome: StepResult) -> None:
        """Take the fast path's newest outcome."""
        if self._desk.observe(outcome):
            self._bulletin.show_collapse(None)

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

    async def _repeat(
        self, stage: str, study: Callable[[Assessment], Awaitable[None]], period_s: float
    ) -> None:
        last, rested_at, began_at = None, -math.inf, -math.inf
        while True:
            await self._desk.next_outcome()
            now, newest = time.monotonic(), self._desk.newest
            if newest is None or newest is last or now < rested_at:
                continue
            is_revised = last is not None and newest.estimate.model_revision != last.estimate.model_revision
            due_at = began_at + (min(period_s, _AFTER_REVISION_S) if is_revised else period_s)
            if last is None or now >= due_at or newest.topology != last.topology:
                last, began_at = newest, now
                await self._desk.attempt(stage, study(newest))
                rested_at = end_of_rest(now)

    async def _update_model(self, basis: Assessment) -> None:
        count, tasks = (
            min(_UPDATED_BOUNDARIES, self._config.boundaries.count),
            min(self._executor.size, _MOST_TASKS),
        )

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
            if not self._desk.is_outdated("collapse", basis):
                self._bulletin.show_collapse(plain(margin) | {"measured": plain(basis.estimate.time)})
