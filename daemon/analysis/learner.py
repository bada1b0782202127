"""Runs the estimator's learning on a worker, one task at a time, and hands the results back.

A result is by name and rests on many scans, so neither switching nor a reload outdates it.
"""

import asyncio
import logging
import math
import time

from gridmargin.daemon.analysis.scheduler import Desk
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.realtime.fast_path import FastPath
from gridmargin.daemon.realtime.monitor import Assignment, StepResult
from gridmargin.daemon.workers.executor import Executor
from gridmargin.estimators.parameters.learned import LearnedModel
from gridmargin.estimators.parameters.learning import LearningTask, learn
from gridmargin.grid.model import Grid

_SHARE = 0.25  # of one worker, in the long run
# So much work may be done ahead of that share: the fit for a tap that has moved must not wait out a rest.
_AHEAD_S = 15.0
_FOR_ADVICE_S = 10.0  # how long a task that gave way stays away

_log = logging.getLogger(__name__)


def learn_on(grid: Grid, task: LearningTask) -> LearnedModel | None:
    """On a worker, which holds `grid` already: the task's scans share most of its tables."""
    return learn(task)


class Learner:
    """Lives on the event loop, for the whole run. Each task queues for a worker as the sweep's do."""

    def __init__(self, executor: Executor, fast_path: FastPath, metrics: Metrics) -> None:
        self._executor, self._fast_path, self._metrics = executor, fast_path, metrics
        self._desk = Desk(metrics)
        self._is_blind = False  # the estimator gives no state, and may be waiting for a worker's fit
        self._repaid_at = -math.inf  # when the work so far will be within its share
        self._yielding: asyncio.Task[bool] | None = None  # work that would give way to advice

    def observe(self, outcome: StepResult) -> None:
        """Take the fast path's newest outcome."""
        self._desk.observe(outcome)
        self._is_blind = outcome.estimate is not None and outcome.estimate.status != "converged"
        raised = (each.payload["kind"] for each in outcome.events if each.payload["event"] == "raised")
        if self._yielding and self._executor.size == 1 and "violation" in raised:
            self._yielding.cancel()

    async def run(self) -> None:
        """Work until cancelled. The estimator says when there is something to learn."""
        async with asyncio.TaskGroup() as group:
            while True:
                assignment = await self._fast_path.learning_task()
                # A lone worker is freed for the advice on a new violation, but only once for each task.
                for yields in (True, False):
                    start = time.monotonic()
                    work = group.create_task(self._desk.attempt("learning", self._learn(assignment)))
                    self._yielding = work if yields else None
                    await asyncio.wait([work])
                    self._repaid_at = max(self._repaid_at, start) + (time.monotonic() - start) / _SHARE
                    if not work.cancelled():
                        break
                    await asyncio.sleep(_FOR_ADVICE_S)
                await self._rest()

    async def _learn(self, assignment: Assignment) -> None:
        learned = await self._executor.run(learn_on, assignment.grid, assignment.task)
        self._metrics.learning_runs.labels("nothing" if learned is None else "learned").inc()
        if learned is not None:
            _log.info("the model has been fitted to %d scan(s)", learned.scans)
            self._fast_path.teach(assignment.resets, learned)

    async def _rest(self) -> None:
        """With no state there is no other work for the workers, and so no reason to rest."""
        while time.monotonic() < self._repaid_at - _AHEAD_S / _SHARE and not self._is_blind:
            await self._desk.next_outcome()
