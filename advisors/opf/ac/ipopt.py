"""A program's solution by Ipopt, cold or from an earlier one."""

import math
import time
from dataclasses import dataclass, replace
from typing import Literal

import cyipopt
import numpy as np

from gridmargin.advisors.opf.ac.program import Axis, Functions, NonlinearProgram
from gridmargin.grid.arrays import Floats

Status = Literal["optimal", "infeasible", "time_limit", "failed"]

FEASIBLE = 1e-6  # how far a row may be outside its bounds in a solution: per unit, or a share of a rating

_Options = dict[str, str | int | float]
_OPTIONS: _Options = {
    "option_file_name": "",  # or it would obey an ipopt.opt in the working folder
    "print_level": 0,
    "sb": "yes",  # no banner
    "tol": 1e-6,
    "constr_viol_tol": FEASIBLE,
    # Rounding can stall the last digit. Such an end counts only if it is just as feasible.
    "acceptable_tol": 1e-4,
    "acceptable_constr_viol_tol": FEASIBLE,
    "acceptable_compl_inf_tol": 1e-3,
    "acceptable_iter": 8,
    "bound_relax_factor": 1e-10,  # the default lets a voltage out far enough to unbalance a short branch
    "honor_original_bounds": "yes",
    "max_iter": 600,
    "mu_init": 1.0,
    "mumps_pivot_order": 6,  # QAMD: a fifth quicker than the automatic choice, and it copes with dense rows
    "mumps_mem_percent": 100,  # Ipopt raises it when it must
    "min_refinement_steps": 0,  # refine a step only where its residual is poor
}
_PUSHES = [f"warm_start_{of}bound_{name}" for of in ("", "slack_") for name in ("push", "frac")]
_WARM_OPTIONS: _Options = {
    "warm_start_init_point": "yes",
    # Near the end of the central path, but far enough from the bounds for some of them to change roles.
    "mu_init": 1e-6,
    **dict.fromkeys([*_PUSHES, "warm_start_mult_bound_push"], 1e-2),
    "max_iter": 100,  # past that a cold start is quicker
}
# From the solution of a problem that differs by more than a small change in load.
_TEPID_OPTIONS: _Options = _WARM_OPTIONS | {"mu_strategy": "adaptive", "max_iter": 300}
# From a feasible point that has no multipliers.
_FEASIBLE_OPTIONS: _Options = {
    **_WARM_OPTIONS,
    "mu_init": 1e-3,
    "max_iter": 300,
    **dict.fromkeys(_PUSHES, 1e-4),
}

# Ipopt's ApplicationReturnStatus, from IpReturnCodes_inc.h.
_ENDINGS: dict[int, tuple[Status, str]] = {
    0: ("optimal", ""),
    1: ("optimal", ""),
    2: ("infeasible", "Ipopt ended at a local minimum of the violations"),
    3: ("failed", "Ipopt's steps became too small"),
    4: ("failed", "the solution grew without bound"),
    5: ("time_limit", "the time limit was reached"),  # our own callback stopped it
    6: ("optimal", ""),  # as many equations as free variables: a feasible point is all that there is
    -1: ("failed", "Ipopt reached its limit of iterations"),
    -2: ("failed", "Ipopt could not restore feasibility"),
    -3: ("failed", "Ipopt could not compute a step"),
    -4: ("time_limit", "the time limit was reached"),
    -5: ("time_limit", "the time limit was reached"),
    -10: ("failed", "there are more equations than free variables"),
    -11: ("failed", "Ipopt found the problem ill defined"),
    -12: ("failed", "Ipopt refused an option"),
    -13: ("failed", "a value or a derivative was not finite"),
    -100: ("failed", "Ipopt met an error that it cannot recover from"),
    -101: ("failed", "Ipopt met an error from outside itself"),
    -102: ("failed", "Ipopt ran out of memory"),
    -199: ("failed", "Ipopt met an internal error"),
}


@dataclass(frozen=True)
class Deadline:
    """A moment on the monotonic clock."""

    at: float = math.inf

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        """That long from now, or never."""
        return cls(math.inf if seconds is None else time.monotonic() + seconds)

    @property
    def left_s(self) -> float:
        """For another machine, which has another clock."""
        return self.at - time.monotonic()

    @property
    def passed(self) -> bool:
        return time.monotonic() >= self.at


NEVER = Deadline()


@dataclass(frozen=True, eq=False)
class IpoptSolution:
    """Where Ipopt ended. It is a local optimum only if `status` says so."""

    status: Status
    reason: str
    iterations: int
    objective: float
    x: Floats
    multipliers: Floats  # by how much the objective falls for each unit that a row's bounds rise
    bound_multipliers: Floats  # shape (2, n): of the lower bounds and of the upper
    columns: Axis
    rows: Axis


class _Watched(Functions):
    def __init__(self, program: NonlinearProgram, deadline: Deadline) -> None:
        super().__init__(program)
        self._deadline, self.iterations = deadline, 0

    def intermediate(self, _mode: int, iteration: int, *_progress: float) -> bool:
        self.iterations = iteration
        return not self._deadline.passed


def solve(
    program: NonlinearProgram,
    start: IpoptSolution | None = None,
    deadline: Deadline = NEVER,
    *,
    near: bool = True,
) -> IpoptSolution:
    """Solve from the program's own start, or first from the variables and multipliers of an earlier end.

    Without `near`, the start is a good point, but other limits may come to bind than there.
    """
    columns, rows = program.columns, program.rows
    x, multipliers, bound_multipliers = program.start, np.zeros(len(rows)), np.zeros((2, len(columns)))
    if (columns.low > columns.high).any() or (rows.low > rows.high).any():
        reason = "a lower limit is above an upper one"
        return IpoptSolution(
            "infeasible", reason, 0, math.nan, x, multipliers, bound_multipliers, columns, rows
        )
    functions = _Watched(program, deadline)
    if start is not None:
        x = x.copy()
        here, there = columns.shared_with(start.columns)
        x[here], bound_multipliers[:, here] = start.x[there], start.bound_multipliers[:, there]
        here, there = rows.shared_with(start.rows)
        multipliers[here] = start.multipliers[there]
    spent = 0
    if start is not None or not near:
        options = _OPTIONS | (_WARM_OPTIONS if near else _TEPID_OPTIONS if start else _FEASIBLE_OPTIONS)
        warm = _run(program, functions, options, x, multipliers, *bound_multipliers)
        if warm.status in ("optimal", "time_limit"):
            return warm
        spent = warm.iterations
    cold = _run(program, functions, _OPTIONS, program.start)
    return replace(cold, iterations=spent + cold.iterations)


def _run(program: NonlinearProgram, functions: _Watched, options: _Options, *start: Floats) -> IpoptSolution:
    columns, rows = program.columns, program.rows
    problem = cyipopt.Problem(
        len(columns), len(rows), functions, columns.low, columns.high, rows.low, rows.high
    )
    for name, value in options.items():
        problem.add_option(name, value)
    with np.errstate(all="ignore"):  # Ipopt shortens a step that overflows
        x, end = problem.solve(*start)
    problem.close()
    status, reason = _ENDINGS.get(end["status"], ("failed", f"Ipopt ended with code {end['status']}"))
    bounds = np.stack([end["mult_x_L"], end["mult_x_U"]])
    return IpoptSolution(
        status, reason, functions.iterations, end["obj_val"], x, end["mult_g"], bounds, columns, rows
    )
