"""An IEC 104 station that serves the simulator's values, and the server that DNP3 shares with it."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmargin.adapters.iec104.asdu import HEADER, INTERROGATION, NEGATIVE, Cause
from gridmargin.adapters.iec104.link import Link
from gridmargin.adapters.iec104.settings import GLOBAL_ADDRESS
from gridmargin.adapters.iec104.source import parse_address
from gridmargin.grid.arrays import Bools, Floats, Ints

MAX_MASTERS = 16
# Steps with a status change that wait for a slow master. Beyond this, only the latest state is sent.
_MAX_WAITING_STEPS = 1000

_MAX_ASDU_BYTES = 249
_INVALID = 0x80
_DOUBLE_POINT, _SHORT_FLOAT = 3, 13  # type identifications
# The standard's t3 and t1.
_KEEPALIVE_S = 20.0
_TIMEOUT_S = 15.0

_log = logging.getLogger(__name__)


class Change(NamedTuple):
    """New values for some of a server's addresses."""

    positions: Ints
    values: Floats
    time: float


class Backlog:
    """What one master has yet to be told: every status change, and the latest of each other value."""

    def __init__(self, is_status: Bools) -> None:
        self._is_status = is_status
        self._steps: deque[Change] = deque()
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
            self._steps.append(Change(statuses, values[statuses], time))
        if len(self._steps) > _MAX_WAITING_STEPS:
            self._is_due[self._steps.popleft().positions] = True
        if changed.any():
            self.waiting.set()

    def take(self) -> list[Change]:
        """Hand over all that waits, oldest first."""
        due = np.flatnonzero(self._is_due)
        changes = [*self._steps, Change(due, self._values[due], self._time)]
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


class Iec104Station(TelecontrolServer):
    """Statuses go as double points and the rest as floats.

    Changes carry no time tag: some masters ignore a report whose type is not that of the interrogation.
    """

    def __init__(self, addresses: Sequence[str], is_status: Bools | Sequence[bool], *, id: int = 1) -> None:
        """Common address `id` answers even if none of the addresses names it."""
        parsed = [parse_address(address) for address in addresses]
        super().__init__(parsed, is_status)
        self._station, self._item = np.array(parsed, np.int64).reshape(-1, 2).T
        self._stations = sorted({id, *self._station.tolist()})

    async def _serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, backlog: Backlog
    ) -> None:
        link = Link(reader, writer, keepalive_s=_KEEPALIVE_S, timeout_s=_TIMEOUT_S)
        link.accept()
        # One sender at a time, so that an old value never follows a newer one.
        turn = asyncio.Lock()

        async def report() -> None:
            while True:
                await backlog.waiting.wait()
                async with turn:
                    for message in self._reports(backlog):
                        await link.send(message)

        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(report())
                while True:
                    request = await link.receive()
                    async with turn:
                        for message in [*self._reports(backlog), *self._answers(request)]:
                            await link.send(message)
        finally:
            await link.close()

    def _reports(self, backlog: Backlog) -> Iterator[bytes]:
        for positions, values, _ in backlog.take():
            yield from self._messages(positions, values, Cause.SPONTANEOUS)

    def _answers(self, request: bytes) -> Iterator[bytes]:
        if len(request) < HEADER.size or len(request) > _MAX_ASDU_BYTES:
            return
        type_id, count, cause, originator, asked = HEADER.unpack_from(request)

        def mirror(cause: int, station: int) -> bytes:
            return HEADER.pack(type_id, count, cause, originator, station) + request[HEADER.size :]

        if type_id != INTERROGATION:
            yield mirror(Cause.UNKNOWN_TYPE | NEGATIVE, asked)
        elif cause != Cause.ACTIVATION:
            yield mirror(Cause.UNKNOWN_CAUSE | NEGATIVE, asked)
        elif asked != GLOBAL_ADDRESS and asked not in self._stations:
            yield mirror(Cause.UNKNOWN_STATION | NEGATIVE, asked)
        else:
            for station in self._stations if asked == GLOBAL_ADDRESS else [asked]:
                positions = np.flatnonzero(self._station == station)
                yield mirror(Cause.CONFIRMATION, station)
                yield from self._messages(positions, self._values[positions], Cause.INTERROGATED)
                yield mirror(Cause.TERMINATION, station)

    def _messages(self, positions: Ints, values: Floats, cause: Cause) -> Iterator[bytes]:
        for station in np.unique(self._station[positions]).tolist():
            for is_status, type_id in ((True, _DOUBLE_POINT), (False, _SHORT_FLOAT)):
                chosen = (self._station[positions] == station) & (self._is_status[positions] == is_status)
                records = _records(self._item[positions[chosen]], values[chosen], is_status)
                most = (_MAX_ASDU_BYTES - HEADER.size) // records.shape[1]
                for start in range(0, len(records), most):
                    part = records[start : start + most]
                    yield HEADER.pack(type_id, len(part), cause, 0, station) + part.tobytes()


def byte_columns(numbers: Ints | Floats, dtype: str) -> NDArray[np.uint8]:
    """A row of bytes for each number."""
    return numbers.astype(dtype).view(np.uint8).reshape(-1, np.dtype(dtype).itemsize)


def _records(items: Ints, values: Floats, is_status: bool) -> NDArray[np.uint8]:
    """A row for each information object: its address, value and quality."""
    is_bad = np.isnan(values)
    if is_status:
        fields = [byte_columns(np.where(is_bad, _INVALID, np.where(values != 0, 2, 1)), "u1")]
    else:
        fields = [byte_columns(np.nan_to_num(values), "<f4"), byte_columns(is_bad * _INVALID, "u1")]
    return np.hstack([byte_columns(items, "<u4")[:, :3], *fields])
