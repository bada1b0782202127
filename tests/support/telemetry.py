"""Point lists and noisy frames for a solved grid."""

from dataclasses import replace

import numpy as np

from gridmargin.estimators.readings import true_readings
from gridmargin.grid.formats.point_file import build_points
from gridmargin.grid.network import network_of
from gridmargin.powerflow import PowerFlow

# Noise is drawn from `points.sigma`, so rows state theirs: with none, the error would grow with the reading.
_STATED = {("p", ""): 1, ("p", "MW"): 1, ("q", ""): 1, ("q", "Mvar"): 1, ("im", "pu"): 0.01}


def point(kind, element, end="", sigma="", unit="", name=None):
    """One row of a point list, named after what it measures."""
    name = name or " ".join(part for part in (kind, element, end) if part)
    sigma = _STATED.get((kind, unit), "") if sigma == "" else sigma
    return {"point": name, "kind": kind, "element": element, "end": end, "sigma": str(sigma), "unit": unit}


def with_sigmas(rows):
    """Rows from elsewhere, with the sigmas that `point` would state."""
    stated = (row.get("sigma") or str(_STATED.get((row["kind"], row.get("unit", "")), "")) for row in rows)
    return [row | {"sigma": sigma} for row, sigma in zip(rows, stated, strict=True)]


def without_sigmas(rows):
    """The rows as a utility has them, for the estimator to weigh by itself."""
    return [row | {"sigma": ""} for row in rows]


def scada_rows(grid, ends=("from",)):
    """|V|, P and Q at every bus, and P and Q into every branch."""
    rows = [point(kind, bus) for bus in grid.buses.ids for kind in ("vm", "p", "q")]
    return rows + [point(kind, branch, end) for branch in grid.branches.ids for end in ends for kind in "pq"]


def pmu_rows(grid, buses, currents=True):
    """The voltage phasor of these buses (positions), and the current phasors of their branches."""
    rows = []
    for bus in buses:
        element = grid.buses.ids[bus]
        rows += [point("vm", element, sigma=0.001, name=f"pmu {element}"), point("va", element, sigma=0.02)]
    for end, at in (("from", grid.branches.from_bus), ("to", grid.branches.to_bus)) if currents else ():
        for branch in np.flatnonzero(np.isin(at, buses)):
            element = grid.branches.ids[branch]
            rows += [point("im", element, end, 0.003, "pu"), point("ia", element, end, 0.05)]
    return rows


def solved(grid):
    state = PowerFlow(grid, q_limits=False).solve(robust=False)
    assert state.status == "converged"
    return state


def telemetry(grid, rows=None):
    """The points, the true state, and the points' exact values."""
    points = build_points(grid, scada_rows(grid) if rows is None else rows)
    state = solved(grid)
    return points, state, true_readings(state, points)


def noisy(values, points, rng):
    return values + points.sigma * rng.standard_normal(len(values)) * (points.kind < 6)


def with_open(grid, branches):
    in_service = grid.branches.in_service.copy()
    in_service[branches] = False
    return replace(grid, branches=replace(grid.branches, in_service=in_service))


def with_load(grid, factor):
    """Loads scaled by a number or by an array, with the generators following their total."""
    loads = replace(grid.loads, p_mw=grid.loads.p_mw * factor, q_mvar=grid.loads.q_mvar * factor)
    gens = replace(grid.gens, p_mw=grid.gens.p_mw * loads.p_mw.sum() / grid.loads.p_mw.sum())
    return replace(grid, loads=loads, gens=gens)


def state_error(estimate, truth):
    """The root mean square distance between the complex voltages, in per unit."""
    found, true = (state.vm * np.exp(1j * state.va) for state in (estimate, truth))
    return np.sqrt(np.mean(np.abs(found - true) ** 2))


def loaded_meshed_branches(grid, state, rng, count, least_mva):
    """Branches that carry this much, and that can all be open at once with the grid whole and solvable."""
    current = np.abs(network_of(grid).admittance.end_currents(state.vm, state.va)[:, 0])
    chosen = []
    for branch in rng.permutation(np.flatnonzero(current * grid.base_mva > least_mva)).tolist():
        opened = with_open(grid, [*chosen, branch])
        topology = network_of(opened).topology
        whole = len(topology.references) == 1 and topology.energised.all()
        if whole and PowerFlow(opened, q_limits=False).solve(state, robust=False).status == "converged":
            chosen.append(branch)
        if len(chosen) == count:
            break
    return chosen
