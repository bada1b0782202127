"""Few and discrete actions from the full optimal power flow. PYPOWER judges each answer."""

from itertools import product

import numpy as np
import pytest

from gridmargin.advisors import Action
from gridmargin.advisors.controls.table import ControlKind, Mark, controls_of
from gridmargin.advisors.opf.ac.actions.continuous import generation_cost
from gridmargin.advisors.opf.ac.actions.positions import trial_points
from gridmargin.advisors.opf.ac.actions.search import cheapest_actions, few_actions
from gridmargin.advisors.opf.ac.dispatch import optimal_dispatch
from gridmargin.powerflow import PowerFlow
from tests.advisors.test_advisor import MW_ONLY, overloaded
from tests.advisors.test_controlled_advice import NOTHING, TAPS, sagging
from tests.support.cases import matpower_grid


def planned(grid, marks=(), max_moves=8):
    state = PowerFlow(grid).solve()
    controls = controls_of(state.operation.grid, marks)
    plan = few_actions(grid, state, controls, max_moves)
    return plan, controls.actions(plan.settings)


@pytest.mark.parametrize("marks", [(), MW_ONLY])
def test_an_overload_is_cured_by_few_moves_and_no_shedding(marks):
    peer, rating, grid = overloaded("case118", "branch:26-30-1")
    plan, actions = planned(grid, marks)
    assert plan.status == "cured" and plan.moves <= peer.fewest_moves(rating)
    assert all(each.element.startswith("gen:") for each in actions)
    after = peer.after(actions)
    assert after.excesses(after.v, rating).max() <= 1e-6


def test_load_is_shed_where_nothing_else_cures():
    peer, rating, grid = overloaded("case118", "branch:12-117-1")
    plan, actions = planned(grid)
    (shed,) = (each for each in actions if each.element.startswith("load:"))
    assert (plan.status, shed.element) == ("cured", "load:117-1")
    assert shed.to == pytest.approx(0.99 * shed.from_ / 1.1, abs=0.1)  # for 1 % of the rating to spare
    after = peer.after(actions)
    assert after.excesses(after.v, rating).max() <= 1e-6


@pytest.mark.parametrize("by", [0.004, 0.011, 0.02])
def test_devices_end_on_positions_in_as_few_moves_as_brute_force_needs(by):
    grid, excess = sagging("bus:38", by)
    tap, shunt = grid.branches.ids.positions["branch:38-37-1"], grid.shunts.ids.positions["shunt:37-1"]
    steps = (-25.0, 0.0, 40.0)
    marks = (
        *NOTHING,
        Mark(ControlKind.TAP, tap, positions=TAPS),
        Mark(ControlKind.SHUNT, shunt, positions=steps),
    )
    plan, actions = planned(grid, marks)
    assert plan.status == "cured" and excess(actions) <= 1e-6
    assert all(each.to in {"tap": TAPS, "b_mvar": steps}[each.control] for each in actions)
    singles = [
        *(Action("branch:38-37-1", "tap", 0, each) for each in TAPS),
        *(Action("shunt:37-1", "b_mvar", 0, each) for each in steps),
    ]
    assert len(actions) == (1 if any(excess([each]) < 1e-6 for each in singles) else 2)


def test_trial_points_are_on_positions_and_begin_with_the_plain_rounding():
    grid, random = matpower_grid("case118"), np.random.default_rng(1)
    tapped = np.flatnonzero(grid.branches.tap != 1)
    controls = controls_of(grid, [Mark(ControlKind.TAP, at, positions=TAPS) for at in tapped.tolist()])
    devices = controls.of(ControlKind.TAP)
    allowed = [np.append(TAPS, each) for each in controls.present[devices]]
    for _ in range(20):
        relaxed = random.uniform(0.9, 1.1, len(devices))
        points = trial_points(controls, devices, relaxed, controls.present[devices])
        nearest = [own[np.abs(own - value).argmin()] for own, value in zip(allowed, relaxed, strict=True)]
        assert points[0].tolist() == nearest and len({tuple(each) for each in points}) == len(points) > 3
        assert all(point[at] in allowed[at] for point, at in product(points, range(len(devices))))


def test_the_cost_falls_with_each_move_towards_the_optimum():
    grid = matpower_grid("case9")
    state, best = PowerFlow(grid).solve(), optimal_dispatch(grid).objective
    plans = cheapest_actions(state, controls_of(state.operation.grid), range(7))
    costs = [generation_cost(each.state) for each in plans]
    assert all(plan.moves <= cap and not plan.broken for cap, plan in enumerate(plans))
    assert costs == sorted(costs, reverse=True) and costs[0] == pytest.approx(generation_cost(state))
    assert costs[0] > 1.02 * best and best - 1e-3 <= costs[-1] < 1.001 * best
