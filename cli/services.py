"""The commands that run until they are stopped."""

import asyncio
import os
import signal
from collections.abc import Coroutine
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridmargin.cli.broker import broker_host, client_of
from gridmargin.cli.terminal import ANSWERED, NO_ANSWER, complain, counted, held_remarks
from gridmargin.daemon.config import load_config
from gridmargin.daemon.setup import MQTT_SOURCES, Setup, prepare
from gridmargin.grid.errors import InputError, Problem

if TYPE_CHECKING:
    from gridmargin.simulator.devices import Device


async def until_stopped(work: Coroutine[Any, Any, object], seconds: float | None = None) -> bool:
    """Run until the work ends, the time is up, or SIGTERM or Ctrl-C comes. Whether a signal came."""
    loop, task, signalled = asyncio.get_running_loop(), asyncio.ensure_future(work), False

    def stop() -> None:
        nonlocal signalled
        # A second signal must not cut the tidying up short.
        if not signalled:
            task.cancel()
        signalled = True

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        loop.add_signal_handler(number, stop)
    if seconds is not None:
        loop.call_later(seconds, task.cancel)
    with suppress(asyncio.CancelledError):
        await task
    return signalled


def run_daemon(path: Path) -> int:
    """`run`"""
    from gridmargin.daemon.service import run

    run(load_config(path))
    return ANSWERED


def run_simulator(path: Path, seconds: float | None, seed: int) -> int:
    """`simulate`"""
    from gridmargin.simulator.feed import FRAME_RATE, Feed
    from gridmargin.simulator.plant import NoSolutionError, Plant

    setup = prepare(load_config(path))
    devices, mqtt = devices_of(setup, FRAME_RATE), setup.config.mqtt
    try:
        plant = Plant(setup.grid, setup.points, seed)
    except NoSolutionError as error:
        complain(
            [f"error: {setup.config.grid}: nothing to simulate, for the power flow has no solution: {error}"]
        )
        return NO_ANSWER

    async def serve() -> None:
        async with AsyncExitStack() as stack:
            await start_devices(setup, devices, stack)
            held_remarks().show()
            complain(_served(setup))
            await Feed(plant, setup.points, devices, partial(client_of, mqtt), mqtt.prefix).run()

    asyncio.run(until_stopped(serve(), seconds))
    return ANSWERED


def devices_of(setup: Setup, rate: int) -> "list[Device]":
    """A simulated device for each source. Raises InputError with all that cannot be simulated."""
    from gridmargin.simulator.devices import UnservableError, device_for, loopback

    config, devices = setup.config, []
    problems: list[Problem] = []
    try:
        if set(setup.points.source) & set(MQTT_SOURCES):
            loopback(broker_host(config.mqtt))
    except UnservableError as error:
        problems += config.error_at(("mqtt", error.key), str(error)).problems
    for index, source in enumerate(config.source):
        try:
            devices.append(device_for(source, setup.points, rate))
        except UnservableError as error:
            problems += config.error_at(("source", index, error.key), str(error)).problems
    if problems:
        raise InputError(problems)
    return devices


async def start_devices(setup: Setup, devices: "list[Device]", stack: AsyncExitStack) -> None:
    """Have the devices listen until the stack closes. Raises InputError for a port that is taken."""
    for index, (source, device) in enumerate(zip(setup.config.source, devices, strict=True)):
        try:
            await device.start()
        except OSError as error:
            cause = os.strerror(error.errno).lower() if error.errno else error
            raise setup.config.error_at(
                ("source", index, "port"), f"cannot listen on {source.host}:{source.port}: {cause}"
            ) from None
        stack.push_async_callback(device.close)


def _served(setup: Setup) -> list[str]:
    config, sources = setup.config, setup.points.source
    lines = [f"Simulating {counted(len(setup.grid.buses.ids), 'bus', 'buses')}. Ctrl-C stops it."]
    if count := sum(map(sources.count, MQTT_SOURCES)):
        lines.append(f"  mqtt: {counted(count, 'point')} to {broker_host(config.mqtt)}:{config.mqtt.port}")
    return lines + [
        f"  {each.name}: {counted(sources.count(each.name), 'point')} "
        f"over {each.protocol} on {each.host}:{each.port}"
        for each in config.source
    ]
