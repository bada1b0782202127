"""The whole assessment of the nearest 100 boundaries against one flat-start power flow of lightsim2grid.

Every run gets a state that it has not seen, with every load moved by 0.2 % at random.
"""

import sys
from functools import partial

import numpy as np

from benchmarks.timing import milliseconds, report
from gridmargin.assessors import BoundaryAssessor
from gridmargin.powerflow import PowerFlow
from tests.support.cases import matpower_grid
from tests.support.lightsim import flat_start_solver
from tests.support.telemetry import solved, with_load

RUNS = 30


def main(case: str = "case9241pegase") -> None:
    rng = np.random.default_rng(0)
    grid = matpower_grid(case)
    assessor, peer, base = BoundaryAssessor(grid), flat_start_solver(case), solved(grid)
    assert len(assessor.assess(base, 100).boundaries) == 100 and peer() is not None
    ours, theirs = [], []
    for _ in range(RUNS):
        moved = with_load(grid, 1 + 0.002 * rng.standard_normal(len(grid.loads.ids)))
        state = PowerFlow(moved, q_limits=False).solve(base)
        ours.append(milliseconds(partial(assessor.assess, state, 100)))
        theirs.append(milliseconds(peer))
    report("Nearest 100 boundaries", "one lightsim2grid flat start", ours, theirs, 2)


if __name__ == "__main__":
    main(*sys.argv[1:])
