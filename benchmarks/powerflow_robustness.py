"""The two experiments of Tinoco De Rubira (2015), §3.7.3 and §3.7.4, beside plain Newton and lightsim2grid.

The peer has no reactive limits, so they are off here. "Solved" means that the known solution was reached.
The product may discard a poor start, so the augmented Lagrangian is also shown alone, made to use it.
"""

import sys

import numpy as np

from gridmargin.grid.schedule import schedule_of
from gridmargin.powerflow import PowerFlow
from gridmargin.powerflow.equations import Equations, System
from gridmargin.powerflow.newton import newton
from gridmargin.powerflow.robust.method import Stall, solve_robustly
from tests.support.cases import matpower_grid
from tests.support.lightsim import MOST_ITERATIONS, lightsim_model, model_of, solve_from
from tests.support.peers_powerflow import PeerModel, grid_of, loaded, matpower_case, phasors, with_noise

STARTS = 30
SIGMAS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.2)  # pu and radians
LOAD_FACTORS = (1.0, 2.0, 2.2, 2.3, 2.4, 2.5, 2.75, 3.0, 4.0)


def noisy_starts(name: str) -> bool:
    """Print the share solved. Returns whether it is 95 % at σ = 0.1, and never below the peer's."""
    grid, peer, generator = matpower_grid(name), lightsim_model(name), np.random.default_rng(0)
    known, met = PeerModel(matpower_case(name)).solve(), True
    print(f"{name}: % solved of {STARTS} noisy starts")
    print("    σ  gridmargin  Lagrangian alone  Newton  lightsim2grid")
    for sigma in SIGMAS:
        solved = np.zeros(4)
        for _ in range(STARTS):
            noisy = with_noise(grid, sigma, generator)
            flow, vm, va = PowerFlow(noisy, q_limits=False), noisy.buses.vm, np.radians(noisy.buses.va_deg)
            alone = solve_robustly(System(grid, False), schedule_of(grid), np.stack([va, vm], axis=1))
            results = (
                phasors(flow.solve("file")),
                None if isinstance(alone, Stall) else alone.vm * np.exp(1j * alone.va),
                phasors(flow.solve("file", robust=False)),
                solve_from(peer, vm * np.exp(1j * va)),
            )
            solved += [v is not None and np.abs(v - known).max() < 1e-6 for v in results]
        share = 100 * solved / STARTS
        print("{:5} {:11.0f} {:17.0f} {:7.0f} {:14.0f}".format(sigma, *share), flush=True)
        met &= share[0] >= max(share[3], 95 * (sigma == 0.1))
    return met


def growing_load(name: str) -> None:
    """Print the largest mismatch at each method's last point, as load and generation grow together."""
    print(f"\n{name}: largest mismatch, pu\n load  status      gridmargin    Newton  lightsim2grid")
    for factor in LOAD_FACTORS:
        case = loaded(matpower_case(name), factor)
        grid, judge, peer = grid_of(case), PeerModel(case), model_of(case)
        system, schedule, solution = (
            System(grid, False),
            schedule_of(grid),
            PowerFlow(grid, False).solve("file"),
        )
        ours = phasors(solution)
        if solution.status != "converged" and isinstance(stall := solve_robustly(system, schedule), Stall):
            ours = stall.nearest.vm * np.exp(1j * stall.nearest.va)
        equations = Equations(system, schedule, system.regulation.all_regulating())
        plain = newton(equations, grid.buses.vm, np.radians(grid.buses.va_deg), patience=MOST_ITERATIONS)
        solve_from(peer, judge.stored)
        last = (ours, plain.vm * np.exp(1j * plain.va), peer.get_V_solver())
        errors = (judge.balance_error(v) if len(v) else np.nan for v in last)
        print("{:5} {:>11} {:11.1e} {:9.1e} {:14.1e}".format(factor, solution.status, *errors), flush=True)


def main(name: str = "case3012wp") -> None:
    met = noisy_starts(name)
    growing_load(name)
    if not met:
        sys.exit("NOT MET: under 95 % at σ = 0.1, or below the peer")


if __name__ == "__main__":
    main(*sys.argv[1:])
