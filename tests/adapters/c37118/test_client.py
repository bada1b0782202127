import asyncio
import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gridmargin.adapters.c37118 import C37118Settings, open_source, probe
from gridmargin.adapters.c37118.configuration import Configuration
from gridmargin.adapters.c37118.frames import Command, FrameScanner, read_command
from gridmargin.cli.entry import invoke
from tests.support.brokers import free_port
from tests.support.deliveries import point_list, running, until
from tests.support.phasors import configuration_bytes, data_bytes, station

HOST = "127.0.0.1"
STREAM = Configuration(1, (station(),))
VOLTS = 14635 * 9.15527


def source(port, *rows, **keys):
    settings = C37118Settings(name="pdc", protocol="c37118", host=HOST, port=port, **keys)
    return open_source(settings, point_list(*(rows or [("vm", "NORTH/V")]), source="pdc"))


@contextmanager
def pyc37(port=0):
    """Yields the port, and a function that sends one frame with a given STAT."""
    command = [sys.executable, Path(__file__).with_name("pyc37_device.py"), str(port)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, text=True, start_new_session=True) as process:
        try:
            yield (
                int(process.stdout.readline()),
                lambda stat=0: print(hex(stat), file=process.stdin, flush=True),
            )
        finally:
            os.killpg(process.pid, signal.SIGKILL)  # it forks for each client


async def test_values_and_qualities_come_from_pyc37():
    rows = [
        ("vm", "Station A/VA"),
        ("va", "Station A/VB"),
        ("im", "Station A/I1"),
        ("vm", "Station A/VA+VB+VC"),
        ("p", "Station A/ANALOG2"),
        ("status", "Station A/BREAKER 1 STATUS"),
        ("status", "Station A/BREAKER 2 STATUS"),
        ("vm", "Station A/V9"),
    ]
    with pyc37() as (port, send):
        async with running(source(port, *rows, id=7734, timeout_s=30)) as sink:
            await until(lambda: sink.readings, send)
            good = np.array([VOLTS, -120, 1092 * 0.45776, VOLTS, 1000, 0, 1, np.nan])
            assert_allclose(sink.readings[0].values, good, rtol=1e-4)
            assert sink.rejections == [("unknown_address", "P7 (line 9): the device has no 'Station A/V9'")]
            await until(lambda: np.isnan(sink.readings[-1].values[1]), lambda: send(0x2000))
            good[1] = np.nan
            assert_allclose(sink.readings[-1].values, good, rtol=1e-4)
            await until(lambda: np.isnan(sink.readings[-1].values).all(), lambda: send(0x8000))
            assert [up for up, _ in sink.links] == [True]


async def test_the_link_returns_after_pyc37_falls_silent_and_after_it_restarts():
    port = free_port()
    async with running(source(port, ("vm", "Station A/VA"), id=7734, timeout_s=1)) as sink:
        await until(lambda: sink.links)
        assert sink.links[0] == (False, f"{HOST}:{port}: Connection refused")
        with pyc37(port) as (_, send):
            await until(lambda: sink.up, send)
            await until(lambda: not sink.up)
            assert "no data for ID code 7734 in 1 s" in sink.links[-1][1]
            await until(lambda: sink.up, send)
        await until(lambda: not sink.up)
        with pyc37(port) as (_, send):
            await until(lambda: sink.up, send)
    assert sink.readings[-1].values == pytest.approx([VOLTS])


async def test_probe_lists_what_pyc37_sends():
    with pyc37() as (port, send):
        for seconds in (0.7, 10):  # the second is for a loaded machine
            probing = asyncio.create_task(probe(HOST, port, id=7734, seconds=seconds))
            await until(probing.done, lambda: send(0x2000))
            if probing.exception() is None:
                break
    values = {each.address: each for each in probing.result().values}
    assert probing.result().frames > 0
    assert len(values) == 4 + 2 + 3 + 16
    phasor, frequency = values["Station A/VC"], values["Station A/FREQ"]
    assert (phasor.value, phasor.angle_deg) == pytest.approx((VOLTS, 120), rel=1e-4)
    assert (phasor.unit, phasor.good, values["Station A/I1"].unit) == ("V", False, "A")
    assert (frequency.value, frequency.unit, frequency.good) == (62.5, "Hz", True)


async def test_probe_says_why_nothing_answered():
    with socket.socket() as mute:
        mute.bind((HOST, 0))
        port = mute.getsockname()[1]
        with pytest.raises(ConnectionRefusedError, match=f"{port}: Connection refused"):
            await probe(HOST, port, id=5, seconds=10)
        mute.listen()
        with pytest.raises(TimeoutError, match=r"no (C37\.118 configuration for ID code 5|connection)"):
            await probe(HOST, port, id=5, seconds=0.2)


class UdpDevice(asyncio.DatagramProtocol):
    def __init__(self, answer_port):
        self.answer_port = answer_port
        self.commands = []

    def connection_made(self, transport):
        self.send = transport.sendto
        self.port = transport.get_extra_info("sockname")[1]

    def datagram_received(self, data, sender):
        self.commands += map(read_command, FrameScanner().feed(data))
        client = (HOST, self.answer_port or sender[1])
        if self.commands[-1] is Command.SEND_CFG2:
            self.send(configuration_bytes(STREAM), client)
        elif self.commands[-1] is Command.DATA_ON:
            self.send(data_bytes(STREAM)[:-1], client)
            self.send(data_bytes(STREAM), client)


@asynccontextmanager
async def udp_device(answer_port=None, host=HOST):
    loop = asyncio.get_running_loop()
    transport, device = await loop.create_datagram_endpoint(lambda: UdpDevice(answer_port), (host, 0))
    try:
        yield device
    finally:
        transport.close()


@pytest.mark.parametrize("fixed_port", [False, True])
async def test_a_udp_device_is_turned_on_and_off_again(fixed_port):
    listen_port = free_port(socket.SOCK_DGRAM) if fixed_port else None
    async with udp_device(listen_port) as device:
        async with running(source(device.port, transport="udp", listen_port=listen_port)) as sink:
            await until(lambda: sink.readings)
        await until(lambda: device.commands[-1] is Command.DATA_OFF)
    assert sink.readings[0].values == [100]
    assert sink.reasons[0] == "bad_frame"


async def test_the_probe_command_asks_over_udp_and_turns_the_device_off_again(capfd):
    async with udp_device() as device:
        arguments = [
            "probe",
            "c37118",
            f"{HOST}:{device.port}",
            "--transport",
            "udp",
            "--seconds",
            "1",
            "--json",
        ]
        assert await asyncio.to_thread(invoke, [*arguments, "--id", str(STREAM.id_code)]) == 0
        await until(lambda: device.commands[-1] is Command.DATA_OFF)
    first = json.loads(capfd.readouterr().out)["values"][0]
    assert (first["address"], first["value"], first["good"]) == ("NORTH/V", 100, True)


async def test_a_spontaneous_stream_keeps_its_configuration_through_a_silence():
    ours = (HOST, free_port(socket.SOCK_DGRAM))
    listener = source(ours[1], transport="udp-spontaneous", timeout_s=0.2)
    async with udp_device() as device, running(listener) as sink:
        await until(
            lambda: sink.up, lambda: device.send(configuration_bytes(STREAM) + data_bytes(STREAM), ours)
        )
        await until(lambda: not sink.up)
        await until(lambda: sink.up, lambda: device.send(data_bytes(STREAM), ours))
    assert device.commands == []


@pytest.mark.skipif(sys.platform != "linux", reason="needs a second loopback address")
async def test_datagrams_from_another_host_are_refused():
    ours = (HOST, free_port(socket.SOCK_DGRAM))
    stream = configuration_bytes(STREAM) + data_bytes(STREAM)
    async with (
        udp_device(host="127.0.0.2") as other,
        running(source(ours[1], transport="udp-spontaneous")) as sink,
    ):
        await until(lambda: sink.rejections, lambda: other.send(stream, ours))
    assert (sink.reasons[0], sink.readings) == ("wrong_sender", [])
