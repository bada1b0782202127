"""Declaring one's own areas."""

import pickle

import numpy as np
import pytest
from pypower.idx_bus import BUS_AREA

from gridmargin.grid import InputError, load_grid
from gridmargin.grid.areas import areas_key, areas_to_declare, monitored, own_buses
from gridmargin.grid.points import Table
from tests.support.cases import matpower_grid, matpower_path
from tests.support.peers_powerflow import matpower_case

CASE = matpower_path("case39")
AREA = matpower_case("case39")["bus"][:, BUS_AREA]
RAW = """0, 100, 33, 0, 0, 60
title
subtitle
1,'A',230,3,7,1,1,1,0
2,'B',230,1,8,1,1,1,0
3,'C',230,1,9,1,1,1,0
0 / END OF BUS DATA
0 / END OF LOAD DATA
0 / END OF FIXED SHUNT DATA
0 / END OF GENERATOR DATA
1,2,'1',0,0.1,0
2,3,'1',0,0.1,0
0 / END OF BRANCH DATA
0 / END OF TRANSFORMER DATA
7,0,0,10,'WEST'
8,0,0,10,'EAST'
9,0,0,10,'EAST'
0 / END OF AREA DATA
Q
"""


def names_table(folder, areas):
    (path := folder / "names.csv").write_text(
        "element,area\n" + "".join(f"bus:{n},{a}\n" for n, a in areas.items())
    )
    return path


def own(*arguments):
    return (np.flatnonzero(own_buses(load_grid(*arguments))) + 1).tolist()


def test_the_buses_of_other_areas_are_external_also_in_a_copy_for_a_worker():
    grid = pickle.loads(pickle.dumps(load_grid(CASE, areas=[1, "3"])))
    assert grid.external_buses.tolist() == np.flatnonzero(AREA == 2).tolist()
    assert not len(load_grid(CASE).external_buses) and not len(load_grid(CASE, areas=[]).external_buses)


def test_a_tie_line_is_monitored_and_its_far_bus_is_not():
    grid = load_grid(CASE, areas=[1])
    assert monitored(grid, Table.BRANCH)[grid.branches.ids.positions["branch:3-4-1"]]
    assert not monitored(grid, Table.BRANCH)[grid.branches.ids.positions["branch:2-3-1"]]
    assert monitored(grid, Table.BUS)[[2, 3]].tolist() == [False, True]


def test_an_area_of_a_raw_file_goes_by_its_name_or_its_number(tmp_path):
    (path := tmp_path / "three.raw").write_text(RAW)
    assert [own(path, None, [area]) for area in ("west", 7, "EAST", 8)] == [[1], [1], [2, 3], [2]]
    with pytest.raises(InputError, match=r"there is no area .North.; the grid's areas are EAST, WEST \(7\)"):
        load_grid(path, areas=["North"])


def test_a_names_table_renames_an_area_or_moves_a_bus_to_another(tmp_path):
    first = (np.flatnonzero(AREA == 1) + 1).tolist()
    renamed = names_table(tmp_path, dict.fromkeys(first, "Home"))
    assert own(CASE, renamed, ["home"]) == own(CASE, renamed, [1]) == first
    assert own(CASE, names_table(tmp_path, {3: 1, 4: 2}), [1]) == [3, *first[1:]]


@pytest.mark.parametrize("area", [4, "", "1,2"])
def test_an_unknown_area_is_refused_with_the_real_ones(area):
    with pytest.raises(InputError, match=r"there is no area .*; the grid's areas are 1, 2, 3$"):
        load_grid(CASE, areas=[1, area])


def test_areas_with_telemetry_are_suggested_although_a_far_end_has_meters():
    grid, metered = matpower_grid("case39"), AREA != 2
    metered[2] = True
    assert areas_to_declare(grid, metered) == ["1", "3"]
    assert areas_to_declare(grid, np.arange(39) != 29) == []
    assert areas_key(["1", "007", 'a "b"']) == r'areas = [1, "007", "a \"b\""]'
