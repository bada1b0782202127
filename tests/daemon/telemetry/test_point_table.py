import asyncio
import math
import time
from dataclasses import replace

import numpy as np
import pytest

from gridmargin.adapters.source import Readings
from gridmargin.daemon.config.config_file import load_config
from gridmargin.daemon.config.setup import prepare
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.realtime.replay import replay
from gridmargin.daemon.runtime.checkpoint import FILE, read_checkpoint
from gridmargin.daemon.telemetry.acquisition import Acquisition
from gridmargin.daemon.telemetry.point_table import PointMapping, PointTable
from gridmargin.daemon.telemetry.steps import MAX_WAITING, Frame, Slot, Step
from gridmargin.grid.formats.point_file import build_points
from tests.support.daemons import Daemon, background, repeating, subscribed, write_config
from tests.support.deliveries import until
from tests.support.field import town
from tests.support.station import station
from tests.support.telemetry import point

BREAKER, PHASOR = 46, 53
SOURCES = [
    {"name": "pdc", "protocol": "c37118", "host": "127.0.0.1", "port": 4712},
    {"name": "rtu", "protocol": "iec104", "host": "127.0.0.1"},
]


def readings(at, value, stamp=None):
    return Readings(np.array([at]), np.array([float(value)]), stamp)


@pytest.fixture
async def rig(tmp_path):
    field, steps = town(tmp_path, pmu_buses=[0]), []
    field.rows[BREAKER] |= {"source": "rtu", "address": "1/1"}
    setup = prepare(load_config(write_config(tmp_path, field, SOURCES, input={"silent_s": 0.2})))
    return Acquisition(setup, Metrics([]), steps.append), steps


async def test_a_scan_in_many_messages_is_one_frame(rig):
    acquisition, steps = rig
    for at in range(6):
        acquisition.scanned("mqtt", readings(at, at))
    await until(lambda: steps)
    assert steps[0].frame.values[:7] == pytest.approx([*range(6), math.nan], nan_ok=True)
    assert (steps[0].frame.heard_at[:6] == steps[0].now).all()


async def test_scada_rides_with_the_next_pmu_frame(rig):
    acquisition, steps = rig
    acquisition.phasors("pdc", readings(PHASOR, 1, 100.0))
    acquisition.scanned("mqtt", readings(0, 7))
    acquisition.phasors("pdc", readings(PHASOR, 2, 100.1))
    await asyncio.sleep(0.3)
    assert [(step.frame.time, step.frame.values[0] == 7) for step in steps] == [(100.0, False), (100.1, True)]


async def test_a_reclosure_keeps_both_changes(rig):
    acquisition, steps = rig
    for status in (1, 1, 0, 1):
        acquisition.reported("rtu", readings(BREAKER, status))
    await until(lambda: len(steps) == 3)
    assert [(step.frame.values[BREAKER], step.frame.switched) for step in steps] == [(1, 1), (0, 1), (1, 1)]


async def test_a_reported_value_ages_only_once_its_link_is_down_and_other_sources_by_silence(rig):
    acquisition, steps = rig
    acquisition.link("rtu", True, "up")
    acquisition.reported("rtu", readings(BREAKER, 1))
    async with background(acquisition.run()):
        await until(lambda: sum(step.frame is not None for step in steps) == 2)
    assert [step.frame.heard_at[BREAKER] for step in steps if step.frame] == [math.inf] * 2
    assert steps[-1].failed_sources.keys() == {"pdc", "mqtt"}
    acquisition.link("rtu", False, "gone")
    acquisition.phasors("pdc", readings(PHASOR, 1, 100.0))
    assert steps[-1].frame.heard_at[BREAKER] <= time.monotonic()
    assert steps[-1].failed_sources["rtu"] == "gone" and "pdc" not in steps[-1].failed_sources


async def test_a_setting_stays_through_bad_and_senseless_values_and_a_reload(tmp_path, caplog):
    rows = [point("position", "branch:transformer", name="TAP"), point("vm_set", "gen:large", unit="kV")]
    setup = prepare(load_config(write_config(tmp_path, town(tmp_path))))
    setup, steps = replace(setup, grid=station(), points=build_points(station(), rows)), []
    acquisition = Acquisition(setup, Metrics([]), steps.append)
    for values in ([-2, 225], [math.nan, 0], [17, 0], [17, math.nan]):
        acquisition.scanned("mqtt", Readings(np.arange(2), np.array(values, float), None))
    await until(lambda: steps)
    assert (steps[0].frame.values.tolist(), steps[0].frame.switched) == ([-2, 225], False)
    assert [record.getMessage().partition(": ")[2] for record in caplog.records] == [
        "vm_set gen:large reads 0, which is not between 110 and 330 kV",
        "TAP reads 17, which is not one of the positions -2 to 2",
    ]
    acquisition.reconfigure(setup, PointMapping.between(setup, setup), {"mqtt"})
    assert acquisition.table.settings(only_invalid=True) == {"TAP": -2, "vm_set gen:large": 225}


def table_of(tmp_path, rows):
    setup = prepare(load_config(write_config(tmp_path, town(tmp_path))))
    setup = replace(setup, grid=station(), points=build_points(station(), rows))
    return setup, PointTable(setup.grid, setup.points, print, print)


def test_a_frame_marks_a_setting_as_invalid_until_a_good_value_comes_even_the_same(tmp_path):
    _, table = table_of(tmp_path, [point("position", "branch:transformer")])
    seen = []
    for now, value in enumerate([1, math.nan, 1, 17, 2]):
        table.store(readings(0, value), now)
        frame = table.frame(now, now)
        seen.append((frame.values[0], frame.heard_at[0]))
    assert seen == [(1, 0), (1, -math.inf), (1, 2), (1, -math.inf), (2, 4)]


def test_a_setting_passes_to_a_new_point_in_that_ones_unit_and_a_measurement_does_not(tmp_path):
    ends = [point("status", "branch:transformer", name=name) for name in ("HV", "LV")]
    old, table = table_of(tmp_path, [point("vm_set", "gen:large", unit="kV"), point("p", "gen:large"), *ends])
    table.store(Readings(np.arange(4), np.array([231.0, 80, 1, 0]), None), 0)
    rows = [each | {"scale": -1, "offset": 1, "source": "mqtt"} for each in ends[::-1]]
    rows += [point("p", "gen:large", name="P"), point("vm_set", "gen:large", name="AVR") | {"scale": 0.001}]
    new, _ = table_of(tmp_path, rows)
    table.reconfigure(new.grid, new.points, PointMapping.between(old, new))
    assert table.frame(1, 1).values == pytest.approx([1, 0, math.nan, 1050], nan_ok=True)
    assert table.settings(only_invalid=True).keys() == {"HV", "LV", "AVR"}


@pytest.mark.slow
async def test_settings_outlast_a_restart_and_are_replayed(tmp_path):
    field = town(tmp_path)
    field.set("branches", "branch:1-4-1", shift_deg=-4.0)
    field.rows += [point("shift", "branch:1-4-1", name="PST"), point("rating", "branch:1-4-1", name="DLR")]
    field.rows += [point("regulating", "gen:2-1", name="AVR")]

    def sending(settings):
        return repeating(0.1, lambda: mqtt.send(field.scan() | settings))

    async with Daemon(tmp_path, field, advice={"enabled": False}, recording={"enabled": True}) as daemon:
        async with subscribed(daemon.mqtt_port) as mqtt:
            async with sending({"PST": -4, "DLR": 120, "AVR": False}):
                alert = await mqtt.alert("violation", limit=120)
            async with sending({"PST": None, "DLR": -1}):
                await daemon.counted("input_rejected_total", "senseless")
        assert await daemon.stop() == 0
        config = load_config(daemon.config)
        assert read_checkpoint(config.state_dir / FILE).held.items() > {("PST", -4), ("DLR", 120), ("AVR", 0)}
        await daemon.start()
        async with subscribed(daemon.mqtt_port) as mqtt, sending({}):
            await mqtt.document("state", status="converged", consistent=True, rejected=[])
        assert await daemon.stop() == 0
    violations = [(each["event"], each["id"]) for each in replay(config) if each["kind"] == "violation"]
    assert violations == [("raised", alert["id"])]


def through_slot(script):
    """t is a tick, f a frame and S a frame that switches. Returns who survives, and the skips."""
    skips = []
    slot = Slot(skips.append)
    for now, letter in enumerate(script):
        slot.put(Step(now, now, {}, None if letter == "t" else Frame(None, None, now, letter == "S")))
    taken = [slot.take().now]
    while taken[-1] < len(script.rstrip("t")) - 1:
        taken.append(slot.take().now)
    return taken, skips


def test_the_slot_keeps_the_newest_frame_and_counts_the_others():
    assert through_slot("tfftft") == ([4], ["estimate"] * 2)


def test_the_slot_skips_no_state_of_the_breakers():
    assert through_slot("fSffSSf") == ([3, 4, 6], ["estimate"] * 4)


def test_a_chattering_breaker_cannot_fill_the_memory():
    taken, skips = through_slot("S" * 100)
    assert len(taken) == MAX_WAITING and skips == ["switching"] * (100 - MAX_WAITING)
