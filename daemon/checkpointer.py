"""Reads the checkpoint at a start, and keeps it up to date."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress

from gridmargin.daemon import checkpoint
from gridmargin.daemon.bulletin import Bulletin
from gridmargin.daemon.checkpoint import Checkpoint, Voltages, read_checkpoint, write_checkpoint
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.monitor import Assessment, Outcome
from gridmargin.grid.errors import InputError

# An older checkpoint is not used. It would say how the breakers stood, and not how they stand.
LIFE_S = 900.0

_PERIOD_S = 30.0
_LEAST_GAP_S = 1.0  # after switching, and after a failure

_log = logging.getLogger(__name__)


class Checkpointer:
    """Lives on the event loop. `found` is what the last run left, if it can be used."""

    def __init__(self, bulletin: Bulletin, metrics: Metrics) -> None:
        self._path, self._bulletin, self._metrics = (
            bulletin.config.state_dir / checkpoint.FILE,
            bulletin,
            metrics,
        )
        self._newest: Assessment | None = None
        self._written: Assessment | None = None
        self._written_at = -math.inf
        self._stopping = asyncio.Event()
        self.found = None
        try:
            found = read_checkpoint(self._path)
        except InputError as error:
            self._fail(f"The estimator starts cold: {error}.")
        else:
            self.found = found if found and abs(time.time() - found.utc) < LIFE_S else None

    def observe(self, outcome: Outcome) -> None:
        """Take the fast path's newest outcome."""
        self._newest = outcome.assessment

    async def run(self, held: Callable[[], dict[str, float]]) -> None:
        """Work until `stop`. `held` gives the statuses and settings in force."""
        while not self._stopping.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(_LEAST_GAP_S):
                    await self._stopping.wait()
            newest, written = self._newest, self._written
            if newest is None or newest is written:
                continue
            is_due = self._stopping.is_set() or time.monotonic() - self._written_at >= _PERIOD_S
            if is_due or written is None or newest.topology != written.topology:
                await self._write(newest, held())

    def stop(self) -> None:
        """Write once more, and end `run`."""
        self._stopping.set()

    async def _write(self, basis: Assessment, held: dict[str, float]) -> None:
        content = Checkpoint.model_construct(
            None, utc=basis.utc, held=held, **dict(Voltages.of(basis.estimate))
        )
        try:
            await asyncio.to_thread(write_checkpoint, self._path, content)
        except OSError as error:
            self._fail(f"The checkpoint cannot be written ({error.strerror}): a restart may be cold.")
        else:
            self._written, self._written_at = basis, time.monotonic()
            self._bulletin.show_faults("checkpoint", [])

    def _fail(self, reason: str) -> None:
        _log.error("%s", reason)
        self._metrics.errors.labels("checkpoint").inc()
        self._bulletin.show_faults("checkpoint", [reason])
