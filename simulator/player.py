"""A plant with its RTUs, under field conditions or through a day or both. No I/O, and no clock."""

from collections.abc import Iterator
from datetime import datetime
from itertools import count
from typing import NamedTuple

import numpy as np

from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.points import Kind, PointList
from gridmargin.powerflow.solution import Solution
from gridmargin.simulator.day import Day
from gridmargin.simulator.field import FieldConditions
from gridmargin.simulator.meters import SCAN_PERIODS_S, Meters, Rtus
from gridmargin.simulator.plant import Plant
from gridmargin.simulator.profiles import Profiles


class RtuScan(NamedTuple):
    """What a control centre holds at one instant."""

    time_s: float  # since the start, in the plant's own time
    values: Floats  # raw, one for each point; NaN for a silent one
    age_s: Floats  # since each was last scanned


class Player:
    """Plays `grid`, or with `field` a true grid that differs from it.

    `streamed` are the points of PMU streams: by default, those of each source that has an angle.
    Raises NoSolutionError, and ValueError for a `start` that is outside the `profiles`.
    To stage an event, replace `plant.grid` between two scans.
    """

    def __init__(
        self,
        grid: Grid,
        points: PointList,
        seed: int = 0,
        *,
        field: bool = False,
        profiles: Profiles | None = None,
        start: datetime | None = None,
        streamed: Bools | None = None,
    ) -> None:
        for_field, for_day, for_rtus = np.random.default_rng(seed).spawn(3)
        is_angle = np.isin(points.kind, (Kind.VA, Kind.IA))
        if streamed is None:
            source = np.array(points.source, np.str_)
            streamed = np.isin(source, source[is_angle]) & (source != "") & (source != "mqtt")
        self._streamed = streamed | is_angle  # angles from different instants mean nothing
        self.field = FieldConditions(grid, points, self._streamed, for_field) if field else None
        meters = self.field.meters if self.field else Meters.as_listed(points)
        true = self.field.grid if self.field else grid
        self.day = Day(true, profiles, start, for_day) if profiles else None
        true = self.day.scheduled(true, 0.0) if self.day else true
        self.plant = Plant(
            true, points, seed, meters=meters, participation=self.day.participation if self.day else None
        )
        self._rtus, self._silent = Rtus(grid, meters, self._streamed, for_rtus), meters.silent
        self._time_s = -np.inf

    @property
    def state(self) -> Solution:
        """The truth at the last instant."""
        return self.plant.state

    def scans(self, period_s: float) -> Iterator[RtuScan]:
        """A scan every so often, without end: from the start, or on from the last one."""
        first_s = max(self._time_s + period_s, 0.0)
        for step in count():
            yield self.at(first_s + step * period_s)

    def at(self, time_s: float) -> RtuScan:
        """Move on to this instant. However long the step, each value was scanned in its last 4 s."""
        self.advance(time_s)
        return RtuScan(time_s, self._rtus.values.copy(), time_s - self._rtus.scanned_s)

    def advance(self, elapsed_s: float) -> None:
        """Solve the plant, and let the RTUs scan. With no solution they scan the last one."""
        if not elapsed_s > self._time_s:
            raise ValueError(f"the time must rise: {elapsed_s} s is not after {self._time_s} s")
        since_s, before = max(self._time_s, elapsed_s - SCAN_PERIODS_S[1]), self.plant.truth
        try:
            if since_s > self._time_s:
                before = self._solve(since_s)
            self._solve(elapsed_s)
        finally:
            self._rtus.scan(since_s, before, elapsed_s, self.plant.truth)
            self._time_s = elapsed_s

    def read(self, points: Ints) -> Floats:
        """What the RTUs last reported for these points. A PMU's are read afresh."""
        return np.where(self._streamed[points], self.plant.read(points), self._rtus.values[points])

    def scanned_since(self, elapsed_s: float) -> Bools:
        """The points that have something to send since then."""
        return (self._rtus.scanned_s > elapsed_s) & ~self._silent

    def _solve(self, elapsed_s: float) -> Floats:
        if self.day:
            self.plant.grid = self.day.scheduled(self.plant.grid, elapsed_s)
        self.plant.advance(elapsed_s)
        return self.plant.truth
