"""The plain power flow against PYPOWER and hand calculations."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS, TAP
from pypower.idx_bus import BUS_I, BUS_TYPE, NONE, PD, QD, REF
from pypower.idx_gen import GEN_BUS
from scipy.optimize import fsolve

from gridmargin.grid.model import Switches
from gridmargin.grid.names import Names
from gridmargin.powerflow import PowerFlow
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import (
    TABLES,
    PeerModel,
    changed,
    grid_of,
    matpower_case,
    phasors,
    two_buses,
    wiped,
)


def solve(grid, start="flat"):
    solution = PowerFlow(grid, q_limits=False).solve(start, robust=False)
    assert solution.status == "converged"
    return solution


def renumbered(case, number):
    for table, columns in (("bus", [BUS_I]), ("gen", [GEN_BUS]), ("branch", [F_BUS, T_BUS])):
        case[table][:, columns] = number(case[table][:, columns])
    return case


@pytest.mark.parametrize(
    "name",
    ["case9", "case14", "case57", "case89pegase", "case118", "case145", "case300",
     "case1888rte", "case_ACTIVSg2000", "case3012wp", "case9241pegase"],
)  # fmt: skip
def test_wiped_and_stored_starts_reach_pypowers_solution(name):
    grid, expected = matpower_grid(name), PeerModel(matpower_case(name)).solve()
    assert np.abs(phasors(solve(wiped(grid))) - expected).max() < 1e-8
    assert np.abs(phasors(solve(grid, "file")) - expected).max() < 1e-8


def test_matches_pypowers_whole_program():
    from pypower.api import case30, ppoption, runpf

    result, converged = runpf(case30(), ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-12))
    solution = solve(grid_of(case30()))
    assert converged
    assert np.abs(solution.vm - result["bus"][:, 7]).max() < 1e-8
    assert np.abs(solution.va - np.radians(result["bus"][:, 8])).max() < 1e-8
    gens = solution.operation.grid.gens
    assert np.column_stack([gens.p_mw, gens.q_mvar]) == pytest.approx(result["gen"][:, 1:3], abs=1e-5)


def test_phase_shifters_in_a_mesh_match_pypower():
    case = matpower_case("case14")
    case["branch"][[3, 7, 9], SHIFT] = [-8, 5, 12]
    case["branch"][3, TAP] = 1.03
    assert np.abs(phasors(solve(grid_of(case))) - PeerModel(case).solve()).max() < 1e-8


def test_a_vector_group_only_turns_the_buses_behind_it():
    case = matpower_case("case14")
    expected = PeerModel(case).solve()
    case["branch"][case["branch"][:, T_BUS] == 8, SHIFT] = 150
    expected[7] *= np.exp(-1j * np.radians(150))
    assert np.abs(phasors(solve(wiped(grid_of(case)))) - expected).max() < 1e-8


def test_bus_numbers_may_have_gaps_and_any_order():
    case = renumbered(matpower_case("case30"), lambda number: number * 7919 % 1009)
    case["bus"] = case["bus"][np.random.default_rng(1).permutation(30)]
    assert np.abs(phasors(solve(grid_of(case))) - PeerModel(case).solve()).max() < 1e-8


def test_each_island_is_solved_as_if_alone():
    parts = [matpower_case("case14"), renumbered(matpower_case("case118"), lambda number: number + 100)]
    both = {"baseMVA": 100.0} | {table: np.vstack([part[table] for part in parts]) for table in TABLES}
    expected = np.concatenate([PeerModel(part).solve() for part in parts])
    assert np.abs(phasors(solve(grid_of(both))) - expected).max() < 1e-8


def test_a_lone_generator_holds_its_voltage_and_a_lone_load_is_dead():
    case = matpower_case("case14")
    case["branch"][np.isin(case["branch"][:, T_BUS], [8, 14]), BR_STATUS] = 0
    solution = solve(grid_of(case))
    assert (solution.vm[7], solution.vm[13]) == (pytest.approx(1.09), 0)
    assert solution.energised.tolist() == [True] * 13 + [False]

    rest = ~np.isin(case["bus"][:, BUS_I], [8, 14])
    case["bus"], case["gen"] = case["bus"][rest], case["gen"][:4]
    case["branch"] = case["branch"][case["branch"][:, BR_STATUS] > 0]
    assert np.abs(phasors(solution)[rest] - PeerModel(case).solve()).max() < 1e-8


def test_a_grid_with_every_bus_isolated_fails_and_says_why():
    grid = changed(matpower_grid("case9"), "buses", kind=dict.fromkeys(range(9), NONE))
    solution = PowerFlow(grid).solve()
    assert (solution.status, solution.reason) == (
        "failed",
        "no bus is connected to a generator or a reference",
    )
    assert np.isnan(solution.vm).all()
    with pytest.raises(ValueError, match="failed, not converged"):
        _ = solution.operation


@pytest.mark.parametrize("joined_by", ["jumper", "switch"])
def test_merged_buses_act_as_one(joined_by):
    case = matpower_case("case14")
    expected = PeerModel(case).solve()
    # Half of bus 2's load, its generator and one of its lines move to a new bus 15.
    case["bus"][1, [PD, QD]] /= 2
    case["bus"] = np.vstack([case["bus"], case["bus"][1]])
    case["bus"][-1, BUS_I] = case["gen"][1, GEN_BUS] = case["branch"][2, F_BUS] = 15
    case["branch"] = np.vstack([case["branch"], case["branch"][0]])
    case["branch"][-1, [F_BUS, T_BUS, BR_R, BR_X, BR_B, BR_STATUS]] = [2, 15, 0, 0, 0, joined_by == "jumper"]
    grid = grid_of(case)
    if joined_by == "switch":
        grid = replace(
            grid,
            switches=Switches(
                Names(["switch:2-15-1"]), np.array([1]), np.array([14]), np.array([True]), np.array([True])
            ),
        )
    assert np.abs(phasors(solve(grid)) - np.append(expected, expected[1])).max() < 1e-8


def test_voltage_dependent_loads_match_a_general_root_finder():
    grid, peer = matpower_grid("case9"), PeerModel(matpower_case("case9"))
    load = grid.loads.p_mw + 1j * grid.loads.q_mvar
    grid = replace(grid, loads=replace(grid.loads, current_mva=0.3 * load, admittance_mva=0.5 * load))
    nominal = np.zeros(9, complex)
    nominal[grid.loads.bus] = load / 100

    def voltages(x):
        return np.append(peer.vm_set[:3], x[8:]) * np.exp(1j * np.append(0, x[:8]))

    def balance(x):
        vm = np.abs(v := voltages(x))
        excess = peer.excess(v) + nominal * (0.2 + 0.3 * vm + 0.5 * vm**2 - 1)
        return np.append(excess.real[1:], excess.imag[3:])

    expected = voltages(fsolve(balance, np.repeat([0.0, 1.0], [8, 6]), xtol=1e-12))
    assert np.abs(expected - peer.solve()).max() > 1e-4
    assert np.abs(phasors(solve(grid)) - expected).max() < 1e-8


def test_the_reference_moves_when_its_generator_is_out():
    case = matpower_case("case14")
    case["gen"][0, 7] = 0
    solution = solve(grid_of(case))
    case["bus"][1, BUS_TYPE] = REF
    assert np.abs(phasors(solution) - PeerModel(case).solve()).max() < 1e-8


def test_a_series_capacitor_is_not_taken_for_a_collapse():
    case = two_buses(50, 20, x=-0.2)
    assert np.abs(phasors(solve(grid_of(case))) - PeerModel(case).solve()).max() < 1e-8


def test_a_solution_survives_pickling():
    solution = PowerFlow(matpower_grid("case118")).solve()
    again = pickle.loads(pickle.dumps(solution))
    assert PowerFlow(again.operation.grid).solve(again).iterations <= 1


def test_a_start_that_cannot_be_used_is_refused():
    flow = PowerFlow(matpower_grid("case9"))
    with pytest.raises(ValueError, match="'flat', 'file' or a state, not 'warm'"):
        flow.solve("warm")
    with pytest.raises(ValueError, match="14 buses, but the grid has 9"):
        flow.solve(solve(matpower_grid("case14")))


@pytest.mark.parametrize("reactance", [1e-7, 1e-8, 1e-9])
def test_rounding_across_a_near_zero_impedance_does_not_stop_convergence(reactance):
    for branch in range(0, 41, 4):
        merged, stiff = (matpower_case("case30") for _ in range(2))
        merged["branch"][branch, [BR_R, BR_X]] = 0
        stiff["branch"][branch, [BR_R, BR_X]] = 0, reactance
        assert np.abs(phasors(solve(grid_of(stiff))) - phasors(solve(grid_of(merged)))).max() < 1e-5
