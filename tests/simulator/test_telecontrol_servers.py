"""The simulator's IEC 104 station and DNP3 outstation, read by our masters and by independent ones."""

import asyncio
from contextlib import suppress

import numpy as np
import pytest

from gridmargin.adapters.dnp3 import source as dnp3
from gridmargin.adapters.dnp3.settings import Dnp3Settings
from gridmargin.adapters.iec104 import source as iec104
from gridmargin.adapters.iec104.settings import Iec104Settings
from gridmargin.simulator.devices.dnp3_outstation import Dnp3Outstation
from gridmargin.simulator.devices.iec104_station import Iec104Station
from gridmargin.simulator.devices.telecontrol import Backlog
from tests.support.deliveries import PATIENCE_S
from tests.support.telecontrol import peer, recorded, reserved_port

AT = 1_800_000_000.25
# The server, the master, its settings, and the address at each position. The first two are statuses.
PROTOCOLS = {
    "iec104": (Iec104Station, iec104, Iec104Settings, lambda at: f"{1 + at % 3}/{70_000 - at}"),
    "dnp3": (
        Dnp3Outstation,
        dnp3,
        Dnp3Settings,
        lambda at: ("binary/4", "double/9")[at] if at < 2 else f"analog/{9000 - at - at // 400}",
    ),
}


@pytest.mark.parametrize("protocol", PROTOCOLS)
async def test_thousands_of_values_and_every_status_change_reach_our_master_across_a_restart(protocol):
    server_type, source, settings_type, address_at = PROTOCOLS[protocol]
    addresses = [address_at(at) for at in range(3000)]
    server = server_type(addresses, np.arange(3000) < 2, id=1)
    values = np.arange(3000) / 4
    values[:2] = 1
    server.publish(values)
    with reserved_port() as port:
        await server.start(port=port)
        settings = settings_type(name="rtu", host="127.0.0.1", port=port)
        async with recorded(source.open_source, settings, addresses) as record:
            await record.shows(dict(zip(addresses, values, strict=True)))
            values[3:] += 1
            values[4] = np.nan
            for state in (0, 1):
                values[:2] = state
                server.publish(values)
            await record.shows(dict(zip(addresses, values, strict=True)) | {addresses[4]: None})
            assert [record.values[address] for address in addresses[:3]] == [[1, 0, 1], [1, 0, 1], [0.5]]
            await server.close()
            server.publish(np.zeros(3000))
            await server.start(port=port)
            await record.shows(dict.fromkeys(addresses, 0))
        await server.close()
    assert record.rejections == []


async def heard_by(master, expected):
    with suppress(TimeoutError):
        async with asyncio.timeout(PATIENCE_S):
            while (heard := await master.call("heard")) != expected:  # noqa: ASYNC110
                await asyncio.sleep(0.02)
    assert heard == expected


async def test_lib60870_reads_the_station():
    station = Iec104Station(["7/1", "7/2", "7/70000", "7/3"], [True, False, False, False], id=7, steps=[3])
    station.publish([1, np.nan, -81.25, -9])
    port = await station.start()
    async with peer("c104_peer") as master:
        await master.call("connect", port, 7)
        await master.call("interrogate")
        await heard_by(master, {"1": [2, True], "2": [0, False], "70000": [-81.25, True], "3": [-9, True]})
        station.publish([0, 2.5, -81.25, 63])
        await heard_by(master, {"1": [1, True], "2": [2.5, True], "70000": [-81.25, True], "3": [63, True]})
    await station.close()


async def test_opendnp3_reads_the_outstation():
    analogs = {f"analog/{index}": [index / 4, True, 0] for index in range(1000)}
    outstation = Dnp3Outstation(["binary/3", "double/0", *analogs], np.arange(1002) < 2, id=10)
    values = np.r_[1, 1, np.arange(1000) / 4]
    outstation.publish(values)
    port = await outstation.start()
    async with peer("yadnp3_peer") as master:
        await master.call("connect", port)
        await heard_by(master, analogs | {"binary/3": [True, True, 0], "double/0": [2, True, 0]})
        values[:4] = 0, 0, np.nan, -2.5
        outstation.publish(values, AT)
        changes = {"binary/3": [False, True, AT], "double/0": [1, True, AT]}
        await heard_by(master, analogs | changes | {"analog/0": [0, False, AT], "analog/1": [-2.5, True, AT]})
    await outstation.close()


def test_the_backlog_of_a_slow_master_is_bounded_and_ends_at_the_present_state():
    backlog = Backlog(np.array([True, True, False]))
    backlog.add(np.array([True, False, False]), np.array([1.0, 0, 0]), 0)
    for step in range(5000):
        backlog.add(np.array([False, True, True]), np.array([1, step % 2, step]), step)
    changes = backlog.take()
    assert len(changes) < 2000
    assert (changes[-1].positions.tolist(), changes[-1].values.tolist()) == ([0, 1, 2], [1, 1, 4999])


def test_addresses_that_cannot_be_served_are_refused():
    with pytest.raises(ValueError, match="twice"):
        Iec104Station(["1/1", "1/01"], [False, False])
    with pytest.raises(ValueError, match="up to 65535"):
        Dnp3Outstation(["analog/65536"], [False])
