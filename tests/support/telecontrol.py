"""The test bench of the IEC 104 and DNP3 masters: a sink, peers in their own processes, and a wire tap."""

import asyncio
import json
import math
import os
import shutil
import socket
import subprocess
import sys
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

import pytest

from gridmargin.grid.formats.point_file import build_points
from tests.support.cases import matpower_grid
from tests.support.deliveries import PATIENCE_S, Deliveries, running, until


def points_at(addresses, kind="status"):
    """A point of source "rtu" for each address, after one point that belongs to no source."""
    element = "branch:1-4-1" if kind == "status" else "bus:1"
    rows = [{"point": "other", "kind": "vm", "element": "bus:1"}]
    rows += [
        {"point": f"P{at}", "kind": kind, "element": element, "source": "rtu", "address": address}
        for at, address in enumerate(addresses)
    ]
    return build_points(matpower_grid("case9"), rows, "points.csv")


class Record(Deliveries):
    """A sink that keeps each address's values and times. A value that is not good is kept as None."""

    def __init__(self, points):
        super().__init__()
        self._addresses = points.address
        self.values = {address: [] for address in points.address if address}
        self.times = {address: [] for address in self.values}

    def reported(self, source, readings):
        assert self.up, "values came while the link was down"
        assert len(set(readings.points)) == len(readings.points), "one reading has a point twice"
        for point, value in zip(readings.points, readings.values.tolist(), strict=True):
            self.values[self._addresses[point]].append(None if math.isnan(value) else value)
            self.times[self._addresses[point]].append(readings.time)

    def latest(self):
        return {address: values[-1] for address, values in self.values.items() if values}

    async def shows(self, expected):
        """Wait until these are the latest values."""
        with suppress(AssertionError):
            await until(lambda: expected.items() <= self.latest().items())
        latest = self.latest()
        assert {address: latest.get(address, "nothing") for address in expected} == expected

    async def goes_down(self, cause):
        """Wait until the link is reported down for this cause."""

        def is_reported():
            return any(not up and cause in reason for up, reason in self.links)

        with suppress(AssertionError):
            await until(is_reported)
        assert is_reported(), self.links

    async def rejects(self, reason):
        """Wait for a rejection with this reason, and return its detail."""
        await until(lambda: reason in self.reasons)
        return dict(self.rejections)[reason]


@asynccontextmanager
async def recorded(open_source, settings, addresses):
    points = points_at(addresses)
    async with running(open_source(settings, points), Record(points)) as record:
        yield record
    assert not [reason for _, reason in record.links if "internal error" in reason]


@contextmanager
def reserved_port():
    """A port that refuses connections until a server of ours, with SO_REUSEADDR, listens on it."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


@asynccontextmanager
async def serving(handle, **options):
    """Run `handle(reader, writer)` for each connection to the port that this yields."""
    tasks = []

    async def serve(reader, writer):
        try:
            with suppress(ConnectionError, asyncio.IncompleteReadError):
                await handle(reader, writer)
        finally:
            writer.transport.abort()

    def accept(reader, writer):
        tasks.append(asyncio.create_task(serve(reader, writer)))

    server = await asyncio.start_server(accept, "127.0.0.1", 0, **options)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for task in tasks:
            task.cancel()
        for outcome in await asyncio.gather(*tasks, return_exceptions=True):
            if isinstance(outcome, Exception):
                raise outcome


@asynccontextmanager
async def tapped(port):
    """Yield a port that relays to `port`, and the bytes that clients have sent through it."""
    sent = bytearray()

    async def copy(reader, writer, kept):
        with suppress(ConnectionError):
            while data := await reader.read(65536):
                kept += data
                writer.write(data)
        writer.close()

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        try:
            await asyncio.gather(copy(reader, far_writer, sent), copy(far_reader, writer, bytearray()))
        finally:
            far_writer.close()

    async with serving(relay) as near_port:
        yield near_port, sent


class Peer:
    """Calls the functions of a script in this folder. The native stacks have threads, and may crash."""

    def __init__(self, process):
        self.process = process

    async def call(self, function, *arguments):
        self.process.stdin.write(json.dumps([function, *arguments]).encode() + b"\n")
        async with asyncio.timeout(PATIENCE_S):
            while line := await self.process.stdout.readline():
                if line.startswith(b"= "):
                    return json.loads(line[2:])
        raise AssertionError(f"the peer died in {function}")


@asynccontextmanager
async def peer(script):
    process = await asyncio.create_subprocess_exec(
        sys.executable,
        Path(__file__).with_name(f"{script}.py"),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        limit=2**22,
    )
    try:
        yield Peer(process)
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


async def most_work_in_one_turn(count, total):
    """How far `count()` rises between two turns of the event loop, on its way to `total`."""
    most, before = 0, count()
    async with asyncio.timeout(PATIENCE_S):
        while before < total:
            await asyncio.sleep(0)
            most, before = max(most, count() - before), count()
    return most


def tshark(capture, shown, *options):
    """What tshark prints for the packets that pass a display filter."""
    if shutil.which("tshark") is None:
        pytest.skip("tshark is not installed")
    command = ["tshark", "-n", "-r", capture, "-Y", shown, *options]
    environment = os.environ | {"TZ": "UTC"}
    return subprocess.run(command, capture_output=True, check=True, text=True, env=environment).stdout
