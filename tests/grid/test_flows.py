"""Flows and readings, against PYPOWER, pypowsybl and sums done by hand."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from gridmargin.estimators import StateEstimator
from gridmargin.estimators.readings import true_readings
from gridmargin.grid import load_grid
from gridmargin.grid.flows import links_of
from gridmargin.grid.formats.point_file import build_points
from gridmargin.grid.islands import without_islands
from gridmargin.grid.model import Switches
from gridmargin.grid.names import Names
from gridmargin.grid.points import Kind
from gridmargin.powerflow import PowerFlow
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import changed, grid_of, matpower_case
from tests.support.station import station
from tests.support.telemetry import point, solved, telemetry, with_load


def reading(state, *cells, **columns):
    return true_readings(state, build_points(state.grid, [point(*cells, **columns)])).item()


def test_branches_generators_and_loads_agree_with_pypower():
    case = matpower_case("case39")
    case["branch"][3, 10], case["branch"][5, 5], case["branch"][13, 9] = 0, 0, 3  # out, unrated, shifted
    state = solved(grid_of(case))
    theirs, _ = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    flows = [(each.p_from_mw, each.q_from_mvar, each.p_to_mw, each.q_to_mvar) for each in state.branches]
    np.testing.assert_allclose(flows, theirs["branch"][:, 13:17], atol=1e-4)
    np.testing.assert_allclose([(g.p_mw, g.q_mvar) for g in state.gens], theirs["gen"][:, 1:3], atol=1e-4)
    assert sum(load.p_mw for load in state.loads) == pytest.approx(case["bus"][:, 2].sum())
    assert [each.in_service for each in state.branches] == case["branch"][:, 10].astype(bool).tolist()
    for record, row in zip(state.branches, theirs["branch"], strict=True):
        vm = theirs["bus"][row[:2].astype(int) - 1, 7]
        current = max(math.hypot(*row[13:15]) / vm[0], math.hypot(*row[15:17]) / vm[1])
        assert record.loading_pct == (pytest.approx(100 * current / row[5], abs=1e-4) if row[5] else None)


@pytest.mark.slow
def test_every_reading_in_double_busbar_stations_agrees_with_pypowsybl(tmp_path):
    substations = pytest.importorskip("tests.support.substations")
    plant = substations.Plant()
    grid = load_grid(plant.write_model(tmp_path / "model.xiidm"))
    rows = substations.control_centre_rows(grid, terminal_voltages=True, coupler_flows=True)
    breakers = [f"switch:{substations.mrid(bay.breaker)}" for bay in plant.bays[::5]]
    rows += [point(kind, each, "to") for each in breakers for kind in ("p", "q", "im")]
    points = build_points(grid, rows)
    ours = points.to_solver_units(true_readings(PowerFlow(grid).solve(), points))
    np.testing.assert_allclose(ours, points.to_solver_units(plant.read(grid, points, noise=0)), atol=2e-4)


def test_a_switch_carries_all_that_lies_behind_it():
    state = solved(station())
    vm, (line, transformer) = state.vm[2], state.branches
    town = complex(80, 30 - 20 * vm**2)
    coupler = town + complex(transformer.p_from_mw, transformer.q_from_mvar)
    np.testing.assert_allclose(
        state.flows.switch_mva, [-complex(line.p_to_mw, line.q_to_mvar), coupler, -town], atol=1e-5
    )
    assert reading(state, "p", "switch:town") == pytest.approx(-80)
    assert reading(state, "p", "switch:town", "to") == pytest.approx(80)
    assert reading(state, "im", "switch:town") == pytest.approx(abs(town) / (math.sqrt(3) * 220 * vm) * 1000)
    assert reading(state, "q", "shunt:bank") == pytest.approx(20 * vm**2)
    assert reading(state, "vm", "load:mill", unit="kV") == pytest.approx(110 * state.vm[5])
    assert reading(state, "vm", "branch:transformer", "from", unit="kV") == pytest.approx(220 * vm)
    assert (line.id, line.name, transformer.loading_pct) == ("branch:line", "Abel–Adams 1", None)


def test_a_dc_link_is_read_as_power_into_it_and_stops_with_either_end():
    state = solved(station())
    [link] = state.dc_links
    assert (link.p_from_mw, link.q_from_mvar, link.p_to_mw, link.q_to_mvar) == (40, 15, -38, 12)
    ends = [("p", ""), ("p", "to"), ("q", "from"), ("q", "to")]
    assert [reading(state, kind, "dc:link", end) for kind, end in ends] == pytest.approx([40, -38, 15, 12])
    dark = changed(changed(station(), "switches", in_service={0: False}), "gens", in_service={1: False})
    state = solved(dark)
    [link] = state.dc_links
    assert (link.in_service, link.p_from_mw, state.branches[1].in_service) == (False, 0, False)
    assert [(load.p_mw, load.q_mvar) for load in state.loads] == [(0, 0), (0, 0)]
    assert state.branches[0].q_from_mvar == pytest.approx(-4 * 1.02**2, abs=0.01)  # it hangs open


def test_settings_read_as_the_grid_has_them():
    state = solved(station())
    expected = {
        ("position", "branch:transformer"): -1,
        ("position", "shunt:bank"): 2,
        ("shift", "branch:line"): 0,
        ("emergency_rating", "branch:line"): 240,
        ("vm_set", "gen:large"): 1.02,
        ("regulating", "gen:large"): 1,
        ("regulating", "gen:small"): 0,  # on a load bus
        ("p_min", "gen:small"): 5,
        ("p_max", "gen:small"): 30,
        ("status", "dc:link"): 1,
    }
    assert {cells: reading(state, *cells) for cells in expected} == pytest.approx(expected)
    between = solved(changed(station(), "branches", tap={1: 0.98}))
    assert math.isnan(reading(between, "position", "branch:transformer"))


def test_a_zero_impedance_branch_carries_what_a_very_short_line_does():
    case = matpower_case("case14")
    case["branch"][6, 2:6] = 0, 1e-6, 0.1, 100
    case["bus"][4, 7:9] = case["bus"][3, 7:9]
    theirs, _ = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    case["branch"][6, 3] = 0
    ours = solved(grid_of(case)).branches[6]
    flows = [ours.p_from_mw, ours.q_from_mvar, ours.p_to_mw, ours.q_to_mvar]
    np.testing.assert_allclose(flows, theirs["branch"][6, 13:17], atol=0.01)
    assert ours.loading_pct == pytest.approx(math.hypot(*flows[2:]) / theirs["bus"][3, 7], rel=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_a_switch_is_in_a_loop_exactly_when_opening_it_parts_nothing(seed):
    random, count = np.random.default_rng(seed), 30
    ends = random.integers(0, 39, (2, count))
    closed = random.random(count) < 0.9
    switches = Switches(Names(f"switch:{n}" for n in range(count)), *ends, closed, closed)
    links = links_of(replace(matpower_grid("case39"), switches=switches))

    def joined_without(opened):
        reached, others = {ends[0, opened]}, [set(ends[:, n]) for n in np.flatnonzero(closed) if n != opened]
        for _ in others:
            reached = reached.union(*(pair for pair in others if pair & reached))
        return ends[1, opened] in reached

    assert links.in_loop.tolist() == [joined_without(each) for each in np.flatnonzero(closed)]


def test_the_flow_round_a_loop_of_switches_is_unknown_and_the_rest_is_not():
    grid = station()
    ends, closed = np.array([[1, 2, 4, 3], [2, 3, 3, 2]]), np.ones(4, np.bool_)
    doubled = Switches(Names([*grid.switches.ids, "switch:second"]), *ends, closed, closed)
    flows = solved(replace(grid, switches=doubled)).flows.switch_mva
    assert np.isnan(flows).tolist() == [False, True, False, True]
    assert flows[2].real == pytest.approx(-80)


def test_an_island_without_a_solution_has_unknown_flows_and_a_failure_has_no_others():
    parted = changed(changed(station(), "switches", in_service={1: False}), "dc_links", in_service={0: False})
    unsolved = np.array([3, 4, 5])
    rest = without_islands(parted, np.isin(np.arange(len(parted.buses.ids)), unsolved))
    state = replace(solved(rest), unsolved_buses=unsolved)
    assert [math.isnan(each.p_from_mw) for each in state.branches] == [False, True]
    assert [math.isnan(each.p_mw) for each in (*state.gens, *state.loads)] == [False, True, True, True]
    assert state.branches[1].in_service and math.isnan(reading(state, "vm", "bus:5"))
    failed = PowerFlow(with_load(matpower_grid("case14"), 30)).solve(robust=False)
    assert all(math.isnan(each.p_to_mw) for each in failed.branches)


def test_a_stale_estimate_keeps_its_flows_and_a_copy_leaves_them_behind():
    points, truth, values = telemetry(matpower_grid("case14"))
    estimator = StateEstimator(truth.grid, points)
    estimator.update(values)
    stale = estimator.update(np.where(points.kind < Kind.STATUS, np.nan, values))
    assert stale.status == "stale"
    assert stale.gens[0].p_mw == pytest.approx(232.39, abs=0.01)
    assert truth.branches and "branches" not in vars(pickle.loads(pickle.dumps(truth)))
