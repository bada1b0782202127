import pickle
from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_gen import PMAX, PMIN

from gridmargin.advisors import Action, Advisor
from gridmargin.advisors.controls.table import ControlKind, Mark
from gridmargin.assessors import BoundaryAssessor
from gridmargin.estimators import StateEstimator
from gridmargin.grid.formats.point_file import build_points
from gridmargin.powerflow import PowerFlow
from gridmargin.simulator.metering import scada_rows
from gridmargin.simulator.plant import Plant
from tests.advisors.peer import peer_of, rerated
from tests.support.cases import matpower_grid

TEXAS = "case_ACTIVSg2000"
NO_SHEDDING = (Mark(ControlKind.SHED, allowed=False),)
MW_ONLY = (*NO_SHEDDING, Mark(ControlKind.GEN_VM, allowed=False))


def advise(grid, q_limits=True, marks=(), **options):
    return Advisor(grid, marks).recommend(PowerFlow(grid, q_limits).solve(), **options)


def overloaded(name, branch, share=1.1, q_limits=True):
    peer, index = peer_of(name, q_limits), matpower_grid(name).branches.ids.positions[branch]
    rating = peer.rating.copy()
    rating[index] = peer.currents(peer.v)[index] / share
    return peer, rating, rerated(name, rating)


def assert_confirmed(peer, rating, grid, advice):
    """The peer's power flow shows what was promised, and the moves are ones that can be made."""
    moved = peer.after(advice.actions)
    before, after = peer.excesses(peer.v, rating), moved.excesses(moved.v, rating)
    assert np.count_nonzero(after > 1e-6) == len(advice.after.violations)
    assert (after <= np.where(before > 1e-6, before + 1e-3, 1e-6)).all()
    of_mw = [each for each in advice.actions if each.control == "p_mw" and each.element in grid.gens.ids]
    for action in of_mw:
        gen = grid.gens.ids.positions[action.element]
        assert action.from_ == pytest.approx(peer.p_mw[gen], abs=1e-3)
        assert peer.gen[gen, PMIN] <= action.to <= peer.gen[gen, PMAX]
        assert abs(action.to - action.from_) > 0.2
        assert moved.p_mw[gen] == pytest.approx(action.to, abs=0.051)
    moves = np.array([action.to - action.from_ for action in of_mw] + [advice.shed_mw])
    assert abs(moves.sum()) <= 0.1 * np.abs(moves).sum() + 0.5
    return after


# Seeds 29, 75, 96 and 126 need all eight moves, and every one of them well chosen.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("q_limits", "seeds"),
    [(False, (*range(4, 8), 75, 96, 126)), (True, (*range(4), 29))],
    ids=["free", "limited"],
)
def test_two_overloads_on_texas_are_cured_wherever_eight_moves_can(q_limits, seeds):
    peer, curable = peer_of(TEXAS, q_limits), 0
    for seed in seeds:
        rating = peer.overloaded_pair(seed)
        grid = rerated(TEXAS, rating)
        advice = advise(grid, q_limits)
        assert len(advice.before.violations) == 2 and len(advice.actions) <= 8
        after = assert_confirmed(peer, rating, grid, advice)
        if advice.status == "secure" and not advice.shed_mw:
            curable += 1
            assert after[: len(rating)].max() < -1e-4
        else:
            assert peer.fewest_moves(rating) is None, f"seed {seed}: {advice.message}"
    assert curable >= 3


def test_the_peer_finds_a_cure_where_there_is_one():
    peer, rating, _ = overloaded("case118", "branch:8-9-1")
    assert peer.fewest_moves(rating) == 2


def test_an_easy_cure_takes_two_moves_and_leaves_room():
    peer, rating, grid = overloaded("case118", "branch:8-9-1")
    advice = advise(grid)
    assert (advice.status, len(advice.actions)) == ("secure", 2)
    assert -0.02 < assert_confirmed(peer, rating, grid, advice)[: len(rating)][rating > 0].max() < -0.009
    assert f"cures {grid.title_of('branch:8-9-1')}" in advice.message


def test_a_violation_that_no_control_can_touch_does_not_block_the_cure_of_another():
    peer, rating, grid = overloaded("case39", "branch:16-19-1")
    advice = advise(grid, marks=MW_ONLY)
    assert advice.status == "improved"
    assert [each.element for each in advice.after.violations] == ["bus:36"]  # a set point above its limit
    assert_confirmed(peer, rating, grid, advice)


def test_a_line_that_only_feeds_load_is_cured_by_the_least_shedding_or_not_at_all():
    peer, rating, grid = overloaded("case118", "branch:12-117-1")
    advice = advise(grid)
    assert [each.element for each in advice.actions if each.element in grid.loads.ids] == ["load:117-1"]
    assert advice.status == "secure" and 0 < advice.shed_mw <= 0.11 * 20 and "Shedding" in advice.message
    assert_confirmed(peer, rating, grid, advice)
    advice = advise(grid, marks=NO_SHEDDING)
    assert (advice.status, advice.actions) == ("none", ())
    assert (
        advice.after == advice.before and f"no cure for {grid.title_of('branch:12-117-1')}" in advice.message
    )


def test_a_secure_grid_gets_no_actions():
    advice = advise(matpower_grid("case118"))
    assert (advice.status, advice.actions, advice.before.violations) == ("secure", (), ())


def test_the_asked_margin_holds_after_the_moves():
    grid, peer = matpower_grid(TEXAS), peer_of(TEXAS, True)
    advice = advise(grid, marks=MW_ONLY, margin_mw=15)
    assert advice.status == "secure" and advice.before.boundaries[0].distance_mw < 10
    moved = replace(grid, gens=replace(grid.gens, p_mw=peer.after(advice.actions).p_mw))
    assert 15 < BoundaryAssessor(grid).assess(PowerFlow(moved).solve(), 1).boundaries[0].distance_mw < 18
    assert_confirmed(peer, peer.rating, grid, advice)


@pytest.mark.parametrize("most", [1, 2, 3])
def test_the_number_of_moves_is_capped(most):
    grid = rerated(TEXAS, peer_of(TEXAS, False).overloaded_pair(75))
    assert len(advise(grid, False, max_moves=most).actions) <= most


@pytest.mark.parametrize(
    "seed", [*range(5), *(pytest.param(n, marks=pytest.mark.slow) for n in range(5, 12))]
)
def test_advice_on_a_grid_with_random_overloads_never_makes_anything_worse(seed):
    peer, random = peer_of("case118", bool(seed % 2)), np.random.default_rng(seed)
    rating = np.maximum(peer.currents(peer.v) * random.uniform(1.02, 2, len(peer.rating)), 20)
    chosen = random.choice(np.flatnonzero(rating > 60), 1 + seed // 2, replace=False)
    rating[chosen] = peer.currents(peer.v)[chosen] / random.uniform(1.01, 1.15, len(chosen))
    grid = rerated("case118", rating)
    advice = advise(grid, peer.q_limits)
    assert advice.status != "none"
    assert_confirmed(peer, rating, grid, advice)


def test_each_island_balances_its_own_moves():
    grid = matpower_grid("case118")
    branches, cut = grid.branches, ("branch:15-33-1", "branch:19-34-1", "branch:30-38-1", "branch:23-24-1")
    grid = replace(grid, branches=replace(branches, in_service=~np.isin(list(branches.ids), cut)))
    rating = np.where(np.isin(list(branches.ids), "branch:8-9-1"), 330.0, 0.0)
    advice = advise(replace(grid, branches=replace(grid.branches, rating_mva=rating)), False, MW_ONLY)
    buses = {int(action.element[4:].split("-")[0]) for action in advice.actions}
    assert "thermal" not in {each.kind for each in advice.after.violations}
    assert len(buses) >= 2 and buses <= {*range(1, 33), 113} - {24}


@pytest.mark.slow
def test_an_overload_is_cured_among_the_old_violations_of_9241_buses():
    grid = matpower_grid("case9241pegase")
    rating = grid.branches.rating_mva.copy()
    rating[grid.branches.ids.positions["branch:1020-2335-1"]] *= 0.9
    advice = advise(replace(grid, branches=replace(grid.branches, rating_mva=rating)))
    assert "thermal" in {each.kind for each in advice.before.violations}
    assert {each.kind for each in advice.after.violations} <= {"voltage_low"}


def test_advice_from_a_noisy_estimate_cures_the_true_grid():
    peer, rating, grid = overloaded("case118", "branch:8-9-1")
    points = build_points(grid, scada_rows(grid))
    estimate = StateEstimator(grid, points).update(Plant(grid, points).read(np.arange(len(points))))
    advice = Advisor(grid).recommend(estimate)
    assert advice.status == "secure"
    assert peer.excesses(peer.after(advice.actions).v, rating).max() < 0


def test_advisors_and_advice_can_be_sent_to_another_process():
    grid = overloaded("case118", "branch:8-9-1")[2]
    advisor, state = pickle.loads(pickle.dumps((Advisor(grid), PowerFlow(grid).solve())))
    assert pickle.loads(pickle.dumps(advisor.recommend(state))) == advise(grid)


def test_an_action_answers_to_from():
    assert getattr(Action("gen:1-1", "p_mw", 5.0, 7.0), "from") == 5.0


@pytest.mark.parametrize("options", [{"margin_mw": -1}, {"margin_mw": float("nan")}, {"max_moves": 0}])
def test_senseless_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        advise(matpower_grid("case9"), **options)
