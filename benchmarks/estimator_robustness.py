"""The estimator's accuracy on bad input, and its cold start on the largest grids. Nothing here is timed."""

import numpy as np
from power_grid_model.errors import PowerGridError
from pypower.dSbus_dV import dSbus_dV
from scipy.sparse import bmat, diags, identity, vstack
from scipy.sparse.linalg import splu

from gridmargin.estimators import StateEstimator
from gridmargin.estimators.fitter import Fitter
from gridmargin.estimators.problem import Frame, Voltages
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import PeerModel, matpower_case, wiped
from tests.support.power_grid_model import peer_estimator
from tests.support.telemetry import (
    loaded_meshed_branches,
    noisy,
    scada_rows,
    solved,
    state_error,
    telemetry,
    with_open,
)


def gross_errors(trials: int = 30) -> None:
    grid = matpower_grid("case2869pegase")
    points, truth, exact = telemetry(grid)
    results = []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        values = noisy(exact, points, rng)
        clean = StateEstimator(grid, points).update(values)
        bad = rng.choice(len(values), 60, replace=False)
        values[bad] += points.sigma[bad] * rng.choice([-1, 1], 60) * 30 * 100 ** rng.random(60)
        estimate = StateEstimator(grid, points).update(values)
        named, planted = {each.point for each in estimate.rejected}, {points.names[k] for k in bad}
        ratio = state_error(estimate, truth) / state_error(clean, truth)
        results.append((len(named & planted), len(named - planted), ratio, len(clean.rejected)))
    (named, *_), (_, good, ratio, on_clean) = np.min(results, axis=0), np.max(results, axis=0)
    print(
        f"case2869pegase, 60 gross errors, worst of {trials}: {named:.0f} named, {good:.0f} good points rejected, "
        f"{ratio:.2f} times the clean error; {on_clean:.0f} rejected on clean data"
    )


def wrong_statuses(trials: int = 50) -> None:
    grid = matpower_grid("case_ACTIVSg2000")
    base, results = solved(grid), []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        branches = loaded_meshed_branches(grid, base, rng, 5, least_mva=50)
        points, _, values = telemetry(with_open(grid, branches))
        estimate = StateEstimator(grid, points).update(noisy(values, points, rng))
        named, planted = (
            {each.element for each in estimate.suspect_branches},
            {grid.branches.ids[k] for k in branches},
        )
        results.append((planted <= named, len(named - planted)))
    found, others = np.array(results).T
    print(
        f"ACTIVSg2000, five open lines: all named in {found.sum()} of {trials}, with at most {others.max()} others"
    )


def gauss_newton_converges(model: PeerModel, grid, points, values) -> bool:
    """Textbook Gauss-Newton from flat, with full steps, on PYPOWER's derivatives of the injections."""
    n, used = len(grid.buses.ids), ~np.isnan(values)
    order = np.arange(3 * n).reshape(3, n).T.ravel()[used]  # the list has |V|, P and Q for each bus in turn
    z, weights = points.to_solver_units(values)[used], diags((points.sigma * points.per_unit)[used] ** -2)
    free = np.append(grid.buses.kind != 3, np.ones(n, bool))
    x = np.append(np.zeros(n), np.ones(n))
    for _ in range(100):
        v = x[n:] * np.exp(1j * x[:n])
        power, (by_vm, by_va) = v * np.conj(model.admittance @ v), dSbus_dV(model.admittance, v)
        by_state = bmat([[by_va.real, by_vm.real], [by_va.imag, by_vm.imag]])
        h = vstack([identity(2 * n, format="csr")[n:], by_state], "csr")[order][:, free]
        residuals = z - np.concatenate([x[n:], power.real, power.imag])[order]
        try:
            step = splu((h.T @ weights @ h).tocsc()).solve(h.T @ (weights @ residuals))
        except RuntimeError:
            return False
        x[free] += step
        if np.abs(step).max() < 1e-6:
            return True
    return False


def ten_topology_errors(trials: int = 200) -> None:
    """Pajić (2007), §2.2. The meters are few, since with many of them Gauss-Newton seldom fails."""
    grid, model = matpower_grid("case118"), PeerModel(matpower_case("case118"))
    base, rows = solved(grid), [row for row in scada_rows(grid) if not row["end"]]
    for label, vm_share in (("injections and every |V|", 1.0), ("injections and a tenth of |V|", 0.1)):
        converged = np.zeros(3, int)
        for seed in range(trials):
            rng = np.random.default_rng(seed)
            branches = loaded_meshed_branches(grid, base, rng, 10, least_mva=10)
            points, _, values = telemetry(with_open(grid, branches), rows)
            values = noisy(values, points, rng)
            values[3::3][rng.random(117) > vm_share] = np.nan
            ours = [
                StateEstimator(grid, points, plain=plain).update(values).status for plain in (True, False)
            ]
            converged += [
                gauss_newton_converges(model, grid, points, values),
                *(each == "converged" for each in ours),
            ]
        print(
            f"case118, ten topology errors, {label}: of {trials}, Gauss-Newton converges in {converged[0]}, "
            f"our trust region in {converged[1]}, our default in {converged[2]}"
        )


def cold_starts() -> None:
    for name in ("case_ACTIVSg10k", "case13659pegase", "case_ACTIVSg25k", "case_ACTIVSg70k"):
        grid = matpower_grid(name)
        points, _, exact = telemetry(grid)
        values = noisy(exact, points, np.random.default_rng(0))
        cold = StateEstimator(wiped(grid), points, plain=True).update(values)
        default = StateEstimator(wiped(grid), points).update(values)
        warm = StateEstimator(grid, points, plain=True)
        warm.update(exact)
        print(
            f"{name}: objective {cold.objective:.1f} from flat, {warm.update(values).objective:.1f} from the truth, "
            f"{cold.degrees_of_freedom} degrees of freedom; by default {default.status}, "
            f"{len(default.rejected)} rejected; power-grid-model {_peer_objective(grid, points, values)}"
        )


def _peer_objective(grid, points, values) -> str:
    try:
        vm, va_deg = peer_estimator(grid, points)(values)()
    except PowerGridError as error:
        return type(error).__name__
    frame = Frame(points.to_solver_units(values))
    problem = Fitter(grid, points, None).fit(frame, np.zeros(0, np.int64), None).problem
    return f"{problem.evaluate(Voltages(vm.copy(), np.radians(va_deg)))[0]:.1f}"


def main() -> None:
    gross_errors()
    wrong_statuses()
    ten_topology_errors()
    cold_starts()


if __name__ == "__main__":
    main()
