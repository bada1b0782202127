"""Puts the daemon together, and takes it apart in order.

sources → intake → slot → fast path → bulletin → MQTT, HTTP
                            ↑ corrections ↓ states
                         studies and learning, on workers
"""

import asyncio
import gc
import logging
import secrets
import signal
import sys
import time
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import asdict
from functools import partial

from gridmargin.adapters.mqtt.link import MqttLink
from gridmargin.daemon.alarms.alerts import Numbering, OperatorAction
from gridmargin.daemon.analysis.advising import Advising
from gridmargin.daemon.analysis.contingency_analysis import ContingencyAnalysis
from gridmargin.daemon.analysis.learner import Learner
from gridmargin.daemon.analysis.scheduler import Scheduler
from gridmargin.daemon.analysis.studies import Studies
from gridmargin.daemon.checkpointer import Checkpointer
from gridmargin.daemon.config.settings import CLUSTER, Config, is_loopback
from gridmargin.daemon.config.setup import Setup, prepare
from gridmargin.daemon.config.tokens import token_for_daemon
from gridmargin.daemon.console.board import Board
from gridmargin.daemon.console.routes import console_routes
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.publish import api, systemd
from gridmargin.daemon.publish.access import Access
from gridmargin.daemon.publish.alarm_api import alarm_routes, model_routes
from gridmargin.daemon.publish.alarm_delivery import AlarmDelivery
from gridmargin.daemon.publish.embedded import keep_broker
from gridmargin.daemon.publish.listeners import listen, server_tls
from gridmargin.daemon.publish.results import ResultPublisher
from gridmargin.daemon.realtime.fast_path import FastPath
from gridmargin.daemon.realtime.monitor import Monitor, StepResult
from gridmargin.daemon.reload import ConfigChange, keep_reloading
from gridmargin.daemon.runtime.logs import configure_logs
from gridmargin.daemon.runtime.recorder import Recorder
from gridmargin.daemon.runtime.state_dir import StateDir
from gridmargin.daemon.telemetry.acquisition import Acquisition
from gridmargin.daemon.telemetry.sources import Sources
from gridmargin.daemon.telemetry.steps import Reset
from gridmargin.daemon.workers.executor import Executor, LocalExecutor
from gridmargin.daemon.workers.task_group import TaskGroup
from gridmargin.grid.errors import InputError
from gridmargin.reports.documents import Document

# The fast path gives up the interpreter's lock for each call into the kernel. While the event loop is busy
# it would wait 5 ms, Python's default, to get it back.
_SWITCH_INTERVAL_S = 0.0003
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)

_log = logging.getLogger(__name__)


def run(config: Config) -> None:
    """Run the daemon until SIGTERM or SIGINT, and return after a clean stop. Call it on the main thread.

    It sets up logging, and reloads on SIGHUP. Raises `InputError` for a bad grid or point list, a port that
    cannot be had, or a `state_dir` that is unwritable or in use.
    """
    configure_logs(config.log)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    reload = asyncio.Event()
    signal.signal(signal.SIGHUP, lambda *_: reload.set())  # nothing waits on it yet
    try:
        setup = prepare(config)
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        # What is loaded by now lives for ever, and going through it would cost a frame each time.
        gc.collect()
        gc.freeze()
        asyncio.run(_serve_until_signalled(setup, reload))
    except KeyboardInterrupt:
        _log.info("stopped while starting")


async def _serve_until_signalled(setup: Setup, reload: asyncio.Event) -> None:
    stop = asyncio.Event()
    for number in _STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload.set)
    await serve(setup, stop, reload)


async def serve(setup: Setup, stop: asyncio.Event, reload: asyncio.Event | None = None) -> None:
    """Run the daemon on the present event loop until `stop` is set. It leaves logs and signals alone."""
    config = setup.config
    for warning in setup.warnings:
        _log.warning("%s", warning, extra={"sort": warning})
    metrics = Metrics([MqttLink.name, *(source.name for source in setup.sources)])
    async with AsyncExitStack() as stack:
        tasks = TaskGroup(stack, stop)
        http_listener = stack.enter_context(listen(config, "http"))
        mqtt_listener = stack.enter_context(listen(config, "mqtt")) if config.mqtt.embedded else None
        state_dir = stack.enter_context(closing(StateDir(config)))
        access = Access(token_for_daemon(config), open_reads=is_loopback(config.http.host))
        tls = server_tls(config)
        broker_started = asyncio.Event()
        if mqtt_listener is None:
            broker_started.set()
        else:
            tasks.start(keep_broker(mqtt_listener, config.mqtt, metrics, broker_started))
        link = MqttLink(config.mqtt, setup.points)
        bulletin = ResultPublisher(config, link, metrics, resumed=state_dir.resumed)
        checkpointer = Checkpointer(bulletin, metrics)
        past, checkpoint = state_dir.past.upgraded(setup.grid), checkpointer.found
        numbering = Numbering(secrets.token_hex(4), past.sequence)
        monitor = Monitor(setup, numbering, metrics, past.saved_alarms, checkpoint, checkpointer.learned)
        recorder = Recorder(setup, metrics, checkpoint) if config.recording.enabled else None
        stack.callback(lambda: recorder.close() if recorder else None)
        executor: Executor = LocalExecutor(config.workers.processes, config.workers.timeout_s)
        stack.push_async_callback(executor.close)
        await broker_started.wait()

        def on_outcome(outcome: StepResult) -> None:
            announcer.observe(outcome)
            bulletin.observe(outcome)
            checkpointer.observe(outcome)
            board.observe(outcome)
            scheduler.observe(outcome)

        async def act(action: OperatorAction) -> Document | None:
            outcome = await fast_path.act(action)
            await announcer.until_published(outcome.numbering.sequence)
            return next((alert for alert in outcome.active if alert["id"] == action.id), None)

        def start_studies() -> None:
            analyses = (
                Advising(setup, scheduler, bulletin),
                ContingencyAnalysis(setup, scheduler, bulletin, fast_path.warn),
                Studies(setup.config, scheduler, bulletin, fast_path.offer),
            )
            studying.start(scheduler.run(*analyses))

        async def apply(change: ConfigChange) -> None:
            nonlocal setup, recorder
            await studying.end()
            await sources.stop(change.sources.kept)
            old, retired, setup = setup, None, change.setup
            if setup.points is not old.points or setup.config.recording != old.config.recording:
                retired = recorder
                recorder = Recorder(setup, metrics) if setup.config.recording.enabled else None
            taken = fast_path.reload(setup, recorder)
            sources.reconfigure(setup, change.sources)
            sources.start()
            access.token, announcer.keep = change.token, setup.config.journal.max_events
            with suppress(InputError):  # they were good a moment ago
                server_tls(setup.config, tls)
            await taken.wait()
            bulletin.reconfigure(setup.config)
            start_studies()
            if retired is not None:
                await asyncio.to_thread(retired.close)

        announcer = AlarmDelivery(state_dir, past, link, bulletin, metrics, config.journal.max_events)
        stack.push_async_callback(announcer.close)
        fast_path = FastPath(monitor, metrics, recorder, on_outcome)
        acquisition = Acquisition(setup, metrics, fast_path.put)
        sources = Sources(setup, link, metrics, acquisition, tasks)
        if checkpoint is not None:
            acquisition.table.restore(checkpoint.held, checkpoint.invalid, time.monotonic())
        if config.cluster.scheduler is not None:
            executor = _join_cluster(config, executor, fast_path, metrics, tasks)
        scheduler = Scheduler(executor, metrics)
        board = Board(scheduler, bulletin, metrics)
        studying = tasks.subgroup()
        # They stop in the reverse order, so the last alerts and `offline` still have a link and a broker.
        tasks.start(link.run(acquisition))
        tasks.start(bulletin.run(), stop=bulletin.stop)
        tasks.start(announcer.run(), stop=announcer.stop)
        tasks.start(checkpointer.run(acquisition.table), stop=checkpointer.stop)
        tasks.start(fast_path.run())
        tasks.start(scheduler.run(Learner(scheduler, fast_path)))
        stack.push_async_callback(studying.end)
        start_studies()
        tasks.start(acquisition.run())
        stack.push_async_callback(sources.stop)
        sources.start()
        tasks.start(keep_reloading(reload or asyncio.Event(), setup, apply, bulletin, metrics))
        routes = (
            alarm_routes(act, state_dir.journal_path, lambda: setup.grid),
            model_routes(partial(_reset_model, fast_path, checkpointer, metrics)),
            console_routes(board),
        )
        tasks.start(api.serve(api.create_app(bulletin, metrics, access, *routes), http_listener, tls))
        tasks.start(board.run())
        tasks.start(systemd.keep_informed(bulletin))
        _log.info("watching %s", setup.grid.name, extra={"fields": _facts(setup)})
        await stop.wait()
        _log.info("stopping")


async def _reset_model(
    fast_path: FastPath, checkpointer: Checkpointer, metrics: Metrics, reset: Reset
) -> str:
    await fast_path.act(reset)
    metrics.model_resets.inc()
    _log.info("the learned model was reset", extra={"fields": asdict(reset)})
    return await checkpointer.store_learned()


def _join_cluster(
    config: Config, local: Executor, fast_path: FastPath, metrics: Metrics, tasks: TaskGroup
) -> Executor:
    from gridmargin.daemon.workers.cluster import ClusterExecutor

    def report(fault: str) -> None:
        fast_path.report(CLUSTER, fault)
        metrics.source_up.labels(CLUSTER).set(not fault)

    report("the scheduler has not answered yet")
    executor = ClusterExecutor(config.cluster, local, config.workers.timeout_s, report)
    tasks.start(executor.keep())
    return executor


def _facts(setup: Setup) -> dict[str, object]:
    mqtt, http = setup.config.mqtt, setup.config.http
    return {
        "buses": len(setup.grid.buses.ids),
        "points": len(setup.points),
        "mqtt": f"{mqtt.host}:{mqtt.port}",
        "http": f"{http.host}:{http.port}",
    }
