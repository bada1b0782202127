"""The executor with real processes, and what the studies do with its results."""

import asyncio
import os
import signal
import sys
from dataclasses import replace

import psutil
import pytest

from gridmargin.advisors.advisor import Advisor
from gridmargin.assessors import BoundaryAssessor
from gridmargin.daemon import advising
from gridmargin.daemon.advice import still_works
from gridmargin.daemon.executor import LocalExecutor, TaskError
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.monitor import Assessment, Outcome
from gridmargin.daemon.settings import Config
from tests.support.daemons import PATIENCE_S, background, is_gone
from tests.support.deliveries import until
from tests.support.field import town
from tests.support.tasks import describe, hang

ROOT = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))


@pytest.fixture(autouse=True)
def importable_tasks(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", ROOT)


async def test_a_worker_keeps_its_grid_and_its_death_costs_only_time(tmp_path):
    state, executor = town(tmp_path).state, LocalExecutor(1, PATIENCE_S)
    try:
        first = await executor.run(describe, state)
        assert first.vm == state.vm.tolist() and first.niceness > os.nice(0)
        with pytest.raises(TaskError, match="TypeError"):
            await executor.run(describe, state, "one too many")
        again = await executor.run(describe, replace(state, vm=2 * state.vm))
        assert (again.pid, again.grid_is_last) == (first.pid, True) and again.vm != first.vm
        os.kill(first.pid, signal.SIGKILL)
        reborn = await executor.run(describe, state)
        assert reborn.pid != first.pid and reborn.vm == first.vm
    finally:
        await executor.close()
    assert not psutil.pid_exists(reborn.pid)


async def test_a_task_that_hangs_is_stopped_with_its_worker(tmp_path):
    before = set(psutil.Process().children())
    with pytest.raises(TaskError, match=r"stopped after 0\.3 s"):
        await LocalExecutor(1, 0.3).run(hang, town(tmp_path).state, tmp_path / "pid")
    assert set(psutil.Process().children()) <= before


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a worker ends after its task")
async def test_a_busy_worker_dies_with_its_parent(tmp_path):
    mark = tmp_path / "pid"
    parent = await asyncio.create_subprocess_exec(sys.executable, "-m", "tests.support.tasks", mark)
    try:
        await until(mark.exists, timeout_s=PATIENCE_S)
        (worker,) = psutil.Process(parent.pid).children()
    finally:
        parent.kill()
        await parent.wait()
    await until(lambda: is_gone(worker))


def overloaded(folder):
    field = town(folder)
    field.set("loads", "load:4-1", p_mw=300)
    return field


def test_advice_holds_through_small_changes_but_not_large_ones_or_once_followed(tmp_path):
    field = overloaded(tmp_path)
    advice = Advisor(field.grid).recommend(field.state, margin_mw=15)
    for load_mw, works in ((303, True), (345, False), (300, True)):
        field.set("loads", "load:4-1", p_mw=load_mw)
        assert still_works(field.state, advice, 15) == works
    for action in advice.actions:
        field.set("gens", action.element, p_mw=action.to)
    assert not still_works(field.state, advice, 15)


class Desk:
    """Studies whose tasks run in this process, each once `gate` is open."""

    size, staleness = 1, ""

    def __init__(self):
        config = Config(grid="g", points="p", workers={"model_update_period_s": 0, "collapse_period_s": 0})
        self.said, self.started, self.gate, self.metrics = [], 0, asyncio.Event(), Metrics([])
        self.recommend, self.config = self.said.append, config
        self.studies = advising.Advising(self, self, self, self.metrics)

    async def run(self, function, state, *arguments):
        self.started += 1
        await self.gate.wait()
        return function(state, *arguments)

    def show(self, state, alerts=("a",), topology=0, blind=""):
        active = [{"id": each, "kind": "violation", "severity": "critical"} for each in alerts]
        assessment = Assessment(state, None, topology, 0.0)
        self.studies.observe(Outcome([], None, active, state, assessment, not blind, not alerts, blind))


async def test_a_recommendation_stands_unchanged_until_it_is_not_needed_or_cannot_be_trusted(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(advising, "_RECHECK_S", 0.0)
    field, desk = overloaded(tmp_path), Desk()
    desk.gate.set()

    def waver(**options):
        field.set("loads", "load:4-1", p_mw=300 + desk.started % 3)
        desk.show(field.state, **options)

    async with background(desk.studies.run()):
        await until(lambda: desk.started > 4, waver)
        assert len(desk.said) == 1 and desk.said[0]["actions"] and desk.said[0]["answers"] == ["a"]
        await until(lambda: len(desk.said) == 2, lambda: waver(alerts=("a", "b")))
        assert (desk.said[1]["actions"], desk.said[1]["answers"]) == (desk.said[0]["actions"], ["a", "b"])
        waver(blind="no data")
        assert desk.said[2]["actions"] == [] and "withdrawn" in desk.said[2]["message"]
        await until(lambda: desk.said[-1]["actions"], waver)
        waver(alerts=())
        waver(alerts=())
    assert [(each["status"], each["actions"]) for each in desk.said[4:]] == [("secure", [])]


async def test_advice_from_before_a_change_of_topology_is_never_published(tmp_path):
    field, desk = overloaded(tmp_path), Desk()
    async with background(desk.studies.run()):
        await until(lambda: desk.started, lambda: desk.show(field.state))
        field.set("branches", "branch:1-5-1", in_service=False)
        desk.show(field.state, topology=1)
        desk.gate.set()
        await until(lambda: desk.said, lambda: desk.show(field.state, topology=1))
    (overload,) = BoundaryAssessor(field.grid).assess(field.state).violations
    assert desk.said[0]["before"]["violations"][0]["value"] == pytest.approx(overload.value)
    assert 'results_outdated_total{stage="advice"} 1.0' in desk.metrics.exposition().decode()
