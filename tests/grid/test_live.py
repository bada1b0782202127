from dataclasses import replace

import numpy as np

from gridmargin.grid.formats.point_file import build_points
from gridmargin.grid.live import LiveGrid
from gridmargin.grid.network import network_of
from tests.support.cases import matpower_grid
from tests.support.telemetry import point, with_load, with_open

NAN = np.nan


def live(*rows):
    grid = matpower_grid("case39")
    points = build_points(grid, rows)
    follower = LiveGrid(grid, points)
    return grid, lambda *values: follower.update(points.to_solver_units(np.array(values, float)))


def test_either_end_opens_a_line_and_a_missing_status_keeps_the_last():
    grid, update = live(point("status", "branch:1-2-1", name="a"), point("status", "branch:1-2-1", name="b"))
    assert update(NAN, NAN) is grid
    assert update(1, 1) is grid
    opened = update(0, 1)
    assert np.flatnonzero(~opened.branches.in_service).tolist() == [0]
    assert update(NAN, 1) is opened
    assert update(3, 1) is opened
    assert update(1, NAN).branches.in_service.all()


def test_taps_and_ratings_follow_their_points_unless_senseless():
    grid, update = live(
        point("tap", "branch:2-30-1"), point("rating", "branch:1-2-1"), point("status", "gen:30-1")
    )
    transformer = grid.branches.ids.positions["branch:2-30-1"]
    now = update(1.05, 450, 0)
    assert (now.branches.tap[transformer], now.branches.rating_mva[0]) == (1.05, 450)
    assert now.branches.emergency_mva[0] == 450 * grid.branches.emergency_mva[0] / grid.branches.rating_mva[0]
    assert not now.gens.in_service[0]
    assert update(17, -1, 0) is now
    assert grid.branches.tap[transformer] == 1.025


def test_only_a_change_of_status_makes_a_new_network_and_a_breaker_no_new_pattern():
    grid = matpower_grid("case39")
    network = network_of(grid)
    assert network_of(with_load(grid, 1.1)) is network
    opened = network_of(with_open(grid, [0]))
    assert opened is not network
    assert opened.pattern is network.pattern


def test_each_island_takes_its_largest_generator_as_reference_and_the_rest_is_dead():
    grid = matpower_grid("case39")
    names = grid.branches.ids.positions
    cut = with_open(grid, [names[f"branch:{ends}-1"] for ends in ("16-19", "12-11", "12-13")])
    topology = network_of(cut).topology
    assert sorted(grid.buses.ids[bus] for bus in topology.references) == ["bus:31", "bus:33"]
    assert [grid.buses.ids[bus] for bus in np.flatnonzero(~topology.energised)] == ["bus:12"]
    stopped = replace(cut, gens=replace(cut.gens, in_service=np.arange(10) == 4))
    assert [grid.buses.ids[bus] for bus in network_of(stopped).topology.references] == ["bus:34"]
