from itertools import islice

import numpy as np
import pytest
from pypower.idx_brch import BR_B, BR_R, BR_X, TAP
from pypower.idx_bus import BS, GS, PD
from pypower.idx_gen import VG

from gridmargin.estimators import StateEstimator
from gridmargin.grid import load_grid
from gridmargin.grid.formats.point_file import build_points
from gridmargin.grid.points import Kind, Table, terminal_buses
from gridmargin.simulator.metering import pmu_rows, starter_rows
from gridmargin.simulator.player import Player
from tests.support.cases import matpower_grid, outside_path
from tests.support.peers_powerflow import PeerModel, changed, matpower_case, phasors
from tests.support.station import station

CASE = "case_ACTIVSg500"


def player_of(grid, seed=0, more=()):
    points = build_points(grid, [*starter_rows(grid), *more])
    return Player(grid, points, seed, field=True), points


def test_the_file_with_the_listed_errors_gives_the_plants_voltages_in_pypower():
    grid, case = matpower_grid(CASE), matpower_case(CASE)
    player, _ = player_of(grid)
    columns = {"tap": TAP, "r_pu": BR_R, "x_pu": BR_X, "b_pu": BR_B}
    for error in player.field.model_errors():
        if error.parameter == "b_mvar":
            case["bus"][grid.shunts.bus[grid.shunts.ids.positions[error.element]], [GS, BS]] = error.true
        else:
            at = grid.branches.ids.positions[error.element], columns[error.parameter]
            assert case["branch"][at] == error.model
            case["branch"][at] = error.true
    case["gen"][:, VG] = player.field.grid.gens.vm_set
    np.testing.assert_allclose(phasors(player.state), PeerModel(case).solve_with_limits(), atol=1e-6)
    assert np.abs(player.state.vm - abs(PeerModel(matpower_case(CASE)).solve_with_limits())).max() > 0.01
    assert np.array_equal(grid.branches.x, matpower_case(CASE)["branch"][:, BR_X])
    assert player.state.operation.grid.loads.p_mw.sum() == pytest.approx(case["bus"][:, PD].sum())


def test_the_errors_are_as_large_and_as_many_as_stated():
    grid = matpower_grid(CASE)
    player, points = player_of(grid)
    field, true = player.field, player.field.grid.branches
    assert np.std(true.x / grid.branches.x) == pytest.approx(0.03, rel=0.1)
    assert np.nanstd(true.r / np.where(grid.branches.r, grid.branches.r, np.nan)) == pytest.approx(
        0.06, rel=0.1
    )
    steps = np.abs(true.tap - grid.branches.tap) / 0.00625
    assert set(steps.round(6)) == {0, 2, 3}
    assert np.count_nonzero(steps) == np.ceil(np.count_nonzero(matpower_case(CASE)["branch"][:, TAP]) / 10)

    everything, power = np.arange(len(points)), np.isin(points.kind, (Kind.P, Kind.Q))
    reads = np.array([player.plant.read(everything) for _ in range(200)])
    heard, truth = ~np.isnan(reads[0]), player.plant.truth
    assert 1 - heard[points.kind < Kind.STATUS].mean() == pytest.approx(0.15, abs=0.02)
    for chosen, gain in ((power & (np.abs(truth) > 20), 0.01), (points.kind == Kind.VM, 0.004)):
        assert np.std((reads.mean(axis=0) / np.where(chosen, truth, 1))[chosen & heard]) == pytest.approx(
            gain, rel=0.12
        )
    high = grid.buses.base_kv[terminal_buses(grid, points)] > 100
    assert reads.std(axis=0)[power & heard & high].mean() == pytest.approx(0.3, rel=0.03)
    assert field.wrong_shunts.size
    assert not heard[(points.table == Table.SHUNT) & np.isin(points.element, field.wrong_shunts)].any()
    assert heard[(points.kind == Kind.STATUS) & (points.table != Table.SHUNT)].all()


@pytest.mark.parametrize("name", ["case33bw", "case118", CASE])
def test_the_silent_sites_leave_every_bus_observable(name):
    grid = matpower_grid(name)
    for seed in range(3):
        player, points = player_of(grid, seed)
        estimate = StateEstimator(player.plant.grid, points, learn=False).update(player.at(0).values)
        assert estimate.observable.all()


def test_a_tap_changer_goes_to_another_of_its_positions_and_does_not_report_it():
    grid = station()
    player, points = player_of(grid)
    (steps,), at = grid.branch_steps, points.names.positions["BRANCH_transformer_POS"]
    tap = player.field.grid.branches.tap[steps.element]
    assert tap in steps.columns["tap"] and tap != grid.branches.tap[steps.element]
    assert np.isnan(player.at(0).values[at])


@pytest.mark.slow
def test_the_other_positions_of_a_cgmes_model_read_as_the_file_has_them():
    grid = load_grid(outside_path("cgmes/relicap_svedala"))
    player, points = player_of(grid)
    settings = (points.kind >= Kind.STATUS) & ~player.field.meters.silent
    assert (points.kind[settings] == Kind.POSITION).sum() > 20
    assert np.array_equal(player.at(0).values[settings], Player(grid, points).at(0).values[settings])


def test_a_reactor_that_the_grid_cannot_do_without_is_never_out():
    grid = matpower_grid("case24_ieee_rts")  # its one shunt takes a cable's charging
    player, _ = player_of(grid)
    assert player.plant.grid.shunts.in_service.all()


def test_each_rtu_scans_on_its_own_period_and_holds_a_value_inside_its_dead_band():
    grid = matpower_grid("case118")
    player, points = player_of(grid)
    scans = list(islice(player.scans(0.5), 40))
    values, scanned_s = np.array([s.values for s in scans]), np.array([s.time_s - s.age_s for s in scans])
    periods_s = np.diff(scanned_s, axis=0).max(axis=0)
    assert 2 <= periods_s.min() < 2.2 and 3.8 < periods_s.max() <= 4
    assert len(np.unique(periods_s.round(6))) == len(grid.buses.ids)
    moves = np.nan_to_num(np.abs(np.diff(values, axis=0)))
    assert not moves[np.diff(scanned_s, axis=0) < 1e-6].any()
    assert (moves >= 0.005 * np.abs(values[:-1]))[moves > 0].all()
    assert moves[:, points.kind == Kind.P].any(axis=0).mean() > 0.5
    assert moves[:, points.kind == Kind.VM].any(axis=0).mean() < 0.1


def test_a_stated_dead_band_and_sigma_take_the_place_of_the_usual_ones():
    meter = {"kind": "p", "element": "load:59-1", "sigma": "20", "source": "rtu"}
    rows = [meter | {"point": f"{n}", "address": f"1/{n}", "deadband": f"{200 * (n % 2)}"} for n in range(2)]
    grid = matpower_grid("case118")
    player = Player(grid, build_points(grid, rows), field=True)
    values = np.array([scan.values for scan in islice(player.scans(4), 40)])
    assert values.std(axis=0) == pytest.approx([20, 0], rel=0.3, abs=1e-9)


def test_a_trip_reaches_the_rtus_one_by_one_and_never_as_a_value_in_between():
    grid = matpower_grid("case118")
    player, _ = player_of(grid)
    before = player.at(0).values
    player.plant.grid = changed(player.plant.grid, "branches", in_service={7: False})
    *during, after = (scan.values for scan in islice(player.scans(1), 6))
    moved = np.abs(after - before) > 30
    arrived = np.abs(during - after)[:, moved] < 5
    assert (arrived | (np.abs(during - before)[:, moved] < 5)).all()
    assert 0 < arrived[1].mean() < 1 and arrived[4].all()


def test_pmu_channels_are_always_fresh_with_fixed_errors_of_ratio_and_angle():
    grid = matpower_grid(CASE)
    player, points = player_of(grid, more=pmu_rows(grid, range(500), "pdc"))
    scan, truth, pmu = player.at(1), player.plant.truth, np.array(points.source) == "pdc"
    assert not scan.age_s[pmu].any()
    assert np.std((scan.values - truth)[points.kind == Kind.VA]) == pytest.approx(0.3, rel=0.1)
    ratio = scan.values[pmu & (points.kind == Kind.VM)] / truth[pmu & (points.kind == Kind.VM)]
    assert np.std(ratio) == pytest.approx(0.005, rel=0.1)


def test_a_seed_gives_the_same_plant_and_the_same_wrong_taps_whatever_the_points():
    grid = matpower_grid("case118")
    first, again, other = (player_of(grid, seed)[0] for seed in (1, 1, 2))
    assert np.array_equal(first.at(9).values, again.at(9).values, equal_nan=True)
    fewer = Player(grid, build_points(grid, starter_rows(grid)[:50]), 1, field=True)
    assert first.field.model_errors() == fewer.field.model_errors() != other.field.model_errors()
