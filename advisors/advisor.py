"""Advice: a few balanced generator moves that cure broken limits and push near ones away."""

import math
from typing import Literal

import numpy as np

from gridmargin.advisors.goals import Goals
from gridmargin.advisors.recommendation import Action, Recommendation, Standing
from gridmargin.advisors.redispatch import Redispatch
from gridmargin.advisors.search import Search
from gridmargin.advisors.trial import Trial, try_change
from gridmargin.assessors import BoundaryAssessor
from gridmargin.grid.model import Grid
from gridmargin.grid.state import State

_BOUNDARIES_SHOWN = 5
_NAMES_SHOWN = 3
_EFFORT = 500.0  # in the units of `search`
_UNSOLVED = "The power flow does not reproduce this state, so no advice can be checked."


class Advisor:
    """Recommends a redispatch. It keeps nothing between calls, so it can be sent to another process."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def recommend(self, state: State, *, margin_mw: float = 0.0, max_moves: int = 8) -> Recommendation:
        """Find at most `max_moves` moves that leave no violation, and no boundary nearer than `margin_mw`.

        The state's own statuses and ratings apply.
        """
        if not (math.isfinite(margin_mw) and margin_mw >= 0):
            raise ValueError(f"margin_mw must be a number from 0 up, but is {margin_mw}")
        if max_moves < 1:
            raise ValueError(f"max_moves must be at least 1, but is {max_moves}")
        before = self._standing(state)
        if not _troubles(before, margin_mw):
            return Recommendation("secure", (), before, before, "No action is needed.", state.time)
        trial, helped = _redispatch(state, margin_mw, max_moves)
        if trial is None or not helped:
            troubles, moves = _listed(_troubles(before, margin_mw)), _counted(max_moves, "generator move")
            message = f"Found no cure for {troubles} with up to {moves}." if trial else _UNSOLVED
            return Recommendation("none", (), before, before, message, state.time)
        actions = trial.redispatch.actions(trial.change, trial.state.operation.grid)
        after = self._standing(trial.state)
        message = f"{_effort(actions)} {_outcome(before, after, helped, margin_mw)}"
        status: Literal["improved", "secure"] = "improved" if _troubles(after, margin_mw) else "secure"
        return Recommendation(status, actions, before, after, message, state.time)

    def _standing(self, state: State) -> Standing:
        report = BoundaryAssessor(self._grid).assess(state, _BOUNDARIES_SHOWN)
        return Standing(report.violations, report.boundaries)


def _redispatch(state: State, margin_mw: float, max_moves: int) -> tuple[Trial | None, list[str]]:
    """The best confirmed trial, and the elements that it helps. None if not even the state is confirmed."""
    grid = state.operation.grid
    start = try_change(Redispatch(grid), np.zeros(len(grid.gens.ids)), state)
    if start is None:
        return None, []
    limits = start.model.limits
    goals = Goals(start, state.sees(limits.bus, limits.far_bus), margin_mw / grid.base_mva, max_moves)
    if not len(goals.targets):
        return start, []
    best = Search(start, goals, max_moves, _EFFORT).run()
    # What could not be cured after all is not worth the large moves that were spent on it.
    if goals.settle_for_relief(best):
        modest = Search(start, goals, max_moves, _EFFORT / 3).run()
        if modest.violation_count <= best.violation_count:
            best = modest
    return best, list(dict.fromkeys(limits.name(row) for row in goals.helped(best).tolist()))


def _troubles(standing: Standing, margin_mw: float) -> list[str]:
    """The elements whose limits are broken, or else those that are too near."""
    near = [each for each in standing.boundaries if (each.distance_mw or 0.0) < margin_mw]
    return [each.element for each in standing.violations or near]


def _effort(actions: tuple[Action, ...]) -> str:
    shifted_mw = sum(abs(action.to - action.from_) for action in actions) / 2
    amount = f"{shifted_mw:.2g}" if shifted_mw < 10 else f"{shifted_mw:,.0f}"
    return f"Shifting {amount} MW between {_counted(len(actions), 'generator')}"


def _outcome(before: Standing, after: Standing, helped: list[str], margin_mw: float) -> str:
    broken = {(each.kind, each.element) for each in after.violations}
    cured = [each.element for each in before.violations if (each.kind, each.element) not in broken]
    done = f"cures {_listed(cured)}." if cured else f"eases {_listed(helped)}."
    if after.violations:
        return f"{done} Still broken: {_listed(_troubles(after, margin_mw))}."
    if _troubles(after, margin_mw):
        return f"{done} The boundary of {after.boundaries[0].element} stays nearer than {margin_mw:g} MW."
    return f"{done} Every boundary is then at least {margin_mw:g} MW away." if margin_mw else done


def _listed(names: list[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
