"""Changes that give an infeasible grid a solution again, each confirmed by a power flow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.schedule import consumption_mva, schedule_of, served_loads
from gridmargin.powerflow.equations import System
from gridmargin.powerflow.infeasibility import series_voltages
from gridmargin.powerflow.robust import Stall, solve_robustly
from gridmargin.powerflow.solution import Solution
from gridmargin.powerflow.solver import PowerFlow

_MOST_CUTS = 20
_BISECTIONS = 10
# The least change that works leaves the grid on the nose, so a remedy goes this much further.
_HEADROOM = 1.02


@dataclass(frozen=True)
class Change:
    """A load's `p_mw`, at its power factor, or a branch's `x_pu`."""

    element: str
    control: str
    before: float
    after: float


@dataclass(frozen=True, eq=False)
class Remedy:
    """The changes, largest first, and the solution of the changed grid."""

    changes: tuple[Change, ...]
    solution: Solution


def shed_load(infeasible: Solution) -> Remedy | None:
    """Shed the loads that relieve the most for each MW. None if no shedding restores a solution."""
    grid, loads = _infeasible_grid(infeasible), infeasible.grid.loads
    sheddable = np.flatnonzero(served_loads(grid) & (loads.p_mw > 0))
    share = np.zeros(len(loads.ids))
    for _ in range(_MOST_CUTS):
        system = System(_with_shed(grid, share), infeasible.q_limits)
        stall = solve_robustly(system, schedule_of(system.grid))
        if not isinstance(stall, Stall):
            break
        # The solvable schedules lie behind a plane through the nearest one: shed until past that plane.
        lead = system.network.topology.lead
        relief = stall.relief[lead[loads.bus]].conj() * consumption_mva(loads, stall.nearest.vm[lead])
        whole = relief.real[sheddable] / grid.base_mva
        order = np.argsort(-whole / loads.p_mw[sheddable])[: np.count_nonzero(whole > 0)]
        chosen, whole = sheddable[order], whole[order]
        left = whole * (1 - share[chosen])
        if not left.any():
            return None
        needed = 1.1 * np.vdot(stall.relief, stall.missing).real
        share[chosen] = np.minimum(
            share[chosen] + np.maximum(needed - (np.cumsum(left) - left), 0) / whole, 1
        )

    solution = _least_that_solves(lambda t: _with_shed(grid, np.minimum(t * share, 1)), infeasible.q_limits)
    if solution is None:
        return None
    return Remedy(_changes(list(loads.ids), "p_mw", loads.p_mw, solution.grid.loads.p_mw), solution)


def adjust_reactances(
    infeasible: Solution, adjustable: Sequence[str], least_share: float = 0.05
) -> Remedy | None:
    """Lower the reactances of these branches by one factor, to no less than `least_share` of each.

    Only those that relieve the shortfall change, if they are enough. None if no factor restores a solution.
    """
    grid, branches = _infeasible_grid(infeasible), infeasible.grid.branches
    if unknown := [name for name in adjustable if name not in branches.ids]:
        raise ValueError(f"the grid has no branch {unknown[0]!r}")
    if not 0 < least_share < 1:
        raise ValueError(f"least_share must be between 0 and 1, not {least_share}")
    named = np.unique(np.array([branches.ids.positions[name] for name in adjustable], np.int64))
    system = System(grid, infeasible.q_limits)
    named = named[system.network.topology.carrying[named] & (branches.x[named] > 0)]
    stall = solve_robustly(system, schedule_of(grid))
    if not isinstance(stall, Stall) or not len(named):
        return None
    relief = (_relief_by_reactance(system, stall) * branches.x)[named]
    helpful = named[relief > 0.01 * max(relief.max(), 0)]
    for lines in (helpful, named) if len(helpful) < len(named) else (named,):

        def lowered(t: float, lines: Ints = lines) -> Grid:
            x = branches.x.copy()
            x[lines] *= least_share ** min(t, 1)
            return replace(grid, branches=replace(branches, x=x))

        if (solution := _least_that_solves(lowered, infeasible.q_limits)) is not None:
            return Remedy(
                _changes(list(branches.ids), "x_pu", branches.x, solution.grid.branches.x), solution
            )
    return None


def _infeasible_grid(solution: Solution) -> Grid:
    if solution.status != "infeasible":
        raise ValueError(f"the state is {solution.status}, not infeasible")
    return solution.grid


def _with_shed(grid: Grid, share: Floats) -> Grid:
    loads, kept = grid.loads, 1 - share
    return replace(
        grid,
        loads=replace(
            loads,
            p_mw=loads.p_mw * kept,
            q_mvar=loads.q_mvar * kept,
            current_mva=loads.current_mva * kept,
            admittance_mva=loads.admittance_mva * kept,
        ),
    )


def _relief_by_reactance(system: System, stall: Stall) -> Floats:
    """How fast the mismatch's length falls as each reactance does. An end takes V·conj(y·(V − V_far))."""
    network = system.network
    voltage = series_voltages(system, stall.nearest.vm, stall.nearest.va)
    by_reactance = -1j / network.impedance[:, None] ** 2  # ∂y/∂x
    taken = voltage * (by_reactance * (voltage - voltage[:, ::-1])).conj()
    relief: Floats = (stall.relief[network.end_buses].reshape(-1, 2).conj() * taken).real.sum(axis=1)
    return relief


def _least_that_solves(changed: Callable[[float], Grid], q_limits: bool) -> Solution | None:
    """Bisect between no change (0) and the whole of it (1), which must itself have a solution."""
    whole = PowerFlow(changed(1.0), q_limits).solve()
    if whole.status != "converged":
        return None
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if PowerFlow(changed(middle), q_limits).solve(robust=False).status == "converged":
            high = middle
        else:
            low = middle
    solution = PowerFlow(changed(high * _HEADROOM), q_limits).solve()
    return solution if solution.status == "converged" else whole


def _changes(names: list[str], control: str, before: Floats, after: Floats) -> tuple[Change, ...]:
    order = np.argsort(after - before, kind="stable")[: np.count_nonzero(after < before)]
    return tuple(Change(names[k], control, before[k].item(), after[k].item()) for k in order)
