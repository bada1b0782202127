"""What the simulated IEC 104 station and DNP3 outstation share: masters, and what each has yet to be told."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmargin.grid.arrays import Bools, Floats, Ints

MAX_MASTERS = 16
# Steps with a status change that wait for a slow master. Beyond this, only the latest state is sent.
_MAX_WAITING_STEPS = 1000

_log = logging.getLogger(__name__)


class PointChanges(NamedTuple):
    """New values for some of a server's addresses."""

    positions: Ints
    values: Floats
    time: float


class Backlog:
    """What one master has yet to be told: every status change, and the latest of each other value."""

    def __init__(self, is_status: Bools) -> None:
        self._is_status = is_status
        self._steps: deque[PointChanges] = deque()
        self._is_due = np.zeros(len(is_status), np.bool_)
        self._values = np.full(len(is_status), np.nan)
        self._time = 0.0
        self.waiting = asyncio.Event()

    def add(self, changed: Bools, values: Floats, time: float) -> None:
        """Note one step of the simulation."""
        self._values, self._time = values, time
        self._is_due |= changed & ~self._is_status
        statuses = np.flatnonzero(changed & self._is_status)
        if len(statuses):
            self._steps.append(PointChanges(statuses, values[statuses], time))
        if len(self._steps) > _MAX_WAITING_STEPS:
            self._is_due[self._steps.popleft().positions] = True
        if changed.any():
            self.waiting.set()

    def take(self) -> list[PointChanges]:
        """Hand over all that waits, oldest first."""
        due = np.flatnonzero(self._is_due)
        changes = [*self._steps, PointChanges(due, self._values[due], self._time)]
        self._steps.clear()
        self._is_due[:] = False
        self.waiting.clear()
        return changes


class TelecontrolServer(ABC):
    """Serves values to any masters that connect, and reports those that change."""

    def __init__(self, addresses: Sequence[tuple[object, int]], is_status: Bools | Sequence[bool]) -> None:
        self._is_status = np.array(is_status, np.bool_)
        if len(addresses) != len(self._is_status):
            raise ValueError(f"{len(addresses)} addresses, but {len(self._is_status)} status flags")
        if len(set(addresses)) != len(addresses):
            raise ValueError("an address is given twice")
        self._values = np.full(len(addresses), np.nan)
        self._masters: dict[asyncio.Task[None], Backlog] = {}
        self._server: asyncio.Server | None = None

    async def start(self, host: str = "127.0.0.1", port: int = 0) -> int:
        """Listen, and return the port: a free one if `port` is 0."""
        self._server = await asyncio.start_server(self._accept, host, port)
        return int(self._server.sockets[0].getsockname()[1])

    def publish(self, values: Floats, at: float | None = None) -> None:
        """Set raw values, one for each address, as of POSIX time `at` or now. NaN is sent as not good."""
        values = np.array(values, np.float64)
        if values.shape != self._values.shape:
            raise ValueError(f"expected {len(self._values)} values, not {values.shape}")
        values[np.abs(values) > np.finfo(np.float32).max] = np.nan
        changed = (values != self._values) & ~(np.isnan(values) & np.isnan(self._values))
        self._values = values
        for backlog in self._masters.values():
            backlog.add(changed, values, time.time() if at is None else at)

    async def close(self) -> None:
        """Stop listening and drop every master. `start` may be called again."""
        if self._server is not None:
            self._server.close()
            self._server = None
        for task in self._masters:
            task.cancel()
        await asyncio.gather(*self._masters, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._server is None or len(self._masters) >= MAX_MASTERS:
            writer.transport.abort()
            return
        backlog = Backlog(self._is_status)
        task = asyncio.create_task(self._serve_to_the_end(reader, writer, backlog))
        self._masters[task] = backlog
        task.add_done_callback(self._masters.pop)
        task.add_done_callback(lambda _: writer.transport.abort())

    async def _serve_to_the_end(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, backlog: Backlog
    ) -> None:
        try:
            await self._serve(reader, writer, backlog)
        except* OSError as errors:
            _log.debug("a master left: %s", errors.exceptions[0])

    @abstractmethod
    async def _serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, backlog: Backlog
    ) -> None:
        """Speak to one master until the connection fails with OSError."""


def byte_columns(numbers: Ints | Floats, dtype: str) -> NDArray[np.uint8]:
    """A row of bytes for each number."""
    return numbers.astype(dtype).view(np.uint8).reshape(-1, np.dtype(dtype).itemsize)
