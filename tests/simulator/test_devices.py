import asyncio
import time

import numpy as np
import pytest

from gridmargin.adapters.c37118 import C37118Settings, open_source
from gridmargin.adapters.dnp3 import source as dnp3
from gridmargin.adapters.dnp3.settings import Dnp3Settings
from gridmargin.adapters.iec104 import source as iec104
from gridmargin.adapters.iec104.settings import Iec104Settings
from gridmargin.grid.formats.point_file import build_points
from gridmargin.simulator.devices.servers import UnservableError, device_for, loopback
from tests.support.brokers import free_port
from tests.support.deliveries import Deliveries, point_list, until
from tests.support.station import station
from tests.support.telemetry import point


async def test_every_sort_of_c37118_point_reads_back_as_it_was_sent():
    rows = {
        ("vm", "North/VA"): 1.02,
        ("va", "North/VA"): -12.5,
        ("va", "South 2/V1", "rad"): 0.25,
        ("im", "South 2/IA+IB+IC"): 0.7,
        ("ia", "South 2/IA+IB+IC"): 170.0,
        ("p", "North/MW"): -81.25,
        **{("status", f"South 2/CB{n}"): float(n % 3 == 0) for n in range(18)},
        ("status", "North/CB"): 1.0,
    }
    points, values = point_list(*rows, source="pdc"), np.array(list(rows.values()))
    settings = C37118Settings(name="pdc", protocol="c37118", host="127.0.0.1", port=free_port(), id=7)
    device, sink = device_for(settings, points, 30), Deliveries()
    await device.start()
    client = asyncio.create_task(open_source(settings, points).run(sink))
    try:
        await until(lambda: sink.readings, lambda: device.send(values, time.time()))
    finally:
        client.cancel()
        await device.close()
    np.testing.assert_allclose(sink.readings[0].values, values, rtol=1e-5)
    assert sink.rejections == []


@pytest.mark.parametrize(
    ("adapter", "settings_type", "addresses"),
    [
        (iec104, Iec104Settings, ["1/1", "1/2", "1/3", "1/4"]),
        (dnp3, Dnp3Settings, ["analog/1", "analog/2", "binary/3", "analog/4"]),
    ],
    ids=["iec104", "dnp3"],
)
async def test_positions_and_regulator_states_read_back_as_they_were_sent(adapter, settings_type, addresses):
    cells = [("position", "branch:transformer"), ("position", "shunt:bank"), ("regulating", "gen:small")]
    rows = [point(*each) for each in (*cells, ("p_max", "gen:small"))]
    rows = [row | {"source": "rtu", "address": each} for row, each in zip(rows, addresses, strict=True)]
    points, values = build_points(station(), rows), np.array([-2, 300, 1, 27.5])
    settings = settings_type(name="rtu", host="127.0.0.1", port=free_port())
    device, sink, heard = device_for(settings, points, 30), Deliveries(), {}
    device.send(values, time.time())
    await device.start()
    client = asyncio.create_task(adapter.open_source(settings, points).run(sink))
    try:
        await until(lambda: sum(len(each.points) for each in sink.readings) >= len(values))
    finally:
        client.cancel()
        await device.close()
    for each in sink.readings:
        heard |= dict(zip(each.points.tolist(), each.values.tolist(), strict=True))
    assert heard == dict(enumerate(values))


@pytest.mark.parametrize("host", ["0.0.0.0", "192.0.2.1", "pdc.example", "::"])
def test_only_loopback_is_served(host):
    with pytest.raises(UnservableError, match="loopback"):
        loopback(host)
