"""Keeps the embedded broker's process running."""

import asyncio
import logging
import socket
from contextlib import suppress

from gridmargin.adapters.backoff import Backoff
from gridmargin.adapters.mqtt.settings import MqttSettings
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.workers import children

_STOP_S = 1.5

_log = logging.getLogger(__name__)


async def keep_broker(
    listener: socket.socket, settings: MqttSettings, metrics: Metrics, started: asyncio.Event
) -> None:
    """Run until cancelled. The socket stays ours, so while the broker restarts, clients only have to wait."""
    backoff = Backoff()
    while True:
        try:
            cause = f"exit code {await _run_broker(listener, settings, started)}"
        except OSError as error:
            cause = str(error)
        # The other sources and HTTP must not wait for ever on a broker that cannot start.
        started.set()
        _log.error("the embedded broker ended (%s), and is started again", cause)
        metrics.errors.labels("broker").inc()
        await asyncio.sleep(backoff.next_wait_s())


async def _run_broker(listener: socket.socket, settings: MqttSettings, started: asyncio.Event) -> int:
    descriptor = listener.fileno()
    login = [] if settings.username is None else [settings.model_dump_json()]  # it holds no secret
    process = await children.spawn(
        "gridmargin.daemon.publish.broker", str(descriptor), *login, pass_fds=[descriptor]
    )
    assert process.stdin is not None and process.stdout is not None
    try:
        await process.stdout.readline()
        started.set()
        return await process.wait()
    finally:
        process.stdin.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(_STOP_S):
                await process.wait()
        await children.end(process)
