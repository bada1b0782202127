"""The parameters that may be wrong, how wrong they are likely to be, and what their errors do to a grid.

They form one vector, which is zero where the files are right: five errors for each branch, then one for each
shunt, then one for each point. An error is *usual*, and small, or with a low chance it is *gross*.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from math import radians

import numpy as np

from gridmargin.estimators.measurements.weights import stated_accuracy
from gridmargin.grid.arrays import Bools, Complexes, Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.points import Kind, PointList, Table, terminal_buses


class Error(IntEnum):
    """What an entry e of the vector means."""

    X = 0  # the reactance is the file's over 1 + e, so that an open branch has −1
    R = 1  # the resistance is the file's times 1 + e
    B = 2  # and so is the charging
    TAP = 3  # e is added to the ratio
    SHIFT = 4  # and to the shift, in radians
    SHUNT = 5  # e times the shunt's size is added to its admittance
    METER = 6  # an angle reads e too much, and any other point that share of its reading


class Family(IntEnum):
    """Usual errors whose common scale is estimated with them."""

    NETWORK = 0
    PHASOR_CHANNEL = 1
    FLOW_GAIN = 2  # of meters with no stated accuracy
    VOLTAGE_RATIO = 3
    STATED = 4  # its scale is always 1


@dataclass(frozen=True)
class _Prior:
    usual: float  # standard deviations
    gross: float
    chance: float  # of a gross error
    low: float  # the bounds of what is ever adopted
    high: float


# Line constants come from tower drawings, and resistance moves with the heat. A gross tap error is two or
# three steps of 0.625 %. The bounds on a reactance, 0.6 to 1.67 times the file's, stop well short of the
# factor 2 that one open circuit of two would give.
_PRIORS = {
    Error.X: _Prior(0.03, 0.25, 1e-3, -0.4, 0.67),
    Error.R: _Prior(0.06, 0.5, 1e-4, -0.7, 2.0),
    Error.B: _Prior(0.03, 0.5, 1e-4, -0.7, 2.0),
    Error.TAP: _Prior(0.0003, 0.016, 0.02, -0.15, 0.15),
    Error.SHIFT: _Prior(radians(0.01), radians(3), 0.02, -radians(40), radians(40)),
    Error.SHUNT: _Prior(0.01, 1.0, 0.02, -4.0, 4.0),
    Error.METER: _Prior(0.0, 0.0, 0.0, -0.06, 0.06),
}
# The instrument transformers in front of a PMU, which its own sigma seldom covers.
_CHANNEL_RATIO, _CHANNEL_ANGLE = 0.005, radians(0.3)
_PER_BRANCH = 5
# A parameter with more than this chance of a gross error is a *setting*: a tap, shift or shunt with no point.
SETTING = 0.01


class Parameters:
    """The vector of one grid and point list. Its columns are made when used: an exact model needs none."""

    def __init__(self, grid: Grid, points: PointList) -> None:
        self.grid, self.points, self.accuracy = grid, points, stated_accuracy(points)
        self._counts = [len(grid.branches.ids)] * _PER_BRANCH + [len(grid.shunts.ids), len(points)]
        ends = np.cumsum([0, *self._counts]).tolist()
        self.at = {error: slice(ends[error], ends[error + 1]) for error in Error}

    def __len__(self) -> int:
        return sum(self._counts)

    @cached_property
    def error(self) -> Ints:
        """What each entry means."""
        return np.repeat(np.arange(len(Error)), self._counts)

    @cached_property
    def element(self) -> Ints:
        """Each entry's branch, shunt or point."""
        return np.concatenate([np.arange(count) for count in self._counts])

    @cached_property
    def usual(self) -> Floats:
        """The standard deviation of a usual error."""
        usual, of_channel = self._column("usual"), np.where(self.is_angle, _CHANNEL_ANGLE, _CHANNEL_RATIO)
        usual[self.at[Error.METER]] = np.where(self._is_channel, of_channel, self._bias)
        return usual

    @cached_property
    def gross(self) -> Floats:
        """That of a gross one."""
        return self._column("gross")

    @cached_property
    def chance(self) -> Floats:
        """The chance of a gross error."""
        return self._column("chance")

    @cached_property
    def low(self) -> Floats:
        """The least that is ever adopted."""
        return self._column("low")

    @cached_property
    def high(self) -> Floats:
        """And the most."""
        return self._column("high")

    @cached_property
    def family(self) -> Ints:
        """The `Family` of each usual error."""
        family, points = np.full(len(self), Family.NETWORK.value), self.points
        family[self.at[Error.METER]] = np.select(
            [self._is_channel, ~np.isnan(points.accuracy), points.kind == Kind.VM],
            [Family.PHASOR_CHANNEL, Family.STATED, Family.VOLTAGE_RATIO],
            Family.FLOW_GAIN,
        )
        return family

    @cached_property
    def exists(self) -> Bools:
        """A line has no tap, for one, and a meter with a stated sigma no fixed error."""
        meters = self.usual[self.at[Error.METER]] > 0
        return np.concatenate([*_branch_parameters(self.grid), self.shunt_mva != 0, meters])

    @cached_property
    def is_angle(self) -> Bools:
        """By point."""
        return np.isin(self.points.kind, (Kind.VA, Kind.IA))

    @cached_property
    def shunt_mva(self) -> Complexes:
        """MW + j·Mvar of each shunt as the file has it, or of its largest step if it stands at nothing."""
        size: Complexes = self.grid.shunts.g_mw + 1j * self.grid.shunts.b_mvar
        for steps in self.grid.shunt_steps:
            if size[steps.element] == 0:
                settings = (each.real for each in steps.columns.get("b_mvar", (0,)))
                size[steps.element] = 1j * max(settings, key=abs)
        return np.where(size.imag != 0, size, 0)

    @property
    def _bias(self) -> Floats:
        return np.sqrt(self.accuracy.bias + self.accuracy.bias_share)  # a voltage is near 1 pu

    @cached_property
    def _is_channel(self) -> Bools:
        phasors = self.is_angle | _beside_an_angle(self.grid, self.points)
        return np.asarray(phasors & (self._bias == 0) & np.isnan(self.points.accuracy))

    def _column(self, name: str) -> Floats:
        return np.repeat([getattr(_PRIORS[error], name) for error in Error], self._counts)

    def corrected(self, grid: Grid, value: Floats, before: Floats | None = None) -> Grid:
        """`grid` with these errors in its parameters. It may have those of `before` already."""
        before = np.zeros(len(self)) if before is None else before
        network = slice(self.at[Error.METER].start)
        if np.array_equal(value[network], before[network]):
            return grid
        x, r, b = ((1 + value[self.at[e]]) / (1 + before[self.at[e]]) for e in (Error.X, Error.R, Error.B))
        tap, shift, shunt = ((value - before)[self.at[e]] for e in (Error.TAP, Error.SHIFT, Error.SHUNT))
        branches, shunts = grid.branches, grid.shunts
        branches = replace(
            branches,
            x=branches.x / x,
            r=branches.r * r,
            b=branches.b * b,
            tap=branches.tap + tap,
            shift_deg=branches.shift_deg + np.degrees(shift),
        )
        moved = shunt != 0
        kept = shunts.in_service | ~moved
        mva = (shunts.g_mw + 1j * shunts.b_mvar) * kept + shunt * self.shunt_mva
        shunts = replace(
            shunts, g_mw=mva.real.copy(), b_mvar=mva.imag.copy(), in_service=shunts.in_service | moved
        )
        return replace(grid, branches=branches, shunts=shunts)

    def calibration(self, value: Floats) -> tuple[Floats, Floats]:
        """The factor and the term that take these errors out of the readings."""
        error = value[self.at[Error.METER]]
        return 1 - error * ~self.is_angle, -error * self.is_angle


def _branch_parameters(grid: Grid) -> list[Bools]:
    """Which branches have each of the five. A tap or a shift that a file gives no sign of is never wrong."""
    branches, kv = grid.branches, grid.buses.base_kv
    stepped = {name: np.zeros(len(branches.ids), np.bool_) for name in ("tap", "shift_deg")}
    for steps in grid.branch_steps:
        for name in stepped.keys() & steps.columns.keys():
            stepped[name][steps.element] = len(set(steps.columns[name])) > 1
    shifts = (branches.shift_deg != 0) | stepped["shift_deg"]
    taps = (branches.tap != 1) | stepped["tap"] | (kv[branches.from_bus] != kv[branches.to_bus])
    taps[grid.transformers] = True
    has_impedance = (branches.r != 0) | (branches.x != 0)
    return [
        each & has_impedance for each in (branches.x != 0, branches.r != 0, branches.b != 0, taps, shifts)
    ]


def _beside_an_angle(grid: Grid, points: PointList) -> Bools:
    """The magnitudes that are half of a phasor."""
    if not np.isin(points.kind, (Kind.VA, Kind.IA)).any():
        return np.zeros(len(points), np.bool_)
    bus, end = terminal_buses(grid, points), 2 * points.element + points.at_to_end
    voltages = (points.kind == Kind.VM) & np.isin(bus, bus[points.kind == Kind.VA])
    currents = (points.kind == Kind.IM) & (points.table == Table.BRANCH)
    return np.asarray(voltages | (currents & np.isin(end, end[points.kind == Kind.IA])))
