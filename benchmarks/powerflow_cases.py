"""Every transmission case of the `matpower` package up to 70,000 buses, with its voltages wiped.

The known solution is PYPOWER's, from the file's own voltages. With reactive limits, PYPOWER's admittances
check the power balance and the complementarity conditions. Exits with 1 if any case misses.
"""

import sys

import numpy as np

from gridmargin.grid import load_grid
from gridmargin.powerflow import PowerFlow
from tests.support.cases import matpower_path
from tests.support.peers_powerflow import PeerModel, matpower_case, phasors, wiped

CASES = """
case4gs case5 case6ww case9 case9Q case9target case14 case24_ieee_rts case30 case30Q case30pwl case_ieee30
case39 case57 case59 case60nordic case_RTS_GMLC case89pegase case118 case145 case_ACTIVSg200 case300
case_ACTIVSg500 case1354pegase case1888rte case1951rte case_ACTIVSg2000 case2383wp case2736sp case2737sop
case2746wop case2746wp case2848rte case2868rte case2869pegase case3012wp case3120sp case3375wp case6468rte
case6470rte case6495rte case6515rte case8387pegase case9241pegase case_ACTIVSg10k case13659pegase
case_ACTIVSg25k case_ACTIVSg70k
"""


def main(*names: str) -> None:
    missed = []
    print(f"{'case':18} {'from known, pu':>15} {'with limits, pu':>16}")
    for name in names or CASES.split():
        grid, peer = wiped(load_grid(matpower_path(name))), PeerModel(matpower_case(name))
        difference = np.abs(phasors(PowerFlow(grid, q_limits=False).solve()) - peer.solve()).max()
        limited = phasors(PowerFlow(grid).solve())
        error = max(peer.balance_error(limited), peer.complementarity_error(limited))
        print(f"{name:18} {difference:15.1e} {error:16.1e}", flush=True)
        if not (difference < 1e-8 and error < 1e-6):
            missed.append(name)
    if missed:
        sys.exit(f"NOT MET: {' '.join(missed)}")
    print("All are within 1e-8 pu of the known solution, and meet their limits to 1e-6 pu.")


if __name__ == "__main__":
    main(*sys.argv[1:])
