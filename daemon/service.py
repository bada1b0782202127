"""Puts the daemon together, and takes it apart in order.

sources → intake → slot → fast path → bulletin → MQTT, HTTP
                            ↑ corrections ↓ states
                               studies, on workers
"""

import asyncio
import errno
import gc
import logging
import os
import secrets
import signal
import socket
import ssl
import sys
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack, closing
from typing import Any

from gridmargin.adapters.mqtt.link import MqttLink
from gridmargin.daemon import api
from gridmargin.daemon.access import Access
from gridmargin.daemon.advising import Advising
from gridmargin.daemon.alarm_api import alarm_routes
from gridmargin.daemon.alerts import Action, Numbering
from gridmargin.daemon.announcer import Announcer
from gridmargin.daemon.bulletin import Bulletin
from gridmargin.daemon.documents import Document
from gridmargin.daemon.embedded import keep_broker
from gridmargin.daemon.executor import Executor, LocalExecutor
from gridmargin.daemon.fast_path import FastPath
from gridmargin.daemon.intake import Intake
from gridmargin.daemon.logs import configure_logs
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.monitor import Monitor, Outcome
from gridmargin.daemon.recorder import Recorder
from gridmargin.daemon.settings import CLUSTER, Config, is_loopback
from gridmargin.daemon.setup import Setup, prepare
from gridmargin.daemon.state_dir import StateDir
from gridmargin.daemon.studies import Studies
from gridmargin.daemon.sweeper import Sweeper
from gridmargin.daemon.tokens import token_for_daemon

# The fast path gives up the interpreter's lock for each call into the kernel. While the event loop is busy
# it would wait 5 ms, Python's default, to get it back.
_SWITCH_INTERVAL_S = 0.0003
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)

_log = logging.getLogger(__name__)


def run(config: Config) -> None:
    """Run the daemon until SIGTERM or SIGINT, and return after a clean stop. Call it on the main thread.

    It sets up logging. Raises `InputError` for a bad grid or point list, a port that cannot be had, or a
    `state_dir` that is unwritable or in use.
    """
    configure_logs(config.log)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        setup = prepare(config)
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        # What is loaded by now lives for ever, and going through it would cost a frame each time.
        gc.collect()
        gc.freeze()
        asyncio.run(_serve_until_signalled(setup))
    except KeyboardInterrupt:
        _log.info("stopped while starting")


async def _serve_until_signalled(setup: Setup) -> None:
    stop = asyncio.Event()
    for number in _STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    await serve(setup, stop)


async def serve(setup: Setup, stop: asyncio.Event) -> None:
    """Run the daemon on the present event loop until `stop` is set. It leaves logs and signals alone."""
    config = setup.config
    for warning in setup.warnings:
        _log.warning("%s", warning, extra={"sort": warning})
    metrics = Metrics([MqttLink.name, *(source.name for source in setup.sources)])
    async with AsyncExitStack() as stack:
        parts = _Parts(stack, stop)
        http_listener = stack.enter_context(_listen(config, "http"))
        mqtt_listener = stack.enter_context(_listen(config, "mqtt")) if config.mqtt.embedded else None
        state_dir = stack.enter_context(closing(StateDir(config)))
        access = Access(token_for_daemon(config), open_reads=is_loopback(config.http.host))
        tls = _server_tls(config)
        broker_started = asyncio.Event()
        if mqtt_listener is None:
            broker_started.set()
        else:
            parts.start(keep_broker(mqtt_listener, metrics, broker_started))
        monitor = Monitor(setup, Numbering(secrets.token_hex(4), state_dir.past.sequence), metrics)
        recorder = (
            stack.enter_context(closing(Recorder(setup, metrics))) if config.recording.enabled else None
        )
        executor: Executor = LocalExecutor(config.workers.processes, config.workers.timeout_s)
        stack.push_async_callback(executor.close)
        await broker_started.wait()

        def on_outcome(outcome: Outcome) -> None:
            announcer.observe(outcome)
            bulletin.observe(outcome)
            for study in studies:
                study.observe(outcome)

        async def act(action: Action) -> Document | None:
            outcome = await fast_path.act(action)
            await announcer.until_published(outcome.numbering.sequence)
            return next((alert for alert in outcome.active if alert["id"] == action.id), None)

        link = MqttLink(config.mqtt, setup.points)
        bulletin = Bulletin(config, link, metrics, resumed=state_dir.resumed)
        announcer = Announcer(state_dir, link, bulletin, metrics, config.journal.max_events)
        stack.push_async_callback(announcer.close)
        fast_path = FastPath(monitor, metrics, recorder, on_outcome)
        intake = Intake(config, setup.points, metrics, fast_path.slot.put)
        if config.cluster.scheduler is not None:
            executor = _join_cluster(config, executor, fast_path, metrics, parts)
        studies = (
            Advising(setup, executor, bulletin, metrics),
            Sweeper(setup, executor, bulletin, metrics, fast_path.warn),
            Studies(config, executor, bulletin, metrics, fast_path.offer),
        )
        # They stop in the reverse order, so the last alerts and `offline` still have a link and a broker.
        parts.start(link.run(intake))
        parts.start(bulletin.run(), stop=bulletin.stop)
        parts.start(announcer.run(), stop=announcer.stop)
        parts.start(fast_path.run())
        for study in studies:
            parts.start(study.run())
        parts.start(intake.run())
        for source in setup.sources:
            parts.start(source.run(intake))
        app = api.create_app(bulletin, metrics, access, alarm_routes(act, state_dir.journal_path))
        parts.start(api.serve(app, http_listener, tls))
        _log.info("watching %s", setup.grid.name, extra={"fields": _facts(setup)})
        await stop.wait()
        _log.info("stopping")


class _Parts:
    """Tasks that run until the stack unwinds. One that fails stops the daemon, which is no use half dead."""

    def __init__(self, stack: AsyncExitStack, stop: asyncio.Event) -> None:
        self._stack, self._stop = stack, stop

    def start(self, job: Coroutine[Any, Any, None], stop: Callable[[], object] | None = None) -> None:
        """`stop` asks the job to end; without it the job is cancelled."""
        task = asyncio.create_task(job)
        task.add_done_callback(self._stop_if_failed)
        self._stack.push_async_callback(self._end, task, stop or task.cancel)

    def _stop_if_failed(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and task.exception() is not None:
            self._stop.set()

    async def _end(self, task: asyncio.Task[None], stop: Callable[[], object]) -> None:
        stop()
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()


def _join_cluster(
    config: Config, local: Executor, fast_path: FastPath, metrics: Metrics, parts: _Parts
) -> Executor:
    from gridmargin.daemon.cluster import ClusterExecutor

    def report(fault: str) -> None:
        fast_path.report(CLUSTER, fault)
        metrics.source_up.labels(CLUSTER).set(not fault)

    report("the scheduler has not answered yet")
    executor = ClusterExecutor(config.cluster, local, config.workers.timeout_s, report)
    parts.start(executor.keep())
    return executor


def _server_tls(config: Config) -> ssl.SSLContext | None:
    try:
        return None if config.http.tls is None else config.http.tls.server_context()
    except OSError as error:
        cause = f"http.tls: the files are not a usable PEM certificate and key: {error}"
        raise config.error_at(("http", "tls"), cause) from None


def _listen(config: Config, table: str) -> socket.socket:
    host, port = getattr(config, table).host, getattr(config, table).port
    try:
        # IPv4 first: "localhost" should be reachable at 127.0.0.1.
        family, *_, address = min(
            socket.getaddrinfo(host, port, type=socket.SOCK_STREAM), key=lambda each: each[0]
        )
        listener = socket.create_server(address, family=family, backlog=1024)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = f"cannot listen on {host}:{port}: {os.strerror(number).lower() if number > 0 else error}"
        if number == errno.EADDRINUSE:
            cause += f"; change {table}.port"
            cause += ", or set embedded = false to use the broker that is there" if table == "mqtt" else ""
        key = "port" if number in (errno.EADDRINUSE, errno.EACCES) else "host"
        raise config.error_at((table, key), cause) from None
    # Accepted sockets inherit this. Without it a small answer can wait 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _facts(setup: Setup) -> dict[str, object]:
    mqtt, http = setup.config.mqtt, setup.config.http
    return {
        "buses": len(setup.grid.buses.ids),
        "points": len(setup.points),
        "mqtt": f"{mqtt.host}:{mqtt.port}",
        "http": f"{http.host}:{http.port}",
    }
