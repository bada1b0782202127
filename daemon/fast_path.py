"""The one thread that estimates, assesses and decides alerts."""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

from gridmargin.assessors.model_updates import Correction
from gridmargin.daemon.alerts import Action
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.monitor import Monitor, Outcome
from gridmargin.daemon.recorder import Recorder
from gridmargin.daemon.risks import Risks
from gridmargin.daemon.steps import Slot, Step

_LATE_S = 0.01  # a frame that has waited this long leaves too little of its period for every stage
_STOP_S = 3.0  # for the frame in hand

_log = logging.getLogger(__name__)


class FastPath:
    """Takes steps from `slot`, and calls `on_outcome` on the event loop for each."""

    def __init__(
        self,
        monitor: Monitor,
        metrics: Metrics,
        recorder: Recorder | None,
        on_outcome: Callable[[Outcome], None],
    ) -> None:
        self.slot = Slot(lambda stage: metrics.skipped.labels(stage).inc())
        self._monitor, self._metrics, self._recorder = monitor, metrics, recorder
        self._on_outcome = on_outcome
        self._loop = asyncio.get_running_loop()
        self._offered: deque[tuple[int, Sequence[Correction]]] = deque()
        self._warned: deque[tuple[int, Risks]] = deque(maxlen=1)
        self._asked: deque[tuple[Action, asyncio.Future[Outcome]]] = deque()
        self._faults: dict[str, str] = {}
        self._undecided: list[float] = []  # when the frames were made whose alerts are still to be decided
        self._thread = threading.Thread(target=self._run, name="fast-path", daemon=True)

    def offer(self, topology: int, corrections: Sequence[Correction]) -> None:
        """Have the next step carry these, unless the topology that they were computed in has gone."""
        self._offered.append((topology, corrections))

    def warn(self, topology: int, risks: Risks) -> None:
        """The same for what the sweep of outages has found. Newer risks replace any that wait."""
        self._warned.append((topology, risks))

    def report(self, source: str, fault: str) -> None:
        """Have every step carry a fault of something that is no input, until an empty one is reported."""
        self._faults = {name: each for name, each in (self._faults | {source: fault}).items() if each}

    async def act(self, action: Action) -> Outcome:
        """Have the next step carry an operator's action, and wait for that step's outcome."""
        self._asked.append((action, answer := self._loop.create_future()))
        return await answer

    async def run(self) -> None:
        """Work until cancelled. The outcome of the step in hand is still delivered."""
        self._thread.start()
        try:
            await asyncio.Future()
        finally:
            self.slot.close()
            await asyncio.to_thread(self._thread.join, _STOP_S)

    def _run(self) -> None:
        while (step := self.slot.take()) is not None:
            try:
                asked = [self._asked.popleft() for _ in range(len(self._asked))]
                if actions := tuple(action for action, answer in asked if not answer.cancelled()):
                    step = replace(step, actions=actions)
                outcome = self._process(self._with_news(step))
                self._loop.call_soon_threadsafe(self._deliver, outcome, [answer for _, answer in asked])
            except Exception:
                _log.exception("a step failed")
                self._metrics.errors.labels("alerts").inc()

    def _deliver(self, outcome: Outcome, answers: list[asyncio.Future[Outcome]]) -> None:
        for answer in answers:
            if not answer.done():
                answer.set_result(outcome)
        self._on_outcome(outcome)

    def _process(self, step: Step) -> Outcome:
        if step.frame is not None:
            self._undecided.append(step.now)
            step = replace(step, hurried=time.monotonic() - step.now > _LATE_S)
        if self._recorder is not None:
            self._recorder.add(step, self._monitor.numbering)
        outcome = self._monitor.step(step)
        while self._undecided and not self._monitor.has_deferred:
            self._metrics.latency.observe(time.monotonic() - self._undecided.pop())
        return outcome

    def _with_news(self, step: Step) -> Step:
        if faults := self._faults:
            step = replace(step, outages={**step.outages, **faults})
        if self._warned:
            topology, risks = self._warned.popleft()
            step = replace(step, risks=risks if topology == self._monitor.topology else None)
        while self._offered:
            topology, corrections = self._offered.popleft()
            if topology == self._monitor.topology:
                step = replace(step, corrections=(*step.corrections, *corrections))
            else:
                self._metrics.outdated.labels("model_update").inc()
        return step
