"""The AC OPF: `python -m benchmarks.opf [speed] [secure]`.

`speed` times a cold solution against PYPOWER's, and a warm one after every load has fallen by 1 %.
PYPOWER gets no angle limits. On 2,869 buses it reaches the optimum, and then stops short of its tolerance.
`secure` finds secure dispatches, and sweeps their outages with PYPOWER's power flow.
"""

import sys
from dataclasses import replace
from functools import partial
from time import process_time

from benchmarks.timing import milliseconds, report
from gridmargin.advisors.opf.ac.dispatch import optimal_dispatch
from gridmargin.advisors.opf.ac.secure.opf import secure_dispatch
from gridmargin.grid import load_grid
from tests.advisors.opf.ac.judges import excess_after_outages, pypower_case, pypower_opf
from tests.support.cases import matpower_path
from tests.support.pglib import pglib_path


def speed() -> None:
    for name in ("case1354_pegase", "case2869_pegase"):
        grid, case = load_grid(pglib_path(name)), pypower_case(pglib_path(name), angle_limits=False)
        found = optimal_dispatch(grid)
        before = milliseconds(partial(optimal_dispatch, grid))
        peer = milliseconds(partial(pypower_opf, case, found.objective))
        after = milliseconds(partial(optimal_dispatch, grid))
        report(f"AC OPF, {name}", "PYPOWER", [before, after], [peer, peer], 10)

        cold, warm = [], []
        loads = replace(grid.loads, p_mw=0.99 * grid.loads.p_mw, q_mvar=0.99 * grid.loads.q_mvar)
        for _ in range(3):
            cold.append(milliseconds(partial(optimal_dispatch, replace(grid, loads=loads))))
            warm.append(milliseconds(partial(optimal_dispatch, replace(grid, loads=loads), found)))
        report(f"Warm AC OPF, {name}", "our cold one", warm, cold, 3)


def secure() -> None:
    print("| Case | Mode | Status | Extra cost | Secured | Named | Swept by PYPOWER | Broken there | CPU s |")
    print("| --- " * 9 + "|")
    small, texas = pglib_path("case118_ieee"), matpower_path("case_ACTIVSg2000")
    for path, ramp in ((small, 0.0), (small, 0.1), (texas, 0.0)):
        grid, start = load_grid(path), process_time()
        found = secure_dispatch(grid, ramp=ramp)
        seconds, worst = process_time() - start, excess_after_outages(path, found)
        cells = (
            path.stem,
            "corrective" if ramp else "preventive",
            found.optimum.status,
            f"{found.optimum.objective / optimal_dispatch(grid).objective - 1:.2%}",
            found.outages,
            len(found.unsecured),
            len(worst),
            ", ".join(f"{outage} by {by:.1e}" for outage, by in worst.items() if by > 1e-5) or 0,
            f"{seconds:.0f}",
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("speed", "secure"):
        {"speed": speed, "secure": secure}[part]()
