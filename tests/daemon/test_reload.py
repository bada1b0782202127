"""SIGHUP, on the real process."""

import signal
import time

import pytest

from gridmargin.daemon.config.config_file import load_config
from gridmargin.daemon.config.setup import prepare
from gridmargin.daemon.reload import read_change
from gridmargin.grid import InputError
from gridmargin.simulator.devices.pdc import Pdc
from tests.support.daemons import Daemon, repeating, subscribed, write_config
from tests.support.field import TOWN, town
from tests.support.rig import PDC, Rig, gist

RATE = 10
WEAK = "branch:1-4-1"
QUICK_GRACE = "import gridmargin.daemon.alarms.processor as it; it.GRACE_S = 0.5"


@pytest.mark.slow
async def test_thresholds_points_and_the_grid_change_under_a_standing_alert_and_a_bad_file_does_not(tmp_path):
    field = town(tmp_path, pmu_buses=range(6))
    field.set("loads", "load:4-1", p_mw=300)
    names, field.rows = field.names, field.rows[field.scada.stop :]
    async with Pdc(field.stations, rate=RATE) as pdc:
        sources = [PDC | {"port": pdc.streams[0].port}]

        def send():
            pdc.send(round(time.time() * RATE) / RATE, *field.phasors())

        tables = {"advice": {"enabled": False}, "recording": {"enabled": True}}
        daemon = Daemon(tmp_path, field, sources, prelude=QUICK_GRACE, **tables)
        async with repeating(1 / RATE, send), daemon, subscribed(daemon.mqtt_port) as mqtt:
            active = await mqtt.document("active", lambda each: each["alerts"])
            first = next(each for each in active["alerts"] if each["kind"] == "violation")
            await daemon.act(first["id"], "acknowledge")
            await mqtt.document("status", state="online")
            since = len(mqtt.messages)

            daemon.reload(field, sources, alerts={"advisory_mw": 1e4, "by_movement": False})
            await mqtt.alert("boundary", severity="advisory")

            # A new first point moves all the others.
            field.rows = [
                {"point": "breaker", "kind": "status", "element": "branch:6-4-1"},
                *field.rows[::-1],
            ]
            daemon.reload(field, sources)
            await daemon.counted("reloads_total", least=2)
            await mqtt.send({"breaker": 1, names[0]: 1.0})
            await daemon.counted("input_rejected_total", "unknown_point")
            estimates = (await daemon.metrics())["estimates_total", "converged"]
            await daemon.counted("estimates_total", "converged", least=estimates + 10)
            state = (await daemon.get("/api/v1/state")).json()
            assert [bus["va_deg"] for bus in state["buses"]] == pytest.approx(field.state.va_deg, abs=0.2)
            assert not any(payload.get("stale") for _, payload in mqtt.messages[since:])

            field.path.write_text(TOWN.replace("0.02 150 0", "0.02 oops 0"))
            daemon.process.send_signal(signal.SIGHUP)
            refusal = await mqtt.document("status", state="degraded")
            assert "town.m, line 17" in refusal["reasons"][0]
            assert (await daemon.get("/readyz")).status_code == 200
            standing = (await daemon.get("/api/v1/active")).json()["alerts"][0]
            assert (standing["id"], standing["acknowledged"]) == (first["id"], True)

            field.path.write_text(TOWN.replace("0.02 150 0", "0.02 400 0"))
            daemon.process.send_signal(signal.SIGHUP)
            await mqtt.alert("violation", "cleared", id=first["id"])
            await mqtt.document("status", state="online")
            metrics = await daemon.metrics()
            assert metrics["source_disconnects_total", "pdc"] == 0
            assert metrics["estimates_total", "stale"] == metrics["estimates_total", "failed"] == 0

            field.rows = [row | {"source": "other"} if "address" in row else row for row in field.rows]
            daemon.reload(field, [sources[0] | {"name": "other"}])
            await daemon.counted("source_messages_total", "other", least=5)
            assert ("source_up", "pdc") not in await daemon.metrics()
            assert await daemon.stop() == 0
    assert sum("source pdc is up" in line["message"] for line in daemon.logs) == 1
    assert [line["message"][:22] for line in daemon.logs if line["level"] == "error"] == [
        "the reload was refused"
    ]


def test_a_key_that_needs_a_restart_is_named_with_its_line(tmp_path):
    field = town(tmp_path)
    setup = prepare(load_config(write_config(tmp_path, field)))
    write_config(tmp_path, field, http={"port": 1})
    with pytest.raises(InputError, match=r"line 5: a change of http\.port needs a restart"):
        read_change(setup)


def test_new_thresholds_keep_the_estimator_and_a_running_on_delay(tmp_path):
    rig = Rig(tmp_path, town(tmp_path))
    rig.field.set("loads", "load:4-1", p_mw=300)
    assert rig.run(0.6) == []
    write_config(tmp_path, rig.field, alerts={"off_delay_s": 30})
    change = read_change(rig.setup)
    assert change.setup.grid is rig.setup.grid and change.setup.points is rig.setup.points
    rig.monitor.reload(change.setup, rig.tenths / 10)
    assert gist(rig.run(0.6)) == [("raised", "violation", WEAK)]
    rig.field.set("loads", "load:4-1", p_mw=150)
    assert 30 < rig.run(40)[0]["after_s"] < 32


def test_a_grid_with_its_buses_in_another_order_is_no_switching(tmp_path):
    rig = Rig(tmp_path, town(tmp_path))
    rig.field.set("branches", "branch:1-5-1", in_service=False)
    rig.run(2)
    row = "3 1 40 10 0 0 1 1 0 230 1 1.1 0.9;\n"
    rig.field.path.write_text(
        TOWN.replace(row, "").replace("mpc.bus = [\n", f"mpc.bus = [\n{row}").replace("0.02 150", "0.02 50")
    )
    rig.monitor.reload(read_change(rig.setup).setup, rig.tenths / 10)
    (alert,) = rig.run(2)
    assert (alert["element"], alert["limit"], alert["group"]) == (WEAK, 50, None)
    assert rig.outcome.estimate.va_deg[[1, 2, 0, 3, 4, 5]] == pytest.approx(rig.field.state.va_deg, abs=0.05)
