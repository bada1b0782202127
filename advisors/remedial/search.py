"""Sequential linear programming in the reduced space (Tinoco De Rubira 2015, ch. 4).

Choose a few moves in the linear model, tune their amounts against the AC power flow inside a trust region,
and choose again from there while something is left to gain. Only the demands that some candidate has failed
are rows of the programs.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridmargin.advisors.remedial.goals import Demands, Goals
from gridmargin.advisors.remedial.program import StepProgram
from gridmargin.advisors.remedial.redispatch import DUST, MOVE_PRICE, Moves
from gridmargin.advisors.remedial.trial import Trial
from gridmargin.grid.arrays import Floats, Ints

_MOST_CHOICES = 4
_MOST_STEPS = 6
_MOST_GENERATIONS = 6
_REWEIGHTINGS = 2
# The rows of a program: how many come in at once, how many wishes, and how many with the duties.
_ROWS_AT_ONCE, _MOST_WISHES, _MOST_ROWS = 32, 96, 224
# The moves that the linear programs see, and those of them that the integer program sees in any case.
_WIDE_POOL, _NARROW_POOL = 400, 32
# A shortfall that costs less than this is rounding.
_NEGLIGIBLE = 0.01
# Effort is counted from sizes and never timed, so that the same state always gets the same advice.
# These weights make a unit roughly a millisecond.
_PER_LP_ENTRY, _PER_MILP_ROW, _PER_BUS_AND_ROW = 3e-4, 2.0, 3e-5


@dataclass(frozen=True, eq=False)
class ScoredTrial:
    """A trial, judged."""

    trial: Trial
    demands: Demands
    shortfall: float  # the cost of the demands that it fails

    @property
    def cost(self) -> float:
        """The shortfall, and the price of the moves."""
        return self.shortfall + self.trial.redispatch.price(self.trial.settings)

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better: the violations left, then the cost."""
        return self.trial.violation_count, self.cost


class RedispatchSearch:
    """One search for the best harmless redispatch. It starts nothing new once its `effort` is spent."""

    def __init__(self, start: Trial, goals: Goals, moves: Moves, effort: float) -> None:
        self._start, self._goals, self._max_moves, self._effort = start, goals, goals.wanted.max_moves, effort
        self._moves = moves
        self._keys = np.zeros(0, np.int64)  # of the demands that are rows of the programs
        self._best = self._judge(start)

    def run(self, guess: Trial | None, known: Trial | None) -> Trial:
        """The best trial that the AC power flow found harmless, which is the start if there is no other.

        The search goes on from a `guess`, and has a `known` trial to beat.
        """
        here, seen, radius = self._best if guess is None else self._consider(guess), set(), np.inf
        for _ in range(_MOST_CHOICES):
            chosen = self._choose(here, radius)
            if not len(chosen) or (chosen.tobytes(), radius) in seen:
                break
            seen.add((chosen.tobytes(), radius))
            tuned = self._tune(here, self._moves[chosen], radius)
            if self._best.shortfall < MOVE_PRICE or self._effort < 0:
                break
            if tuned is None or self._best.trial is self._start:
                # The linear model misled us, so try again with shorter moves.
                reach = self._moves.most[chosen] if tuned is None else np.abs(tuned.trial.change)
                here, radius = self._best, min(radius, float(reach.max())) / (4 if tuned is None else 2)
            else:
                here = tuned
        if known is not None:
            self._consider(known)
        return self._best.trial

    def _judge(self, trial: Trial) -> ScoredTrial:
        demands = self._goals.demands(trial)
        return ScoredTrial(trial, demands, float(demands.cost(trial.margin).sum()))

    def _choose(self, here: ScoredTrial, radius: float) -> Ints:
        """Few moves that meet the demands in the linear model at `here`."""
        change = here.trial.change
        self._add_rows(here, here.trial.margin)
        pool = _WIDE_POOL if len(self._keys) < _ROWS_AT_ONCE else _WIDE_POOL // 3
        moves = here.trial.feasible(self._moves)
        wide = _union(self._program(here, moves).most_useful(pool), _in_use(moves, change))
        moves = moves[wide]
        high = _trusted(moves, change, radius)[1]
        # Charging each move's price in proportion to its amount is the closest convex stand-in for a count.
        used, scale, pressure = np.zeros(len(moves)), high, 1.0
        for _ in range(_REWEIGHTINGS):
            weight = moves.weight + pressure * moves.fee / scale
            amounts = self._generate(here, moves, weight, np.zeros(len(moves)), high)
            if amounts is None:
                break
            used, scale = np.maximum(used, amounts / high), np.minimum(amounts + high / 2, high)
            if moves.calls[amounts > DUST / 2].sum() > self._max_moves:
                pressure *= 4
        program = self._program(here, moves)
        narrow = _union(
            np.argsort(-used)[: min(np.count_nonzero(used), max(_NARROW_POOL, 2 * self._max_moves))],
            program.most_useful(_NARROW_POOL // 2),
            program.most_promising(high, self._max_moves, _NARROW_POOL),
            _in_use(moves, change),
        )
        if not len(narrow):
            return narrow
        self._effort -= _PER_MILP_ROW * (len(self._keys) + len(narrow) / 2)
        return wide[narrow[self._program(here, moves[narrow]).fewest(high[narrow], self._max_moves)]]

    def _tune(self, here: ScoredTrial, moves: Moves, radius: float) -> ScoredTrial | None:
        """The best AC solution found with these moves, harmless or not."""
        redispatch, tuned = self._start.redispatch, None
        discrete = np.flatnonzero(redispatch.controls.discrete[moves.control]).tolist()
        steps = {at: redispatch.steps(moves.control[at], moves.sign[at]) for at in discrete}
        for _ in range(_MOST_STEPS):
            low, high = _trusted(here.trial.feasible(moves), here.trial.change, radius)
            amounts = self._generate(here, moves, moves.weight, low if tuned else moves.least, high, steps)
            if amounts is None:
                break
            settings = redispatch.settings(moves, amounts)
            step = float(np.abs((settings - here.trial.settings) * redispatch.scale).max())
            if step < DUST / 20:
                return tuned or here
            self._effort -= _PER_BUS_AND_ROW * len(here.trial.state.vm) * (len(self._keys) + _ROWS_AT_ONCE)
            trial = here.trial.at(settings)
            candidate = None if trial is None else self._consider(trial)
            if candidate and (tuned is None or candidate.cost < tuned.cost):
                here = tuned = candidate
            else:
                radius = step / 3
            if tuned and (step < DUST or self._effort < 0) and self._goals.harmless(tuned.trial):
                break
        return tuned

    def _consider(self, trial: Trial) -> ScoredTrial:
        candidate = self._judge(trial)
        self._add_rows(candidate, trial.margin)
        if (
            self._goals.harmless(trial)
            and len(self._goals.helped(trial))
            and candidate.rank < self._best.rank
        ):
            self._best = candidate
        return candidate

    def _generate(
        self,
        here: ScoredTrial,
        moves: Moves,
        weight: Floats,
        low: Floats,
        high: Floats,
        steps: Mapping[int, Floats] | None = None,
    ) -> Floats | None:
        """Solve, add the demands that the solution fails in the linear model, and again."""
        for _ in range(_MOST_GENERATIONS):
            self._effort -= 1 + _PER_LP_ENTRY * len(moves) * len(self._keys)
            program = self._program(here, moves)
            amounts = program.on_positions(low, high, steps) if steps else program.amounts(weight, low, high)
            if amounts is None:
                break
            change = np.bincount(moves.control, moves.sign * amounts, len(here.trial.change))
            if not self._add_rows(here, here.trial.predict(change.astype(np.float64))):
                break
        return amounts

    def _add_rows(self, here: ScoredTrial, margin: Floats) -> bool:
        """Take in the dearest failures at these margins. Whether there were any new ones."""
        demands, cost = here.demands, here.demands.cost(margin)
        failing = np.flatnonzero(cost > _NEGLIGIBLE)
        failing = failing[~np.isin(demands.key[failing], self._keys)]
        failing = failing[np.argsort(-cost[failing])]
        place = len(self._keys) + np.arange(len(failing))
        new = failing[demands.is_duty[failing] | (place < _MOST_WISHES)]
        new = new[: min(_ROWS_AT_ONCE, _MOST_ROWS - len(self._keys))]
        self._keys = np.concatenate([self._keys, demands.key[new]])
        return bool(len(new))

    def _program(self, here: ScoredTrial, moves: Moves) -> StepProgram:
        demands, trial = here.demands, here.trial
        active = np.flatnonzero(np.isin(demands.key, self._keys))
        rows, unit = demands.row[active], demands.unit[active]
        normals = trial.normals(rows) / unit[:, None]
        wanted = (demands.level[active] - trial.margin[rows]) / unit + normals @ trial.change
        return StepProgram(
            moves, normals[:, moves.control] * moves.sign, wanted, demands.price[active] * unit
        )


def _union(*sets: Ints) -> Ints:
    return np.unique(np.concatenate(sets))


def _in_use(moves: Moves, change: Floats) -> Ints:
    return np.flatnonzero(change[moves.control] * moves.sign > 0)


def _trusted(moves: Moves, change: Floats, radius: float) -> tuple[Floats, Floats]:
    """The least and the most of each move inside the trust region around a change."""
    now = np.maximum(change[moves.control] * moves.sign, 0)
    return np.clip(now - radius, moves.least, moves.most), np.clip(now + radius, moves.least, moves.most)
