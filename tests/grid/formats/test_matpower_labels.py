"""Names, fuels, areas and places in MATPOWER cases."""

import csv
import math

import pytest

from gridmargin.grid import load_grid
from gridmargin.grid.points import Table
from tests.support.cases import outside_path
from tests.support.small_case import CASE, read_case


@pytest.mark.parametrize(
    "cells",
    [
        "{\n\t'a}%';\n\t'b''s';\n\t'c; d';\n\t'e';\n}",
        "{'a}%', 'b''s', ... it's long\n 'c; d', 'e'}",
        "{\n'a}%  '  % not 'this'\n\"b's\"\n\n'c; d'\n'e'}",
    ],
)
def test_bus_names_are_read_however_the_cell_array_is_written(tmp_path, cells):
    grid = read_case(tmp_path, f"{CASE}mpc.bus_name = {cells};")
    assert (grid.names_of(Table.BUS), grid.warnings) == (("a}%", "b's", "c; d", "e"), ())


def test_names_that_do_not_match_their_table_are_left_out_with_a_warning(tmp_path):
    grid = read_case(tmp_path, f"{CASE}mpc.bus_name = {{'a'; 'b'; 'c'}};")
    assert grid.name_of("bus:1") == "bus:1"
    assert grid.warnings == ("mpc.bus_name is left out: it needs 4 rows, one for each bus",)


@pytest.mark.parametrize(
    ("fields", "fuels"),
    [
        ("mpc.gentype = {'W2'; 'ST'};", ["wind", ""]),
        ("mpc.genfuel = {'unknown'; 'coal'};\nmpc.gentype = {'PV'; 'HY'};", ["solar", "coal"]),
        ("mpc.gen_name = {'A' 'CT' 'Oil'; 'B' 'CC' 'NG'};", ["Oil", "NG"]),
    ],
)
def test_a_units_fuel_is_the_files_or_follows_from_its_type(tmp_path, fields, fuels):
    grid = read_case(tmp_path, CASE + fields)
    assert [grid.label_of(unit).fuel for unit in grid.gens.ids] == fuels


def test_the_extra_tables_of_powermodels_give_names_and_places(tmp_path):
    places = "%column_names% lon lat\nmpc.bus_geo = [10 50; 12 52; NaN NaN; 0 0];\n"
    names = "%column_names%\tid\tname\nmpc.branch_data = {\n1 'L1';\n2 'L2';\n3 'T1';\n4 '';\n};\n"
    grid = read_case(tmp_path, CASE + places + names)
    assert grid.names_of(Table.BRANCH) == ("L1", "L2", "T1", "branch:7-4-1")
    assert (grid.label_of("bus:20").latitude, grid.label_of("bus:20").longitude) == (52, 12)
    assert math.isnan(grid.label_of("bus:7").latitude)
    assert grid.warnings == ("not modelled, and left out: mpc.branch_data",)  # for its other column
    projected = read_case(tmp_path, CASE + places.replace("12 52", "512000 5200000"))
    assert math.isnan(projected.label_of("bus:1").latitude) and "coordinates" in projected.warnings[0]


def test_rts_gmlc_has_the_labels_of_its_source_tables():
    folder = outside_path("rts_gmlc")
    grid = load_grid(folder / "RTS_GMLC.m")
    buses, units = (
        list(csv.DictReader((folder / f"{x}.csv").read_text().splitlines())) for x in ("bus", "gen")
    )
    for row in buses:
        label = grid.label_of(f"bus:{row['Bus ID']}")
        assert (label.name, label.area) == (row["Bus Name"].upper(), row["Area"])
    ours = {label.name: label.fuel for label in map(grid.label_of, grid.gens.ids)}
    assert ours == {row["GEN UID"]: row["Fuel"] for row in units}
    assert grid.name_of("branch:101-102-1") == "ABEL–ADAMS 1"
