from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from gridmargin.assessors.contingency.post_outage import assess_outages
from gridmargin.powerflow import PowerFlow
from tests.support.cases import matpower_grid, matpower_path
from tests.support.peers_powerflow import PeerModel, matpower_case

CASE39 = matpower_path("case39")


def test_contingencies_prints_every_outage_with_the_voltages_of_pypower(cli):
    result = cli("contingencies", CASE39, "--no-q-limits", "--json")
    outcomes, grid, case = result.json["outcomes"], matpower_grid("case39"), matpower_case("case39")
    assert (result.code, [each["element"] for each in outcomes]) == (0, [*grid.branches.ids, *grid.gens.ids])
    case["branch"][2, 10] = 0
    assert outcomes[2]["min_vm"] == pytest.approx(np.abs(PeerModel(case).solve()).min(), abs=1e-5)
    assert {"status", "max_loading_pct", "lost_load_mw", "violations"} <= outcomes[2].keys()
    assert "Of 56 outages" in cli("contingencies", CASE39).out


def test_a_list_of_outages_is_followed_and_a_slip_in_it_is_named(cli):
    Path("list.csv").write_text("branch:1-2-1\ndouble,branch:3-4-1,branch:4-5-1\n")
    outcomes = cli("contingencies", CASE39, "--outage-list", "list.csv", "--json").json["outcomes"]
    assert [each["element"] for each in outcomes] == ["branch:1-2-1", "double"]
    listed = cli("boundaries", CASE39, "--outage-list", "list.csv", "--json").json["boundaries"]
    assert {each["outage"] for each in listed} == {"branch:1-2-1", "double"}
    Path("list.csv").write_text("branch:1-2-1\nbranch:3-5-1\n")
    assert cli("contingencies", CASE39, "--outage-list", "list.csv").refuses(
        "list.csv", "line 2", "branch:3-5-1"
    )


def test_boundaries_after_outages_name_their_outage(cli):
    listed = cli("boundaries", CASE39, "--outages", "--count", 5, "--json").json["boundaries"]
    expected = assess_outages(PowerFlow(matpower_grid("case39")).solve(), 5).boundaries
    assert [(each["outage"], each["element"]) for each in listed] == [
        (each.outage, each.element) for each in expected
    ]
    assert expected[0].outage in cli("boundaries", CASE39, "--outages").out


def test_reactive_limits_come_only_when_asked_for(cli):
    def kinds(*flags):
        return {each["kind"] for each in cli("boundaries", CASE39, "--json", *flags).json["boundaries"]}

    assert kinds("--reactive") - kinds() == {"reactive_low", "reactive_high"}
    assert "Mvar" in cli("boundaries", CASE39, "--reactive").out


def test_the_plot_is_an_svg_that_names_the_nearest_limit(cli):
    nearest = cli("boundaries", CASE39, "--plot", "planes.svg", "--json").json["boundaries"][0]
    drawing = ElementTree.parse("planes.svg").getroot()
    assert drawing.tag.endswith("svg")
    assert nearest["element"] in " ".join(drawing.itertext())
    assert cli("boundaries", CASE39, "--plot", "grid.m").refuses(".svg")
    assert cli("boundaries", CASE39, "--plot", "nowhere/planes.svg").refuses("nowhere/planes.svg")
