"""The AC OPF's objectives against those that PGLib publishes.

Run it as `python -m benchmarks.opf_pglib [CASE ...]`. With no names it takes every typical, congested (api)
and small-angle (sad) case up to 3,000 buses, and case9241_pegase.
"""

import sys
from time import process_time

from gridmargin.advisors.opf.ac.dispatch import optimal_dispatch
from gridmargin.grid import load_grid
from tests.support.pglib import pglib_path, published

TOLERANCE = 1e-4


def main(names: list[str]) -> int:
    names = names or [*(name for name, (buses, _) in published().items() if buses <= 3000), "case9241_pegase"]
    misses = []
    for name in names:
        grid, start = load_grid(pglib_path(name)), process_time()
        found = optimal_dispatch(grid)
        seconds, error = process_time() - start, found.objective / published()[name][1] - 1
        print(
            f"{name:24} {found.status:10} {error:+.1e} {found.iterations:4} iterations {seconds:6.2f} s",
            flush=True,
        )
        if not abs(error) <= TOLERANCE:
            misses.append(name)
    print(f"{len(names) - len(misses)} of {len(names)} within {TOLERANCE:g}.")
    print(f"Misses: {', '.join(misses) or 'none'}")
    return bool(misses)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
