from dataclasses import replace

import numpy as np
import pytest
from matpowercaseframes import CaseFrames

from gridmargin.advisors.controls.costs import CostError
from gridmargin.advisors.opf.dc import security
from gridmargin.advisors.opf.dc.network import DcNetwork
from gridmargin.advisors.opf.dc.opf import dc_opf
from gridmargin.advisors.opf.dc.outages import bridges
from gridmargin.grid.model import Cost, Switches
from gridmargin.grid.names import Names
from tests.support.cases import matpower_grid, matpower_path
from tests.support.pglib import pglib_grid, pglib_path
from tests.support.whole_dc import (
    dc_flows,
    edited,
    meshed_branches,
    whole_optimum,
    with_linear_costs,
    with_load,
)

RAMPS = {"preventive": None, "corrective": 0.1}


def grid_of(name):
    return pglib_grid(name) if "_" in name else matpower_grid(name)


def held(grid, dispatch):
    return [
        name for name in meshed_branches(grid) if name not in {each.outage for each in dispatch.unsecured}
    ]


def changed(grid, table, column, at, value):
    values = getattr(getattr(grid, table), column).copy()
    values[at] = value
    return edited(grid, table, **{column: values})


def shifted_case():
    """With a phase shifter, a shunt's conductance, and emergency ratings above the normal ones."""
    grid = changed(pglib_grid("case24_ieee_rts__api"), "branches", "shift_deg", 6, -4.0)
    return changed(grid, "shunts", "g_mw", 0, 12.0)


@pytest.mark.parametrize(
    "name", ["case30", "case5_pjm", "case24_ieee_rts__api", "case118_ieee", "case300_ieee"]
)
@pytest.mark.slow
def test_dispatch_and_prices_equal_pypowers(name):
    from pypower.api import ppoption, rundcopf

    frames = CaseFrames(str(pglib_path(name) if "_" in name else matpower_path(name)))
    case = {key: getattr(frames, key).to_numpy(float) for key in ("bus", "gen", "branch", "gencost")}
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    theirs = rundcopf(case | {"version": "2", "baseMVA": frames.baseMVA}, ppoption(VERBOSE=0, OUT_ALL=0))
    ours = dc_opf(grid_of(name))
    assert theirs["success"]
    assert ours.objective == pytest.approx(theirs["f"], rel=1e-7)
    assert ours.p_mw == pytest.approx(theirs["gen"][:, 1], abs=0.02)
    assert ours.va_deg == pytest.approx(theirs["bus"][:, 8], abs=0.005)
    assert ours.prices.total == pytest.approx(theirs["bus"][:, 13], abs=2e-3)


@pytest.mark.parametrize("secure", RAMPS)
@pytest.mark.parametrize(
    "name",
    [
        "case5_pjm",
        "case30pwl",
        "case30_as",
        "case39_epri",
        "shifted",
        pytest.param("case118_ieee", marks=pytest.mark.slow),
    ],
)
def test_the_secure_objective_equals_that_of_the_whole_program(name, secure):
    grid = shifted_case() if name == "shifted" else grid_of(name)
    dispatch = dc_opf(grid, secure)
    assert dispatch.objective > dc_opf(grid).objective + 1
    assert dispatch.objective == pytest.approx(
        whole_optimum(grid, held(grid, dispatch), RAMPS[secure]), rel=1e-6
    )
    assert set(dispatch.islanded) == set(grid.branches.ids) - set(meshed_branches(grid))
    assert dispatch.outages == len(held(grid, dispatch))


@pytest.mark.parametrize("secure", RAMPS)
@pytest.mark.slow
def test_an_unsecured_outage_fails_alone_or_beside_the_others_as_it_says(secure):
    causes = set()
    for grid in (pglib_grid("case39_epri"), shifted_case()):
        dispatch = dc_opf(grid, secure)
        for each in dispatch.unsecured:
            causes.add(each.cause)
            assert (whole_optimum(grid, [each.outage], RAMPS[secure]) is None) == (each.cause == "impossible")
            assert whole_optimum(grid, [*held(grid, dispatch), each.outage], RAMPS[secure]) is None
            assert each.relaxed[0].by > 0
    assert causes == {"impossible", "conflict"}


def test_the_limits_that_are_relaxed_after_an_outage_are_those_of_its_power_flow():
    grid = pglib_grid("case39_epri")
    dispatch = dc_opf(grid, "preventive")
    assert dispatch.unsecured
    for each in dispatch.unsecured:
        excess = np.abs(dc_flows(grid, dispatch.p_mw, [each.outage])) - grid.branches.emergency_mva
        expected = {grid.branches.ids[at]: excess[at] for at in np.flatnonzero(excess > 1e-5)}
        assert {limit.element: limit.by for limit in each.relaxed} == pytest.approx(expected)


@pytest.mark.parametrize("secure", RAMPS)
def test_generators_loads_and_several_elements_can_go_out(secure):
    grid = shifted_case()
    outages = [
        "gen:23-3",
        "gen:18-1",
        "load:15-1",
        "branch:15-21-1 + branch:1-2-1",
        "gen:7-1 + branch:3-24-1",
    ]
    dispatch = dc_opf(grid, secure, [each.split(" + ") for each in outages], ramp=0.05)
    kept = [each for each in outages if each not in {lost.outage for lost in dispatch.unsecured}]
    assert len(kept) >= 3
    assert dispatch.objective > dc_opf(grid).objective + 1
    assert dispatch.objective == pytest.approx(whole_optimum(grid, kept, RAMPS[secure] and 0.05), rel=1e-6)


def test_a_loss_that_the_ramps_cannot_cover_is_an_imbalance():
    grid = changed(pglib_grid("case5_pjm"), "gens", "p_min_mw", 4, 400.0)
    (unsecured,) = dc_opf(grid, "corrective", ["gen:5-1"], ramp=0.01).unsecured
    assert (unsecured.cause, unsecured.relaxed[0].kind) == ("impossible", "p_balance")
    assert unsecured.relaxed[0].by > 400 - 0.01 * grid.gens.p_max_mw.sum()


@pytest.mark.parametrize("secure", [None, *RAMPS])
@pytest.mark.parametrize("outages", [None, ["gen:23-3", "branch:15-24-1", "branch:14-16-1"]])
def test_prices_are_finite_differences_of_the_cost(secure, outages):
    grid, step = shifted_case(), 0.05
    prices = dc_opf(grid, secure, outages).prices
    assert np.ptp(prices.total) > 1
    for bus in (0, 5, 13, 20):
        up, down = (dc_opf(with_load(grid, bus, mw), secure, outages).objective for mw in (step, -step))
        assert prices.total[bus] == pytest.approx((up - down) / (2 * step), abs=1e-3)


@pytest.mark.parametrize("secure", RAMPS)
def test_congestion_is_the_sum_of_its_causes_and_a_limits_price_is_what_it_saves(secure):
    grid = pglib_grid("case5_pjm")
    dispatch = dc_opf(grid, secure)
    prices = dispatch.prices
    assert prices.energy == pytest.approx(prices.total[grid.buses.kind == 3][0])
    assert prices.total - prices.energy == pytest.approx(
        [sum(c.price for c in each) for each in prices.causes]
    )
    assert all(each.outage for each in prices.binding)
    for element in {each.element for each in prices.binding}:
        at = grid.branches.ids.positions[element]
        wider = changed(grid, "branches", "emergency_mva", at, grid.branches.emergency_mva[at] + 0.01)
        saved = (dispatch.objective - dc_opf(wider, secure).objective) / 0.01
        assert saved == pytest.approx(sum(each.price for each in prices.binding if each.element == element))


def test_an_angle_limit_binds_and_is_priced_by_the_degree():
    grid = changed(
        changed(pglib_grid("case5_pjm"), "branches", "angle_max_deg", 0, 3.0), "branches", "shift_deg", 0, 0.5
    )
    dispatch = dc_opf(grid)
    (binding,) = (each for each in dispatch.prices.binding if each.kind == "angle_high")
    assert dispatch.objective == pytest.approx(whole_optimum(grid), rel=1e-7)
    assert (binding.limit, dispatch.va_deg[0] - dispatch.va_deg[1]) == pytest.approx((3, 3))
    wider = dc_opf(changed(grid, "branches", "angle_max_deg", 0, 3.001))
    assert binding.price == pytest.approx((dispatch.objective - wider.objective) / 0.001)


@pytest.mark.slow
def test_every_outage_is_mended_by_its_listed_moves_or_needs_none():
    grid = pglib_grid("case118_ieee")
    dispatch, gens = dc_opf(grid, "corrective"), grid.gens
    moves = {outage: each.actions for each in dispatch.corrections for outage in each.outages}
    assert len(moves) > 10
    for outage in held(grid, dispatch):
        p_mw = dispatch.p_mw.copy()
        for action in moves.get(outage, ()):
            p_mw[gens.ids.positions[action.element]] = action.to
        assert p_mw.sum() == pytest.approx(dispatch.p_mw.sum())
        assert (np.abs(p_mw - dispatch.p_mw) <= 0.1 * gens.p_max_mw + 1e-6).all()
        assert ((gens.p_min_mw - 1e-6 <= p_mw) & (p_mw <= gens.p_max_mw + 1e-6)).all()
        assert (np.abs(dc_flows(grid, p_mw, [outage])) <= grid.branches.emergency_mva + 1e-4).all()


def test_no_ramp_is_preventive():
    grid = pglib_grid("case30_as")
    assert dc_opf(grid, "corrective", ramp=0).objective == pytest.approx(dc_opf(grid, "preventive").objective)


@pytest.mark.parametrize("secure", RAMPS)
@pytest.mark.slow
def test_checking_the_likely_limits_first_changes_nothing(secure, monkeypatch):
    grid = pglib_grid("case118_ieee")
    plain = dc_opf(grid, secure)
    monkeypatch.setattr(security, "_QUICK_PAIRS", 0)
    assert dc_opf(grid, secure).objective == pytest.approx(plain.objective)


def test_a_cost_of_higher_degree_meets_the_price_at_its_margin():
    polynomials = [(1e-4, 0.01, 3.0, 7.0), (2e-7, 0.0, 0.02, 5.0, 0.0), (0.03, 4.0, 0.0)]
    grid = edited(matpower_grid("case9"), "gens", costs=tuple(Cost(polynomial=each) for each in polynomials))
    dispatch = dc_opf(grid)
    margins = [np.polyval(np.polyder(each), mw) for each, mw in zip(polynomials, dispatch.p_mw, strict=True)]
    assert margins == pytest.approx(dispatch.prices.total[:3], abs=1e-4)
    assert dispatch.objective == pytest.approx(sum(map(np.polyval, polynomials, dispatch.p_mw)))


@pytest.mark.parametrize(
    "cost", [Cost(polynomial=(-0.1, 30, 0)), Cost(corners=((0, 0), (100, 3000), (300, 4000)))]
)
def test_a_cost_that_is_not_convex_is_refused_by_name(cost):
    grid = matpower_grid("case9")
    with pytest.raises(CostError, match=r"gen:3-1.*not convex"):
        dc_opf(edited(grid, "gens", costs=(*grid.gens.costs[:2], cost)))


def test_a_rating_that_cannot_hold_is_relaxed_by_the_least():
    # Bus 14 takes 29.29 MW, through one branch.
    grid = changed(pglib_grid("case14_ieee__api"), "branches", "in_service", 19, False)
    dispatch = dc_opf(changed(grid, "branches", "rating_mva", 16, 20.0), "preventive")
    (relaxed,) = dispatch.relaxed
    assert (dispatch.status, dispatch.objective, dispatch.prices) == ("infeasible", None, None)
    assert (relaxed.kind, relaxed.element, relaxed.limit) == ("thermal", "branch:9-14-1", 20)
    assert (relaxed.value, relaxed.by) == pytest.approx((29.29, 9.29))


@pytest.mark.parametrize(("level", "short_mw"), [(3.0, 3 * 315 - 820), (0.05, 0.05 * 315 - 30)])
def test_load_is_shed_only_by_what_the_generators_cannot_match(level, short_mw):
    grid = matpower_grid("case9")
    dispatch = dc_opf(edited(grid, "loads", p_mw=level * grid.loads.p_mw))
    assert (dispatch.status, dispatch.relaxed[0].kind) == ("infeasible", "p_balance")
    assert dispatch.relaxed[0].value == pytest.approx(short_mw)


def test_generators_without_limits_are_dispatched_unless_the_cost_has_no_floor():
    grid = matpower_grid("case9")
    free = edited(
        edited(grid, "gens", p_max_mw=np.full(3, np.inf), p_min_mw=np.full(3, -np.inf)),
        "branches",
        rating_mva=np.zeros(9),
    )
    assert dc_opf(free).objective == pytest.approx(dc_opf(grid).objective)
    assert dc_opf(with_linear_costs(free, [1, 2, 3])).status == "unbounded"


def test_each_island_has_its_own_price_and_a_dead_bus_none():
    # Buses 3, 5 and 6 part from the rest, and bus 7 from both.
    grid = changed(matpower_grid("case9"), "branches", "in_service", [1, 4, 5], False)
    dispatch = dc_opf(grid, "preventive")
    assert (dispatch.p_mw[2], dispatch.p_mw[:2].sum()) == pytest.approx((90, 125))
    assert dispatch.prices.total[[2, 4, 5]] == pytest.approx(2 * 0.1225 * 90 + 1, abs=1e-4)
    assert dispatch.prices.total[0] == pytest.approx(2 * 0.11 * dispatch.p_mw[0] + 5, abs=1e-4)
    assert np.isnan(dispatch.prices.total[6])
    assert (dispatch.outages, len(dispatch.islanded)) == (0, 6)


def test_buses_that_a_switch_joins_share_a_price_and_the_switch_can_open():
    switch = Switches(
        Names(["switch:2-3-1"]), np.array([1]), np.array([2]), np.array([True]), np.array([True])
    )
    grid = pglib_grid("case5_pjm")
    joined = dc_opf(replace(grid, switches=switch))
    near = dc_opf(changed(changed(grid, "branches", "x", 3, 1e-7), "branches", "rating_mva", 3, 0))
    assert joined.prices.total == pytest.approx(near.prices.total, abs=1e-3)
    secure = dc_opf(replace(grid, switches=switch), "preventive", ["switch:2-3-1"])
    assert (np.abs(dc_flows(grid, secure.p_mw)) <= grid.branches.emergency_mva + 1e-5).all()
    assert secure.outages == 1


def test_bridges_are_the_branches_whose_loss_splits_the_grid():
    grid = pglib_grid("case118_ieee")
    assert [grid.branches.ids[at] for at in np.flatnonzero(~bridges(DcNetwork(grid)))] == meshed_branches(
        grid
    )
