"""The life of a recommendation in the daemon."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from gridmargin.advisors import Security
from gridmargin.advisors.controls.table import ControlKind, Mark
from gridmargin.advisors.opf.umbrella_set import Constraint, UmbrellaSet, save_umbrella
from gridmargin.assessors import BoundaryAssessor, ContingencyAssessor
from gridmargin.daemon.analysis import advising
from gridmargin.daemon.analysis.advice import Brief, optimise, recommend, still_works
from gridmargin.daemon.analysis.scheduler import Scheduler
from gridmargin.daemon.config.config_file import load_config
from gridmargin.daemon.config.settings import Config
from gridmargin.daemon.config.setup import prepare
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.realtime.monitor import Assessment
from gridmargin.daemon.workers.executor import LocalExecutor
from gridmargin.grid import InputError
from gridmargin.grid.state import UnsolvedIsland
from tests.daemon.workers.test_workers import ROOT
from tests.support.daemons import PATIENCE_S, Daemon, background, is_gone, repeating, subscribed, write_config
from tests.support.deliveries import until
from tests.support.field import town
from tests.support.tasks import hang

WEAK = "branch:1-4-1"


@pytest.fixture(autouse=True)
def no_rest(monkeypatch):
    monkeypatch.setattr(advising, "_RECHECK_S", 0.0)
    monkeypatch.setattr(advising, "DUTY", np.inf)


def overloaded(folder, load_mw=300):
    field = town(folder)
    field.set("loads", "load:4-1", p_mw=load_mw)
    return field


def test_advice_holds_through_small_changes_but_not_large_ones_or_once_followed(tmp_path):
    field, brief = overloaded(tmp_path), Brief(15, 8)
    advice = recommend(field.state, brief)
    for load_mw, works in ((303, True), (345, False), (300, True)):
        field.set("loads", "load:4-1", p_mw=load_mw)
        assert still_works(field.state, advice, brief, False) == works
    assert not still_works(
        field.state, advice, Brief(15, 8, (Mark(ControlKind.GEN_MW, allowed=False),)), False
    )
    for action in advice.actions:
        field.set("gens", action.element, p_mw=action.to)
    assert not still_works(field.state, advice, brief, False)


def test_only_the_thorough_check_sees_that_an_outage_is_no_longer_secured(tmp_path):
    field, brief = overloaded(tmp_path, 210), Brief(0, 8, (), Security(outages=["branch:1-5-1"]))
    advice = recommend(field.state, brief)
    assert advice.status == "secure" and still_works(field.state, advice, brief, True)
    field.set("loads", "load:4-1", p_mw=230)
    assert [still_works(field.state, advice, brief, thorough) for thorough in (False, True)] == [True, False]


class Rig:
    """Advice whose tasks run in this process, each once `gate` is open. `swaps` replace some of them."""

    size, staleness, outages, controls, umbrella = 2, "", None, (), ()

    def __init__(self, swaps=None, **advice):
        tables = {"advice": {"opf_deadline_s": 0} | advice, "outages": {"enabled": False}}
        self.config, self.swaps = Config(grid="g", points="p", **tables), swaps or {}
        self.said, self.started, self.gate, self.metrics = [], [], asyncio.Event(), Metrics([])
        self.recommend = self.said.append
        self.scheduler = Scheduler(self, self.metrics)
        self.advising = advising.Advising(self, self.scheduler, self)
        self.gate.set()

    async def run(self, function, state, *arguments):
        self.started.append(function)
        await self.gate.wait()
        if function in self.swaps:
            return await self.swaps[function](state, *arguments)
        return function(state, *arguments)

    def show(self, state, alerts=("a",), topology=0, blind=""):
        active = [
            {"id": each, "kind": "violation", "severity": "critical", "element": WEAK} for each in alerts
        ]
        assessment, flags = Assessment(state, None, topology, 0.0), {"settled": not blind, "calm": not alerts}
        self.scheduler.observe(SimpleNamespace(active=active, assessment=assessment, blind=blind, **flags))

    def count(self, series):
        (line,) = (each for each in self.metrics.exposition().decode().splitlines() if series in each)
        return float(line.split()[-1])


async def test_a_recommendation_stands_unchanged_until_it_is_not_needed_or_cannot_be_trusted(tmp_path):
    field, rig = overloaded(tmp_path), Rig()

    def waver(load_mw=300, **options):
        field.set("loads", "load:4-1", p_mw=load_mw + len(rig.started) % 3)
        rig.show(field.state, **options)

    async with background(rig.scheduler.run(rig.advising)):
        await until(lambda: len(rig.started) > 4, waver)
        (first,) = rig.said
        assert first["actions"] and (first["answers"], first["method"]) == (["a"], "slp")
        await until(lambda: len(rig.said) == 2, lambda: waver(alerts=("a", "b")))
        assert (rig.said[1]["id"], rig.said[1]["answers"]) == (first["id"], ["a", "b"])
        await until(lambda: len(rig.said) == 4, lambda: waver(345))
        assert "no longer fits" in rig.said[2]["message"] and rig.said[3]["id"] != first["id"]
        waver(blind="no data")
        assert rig.said[4]["actions"] == [] and "withdrawn" in rig.said[4]["message"]
        await until(lambda: rig.said[-1]["actions"], waver)
        waver(alerts=())
        waver(alerts=())
    assert [(each["status"], each["actions"]) for each in rig.said[6:]] == [("secure", [])]


async def test_no_advice_rests_on_a_limit_in_doubt_and_none_is_an_all_clear_for_an_unsolved_island(tmp_path):
    field, rig, town_bus = overloaded(tmp_path), Rig(), np.array([3])
    async with background(rig.scheduler.run(rig.advising)):
        await until(lambda: rig.said, lambda: rig.show(field.state))
        started = len(rig.started)
        for _ in range(3):
            rig.show(replace(field.state, doubtful_buses=town_bus), topology=1)
            await asyncio.sleep(0)
        island = UnsolvedIsland("bus:4", "bus:4", 1, 300.0, "failed", "no state fits")
        lost = replace(field.state, unsolved_islands=(island,), unsolved_buses=town_bus)
        rig.show(lost, topology=2)
        rig.show(lost, alerts=(), topology=2)
    assert rig.said[0]["actions"] and len(rig.started) == started
    assert [(each["status"], each["actions"], each["message"]) for each in rig.said[1:]] == [
        ("none", [], f"The recommendation is withdrawn: the topology is in doubt near {WEAK}."),
        ("none", [], f"There is no advice: the topology is in doubt near {WEAK}."),
        ("none", [], f"There is no advice: there is no estimate of {WEAK}."),
        (
            "none",
            [],
            "No alert calls for action. Nothing is known of the island of bus:4 (1 bus, 300 MW of load).",
        ),
    ]


async def test_a_recommendation_is_renewed_while_it_is_checked_and_expires_when_it_is_not(
    tmp_path, monkeypatch
):
    field, rig, now = overloaded(tmp_path), Rig(), [0.0]
    monkeypatch.setattr(advising, "time", SimpleNamespace(monotonic=lambda: now[0], time=lambda: now[0]))
    async with background(rig.scheduler.run(rig.advising)):
        await until(lambda: rig.said, lambda: rig.show(field.state))
        now[0] = 25.0
        await until(lambda: len(rig.said) == 2, lambda: rig.show(field.state))
        assert [each.pop("expires")[11:19] for each in rig.said] == ["00:01:00", "00:01:25"]
        assert rig.said[0] == rig.said[1]
        rig.gate.clear()
        now[0] = 86.0
        rig.show(field.state)
    assert rig.said[2]["actions"] == [] and "expired" in rig.said[2]["message"]


async def test_advice_from_before_a_change_of_topology_is_never_published(tmp_path):
    field, rig = overloaded(tmp_path), Rig()
    rig.gate.clear()
    async with background(rig.scheduler.run(rig.advising)):
        await until(lambda: rig.started, lambda: rig.show(field.state))
        field.set("branches", "branch:1-5-1", in_service=False)
        rig.show(field.state, topology=1)
        rig.gate.set()
        await until(lambda: rig.said, lambda: rig.show(field.state, topology=1))
    (overload,) = BoundaryAssessor(field.grid).assess(field.state).violations
    assert rig.said[0]["before"]["violations"][0]["value"] == pytest.approx(overload.value)
    assert rig.count('results_outdated_total{stage="advice"}') == 1


@pytest.mark.parametrize("hobbled", [False, True])
async def test_the_full_opf_replaces_the_first_answer_only_if_it_is_better(tmp_path, hobbled):
    async def first_answer(state, brief):
        return recommend(state, replace(brief, marks=(Mark(ControlKind.GEN_MW, allowed=not hobbled),)))

    field, rig = overloaded(tmp_path), Rig({recommend: first_answer}, opf_deadline_s=3600, margin_mw=0)
    done = 'stage_duration_seconds_count{stage="opf"}'
    async with background(rig.scheduler.run(rig.advising)):
        await until(lambda: rig.said, lambda: rig.show(field.state))
        await until(lambda: rig.count(done), timeout_s=PATIENCE_S)
    assert [each["method"] for each in rig.said] == ["slp", "opf"][: 1 + hobbled]
    assert (rig.said[-1]["status"], rig.count('errors_total{stage="opf"}')) == ("secure", 0)
    for action in rig.said[-1]["actions"]:
        column = {"p_mw": "p_mw", "vm_pu": "vm_set"}[action["control"]]
        field.set("gens", action["element"], **{column: action["to"]})
    assert not BoundaryAssessor(field.grid).assess(field.state).violations


async def test_a_solver_that_hangs_is_killed_at_the_deadline_and_the_first_answer_stays(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", ROOT)
    field, executor, others = overloaded(tmp_path), LocalExecutor(1, None), set(psutil.Process().children())
    rig = Rig({optimise: lambda state, *_: executor.run(hang, state, tmp_path / "hung")}, opf_deadline_s=0.5)
    await executor.run(bool, field.state)
    (worker,) = set(psutil.Process().children()) - others
    async with background(rig.scheduler.run(rig.advising)):
        await until(lambda: rig.count('errors_total{stage="opf"}'), lambda: rig.show(field.state))
    assert is_gone(worker) and len(rig.said) == 1 and rig.said[0]["actions"]


def test_a_missing_or_bad_file_of_the_advice_table_is_refused(tmp_path):
    for key in ("controls", "umbrella"):
        config = load_config(write_config(tmp_path, town(tmp_path), advice={key: key}))
        with pytest.raises(InputError, match=f"advice.{key}: there is no file"):
            prepare(config)
        (tmp_path / key).write_text("nonsense")
        with pytest.raises(InputError, match=f"{key}.*1"):
            prepare(config)


@pytest.mark.slow
async def test_an_outage_risk_gets_advice_that_heeds_the_files_and_clears_the_alert(tmp_path):
    field, limit = overloaded(tmp_path, 210), Constraint("thermal", WEAK, "branch:1-5-1")
    (tmp_path / "outages.txt").write_text("branch:1-5-1\nbranch:6-4-1\n")
    (tmp_path / "controls.csv").write_text("element,control,move\ngen:*,vm_pu,no\n")
    save_umbrella(
        UmbrellaSet(status="complete", model="dc", total=1, umbrella=(limit,)), tmp_path / "set.json"
    )
    tables = {
        "outages": {"enabled": True, "file": "outages.txt"},
        "advice": {"controls": "controls.csv", "umbrella": "set.json"},
    }
    async with (
        Daemon(tmp_path, field, **tables) as daemon,
        subscribed(daemon.mqtt_port) as mqtt,
        repeating(0.1, lambda: mqtt.send(field.scan())),
    ):
        alert = await mqtt.alert("contingency", element=WEAK)
        advice = await mqtt.document("recommendation", lambda each: alert["id"] in each["answers"])
        assert (advice["status"], advice["outages_checked"], advice["side_effects"]) == ("secure", 2, [])
        assert advice["measured"] <= advice["time"] < advice["expires"]
        for action in advice["actions"]:
            field.set("gens", action["element"], **{action["control"]: action["to"]})
        await mqtt.alert("contingency", "cleared", id=alert["id"])
        await mqtt.document("recommendation", status="secure", actions=[])
    outcomes = ContingencyAssessor(field.grid).assess(field.state, ["branch:1-5-1", "branch:6-4-1"]).outcomes
    assert not any(each.violations for each in outcomes)
    assert not [line for line in daemon.logs if line["level"] == "error"]
