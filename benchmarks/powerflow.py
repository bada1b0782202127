"""A flat-start power flow against lightsim2grid on KLU, with one thread and no reactive limits.

Both keep what depends on the network alone between runs. Ours solves to 1e-9 pu, and the peer to 1e-8.
"""

import sys

import numpy as np

from benchmarks.timing import milliseconds, report
from gridmargin.powerflow import PowerFlow
from tests.support.cases import matpower_grid
from tests.support.lightsim import flat_start_solver
from tests.support.peers_powerflow import phasors

RUNS = 40


def main(case: str = "case9241pegase") -> None:
    grid, peer = matpower_grid(case), flat_start_solver(case)

    def solve():
        return PowerFlow(grid, q_limits=False).solve("flat")

    assert np.abs(phasors(solve()) - peer()).max() < 1e-7
    ours, theirs = zip(*((milliseconds(solve), milliseconds(peer)) for _ in range(RUNS)), strict=True)
    report("Flat-start power flow", "lightsim2grid, KLU", list(ours), list(theirs), 3)


if __name__ == "__main__":
    main(*sys.argv[1:])
