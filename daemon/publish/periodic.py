"""A task that runs on demand, at least once in each period, and once more when it is stopped."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from gridmargin.daemon.metrics import Metrics

_log = logging.getLogger(__name__)


class PeriodicTask:
    """`async for _ in task`, on the event loop. The first iteration begins at once."""

    def __init__(self, period_s: float, metrics: Metrics) -> None:
        self._period_s, self._metrics = period_s, metrics
        self._due = asyncio.Event()
        self._due.set()
        self.stopping = self._ended = False

    def hasten(self) -> None:
        """Start the next iteration as soon as the present one is over."""
        self._due.set()

    def stop(self) -> None:
        """The next iteration is the last."""
        self.stopping = True
        self._due.set()

    def __aiter__(self) -> "PeriodicTask":
        return self

    async def __anext__(self) -> None:
        if self._ended:
            raise StopAsyncIteration
        timer = asyncio.get_running_loop().call_later(self._period_s, self._due.set)
        await self._due.wait()
        timer.cancel()
        self._due.clear()
        self._ended = self.stopping

    @contextmanager
    def survived(self, work: str) -> Iterator[None]:
        """An iteration that fails is logged and counted, and the next one comes."""
        try:
            yield
        except Exception:
            _log.exception("%s failed", work)
            self._metrics.errors.labels("publish").inc()
