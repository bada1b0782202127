"""Faults done to real processes. A persistent subscriber misses nothing, and the daemon recovers alone."""

import asyncio
import itertools
import json
import random
import resource
import signal
import socket
import time
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from functools import partial

import aiomqtt
import psutil
import pytest

from gridmargin.daemon.publish.api import _MAX_CONNECTIONS
from gridmargin.simulator.devices.pdc import Pdc
from tests.support.brokers import Mosquitto
from tests.support.daemons import PATIENCE_S, Daemon, Subscriber, background, repeating
from tests.support.deliveries import until
from tests.support.field import town

pytestmark = pytest.mark.slow

RATE = 10
WEAK = "branch:1-4-1"
HASTY = {"on_delay_s": 0, "off_delay_s": 0, "settle_s": 0, "advisory_mw": 0, "warning_mw": 0}
# The machine's own clock is not ours to set. SIGUSR1 steps the daemon's by a day, back and then forth.
STEPPING_CLOCK = """
import itertools, signal, time
real, offsets, offset = time.time, itertools.cycle([-86400, 86400]), [0]
time.time = lambda: real() + offset[0]
signal.signal(signal.SIGUSR1, lambda *_: offset.append(next(offsets)) or offset.pop(0))
"""


class Site:
    """Phasors come over C37.118, so alerts go on without the broker. Line 1-4 is overloaded on and off."""

    def __init__(self, folder):
        self.field = town(folder, pmu_buses=range(6))
        self._truths = []
        for load_mw in (150, 300):
            self.field.set("loads", "load:4-1", p_mw=load_mw)
            self._truths.append(self.field.truth)
        self.field.rows = self.field.rows[self.field.scada.stop :]
        self.pdc, self._frames = Pdc(self.field.stations, rate=RATE), itertools.count()
        self.mqtt, self.overloaded, self.clock_s = Subscriber(None), None, 0
        self._subscribed = asyncio.Event()

    def tick(self):
        turn = next(self._frames) // 3 % 2
        self.field.truth = self._truths[turn if self.overloaded is None else self.overloaded]
        self.pdc.send(round(time.time() * RATE) / RATE + self.clock_s, *self.field.phasors())

    async def listen(self, port):
        while True:
            with suppress(aiomqtt.MqttError):
                async with aiomqtt.Client(
                    "127.0.0.1", port, identifier="desk", clean_session=False
                ) as client:
                    await client.subscribe([("gridmargin/alerts/#", 1), ("gridmargin/+", 1)])
                    self.mqtt.client = client
                    self._subscribed.set()
                    await self.mqtt._listen()
            await asyncio.sleep(1)  # slower than the daemon, so that only its session can save it

    async def hears_more(self, count=2):
        wanted = max((each["sequence"] for each in self.mqtt.events), default=0) + count
        await until(
            lambda: any(each["sequence"] >= wanted for each in self.mqtt.events[-5:]), timeout_s=PATIENCE_S
        )

    async def has_missed_nothing(self):
        await self.hears_more()
        self.overloaded = 0
        await self.mqtt.document("status", state="online")
        await asyncio.sleep(1)
        active = await self.mqtt.document("active", alerts=[])
        await until(lambda: self.mqtt.events[-1]["sequence"] >= active["sequence"])
        heard = {}
        for event in self.mqtt.events:
            assert heard.setdefault(event["sequence"], event) == event  # a repeat is the very same event
        assert list(heard) == list(range(1, len(heard) + 1))
        lives = {}
        for event in heard.values():
            lives.setdefault(event["id"], []).append(event["event"])
        assert all(life[0] == "raised" and life.count("raised") == 1 for life in lives.values())
        assert all(life[-1] == "cleared" and life.count("cleared") == 1 for life in lives.values())
        return list(heard.values())


@asynccontextmanager
async def running(folder, alerts=HASTY, **options):
    site = Site(folder)
    with Mosquitto(folder, options=["persistence true", f"persistence_location {folder}/"]) as site.broker:
        async with site.pdc, background(site.listen(site.broker.port)), repeating(1 / RATE, site.tick):
            await site._subscribed.wait()
            source = {
                "name": "pdc",
                "protocol": "c37118",
                "host": "127.0.0.1",
                "port": site.pdc.streams[0].port,
            }
            options = {"advice": {"enabled": False}} | options
            async with Daemon(
                folder, site.field, [source], broker=site.broker, alerts=alerts, **options
            ) as daemon:
                await site.hears_more()
                yield site, daemon


async def test_sigkill_at_random_moments(tmp_path):
    rng = random.Random(0)
    async with running(tmp_path) as (site, daemon):
        for _ in range(5):
            await asyncio.sleep(rng.uniform(0, 1))
            await daemon.stop(signal.SIGKILL)
            await daemon.start()
            await site.hears_more(1)
        heard = await site.has_missed_nothing()
        assert (await daemon.get("/api/v1/history?limit=1000")).json()["events"] == heard[::-1]


async def test_mosquitto_down_for_a_while_and_the_daemon_killed_meanwhile(tmp_path):
    async with running(tmp_path) as (site, daemon):
        site.broker.stop(signal.SIGTERM)
        await daemon.counted("outbox_events", least=6)
        await daemon.stop(signal.SIGKILL)
        await daemon.start()
        assert (await daemon.metrics())["outbox_events",] >= 6
        await daemon.counted("outbox_events", least=12)
        site.broker.start()
        await site.has_missed_nothing()


async def test_a_killed_worker_a_flood_and_stalled_http_clients(tmp_path):
    prelude = "import gridmargin.daemon.publish.api as api; api._STALL_S = 2"
    async with running(tmp_path, prelude=prelude, workers={"model_update_period_s": 0.2}) as (site, daemon):
        updates = ("stage_duration_seconds_count", "model_update")
        await daemon.counted(*updates)
        (worker,) = daemon.children("worker")
        worker.kill()
        await daemon.counted(*updates, least=(await daemon.metrics())[updates] + 2)
        assert [each.pid for each in daemon.children("worker")] not in ([], [worker.pid])

        process = psutil.Process(daemon.process.pid)
        before = process.memory_info().rss
        junk = json.dumps({"values": {f"no such point {n}": n for n in range(2000)}})

        async def flood(client):
            for _ in range(20):
                await client.publish("gridmargin/in/measurements", junk)
            for _ in range(200):
                site.pdc.send(round(time.time() * RATE) / RATE - 0.2, *site.field.phasors())

        async with (
            aiomqtt.Client("127.0.0.1", site.broker.port) as client,
            repeating(0, lambda: flood(client)),
        ):
            await daemon.counted("input_rejected_total", "unknown_point", least=500)
            await site.hears_more(4)
        assert process.memory_info().rss - before < 150e6

        stalled = [socket.socket() for _ in range(_MAX_CONNECTIONS + 10)]
        for n, each in enumerate(stalled):
            each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            each.connect(("127.0.0.1", daemon.http_port))
            # One asks for much and reads nothing. The others say nothing, or half a request.
            each.send(
                b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n" * 500 if n == 0 else b"GET /" * (n % 2)
            )
        await site.hears_more(4)
        await until(lambda: len(process.net_connections()) < 10, timeout_s=PATIENCE_S)
        assert (await daemon.get("/readyz")).status_code == 200
        for each in stalled:
            each.close()
        await site.has_missed_nothing()


def is_ahead(days, document):
    return round((datetime.fromisoformat(document["time"]).timestamp() - time.time()) / 86400) == days


async def test_steps_of_the_clock_and_time_stamps_far_in_the_future(tmp_path):
    async with running(tmp_path, prelude=STEPPING_CLOCK) as (site, daemon):
        site.overloaded = 1
        await asyncio.sleep(1)
        (alert,) = (await site.mqtt.document("active", lambda each: each["alerts"]))["alerts"]
        await daemon.act(alert["id"], "shelve", seconds=3600)
        for days in (-1, 1):
            daemon.process.send_signal(signal.SIGUSR1)
            await site.mqtt.document("state", partial(is_ahead, days), stale=False)
        assert site.mqtt.events[-1]["action"] == "shelve"  # nothing has gone stale, and the shelf holds
        site.overloaded = None
        await site.hears_more()

        site.pdc.send(4e9, *site.field.phasors())
        await daemon.counted("input_rejected_total", "bad_time")
        future = {"time": "9999-01-01T00:00:00Z", "values": {site.field.rows[0]["point"]: 102_000}}
        await site.mqtt.send(json.dumps(future).encode())
        await daemon.counted("input_rejected_total", "bad_time", least=2)
        for steps, site.clock_s in enumerate((1e9, 0), 1):
            await daemon.counted("input_rejected_total", "clock_step", least=steps)
            await site.hears_more()
        assert not {"source", "estimator"} & {each["kind"] for each in await site.has_missed_nothing()}


async def test_a_full_disk_is_told_stops_no_alert_and_is_caught_up_with(tmp_path):
    async with running(tmp_path) as (site, daemon):
        unlimited = (resource.RLIM_INFINITY,) * 2
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (100, resource.RLIM_INFINITY))
        await site.mqtt.document("status", lambda each: "journal" in str(each["reasons"]), state="degraded")
        await site.hears_more(4)
        assert (await daemon.metrics())["fault", "journal"] == 1
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, unlimited)
        heard = await site.has_missed_nothing()
        assert (await daemon.get("/api/v1/history?limit=1000")).json()["events"] == heard[::-1]
