from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_bus import BUS_TYPE, PQ, REF
from pypower.idx_gen import QG

from gridmargin.grid import load_grid
from gridmargin.grid.model import DcLinks
from gridmargin.grid.names import Names
from gridmargin.powerflow import PowerFlow, Transfer, adjust_reactances, collapse_margin, shed_load
from tests.support.cases import matpower_grid
from tests.support.islands import FAULTS, side_by_side
from tests.support.peers_powerflow import changed, grid_of, matpower_case, phasors, two_buses, weak_case14

SOUND, HOPELESS = two_buses(10, 0), two_buses(400, 0)


def test_an_island_with_no_solution_is_named_and_diagnosed_and_the_other_is_solved():
    solution = PowerFlow(load_grid(FAULTS / "dead_island.raw")).solve()
    assert solution.status == "converged" and "the island of B3 (2 buses, 900 MW of load)" in solution.reason
    (island,) = solution.unsolved_islands
    assert (island.element, island.name, island.status) == ("bus:3", "B3", "infeasible")
    # v⁴ − (1 − 2·r·P)·v² + |z|²·P² = 0, with P = 1 pu.
    assert solution.vm[1] ** 2 == pytest.approx(np.roots([1, -0.99, 0.005**2 + 0.05**2]).max())
    assert solution.unsolved_buses.tolist() == [2, 3] and not solution.energised[2:].any()
    assert [(each.element, each.name) for each in solution.shortfall] == [("bus:4", "B4")]


@pytest.mark.parametrize("options", [{}, {"distributed_slack": True}])
def test_islands_with_no_solution_cost_the_others_nothing(options):
    case = matpower_case("case14")
    grid = grid_of(side_by_side(case, HOPELESS, SOUND, SOUND, HOPELESS))
    solution, alone = (PowerFlow(each, **options).solve() for each in (grid, grid_of(case)))
    assert [each.element for each in solution.unsolved_islands] == ["bus:101", "bus:401"]
    assert np.abs(phasors(solution)[:14] - phasors(alone)).max() < 1e-7
    assert (solution.vm[16:20] > 0.99).all()
    again = PowerFlow(grid, **options).solve(solution)
    assert np.abs(phasors(again) - phasors(solution)).max() < 1e-7
    assert PowerFlow(grid).solve_whole().status == "infeasible"


def test_a_scrap_that_solves_is_no_success():
    solution = PowerFlow(grid_of(side_by_side(weak_case14(), SOUND))).solve()
    assert solution.status == "infeasible" and np.isnan(solution.vm).all() and solution.shortfall
    assert [each.element for each in solution.unsolved_islands] == ["bus:1"] and "14 buses" in solution.reason


def test_a_unit_behind_an_open_breaker_does_not_make_a_grid_solved():
    grid = changed(grid_of(weak_case14()), "branches", in_service={13: False})  # leaves bus 8 to its unit
    solution = PowerFlow(grid).solve()
    assert (solution.status, solution.reason) == ("infeasible", "the grid cannot carry its schedule")


def test_remedies_mend_the_island_that_was_left_out():
    partial = PowerFlow(load_grid(FAULTS / "dead_island.raw")).solve()
    shed, stiffer = shed_load(partial), adjust_reactances(partial, ["branch:B3\N{EN DASH}B4 1"])
    assert [(each.element, each.name) for each in shed.changes] == [("load:4-1", "B4 load 1")]
    assert [each.element for each in stiffer.changes] == ["branch:3-4-1"]
    assert not shed.solution.unsolved_islands and shed.solution.energised.all()
    assert collapse_margin(partial).unsolved_islands == partial.unsolved_islands


def test_a_dc_link_into_an_unsolved_island_still_loads_the_sound_one():
    one, zero = np.ones(1), np.zeros(1)
    link = DcLinks(Names(["dc:2-102-1"]), np.array([1]), np.array([3]), 50 * one, *[zero] * 4, one > 0)
    solution = PowerFlow(replace(grid_of(side_by_side(SOUND, HOPELESS)), dc_links=link)).solve()
    assert len(solution.unsolved_islands) == 1
    assert solution.vm[1] == pytest.approx(PowerFlow(grid_of(two_buses(60, 0))).solve().vm[1])


@pytest.mark.parametrize("gen", [0, 1], ids=["reference", "other"])
def test_a_unit_whose_regulator_is_off_keeps_its_mvar(gen):
    grid = changed(matpower_grid("case14"), "gens", regulating={gen: False}, q_mvar={gen: 5.0})
    solution = PowerFlow(grid, q_limits=False).solve()
    gens = solution.operation.grid.gens
    assert gens.q_mvar[gen] == pytest.approx(5.0) and abs(solution.vm[gen] - grid.gens.vm_set[gen]) > 5e-3
    # The same state has the unit on a load bus, and the reference at another unit.
    case = matpower_case("case14")
    case["bus"][[0, 2], BUS_TYPE] = [2, REF]
    case["bus"][gen, BUS_TYPE], case["gen"][gen, QG], case["gen"][0, 1] = PQ, 5.0, gens.p_mw[0]
    assert np.abs(PowerFlow(grid_of(case), q_limits=False).solve().vm - solution.vm).max() < 1e-8


def test_a_transfer_takes_names():
    state = PowerFlow(matpower_grid("case14")).solve()
    by_id = collapse_margin(state, Transfer(("gen:2-1",), ("bus:14",)))
    assert collapse_margin(state, Transfer(("gen:Bus 2 HV unit 1",), ("bus:Bus 14 LV",))) == by_id
    assert by_id.weakest[0].name == "Bus 14 LV"
