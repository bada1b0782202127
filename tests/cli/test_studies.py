from pathlib import Path

import numpy as np
import pytest

from gridmargin.estimators.readings import true_readings
from gridmargin.grid.formats.point_file import build_points, write_points
from gridmargin.powerflow import PowerFlow
from gridmargin.simulator.metering import scada_rows
from tests.advisors.peer import peer_of
from tests.support.cases import matpower_grid, matpower_path
from tests.support.raw_cases import raw_text
from tests.support.telemetry import with_load


def edited(name, *replacements):
    text = matpower_path(name).read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    Path("edited.m").write_text(text)
    return "edited.m"


def weak_case14():
    return edited("case14", ("0.27038", "27.038"), ("0.34802", "34.802"))


def snapshot(grid, change=lambda rows: None, rows=None):
    rows = rows or list(scada_rows(grid))
    state = PowerFlow(grid).solve()
    for row, value in zip(rows, true_readings(state, build_points(grid, rows)), strict=True):
        row["value"] = float(value)
    change(rows)
    write_points("snapshot.csv", rows)
    return state


@pytest.mark.parametrize("flags", [(), ("--no-q-limits",), ("--start", "file")])
def test_powerflow_prints_the_voltages_of_pypower(cli, flags):
    result = cli("powerflow", matpower_path("case118"), "--json", *flags)
    assert (result.code, result.err, result.json["status"]) == (0, "", "converged")
    expected = peer_of("case118", "--no-q-limits" not in flags).v
    np.testing.assert_allclose([bus["vm"] for bus in result.json["buses"]], abs(expected), atol=1e-7)


def test_powerflow_lists_what_its_controls_changed(cli):
    arguments = ("powerflow", matpower_path("case9"), "--distributed-slack", "--taps", "--switched-shunts")
    assert [each["element"] for each in cli(*arguments, "--json").json["adjusted"]] == [
        "gen:1-1",
        "gen:2-1",
        "gen:3-1",
    ]
    assert "Changed by the controls" in cli(*arguments).out


@pytest.mark.parametrize(
    ("flag", "element", "control"),
    [("--taps", "branch:2-3-1", "tap"), ("--switched-shunts", "shunt:3-1", "b_mvar")],
)
def test_powerflow_moves_only_the_control_asked_for_and_brings_its_bus_into_the_band(
    cli, flag, element, control
):
    text = raw_text(
        load="3,'1',1,1,1,60,30",
        transformer="2,3,0\n0,0.1\n1,0,0,0,0,0,1,3,1.1,0.9,1.02,1.0,33\n1",
        switched="3,1,0,1,1.02,1.0,0,100,'',0,9,5",
    )
    Path("town.raw").write_text(text)
    fixed, controlled = (cli("powerflow", "town.raw", "--json", *flags).json for flags in ((), (flag,)))
    assert fixed["adjusted"] == [] and fixed["buses"][2]["vm"] < 0.98
    assert [(each["element"], each["control"]) for each in controlled["adjusted"]] == [(element, control)]
    assert 1.0 <= controlled["buses"][2]["vm"] <= 1.02


def test_an_infeasible_case_exits_1_with_its_shortfall_and_remedies(cli):
    arguments = (
        "powerflow",
        weak_case14(),
        "--adjustable",
        "branch:9-14-1",
        "--adjustable",
        "branch:13-14-1",
    )
    result = cli(*arguments, "--json")
    assert (result.code, result.json["status"]) == (1, "infeasible")
    assert result.json["shortfall"][0]["element"] == "bus:14" and result.json["buses"][0]["vm"] is None
    assert [each["actions"][0]["control"] for each in result.json["remedies"]] == ["x_pu", "p_mw"]
    assert "load:14-1" in cli(*arguments).out
    assert "Add --remedies" in cli(*arguments, "--no-remedies").out
    assert cli(*arguments, "--adjustable", "branch:1-99-1").refuses("branch:1-99-1")


@pytest.mark.parametrize("command", ["boundaries", "recommend"])
def test_with_no_state_there_is_no_answer(cli, command):
    result = cli(command, weak_case14(), "--json")
    assert (result.code, result.json["status"]) == (1, "infeasible")
    assert "infeasible" in cli(command, "edited.m").out


def test_a_damaged_grid_file_names_its_line(cli):
    line = 1 + matpower_path("case14").read_text().partition("0.27038")[0].count("\n")
    assert cli("powerflow", edited("case14", ("0.27038", "0.27O38"))).refuses("edited.m", f"line {line}")


def test_estimate_names_a_reversed_meter_and_plain_keeps_it(cli):
    def reverse(rows):
        row = next(row for row in rows if row["point"] == "BRANCH_1-2-1_MW")
        row.update(point="[bold]L12[/bold]", value=-row["value"])

    state = snapshot(matpower_grid("case14"), reverse)
    arguments = ("estimate", matpower_path("case14"), "snapshot.csv")
    result = cli(*arguments, "--json").json
    assert [each["point"] for each in result["rejected"]] == ["[bold]L12[/bold]"]
    np.testing.assert_allclose([bus["vm"] for bus in result["buses"]], state.vm, atol=1e-5)
    assert "[bold]L12[/bold]" in cli(*arguments).out
    plain = cli(*arguments, "--plain", "--json").json
    assert plain["rejected"] == [] and plain["objective"] > 1000


def test_a_snapshot_with_no_values_has_no_answer(cli):
    snapshot(matpower_grid("case14"), lambda rows: [row.update(value="") for row in rows])
    for arguments in (
        ("estimate",),
        *((each, "--snapshot") for each in ("powerflow", "boundaries", "recommend")),
    ):
        command = (arguments[0], matpower_path("case14"), *arguments[1:], "snapshot.csv")
        assert cli(*command, "--json").json["status"] != "converged"
        assert cli(*command).code == 1


def test_commands_work_from_a_snapshot(cli):
    state = snapshot(with_load(matpower_grid("case30"), 0.8))
    arguments = (matpower_path("case30"), "--snapshot", "snapshot.csv", "--json")
    np.testing.assert_allclose(
        [bus["vm"] for bus in cli("powerflow", *arguments).json["buses"]], state.vm, atol=1e-5
    )
    assert cli("boundaries", *arguments).json["violations"] == []
    assert cli("boundaries", matpower_path("case30"), "--json").json["violations"] != []
    assert cli("recommend", *arguments).json["status"] == "secure"


def test_boundaries_counts_refines_and_finds_the_collapse(cli):
    arguments = ("boundaries", matpower_path("case39"))
    result = cli(*arguments, "--count", 3, "--refine", "--collapse", "--json").json
    assert [bool(each["shift_mw"]) for each in result["boundaries"]] == [True] * 3
    assert len(cli(*arguments, "--all", "--json").json["boundaries"]) > 80
    assert f"{result['collapse']['margin_mw']:,.1f} MW away" in cli(*arguments, "--all", "--collapse").out
    transfer = cli(*arguments, "--source", "gen:30-1", "--sink", "load:8-1", "--json").json["collapse"]
    assert 0 < transfer["margin_mw"] != result["collapse"]["margin_mw"]
    assert cli(*arguments, "--source", "gen:30-1", "--sink", "load:99-1").refuses("load:99-1")


def test_recommend_prints_moves_or_exits_1(cli, tmp_path):
    result = cli("recommend", matpower_path("case1354pegase"), "--json")
    assert (result.code, result.json["status"], result.json["after"]["violations"]) == (0, "secure", [])
    assert list(result.json["actions"][0]) == ["element", "name", "control", "from", "to"]
    assert result.json["actions"][0]["element"] in cli("recommend", matpower_path("case1354pegase")).out
    (tmp_path / "controls.csv").write_text("element,control,move\ngen:*,vm_pu,no\n")
    result = cli("recommend", matpower_path("case39"), "--controls", tmp_path / "controls.csv")
    assert result.code == 1 and "no cure for bus:36" in result.out
