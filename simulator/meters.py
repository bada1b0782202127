"""From exact values to what a control centre receives: the meters' errors, and the RTUs' scans. No I/O."""

from dataclasses import dataclass

import numpy as np

from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.naming import naming_of
from gridmargin.grid.network import network_of
from gridmargin.grid.points import Kind, PointList, terminal_buses

SCAN_PERIODS_S = (2.0, 4.0)  # what control centres poll analog values at


@dataclass(frozen=True, eq=False)
class Meters:
    """How each point errs. In its own unit it reads `truth·gain + offset`, and noise on top."""

    points: PointList
    gain: Floats
    offset: Floats
    noise: Floats  # a standard deviation
    dead_band: Floats  # as a share of the last report, where the point list gives none
    silent: Bools

    @classmethod
    def as_listed(cls, points: PointList) -> "Meters":
        """Meters with the noise of their sigmas, and no other fault."""
        zeros, noise = np.zeros(len(points)), np.where(points.kind < Kind.STATUS, points.sigma, 0.0)
        return cls(points, zeros + 1, zeros, noise, zeros, zeros > 0)

    def read(self, chosen: Ints, truth: Floats, random: np.random.Generator) -> Floats:
        """The raw values of the chosen points, from their exact raw values. A silent one is NaN."""
        scale, kind = self.points.scale[chosen], self.points.kind[chosen]
        zero = -self.points.offset[chosen] / scale
        values = truth + (truth - zero) * (self.gain[chosen] - 1) + self.offset[chosen] / scale
        values += self.noise[chosen] / np.abs(scale) * random.standard_normal(len(chosen))
        # Noise never takes a magnitude below zero.
        below = ((kind == Kind.VM) | (kind == Kind.IM)) & ((values - zero) * scale < 0)
        return np.where(self.silent[chosen], np.nan, np.where(below, 2 * zero - values, values))


class Rtus:
    """An RTU in each substation, on its own scan. It reports a value that has left its dead band.

    `streamed` points bypass them: those are read afresh at every instant.
    """

    def __init__(self, grid: Grid, meters: Meters, streamed: Bools, random: np.random.Generator) -> None:
        self._meters, self._random, self._streamed = meters, random, streamed
        points = meters.points
        rtu = substations(grid)[terminal_buses(grid, points)]
        self._period_s = random.uniform(*SCAN_PERIODS_S, len(grid.buses.ids))[rtu]
        self._lead_s = random.random(len(grid.buses.ids))[rtu] * self._period_s
        self._is_analog = points.kind < Kind.STATUS
        self.values: Floats = np.full(len(points), np.nan)  # raw, as last reported
        self.scanned_s: Floats = np.full(len(points), -np.inf)  # when each was last scanned

    def scan(self, start_s: float, before: Floats, end_s: float, after: Floats) -> None:
        """Make each RTU's last scan between two instants, from the exact raw values at both.

        In between the plant moves in a straight line, but switching happens all at once, half way.
        """
        scanned_s = np.where(self._streamed, end_s, end_s - (end_s + self._lead_s) % self._period_s)
        due = np.flatnonzero(scanned_s > start_s)
        progress = (scanned_s[due] - start_s) / (end_s - start_s)
        points, settings = self._meters.points, ~self._is_analog
        switching = settings & (points.kind != Kind.VM_SET)
        if not np.array_equal(before[switching], after[switching], equal_nan=True):
            progress = np.round(progress)
        between = np.where(progress == 0, before[due], after[due])
        moving = (progress > 0) & (progress < 1) & np.isfinite(before[due])
        between[moving] -= ((1 - progress) * (after - before)[due])[moving]
        values, last = self._meters.read(due, between, self._random), self.values[due]

        scale, listed = points.scale[due], points.deadband[due]
        share = self._meters.dead_band[due] * np.abs(last * scale + points.offset[due])
        is_quiet = np.abs((values - last) * scale) < np.where(listed > 0, listed, share)
        self.values[due] = np.where(is_quiet & ~settings[due] & ~self._streamed[due], last, values)
        self.scanned_s[due] = scanned_s[due]


def substations(grid: Grid) -> Ints:
    """For each bus, the first bus of its substation: the one that it is named for, or else its own."""
    names, lead = np.array(naming_of(grid).of_buses("substation")), network_of(grid).topology.lead
    _, first, index = np.unique(names, return_index=True, return_inverse=True)
    return np.where(names == "", lead, first[index])
