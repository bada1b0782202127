"""The estimator with its default settings against power-grid-model's Newton estimator, on one thread.

The points are |V|, P and Q at every bus, and P and Q into every branch. Each frame has fresh noise, and every
load moves by 0.2 % at random. The peer has no warm start. Neither side's model is built in the timed
part, nor are the peer's sensors set, and both have analysed the grid's pattern before.
"""

import sys
from functools import partial

import numpy as np

from benchmarks.timing import milliseconds, report
from gridmargin.estimators import StateEstimator
from gridmargin.estimators.readings import true_readings
from gridmargin.grid.formats.point_file import build_points
from gridmargin.powerflow import PowerFlow
from tests.support.cases import matpower_grid
from tests.support.power_grid_model import peer_estimator
from tests.support.telemetry import (
    loaded_meshed_branches,
    noisy,
    point,
    scada_rows,
    solved,
    with_load,
    with_open,
)

PEER = "power-grid-model, Newton"
FRAMES, BREAKERS = 20, 40
RUN = 5  # our warm frames for each of the peer's


def main(case: str = "case9241pegase") -> None:
    rng = np.random.default_rng(0)
    grid = matpower_grid(case)
    rows = scada_rows(grid)
    points = build_points(grid, rows + [point("status", branch) for branch in grid.branches.ids])
    estimator, peer = StateEstimator(grid, points), peer_estimator(grid, points)
    base = solved(grid)

    def frame(grid):
        state = PowerFlow(with_load(grid, 1 + 0.002 * rng.standard_normal(len(grid.loads.ids))), False).solve(
            base
        )
        return noisy(true_readings(state, points), points, rng)

    def timed(estimator, values):
        results = []
        elapsed = milliseconds(lambda: results.append(estimator.update(values)))
        assert results[0].status == "converged" and not results[0].suspect_branches
        return elapsed

    estimator.update(frame(grid))
    warm, cold, built, theirs = [], [], [], []
    for _ in range(FRAMES):
        frames = [frame(grid) for _ in range(RUN)]
        theirs.append(milliseconds(peer(frames[0])))
        warm.append(float(np.mean([timed(estimator, values) for values in frames])))
        cold.append(timed(StateEstimator(grid, points), frames[0]))
        built.append(milliseconds(partial(_built_and_cold, grid, points, frames[0])))
    report("Warm estimate, bad-data check included", PEER, warm, theirs, 30)
    report("Cold estimate", PEER, cold, theirs, 5)
    report("Cold estimate, with building our estimator", PEER, built, theirs, 5)

    switched, theirs = [], []
    for branch in loaded_meshed_branches(grid, base, rng, BREAKERS, least_mva=50):
        opened = with_open(grid, [branch])
        values = frame(opened)
        opened_peer = peer_estimator(opened, points)(values)
        opened_peer()  # its own analysis of the new topology is not timed
        theirs.append(milliseconds(opened_peer))
        switched.append(timed(estimator, values))
        estimator.update(frame(grid))
    report("First frame after a breaker opens", PEER, switched, theirs, 4)


def _built_and_cold(grid, points, values):
    assert StateEstimator(grid, points).update(values).status == "converged"


if __name__ == "__main__":
    main(*sys.argv[1:])
