import csv
from datetime import datetime
from functools import cache
from itertools import islice

import numpy as np
import pytest
from pypower.idx_bus import PD, QD
from pypower.idx_gen import GEN_STATUS, PG, VG

from gridmargin.daemon.alarms.alerts import Numbering
from gridmargin.daemon.config.config_file import load_config
from gridmargin.daemon.config.setup import prepare
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.realtime.monitor import Monitor
from gridmargin.daemon.telemetry.steps import Frame, Step
from gridmargin.grid import load_grid
from gridmargin.grid.formats.point_file import build_points, write_points
from gridmargin.grid.points import Kind, Table
from gridmargin.simulator.metering import starter_rows
from gridmargin.simulator.player import Player
from gridmargin.simulator.profiles import load_profiles
from tests.simulator.day_files import write_day
from tests.support.cases import matpower_grid, matpower_path, outside_path
from tests.support.peers_powerflow import PeerModel, changed, matpower_case, phasors

HOUR_S = 3600


@pytest.fixture
def day(tmp_path):
    return load_profiles(write_day(tmp_path / "day"))


@cache
def rts_profiles():
    return load_profiles(outside_path("rts_gmlc"))


def player_of(grid, profiles, seed=0, **options):
    points = build_points(grid, starter_rows(grid))
    return Player(grid, points, seed, profiles=profiles, **options), points


def test_another_grid_gets_the_days_shapes_and_each_hour_is_a_power_flow_in_pypower(day):
    grid, case, hours = matpower_grid("case118"), matpower_case("case118"), []
    player, _ = player_of(grid, day)
    for _ in islice(player.scans(2 * HOUR_S), 12):
        hours.append(now := player.state.operation.grid)
        case["bus"][grid.loads.bus, PD], case["bus"][grid.loads.bus, QD] = now.loads.p_mw, now.loads.q_mvar
        for column, values in ((PG, now.gens.p_mw), (GEN_STATUS, now.gens.in_service)):
            case["gen"][:, column] = values
        case["gen"][:, VG] = player.plant.grid.gens.vm_set
        np.testing.assert_allclose(phasors(player.state), PeerModel(case).solve_with_limits(), atol=1e-5)
    level = np.array([each.loads.p_mw.sum() / grid.loads.p_mw.sum() for each in hours])
    assert (level.argmin() in (2, 3), level.argmax() in (8, 9)) == (True, True)
    assert (level.min(), level.max()) == pytest.approx((0.84, 1), abs=0.015)
    stopped = [np.count_nonzero(~each.gens.in_service) for each in hours]
    assert stopped[0] == stopped[11] > 0 == stopped[6]
    assert hours[2].gens.vm_set.mean() < hours[8].gens.vm_set.mean() - 0.002


def test_a_value_is_the_plants_at_its_own_scan_however_long_the_step(day):
    grid = matpower_grid("case30")
    rows = [row | {"sigma": "1e-9"} for row in starter_rows(grid) if row["kind"] == "p"]
    fast, slow = (Player(grid, build_points(grid, rows), profiles=day) for _ in range(2))
    fast.at(0)
    scan = fast.at(10 * HOUR_S)
    assert scan.age_s.min() >= 0 and 2 < scan.age_s.max() < 4
    skew_mw = np.abs(scan.values - fast.plant.truth).max()
    for age_s in np.unique(scan.age_s)[::-1]:
        slow.advance(scan.time_s - age_s)
        assert np.abs(scan.values - slow.plant.truth)[scan.age_s == age_s].max() < skew_mw / 20


def test_a_branch_that_is_opened_stays_open_as_the_day_goes_on(day):
    player, points = player_of(matpower_grid("case30"), day)
    player.plant.grid = changed(player.plant.grid, "branches", in_service={2: False})
    statuses = player.at(5 * HOUR_S).values[(points.kind == Kind.STATUS) & (points.table == Table.BRANCH)]
    assert np.flatnonzero(statuses == 0).tolist() == [2]


def test_the_day_starts_where_it_is_asked_to_and_begins_again_after_its_end(day):
    grid, evening = matpower_grid("case9"), datetime.fromisoformat("2021-03-02 22:00")
    player, _ = player_of(grid, day, start=evening)
    assert (player.day.time_at(0), str(player.day.time_at(3 * HOUR_S))) == (evening, "2021-03-02 01:00:00")
    player.at(3 * HOUR_S)
    with pytest.raises(ValueError, match="must rise"):
        player.at(0)
    with pytest.raises(ValueError, match="cover 2021-03-02 00:00 to 2021-03-03 00:00"):
        player_of(grid, day, start=evening.replace(day=3))


def test_a_day_plays_through_the_daemons_fast_path_with_no_clock(day, tmp_path):
    write_points(tmp_path / "points.csv", starter_rows(matpower_grid("case30")))
    (config := tmp_path / "a.toml").write_text(f'grid = "{matpower_path("case30")}"\npoints = "points.csv"')
    setup = prepare(load_config(config))
    monitor = Monitor(setup, Numbering("s"), Metrics([]))
    player = Player(setup.grid, setup.points, profiles=day)
    for time_s, values, age_s in islice(player.scans(HOUR_S), 24):
        outcome = monitor.step(Step(time_s, time_s, {}, Frame(values, time_s - age_s, time_s)))
        estimate = outcome.assessment.estimate
        assert np.abs(estimate.vm - player.state.vm).max() < 0.01
        assert np.array_equal(estimate.grid.gens.in_service, player.state.grid.gens.in_service)


def row_of(name, **cells):
    with outside_path(f"rts_gmlc/{name}.csv").open() as file:
        return next(row for row in csv.DictReader(file) if cells.items() <= row.items())


@pytest.mark.slow
def test_rts_gmlc_follows_its_own_load_wind_and_commitment():
    grid = load_grid(outside_path("rts_gmlc/RTS_GMLC.m"))
    player, _ = player_of(grid, rts_profiles(), start=datetime.fromisoformat("2020-07-09"))
    player.at(13.5 * HOUR_S)
    now, day = player.state.operation.grid, {"Month": "7", "Day": "9"}
    area = np.array([each.removeprefix("load:")[0] for each in grid.loads.ids])
    loads = [row_of("DAY_AHEAD_regional_Load", **day, Period=period) for period in ("14", "15")]
    for name in "123":
        listed_mw = np.mean([float(row[name]) for row in loads])
        assert now.loads.p_mw[area == name].sum() == pytest.approx(listed_mw, rel=0.015)

    unit = {grid.label_of(each).name: k for k, each in enumerate(grid.gens.ids)}
    for name, mw in list(row_of("REAL_TIME_wind", **day, Period="163").items())[4:]:
        assert now.gens.p_mw[unit[name]] == pytest.approx(float(mw), abs=2)
    hours = [row_of("PLEXOS_DA_solution_commitment", time=f"2020-07-09 {h}:00:00") for h in (13, 14)]
    committed = [unit[name] for name in list(hours[0])[1:] if "1" in (hours[0][name], hours[1][name])]
    assert now.gens.in_service[committed].all()
    assert np.count_nonzero(~now.gens.in_service) > 15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "hours"),
    [("RTS", 336), ("case_ACTIVSg500", 48), ("case_ACTIVSg2000", 48), ("case2869pegase", 48)],
)
def test_every_hour_has_a_plausible_solution_under_field_conditions(name, hours):
    grid = load_grid(outside_path("rts_gmlc/RTS_GMLC.m")) if name == "RTS" else matpower_grid(name)
    player, _ = player_of(grid, rts_profiles(), field=True)
    running = set()
    for _ in islice(player.scans(HOUR_S), hours):
        assert player.state.vm.min() > 0.92 and player.state.vm.max() < max(grid.buses.vm.max(), 1.1) + 0.02
        running.add(player.state.grid.gens.in_service.tobytes())
    assert len(running) > 2
