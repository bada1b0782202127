"""What a redispatch should achieve, as levels that margins should reach and prices for falling short.

Each row has up to four *demands*, from the dearest down:

    keep      break nothing, and make nothing that is broken worse
    cure      bring a broken limit back inside
    distance  leave the asked MW to the boundary
    spare     do not end on the limit

Prices are in per unit of generation moved, so they say how much redispatch each is worth.
"""

from dataclasses import dataclass

import numpy as np

from gridmargin.advisors.redispatch import centred
from gridmargin.advisors.trial import Trial
from gridmargin.assessors.limits import TOLERANCE
from gridmargin.grid.arrays import Bools, Floats, Ints

# The room to spare. It is also the unit in which rows of different kinds are compared.
_SPARE_OF_RATING = 0.01
_SPARE_VM = 0.002
_SPARE_OF_SLACK = 0.05
# In that unit: what still counts as inside the limit, and how much an old violation may grow. Any
# redispatch moves every flow a little, so with no allowance one stubborn violation would block all advice.
_JUST_INSIDE = 0.15
_ALLOWANCE = 0.1

MOVE_PRICE = 0.8  # of one more generator to call
_KEEP_PRICE = 1000.0  # for each unit of spare
_CURE_PRICE = 400.0  # for a whole cure
_DISTANCE_PRICE = 20.0
_SPARE_PRICE = 2.5
_RELIEF_PRICE = 3.0  # for a whole cure or distance, where only a part of it can be had

# A limit is worth an effort if the moves could close this share of its gap.
_LEAST_RELIEF = 0.2
# Aim this far past the asked distance, which the next frame's noise would otherwise undo.
_OVERSHOOT = 1.1
# While nothing is broken, a near boundary may lose this share of its margin so that others gain.
_TRADE = 0.1
# These bound the work on a grid with hundreds of violations; the worst come first.
_MOST_EXAMINED = 384
_MOST_TARGETS = 48


@dataclass(frozen=True, eq=False)
class Demands:
    """Rows, the margins that they should reach, and the price for each unit short. A row may repeat."""

    row: Ints
    level: Floats
    price: Floats
    unit: Floats
    key: Ints  # names a demand from one trial to the next
    is_duty: Bools  # the `keep` demands; the others are wishes

    def cost(self, margin: Floats) -> Floats:
        """What each demand costs at these margins."""
        return np.maximum(self.level - margin[self.row], 0) * self.price


class Goals:
    """The demands that follow from how the grid stands at the start."""

    def __init__(self, start: Trial, trusted: Bools, distance: float, max_moves: int) -> None:
        """`trusted` marks the limits that rest on measurements; `distance` is the asked margin in pu."""
        limits, margin = start.model.limits, start.margin
        self._start, self._distance = start, distance
        slack_rows = len(margin) - len(limits)
        thermal = np.arange(len(limits)) < limits.thermal_rows
        self._unit = unit = np.concatenate(
            [
                np.where(thermal, _SPARE_OF_RATING * limits.limit, _SPARE_VM),
                np.full(slack_rows, _SPARE_OF_SLACK),
            ]
        )
        self._is_limit = np.arange(len(margin)) < len(limits)
        self._broken = broken = (margin < -TOLERANCE) & self._is_limit
        # Both ends of a branch are one limit.
        worse = np.concatenate(
            [np.minimum(margin[: len(limits)], margin[limits.twin]), margin[len(limits) :]]
        )
        self._needed = needed = self._needed_for_distance(start)
        self._gap = np.where(broken, -margin, needed - margin)
        wanting = broken | (margin < needed / _OVERSHOOT)
        wanting[: len(limits)] &= trusted
        self._relief = self._find_relief(np.flatnonzero(wanting & self._is_limit), max_moves)
        self.targets: Ints = np.flatnonzero(self._relief > 0)

        old = worse < -TOLERANCE
        self._floor = np.where(old, worse - _ALLOWANCE * unit, -TOLERANCE)
        if not broken[self.targets].any():
            self._floor = np.where(
                old | (needed == 0), self._floor, (1 - _TRADE) * np.minimum(margin, needed)
            )
        # A slack outside its limits is never moved, and takes the change in losses as it took the rest.
        self._floor[~self._is_limit & old] = -np.inf
        # The programs aim above the floor, which leaves the AC solution room to differ from them.
        kept = np.isfinite(self._floor)
        room = np.where(old, worse, margin)[kept] - self._floor[kept]
        self._aim = self._floor.copy()
        self._aim[kept] += np.clip(room / 2, 0, _JUST_INSIDE * unit[kept])

    def settle_for_relief(self, trial: Trial) -> bool:
        """Stop paying a cure's price for the targets that this trial leaves short. Whether there were any."""
        short = trial.margin < np.where(self._broken, 0, self._needed_for_distance(trial) / _OVERSHOOT)
        failed = short & (self._relief >= 1)
        self._relief[failed] = _LEAST_RELIEF
        return bool(failed.any())

    def demands(self, trial: Trial) -> Demands:
        """The demands, with the margins that the asked distance needs as this trial shows them."""
        unit, start, targeted = self._unit, self._start.margin, self._relief > 0
        needed, curable = self._needed_for_distance(trial), self._relief >= 1
        gap = np.maximum(self._gap, 0) + unit
        # What is no target only has to stay as well off as it is.
        distance = np.where(targeted, needed, np.minimum(needed, start))
        distance_gap = np.where(targeted & ~self._broken, gap, needed + unit)
        tiers = [
            (
                np.isfinite(self._floor),
                self._aim,
                _KEEP_PRICE / unit,
            ),
            (
                targeted & self._broken,
                _JUST_INSIDE * unit,
                np.where(curable, _CURE_PRICE, _RELIEF_PRICE) / gap,
            ),
            (
                (needed > 0) & (curable | ~self._broken),
                distance,
                np.where(curable, _DISTANCE_PRICE, _RELIEF_PRICE) / distance_gap,
            ),
            (
                self._is_limit & (curable | ~self._broken),
                np.where(targeted & self._broken, unit, np.minimum(unit, start / 2)),
                _SPARE_PRICE / unit,
            ),
        ]
        row = np.concatenate([np.flatnonzero(applies) for applies, _, _ in tiers])
        level = np.concatenate([level[applies] for applies, level, _ in tiers])
        price = np.concatenate([price[applies] for applies, _, price in tiers])
        tier = np.repeat(np.arange(len(tiers)), [np.count_nonzero(applies) for applies, _, _ in tiers])
        return Demands(row, level, price, unit[row], tier * len(unit) + row, tier == 0)

    def harmless(self, trial: Trial) -> bool:
        """Whether a trial breaks nothing and makes nothing worse."""
        return bool((trial.margin >= self._floor).all())

    def helped(self, trial: Trial) -> Ints:
        """The targets of which a trial closes a fair share of the gap."""
        rows, before = self.targets, self._start.margin
        share = (trial.margin - before)[rows] / self._gap[rows]
        # Of a branch, only the worse end counts.
        return rows[(share >= _LEAST_RELIEF) & (before[rows] <= before[self._start.model.limits.twin[rows]])]

    def _needed_for_distance(self, trial: Trial) -> Floats:
        """The margin at which each row's boundary is the asked distance away, or a little more.

        With no bounds on the injections that is distance·|q|. With them it is concave in the distance, so
        its tangent at the present margin errs on the safe side.
        """
        needed = np.zeros(len(trial.margin))
        if self._distance > 0:
            model, distance = trial.model, self._distance * _OVERSHOOT
            unbounded = distance * trial.lengths
            rows = np.flatnonzero((model.margin > 0) & (model.margin < 2 * unbounded))
            steps = model.steps(rows, 4 * distance)
            reach = np.isfinite(steps.distance) & (steps.scale > 0)
            tangent = np.zeros(len(rows))
            away = steps.distance[reach]
            tangent[reach] = model.margin[rows[reach]] + (distance - away) * away / steps.scale[reach]
            unbounded[rows] = np.minimum(unbounded[rows], tangent)
            needed[: len(unbounded)] = unbounded
        return needed

    def _find_relief(self, rows: Ints, max_moves: int) -> Floats:
        """For the worst rows that generators can help, at most what share of the gap they could close."""
        relief, moves = np.zeros(len(self._unit)), self._start.redispatch.moves
        limits = self._start.model.limits
        # Overloads trip equipment, so they come before voltages, and both before what is only near.
        order = np.lexsort(
            (-self._gap[rows] / self._unit[rows], rows >= limits.thermal_rows, ~self._broken[rows])
        )
        rows = rows[order][:_MOST_EXAMINED]
        if not len(moves) or not len(rows):
            return relief
        # Balanced moves gain the same whatever constant is taken off the normals, so this is an upper bound.
        gains = centred(self._start.normals(rows)[:, moves.gen] * moves.sign, moves) * moves.most
        best = np.sort(np.maximum(gains, 0), axis=1)[:, -max_moves:].sum(axis=1)
        share = best / self._gap[rows]
        worthwhile = np.flatnonzero(share >= _LEAST_RELIEF)[:_MOST_TARGETS]
        relief[rows[worthwhile]] = share[worthwhile]
        return relief
