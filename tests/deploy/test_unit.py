import asyncio
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest

from gridmargin.daemon.publish import systemd
from tests.deploy.files import moved, program
from tests.support.daemons import PATIENCE_S, Daemon, background
from tests.support.field import town


@pytest.fixture
def manager(tmp_path_factory, monkeypatch):
    """A socket of our own in systemd's place. Awaiting a call gives the lines of the next message."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        link.bind(path := str(tmp_path_factory.mktemp("sd") / "notify"))
        link.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", path)
        monkeypatch.setenv("WATCHDOG_USEC", "200000")

        async def heard():
            async with asyncio.timeout(PATIENCE_S):
                return (await asyncio.get_running_loop().sock_recv(link, 4096)).decode().splitlines()

        yield heard


def test_systemd_accepts_the_unit_and_finds_it_well_confined(tmp_path):
    analyze = program("systemd-analyze")
    unit = moved("gridmargin.service", tmp_path, {"/opt/gridmargin/bin/gridmargin": sys.executable})
    verified = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    assert verified.returncode == 0 and unit.name not in verified.stderr, verified.stderr
    rated = subprocess.run(
        [analyze, "security", "--offline=true", "--threshold=15", unit], capture_output=True
    )
    assert rated.returncode == 0, rated.stdout


async def test_the_daemon_is_ready_and_alive_with_no_data_and_says_when_it_stops(tmp_path, manager):
    async with Daemon(tmp_path, town(tmp_path)) as daemon:
        assert await manager() == [
            "STATUS=The results are stale: there is no estimate yet.",
            "READY=1",
            "WATCHDOG=1",
        ]
        assert (await manager())[1:] == ["WATCHDOG=1"]
        stopping = asyncio.create_task(daemon.stop())
        while await manager() != ["STOPPING=1"]:
            pass
        assert await stopping == 0


async def test_a_fast_path_that_hangs_starves_the_watchdog(manager):
    bulletin = SimpleNamespace(staleness="it hangs\nWATCHDOG=1", is_stuck=True)
    async with background(systemd.keep_informed(bulletin)):
        assert (await manager())[1:] == ["READY=1"]
        assert (await manager())[1:] == []
        bulletin.is_stuck = False
        while "WATCHDOG=1" not in await manager():
            pass
