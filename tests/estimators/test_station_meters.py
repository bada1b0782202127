"""The meters inside substations: through switches, on shunts and DC links, and at terminals."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pypower.api import ppoption, runpf
from pypower.idx_brch import PF, QF
from pypower.idx_bus import VM
from pypower.idx_gen import PG, QG

from gridmargin.estimators import StateEstimator
from gridmargin.estimators.readings import true_readings
from gridmargin.grid import load_grid
from gridmargin.grid.formats.point_file import build_points, load_snapshot
from gridmargin.grid.model import Switches
from gridmargin.grid.names import Names
from tests.support.peers_powerflow import changed, grid_of, matpower_case
from tests.support.station import station
from tests.support.telemetry import point, solved, telemetry

FAULTS = Path(__file__).parent.parent / "fixtures" / "faults"
NODES = 5  # in each station
LINK_REACTANCE = 1e-7


def random_stations(seed, jumpers):
    """case14 with each bus as a random tree or ring of nodes, and what PYPOWER says that each meter reads.

    To PYPOWER a link is a branch of almost no impedance.
    """
    rng, case = np.random.default_rng(seed), matpower_case("case14")
    whole = case["bus"]
    case["bus"] = bus = np.repeat(whole, NODES, axis=0)
    bus[:, 0], bus[:, 1], bus[:, 2:6], bus[:, 9] = np.arange(len(bus)) + 1, 1, 0, 138

    def somewhere(number):
        return (number.astype(int) - 1) * NODES + rng.integers(NODES, size=len(number))

    for columns, share in ((slice(2, 4), 0.7), (slice(2, 4), 0.3), (slice(4, 6), 1.0)):
        bus[somewhere(whole[:, 0]), columns] += share * whole[:, columns]
    at = somewhere(case["gen"][:, 0])
    bus[at, 1], case["gen"][:, 0] = whole[case["gen"][:, 0].astype(int) - 1, 1], at + 1
    for end in (0, 1):
        case["branch"][:, end] = somewhere(case["branch"][:, end]) + 1
    links = [
        rng.permutation([first + node, first + rng.integers(node)])
        for first in range(0, len(bus), NODES)
        for node in range(1, NODES)
    ]
    links += [first + rng.choice(NODES, 2, replace=False) for first in range(0, len(bus), 2 * NODES)]
    lines, joining = len(case["branch"]), np.zeros((len(links), case["branch"].shape[1]))
    joining[:, :2], joining[:, 10] = np.array(links) + 1, 1
    if jumpers:
        grid = grid_of(case | {"branch": np.vstack([case["branch"], joining])})
        link_ids = list(grid.branches.ids)[lines:]
    else:
        link_ids, closed = [f"switch:{number}" for number in range(len(links))], np.ones(len(links), bool)
        grid = replace(
            grid_of(case), switches=Switches(Names(link_ids), *np.array(links).T.copy(), closed, closed)
        )
    joining[:, 3] = LINK_REACTANCE * rng.uniform(1, 3, len(links))
    case["branch"] = np.vstack([case["branch"], joining])
    truth, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-7))
    assert converged

    vm, flows = truth["bus"][:, VM], truth["branch"][:, PF : QF + 3].reshape(-1, 2, 2)
    readings = [(point("vm", each), vm[node]) for each, node in zip(grid.gens.ids, at, strict=True)]
    readings += [
        (point("q", each), bus[node, 5] * vm[node] ** 2)
        for each, node in zip(grid.shunts.ids, grid.shunts.bus, strict=True)
    ]
    powers = [(each, "", truth["gen"][k, [PG, QG]]) for k, each in enumerate(grid.gens.ids)]
    powers += [(each, "", bus[node, 2:4]) for each, node in zip(grid.loads.ids, grid.loads.bus, strict=True)]
    for number, each in enumerate([*list(grid.branches.ids)[:lines], *link_ids]):
        end = int(rng.integers(2))
        powers.append((each, ("from", "to")[end], flows[number, end]))
        current = np.hypot(*flows[number, end]) / 100 / vm[int(truth["branch"][number, end]) - 1]
        if number >= lines and rng.random() < 0.3:
            readings.append((point("im", each, ("from", "to")[end], unit="pu"), current))
    for each, end, power in powers:
        if each in list(grid.branches.ids)[:lines] or rng.random() < 0.7:
            readings += [(point(kind, each, end), value) for kind, value in zip("pq", power, strict=True)]
    rows, values = zip(*readings, strict=True)
    return grid, build_points(grid, rows), np.array(values), vm


@pytest.mark.parametrize("jumpers", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_any_meters_in_any_station_fit_the_true_state(seed, jumpers):
    grid, points, values, vm = random_stations(seed, jumpers)
    estimate = StateEstimator(grid, points).update(values)
    assert (estimate.rejected, estimate.suspect_switches, estimate.objective < 1e-4) == ((), (), True)
    np.testing.assert_allclose(estimate.vm, vm, atol=1e-5)
    used = [each for each in estimate.points if each.used]
    assert len(used) > 0.7 * len(points)
    assert [each.measured for each in estimate.points] == pytest.approx(values)


@pytest.mark.parametrize("seed", range(4))
def test_a_bad_meter_on_a_switch_is_named_and_leaves_the_state_right(seed):
    grid, points, values, vm = random_stations(seed, jumpers=False)
    named = []
    for at, name in enumerate(points.names):
        if name.startswith("p switch") and at % 3 == 0:
            estimate = StateEstimator(grid, points).update(values + 80 * (np.arange(len(values)) == at))
            np.testing.assert_allclose(estimate.vm, vm, atol=1e-4)
            named += [name in {each.point for each in estimate.rejected}] if estimate.rejected else []
    # Of two meters that only check each other, either may be blamed.
    assert sum(named) >= max(0.7 * len(named), 3)


def test_a_breakers_meter_stands_in_for_those_of_its_line_and_its_load():
    grid = station()
    rows = [point("vm", "load:town")]
    rows += [
        point(kind, each)
        for each in ("switch:line", "switch:town", "load:mill", "gen:small")
        for kind in "pq"
    ]
    points, truth, values = telemetry(grid, rows)
    estimate = StateEstimator(changed(grid, "loads", p_mw={0: 30.0}), points).update(values)
    assert (estimate.observable.all(), all(each.used for each in estimate.points)) == (True, True)
    np.testing.assert_allclose(estimate.vm, truth.vm, atol=1e-6)
    assert estimate.loads[0].p_mw == pytest.approx(80, abs=0.1)


def test_a_couplers_meter_shares_the_load_between_its_busbars():
    grid = replace(station(), dc_links=replace(station().dc_links, in_service=np.array([False])))
    grid = changed(grid, "loads", bus={1: 2})  # the mill on busbar A, and the town on B
    rows = [point("vm", bus) for bus in grid.buses.ids] + [point(kind, "switch:coupler") for kind in "pq"]
    points, _, values = telemetry(
        grid, rows + [point(kind, each, "from") for each in grid.branches.ids for kind in "pq"]
    )
    estimate = StateEstimator(changed(grid, "loads", p_mw={0: 50.0, 1: 80.0}), points).update(values)
    assert [each.p_mw for each in estimate.loads] == pytest.approx([80, 50], abs=0.2)


def fully_metered(grid):
    rows = [point("vm", bus) for bus in grid.buses.ids] + [point("q", "shunt:bank")]
    rows += [point(kind, each, end) for each in grid.branches.ids for end in ("from", "to") for kind in "pq"]
    rows += [point(kind, each) for each in (*grid.gens.ids, *grid.loads.ids) for kind in "pq"]
    return rows + [point("q", "dc:link", end) for end in ("from", "to")]


def test_a_bank_follows_its_meter_when_the_other_meters_bear_that_out():
    grid = station()
    points = build_points(grid, fully_metered(grid))
    estimator = StateEstimator(grid, points)
    for mvar in (20.0, 35.0, 0.0, 10.0, 20.0):
        estimate = estimator.update(true_readings(solved(changed(grid, "shunts", b_mvar={0: mvar})), points))
        assert (estimate.rejected, estimate.suspect_switches, estimate.grid.shunts.b_mvar[0]) == (
            (),
            (),
            mvar,
        )
    values = true_readings(solved(grid), points)
    values[points.names.positions["q shunt:bank"]] = 35
    estimate = estimator.update(values)
    assert ([each.point for each in estimate.rejected], estimate.grid.shunts.b_mvar[0]) == (
        ["q shunt:bank"],
        20,
    )


@pytest.mark.parametrize("end", [None, "", "to"])
@pytest.mark.parametrize("true_mw", [0.0, 70.0])
def test_a_dc_link_is_estimated_as_one_element_with_or_without_a_meter(end, true_mw):
    grid = station()
    rows = fully_metered(grid) + ([] if end is None else [point("p", "dc:link", end)])
    points, _, values = telemetry(changed(grid, "dc_links", p_mw={0: true_mw}), rows)
    estimate = StateEstimator(grid, points).update(values)
    (link,) = estimate.dc_links
    assert (estimate.rejected, estimate.objective < 1e-6) == ((), True)
    assert (link.p_from_mw, link.p_to_mw) == pytest.approx((true_mw, 1 - 0.975 * true_mw), abs=0.01)


def test_a_dc_link_that_is_lost_takes_its_power_off_both_ends():
    grid = station()
    points = build_points(grid, [*fully_metered(grid), point("p", "dc:link"), point("status", "dc:link")])
    estimator = StateEstimator(grid, points)
    for running in (True, False, True):
        estimate = estimator.update(
            true_readings(solved(changed(grid, "dc_links", in_service={0: running})), points)
        )
        assert (estimate.rejected, estimate.objective < 1e-6) == ((), True)
        assert estimate.dc_links[0].p_from_mw == pytest.approx(40 * running, abs=0.01)


def test_a_dc_link_that_runs_while_it_shows_out_is_named():
    grid = station()
    points, _, values = telemetry(
        grid, [*fully_metered(grid), point("p", "dc:link"), point("status", "dc:link")]
    )
    estimate = StateEstimator(grid, points).update(np.append(values[:-1], 0))
    assert ([each.element for each in estimate.suspect_switches], estimate.rejected) == (["dc:link"], ())
    assert estimate.dc_links[0].p_from_mw == pytest.approx(40, abs=0.01)


def estimated(grid_file, snapshot):
    grid = load_grid(FAULTS / grid_file)
    points, values = load_snapshot(FAULTS / snapshot, grid)
    return StateEstimator(grid, points).update(values)


def test_one_voltage_determines_two_buses_that_a_jumper_joins():
    estimate = estimated("jumper.raw", "jumper_a.csv")
    assert (estimate.status, estimate.vm.tolist()) == ("converged", pytest.approx([1, 1]))


def test_a_capacitors_meter_is_used():
    estimate = estimated("shunt.m", "shunt_meter.csv")
    meter = estimate.points[1]
    assert (estimate.status, meter.used, meter.estimated) == ("converged", True, pytest.approx(20, abs=0.01))


def test_a_dc_link_off_its_schedule_costs_no_meter():
    estimate = estimated("dcline.m", "dcline_100mw.csv")
    assert (estimate.rejected, estimate.dc_links[0].p_from_mw) == ((), pytest.approx(100, abs=0.01))


def test_a_moving_set_point_reaches_the_estimate_and_needs_no_new_factor():
    grid = station()
    points, _, values = telemetry(grid, [*fully_metered(grid), point("p_max", "gen:large")])
    estimator = StateEstimator(grid, points)
    first = estimator.update(values)
    values[-1] = 250
    second = estimator.update(values)
    assert (second.operation.grid.gens.p_max_mw[0], second.iterations) == (250, 1)
    assert second._evidence.gain is first._evidence.gain
