"""The DNP3 master against opendnp3."""

import signal
from contextlib import asynccontextmanager

import pytest

from gridmargin.adapters import telecontrol
from gridmargin.adapters.dnp3.settings import Dnp3Settings
from gridmargin.adapters.dnp3.source import open_source, probe
from tests.support.deliveries import until
from tests.support.telecontrol import peer, recorded, reserved_port, tapped

START = [
    ["analog/0", -1234],
    ["analog/1", 70000],
    ["binary/0", 1],
    ["binary/1", 0],
    ["double/0", 2],
    ["double/1", 1],
]
EXPECTED = dict(START) | {"double/0": 1, "double/1": 0}
NEVER_S = 3600


@pytest.fixture
def port():
    with reserved_port() as port:
        yield port


@asynccontextmanager
async def outstation(port, values=START, *, count=3, unsolicited=True, buffered=100):
    async with peer("yadnp3_peer") as device:
        await device.call("serve", port, count, unsolicited, buffered)
        await device.call("update", values, False)
        yield device


def master(port, addresses=EXPECTED, **keys):
    keys = {"integrity_period_s": NEVER_S, "event_period_s": 0.05} | keys
    return recorded(
        open_source, Dnp3Settings(name="rtu", host="127.0.0.1", port=port, id=10, **keys), addresses
    )


@pytest.mark.parametrize(("unsolicited", "event_period_s"), [(True, NEVER_S), (False, 0.05)])
async def test_events_arrive_once_and_in_order_unsolicited_or_polled(port, unsolicited, event_period_s):
    async with (
        outstation(port, unsolicited=unsolicited) as device,
        master(port, event_period_s=event_period_s) as record,
    ):
        await record.shows(EXPECTED)
        await device.call("update", [["double/0", 1], ["double/0", 2], ["binary/0", 0], ["binary/0", 1]])
        # The outstation sends nothing more until the last events are confirmed.
        for value in range(20):
            await device.call("update", [["analog/0", value]])
            await record.shows({"analog/0": value})
    assert record.values["double/0"] == record.values["binary/0"] == [1, 0, 1]
    assert record.rejections == []


async def test_a_value_that_the_outstation_does_not_vouch_for_is_not_good(port):
    async with outstation(port) as device, master(port, [*EXPECTED, "analog/2", "analog/3"]) as record:
        await record.shows(EXPECTED | {"analog/2": None})  # never updated, so flagged as restarted
        assert await record.rejects("missing_address") == "the device has not sent analog/3"
        for flags in (0x00, 0x03, 0x05, 0x09, 0x11, 0x21, 0x41):
            await device.call("update", [["analog/0", 5, flags]])
            await record.shows({"analog/0": None})
            await device.call("update", [["analog/0", 6]])
            await record.shows({"analog/0": 6})
        await device.call(
            "update", [["binary/0", 1, 0x21], ["binary/1", 1, 0x11], ["double/0", 0], ["double/1", 3]]
        )
        await record.shows({"binary/0": None, "binary/1": 1, "double/0": None, "double/1": None})


async def test_a_response_of_many_fragments_arrives_whole(port):
    values = {f"analog/{index}": index * 3 for index in range(2000)}
    async with (
        outstation(port, list(values.items()), count=2000),
        master(port, [*values, "binary/2000"]) as record,
    ):
        assert await record.rejects("missing_address") == "the device has not sent binary/2000"
    assert record.latest() == values | {"binary/2000": None}
    assert len(record.rejections) == 1  # so the g50v4 objects that follow the inputs were passed over


async def test_an_overflow_or_a_restart_brings_an_integrity_poll_and_never_a_control(port, monkeypatch):
    monkeypatch.setattr(telecontrol, "RESCAN_GAP_S", 0.05)
    async with outstation(port, buffered=2) as device, tapped(port) as (near, sent), master(near) as record:
        await record.shows(EXPECTED)
        await device.call("update", [["analog/1", 8]] + [["analog/0", value] for value in range(9)])
        await record.rejects("event_overflow")
        await record.shows({"analog/1": 8, "analog/0": 8})
        await device.call("update", [["analog/1", 9]], False)
        await device.call("announce_restart")
        await record.shows({"analog/1": 9})
    assert [up for up, _ in record.links] == [True]
    # Each request fits one block: 10 bytes of header, 2 of transport and application control, 2 of CRC.
    requests = set()
    while sent:
        size = 10 + (sent[2] - 5 + 2 if sent[2] > 5 else 0)
        requests.add(sent[12 : size - 2].hex())
        del sent[:size]
    classes = "3c02063c03063c0406"
    confirm, clear_restart = "00", "02500100070700"
    reads = {f"01{classes}", f"01{classes}3c0106"}
    assert requests | reads == {confirm, clear_restart, f"14{classes}", f"15{classes}"} | reads


async def test_a_new_outstation_process_is_polled_afresh(port):
    async with master(port) as record:
        async with outstation(port):
            await record.shows(EXPECTED)
            record.links[:] = record.links[-1:]
        await record.goes_down("connection refused")
        async with outstation(port, count=1, values=[]) as device:
            await device.call("update", [["analog/0", 7]])
            await record.shows({"analog/0": 7, "analog/1": None})


async def test_a_silent_outstation_is_noticed_and_taken_back(port):
    async with outstation(port) as device, master(port, timeout_s=0.5) as record:
        await record.shows(EXPECTED)
        device.process.send_signal(signal.SIGSTOP)
        await record.goes_down("outstation 10 did not answer master 1 within 0.5 s")
        device.process.send_signal(signal.SIGCONT)
        await until(lambda: record.links[-1][0])


async def test_a_probe_lists_what_the_outstation_sent_or_says_why_not(port):
    async with outstation(port, count=2) as device:
        await device.call("update", [["analog/1", 70000, 0x05]])
        found = await probe("127.0.0.1", port, id=10, seconds=1)
        with pytest.raises(TimeoutError, match=r"no answer within 0\.2 s"):
            await probe("127.0.0.1", port, id=11, seconds=0.2)
    assert {value.address: value.value for value in found.values} == EXPECTED
    assert [value.address for value in found.values if not value.good] == ["analog/1"]
