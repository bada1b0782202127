"""What every command says of names, flows and islands with no solution."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from pypower.api import case30, ppoption, runpf

from gridmargin.grid import load_grid
from gridmargin.simulator.metering import starter_rows
from tests.cli.test_studies import snapshot
from tests.support.cases import matpower_grid, matpower_path, outside_path
from tests.support.field import TOWN
from tests.support.mrids import MRID, unnamed_records

NAMES = """element,name
bus:1,Dam
bus:4,[bold]Town
branch:1-5-1,Twin
branch:5-6-1,Twin
"""
COMMANDS = (
    "powerflow --distributed-slack",
    "boundaries --collapse",
    "boundaries --outages",
    "contingencies",
    "recommend --secure",
    "opf",
    "opf --max-moves 1",
    "opf --model dc --secure preventive",
    "study umbrella",
    "study n2 --samples 4",
    "study distributed-flow",
)
# Far more load than its one line can carry.
WITH_ISLAND = (
    TOWN.replace(
        "];\nmpc.gen", "11 3 0 0 0 0 1 1 0 230 1 1.1 0.9;\n12 1 2000 5 0 0 1 1 0 230 1 1.1 0.9;\n];\nmpc.gen"
    )
    .replace("];\nmpc.branch", "11 40 0 9000 -9000 1.02 100 1 5000 0;\n];\nmpc.branch")
    .replace("6 4 0.005", "11 12 0.005 0.05 0.02 100 0 0 0 0 1 -360 360;\n6 4 0.005")
)


def named_town(load_mw=260):
    Path("town.m").write_text(TOWN.replace("4 1 150 20", f"4 1 {load_mw} 20"))
    Path("names.csv").write_text(NAMES)
    return "town.m", "--names", "names.csv"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_record_has_a_name_and_every_table_leads_with_it(cli, command):
    arguments = (*command.split(), *named_town())
    assert unnamed_records(cli(*arguments, "--json").json) == []
    table = cli(*arguments).out
    assert "Dam" in table or "[bold]Town" in table
    assert not re.search(r"^(bus:[14]|branch:1-4-1|gen:1-1)\b", table, re.MULTILINE)


def test_flags_take_a_unique_name_and_refuse_another_with_its_candidates(cli):
    town = named_town(150)
    by_id, by_name = (
        cli("boundaries", *town, "--source", source, "--sink", sink, "--json").json["collapse"]["margin_mw"]
        for source, sink in (("bus:1", "bus:4"), ("bus:Dam", "bus:[bold]Town"))
    )
    assert by_id == by_name > 0
    assert cli("powerflow", *town, "--adjustable", "branch:Dam–[bold]Town 1").code == 0
    assert cli("powerflow", *town, "--adjustable", "branch:Twin").refuses("branch:1-5-1", "branch:5-6-1")
    assert cli("powerflow", *town, "--adjustable", "bus:Dam").refuses("is a bus")
    assert cli("powerflow", "town.m", "--names", "gone.csv").refuses("gone.csv")


def test_powerflow_and_estimate_print_the_flows_of_pypower(cli):
    solved, _ = runpf(case30(), ppoption(VERBOSE=0, OUT_ALL=0))
    snapshot(matpower_grid("case30"))
    for arguments in (
        ("powerflow", matpower_path("case30")),
        ("estimate", matpower_path("case30"), "snapshot.csv"),
    ):
        found = cli(*arguments, "--json").json
        fields = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
        flows = [[each[name] for name in fields] for each in found["branches"]]
        np.testing.assert_allclose(flows, solved["branch"][:, 13:17], atol=0.02)
        outputs = [[each["p_mw"], each["q_mvar"]] for each in found["gens"]]
        np.testing.assert_allclose(outputs, solved["gen"][:, 1:3], atol=0.02)
        assert sum(each["p_mw"] for each in found["loads"]) == pytest.approx(189.2, abs=0.05)
    point = next(each for each in found["points"] if each["point"] == "BRANCH_1-2-1_MW")
    assert point["used"] and point["estimated"] == pytest.approx(solved["branch"][0, 13], abs=0.02)


def test_tables_show_the_top_of_each_list_until_all_is_asked_for(cli):
    arguments = ("powerflow", matpower_path("case30"))
    top, whole, found = cli(*arguments).out, cli(*arguments, "--all").out, cli(*arguments, "--json").json
    loaded = [each["id"] for each in sorted(found["branches"], key=lambda each: -each["loading_pct"])]
    assert re.findall(r"^branch:\S+", top, re.MULTILINE) == loaded[:20]
    assert re.findall(r"^branch:\S+", whole, re.MULTILINE) == loaded
    assert "and 21 more; --all" in top and "more;" not in whole
    vm = sorted(round(each["vm"], 4) for each in found["buses"])
    assert list(map(float, re.findall(r"^bus:\S+ +(\S+)", top, re.MULTILINE))) == vm[:10] + vm[-10:]


def test_a_merged_bus_is_one_row(cli):
    Path("town.m").write_text(TOWN + "mpc.switch = [\n5 6 0 0 1 0 1;\n];\n")
    rows = [
        re.findall(r"^bus:\d", cli("powerflow", "town.m", *flags).out, re.MULTILINE)
        for flags in ((), ("--all",))
    ]
    assert [len(each) for each in rows] == [5, 6]


@pytest.mark.parametrize("command", ["powerflow", "boundaries", "contingencies", "recommend"])
def test_no_answer_passes_over_an_island_that_has_no_solution(cli, command):
    Path("islands.m").write_text(WITH_ISLAND)
    found, told = cli(command, "islands.m", "--json"), cli(command, "islands.m").out
    assert found.code == (command == "recommend")  # it has no all-clear to give
    assert [each["element"] for each in found.json["unsolved_islands"]] == ["bus:11"]
    assert "NOT SOLVED: the island of bus:11" in told
    assert "No violations." not in told and "de-energised" not in told
    if command == "powerflow":
        assert [(each["vm"], each["energised"]) for each in found.json["buses"][-2:]] == [(None, True)] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "commands"), [("relicap_belgovia", COMMANDS[:-1]), ("relicap_svedala", COMMANDS[:4])]
)
def test_no_command_shows_an_mrid_where_a_cgmes_file_has_a_name(cli, model, commands):
    shutil.copytree(outside_path(f"cgmes/{model}"), "model")
    told = [cli("init", "model"), cli("check")]
    grid = load_grid("model")
    snapshot(grid, rows=starter_rows(grid))
    told.append(cli("estimate", "model", "snapshot.csv", "--all"))
    told += [cli(*command.split(), "model", "--all") for command in commands]
    assert [line for each in told for line in (each.out + each.err).splitlines() if MRID.search(line)] == []
    assert all(each.out for each in told)
