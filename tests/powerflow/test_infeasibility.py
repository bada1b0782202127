"""Cases with no solution: the diagnosis, and the remedies."""

from itertools import pairwise

import numpy as np
import pytest
from pypower.idx_brch import BR_B, BR_X, TAP
from pypower.idx_bus import BS, BUS_TYPE, PD, PQ, QD
from pypower.idx_gen import QG, VG
from scipy.optimize import minimize_scalar

from gridmargin.powerflow import PowerFlow, adjust_reactances, shed_load
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import (
    PeerModel,
    grid_of,
    loaded,
    matpower_case,
    phasors,
    relieved,
    two_buses,
    weak_case14,
)

INTO_14 = ["branch:9-14-1", "branch:13-14-1"]


def infeasible(case, q_limits=True):
    solution = PowerFlow(grid_of(case), q_limits).solve()
    assert solution.status == "infeasible"
    return solution


def length_mva(solution):
    return np.linalg.norm([(record.p_mw, record.q_mvar) for record in solution.shortfall])


@pytest.mark.parametrize("q_limits", [True, False])
def test_hsus_case_falls_short_at_bus_14_and_solves_without_that(either_solver, q_limits):
    solution = infeasible(weak_case14(), q_limits)
    assert [record.element for record in solution.shortfall] == ["bus:14"]
    assert 0 < solution.shortfall[0].p_mw < 14.9
    assert solution.sensitivities[0].element == "bus:14"
    assert {line.element for line in solution.deliveries if line.loading_pct > 100} == set(INTO_14)
    peer = PeerModel(relieved(weak_case14(), solution.shortfall))
    assert (peer.solve_with_limits() if q_limits else peer.solve()) is not None


def test_hsus_own_variant_with_load_buses_only_falls_short_at_bus_14_too():
    case = weak_case14()
    case["bus"][1:, BUS_TYPE], case["bus"][:, BS], case["branch"][:, [BR_B, TAP]] = PQ, 0, 0
    case["gen"][:, [QG, VG]] = 0, 1
    solution = infeasible(case)
    assert solution.shortfall[0].element == "bus:14"
    assert PeerModel(relieved(case, solution.shortfall)).solve() is not None
    assert adjust_reactances(solution, INTO_14, least_share=0.01).solution.status == "converged"


def test_an_infeasible_state_has_nothing_that_passes_for_a_solution():
    solution = infeasible(weak_case14())
    assert np.isnan(solution.vm).all() and np.isnan(solution.va_deg).all() and not solution.holding.any()
    with pytest.raises(ValueError, match="infeasible, not converged"):
        _ = solution.operation
    quick = PowerFlow(solution.grid).solve(robust=False)
    assert (quick.status, quick.shortfall) == ("failed", ())
    assert PowerFlow(matpower_grid("case14")).solve(solution).status == "converged"


def test_on_two_buses_the_shortfall_is_the_distance_to_the_nose_curve():
    # A lossless line delivers at most Q = 1/(4x) − x·P².
    def distance(p):
        return np.hypot(3 - p, 1 - (1 / 0.8 - 0.2 * p * p))

    least_mva = 100 * minimize_scalar(distance, bounds=(0, 3)).fun
    solution = infeasible(two_buses(300, 100, r=0))
    assert least_mva < length_mva(solution) < 1.04 * least_mva
    assert solution.deliveries[0].loading_pct == pytest.approx(100 * 2 * 0.2 * (1 + np.hypot(3, 1)), rel=0.01)


def test_sensitivities_predict_what_reactive_support_does():
    case = loaded(matpower_case("case14"), 2.2)
    before = infeasible(case)
    best = before.sensitivities[0]
    case["bus"][int(best.element.removeprefix("bus:")) - 1, QD] -= 2
    assert length_mva(before) - length_mva(infeasible(case)) == pytest.approx(2 * best.per_mvar, rel=0.1)


@pytest.mark.parametrize(
    ("name", "factor", "q_limits"),
    [("case9", 4, True), ("case39", 1.4, True), ("case39", 2.3, False), ("case118", 2.3, True),
     ("case118", 10, True), ("case300", 1.3, True), ("case1354pegase", 1.6, False)],
)  # fmt: skip
def test_taking_off_exactly_the_shortfall_gives_a_solution(name, factor, q_limits):
    case = loaded(matpower_case(name), factor)
    shortfall = infeasible(case, q_limits).shortfall
    assert all(
        np.hypot(a.p_mw, a.q_mvar) >= np.hypot(b.p_mw, b.q_mvar) - 1e-9 for a, b in pairwise(shortfall)
    )
    case = relieved(case, shortfall)
    solution = PowerFlow(grid_of(case), q_limits).solve(robust=False)
    assert solution.status == "converged"
    assert PeerModel(case).balance_error(phasors(solution)) < 1e-8


def test_the_shortfall_grows_steadily_from_zero_past_the_limit():
    # The nose is at 1.777 times the load.
    lengths = [length_mva(infeasible(loaded(matpower_case("case14"), k))) for k in (1.78, 1.9, 2.1, 2.5)]
    assert lengths == sorted(lengths) and lengths[0] < 0.5


def test_shedding_takes_nearly_the_least_from_bus_14_alone():
    remedy = shed_load(infeasible(weak_case14()))
    (change,) = remedy.changes
    assert (change.element, change.control, change.before) == ("load:14-1", "p_mw", 14.9)

    def peer_solution(p_mw):
        case = weak_case14()
        case["bus"][13, [PD, QD]] *= p_mw / 14.9
        return PeerModel(case).solve_with_limits()

    assert np.abs(phasors(remedy.solution) - peer_solution(change.after)).max() < 1e-7
    assert peer_solution(change.after + 0.04 * (14.9 - change.after)) is None


def test_shedding_is_less_than_cutting_every_load_alike():
    case = loaded(matpower_case("case14"), 2.2)
    remedy = shed_load(infeasible(case))
    assert remedy.solution.status == "converged" and len(remedy.changes) <= 4
    assert sum(change.before - change.after for change in remedy.changes) < 0.8 * (2.2 - 1.777) * 259


def test_generators_back_off_where_shedding_alone_is_no_cure():
    remedy = shed_load(infeasible(loaded(matpower_case("case118"), 2.31)))
    by_kind = {
        kind: sum(c.before - c.after for c in remedy.changes if c.element.startswith(kind))
        for kind in ("load", "gen")
    }
    assert remedy.solution.status == "converged"
    assert by_kind["gen"] == pytest.approx(by_kind["load"]) and by_kind["load"] > 0


def test_no_shedding_cures_power_that_cannot_leave():
    solution = infeasible(two_buses(-400, 0))
    assert solution.shortfall[0].p_mw < 0
    assert shed_load(solution) is None


def test_lower_reactances_restore_hsus_case():
    case = weak_case14()
    remedy = adjust_reactances(infeasible(case), ["branch:1-2-1", *INTO_14])
    assert {change.element for change in remedy.changes} == set(INTO_14)
    case["branch"][:, BR_X] = remedy.solution.grid.branches.x
    assert np.abs(phasors(remedy.solution) - PeerModel(case).solve_with_limits()).max() < 1e-7
    case["branch"][[16, 19], BR_X] *= 1.1
    assert PeerModel(case).solve_with_limits() is None


def test_reactances_that_cannot_cure_give_no_remedy():
    solution = infeasible(weak_case14())
    assert adjust_reactances(solution, ["branch:1-2-1"]) is None
    assert adjust_reactances(solution, INTO_14, least_share=0.5) is None
    assert adjust_reactances(solution, []) is None


def test_remedies_refuse_what_they_cannot_use():
    with pytest.raises(ValueError, match="no element 'branch:1-99-1'"):
        adjust_reactances(infeasible(weak_case14()), ["branch:1-99-1"])
    with pytest.raises(ValueError, match="between 0 and 1"):
        adjust_reactances(infeasible(weak_case14()), INTO_14, least_share=0)
    with pytest.raises(ValueError, match="converged, not infeasible"):
        shed_load(PowerFlow(matpower_grid("case14")).solve())
