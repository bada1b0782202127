"""Sequential linear programming in the reduced space (Tinoco De Rubira 2015, ch. 4).

Choose a few moves in the linear model, tune their amounts against the AC power flow inside a trust region,
and choose again from there while something is left to gain. Only the demands that some candidate has failed
are rows of the programs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridmargin.advisors.goals import MOVE_PRICE, Demands, Goals
from gridmargin.advisors.program import Program
from gridmargin.advisors.redispatch import DUST, Moves
from gridmargin.advisors.trial import Trial, try_change
from gridmargin.grid.arrays import Floats, Ints

_MOST_CHOICES = 4
_MOST_STEPS = 6
_MOST_GENERATIONS = 6
_ROWS_AT_ONCE = 24
_MOST_ROWS = 160
_REWEIGHTINGS = 2
# The moves that the linear programs see, and of those, the ones that the integer program sees.
_WIDE_POOL = 400
_NARROW_POOL = 32
# A shortfall that costs less than this is rounding.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True, eq=False)
class Candidate:
    """A trial, judged."""

    trial: Trial
    demands: Demands
    shortfall: float  # the cost of the demands that it fails

    @property
    def cost(self) -> float:
        """The shortfall, and the effort of the moves."""
        change = self.trial.change
        return self.shortfall + float(np.abs(change).sum()) + MOVE_PRICE * int(np.count_nonzero(change))

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better: the violations left, then the cost."""
        model = self.trial.model
        return len(model.limits.broken(model.margin)), self.cost


class Search:
    """One search for the best harmless redispatch."""

    def __init__(self, start: Trial, goals: Goals, max_moves: int) -> None:
        self._start, self._goals, self._max_moves = start, goals, max_moves
        self._moves = start.redispatch.moves
        self._rows = goals.targets
        self._best = self._judge(start)

    def run(self) -> Trial:
        """The best trial that the AC power flow found harmless, which is the start if there is no other."""
        here, seen, radius = self._best, set(), np.inf
        for _ in range(_MOST_CHOICES):
            chosen = self._choose(here, radius)
            if not len(chosen) or (chosen.tobytes(), radius) in seen:
                break
            seen.add((chosen.tobytes(), radius))
            tuned = self._tune(here, self._moves[chosen], radius)
            if self._best.shortfall < MOVE_PRICE:
                break
            if tuned is None:
                radius = min(radius, float(self._moves.most[chosen].max())) / 4
            else:
                here = tuned
        return self._best.trial

    def _judge(self, trial: Trial) -> Candidate:
        demands = self._goals.demands(trial)
        return Candidate(trial, demands, float(demands.cost(trial.margin).sum()))

    def _choose(self, here: Candidate, radius: float) -> Ints:
        """Few moves that meet the demands in the linear model at `here`."""
        self._add_rows(here, here.trial.margin)
        wide = _most_useful(self._program(here, self._moves), _WIDE_POOL)
        wide = np.union1d(wide, np.flatnonzero(_amounts_of(self._moves, here.trial.change)))
        moves = self._moves[wide]
        high = _trusted(moves, here.trial.change, radius)[1]
        # Charging each move's price in proportion to its amount is the closest convex stand-in for a count.
        used, scale = np.zeros(len(moves)), high
        for _ in range(1 + _REWEIGHTINGS):
            weight = 1 + MOVE_PRICE * self._pressure / scale
            amounts = self._generate(here, moves, lambda lp, w=weight: lp.amounts(w, 0 * high, high))
            if amounts is None:
                break
            used, scale = np.maximum(used, amounts), np.minimum(amounts + high / 4, high)
            if np.count_nonzero(amounts > DUST / 2) > self._max_moves:
                self._pressure *= 4
        useful = _most_useful(self._program(here, moves), _NARROW_POOL // 2)
        largest = np.argsort(-used)[: min(np.count_nonzero(used), _NARROW_POOL)]
        narrow = np.union1d(
            np.union1d(largest, useful), np.flatnonzero(_amounts_of(moves, here.trial.change))
        )
        if not len(narrow):
            return narrow
        return wide[narrow[self._program(here, moves[narrow]).fewest(high[narrow], self._max_moves)]]

    _pressure = 1.0

    def _tune(self, here: Candidate, moves: Moves, radius: float) -> Candidate | None:
        """The best AC solution found with these moves, harmless or not."""
        redispatch, tuned = self._start.redispatch, None
        for _ in range(_MOST_STEPS):
            low, high = _trusted(moves, here.trial.change, radius)
            bounds = (np.ones(len(moves)), low if tuned else moves.least, high)
            amounts = self._generate(here, moves, lambda lp, b=bounds: lp.amounts(*b))
            if amounts is None:
                break
            change = redispatch.total(moves, amounts)
            step = float(np.abs(change - here.trial.change).max())
            if step < DUST / 20:
                return tuned or here
            trial = try_change(redispatch, change, here.trial.state)
            candidate = None if trial is None else self._consider(trial)
            if candidate and (tuned is None or candidate.cost < tuned.cost):
                here = tuned = candidate
            else:
                radius = step / 3
            if tuned and step < DUST and self._goals.harmless(tuned.trial):
                break
        return tuned

    def _consider(self, trial: Trial) -> Candidate:
        candidate = self._judge(trial)
        self._add_rows(candidate, trial.margin)
        if self._goals.harmless(trial) and self._goals.helps(trial) and candidate.rank < self._best.rank:
            self._best = candidate
        return candidate

    def _generate(
        self, here: Candidate, moves: Moves, solve: Callable[[Program], Floats | None]
    ) -> Floats | None:
        """Solve, add the rows that the solution fails in the linear model, and again."""
        for _ in range(_MOST_GENERATIONS):
            amounts = solve(self._program(here, moves))
            if amounts is None:
                break
            change = np.bincount(moves.gen, moves.sign * amounts, len(here.trial.change))
            if not self._add_rows(here, here.trial.predict(change.astype(np.float64))):
                break
        return amounts

    def _add_rows(self, here: Candidate, margin: Floats) -> bool:
        """Take in the dearest failures at these margins. Whether there were any new ones."""
        cost = np.bincount(here.demands.row, here.demands.cost(margin), len(margin))
        cost[self._rows] = 0
        failing = np.flatnonzero(cost > _NEGLIGIBLE)
        new = failing[np.argsort(-cost[failing])][: min(_ROWS_AT_ONCE, _MOST_ROWS - len(self._rows))]
        self._rows = np.concatenate([self._rows, new])
        return bool(len(new))

    def _program(self, here: Candidate, moves: Moves) -> Program:
        demands, trial = here.demands, here.trial
        active = np.flatnonzero(np.isin(demands.row, self._rows))
        rows, unit = demands.row[active], demands.unit[active]
        normals = trial.normals(rows) / unit[:, None]
        wanted = (demands.level[active] - trial.margin[rows]) / unit + normals @ trial.change
        return Program(moves, normals[:, moves.gen] * moves.sign, wanted, demands.price[active] * unit)


def _amounts_of(moves: Moves, change: Floats) -> Floats:
    return np.maximum(change[moves.gen] * moves.sign, 0)


def _trusted(moves: Moves, change: Floats, radius: float) -> tuple[Floats, Floats]:
    """The least and the most of each move inside the trust region around a change."""
    now = _amounts_of(moves, change)
    return np.clip(now - radius, moves.least, moves.most), np.clip(now + radius, moves.least, moves.most)


def _most_useful(program: Program, count: int) -> Ints:
    """The moves that can do most for the demands that are not met, half of them up and half down."""
    moves, unmet = program.moves, program.wanted > 0
    if len(moves) <= count:
        return np.arange(len(moves))
    normals = program.effect[unmet] * moves.sign
    effect = (normals - np.median(normals, axis=1, keepdims=True)) * moves.sign
    gain = np.minimum(effect * moves.most, program.wanted[unmet, None])
    # Among moves that could do the whole job, the one that needs the fewest MW is best.
    merit = program.price[unmet] @ (gain + 0.01 * effect) + 1e-6 * moves.most
    order = np.argsort(-merit)
    return np.sort(np.concatenate([order[moves.sign[order] == sign][: count // 2] for sign in (1, -1)]))
