"""The robust method: its derivatives, poor starts, and solutions that no grid runs at."""

from dataclasses import replace

import numpy as np
import pytest

from gridmargin.grid import load_grid
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import schedule_of
from gridmargin.kernel import native
from gridmargin.powerflow import PowerFlow
from gridmargin.powerflow.equations import System
from gridmargin.powerflow.robust.method import solve_robustly
from gridmargin.powerflow.robust.smooth_problem import SmoothProblem
from tests.support.cases import matpower_grid, outside_path
from tests.support.peers_powerflow import (
    PeerModel,
    changed,
    grid_of,
    loaded,
    matpower_case,
    phasors,
    two_buses,
    with_noise,
    with_voltages,
)


def differences(function, x, step=1e-6):
    """Central differences: one column for each entry of x."""
    nudges = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.stack(
        [np.ravel(function(x + nudge) - function(x - nudge)) / (2 * step) for nudge in nudges], axis=1
    )


def dense(pattern, blocks):
    matrix = np.zeros((pattern.size, pattern.size, *blocks.shape[1:]))
    matrix[pattern.rows(), pattern.columns()] = blocks
    return matrix.transpose(0, 2, 1, 3).reshape(pattern.size * blocks.shape[1], -1)


def test_the_networks_hessian_matches_finite_differences():
    network = network_of(changed(matpower_grid("case14"), "branches", shift_deg={7: 20}))
    generator = np.random.default_rng(0)
    x, weight = generator.normal([[0], [1]], 0.2, (2, 14)).T, generator.normal(size=28).view(complex)
    expected = differences(
        lambda x: network.admittance.power_gradient(x[:, 1].copy(), x[:, 0].copy(), weight), x
    )
    hessian = native.power_hessian(network.admittance, x[:, 1].copy(), x[:, 0].copy(), weight)
    assert dense(network.pattern, hessian) == pytest.approx(expected, abs=1e-6)


def test_the_lagrangians_derivatives_match_finite_differences():
    grid = changed(matpower_grid("case14"), "gens", regulated_bus={3: 8, 4: 8})
    load = grid.loads.p_mw + 1j * grid.loads.q_mvar
    grid = replace(grid, loads=replace(grid.loads, current_mva=0.3 * load, admittance_mva=0.4 * load))
    system, generator = System(grid, q_limits=True), np.random.default_rng(0)
    problem, mu, smoothing = SmoothProblem(system, schedule_of(grid)), 0.3, 1e-2
    x = problem.centre + generator.normal(0, 0.01, (14, 2)) * problem.free
    x[13, 1] = 1.4  # past the wall
    point, free = problem.evaluate(x, smoothing), problem.free.ravel() > 0
    # Multipliers for which every corner is convex, so that the Hessian leaves nothing out.
    weight = generator.normal(size=(14, 2)) * problem.free
    limited = system.regulation.bus[system.regulation.limited]
    weight[limited, 1] = np.sign(point.bend)
    shift = weight - point.residual

    def value(x):
        return problem.prior(x, mu)[0] + np.sum((problem.evaluate(x, smoothing).residual + shift) ** 2) / 2

    def gradient(x):
        point = problem.evaluate(x, smoothing)
        return problem.prior(x, mu)[1] + problem.gradient(point, point.residual + shift)

    assert gradient(x).ravel()[free] == pytest.approx(differences(value, x)[0, free], abs=1e-5)
    blocks = problem.saddle(point, mu, weight, exact=True)
    jacobian = dense(system.pattern, blocks[:, 2:, :2])
    assert dense(system.pattern, blocks) == pytest.approx(dense(system.pattern, blocks).T)
    hessian = dense(system.pattern, blocks[:, :2, :2]) + jacobian.T @ jacobian
    assert hessian[free][:, free] == pytest.approx(differences(gradient, x)[free][:, free], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "q_limits", "sigma"),
    [("case118", True, 0.2), ("case300", True, 0.1), ("case3012wp", False, 0.1)],
)
def test_the_method_alone_solves_from_a_noisy_start(either_solver, name, q_limits, sigma):
    grid = matpower_grid(name)
    noisy = with_noise(grid, sigma, np.random.default_rng(0)).buses
    end = solve_robustly(
        System(grid, q_limits), schedule_of(grid), np.stack([np.radians(noisy.va_deg), noisy.vm], axis=1)
    )
    assert end.converged
    assert np.abs(end.vm * np.exp(1j * end.va) - phasors(PowerFlow(grid, q_limits).solve())).max() < 1e-8


def test_every_noisy_start_on_the_polish_grid_reaches_the_solution():
    grid, generator = matpower_grid("case3012wp"), np.random.default_rng(1)
    expected, by_newton = PowerFlow(grid).solve("file"), 0
    for _ in range(20):
        flow = PowerFlow(with_noise(grid, 0.1, generator))
        solution = flow.solve("file")
        assert np.abs(solution.vm - expected.vm).max() < 1e-8
        assert np.abs(solution.va - expected.va).max() < 1e-8
        by_newton += flow.solve("file", robust=False).status == "converged"
    assert by_newton < 10


def test_a_low_voltage_solution_is_never_the_answer():
    case = two_buses(150, 30)
    peer = PeerModel(case)
    high, low = peer.solve(), peer.solve(np.array([1, 0.3 * np.exp(-1j)]))
    assert abs(low[1]) < 0.5 < abs(high[1])
    flow = PowerFlow(with_voltages(grid_of(case), np.abs(low), np.angle(low)))
    assert flow.solve("file", robust=False).status == "failed"
    assert np.abs(phasors(flow.solve("file")) - high).max() < 1e-8


def test_a_solution_past_the_angle_limit_is_never_the_answer():
    case = two_buses(300, 0, r=0)
    case["bus"][1, 1] = 2
    case["gen"] = np.vstack([case["gen"], [2, 0, 0, 9999, -9999, 1, 100, 1, 0, 0]])
    angle = np.arcsin(3 * 0.2)
    flow = PowerFlow(with_voltages(grid_of(case), np.ones(2), np.array([0, angle - np.pi])))
    assert flow.solve("file", robust=False).status == "failed"
    assert flow.solve("file").va[1] == pytest.approx(-angle)


def test_it_takes_over_where_newton_cannot_start(either_solver):
    # With its set point out of reach, the generator's first solution, before any limit, does not exist.
    grid = changed(matpower_grid("case39"), "gens", regulated_bus={0: 19}, vm_set={0: 0.9})
    assert PowerFlow(grid).solve(robust=False).status == "failed"
    solution = PowerFlow(grid).solve()
    assert solution.status == "converged"
    assert solution.operation.grid.gens.q_mvar[0] == pytest.approx(grid.gens.q_min_mvar[0])
    assert PeerModel(matpower_case("case39")).balance_error(phasors(solution)) < 1e-8


@pytest.mark.parametrize("factor", [1.2, 1.5, 1.8, 2.05])
def test_the_method_alone_meets_the_limits_up_to_the_nose(factor):
    case = loaded(matpower_case("case118"), factor)
    grid, peer = grid_of(case), PeerModel(case)
    end = solve_robustly(System(grid, q_limits=True), schedule_of(grid))
    assert np.abs(end.vm * np.exp(1j * end.va) - peer.solve_with_limits()).max() < 1e-7


def test_a_stored_solution_beyond_a_nose_comes_with_a_warning():
    grid = load_grid(outside_path("psse/powsybl/two_area_case.raw"))
    solution = PowerFlow(grid).solve()
    assert solution.status == "converged" and "not stable" in solution.reason
    assert solution.vm == pytest.approx(grid.buses.vm, abs=1e-3)


@pytest.mark.parametrize("case", [two_buses(10, 3, r=0, x=1e-6), two_buses(10, -300)])
def test_the_method_alone_copes_with_a_tiny_impedance_or_a_very_high_voltage(case):
    grid = grid_of(case)
    end = solve_robustly(System(grid, q_limits=True), schedule_of(grid))
    assert end.converged
    assert abs(PeerModel(case).excess(end.vm * np.exp(1j * end.va))[1]) < 1e-8
