"""The distributed slack, regulating taps and switched shunts."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_brch import BR_STATUS, TAP
from pypower.idx_bus import BS, PD
from pypower.idx_gen import PG, PMAX

from gridmargin.grid.model import SwitchedShunt, TapChanger
from gridmargin.powerflow import PowerFlow
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import PeerModel, changed, grid_of, matpower_case, phasors, two_buses

TAPS = tuple(np.linspace(0.9, 1.1, 33))


def solve(grid, **options):
    """Solve, and check that the operation's grid gives the same answer with every control off."""
    solution = PowerFlow(grid, q_limits=False, **options).solve()
    assert solution.status == "converged"
    again = PowerFlow(solution.operation.grid, q_limits=False).solve()
    assert np.abs(phasors(again) - phasors(solution)).max() < 1e-8
    return solution


def moves_mw(case, **options):
    """Each generator's move, after checking with the peer that no imbalance is left anywhere."""
    solution = solve(grid_of(case), **options)
    scheduled = case["gen"][:, PG].copy()
    case["gen"][:, PG] = solution.operation.grid.gens.p_mw
    assert np.abs(PeerModel(case).excess(phasors(solution)).real).max() < 1e-8
    return case["gen"][:, PG] - scheduled


def test_generators_share_the_imbalance_by_capacity():
    case = matpower_case("case118")
    case["bus"][:, PD] *= 1.1
    share = moves_mw(case, distributed_slack=True) / case["gen"][:, PMAX]
    assert share.min() > 0.04 and np.ptp(share) < 1e-6


def test_generators_share_by_given_weights_and_stop_at_their_limits():
    case = matpower_case("case14")
    case["bus"][:, PD] *= 1.5
    case["gen"][2, PMAX] = 10
    moves = moves_mw(case, distributed_slack=[0, 1, 1, 2, 0])
    assert moves[[0, 2, 4]] == pytest.approx([0, 10, 0], abs=1e-4)
    assert moves[3] == pytest.approx(2 * moves[1])


def test_the_reference_takes_what_no_generator_can():
    case = matpower_case("case9")
    case["bus"][:, PD] *= 1.3
    case["gen"][:, PMAX] = case["gen"][:, PG] + 5
    moves = moves_mw(case, distributed_slack=True)
    assert moves[1:] == pytest.approx([5, 5]) and moves[0] > 80


def test_each_island_shares_its_own_imbalance():
    case = matpower_case("case9")
    case["branch"][[2, 7], BR_STATUS] = 0  # generator 1 is left with 215 MW of load, and the others with 100
    case["gen"][:, PMAX] = [400, 300, 200]
    moves = moves_mw(case, distributed_slack=True)
    assert moves[0] > 140 and moves[1] < -80
    assert moves[1] / moves[2] == pytest.approx(1.5)


def test_a_distributed_slack_carries_what_one_reference_cannot():
    case = matpower_case("case39")
    case["bus"][:, PD] *= 1.5
    case["gen"][:, PMAX] *= 2
    assert PowerFlow(grid_of(case), q_limits=False).solve().status == "infeasible"
    assert moves_mw(case, distributed_slack=True).min() > 0


@pytest.mark.parametrize("weights", [[1, 1], [1, -1, 1], [1, np.nan, 1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match="3 finite weights"):
        PowerFlow(matpower_grid("case9"), distributed_slack=weights)


@pytest.mark.parametrize(("bus", "band"), [(8, (1.062, 1.066)), (8, (1.04, 1.045)), (3, (1.021, 1.025))])
def test_a_tap_stops_at_the_first_step_inside_its_band(bus, band):
    grid = replace(matpower_grid("case14"), tap_changers=(TapChanger(8, TAPS, bus, *band),))
    assert solve(grid).grid.branches.tap[8] == 0.969
    case, inside = matpower_case("case14"), []
    for case["branch"][8, TAP] in TAPS:
        if band[0] <= abs(PeerModel(case).solve()[bus]) <= band[1]:
            inside.append(case["branch"][8, TAP])
    assert solve(grid, taps=True).grid.branches.tap[8] == min(inside, key=lambda tap: abs(tap - 0.969))


def test_a_tap_runs_to_its_end_for_a_band_out_of_reach():
    grid = replace(matpower_grid("case14"), tap_changers=(TapChanger(8, TAPS, 8, 1.2, 1.3),))
    assert solve(grid, taps=True).grid.branches.tap[8] == 0.9


def test_a_tap_rests_when_it_is_out_or_a_generator_holds_its_bus():
    changers = (TapChanger(9, TAPS, 5, 1.0, 1.01), TapChanger(8, TAPS, 8, 1.2, 1.3))
    grid = changed(replace(matpower_grid("case14"), tap_changers=changers), "branches", in_service={8: False})
    assert np.array_equal(solve(grid, taps=True).grid.branches.tap, grid.branches.tap)


def test_parallel_taps_move_together():
    case = two_buses(80, 40, r=0, x=0.2)
    case["branch"] = np.repeat(case["branch"], 2, axis=0)
    changers = tuple(TapChanger(branch, TAPS, 1, 1.0, 1.01) for branch in (0, 1))
    solution = solve(replace(grid_of(case), tap_changers=changers), taps=True)
    assert 1.0 <= solution.vm[1] <= 1.01
    assert np.ptp(solution.grid.branches.tap) == 0


def test_a_switched_shunt_steps_into_its_band():
    grid = replace(
        matpower_grid("case14"), switched_shunts=(SwitchedShunt(0, (0, 19, 30, 40, 50), 8, 1.072, 1.09),)
    )
    assert solve(grid, taps=True).grid.shunts.b_mvar[0] == 19
    solution, case = solve(grid, switched_shunts=True), matpower_case("case14")
    case["bus"][8, BS] = 40
    assert np.abs(phasors(solution) - PeerModel(case).solve()).max() < 1e-8


def test_a_step_wider_than_its_band_does_not_hunt():
    grid = replace(matpower_grid("case14"), switched_shunts=(SwitchedShunt(0, (19, 60), 8, 1.07, 1.071),))
    assert solve(grid, switched_shunts=True).iterations < 30


def test_all_controls_settle_together():
    grid = replace(
        changed(matpower_grid("case14"), "loads", p_mw={1: 130}),
        tap_changers=(TapChanger(7, TAPS, 6, 1.07, 1.08),),
        switched_shunts=(SwitchedShunt(0, tuple(range(60)), 13, 1.05, 1.06),),
    )
    solution = solve(grid, distributed_slack=True, taps=True, switched_shunts=True)
    assert 1.07 <= solution.vm[6] <= 1.08 and 1.05 <= solution.vm[13] <= 1.06
    assert np.ptp((solution.operation.grid.gens.p_mw - grid.gens.p_mw) / grid.gens.p_max_mw) < 1e-6


@pytest.mark.parametrize("distributed_slack", [False, True])
def test_a_load_that_is_not_a_number_fails(distributed_slack):
    grid = changed(matpower_grid("case9"), "loads", p_mw={0: np.nan})
    assert PowerFlow(grid, distributed_slack=distributed_slack).solve().status == "failed"
