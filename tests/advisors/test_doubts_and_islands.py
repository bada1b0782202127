"""Advice and optimal power flows where the topology is in doubt, or part of the grid is apart."""

from dataclasses import replace

import numpy as np
import pytest

from gridmargin.advisors import Action, Advisor, Security, load_controls
from gridmargin.advisors.controls.table import ControlKind, controls_in, controls_of
from gridmargin.advisors.opf.ac.actions.search import few_actions
from gridmargin.advisors.opf.ac.dispatch import optimal_dispatch
from gridmargin.advisors.opf.ac.secure.opf import secure_dispatch
from gridmargin.advisors.opf.dc.opf import dc_opf
from gridmargin.grid import load_grid
from gridmargin.powerflow import PowerFlow
from gridmargin.studies.n2.study import study_pairs
from gridmargin.studies.umbrella.dc import dc_umbrella
from tests.advisors.test_advisor import overloaded
from tests.support.cases import matpower_grid
from tests.support.islands import FAULTS, side_by_side
from tests.support.peers_powerflow import changed, grid_of, matpower_case, two_buses

NORTH, SOUTH = "branch:8-9-1", "branch:89-92-1"  # of the IEEE 118-bus grid


def doubting(grid, *numbers):
    buses = np.array([grid.buses.ids.positions[f"bus:{each}"] for each in numbers], np.int64)
    return replace(PowerFlow(grid).solve(), doubtful_buses=buses)


@pytest.fixture(scope="module")
def two_overloads():
    (_, north, grid), (_, south, _) = overloaded("case118", NORTH), overloaded("case118", SOUTH)
    return replace(grid, branches=replace(grid.branches, rating_mva=np.maximum(north, south)))


def test_an_overload_in_doubt_gets_no_advice_and_no_all_clear():
    grid = overloaded("case118", NORTH)[2]
    state, advisor = doubting(grid, 9), Advisor(grid)
    advice = advisor.recommend(state)
    assert (advice.status, advice.actions) == ("none", ()) and advice.before.violations[0].topology_in_doubt
    assert advice.message == (
        f"No advice is given for {grid.title_of(NORTH)}: the topology near Bequine V1 is in doubt."
    )
    cure = advisor.recommend(doubting(grid)).actions
    assert cure and advisor.review(state, cure) is None
    assert few_actions(grid, state, controls_in(state), 4).moves == 0


def test_an_overload_elsewhere_is_still_cured_without_the_controls_in_doubt(two_overloads):
    grid = two_overloads
    usual = Advisor(grid).recommend(doubting(grid, 9)).actions
    raised = next(each.element for each in usual if each.to > each.from_)
    advice = Advisor(grid).recommend(doubting(grid, 9, raised[4:].split("-")[0]))
    assert advice.status == "improved" and [each.element for each in advice.after.violations] == [NORTH]
    assert {raised, "gen:10-1"}.isdisjoint(each.element for each in advice.actions)
    assert all(each.name == grid.name_of(each.element) != each.element for each in advice.actions)
    assert f"cures {grid.title_of(SOUTH)}. No advice is given for {grid.title_of(NORTH)}" in advice.message


def test_a_risk_in_doubt_is_not_secured():
    grid = matpower_grid("case118")
    grid = changed(grid, "branches", emergency_mva={grid.branches.ids.positions[SOUTH]: 220.0})
    security = Security(outages=["branch:89-92-2"])
    assert Advisor(grid).recommend(doubting(grid), security=security).status == "secure"
    advice = Advisor(grid).recommend(doubting(grid, 92), security=security)
    (risk,) = advice.before.risks
    assert (advice.status, risk.topology_in_doubt) == ("none", True)
    assert risk.outage_name == grid.name_of("branch:89-92-2")


def test_an_unsolved_island_allows_no_all_clear_and_what_is_not_covered_is_named():
    grid = load_grid(FAULTS / "dead_island.raw")
    for security in (None, Security(outages=["branch:1-2-1"])):
        advice = Advisor(grid).recommend(PowerFlow(grid).solve(), security=security)
        assert advice.status == "none" and [each.name for each in advice.unsolved_islands] == ["B3"]
        assert "the island of B3" in advice.message and advice.message.endswith("needed elsewhere.")
    grid = matpower_grid("case118")
    assert "near Bequine V1 is in doubt" in Advisor(grid).recommend(doubting(grid, 9)).message


def test_the_sound_island_gets_its_advice():
    grid = grid_of(side_by_side(matpower_case("case30"), two_buses(400, 0)))
    alone = grid_of(matpower_case("case30"))
    advice, expected = (Advisor(each).recommend(PowerFlow(each).solve()) for each in (grid, alone))
    assert [(each.element, each.to) for each in advice.actions] == [
        (each.element, each.to) for each in expected.actions
    ]
    assert advice.actions and "the island of bus:101" in advice.message


def test_advice_keeps_to_the_states_limits_and_regulators_and_not_to_the_files():
    grid = overloaded("case118", NORTH)[2]
    usual = Advisor(grid).recommend(PowerFlow(grid).solve())
    raised = grid.gens.ids.positions[next(each.element for each in usual.actions if each.to > each.from_)]
    live = changed(grid, "gens", p_max_mw={raised: grid.gens.p_mw[raised]})
    advice = Advisor(grid).recommend(PowerFlow(live).solve())
    assert advice.status == "secure" and grid.gens.ids[raised] not in [
        each.element for each in advice.actions
    ]


@pytest.mark.parametrize("off", [[0], [1], [0, 1, 2, 3, 4]])
def test_a_regulator_that_is_off_has_no_set_point(off):
    controls = controls_of(changed(matpower_grid("case14"), "gens", regulating=dict.fromkeys(off, False)))
    assert controls.element[controls.of(ControlKind.GEN_VM)].tolist() == sorted(set(range(5)) - set(off))


def test_the_opf_leaves_the_mvar_of_a_unit_whose_regulator_is_off():
    grid = changed(matpower_grid("case14"), "gens", regulating={1: False}, q_mvar={1: 5.0})
    assert optimal_dispatch(grid).q_mvar[1] == pytest.approx(5.0)


def test_a_unit_behind_an_open_breaker_is_not_dispatched():
    grid = changed(matpower_grid("case14"), "gens", p_min_mw={4: 20.0}, p_mw={4: 30.0})
    apart, out = (
        changed(grid, "branches", in_service={13: False}),
        changed(grid, "gens", in_service={4: False}),
    )
    for optimise in (dc_opf, optimal_dispatch):
        found = optimise(apart)
        assert (found.status, found.unsolved_islands, found.p_mw[4]) == ("optimal", (), 0)
        assert found.objective == pytest.approx(optimise(out).objective)
    controls = controls_of(apart)
    assert 4 not in controls.element[np.isin(controls.kind, [ControlKind.GEN_MW, ControlKind.GEN_VM])]


@pytest.mark.parametrize(
    "optimise",
    [
        dc_opf,
        optimal_dispatch,
        lambda grid: dc_opf(grid, "preventive"),
        lambda grid: secure_dispatch(grid).optimum,
    ],
)
def test_an_opf_leaves_out_and_names_an_island_that_cannot_keep_its_limits(optimise):
    short, case = two_buses(100, 0), matpower_case("case9")
    grid = changed(grid_of(side_by_side(case, short)), "gens", p_max_mw={3: 40.0})
    found = optimise(grid)
    assert found.status == "optimal" and [each.element for each in found.unsolved_islands] == ["bus:101"]
    assert "bus:101" in found.reason and found.relaxed[0].kind == "p_balance"
    assert found.objective == pytest.approx(optimise(grid_of(case)).objective, rel=1e-4)
    assert optimise(changed(grid, "gens", p_max_mw={0: 20, 1: 20, 2: 20})).status == "infeasible"


def test_studies_cover_the_sound_island_and_name_the_other():
    grid = grid_of(side_by_side(matpower_case("case9"), two_buses(100, 0)))
    grid = changed(grid, "gens", p_max_mw={3: 40.0})
    pairs, umbrella = study_pairs(grid), dc_umbrella(grid)
    assert (pairs.status, pairs.pairs, umbrella.status) == ("complete", 36, "complete")
    assert len(pairs.unsolved_islands) == len(umbrella.unsolved_islands) == 1


def test_the_dc_opf_counts_a_link_and_can_lose_it():
    grid = load_grid(FAULTS / "dcline.m")
    assert dc_opf(grid).flow_mw == pytest.approx([200, 300])
    (lost,) = dc_opf(grid, "preventive", ["dc:3-2-1"]).unsecured
    assert (lost.outage, lost.relaxed[0].element, lost.relaxed[0].value) == (
        "dc:3-2-1",
        "branch:1-2-1",
        pytest.approx(500),
    )


def test_a_controls_file_takes_names(tmp_path):
    grid, path = matpower_grid("case118"), tmp_path / "controls.csv"
    path.write_text("element,control,move\ngen:Breed V1 unit 1,p_mw,no\n")
    assert [each.element for each in load_controls(path, grid)] == [grid.gens.ids.positions["gen:10-1"]]


def test_an_action_made_without_a_name_goes_by_its_id():
    action = Action("gen:1-1", "p_mw", 5.0, 7.0)
    assert action.name == "gen:1-1" and action == Action("gen:1-1", "p_mw", 5.0, 7.0, name="Abel")
