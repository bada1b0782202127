"""Every kind of control, the user's marks, and outages. PYPOWER judges each answer."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from gridmargin.advisors import Action, Advisor, Security
from gridmargin.advisors.controls.table import ControlKind, Mark
from gridmargin.assessors.contingency.selection import every_outage
from gridmargin.powerflow import PowerFlow
from tests.advisors.peer import peer_of
from tests.advisors.test_advisor import MW_ONLY, advise, assert_confirmed, overloaded
from tests.support.cases import matpower_grid

NOTHING = (*MW_ONLY, Mark(ControlKind.GEN_MW, allowed=False))
TAPS = tuple(np.round(0.9 + 0.0125 * np.arange(17), 4))


def sagging(bus, by):
    """case118 with one bus under its limit, and how far outside their bands the peer finds the voltages."""
    grid, peer = matpower_grid("case118"), peer_of("case118", True)
    low, at = grid.buses.vm_min.copy(), grid.buses.ids.positions[bus]
    low[at] = abs(peer.v[at]) + by
    band = low, grid.buses.vm_max
    return replace(grid, buses=replace(grid.buses, vm_min=low)), lambda actions: peer.excesses(
        peer.after(actions).v, peer.rating, band
    ).max()


def test_a_low_voltage_is_cured_by_a_set_point():
    grid, excess = sagging("bus:53", 0.005)
    advice = advise(grid)
    assert advice.status == "secure" and {each.control for each in advice.actions} == {"vm_pu"}
    assert len(advice.actions) <= 2 and excess(advice.actions) <= 1e-6


@pytest.mark.parametrize("by", [0.004, 0.011, 0.02])
def test_taps_and_shunts_end_on_positions_in_as_few_moves_as_brute_force_needs(by):
    grid, excess = sagging("bus:38", by)
    tap, shunt = grid.branches.ids.positions["branch:38-37-1"], grid.shunts.ids.positions["shunt:37-1"]
    steps = (-25.0, 0.0, 40.0)
    advice = advise(
        grid,
        marks=(
            *NOTHING,
            Mark(ControlKind.TAP, tap, positions=TAPS),
            Mark(ControlKind.SHUNT, shunt, positions=steps),
        ),
    )
    assert advice.status == "secure" and excess(advice.actions) <= 1e-6
    assert all(each.to in {"tap": TAPS, "b_mvar": steps}[each.control] for each in advice.actions)
    singles = [
        *(Action("branch:38-37-1", "tap", 0, each) for each in TAPS),
        *(Action("shunt:37-1", "b_mvar", 0, each) for each in steps),
    ]
    assert len(advice.actions) == (1 if any(excess([each]) < 1e-6 for each in singles) else 2)


@pytest.mark.parametrize(
    ("kind", "control", "ends"),
    [(ControlKind.SHIFT, "shift_deg", (-15, 15)), (ControlKind.REACTANCE, "x_pu", (0.04, 0.2))],
)
def test_a_device_in_the_line_relieves_it_in_one_move(kind, control, ends):
    peer, rating, grid = overloaded("case118", "branch:26-30-1")
    at = grid.branches.ids.positions["branch:26-30-1"]
    advice = advise(grid, marks=(*NOTHING, Mark(kind, at, low=ends[0], high=ends[1])))
    (action,) = advice.actions
    assert action.control == control and ends[0] <= action.to <= ends[1]
    assert assert_confirmed(peer, rating, grid, advice).max() <= 1e-6


def test_ramps_bans_and_preferences_are_heeded():
    peer, rating, grid = overloaded("case118", "branch:8-9-1")
    (raised,) = (each.element for each in advise(grid).actions if each.to > each.from_)
    at = grid.gens.ids.positions[raised]
    for mark in (Mark(ControlKind.GEN_MW, at, allowed=False), Mark(ControlKind.GEN_MW, at, weight=5)):
        advice = advise(grid, marks=[mark])
        assert advice.status == "secure" and raised not in {each.element for each in advice.actions}
    slow = [
        Mark(ControlKind.GEN_MW, ramp=15),
        Mark(ControlKind.GEN_MW, grid.gens.ids.positions["gen:10-1"], ramp=100),
    ]
    advice = advise(grid, marks=slow)
    ups = [each.to - each.from_ for each in advice.actions if each.element != "gen:10-1"]
    assert len(ups) >= 3 and max(ups) <= 15 + 1e-6 and not advice.shed_mw
    assert assert_confirmed(peer, rating, grid, advice).max() <= 1e-6


def test_the_cost_is_that_of_the_peers_dispatch():
    peer, _, grid = overloaded("case118", "branch:8-9-1")
    advice = advise(grid)
    before, after = (
        sum(np.polyval(cost.polynomial, mw) for cost, mw in zip(grid.gens.costs, p_mw, strict=True))
        for p_mw in (peer.p_mw, peer.after(advice.actions).p_mw)
    )
    assert advice.cost_per_hour == pytest.approx(after - before, abs=0.02)


def test_a_review_passes_a_cure_and_refuses_what_is_harmful_useless_or_impossible():
    _, _, grid = overloaded("case118", "branch:8-9-1")
    state, tap = PowerFlow(grid).solve(), grid.branches.ids.positions["branch:38-37-1"]
    advisor = Advisor(grid, [Mark(ControlKind.TAP, tap, positions=TAPS)])
    cure = [Action("gen:10-1", "p_mw", 450, 400), Action("gen:12-1", "p_mw", 85, 135)]
    assert advisor.review(state, cure).status == "secure"
    assert advisor.review(state, [*cure, Action("branch:38-37-1", "tap", 0.935, 0.9375)]).status == "secure"
    assert advisor.review(state, [*cure, Action("branch:38-37-1", "tap", 0.935, 0.94)]) is None
    assert advisor.review(state, cure, max_moves=1) is None
    assert advisor.review(state, cure[1:]) is None
    assert advisor.review(state, [*cure, Action("gen:54-1", "vm_pu", 0.955, 0.94)]) is None  # bus 53 sags


def meshed(ratings):
    """case39 with no voltage limits, and these ratings alone: (normal, emergency) by branch."""
    grid = matpower_grid("case39")
    normal, emergency = np.array([ratings.get(name, (0, 0)) for name in grid.branches.ids], float).T
    buses = replace(grid.buses, vm_min=0 * grid.buses.vm_min, vm_max=np.inf * grid.buses.vm_max)
    return replace(
        grid, buses=buses, branches=replace(grid.branches, rating_mva=normal, emergency_mva=emergency)
    )


def worst_after_outages(grid, actions):
    """By the peer: each branch's highest current, over the outages that it can solve; and those outages."""
    peer = peer_of("case39", False).after(actions)
    cases = {name: peer.after(outage=name) for name in every_outage(grid) if name.startswith("branch")}
    solved = {name: case.currents(case.v) for name, case in cases.items() if case}
    return np.max(list(solved.values()), axis=0), list(solved)


@pytest.mark.parametrize("primed", [pytest.param(False, marks=pytest.mark.slow), True])
def test_secure_advice_passes_the_peers_sweep(primed):
    grid = meshed({})
    worst, outages = worst_after_outages(grid, ())
    ratings = dict(zip(grid.branches.ids, zip(1.3 * worst + 50, 1.3 * worst + 50, strict=True), strict=True))
    for name in ("branch:23-24-1", "branch:6-11-1"):
        ratings[name] = (0.93 * worst[grid.branches.ids.positions[name]],) * 2
    grid = meshed(ratings)
    first = list(product(outages[:8], ["branch:23-24-1", "bus:3", "gen:30-1"])) if primed else ()
    advice = advise(grid, False, security=Security(outages=outages, first=first))
    assert not advice.before.violations and len(advice.before.risks) == 2
    assert (advice.status, advice.after.risks, advice.outages_checked) == ("secure", (), len(outages))
    assert (worst_after_outages(grid, advice.actions)[0] <= grid.branches.emergency_mva).all()


@pytest.mark.slow
def test_a_cure_spares_the_outages_where_it_can_and_names_them_where_it_cannot():
    peer, grid = peer_of("case39", False), meshed({})
    (worst, outages), at = worst_after_outages(grid, ()), grid.branches.ids.positions
    overload = {"branch:16-19-1": (peer.currents(peer.v)[at["branch:16-19-1"]] / 1.15, 0)}
    careless = advise(meshed(overload), False, MW_ONLY)
    rise = worst_after_outages(grid, careless.actions)[0] - worst
    victim = grid.branches.ids[int(np.argmax(rise * (worst > 50)))]
    grid = meshed(overload | {victim: (0, worst[at[victim]] + 1)})
    security = Security(cure=False, outages=outages)
    careful = advise(grid, False, MW_ONLY, security=security)
    assert rise[at[victim]] > 10 and (careful.status, careful.side_effects) == ("secure", ())
    assert worst_after_outages(grid, careful.actions)[0][at[victim]] <= worst[at[victim]] + 1

    only = [Mark(ControlKind.GEN_MW, grid.gens.ids.positions[each.element]) for each in careless.actions]
    forced = advise(grid, False, (*NOTHING, *only), security=security)
    (effect,) = forced.side_effects
    assert forced.status == "secure" and effect.element == victim and victim in forced.message
    assert effect.value == pytest.approx(worst_after_outages(grid, forced.actions)[0][at[victim]], abs=0.1)
