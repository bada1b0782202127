"""The IEC 104 master against lib60870."""

import signal
from datetime import UTC, datetime

import pytest
import trustme

from gridmargin.adapters import telecontrol
from gridmargin.adapters.iec104.settings import Iec104Settings
from gridmargin.adapters.iec104.source import open_source, probe
from gridmargin.adapters.tls import TlsSettings
from tests.support.deliveries import until
from tests.support.telecontrol import peer, recorded, reserved_port, tapped

# Address: the type and the value in c104, and what we should make of it.
POINTS = {
    "1/1": ("M_SP_NA_1", 1, 1),
    "1/2": ("M_SP_TB_1", 0, 0),
    "1/3": ("M_DP_NA_1", 2, 1),
    "1/4": ("M_DP_TB_1", 1, 0),
    "1/5": ("M_ST_NA_1", [-7, False], -7),
    "1/6": ("M_ST_TB_1", [12, False], 12),
    "1/7": ("M_ME_NA_1", -0.5, -0.5),
    "1/8": ("M_ME_TD_1", -1.0, -1),
    "1/9": ("M_ME_NB_1", -1234, -1234),
    "1/10": ("M_ME_TE_1", 32767, 32767),
    "1/70000": ("M_ME_NC_1", 231.5, 231.5),
    "300/1": ("M_ME_TF_1", -81.25, -81.25),
}
SERVED = {address: row[:2] for address, row in POINTS.items()}
EXPECTED = {address: row[2] for address, row in POINTS.items()}


@pytest.fixture
def port():
    with reserved_port() as port:
        yield port


@pytest.fixture
async def station(port):
    async with peer("c104_peer") as station:
        await station.call("serve", port, SERVED)
        yield station


def master(port, addresses=POINTS, **keys):
    return recorded(open_source, Iec104Settings(name="rtu", host="127.0.0.1", port=port, **keys), addresses)


async def test_every_type_arrives_by_interrogation_and_then_spontaneously(station, port):
    async with master(port, timezone="Asia/Kolkata") as record:
        await record.shows(EXPECTED)
        await station.call("send", "1/5", [3, False])
        await station.call("send", "1/7", -0.25)
        await station.call("send", "1/9", 17)
        await station.call("send", "1/4", 2)
        await station.call("send", "300/1", 7.5, None, "2026-03-04T12:00:01.250")
        await record.shows({"1/5": 3, "1/7": -0.25, "1/9": 17, "1/4": 1, "300/1": 7.5})
    assert record.times["300/1"][-1] == datetime(2026, 3, 4, 6, 30, 1, 250_000, UTC).timestamp()
    assert record.rejections == []


async def test_a_value_that_the_station_does_not_vouch_for_is_not_good(station, port):
    async with master(port) as record:
        await record.shows(EXPECTED)
        for quality in ("Invalid", "NonTopical", "Blocked", "Overflow", "Substituted"):
            await station.call("send", "1/70000", 5.0, quality)
            await record.shows({"1/70000": None})
            await station.call("send", "1/70000", 6.0)
            await record.shows({"1/70000": 6})
        await station.call("send", "1/1", 1, "Invalid")
        await station.call("send", "1/2", 1, "Substituted")
        await station.call("send", "1/3", 0)
        await station.call("send", "1/4", 3)
        await station.call("send", "1/5", [4, True])
        await record.shows({"1/1": None, "1/2": 1, "1/3": None, "1/4": None, "1/5": None})


async def test_addresses_and_stations_that_the_device_lacks_are_reported(station, port):
    async with master(port, ["1/1", "1/99", "7/1"]) as record:
        assert await record.rejects("missing_address") == "the device has not sent 1/99, 7/1"
    assert "common address 7 was refused" in dict(record.rejections)["refused_request"]
    assert record.latest() == {"1/1": 1, "1/99": None, "7/1": None}


async def test_a_restarted_station_is_interrogated_again(station, port):
    async with master(port) as record:
        await record.shows(EXPECTED)
        station.process.kill()
        await record.goes_down("connection refused")
        async with peer("c104_peer") as successor:
            await successor.call("serve", port, {"1/9": ("M_ME_NB_1", 5)})
            await record.shows({"1/9": 5, "1/1": None})


async def test_the_end_of_initialisation_brings_an_interrogation(station, port, monkeypatch):
    monkeypatch.setattr(telecontrol, "RESCAN_GAP_S", 0.05)
    async with master(port, interrogation_period_s=3600) as record:
        await record.shows(EXPECTED)
        await station.call("set", "1/9", 44)
        await station.call("initialised", 1)
        await record.shows({"1/9": 44})
    assert [up for up, _ in record.links] == [True]


async def test_a_silent_station_is_noticed_and_its_standby_takes_over(station, port):
    with reserved_port() as standby_port:
        async with peer("c104_peer") as standby:
            await standby.call("serve", standby_port, {"1/9": ("M_ME_NB_1", 5)})
            keys = {"standby_port": standby_port, "keepalive_s": 0.1, "timeout_s": 1}
            async with master(port, ["1/9"], **keys) as record:
                await record.shows({"1/9": -1234})
                station.process.send_signal(signal.SIGSTOP)
                await record.goes_down(f"{port}: the device was silent for 1.1 s")
                await record.shows({"1/9": 5})


async def test_periodic_interrogations_are_all_that_the_master_asks_for(station, port):
    async with tapped(port) as (near, sent), master(near, ["1/9"], interrogation_period_s=0.02) as record:
        await until(lambda: len(record.values["1/9"]) >= 3)
    payloads = set()
    while sent:
        size = 2 + sent[1]
        payloads.add(sent[6:size].hex(" "))
        del sent[:size]
    assert payloads == {"", "64 01 06 00 01 00 00 00 00 14"}


async def test_a_probe_lists_what_the_station_sent_or_says_why_not(station, port):
    await station.call("set", "300/1", 2.5, "Invalid")
    found = await probe("127.0.0.1", port, id=65535, seconds=1)
    assert [value.address for value in found.values] == list(POINTS)
    assert {value.address: value.value for value in found.values} == EXPECTED | {"300/1": 2.5}
    assert [value.address for value in found.values if not value.good] == ["300/1"]
    with pytest.raises(OSError, match="common address 9 was refused"):
        await probe("127.0.0.1", port, id=9, seconds=30)


async def test_tls_checks_both_ends(port, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca")
    trustme.CA().cert_pem.write_to_path(tmp_path / "stranger")
    identity = authority.issue_cert("127.0.0.1")
    identity.cert_chain_pems[0].write_to_path(tmp_path / "cert")
    identity.private_key_pem.write_to_path(tmp_path / "key")
    files = {name: str(tmp_path / name) for name in ("ca", "cert", "key")}
    ours = {"cert_file": files["cert"], "key_file": files["key"]}
    async with peer("c104_peer") as station:
        await station.call("serve", port, SERVED, files)
        async with master(port, tls=TlsSettings(ca_file=files["ca"], **ours)) as record:
            await record.shows(EXPECTED)
        async with master(port, tls=TlsSettings(ca_file=tmp_path / "stranger", **ours)) as record:
            await record.goes_down("TLS failed")
        assert record.latest() == {}
