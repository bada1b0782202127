"""Where the sources deliver: the table of last values, and the making of frames from it.

- While PMUs stream, each aligned instant makes a frame, and other values ride with the next one.
- Otherwise a frame is made when the input pauses, so that a scan in many messages is one frame.
- A status that changes back before it has been framed forces a frame, so no change is lost.
- A status, tap or other setting stays in every frame until a good one replaces it.
- Values that are reported by exception stay current while their link is up, so frames go on without news.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Collection, Mapping

import numpy as np

from gridmargin.adapters.alignment import AlignedFrame, Aligner
from gridmargin.adapters.mqtt.link import MqttLink
from gridmargin.adapters.source import Readings
from gridmargin.daemon.config.setup import MQTT_SOURCES, Setup
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.telemetry.steps import Frame, Step
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.live import SensibleValues
from gridmargin.grid.points import Kind

TICK_S = 0.1

_PAUSE_S = 0.03  # ends a scan
_LONGEST_GATHER_S = 0.25  # also how long PMUs may be quiet and still count as streaming
_REPEAT_S = 1.0
_NEXT_FRAME = math.nan  # in place of a time: a value is as old as the first frame that carries it

_log = logging.getLogger(__name__)


class Intake:
    """The sources' `Sink`. It lives on the event loop, and gives each step to `deliver`."""

    def __init__(self, setup: Setup, metrics: Metrics, deliver: Callable[[Step], None]) -> None:
        config, points = setup.config, setup.points
        self._points, self._sensible = points, SensibleValues(setup.grid, points)
        self._metrics, self._deliver = metrics, deliver
        self._silent_s = config.input.silent_s
        self._loop = asyncio.get_running_loop()
        self._aligner = Aligner(config.input.pmu_wait_s, self._misaligned)
        self._values = np.full(len(points), np.nan)
        self._heard_at = np.full(len(points), -np.inf)
        self._is_status = points.kind == Kind.STATUS
        self._is_held = points.kind >= Kind.STATUS
        self._last_refused = np.full(len(points), np.nan)
        self._unframed_statuses: set[int] = set()

        names = [source.name for source in config.source]
        owner = np.array(points.source, object)
        self._owned = {name: np.flatnonzero(owner == name) for name in names}
        expected = [name for name in names if len(self._owned[name])]
        if not set(MQTT_SOURCES).isdisjoint(points.source):
            expected.append(MqttLink.name)
        self._delivered_at = dict.fromkeys(expected, time.monotonic())
        self._by_exception: set[str] = set()  # the sources that report by exception, and whose link is up
        self._up: set[str] = set()
        self._down: dict[str, str] = {}

        self._framed_at = self._phasors_at = self._news_at = -math.inf
        self._gathering_since = math.inf
        self._gather_timer: asyncio.TimerHandle | None = None
        self._align_timer: asyncio.TimerHandle | None = None

    async def run(self) -> None:
        """Let time pass for the alerts, until cancelled."""
        while True:
            now = time.monotonic()
            if self._by_exception and self._gather_timer is None and now - self._framed_at >= _REPEAT_S:
                self._make_frame()
            elif now - self._framed_at >= TICK_S:
                self._deliver(Step(now, time.time(), self._failed_sources(now)))
            await asyncio.sleep(TICK_S)

    def held(self) -> dict[int, float]:
        """The statuses and settings in force, by position."""
        points = np.flatnonzero(self._is_held & ~np.isnan(self._values))
        return dict(zip(points.tolist(), self._values[points].tolist(), strict=True))

    def hold(self, values: Mapping[int, float]) -> None:
        """Put in force what `held` gave, until the sources say otherwise."""
        points = [at for at in values if self._is_held[at]]
        self._values[points] = [values[at] for at in points]
        self._heard_at[points] = time.monotonic()

    def succeed(self, old: "Intake", moved: Ints, kept: Collection[str]) -> None:
        """Take over at a reload. `moved` has each old point's position here, or -1. The `kept` links stay."""
        now = time.monotonic()
        for source in old._by_exception.difference(kept):
            old._heard_at[old._owned[source]] = now
        staying = np.flatnonzero(moved >= 0)
        self._values[moved[staying]], self._heard_at[moved[staying]] = (
            old._values[staying],
            old._heard_at[staying],
        )
        self.hold({int(moved[at]): value for at, value in old.held().items() if moved[at] >= 0})
        self._unframed_statuses = set(moved[list(old._unframed_statuses)].tolist()) - {-1}
        self._by_exception, self._up = old._by_exception.intersection(kept), old._up.intersection(kept)
        self._down = {source: reason for source, reason in old._down.items() if source in kept}
        self._delivered_at |= {
            s: at for s, at in old._delivered_at.items() if s in kept and s in self._delivered_at
        }
        self._framed_at, self._phasors_at = old._framed_at, old._phasors_at
        for timer in filter(None, (old._gather_timer, old._align_timer)):
            timer.cancel()
        if old._gather_timer is not None:
            self._gather(now)

    def scanned(self, source: str, readings: Readings) -> None:
        self._metrics.received.labels(source).inc()
        now = time.monotonic()
        if source in self._delivered_at:
            self._delivered_at[source] = now
        self._store(readings, _NEXT_FRAME)
        self._gather(now)

    def reported(self, source: str, readings: Readings) -> None:
        self._metrics.received.labels(source).inc()
        self._by_exception.add(source)
        self._store(readings, math.inf)
        self._gather(time.monotonic())

    def phasors(self, source: str, readings: Readings) -> None:
        self._metrics.received.labels(source).inc()
        self._aligned(self._aligner.add(source, readings, time.monotonic(), time.time()))

    def link(self, source: str, up: bool, reason: str) -> None:
        now, about = time.monotonic(), {"fields": {"source": source}, "sort": source}
        self._metrics.source_up.labels(source).set(up)
        if up:
            _log.info("source %s is up: %s", source, reason, extra=about)
            self._up.add(source)
            self._down.pop(source, None)
            if source in self._delivered_at:
                self._delivered_at[source] = now
            return
        if self._down.get(source) != reason:
            _log.warning("source %s is down: %s", source, reason, extra=about)
        self._down[source] = reason
        if source in self._up:
            self._up.remove(source)
            self._metrics.disconnects.labels(source).inc()
        if source in self._by_exception:
            self._by_exception.remove(source)
            own = self._owned[source]
            self._heard_at[own] = np.minimum(self._heard_at[own], now)
        self._aligned(self._aligner.forget(source, now))

    def rejected(self, source: str, reason: str, detail: str, count: int = 1) -> None:
        self._metrics.rejected.labels(reason).inc(count)
        about = {"fields": {"source": source, "reason": reason}, "sort": (source, reason)}
        _log.warning("dropped input from %s: %s", source, detail, extra=about)

    def _misaligned(self, source: str, reason: str, count: int) -> None:
        self.rejected(source, reason, f"{reason.replace('_', ' ')} in the PMU stream", count)

    def _failed_sources(self, now: float) -> dict[str, str]:
        silent = {
            source: f"no usable measurement has come for over {self._silent_s:g} s"
            for source, at in self._delivered_at.items()
            if now - at > self._silent_s and source not in self._by_exception
        }
        return silent | self._down

    def _store(self, readings: Readings, heard_at: float) -> None:
        points, values = readings.points, np.where(np.isfinite(readings.values), readings.values, np.nan)
        held = np.flatnonzero(self._is_held[points])
        if len(news := held[values[held] != self._values[points[held]]]):
            values[news] = self._settings(points[news], values[news])
        self._values[points] = values
        self._heard_at[points] = heard_at

    def _settings(self, points: Ints, raw: Floats) -> Floats:
        """What is in force at these points once these values have come, which differ from the last."""
        listed = self._points
        with np.errstate(over="ignore"):
            values = (raw * listed.scale[points] + listed.offset[points]) * listed.per_unit[points]
        good = ~np.isnan(self._sensible.taken(values, points))
        for at in np.flatnonzero(~good & ~np.isnan(raw) & (raw != self._last_refused[points])).tolist():
            point, value = points.item(at), values[at] / listed.per_unit[points[at]]
            detail = f"{listed.names[point]} reads {value:g}, which is not {self._sensible.describe(point)}"
            self.rejected(listed.source[point] or MqttLink.name, "senseless", detail)
        self._last_refused[points] = np.where(good, np.nan, raw)
        switched = points[good & self._is_status[points]].tolist()
        if not self._unframed_statuses.isdisjoint(switched):
            self._make_frame()
        self._unframed_statuses.update(switched)
        return np.where(good, raw, self._values[points])

    def _aligned(self, frames: list[AlignedFrame]) -> None:
        for frame in frames:
            now = self._phasors_at = time.monotonic()
            self._delivered_at |= dict.fromkeys(frame.parts, now)
            self._store(frame.readings, _NEXT_FRAME)
            self._make_frame(frame.time)
        if self._align_timer is not None:
            self._align_timer.cancel()
        if (deadline := self._aligner.deadline) is not None:
            self._align_timer = self._loop.call_later(
                deadline - time.monotonic(), lambda: self._aligned(self._aligner.expire(time.monotonic()))
            )

    def _gather(self, now: float) -> None:
        self._news_at = now
        if self._gather_timer is None:
            self._gathering_since = now
            self._gather_timer = self._loop.call_later(_PAUSE_S, self._end_gathering)

    def _end_gathering(self) -> None:
        paused_at = max(self._news_at + _PAUSE_S, self._phasors_at + _LONGEST_GATHER_S)
        wait_s = min(paused_at, self._gathering_since + _LONGEST_GATHER_S) - time.monotonic()
        if wait_s > 0:
            self._gather_timer = self._loop.call_later(wait_s, self._end_gathering)
        else:
            self._make_frame()

    def _make_frame(self, stamp: float | None = None) -> None:
        if self._gather_timer is not None:
            self._gather_timer.cancel()
            self._gather_timer = None
        now, utc = time.monotonic(), time.time()
        self._heard_at[np.isnan(self._heard_at)] = now
        frame = Frame(
            self._values.copy(),
            self._heard_at.copy(),
            utc if stamp is None else stamp,
            bool(self._unframed_statuses),
        )
        self._unframed_statuses.clear()
        self._framed_at = now
        self._deliver(Step(now, utc, self._failed_sources(now), frame))
