"""Some areas of ACTIVSg2000 with telemetry, and the rest with none. PYPOWER is the plant."""

import sys

import numpy as np

from gridmargin.assessors.contingency.selection import without
from gridmargin.estimators import StateEstimator
from gridmargin.grid import State
from gridmargin.grid.arrays import Floats
from gridmargin.grid.points import Table
from gridmargin.powerflow import PowerFlow
from tests.support.neighbours import Utility

_AREAS = ([5], [3, 6], [1, 7])
_LEVELS = ((1.05, 0.0), (0.85, 800.0), (0.7, 0.0))  # and the MW exported beyond the schedule
_OUTAGES = 3  # of the busiest ties, and as many of the busiest other branches
_LEAST_RATING_MVA = 20


def main(severity: str = "1") -> None:
    print("| Own areas | Load level | Total generation | Rejected | Loadings | After outages | Unsolved |")
    print("| --- " * 7 + "|")
    for areas in _AREAS:
        utility = Utility("case_ACTIVSg2000", areas, severity=float(severity))
        for level, export_mw in _LEVELS:
            plant = utility.at_level(level, export_mw)
            estimate = StateEstimator(utility.grid, plant.points).update(plant.scan())
            generation = sum(each.p_mw for each in estimate.gens) / utility.generation_mw() - 1
            flow, errors, unsolved = plant.loading_pct * utility.grid.branches.rating_mva, [], 0
            for among in (utility.ties, utility.watched & ~utility.ties):
                for branch in np.argsort(-flow * among)[:_OUTAGES].tolist():
                    if (true_pct := plant.loading_after(branch)) is not None:
                        grid = without(estimate.operation.grid, [(Table.BRANCH, branch)])
                        after = PowerFlow(grid).solve(estimate, robust=False)
                        if after.status == "converged":
                            errors.append(_worst(after, utility, true_pct))
                        unsolved += after.status != "converged"
            print(
                f"| {str(areas)[1:-1]} | {level} | {100 * generation:+.1f} % | {len(estimate.rejected)} "
                f"| {_worst(estimate, utility, plant.loading_pct):.1f} | {max(errors):.1f} | {unsolved} |",
                flush=True,
            )


def _worst(state: State, utility: Utility, true_pct: Floats) -> float:
    counted = utility.watched & (utility.grid.branches.rating_mva >= _LEAST_RATING_MVA)
    return float(
        np.abs(np.array([each.loading_pct or 0 for each in state.branches]) - true_pct)[counted].max()
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
