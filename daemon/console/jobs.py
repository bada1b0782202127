"""What the workers do for the console alone: the planes, and the drivers of a limit that was clicked on."""

import math
import time
from collections.abc import Callable

from gridmargin.assessors.limits.records import Driver, Violation
from gridmargin.assessors.limits.rows import KINDS
from gridmargin.assessors.planes.picture import Picture
from gridmargin.daemon.analysis.scheduler import Desk, end_of_rest
from gridmargin.daemon.console.tasks import draw, find_drivers
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.realtime.monitor import Assessment, StepResult
from gridmargin.daemon.workers.executor import Executor
from gridmargin.reports.documents import Document, plain

_PERIOD_S = 1.0
_SHARE = 0.2  # of a core, at most. By CPU time: waiting for a busy worker is no reason to rest.


class Errands:
    """Lives on the event loop. Each errand rests after its work, however many pages ask."""

    def __init__(self, executor: Executor, metrics: Metrics, is_watched: Callable[[], bool]) -> None:
        self._executor, self._is_watched, self._desk = executor, is_watched, Desk(metrics)
        self.planes: Document | None = None  # of the present topology
        self.drawn_at = math.nan  # when their state was the newest
        self._previous: Picture | None = None
        self._broken: Violation | None = None
        self._draw_at = self._drivers_at = -math.inf

    def observe(self, outcome: StepResult, broken: Violation | None) -> None:
        """Take the fast path's newest outcome, and the worst of its limits that count as broken."""
        self._broken = broken
        if self._desk.observe(outcome):
            self.planes, self._draw_at = None, -math.inf

    async def run(self) -> None:
        """Keep the planes up to date while a page is open, until cancelled."""
        drawn = None
        while True:
            await self._desk.next_outcome()
            now, newest = time.monotonic(), self._desk.newest
            if not self._is_watched():
                drawn = self.planes = None
            elif newest is not None and newest is not drawn and now >= self._draw_at:
                drawn, self._draw_at = newest, now + _PERIOD_S
                if not await self._desk.attempt("planes", self._draw(newest, now)):
                    self.planes, self._previous = {"failed": True, "planes": []}, None
                    self._draw_at = max(end_of_rest(now), now + _PERIOD_S)

    async def drivers(self, basis: Assessment, kind: str, element: str) -> Document | None:
        """None while the workers rest from the last such question. Raises `TaskError`."""
        for each in basis.report.boundaries:
            if (each.kind, each.element) == (kind, element):
                return _drivers_document(False, each.drivers)
        grid = basis.estimate.grid
        if kind not in KINDS or element not in (grid.branches if kind == "thermal" else grid.buses).ids:
            return _drivers_document(False, None)
        if (start := time.monotonic()) < self._drivers_at:
            return None
        self._drivers_at = math.inf
        try:
            found = await self._executor.run(find_drivers, basis.estimate, kind, element)
        finally:
            self._drivers_at = end_of_rest(start)
        return _drivers_document(*found)

    async def _draw(self, basis: Assessment, now: float) -> None:
        worst = self._broken
        broken = (worst.kind, worst.element) if worst and worst.kind in KINDS else None
        self._previous, cpu_s = await self._executor.run(draw, basis.estimate, self._previous, broken)
        if not self._desk.is_outdated("planes", basis):
            self.planes, self.drawn_at = plain(self._previous), now
            self._draw_at = now + max(_PERIOD_S, cpu_s / _SHARE)


def _drivers_document(broken: bool, drivers: tuple[Driver, ...] | None) -> Document:
    return {"broken": broken, "drivers": plain(drivers)}
