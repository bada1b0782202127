"""The study of double outages against every pair solved, and against a uniform sample of the same size.

Each case's pairs are solved once. Then 200 seeds each draw a sample as the study does, from those costs. The
uniform sample is without replacement too, and its variance is the exact one. The study also solves each
single outage, so the last column gives the uniform sample that many more pairs.
"""

import sys
from time import process_time

import numpy as np

from gridmargin.advisors.opf.dc.opf import RAMP, dc_opf
from gridmargin.advisors.opf.dc.outages import selected
from gridmargin.studies.n2.pairs import OutagePairs
from gridmargin.studies.n2.recovery import terms_of
from gridmargin.studies.n2.sampling import draw, interval, odds_of
from gridmargin.studies.n2.study import SHED_PRICE, study_pairs
from tests.support.pglib import pglib_grid

CASES = {"case14_ieee__api": (30,), "case118_ieee": (50, 200, 1000), "case118_ieee__api": (200,)}
SEEDS = 200
HEAD = (
    "| Case | Pairs | Solved | Median error | Intervals that hold | Times less variance | At equal solves |"
    " CPU s | All pairs, CPU s |"
)


def measure(name: str) -> None:
    grid, start = pglib_grid(name), process_time()
    pairs = OutagePairs(grid, terms_of(grid, dc_opf(grid).p_mw, RAMP, SHED_PRICE), selected(grid, None))
    outages = len(pairs.listed)
    count = outages * (outages - 1) // 2
    costs = np.array([each.cost for each in pairs.solve(pairs.members(np.arange(count)))])
    all_s, singles, truth = process_time() - start, pairs.singles(), costs.mean()
    for size in CASES[name]:
        odds, added = odds_of(singles.forecast, size), costs - singles.intact.cost
        samples = (draw(odds, seed) for seed in range(SEEDS))
        found = np.array([interval(singles.forecast, odds, each, added[each]) for each in samples])
        estimate, low, high = singles.intact.cost + found.T
        start = process_time()
        assert np.isclose(study_pairs(grid, size, seed=0).expected_cost, estimate[0])
        study_s, variance = process_time() - start, np.mean((estimate - truth) ** 2)
        saved = [costs.var(ddof=1) * (1 / n - 1 / count) / variance for n in (size, size + outages)]
        error, held = np.median(np.abs(estimate / truth - 1)), np.mean((low <= truth) & (truth <= high))
        print(
            f"| {name} | {count:,} | {size:,} | {error:.2%} | {held:.1%} | {saved[0]:,.0f} |"
            f" {saved[1]:,.0f} | {study_s:.1f} | {all_s:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    print(HEAD, "| --- " * (HEAD.count("|") - 1) + "|", sep="\n")
    for case in sys.argv[1:] or CASES:
        measure(case)
    print(
        "\nTargets on case14_ieee__api: a median error under Pajić's 3.42 %, and 90 % of intervals holding."
    )
