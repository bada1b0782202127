"""What every slow study shares: the newest state to work on, and how its work is survived and timed."""

import asyncio
import logging
import time
from collections.abc import Awaitable

from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.realtime.monitor import Assessment, StepResult
from gridmargin.daemon.workers.executor import TaskError

_REST = 3.0  # seconds of rest for each second of work

_log = logging.getLogger(__name__)


class Desk:
    """Lives on the event loop, and follows the fast path's outcomes."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self.newest: Assessment | None = None  # None while there is none to act on
        self.topology = 0
        self._waiting: list[asyncio.Future[None]] = []

    def observe(self, outcome: StepResult) -> bool:
        """Take the fast path's newest outcome, and say whether the topology has changed."""
        self.newest, before = outcome.assessment if outcome.settled else None, self.topology
        if outcome.assessment is not None:
            self.topology = outcome.assessment.topology
        waiting, self._waiting = self._waiting, []
        for each in waiting:
            if not each.done():
                each.set_result(None)
        return self.topology != before

    async def next_outcome(self) -> None:
        """Wait for one. They come several times a second, with or without a frame."""
        self._waiting.append(asyncio.get_running_loop().create_future())
        await self._waiting[-1]

    def is_outdated(self, stage: str, basis: Assessment) -> bool:
        """Whether the topology has changed since. If so the stage's result is counted as dropped."""
        if basis.topology != self.topology:
            self._metrics.outdated.labels(stage).inc()
        return basis.topology != self.topology

    async def attempt(self, stage: str, work: Awaitable[None]) -> bool:
        """Time a piece of work, and say whether it succeeded. A failure is logged and counted."""
        start = time.monotonic()
        try:
            await work
        except Exception as error:
            unforeseen = not isinstance(error, TaskError)
            _log.error("the %s study failed: %s", stage, error, exc_info=unforeseen, extra={"sort": stage})
            self._metrics.errors.labels(stage).inc()
            return False
        finally:
            self._metrics.stage_duration.labels(stage).observe(time.monotonic() - start)
        return True


def end_of_rest(start: float) -> float:
    """For work that began at `start`, and has just ended. The rest leaves few cores to the fast path."""
    now = time.monotonic()
    return now + _REST * (now - start)
