"""The executor with real processes, and what the studies do with its results."""

import asyncio
import os
import signal
import sys
from dataclasses import replace

import psutil
import pytest

from gridmargin.daemon.workers.executor import LocalExecutor, TaskError
from tests.support.daemons import PATIENCE_S, is_gone
from tests.support.deliveries import until
from tests.support.field import town
from tests.support.tasks import describe, hang

ROOT = os.path.dirname(os.path.dirname(os.path.dirname(os.path.dirname(__file__))))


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
