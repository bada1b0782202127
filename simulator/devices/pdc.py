"""A phasor data concentrator: serves stations over C37.118 on TCP, and streams the arrays it is given."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

import numpy as np

from gridmargin.adapters.c37118.configuration import Configuration, Station, configuration_frames
from gridmargin.adapters.c37118.data import DataFrame, DataLayout
from gridmargin.adapters.c37118.frames import (
    MAX_BODY_BYTES,
    Command,
    FrameScanner,
    FrameType,
    WireFrame,
    header_frame,
    read_command,
)
from gridmargin.grid.arrays import Floats, Ints

_ROOM_FOR_STATIONS = MAX_BODY_BYTES - 8  # in a CFG-2 frame, beside TIME_BASE, NUM_PMU and DATA_RATE
_MAX_BACKLOG_BYTES = 1 << 20  # a client that falls further behind loses frames
_READ_BYTES = 1024
_CONFIGURATIONS = {
    Command.SEND_CFG1: FrameType.CFG1,
    Command.SEND_CFG2: FrameType.CFG2,
    Command.SEND_CFG3: FrameType.CFG3,
}


class Stream:
    """One port of the concentrator, with as many stations as one CFG-2 frame can describe."""

    def __init__(self, configuration: Configuration, port: int) -> None:
        self.id_code = configuration.id_code
        self.stations = configuration.stations
        self.port = port  # the real one, once started
        self._layout = DataLayout(configuration)
        now = int(time.time())
        self._answers = {
            command: b"".join(frame.encode() for frame in configuration_frames(configuration, kind, now))
            for command, kind in _CONFIGURATIONS.items()
        }
        self._answers[Command.SEND_HEADER] = header_frame("gridmargin simulator", self.id_code, now).encode()
        self._server: asyncio.Server | None = None
        self._clients: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}
        self.listeners: set[asyncio.StreamWriter] = set()  # the clients that have turned the data on

    async def start(self, host: str) -> None:
        """Begin to accept clients."""
        self._server = await asyncio.start_server(self._accept, host, self.port)
        self.port = self._server.sockets[0].getsockname()[1]

    async def close(self) -> None:
        """Drop the clients and free the port."""
        if self._server is not None:
            self._server.close()
        for writer in self._clients:
            writer.transport.abort()
        await asyncio.gather(*self._clients.values())

    def send(self, sample: DataFrame) -> None:
        """Send one data frame to those who listen."""
        if self.listeners:
            data = self._layout.encode(sample).encode()
            for writer in self.listeners:
                if not writer.is_closing() and writer.transport.get_write_buffer_size() < _MAX_BACKLOG_BYTES:
                    writer.write(data)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients[writer] = asyncio.create_task(self._serve(reader, writer))

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        scanner = FrameScanner()
        try:
            with suppress(OSError):
                while data := await reader.read(_READ_BYTES):
                    for frame in scanner.feed(data):
                        if isinstance(frame, WireFrame):
                            self._obey(frame, writer)
                            await writer.drain()
        finally:
            self.listeners.discard(writer)
            del self._clients[writer]
            writer.close()

    def _obey(self, frame: WireFrame, writer: asyncio.StreamWriter) -> None:
        # As the standard has it, a command for another ID code is ignored.
        if frame.type is not FrameType.COMMAND or frame.id_code != self.id_code:
            return
        command = read_command(frame)
        if command is Command.DATA_ON:
            self.listeners.add(writer)
        elif command is Command.DATA_OFF:
            self.listeners.discard(writer)
        elif command is not None:
            writer.write(self._answers[command])


def split_stations(stations: Sequence[Station]) -> list[tuple[Station, ...]]:
    """Cut the stations, in order, into as few streams as the 65,535-byte frame allows."""
    groups: list[list[Station]] = []
    room = 0
    for station in stations:
        if station.cfg2_bytes > room:
            groups.append([])
            room = _ROOM_FOR_STATIONS
        groups[-1].append(station)
        room -= station.cfg2_bytes
    return [tuple(group) for group in groups]


class Pdc:
    """Serves the stations on one or more `streams`, whose ID codes and ports count up from those given.

    With port 0 each stream takes a free one. Use it as an async context manager, or `start` and `close` it.
    """

    def __init__(
        self,
        stations: Sequence[Station],
        *,
        rate: int = 30,
        id_code: int = 1,
        host: str = "127.0.0.1",
        port: int = 0,
    ) -> None:
        self.host = host
        groups = split_stations(stations)
        self.streams = tuple(
            Stream(Configuration(id_code + n, group, rate), port + n if port else 0)
            for n, group in enumerate(groups)
        )
        self._nominal_hz = np.array([float(station.nominal_hz) for station in stations])
        # Where each stream starts among all stations, phasors, analogs and digital words.
        counts = [[(1, len(s.phasors), len(s.analogs), len(s.digitals)) for s in group] for group in groups]
        self._starts = np.cumsum([(0, 0, 0, 0), *(np.sum(each, axis=0) for each in counts)], axis=0).tolist()

    async def start(self) -> None:
        """Listen on every stream's port. Raises OSError if one is taken."""
        try:
            for stream in self.streams:
                await stream.start(self.host)
        except OSError:
            await self.close()
            raise

    async def close(self) -> None:
        """Drop the clients and free the ports."""
        for stream in self.streams:
            await stream.close()

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def send(
        self,
        time: float,
        magnitude: Floats,
        angle_rad: Floats,
        *,
        analog: Floats | None = None,
        digital: Ints | None = None,
        frequency_hz: Floats | float | None = None,
        stat: Ints | None = None,
    ) -> None:
        """Send one instant on every stream, without waiting. The caller sets the pace.

        Each array runs over all stations in turn. Magnitudes are volts and amperes, and NaN is absent data.
        """
        stations, phasors, analogs, words = self._starts[-1]
        analog = np.full(analogs, np.nan) if analog is None else analog
        digital = np.zeros(words, np.int64) if digital is None else digital
        stat = np.zeros(stations, np.int64) if stat is None else stat
        frequency = np.broadcast_to(self._nominal_hz if frequency_hz is None else frequency_hz, stations)
        given = [len(array) for array in (stat, magnitude, angle_rad, analog, digital)]
        if given != [stations, phasors, phasors, analogs, words]:
            raise ValueError(
                f"expected {stations} stations, {phasors} phasors, {analogs} analogs, {words} words"
            )
        rocof = np.zeros(stations)
        for stream, starts, ends in zip(self.streams, self._starts, self._starts[1:], strict=False):
            s, p, a, d = map(slice, starts, ends)
            stream.send(
                DataFrame(
                    time, stat[s], magnitude[p], angle_rad[p], frequency[s], rocof[s], analog[a], digital[d]
                )
            )
