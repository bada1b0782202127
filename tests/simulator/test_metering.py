from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_bus import BUS_AREA

from gridmargin.grid import load_grid
from gridmargin.grid.directory import Directory, Label
from gridmargin.grid.formats.point_file import build_points
from gridmargin.grid.model import Switches
from gridmargin.grid.names import Names
from gridmargin.grid.points import Kind, Table, terminal_buses
from gridmargin.simulator.metering import scada_rows, starter_rows
from tests.support.cases import matpower_grid, matpower_path
from tests.support.peers_powerflow import changed, matpower_case
from tests.support.station import station


def added(grid):
    """The names of the points beyond the plain ones, which come first."""
    plain, names = [row["point"] for row in scada_rows(grid)], [row["point"] for row in starter_rows(grid)]
    assert names[: len(plain)] == plain
    return names[len(plain) :]


def test_a_bus_branch_grid_gains_its_shunts_alone():
    assert added(matpower_grid("case14")) == ["SHUNT_9-1_MVAR", "SHUNT_9-1_CB"]


def test_a_station_gains_both_ends_of_its_branches_its_steps_and_its_dc_link():
    names = added(station())
    assert {"BRANCH_line_MW_TO", "BRANCH_transformer_POS", "SHUNT_bank_POS", "SHUNT_bank_MVAR"} < set(names)
    assert {"DC_link_MW", "DC_link_MVAR_TO", "DC_link_CB"} < set(names)
    assert "BRANCH_transformer_POS" not in added(changed(station(), "branches", tap={1: 0.98}))


def test_a_coupler_has_flows_unless_it_is_in_a_loop():
    def metered(*ends):
        closed = np.ones(len(ends), np.bool_)
        switches = Switches(Names(f"switch:{n}" for n in range(len(ends))), *np.array(ends).T, closed, closed)
        return [
            name for name in added(replace(matpower_grid("case14"), switches=switches)) if "SWITCH" in name
        ]

    assert metered((3, 4)) == ["SWITCH_0_MW", "SWITCH_0_MVAR"]
    assert metered((3, 4), (4, 3)) == []


def test_where_ids_mean_nothing_points_go_by_names_that_stay_apart():
    names = {"gen:large": "Abel G1", "gen:small": "Abel/G1", "branch:line": "Åby–Öre 1"}
    directory = Directory({each: Label(name=name) for each, name in names.items()}, opaque_ids=True)
    grid = replace(station(), directory=directory)
    rows = starter_rows(grid)
    powers = {row["element"]: (row["point"], row["name"]) for row in rows[::-1] if row["kind"] == "p"}
    assert [powers[each] for each in names] == [
        ("GEN_Abel_G1_MW", "Abel G1"),
        ("GEN_Abel_G1_2_MW", "Abel/G1"),
        ("BRANCH_Åby-Öre_1_MW", "Åby-Öre 1"),
    ]
    assert len(build_points(grid, rows)) == len(rows)


@pytest.mark.slow
def test_every_coupler_of_a_double_busbar_grid_is_metered_and_no_bay(tmp_path):
    substations = pytest.importorskip("tests.support.substations")
    plant = substations.Plant()
    rows = starter_rows(load_grid(plant.write_model(tmp_path / "model.xiidm")))
    metered = {row["name"] for row in rows if row["kind"] == "p" and row["element"].startswith("switch:")}
    assert metered == {bay.breaker for bay in plant.bays if bay.kind == "coupler"}
    assert not [row["point"] for row in rows if any(each in row["point"] for each in list(plant.names)[::20])]


def test_only_the_own_areas_are_metered_and_a_tie_line_at_our_end():
    grid = load_grid(matpower_path("case30"), areas=["2"])
    points = build_points(grid, starter_rows(grid))
    ours = np.flatnonzero(matpower_case("case30")["bus"][:, BUS_AREA] == 2)
    assert set(terminal_buses(grid, points)[points.kind < Kind.STATUS]) == set(ours)
    touching = np.isin(grid.branches.from_bus, ours) | np.isin(grid.branches.to_bus, ours)
    metered = points.element[(points.table == Table.BRANCH) & (points.kind == Kind.P)]
    assert metered.tolist() == np.flatnonzero(touching).tolist()
