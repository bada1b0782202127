"""Reactive limits, and remote and shared voltage regulation."""

import numpy as np
import pytest
from pypower.idx_gen import QMAX, QMIN, VG

from gridmargin.powerflow import PowerFlow
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import (
    PeerModel,
    changed,
    grid_of,
    matpower_case,
    phasors,
    pypowsybl_voltages,
)


def solve(grid, q_limits=True, start="flat"):
    solution = PowerFlow(grid, q_limits).solve(start)
    assert solution.status == "converged"
    return solution


def generator_mvar(name, solution):
    """By bus, from the peer's admittances, after checking that every other injection is as scheduled."""
    peer = PeerModel(matpower_case(name))
    assert peer.balance_error(phasors(solution)) < 1e-8
    return 100 * (peer.q + peer.excess(phasors(solution)).imag)


@pytest.mark.parametrize(
    "name",
    ["case39", "case118", "case300", "case1888rte", "case_ACTIVSg2000", "case3012wp", "case9241pegase"],
)
def test_solutions_meet_the_complementarity_conditions(name):
    solution, peer = solve(matpower_grid(name)), PeerModel(matpower_case(name))
    assert solution.at_limit.any()
    assert peer.balance_error(phasors(solution)) < 1e-8
    assert peer.complementarity_error(phasors(solution)) < 1e-6


@pytest.mark.parametrize("name", ["case_ieee30", "case39", "case_ACTIVSg500", "case2869pegase"])
def test_limits_agree_with_pypowsybl(name):
    case = matpower_case(name)
    expected = pypowsybl_voltages(case)
    assert PeerModel(case).complementarity_error(expected) < 1e-6
    assert np.abs(phasors(solve(matpower_grid(name))) - expected).max() < 1e-6


@pytest.mark.parametrize("seed", range(12))
def test_generators_that_fight_each_other_settle_at_the_right_limits(seed):
    case, generator = matpower_case("case118"), np.random.default_rng(seed)
    case["gen"][:, VG] += generator.normal(0, 0.04, 54)
    case["gen"][:, [QMAX, QMIN]] *= generator.uniform(0.3, 1, (54, 1))
    v, peer = phasors(solve(grid_of(case))), PeerModel(case)
    assert max(peer.balance_error(v), peer.complementarity_error(v)) < 1e-6


def test_a_warm_start_keeps_the_limits_and_releases_those_not_needed():
    grid = matpower_grid("case118")
    first = solve(grid)
    assert solve(grid, start=first).iterations == 0
    k = int(np.flatnonzero(first.at_limit[grid.gens.bus] > 0)[0])
    eased = changed(grid, "gens", vm_set={k: grid.gens.vm_set[k] - 0.02})
    warm = solve(eased, start=first)
    assert warm.holding[grid.gens.bus[k]]
    assert np.abs(phasors(warm) - phasors(solve(eased))).max() < 1e-8
    assert not solve(grid, q_limits=False, start=first).at_limit.any()


@pytest.mark.parametrize("target", [1, 2, 15])  # one, two and five branches from the generator at bus 30
def test_a_generator_holds_a_remote_bus(target):
    grid = matpower_grid("case39")
    wanted = solve(grid, q_limits=False).vm[target] + 0.001
    solution = solve(changed(grid, "gens", regulated_bus={0: target}, vm_set={0: wanted}), q_limits=False)
    assert solution.vm[target] == pytest.approx(wanted, abs=1e-10)
    assert generator_mvar("case39", solution)[29] == pytest.approx(
        solution.operation.grid.gens.q_mvar[0], abs=1e-5
    )


def shared_case39(vm_set, **columns):
    """The generators at buses 33, 34 and 35 hold bus 16."""
    three = (3, 4, 5)
    aims = {"regulated_bus": dict.fromkeys(three, 15), "vm_set": dict.fromkeys(three, vm_set)}
    return changed(matpower_grid("case39"), "gens", **aims, **columns)


def test_generators_that_share_a_bus_run_at_one_fraction_of_range():
    grid = shared_case39(1.035)
    solution = solve(grid)
    low, high = grid.gens.q_min_mvar[3:6], grid.gens.q_max_mvar[3:6]
    fraction = (generator_mvar("case39", solution)[32:35] - low) / (high - low)
    assert solution.vm[15] == pytest.approx(1.035, abs=1e-10)
    assert 0 < fraction[0] < 1 and np.ptp(fraction) < 1e-8


@pytest.mark.parametrize(("vm_set", "side"), [(1.2, 1), (0.98, -1)])
def test_a_group_that_cannot_reach_its_set_point_stops_at_its_limits(vm_set, side):
    grid = shared_case39(vm_set, q_min_mvar={3: 80, 4: 90, 5: 100})
    solution = solve(grid)
    limits = grid.gens.q_max_mvar if side > 0 else grid.gens.q_min_mvar
    assert generator_mvar("case39", solution)[32:35] == pytest.approx(limits[3:6], abs=1e-5)
    assert side * (vm_set - solution.vm[15]) > 0
    assert solve(shared_case39(1.035), start=solution).vm[15] == pytest.approx(1.035, abs=1e-10)


def test_a_remote_generator_shares_with_the_one_on_the_bus():
    grid = changed(matpower_grid("case14"), "gens", regulated_bus={4: 5}, vm_set={4: 1.07})
    solution = solve(grid)
    mvar = generator_mvar("case14", solution)
    assert solution.vm[5] == pytest.approx(1.07, abs=1e-10)
    assert mvar[5] == pytest.approx(mvar[7], abs=1e-6)  # they have the same limits


def test_a_reference_may_hold_a_remote_bus():
    solution = solve(changed(matpower_grid("case9"), "gens", regulated_bus={0: 3}, vm_set={0: 1.0}))
    assert (solution.vm[3], solution.va_deg[0]) == (pytest.approx(1.0, abs=1e-10), 0)
    assert generator_mvar("case9", solution)[0] == pytest.approx(solution.operation.grid.gens.q_mvar[0])


def test_a_generator_cut_off_from_its_target_holds_its_own_bus():
    grid = changed(matpower_grid("case14"), "gens", regulated_bus={3: 13}, vm_set={3: 1.05})
    solution = solve(changed(grid, "branches", in_service={16: False, 19: False}), q_limits=False)
    assert (solution.vm[5], solution.vm[13]) == (pytest.approx(1.05), 0)


def test_a_generator_with_no_say_over_its_target_goes_to_a_limit():
    # Bus 12 lies behind the generator at bus 6, so the Mvar of bus 3 barely reach it.
    grid = changed(matpower_grid("case14"), "gens", regulated_bus={2: 11}, vm_set={2: 1.1})
    assert generator_mvar("case14", solve(grid))[2] == pytest.approx(40, abs=1e-5)


def test_every_step_up_transformer_of_a_large_grid_can_be_regulated_across():
    grid = matpower_grid("case_ACTIVSg2000")
    local, branches = solve(grid, q_limits=False), grid.branches
    ends = np.concatenate([branches.from_bus, branches.to_bus])
    beyond = dict(zip(ends, np.concatenate([branches.to_bus, branches.from_bus]), strict=True))
    degree = np.bincount(ends)
    aims = {
        k: beyond[bus]
        for k, bus in enumerate(grid.gens.bus)
        if degree[bus] == 1 and not local.holding[beyond[bus]]
    }
    remote = changed(grid, "gens", regulated_bus=aims, vm_set={k: local.vm[bus] for k, bus in aims.items()})
    solution = PowerFlow(remote).solve(robust=False)
    assert len(aims) > 300 and solution.status == "converged"
    gens, running = solution.operation.grid.gens, grid.gens.in_service & (grid.buses.kind[grid.gens.bus] == 2)
    error_mvar = 100 * (solution.vm[gens.regulated_bus] - gens.vm_set)
    wanted = np.clip(gens.q_mvar - error_mvar, gens.q_min_mvar, gens.q_max_mvar)
    assert np.abs(gens.q_mvar - wanted)[running].max() < 1e-4
    generator_mvar("case_ACTIVSg2000", solution)


@pytest.mark.parametrize(
    "grid", [lambda: matpower_grid("case300"), lambda: shared_case39(1.035), lambda: shared_case39(1.2)]
)
@pytest.mark.parametrize("q_limits", [True, False])
def test_the_operations_grid_has_the_same_solution(grid, q_limits):
    solution = solve(grid(), q_limits)
    assert np.abs(phasors(solve(solution.operation.grid, q_limits)) - phasors(solution)).max() < 1e-8
