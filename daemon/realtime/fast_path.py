"""The one thread that estimates, assesses and decides alerts."""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from gridmargin.assessors.boundaries.model_updates import Correction
from gridmargin.daemon.alarms.alerts import OperatorAction
from gridmargin.daemon.alarms.post_contingency import WorstViolations
from gridmargin.daemon.config.setup import Setup
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.realtime.cadence import Cadence
from gridmargin.daemon.realtime.monitor import Assignment, Monitor, StepResult
from gridmargin.daemon.runtime.recorder import Recorder
from gridmargin.daemon.telemetry.steps import Reset, Slot, Step
from gridmargin.estimators.parameters.learned import LearnedModel

T = TypeVar("T")

_STOP_S = 3.0  # for the frame in hand

_log = logging.getLogger(__name__)


class FastPath:
    """Takes the steps that are `put`, and calls `on_outcome` on the event loop for each."""

    def __init__(
        self,
        monitor: Monitor,
        metrics: Metrics,
        recorder: Recorder | None,
        on_outcome: Callable[[StepResult], None],
    ) -> None:
        self._on_skip: Callable[[str], None] = lambda stage: metrics.skipped.labels(stage).inc()
        # Each setup's steps have their own slot, so that no frame meets the wrong point list.
        self.slot = self._newest_slot = Slot(self._on_skip)
        self._successors: deque[tuple[Slot, Setup, Recorder | None, asyncio.Event]] = deque()
        self._monitor, self._metrics, self._recorder = monitor, metrics, recorder
        self._on_outcome = on_outcome
        self._loop = asyncio.get_running_loop()
        self._corrections: deque[tuple[int, Sequence[Correction]]] = deque()
        self._violations: deque[tuple[int, WorstViolations]] = deque(maxlen=1)
        self._actions: deque[tuple[OperatorAction | Reset, asyncio.Future[StepResult]]] = deque()
        self._learned: deque[tuple[int, LearnedModel]] = deque(maxlen=1)
        self._idle_learner: asyncio.Future[Assignment] | None = None
        self._faults: dict[str, str] = {}
        self._cadence, self._frame_cost_s = Cadence(), 0.0
        self._thread = threading.Thread(target=self._run, name="fast-path", daemon=True)

    def put(self, step: Step) -> None:
        """Never waits."""
        self._newest_slot.put(step)

    def reload(self, setup: Setup, recorder: Recorder | None) -> asyncio.Event:
        """Steps from here on are of this setup. The event is set after the old one's last outcome."""
        before, self._newest_slot = self._newest_slot, Slot(self._on_skip)
        self._successors.append((self._newest_slot, setup, recorder, taken := asyncio.Event()))
        before.finish()
        return taken

    def offer(self, topology: int, corrections: Sequence[Correction]) -> None:
        """Have the next step carry these, unless the topology that they were computed in has gone."""
        self._corrections.append((topology, corrections))

    def warn(self, topology: int, violations: WorstViolations) -> None:
        """The same for post-contingency violations. Newer ones replace any that wait."""
        self._violations.append((topology, violations))

    def teach(self, resets: int, learned: LearnedModel) -> None:
        """The same for the result of an `Assignment`, unless there has been a reset since that was given."""
        self._learned.append((resets, learned))

    async def learning_task(self) -> Assignment:
        """Wait until the estimator has something to learn. For one caller at a time."""
        answer: asyncio.Future[Assignment] = self._loop.create_future()
        self._idle_learner = answer
        return await answer

    def report(self, source: str, fault: str) -> None:
        """Have every step carry a fault of something that is no input, until an empty one is reported."""
        self._faults = {name: each for name, each in (self._faults | {source: fault}).items() if each}

    async def act(self, action: OperatorAction | Reset) -> StepResult:
        """Have the next step carry an operator's action, and wait for that step's outcome."""
        answer: asyncio.Future[StepResult] = self._loop.create_future()
        self._actions.append((action, answer))
        return await answer

    async def run(self) -> None:
        """Work until cancelled. The outcome of the step in hand is still delivered."""
        self._thread.start()
        try:
            await asyncio.Future()
        finally:
            self.slot.close()
            self._newest_slot.close()
            await asyncio.to_thread(self._thread.join, _STOP_S)

    def _run(self) -> None:
        while (step := self._next_step()) is not None:
            try:
                asked = [self._actions.popleft() for _ in range(len(self._actions))]
                step = _with_actions(step, [action for action, answer in asked if not answer.cancelled()])
                # In this order, a task is made only once the result of the one before has been adopted.
                learner = self._idle_learner
                outcome = self._process(self._with_news(replace(step, can_learn=learner is not None)))
                if learner is not None and outcome.assignment is not None:
                    self._idle_learner = None
                    self._loop.call_soon_threadsafe(_answer, learner, outcome.assignment)
                self._loop.call_soon_threadsafe(self._deliver, outcome, [answer for _, answer in asked])
                self._catch_up(step)
            except Exception:
                _log.exception("a step failed")
                self._metrics.errors.labels("alerts").inc()

    def _next_step(self) -> Step | None:
        while (step := self.slot.take()) is None and self._successors:
            self.slot, setup, self._recorder, taken = self._successors.popleft()
            self._monitor.reload(setup, time.monotonic())
            self._loop.call_soon_threadsafe(taken.set)
        return step

    def _deliver(self, outcome: StepResult, answers: list[asyncio.Future[StepResult]]) -> None:
        for answer in answers:
            _answer(answer, outcome)
        self._on_outcome(outcome)

    def _process(self, step: Step) -> StepResult:
        start, waited = time.monotonic(), self._monitor.has_deferred
        if step.frame is not None:
            step = replace(step, hurried=self._cadence.is_hurried(step.now, start))
        elif waited and not self._cadence.is_due(start):
            step = replace(step, hurried=True)
        if self._recorder is not None:
            self._recorder.add(
                step, self._monitor.numbering, self._monitor.saved_alarms, self._monitor.learned
            )
        outcome = self._monitor.step(step)
        end = time.monotonic()
        self._frame_cost_s = end - start + (self._frame_cost_s if step.frame is None else 0.0)
        if step.frame is not None:
            self._metrics.latency.observe(end - step.now)
        if (waited or step.frame is not None) and not self._monitor.has_deferred:
            self._cadence.assessed(end, self._frame_cost_s)
        return outcome

    def _catch_up(self, last: Step) -> None:
        """Make an assessment that was put off, once its frame's alerts are out and no other frame waits."""
        if self._monitor.has_deferred and self.slot.is_empty and self._cadence.is_due(time.monotonic()):
            outcome = self._process(Step(last.now, last.utc, last.failed_sources))
            self._loop.call_soon_threadsafe(self._deliver, outcome, [])

    def _with_news(self, step: Step) -> Step:
        if faults := self._faults:
            step = replace(step, failed_sources={**step.failed_sources, **faults})
        if self._violations:
            topology, violations = self._violations.popleft()
            step = replace(step, post_contingency=violations if topology == self._monitor.topology else None)
        while self._corrections:
            topology, corrections = self._corrections.popleft()
            if topology == self._monitor.topology:
                step = replace(step, corrections=(*step.corrections, *corrections))
            else:
                self._metrics.outdated.labels("model_update").inc()
        if self._learned:
            resets, learned = self._learned.popleft()
            if resets == self._monitor.resets:
                step = replace(step, learned=learned)
            else:
                self._metrics.outdated.labels("learning").inc()
        return step


def _with_actions(step: Step, asked: Sequence[OperatorAction | Reset]) -> Step:
    if not asked:
        return step
    reset = next((each for each in asked if isinstance(each, Reset)), None)
    return replace(
        step, actions=tuple(each for each in asked if isinstance(each, OperatorAction)), reset=reset
    )


def _answer(question: asyncio.Future[T], answer: T) -> None:
    if not question.done():
        question.set_result(answer)
