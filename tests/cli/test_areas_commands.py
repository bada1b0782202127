"""`--area` and the key `areas`: what is outside is not listed, not alerted on and not moved."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from pypower.idx_bus import BUS_AREA, BUS_I

from gridmargin.daemon.alarms.alerts import Numbering
from gridmargin.daemon.config.config_file import load_config
from gridmargin.daemon.config.setup import prepare
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.realtime.monitor import Monitor
from gridmargin.daemon.telemetry.steps import Frame, Step
from gridmargin.reports.documents import estimate_document
from tests.support.cases import matpower_path
from tests.support.field_plant import FieldPlant
from tests.support.peers_powerflow import matpower_case

CASE = matpower_path("case39")  # bus 36, in area 3, is over its voltage limit
_BUS = matpower_case("case39")["bus"]
OURS = set(_BUS[_BUS[:, BUS_AREA] == 1, BUS_I].astype(int).tolist())
FAR_ENDS = {1, 3, 15}


def touches(element, buses=OURS):
    numbers = list(map(int, re.findall(r"\d+", element)))
    return not buses.isdisjoint(numbers[: 2 if element.startswith("branch") else 1])


def test_the_boundaries_are_the_whole_grids_less_the_external_ones(cli):
    whole, ours = (cli("boundaries", CASE, "--all", "--json", *more).json for more in ((), ("--area", 1)))
    assert whole["violations"] and not ours["violations"]
    assert {
        (each["kind"], each["element"]): each["at_least_mw"] for each in ours["boundaries"]
    } == pytest.approx(
        {
            (each["kind"], each["element"]): each["at_least_mw"]
            for each in whole["boundaries"]
            if touches(each["element"])
        }
    )
    assert ours["direction"] and all(touches(each["element"]) for each in ours["direction"])


@pytest.mark.parametrize("option", ["--reactive", "--outages"])
def test_further_boundaries_are_ours_too(cli, option):
    found = cli("boundaries", CASE, "--area", 1, option, "--json").json["boundaries"]
    assert found and all(touches(each["element"]) for each in found)


def test_outages_are_ours_and_those_at_the_border_and_break_only_our_limits(cli):
    whole, ours = (
        {
            each["element"]: [it["element"] for it in each["violations"]]
            for each in cli("contingencies", CASE, "--json", *more).json["outcomes"]
        }
        for more in ((), ("--area", 1))
    )
    near = {outage: found for outage, found in whole.items() if touches(outage, OURS | FAR_ENDS)}
    assert ours == {outage: list(filter(touches, found)) for outage, found in near.items()} != near
    assert any(ours.values()) and "branch:2-3-1" in ours and "branch:16-17-1" not in ours


def test_advice_cures_our_overload_with_our_units_alone(cli):
    text, count = re.subn(r"(?m)^(\t6\t11\t\S+\t\S+\t\S+\t)480", r"\g<1>300", CASE.read_text())
    Path("weak.m").write_text(text)
    advice = cli("recommend", "weak.m", "--area", 1, "--json").json
    assert count == 1 and advice["actions"] and all(touches(each["element"]) for each in advice["actions"])
    assert [each["element"] for each in advice["before"]["violations"]] == ["branch:6-11-1"]
    assert not advice["after"]["violations"]


def test_a_controls_file_may_not_name_a_neighbours_unit(cli):
    Path("controls.csv").write_text("element,control\ngen:36-1,p_mw\n")
    assert cli("recommend", CASE, "--area", 1, "--controls", "controls.csv").refuses("line 2", "outside your")


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_the_cheapest_dispatch_leaves_the_neighbours_units_where_they_are(cli, model):
    found = cli("opf", CASE, "--model", model, "--area", 1, "--json").json
    filed = {f"gen:{row[0]:.0f}-1": row[1] for row in matpower_case("case39")["gen"]}
    moved = {each["id"] for each in found["gens"] if abs(each["p_mw"] - filed[each["id"]]) > 0.01}
    assert moved and all(map(touches, moved))


def test_an_unknown_area_is_refused_where_it_was_given(cli):
    assert cli("boundaries", CASE, "--area", "North").refuses("no area", "North", "1, 2, 3")
    cli("init", CASE, "--area", 1)
    config = Path("gridmargin.toml")
    config.write_text(config.read_text().replace("areas = [1]", "areas = [9]"))
    outcome = cli("check")
    assert outcome.code == 2 and re.search(r"gridmargin.toml, line \d+: areas: .*1, 2, 3", outcome.err)


def run_monitor():
    """Twelve seconds of the fast path, on the readings of a PYPOWER plant."""
    setup = prepare(load_config("gridmargin.toml"))
    with Path("points.csv").open(encoding="utf-8-sig") as file:
        plant = FieldPlant("case39", 1, severity=0, rows=list(csv.DictReader(file)))
    monitor = Monitor(setup, Numbering("s"), Metrics([]))
    for now in range(1, 13):
        frame = Frame(plant.scan(), np.full(len(setup.points), float(now)), now)
        outcome = monitor.step(Step(now, now, {}, frame))
    return outcome


def test_init_writes_no_external_point_and_the_daemon_misses_none(cli):
    assert cli("init", CASE, "--area", 1).code == 0
    assert all(map(touches, re.findall(r"\b[a-z]+:[\d-]+", Path("points.csv").read_text())))
    assert cli("check", "--json").json["observable"]
    outcome = run_monitor()
    assert all(each["kind"] == "boundary" and touches(each["element"]) for each in outcome.active)
    state = estimate_document(outcome.assessment.estimate, buses=False)
    assert (state["unobservable_count"], state["external_count"]) == (0, 39 - len(OURS))


def test_with_no_key_both_check_and_the_alert_suggest_it(cli):
    cli("init", CASE, "--area", 1)
    config = Path("gridmargin.toml")
    config.write_text(config.read_text().replace("areas = [1]", ""))
    assert "areas = [1]" in cli("check").out
    (alert,) = (each for each in run_monitor().active if each["kind"] == "unobservable")
    assert "areas = [1]" in alert["message"]


def test_a_dark_bus_of_our_own_is_still_reported(cli):
    cli("init", CASE, "--area", 1)
    points = Path("points.csv")
    rows = points.read_text().splitlines(keepends=True)
    gone = re.compile(r"[:-](1[0-3]|32)\b")
    points.write_text("".join(row for row in rows if not gone.search(row)))
    (alert,) = (each for each in run_monitor().active if each["kind"] == "unobservable")
    assert "bus:32" in alert["members"] and all(map(touches, alert["members"]))
