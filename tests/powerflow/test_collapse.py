"""The margin to voltage collapse against the closed form, and against bisection with PYPOWER."""

import pickle
from copy import deepcopy

import numpy as np
import pytest
from pypower.idx_bus import PD, QD
from pypower.idx_gen import PG

from gridmargin.estimators import StateEstimator
from gridmargin.estimators.readings import true_readings
from gridmargin.grid.formats.point_file import build_points
from gridmargin.powerflow import PowerFlow, Transfer, collapse_margin
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import PeerModel, changed, grid_of, matpower_case, two_buses, weak_case14
from tests.support.telemetry import scada_rows


def bisected_mw(case_at, q_limits, high):
    low, start = 0, None
    for _ in range(13):
        peer = PeerModel(case_at(middle := (low + high) / 2))
        if (v := peer.solve_with_limits(start) if q_limits else peer.solve(start)) is None:
            high = middle
        else:
            low, start = middle, v
    return low


@pytest.mark.parametrize(
    ("p_mw", "q_mvar", "r"), [(100, 0, 0), (100, 40, 0.02), (50, -20, 0.1), (1, 1, 0.05)]
)
def test_two_buses_match_the_closed_form(p_mw, q_mvar, r):
    sigma = complex(r, -0.2) * complex(p_mw, q_mvar) / 100
    factor = 1 / (2 * (sigma.real + abs(sigma)))
    margin = collapse_margin(PowerFlow(grid_of(two_buses(p_mw, q_mvar, r))).solve())
    assert margin.status == "found"
    assert 0.999 < margin.margin_mw / ((factor - 1) * p_mw) <= 1
    assert margin.weakest[0].element == "bus:2"
    assert margin.weakest[0].vm == pytest.approx(np.sqrt(factor * abs(sigma)), abs=0.03)


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize("name", ["case39", "case118"])
def test_load_growth_matches_bisection(name, q_limits):
    state = PowerFlow(matpower_grid(name), q_limits).solve()
    output = state.operation.grid.gens.p_mw

    def case_at(extra_mw):
        case = matpower_case(name)
        case["bus"][:, [PD, QD]] *= 1 + extra_mw / case["bus"][:, PD].sum()
        case["gen"][:, PG] += extra_mw * output / output.sum()
        return case

    assert collapse_margin(state).margin_mw == pytest.approx(bisected_mw(case_at, q_limits, 12000), rel=0.005)


def test_a_transfer_matches_bisection_and_is_weakest_at_its_sink():
    base = matpower_case("case39")

    def case_at(extra_mw):
        case = deepcopy(base)
        case["bus"][11, [PD, QD]] *= 1 + extra_mw / base["bus"][11, PD]
        case["gen"][[0, 7], PG] *= 1 + extra_mw / base["gen"][[0, 7], PG].sum()
        return case

    transfer = Transfer(sources=("gen:30-1", "gen:37-1"), sinks=("load:12-1",))
    margin = collapse_margin(PowerFlow(matpower_grid("case39")).solve(), transfer)
    assert margin.margin_mw == pytest.approx(bisected_mw(case_at, True, 200), rel=0.005)
    assert (margin.weakest[0].element, margin.weakest[0].share) == ("bus:12", 1)


def test_a_transfer_that_loads_no_line_is_unbounded():
    margin = collapse_margin(PowerFlow(matpower_grid("case14")).solve(), Transfer(("gen:2-1",), ("bus:2",)))
    assert (margin.status, margin.margin_mw) == ("unbounded", None)


def test_an_estimate_has_the_margin_of_the_power_flow_that_it_measures():
    truth = PowerFlow(grid := matpower_grid("case118")).solve()
    points = build_points(grid, scada_rows(grid))
    estimate = StateEstimator(grid, points).update(true_readings(truth, points))
    assert collapse_margin(estimate).margin_mw == pytest.approx(collapse_margin(truth).margin_mw, rel=0.005)


def test_the_job_and_its_result_survive_pickling():
    job = (collapse_margin, PowerFlow(matpower_grid("case14")).solve(), Transfer(("bus:1",), ("bus:14",)))
    function, *arguments = pickle.loads(pickle.dumps(job))
    assert pickle.loads(pickle.dumps(function(*arguments))) == collapse_margin(*job[1:])


@pytest.mark.parametrize(
    ("sources", "sinks", "message"),
    [
        (("gen:99-1",), ("bus:4",), "no element 'gen:99-1'"),
        ((), ("bus:4",), "a tuple of sources"),
        ("gen:2-1", ("bus:4",), "a tuple of sources"),
        (("gen:3-1",), ("bus:4",), "Bus 3 HV unit 1 is out of service"),
        (("gen:8-1",), ("bus:4",), "different islands"),
    ],
)
def test_a_transfer_that_cannot_happen_is_refused(sources, sinks, message):
    grid = changed(
        changed(matpower_grid("case14"), "gens", in_service={2: False}), "branches", in_service={13: False}
    )
    with pytest.raises(ValueError, match=message):
        collapse_margin(PowerFlow(grid).solve(), Transfer(sources, sinks))


def test_a_state_with_no_solution_has_no_margin():
    with pytest.raises(ValueError, match="infeasible, not converged"):
        collapse_margin(PowerFlow(grid_of(weak_case14())).solve())
