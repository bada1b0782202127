"""Commands say what the estimator changed in the snapshot that they were given."""

from pathlib import Path

import pytest
from pypower.idx_brch import TAP

from gridmargin.grid.formats.point_file import write_points
from tests.cli.test_studies import snapshot
from tests.support.cases import matpower_grid, matpower_path
from tests.support.field_plant import FieldPlant

COMMANDS = [
    "powerflow", "boundaries", "contingencies", "recommend", "opf", "opf --model dc", "opf --max-moves 1",
    "study umbrella", "study n2 --samples 2", "study distributed-flow",
]  # fmt: skip


def spoil(rows):
    by_name = {row["point"]: row for row in rows}
    by_name["BRANCH_4-5-1_CB"]["value"] = 0
    by_name["BUS_7_KV"]["value"] *= 1.2


@pytest.mark.parametrize("command", COMMANDS)
def test_an_answer_from_a_snapshot_warns_of_overruled_statuses_and_rejected_points(cli, command):
    snapshot(matpower_grid("case9"), spoil)
    workers = ["--workers", 1] if command.startswith(("study u", "study n", "opf --max")) else []
    result = cli(*command.split(), matpower_path("case9"), "--snapshot", "snapshot.csv", "--json", *workers)
    found = result.json["estimate"]
    assert [(each["element"], each["estimated"]) for each in found["suspect_branches"]] == [
        ("branch:4-5-1", "closed")
    ]
    assert [each["point"] for each in found["rejected"]] == ["BUS_7_KV"]
    status, rejected = result.json["warnings"]
    assert "branch:4-5-1 shows open and is taken as closed" in status and "BUS_7_KV" in rejected
    assert f"warning: {status}\nwarning: {rejected}\n" in result.err


def test_tables_come_with_the_warnings_too_and_a_sound_snapshot_has_none(cli):
    arguments = ("boundaries", matpower_path("case9"), "--snapshot", "snapshot.csv")
    snapshot(matpower_grid("case9"), spoil)
    assert "overruled 1 status" in cli(*arguments).err
    snapshot(matpower_grid("case9"))
    assert cli(*arguments).err == "" and cli(*arguments, "--json").json["warnings"] == []


def test_estimate_lists_a_wrong_tap_unless_the_file_is_taken_as_exact_and_other_commands_warn_of_it(cli):
    plant, wrong = FieldPlant("case39", 0, severity=0, coverage=1), "branch:12-13-1"
    plant.case["branch"][plant.grid.branches.ids.positions[wrong], TAP] = 1.04
    values = plant.solve().scan().tolist()
    write_points("snapshot.csv", [row | {"value": it} for row, it in zip(plant.rows, values, strict=True)])
    arguments = ("estimate", matpower_path("case39"), "snapshot.csv")
    [found] = cli(*arguments, "--json").json["model_findings"]
    assert (found["element"], found["parameter"]) == (wrong, "tap")
    assert found["model"] == plant.grid.branches.tap[plant.grid.branches.ids.positions[wrong]]
    assert found["estimated"] == pytest.approx(1.04, abs=3 * found["sigma"])
    text = cli(*arguments)
    assert wrong in text.out.partition("Model findings")[2] and text.err == ""
    assert cli(*arguments, "--no-learn", "--json").json["model_findings"] == []
    warned = cli("boundaries", matpower_path("case39"), "--snapshot", "snapshot.csv").err
    assert "corrected 1 parameter of the grid file: tap of" in warned


@pytest.mark.parametrize(
    ("kind", "cells", "warning"),
    [
        ("p", "0.01,", "write 1 for 1 %"),
        ("p", "99,", "no meter is that bad"),
        ("va", "1,", "an angle's error"),
        ("vm", ",0.5", "deadband is in the point's unit, pu"),
        ("vm", "0.2 %,0.005", None),
    ],
)
def test_check_warns_of_tolerances_that_are_likely_slips(cli, kind, cells, warning):
    cli("init", matpower_path("case9"))
    Path("points.csv").write_text(f"point,kind,element,accuracy_pct,deadband\nA,{kind},bus:1,{cells}\n")
    slips = [each for each in cli("check", "--json").json["warnings"] if "points.csv, line 2" in each]
    assert [warning in each for each in slips] == ([True] if warning else [])
