"""True switchings of a double-busbar grid whose plant is pypowsybl, and islands that give no estimate."""

from pathlib import Path

import numpy as np
import pytest

from gridmargin.estimators import StateEstimator
from gridmargin.estimators.readings import true_readings
from gridmargin.grid import load_grid
from gridmargin.grid.formats.point_file import build_points
from gridmargin.grid.points import Kind, Table
from tests.support.cases import matpower_grid, outside_path
from tests.support.peers_powerflow import changed
from tests.support.substations import Plant, control_centre_rows, model
from tests.support.telemetry import point, scada_rows, solved, with_open


def west(plant):
    """The first 36 substations: a third of the grid, which a few lines join to the rest."""
    return list(plant.network.get_substations().name)[:36]


def assert_follows(estimate, plant):
    assert (estimate.status, estimate.reason) == ("converged", "")
    assert (estimate.rejected, estimate.suspect_switches, estimate.suspect_branches) == ((), (), ())
    assert (estimate.unexpected_injections, len(estimate.doubtful_buses)) == ((), 0)
    true_vm = np.array([plant.vm(bus) for bus in estimate.grid.buses.ids])
    np.testing.assert_array_equal(estimate.energised, true_vm > 0)
    np.testing.assert_allclose(estimate.vm, true_vm, atol=0.008)
    truth = plant.loadings_pct()
    assert max(abs(each.loading_pct - truth[each.id]) for each in estimate.branches) < 3


@pytest.mark.parametrize("terminal_voltages", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_day_of_switching_is_followed_warm_and_cold(terminal_voltages):
    plant, grid = Plant(), model()
    rows = control_centre_rows(grid, terminal_voltages=terminal_voltages, coupler_flows=terminal_voltages)
    points = build_points(grid, rows)
    estimator, around = StateEstimator(grid, points), plant.breakers_around(west(plant))
    in_the_west = [
        bay.breaker for bay in plant.bays if bay.kind == "gen" and bay.level.rsplit(" ", 2)[0] in west(plant)
    ]
    unit = next(
        bay.breaker for bay in plant.bays if bay.kind == "gen" and abs(plant.flow_mva(bay.breaker)) > 300
    )
    others = [
        next(bay.breaker for bay in plant.bays if bay.kind == kind) for kind in ("load", "shunt", "line")
    ]
    steps = [
        ([unit], False),
        ([unit], True),
        ([*others, "Olive 345 kV coupler"], False),
        ([*others, "Olive 345 kV coupler"], True),
        (around, False),  # two islands
        (around, True),
        ([*around, *in_the_west], False),  # a blackout
        ([*around, *in_the_west], True),
    ]
    estimator.update(plant.read(grid, points))
    for breakers, closed in steps:
        plant.set(breakers, closed=closed)
        assert plant.solve()
        values = plant.read(grid, points)
        assert_follows(estimator.update(values), plant)
        assert_follows(StateEstimator(grid, points).update(values), plant)


def test_a_third_of_the_grid_goes_dark_while_its_units_breakers_show_closed():
    plant, grid = Plant(), model()
    points = build_points(grid, control_centre_rows(grid))
    estimator, stations = StateEstimator(grid, points), west(plant)
    units = [
        bay.breaker for bay in plant.bays if bay.kind == "gen" and bay.level.rsplit(" ", 2)[0] in stations
    ]
    whole = plant.read(grid, points)
    estimator.update(whole)
    plant.set([*plant.breakers_around(stations), *units], closed=False)
    plant.lies = set(units)
    assert plant.solve()
    dark = estimator.update(plant.read(grid, points))
    assert_follows(dark, plant)
    assert 0.3 < 1 - dark.energised.mean() < 0.4
    assert estimator.update(whole).energised.all()


@pytest.mark.parametrize("terminal_vm", [0.0, 0.5, 1.03, np.nan])
def test_a_unit_behind_its_open_breaker_may_read_any_voltage(terminal_vm):
    plant, grid = Plant(), model()
    gen = grid.gens.ids[int(np.argmax(grid.gens.p_mw))]
    points = build_points(grid, [*control_centre_rows(grid), point("vm", gen)])
    estimator = StateEstimator(grid, points)
    estimator.update(plant.read(grid, points))
    plant.set(plant.breakers_of(grid.name_of(gen)), closed=False)
    assert plant.solve()
    values = plant.read(grid, points)
    values[-1] = terminal_vm
    estimate = estimator.update(values)
    assert (estimate.status, estimate.rejected, estimate.suspect_switches) == ("converged", (), ())
    assert next(each.p_mw for each in estimate.gens if each.id == gen) == pytest.approx(0, abs=1e-6)
    np.testing.assert_array_equal(estimate.observable, estimate.energised)


def test_a_breaker_that_reports_before_the_analogs_are_scanned_again_is_believed():
    plant, grid = Plant(), model()
    points = build_points(grid, control_centre_rows(grid, terminal_voltages=True))
    estimator, before = StateEstimator(grid, points), plant.read(grid, points)
    estimator.update(before, age_s=np.zeros(len(points)))
    line = max(
        (bay for bay in plant.bays if bay.kind == "line"), key=lambda bay: bay.equipment.count("Sorenson")
    )
    plant.set(plant.breakers_of(line.equipment), closed=False)
    assert plant.solve()
    after, is_status = plant.read(grid, points), points.kind == Kind.STATUS
    early = estimator.update(np.where(is_status, after, before), age_s=np.where(is_status, 0.0, 1.0))
    assert (early.status, early.settling, early.suspect_switches) == ("converged", True, ())
    assert_follows(estimator.update(after, age_s=np.zeros(len(points))), plant)


def test_a_unit_of_a_raw_node_breaker_model_trips_and_returns():
    grid = load_grid(outside_path("psse/powsybl/IEEE_14_bus_nodeBreaker_rev35.raw"))
    rows = [point("vm", bus) for bus in grid.buses.ids] + [
        point("status", each) for each in grid.switches.ids
    ]
    rows += [point(kind, branch, "from") for branch in grid.branches.ids for kind in "pq"]
    points = build_points(grid, rows + [point(kind, gen) for gen in grid.gens.ids for kind in "pq"])
    gen = grid.gens.ids.positions["gen:2-1"]
    (breaker,) = np.flatnonzero(
        grid.gens.bus[gen] == np.array([grid.switches.from_bus, grid.switches.to_bus])
    ) % len(grid.switches.ids)
    tripped = changed(changed(grid, "switches", in_service={breaker: False}), "gens", in_service={gen: False})
    estimator = StateEstimator(grid, points)
    for field in (grid, tripped, tripped, grid):
        truth = solved(field)
        estimate = estimator.update(true_readings(truth, points))
        assert (estimate.status, estimate.rejected) == ("converged", ())
        np.testing.assert_allclose(estimate.vm, truth.vm, atol=1e-6)


def parted_case39():
    """Buses 19, 20, 33 and 34 as an island, with its exact values and the points that are on it."""
    whole = matpower_grid("case39")
    grid = with_open(whole, [whole.branches.ids.positions["branch:16-19-1"]])
    points, truth = build_points(grid, scada_rows(grid)), solved(grid)
    inside = np.isin(np.arange(39), [18, 19, 32, 33])
    bus = np.where(points.table == Table.BUS, points.element, grid.branches.from_bus[points.element])
    return grid, points, truth, true_readings(truth, points), inside, inside[bus]


def test_an_island_with_no_measurement_is_named_and_costs_the_others_nothing():
    grid, points, truth, values, inside, on_island = parted_case39()
    spoilt, estimator = np.where(on_island, np.nan, values), StateEstimator(grid, points)
    for _ in range(5):
        estimate = estimator.update(spoilt)
        assert estimate.status == "converged"
        assert not estimate.observable[inside].any()
        np.testing.assert_allclose(estimate.vm[~inside], truth.vm[~inside], atol=1e-6)
        (island,) = estimate.unsolved_islands
        assert (island.bus_count, island.load_mw) == (4, pytest.approx(680))
        assert grid.title_of(island.element) in estimate.reason
    assert StateEstimator(grid, points, plain=True).update(spoilt).status == "unobservable"
    *_, recovered = (estimator.update(values) for _ in range(3))
    assert (recovered.unsolved_islands, recovered.reason) == ((), "")
    np.testing.assert_allclose(recovered.vm, truth.vm, atol=1e-6)


def test_an_estimate_of_a_scrap_alone_is_none_of_the_grid():
    grid, points, _, values, _, on_island = parted_case39()
    assert StateEstimator(grid, points).update(np.where(on_island, values, np.nan)).status != "converged"


def test_an_island_whose_fit_fails_is_left_out_until_it_fits_again():
    grid = load_grid(Path(__file__).parent.parent / "fixtures" / "faults" / "dead_island.raw")
    rows = [point("vm", "bus:1"), point("vm", "bus:3")]
    points = build_points(
        grid, rows + [point(kind, each, "from") for each in grid.branches.ids for kind in "pq"]
    )
    estimator, sound = StateEstimator(grid, points), [1.0, 1.0, 100.5, 5.1]
    for _ in range(4):
        estimate = estimator.update([*sound, 50, 480])  # so many Mvar would leave bus 4 no voltage
        assert (estimate.status, [each.element for each in estimate.unsolved_islands]) == (
            "converged",
            ["bus:3"],
        )
        assert estimate.vm[:2] == pytest.approx([1, 0.9937], abs=1e-4)
        assert (np.isnan(estimate.branches[1].p_from_mw), estimate.rejected) == (True, ())
    *_, recovered = (estimator.update([*sound, 50, 10]) for _ in range(3))
    assert (recovered.unsolved_islands, recovered.observable.all()) == ((), True)
