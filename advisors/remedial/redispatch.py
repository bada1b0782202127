"""The moves that the controls allow, on one scale, and the settings and actions that they give.

A *change* has one entry for each control. Its unit is one per unit of generator MW, and for the other kinds
as much as disturbs an operator about equally, so that one price and one trust region serve them all.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridmargin.advisors.controls.table import ControlKind, Controls
from gridmargin.advisors.recommendation import Action
from gridmargin.advisors.remedial.regulators import Regulators
from gridmargin.grid.areas import own_buses
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import slack_gens
from gridmargin.grid.state import State

# Nobody telephones a plant for less than this: 1 MW on the usual base.
DUST = 0.01
MOVE_PRICE = 0.8  # of one more call to make
# Stands in for a limit that is infinite or plainly a placeholder.
_LONGEST_MOVE = 20.0
# By kind, the change for one per unit or radian. Like 20 MW are: 0.01 pu of a set point or a tap, 2 degrees,
# 50 Mvar, and a fifth of a reactance.
_SCALES = np.array([1.0, 20.0, 20.0, 5.7, 0.4, 1.0, 1.0])
_LEAST_REACTANCE = 1e-3  # pu
_LEAST_DIGITS = 2  # of a setting's resolution, in a move
# Shedding is tried only after all else has failed. These keep it as small as it can be even then.
_SHED_WEIGHT, _SHED_CALLS = 100.0, 12.0


@dataclass(frozen=True, eq=False)
class Moves:
    """Possible moves: a control up or down, by nothing or by an amount from `least` to `most`."""

    control: Ints
    kind: Ints
    sign: Floats
    least: Floats
    most: Floats
    island: Ints
    supply: Floats  # the MW that it adds to its island for each unit: 1, −1 or 0
    calls: Floats  # the actions that it takes: a set point has one for each of its generators
    weight: Floats  # the price of each unit
    fee: Floats  # the price of making it at all

    def __len__(self) -> int:
        return len(self.control)

    def __getitem__(self, chosen: Ints) -> "Moves":
        return Moves(*(column[chosen] for column in vars(self).values()))

    def of(self, *kinds: ControlKind) -> "Moves":
        """Those of these kinds."""
        return self[np.flatnonzero(np.isin(self.kind, kinds))]


def centred(effect: Floats, moves: Moves) -> Floats:
    """The effects of moves, one row for each limit, as if a typical generator balanced each."""
    if not len(gens := np.flatnonzero(moves.kind == ControlKind.GEN_MW)):
        return effect
    typical = np.median(effect[:, gens] * moves.supply[gens], axis=1, keepdims=True)
    return np.asarray(effect - typical * moves.supply)


def scale_of(controls: Controls) -> Floats:
    """The change for one unit of each setting."""
    reactance = np.maximum(np.abs(controls.present), _LEAST_REACTANCE)
    return np.asarray(
        _SCALES[controls.kind] / np.where(controls.kind == ControlKind.REACTANCE, reactance, controls.base)
    )


class Redispatch:
    """Changes to the controls of one solved state."""

    def __init__(self, controls: Controls, state: State) -> None:
        """`state` is the power flow of the controls' grid."""
        self.controls, grid = controls, controls.grid
        gens = grid.gens
        self.slacks: Ints = slack_gens(grid)  # they take up the change in losses
        mw = controls.of(ControlKind.GEN_MW)
        self.slack_controls: Ints = mw[np.isin(controls.element[mw], self.slacks)]
        low_mw, high_mw = gens.p_min_mw.copy(), gens.p_max_mw.copy()
        low_mw[controls.element[mw]], high_mw[controls.element[mw]] = (each[mw] for each in controls.reach)
        external = ~own_buses(grid)[gens.bus]  # a neighbour's limits are not watched
        low_mw[external], high_mw[external] = -np.inf, np.inf
        self.slack_range_mw = low_mw[self.slacks], high_mw[self.slacks]

        self.scale = scale_of(controls)
        self.regulators = regulators = Regulators(controls, state)
        # A set point counts from the voltage that its bus has, which differs from it at a reactive limit.
        self.origin = controls.present.copy()
        self.origin[regulators.places] = state.vm[regulators.target]
        self._calls = np.ones(len(controls))
        self._calls[regulators.places] = regulators.gen_count
        is_shed = controls.kind == ControlKind.SHED
        self._weight = controls.weight * np.where(is_shed, _SHED_WEIGHT, 1)
        self._fee = MOVE_PRICE * controls.weight * np.where(is_shed, _SHED_CALLS, self._calls)
        moves = self._moves()
        self.moves = moves[np.flatnonzero(self._reach(moves, state, 0 * self.scale) >= moves.least)]

    def _moves(self) -> Moves:
        controls, grid, count = self.controls, self.controls.grid, len(self.controls)
        low, high = ((each - self.origin) * self.scale for each in controls.reach)
        smallest = np.maximum(DUST, _LEAST_DIGITS * controls.resolution * self.scale)
        # A setting that is outside its range may only move to inside it.
        least = np.maximum(np.concatenate([low, -high]), np.tile(smallest, 2))
        most = np.minimum(np.concatenate([high, -low]), _LONGEST_MOVE)
        control, sign = np.tile(np.arange(count), 2), np.repeat([1.0, -1.0], count)
        for at in np.flatnonzero(np.tile(controls.discrete, 2)).tolist():
            steps = self.steps(control[at], sign[at])
            least[at], most[at] = steps.min(initial=np.inf), steps.max(initial=0)
        # A slack that is outside its limits holds an imbalance of the case, not a dispatch.
        stuck = self.slack_controls[np.maximum(low, -high)[self.slack_controls] > 1e-6]
        most[np.isin(control, stuck)] = 0

        island, supply = np.zeros(count, np.int64), np.zeros(count)
        for kind, table, way in ((ControlKind.GEN_MW, grid.gens, 1), (ControlKind.SHED, grid.loads, -1)):
            places = controls.of(kind)
            island[places] = network_of(grid).topology.island[table.bus[controls.element[places]]]
            supply[places] = way
        prices = (each[control] for each in (self._calls, self._weight, self._fee))
        kinds = controls.kind[control]
        return Moves(control, kinds, sign, least, most, island[control], supply[control] * sign, *prices)

    def steps(self, control: int, sign: float) -> Floats:
        """The amounts that put a discrete control on a position, in one direction."""
        amounts = sign * (self.controls.choices(control) - self.origin[control]) * self.scale[control]
        return np.sort(amounts[amounts > self.controls.resolution[control] * self.scale[control]])

    def within_mvar(self, moves: Moves, state: State, change: Floats) -> Moves:
        """These moves, with no set point going farther than its generators can follow from this state."""
        return replace(moves, most=np.maximum(self._reach(moves, state, change), moves.least))

    def _reach(self, moves: Moves, state: State, change: Floats) -> Floats:
        room, places = np.full((2, len(change)), np.inf), self.regulators.places
        room[:, places] = self.regulators.room(state) * self.scale[places]
        ahead = room[(moves.sign > 0).astype(np.int64), moves.control]
        return np.asarray(np.minimum(moves.most, change[moves.control] * moves.sign + ahead))

    def settings(self, moves: Moves, amounts: Floats) -> Floats:
        """The settings after these amounts, as they would be published."""
        change = np.bincount(moves.control, moves.sign * amounts, len(self.scale))
        moved = (np.abs(change) > DUST / 2) | (self.controls.discrete & (change != 0))
        wanted = np.where(moved, self.origin + change / self.scale, self.controls.present)
        return self.controls.settable(wanted)

    def change(self, settings: Floats, state: State | None = None) -> Floats:
        """The change that these settings ask for, or that they really made in this state."""
        reached = settings.copy()
        if state is not None:
            reached[self.regulators.places] = state.vm[self.regulators.target]
        return np.where(settings != self.controls.present, (reached - self.origin) * self.scale, 0.0)

    def price(self, settings: Floats) -> float:
        """What it costs to ask for these settings."""
        moved = settings != self.controls.present
        return float(self._weight @ np.abs(self.change(settings)) + self._fee[moved].sum())

    def actions(self, settings: Floats, solved: State) -> tuple[Action, ...]:
        """Settings as actions, by kind and in the file's order. A slack's also holds the change in losses."""
        controls, slacks = self.controls, self.slack_controls
        slacks = slacks[settings[slacks] != controls.present[slacks]]
        settings, output_mw = settings.copy(), solved.operation.grid.gens.p_mw[controls.element[slacks]]
        matters = np.abs(output_mw - controls.present[slacks]) * self.scale[slacks] > DUST / 4
        settings[slacks] = np.where(matters, output_mw, controls.present[slacks])
        return controls.actions(controls.settable(settings))
