"""Names, DC links, step tables and switched-out equipment in RAW files."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pypowsybl
import pytest

from gridmargin.grid import load_grid
from gridmargin.grid.directory import Label
from gridmargin.grid.formats.psse import read_raw
from gridmargin.grid.network import network_of
from gridmargin.grid.points import Table
from gridmargin.grid.schedule import other_injections_mva
from tests.support.cases import outside_path
from tests.support.raw_cases import BUSES, raw_grid, voltages

NO_RATINGS = ",0" * 12
BRIDGES = "1,2,18,18,0,0,230,1,1,1.5,0.5,0.01\n2,2,18,18,0,0,230,1,1,1.5,0.5,0.01"
IEEE14 = "psse/powsybl/IEEE_14_bus_nodeBreaker_rev35.raw"


def three_winding(name=""):
    return f"2,3,4,'T',1,1,1,0,0,2,'{name}'\n0,0.1,100,0,0.2,100,0,0.16,100\n1,0\n1,0\n1,0"


def switched(grid, closed, *switches):
    status = grid.switches.in_service.copy()
    status[[grid.switches.ids.positions[switch] for switch in switches]] = closed
    return replace(grid, switches=replace(grid.switches, in_service=status))


def test_every_record_that_has_a_name_gives_it():
    grid = raw_grid(
        35,
        bus=BUSES.replace("'NORTH',230,3", "'O''HARE   ',230,3,7").replace("WORKS", "4"),
        area="7,0,0,10,'HILLS'",
        generator="1,'W',40,0,9,-9,1,0,0,100,0,1,0,0,1,1,100,50,0,0,1,1,0,1,0,1,0,1,1,1",
        branch="1,2,'1',0.01,0.08,0.02,'L 101'\n1,2,'B',0.01,0.08",
        switch=f"3,4,'1',0.0001{NO_RATINGS},0,1,1,2,'TIE'\n3,4,'2',0.0001{NO_RATINGS},0,1,1,3",
        transformer=f"2,3,0,'1',1,1,1,0,0,2,'T1'\n0,0.1\n1,0\n1,0\n{three_winding('T2')}",
        substation="1,'AIRPORT',41.98,-87.9\n1,'BAR',1\n2,'BAY',1\n3,'',1\n0\n1,2,'1','Q1',2,1\n1,3,'1','',3,1\n0\n0",
    )
    assert grid.names_of(Table.BUS) == (
        "O'HARE",
        "SOUTH",
        "TOWN",
        "bus:4",
        "BAY",
        "O'HARE node 3",
        "T2 star point",
    )
    assert grid.names_of(Table.BRANCH) == (
        "L 101",
        "O'HARE–SOUTH B",
        "T1",
        *(f"T2 winding {n}" for n in "123"),
    )
    assert grid.names_of(Table.SWITCH) == ("Q1", "O'HARE switch 1-3-1", "TIE", "TOWN–bus 4 switch 2")
    assert grid.switches.is_breaker.tolist() == [True, False, True, False]
    assert grid.label_of("gen:1-W") == Label(
        "O'HARE unit W", "AIRPORT", "230 kV", "HILLS", 41.98, -87.9, "wind"
    )
    assert grid.label_of("bus:1_n2") == Label("BAY", "AIRPORT", "230 kV", "HILLS", 41.98, -87.9)


def test_a_three_winding_transformer_without_a_name_has_that_of_its_buses():
    grid = raw_grid(transformer=three_winding())
    assert grid.name_of("bus:star_2_3_4_T") == "SOUTH–TOWN–WORKS T star point"
    assert grid.name_of("branch:3-star_2_3_4_T-T") == "SOUTH–TOWN–WORKS T winding 2"


def test_a_line_between_nodes_is_named_after_their_buses():
    grid = load_grid(outside_path(IEEE14))
    assert grid.name_of("branch:1-2-1") == "Bus 1–Bus 2 1"
    assert grid.title_of("switch:2_n1-2_n7-1") == "Sw-Gen1 (STATION 5)"
    assert math.isnan(grid.label_of("bus:1").latitude)  # 0, 0 is what a file has for no place


def test_a_blocked_dc_line_has_the_schedule_that_it_would_start_with():
    running, blocked = (raw_grid(dc=f"'SEA 1',{mode},10,510,500\n{BRIDGES}") for mode in (1, 0))
    assert (list(blocked.dc_links.ids), blocked.name_of("dc:SEA1")) == (["dc:SEA1"], "SEA 1")
    assert not other_injections_mva(blocked).any() and not running.buses.fixed_mva.any()
    started = replace(blocked, dc_links=replace(blocked.dc_links, in_service=np.array([True])))
    assert other_injections_mva(started).real == pytest.approx([-510, 500, 0, 0])
    assert other_injections_mva(started) == pytest.approx(other_injections_mva(running))


def test_a_blocked_dc_line_with_a_senseless_schedule_does_not_stop_the_reading():
    grid = raw_grid(dc=f"'A',0,10,510,0\n{BRIDGES}\n'B',0,10,510,500\n9{BRIDGES}")
    assert (list(grid.dc_links.ids), grid.dc_links.p_mw.tolist()) == (["dc:A"], [0])
    assert sum("a blocked DC line" in warning for warning in grid.warnings) == 2


def test_a_vsc_line_starts_at_the_end_that_sends_and_keeps_its_no_load_loss():
    links = raw_grid(vsc="'V',1,4\n2,2,2,98,1,500,1\n1,1,2,200,1,500,1").dc_links
    assert (links.from_bus[0], links.to_bus[0]) == (0, 1)
    assert (links.p_mw[0], links.delivered_mw[0], links.loss_mw[0]) == pytest.approx((101, 98, 1))


def test_a_link_to_a_dead_bus_is_reported():
    grid = raw_grid(dc=f"'SEA',1,10,510,500\n{BRIDGES}", branch="")
    assert "a DC link with a dead end carries nothing (SEA)" in grid.warnings


@pytest.mark.parametrize(
    ("control", "columns"),
    [
        ("0,0,1.1,0.9,,,3", {"tap": [0.45, 0.5, 0.55]}),
        ("-1,3,1.1,0.9,,,3", {"tap": [0.45, 0.5, 0.55]}),
        ("3,0,20,-10,,,4", {"shift_deg": [-10, 0, 10, 20]}),
        ("0,0,20,-20,,,3", {"shift_deg": [-20, 0, 20]}),
        ("1,3,1.1,0.9,,,3,1", {"tap": [0.45, 0.5, 0.55], "r": [0.032, 0.04, 0.048], "x": [0.32, 0.4, 0.48]}),
        ("0", None),
        ("0,0,1,1,,,33", None),
        ("0,0,1.1,0.9,,,9999", None),
        ("0,0,1.1,0.9,,,many", None),
    ],
)
def test_a_transformers_range_is_a_table_of_steps_whether_or_not_it_regulates(control, columns):
    grid = raw_grid(
        transformer=f"2,3,0\n0.01,0.1\n1.05,0,0,0,0,0,{control}\n2,0", correction="1,0.9,0.8,1.1,1.2"
    )
    expected = [(1, 1, {name: pytest.approx(values) for name, values in columns.items()})] if columns else []
    assert [(steps.element, steps.first, steps.columns) for steps in grid.branch_steps] == expected


def test_tap_steps_are_those_of_pypowsybl(tmp_path):
    path = tmp_path / "regulating.raw"  # pypowsybl gives steps only to a tap changer that has a mode
    text = outside_path("psse/powsybl/twoSubstations_rev35.raw").read_text()
    path.write_text(text.replace(" 0,      0,   0,1.08900,", " 1,      3,   0,1.08900,"))
    grid = load_grid(path)
    (ours,) = (steps for steps in grid.branch_steps if grid.branches.ids[steps.element] == "branch:2-3-3")
    theirs = 1 / pypowsybl.network.load(path).get_ratio_tap_changer_steps().loc["T-2-3-3 "].rho.to_numpy()
    # pypowsybl puts the file's own ratio among the steps.
    theirs = theirs[~np.isclose(theirs, grid.branches.tap[ours.element], rtol=0, atol=1e-9)]
    assert ours.columns["tap"] == pytest.approx(theirs)


@pytest.mark.parametrize("mode", [0, 1, 2, 3])
def test_a_shunts_steps_count_from_nothing_switched_in(mode):
    (steps,) = raw_grid(switched=f"3,{mode},0,1,1.05,0.95,0,100,'',20,2,-15,2,10,1,25").shunt_steps
    assert dict(enumerate(steps.columns["b_mvar"], steps.first)) == {
        -2: -30,
        -1: -15,
        0: 0,
        1: 10,
        2: 20,
        3: 45,
    }


UNIT_OUT = ("1.04500,    0,    0,    60.000,   0.00000,   1.00000,   0.00000,   0.00000,1.00000,1", "0")
OUT_AT_EXPORT = {
    "unit": (["switch:2_n1-2_n7-1"], [UNIT_OUT, ("'Bus 2       ', 138.0000,2", "1")]),
    "unit on an isolated node": (["switch:2_n1-2_n7-1"], [UNIT_OUT, ("7,\t'NG1',\t2,\t1", "0")]),
    "load": (["switch:2_n1-2_n8-1"], [("    2,'1 ',1", "0")]),
    "line": (
        ["switch:1_n1-1_n3-1", "switch:2_n1-2_n6-1"],
        [("0.05280,   ''," + "   0.00," * 12 + "  0.00000," * 4 + "1", "0")],
    ),
}


@pytest.mark.parametrize("equipment", OUT_AT_EXPORT)
def test_what_was_out_at_export_returns_when_its_breaker_closes(equipment):
    switches, statuses = OUT_AT_EXPORT[equipment]
    text = outside_path(IEEE14).read_text()
    whole = read_raw(text, Path("whole.raw"))
    for before, status in statuses:
        assert text.count(before) == 1
        text = text.replace(before, before[:-1] + status)
    for switch in switches:
        name = whole.name_of(switch)
        at = text.index(f"'{name}',", text.index(f"'{whole.label_of(switch).substation}'"))
        text = text[:at] + text[at:].replace("\t2,\t1,", "\t2,\t0,", 1)
    exported = read_raw(text, Path("exported.raw"))
    assert (
        exported.switches.in_service.tolist()
        == switched(whole, False, *switches).switches.in_service.tolist()
    )
    solved = voltages(exported, q_limits=False)
    assert abs(solved["bus:2"] - voltages(whole, q_limits=False)["bus:2"]) > 0.002
    assert voltages(switched(exported, True, *switches)) == pytest.approx(voltages(whole))


def test_equipment_that_is_out_behind_a_closed_breaker_stays_out():
    text = outside_path(IEEE14).read_text().replace("    2,'1 ',1", "    2,'1 ',0")
    assert not read_raw(text, Path("case.raw")).loads.in_service[0]


def test_a_busbar_whose_swing_unit_has_tripped_is_no_outside_supply():
    grid = load_grid(outside_path(IEEE14))
    alone = switched(grid, False, "switch:1_n2-1_n5-1", "switch:1_n1-1_n3-1", "switch:1_n2-1_n4-1")
    assert network_of(grid).topology.energised[0] and not network_of(alone).topology.energised[0]
