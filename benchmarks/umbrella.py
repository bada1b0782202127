"""Umbrella discovery with every branch's outage, on one core: its time, and the share that it removes.

`python -m benchmarks.umbrella` is the DC study.
`python -m benchmarks.umbrella ac` is the AC study of case39. Each state is then optimised under random
prices inside the kept limits alone, and the optimum is held against the dropped ones.
"""

import sys
from collections import Counter
from time import perf_counter, process_time

import numpy as np

from gridmargin.advisors.opf.dc.outages import selected
from gridmargin.studies.umbrella.ac.study import ac_umbrella
from gridmargin.studies.umbrella.dc import dc_umbrella
from tests.support.cases import matpower_grid
from tests.support.pglib import pglib_grid
from tests.support.umbrellas import random_optimum, state_of

HEAD = "| Case | Loads | Outages | Left out | Constraints | Kept | Undecided | Removed | CPU s | Wall s |"


def measured(name, study, grid, load_range, **options):
    """Run one study, and print its row."""
    cpu, wall = process_time(), perf_counter()
    found = study(grid, load_range=load_range, **options)
    cpu, wall, kept = process_time() - cpu, perf_counter() - wall, len(found.umbrella)
    assert found.status == "complete", found.reason
    counts = (found.outages, len(found.islanded + found.unsecured), found.total, kept)
    undecided = sum(each.undecided for each in found.umbrella)
    cells = (name, "{:g} to {:g}".format(*load_range), *(f"{each:,}" for each in (*counts, undecided)))
    print("|", " | ".join(cells), f"| {1 - kept / found.total:.2%} | {cpu:.1f} | {wall:.1f} |", flush=True)
    return found


def dc() -> None:
    for name, load_range in (
        ("case118_ieee", (1, 1)),
        ("case118_ieee", (0.9, 1.1)),
        ("case300_ieee", (1, 1)),
    ):
        measured(name, dc_umbrella, pglib_grid(name), load_range)
    print("\nTarget: under 60 s on case118_ieee.")


def ac() -> None:
    grid, random = matpower_grid("case39"), np.random.default_rng(0)
    found = measured(
        "case39",
        ac_umbrella,
        grid,
        (1, 1),
        progress=lambda *stage: print(*stage, file=sys.stderr, flush=True),
    )
    print("\nTarget: under 30 minutes on two cores. Danielski: 105 hours, 77 minutes in the solver, 72 %.")
    left_out, totals, rooms = {*found.islanded, *found.unsecured}, Counter(), []
    for outage in (None, *(each.name for each in selected(grid, None) if each.name not in left_out)):
        after, kept, dropped = state_of(grid, found, outage)
        totals.update(each.kind for each in kept + dropped)
        points = (random_optimum(after, kept, (1, 1), random) for _ in range(5))
        rooms += [min(map(point.room, dropped)) for point in points if point and dropped]
    print(
        f"Split the grid: {len(found.islanded)}. Proved infeasible: {', '.join(found.unsecured) or 'none'}."
    )
    print(f"Of {len(rooms)} optima inside the kept limits, {sum(each < 0 for each in rooms)} break another.")
    print("\n| Kind | Constraints | Kept | Undecided |\n| --- | --- | --- | --- |")
    for kind, total in totals.items():
        kept = [each.undecided for each in found.umbrella if each.kind == kind]
        print(f"| {kind} | {total:,} | {len(kept):,} | {sum(kept):,} |")


if __name__ == "__main__":
    print(HEAD, "| --- " * (HEAD.count("|") - 1) + "|", sep="\n")
    ac() if sys.argv[1:] == ["ac"] else dc()
