"""The robust power flow: a solution, or the point of least mismatch."""

from dataclasses import dataclass, replace

import numpy as np

from gridmargin.grid.arrays import Complexes, Floats
from gridmargin.grid.schedule import Schedule
from gridmargin.powerflow.equations import System
from gridmargin.powerflow.newton import TOLERANCE, Iterate, within_limits
from gridmargin.powerflow.robust.lagrangian import AugmentedLagrangian
from gridmargin.powerflow.robust.smooth_problem import SmoothProblem

# Under this mismatch (pu), Newton's method gets a try at finishing with exact limits.
_HAND_OVER = 3e-2
_REACHED = 1e-5  # pu of mismatch: the method itself has arrived at a solution
LOWEST_FAR_SIDE_VM = 0.7  # pu: any lower is a collapsed grid, and no answer


@dataclass(frozen=True, eq=False)
class Stall:
    """Voltages at which the mismatch is least. They are no solution."""

    nearest: Iterate
    missing: Complexes  # the mismatch: what each bus would have to inject beyond its schedule
    relief: Complexes  # how fast its Euclidean length falls with each bus's P + jQ


def solve_robustly(system: System, schedule: Schedule, start: Floats | None = None) -> Iterate | Stall:
    """Minimise the mismatch from `start`, which is (θ, v) by bus, or from the grid with no flows."""
    problem = SmoothProblem(system, schedule)
    first = problem.centre if start is None else start
    nearest = Iterate(first[:, 1], first[:, 0], system.regulation.all_regulating())
    for reached in AugmentedLagrangian(system, problem).rounds(first):
        point = reached.point
        nearest = Iterate(point.vm, point.va, point.side, iterations=reached.steps)
        worst = np.abs(point.residual).max()
        # The wall can stop the method short of a solution with unusual voltages, so Newton tries then too.
        if worst < _HAND_OVER or reached.settled:
            end = within_limits(system, schedule, nearest)
            if end.converged:
                return end
            # Some planning cases store such a solution, and the prior has led to no better one.
            if end.far_side and worst < _REACHED and end.vm.min() > LOWEST_FAR_SIDE_VM:
                return replace(end, converged=True)
        if worst < TOLERANCE:
            break
        if reached.settled:
            relief = problem.on_power(point, point.residual / np.linalg.norm(point.residual))
            return Stall(nearest, problem.missing_power(point), relief)
    return nearest
