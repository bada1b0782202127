"""The advisor's tasks on a worker: find a recommendation, and check that one still works."""

from dataclasses import replace

from gridmargin.advisors.advisor import Advisor
from gridmargin.advisors.recommendation import Recommendation, Standing
from gridmargin.assessors import BoundaryAssessor
from gridmargin.assessors.report import Violation
from gridmargin.grid.state import State
from gridmargin.powerflow import PowerFlow

# With less than this share of the moves left to make, the advice has been followed.
_FOLLOWED = 0.15
# Of the distance that was promised, this share must be left.
_KEPT_DISTANCE = 0.5
# A limit may end up this share worse than promised: a new estimate moves every value a little.
_SLIP = {"thermal": 0.005, "voltage_low": 0.002, "voltage_high": 0.002}


def recommend(state: State, margin_mw: float, max_moves: int) -> Recommendation:
    """Search for moves."""
    return Advisor(state.grid).recommend(state, margin_mw=margin_mw, max_moves=max_moves)


def still_works(state: State, recommendation: Recommendation, margin_mw: float) -> bool:
    """Whether its set points are yet to be reached, and do as promised in an AC power flow from here."""
    grid, actions = state.operation.grid, recommendation.actions
    if not actions or any(
        action.control != "p_mw" or action.element not in grid.gens.ids for action in actions
    ):
        return False
    moved = [grid.gens.ids.positions[action.element] for action in actions]
    p_mw = grid.gens.p_mw.copy()
    p_mw[moved] = [action.to for action in actions]
    if abs(p_mw - grid.gens.p_mw).sum() < _FOLLOWED * sum(abs(each.to - each.from_) for each in actions):
        return False
    trial = PowerFlow(replace(grid, gens=replace(grid.gens, p_mw=p_mw)), q_limits=state.q_limits)
    solution = trial.solve(state, robust=False)
    if solution.status != "converged":
        return False
    report, promised = BoundaryAssessor(grid).assess(solution, 1), recommendation.after
    if not all(_is_foreseen(violation, promised) for violation in report.violations):
        return False
    if promised.violations or not (promised.boundaries and report.boundaries):
        return True
    least_mw = _KEPT_DISTANCE * min(margin_mw, promised.boundaries[0].distance_mw or 0.0)
    return (report.boundaries[0].distance_mw or 0.0) >= least_mw


def _is_foreseen(violation: Violation, promised: Standing) -> bool:
    same = (
        each
        for each in promised.violations
        if (each.kind, each.element) == (violation.kind, violation.element)
    )
    foreseen = max((abs(each.value - each.limit) for each in same), default=0.0)
    return abs(violation.value - violation.limit) <= foreseen + _SLIP[violation.kind] * violation.limit
