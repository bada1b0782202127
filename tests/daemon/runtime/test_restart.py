"""What one run leaves to the next: the journal, the alerts that stand, and the checkpoint."""

import gzip
import resource
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import orjson
import pytest

from gridmargin.daemon.alarms import journal
from gridmargin.daemon.alarms.alerts import AlertEvent, Numbering, OperatorAction
from gridmargin.daemon.alarms.processor import GRACE_S
from gridmargin.daemon.config.config_file import load_config
from gridmargin.daemon.realtime.monitor import Monitor
from gridmargin.daemon.realtime.replay import replay
from gridmargin.daemon.runtime import checkpoint
from gridmargin.daemon.runtime.checkpoint import StoredVoltages, read_checkpoint
from gridmargin.daemon.runtime.state_dir import StateDir
from gridmargin.grid import InputError
from tests.support.cases import matpower_path
from tests.support.daemons import Daemon, repeating, subscribed
from tests.support.field import Field, town
from tests.support.rig import Rig, gist

WEAK = "branch:1-4-1"
FIXTURES = sorted((Path(__file__).parents[2] / "fixtures").glob("state-*"))


@pytest.fixture(params=FIXTURES, ids=lambda folder: folder.name)
def config(request, tmp_path):
    """A copy of what a released version left. tests/fixtures/README.md tells its story."""
    return load_config(shutil.copytree(request.param, tmp_path / "site") / "gridmargin.toml")


def events_of(config):
    return journal.search(config.state_dir / journal.FILE, journal.JournalQuery(1000))[::-1]


def restart(rig, voltages=None):
    standing = orjson.loads(orjson.dumps(rig.monitor.saved_alarms))
    rig.monitor = Monitor(
        rig.setup, Numbering("t", rig.monitor.numbering.sequence), rig.metrics, standing, voltages
    )


def test_the_files_of_every_version_still_open(config):
    with closing(StateDir(config)) as state_dir:
        past, events = state_dir.past, events_of(config)
        assert not state_dir.faults and past.sequence == len(events) > 3
    assert [
        each["acknowledged"] for each in past.saved_alarms["alerts"] if each["key"][0] == "violation"
    ] == [True]
    assert past.saved_alarms["shelves"]
    found = read_checkpoint(config.state_dir / checkpoint.FILE)
    assert found.held["status branch:1-5-1"] == 0 and found.vm[0] == pytest.approx(1.02, abs=0.005)
    replayed = [(each["event"], each["element"]) for each in replay(config) if each["kind"] == "violation"]
    assert replayed == [(each["event"], each["element"]) for each in events if each["kind"] == "violation"]


def test_whatever_the_damage_a_journal_is_read_or_set_aside_and_no_number_is_used_twice(config):
    path, rng = config.state_dir / journal.FILE, np.random.default_rng(0)
    whole, last, set_aside = path.read_bytes(), events_of(config)[-1], 0
    used = np.flatnonzero(np.frombuffer(whole, np.uint8))
    for trial, at in enumerate([*range(16, 32), *rng.choice(used[used > 100], 60).tolist()]):
        path.write_bytes(
            whole[:at] + (b"" if trial % 4 == 0 else bytes([whole[at] ^ 0xC1]) + whole[at + 1 :])
        )
        with closing(StateDir(config)) as state_dir:
            set_aside += "damaged" in str(state_dir.faults)
            assert state_dir.past.sequence >= last["sequence"]
            assert state_dir.write([AlertEvent(last)], None, 0, 100), (at, state_dir.faults)
            for each in config.state_dir.glob("damaged-*"):
                each.unlink()
            state_dir.look_again()
            assert not state_dir.faults
    assert set_aside > 30


def test_a_journal_is_read_on_a_disk_with_no_room_for_its_index(config):
    code = (
        "import sys; from gridmargin.daemon.runtime.state_dir import StateDir;"
        " from gridmargin.daemon.config.config_file import load_config;"
        " it = StateDir(load_config(sys.argv[1]));"
        " print(len(it.past.saved_alarms['alerts']), it.faults)"
    )
    done = subprocess.run(
        [sys.executable, "-BP", "-c", code, config.path],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)),
        capture_output=True,
        text=True,
    )
    assert int(done.stdout.split()[0]) > 0 and "cannot be written" in done.stdout


def test_retention_drops_the_oldest_but_nothing_that_the_broker_lacks(config):
    last = events_of(config)[-1]
    with closing(StateDir(config)) as state_dir:
        state_dir.write([AlertEvent(last | {"sequence": n}) for n in range(100, 200)], None, 150, 10)
        assert [each["sequence"] for each in events_of(config)] == list(range(151, 200))
        state_dir.write([], None, 195, 10)
        assert [each["sequence"] for each in events_of(config)] == list(range(190, 200))
    with closing(StateDir(config)) as state_dir:
        assert [each.payload["sequence"] for each in state_dir.past.undelivered] == [196, 197, 198, 199]


def test_files_of_a_later_version_or_with_damage_are_named(config):
    with closing(sqlite3.connect(config.state_dir / journal.FILE)) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="format version 99"):
        StateDir(config)
    path = config.state_dir / checkpoint.FILE
    whole = path.read_bytes()
    flipped = whole[:99] + bytes([whole[99] ^ 1]) + whole[100:]
    for content in (
        b"",
        whole[:-4],
        flipped,
        *map(gzip.compress, (b"[]", b'{"version": 1}', b'{"version": 99}')),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"damaged|format version 99"):
            read_checkpoint(path)


def test_an_alert_outlasts_a_restart_and_its_blindness_and_clears_under_its_id(tmp_path):
    rig = Rig(tmp_path, town(tmp_path))
    rig.field.set("loads", "load:4-1", p_mw=300)
    (alert,) = rig.run(2)
    rig.run(0.1, actions=(OperatorAction("shelve", alert["id"], seconds=60),))
    restart(rig)
    (blind,) = rig.run(20, silent=True)
    restart(rig)
    assert rig.run(8, silent=True) == []
    assert [each["id"] for each in rig.run(GRACE_S)] == [blind["id"]]
    (expiry,) = rig.run(30)
    assert (expiry["id"], expiry["action"], expiry["time"][14:19]) == (alert["id"], "expire", "01:02")
    restart(rig)
    rig.field.set("loads", "load:4-1", p_mw=150)
    assert gist(events := rig.run(20)) == [("cleared", "violation", WEAK)] and events[0]["id"] == alert["id"]


def test_a_start_from_the_last_voltages_takes_fewer_iterations_and_wrong_ones_do_no_harm(tmp_path):
    rig = Rig(tmp_path, Field(matpower_path("case118")))
    rig.run(0.1)
    cold, voltages = rig.outcome.estimate, StoredVoltages.of(rig.outcome.estimate)
    wrong = voltages.model_copy(update={"va_deg": np.random.default_rng(0).uniform(-180, 180, 118).tolist()})
    for start in (wrong, voltages):
        restart(rig, start)
        rig.run(2)
        assert rig.outcome.estimate.va_deg == pytest.approx(rig.field.state.va_deg, abs=0.3)
    assert rig.outcome.estimate.iterations < cold.iterations


@pytest.mark.slow
async def test_a_breaker_stays_open_over_a_restart_and_damaged_files_stop_no_alert(tmp_path):
    field = town(tmp_path)
    field.set("branches", "branch:1-5-1", in_service=False)
    field.set("loads", "load:4-1", p_mw=260)

    def without_statuses():
        return mqtt.send({name: value for name, value in field.scan().items() if "status" not in name})

    async with Daemon(tmp_path, field, advice={"enabled": False}, recording={"enabled": True}) as daemon:
        async with subscribed(daemon.mqtt_port) as mqtt, repeating(0.1, lambda: mqtt.send(field.scan())):
            first = await mqtt.alert("violation")
        assert await daemon.stop() == 0
        await daemon.start()
        async with subscribed(daemon.mqtt_port) as mqtt, repeating(0.1, without_statuses):
            await mqtt.document("state", status="converged", suspect_branches=[])
            await daemon.act(first["id"], "acknowledge")
        assert await daemon.stop() == 0
        config = load_config(daemon.config)
        assert list(replay(config)) == (before := events_of(config))

        for name in (journal.FILE, checkpoint.FILE):
            (config.state_dir / name).write_bytes(b"garbage" * 999)
        await daemon.start()
        reasons = (await daemon.get("/api/v1/status")).json()["reasons"]
        assert "starts cold" in str(reasons) and "damaged-1.sqlite" in str(reasons)
        async with subscribed(daemon.mqtt_port) as mqtt, repeating(0.1, lambda: mqtt.send(field.scan())):
            assert (await mqtt.alert("violation"))["sequence"] > before[-1]["sequence"]
            (config.state_dir / "damaged-1.sqlite").unlink()
            await mqtt.document("status", state="online")
