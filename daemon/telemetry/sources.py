"""Ties the sources to the intake, and ties them anew at a reload without dropping a link that can stay."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridmargin.adapters.mqtt.link import MqttLink
from gridmargin.adapters.source import Readings
from gridmargin.daemon.config.setup import Setup
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.telemetry.point_table import Intake
from gridmargin.daemon.telemetry.steps import Step
from gridmargin.daemon.workers.task_group import TaskGroup
from gridmargin.grid.arrays import Ints
from gridmargin.grid.points import PointList


@dataclass
class _Relay:
    """A source's `Sink`. `moved` has the present position of each point of the list that it knows."""

    intake: Intake
    moved: Ints | None = None

    def scanned(self, source: str, readings: Readings) -> None:
        self.intake.scanned(source, self._placed(readings))

    def reported(self, source: str, readings: Readings) -> None:
        self.intake.reported(source, self._placed(readings))

    def phasors(self, source: str, readings: Readings) -> None:
        self.intake.phasors(source, self._placed(readings))

    def link(self, source: str, up: bool, reason: str) -> None:
        self.intake.link(source, up, reason)

    def rejected(self, source: str, reason: str, detail: str) -> None:
        self.intake.rejected(source, reason, detail)

    def _placed(self, readings: Readings) -> Readings:
        if self.moved is None:
            return readings
        return Readings(self.moved[readings.points], readings.values, readings.time)


@dataclass(frozen=True)
class SourceChange:
    """What a reload means for the input. It takes a while to work out, and needs no event loop."""

    moved: Ints  # for each old point its new position, or -1 unless it is read in the same way
    kept: frozenset[str]  # the sources whose settings and points are the same

    @classmethod
    def between(cls, old: Setup, new: Setup) -> "SourceChange":
        rows = {row: at for at, row in enumerate(_rows(new.points))}
        moved = np.array([rows.get(row, -1) for row in _rows(old.points)], np.int64)
        before, after = defaultdict(set), defaultdict(set)
        for source, at in zip(old.points.source, moved.tolist(), strict=True):
            before[source].add(at)
        for at, source in enumerate(new.points.source):
            after[source].add(at)
        settings = {each.name: each for each in old.config.source}
        same = (each.name for each in new.config.source if settings.get(each.name) == each)
        return cls(moved, frozenset(name for name in same if before[name] == after[name]))


def _rows(points: PointList) -> "zip[tuple[str, int, str, str, str]]":
    return zip(points.names, points.kind.tolist(), points.unit, points.source, points.address, strict=True)


class Sources:
    """Lives on the event loop. `mqtt` is the sink of the MQTT link, which runs apart from the others."""

    def __init__(
        self,
        setup: Setup,
        link: MqttLink,
        metrics: Metrics,
        deliver: Callable[[Step], None],
        tasks: TaskGroup,
    ) -> None:
        self._setup, self._link, self._metrics, self._deliver = setup, link, metrics, deliver
        self.intake = Intake(setup, metrics, deliver)
        self.mqtt = _Relay(self.intake)
        self._ticking = tasks.subgroup()
        self._sources: dict[str, tuple[_Relay, TaskGroup]] = {}

    def start(self) -> None:
        """Let time pass, and connect each source that is not running."""
        self._ticking.start(self.intake.run())
        for source in self._setup.sources:
            if source.name not in self._sources:
                relay, tasks = self._sources[source.name] = _Relay(self.intake), self._ticking.subgroup()
                tasks.start(source.run(relay))

    def held(self) -> dict[str, float]:
        """The statuses and settings in force, by name."""
        names = self._setup.points.names
        return {names[at]: value for at, value in self.intake.held().items()}

    def hold(self, values: dict[str, float]) -> None:
        """Put in force what `held` gave in an earlier run."""
        positions = self._setup.points.names.positions
        self.intake.hold({positions[name]: value for name, value in values.items() if name in positions})

    async def stop(self, kept: frozenset[str] = frozenset()) -> None:
        """Undo `start`, but for the sources that are `kept`."""
        await asyncio.gather(*(tasks.end() for name, (_, tasks) in self._sources.items() if name not in kept))
        self._sources = {name: each for name, each in self._sources.items() if name in kept}
        await self._ticking.end()

    def reconfigure(self, setup: Setup, sources: SourceChange) -> None:
        """Between `stop` and `start`. From here on the frames are of the new point list."""
        old, self._setup = self._setup, setup
        self._metrics.replace_sources(*([each.name for each in it.sources] for it in (old, setup)))
        intake = Intake(setup, self._metrics, self._deliver)
        intake.succeed(self.intake, sources.moved, {MqttLink.name, *sources.kept})
        self.intake = self.mqtt.intake = intake
        self._link.read_with(setup.points)
        for relay, _ in self._sources.values():
            relay.intake = intake
            if setup.points is not old.points:
                relay.moved = sources.moved if relay.moved is None else sources.moved[relay.moved]
