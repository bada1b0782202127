import asyncio

import numpy as np
import pytest
from pyc37.pdc import Pdc as Pyc37Client

from gridmargin.adapters.c37118 import C37118Settings, open_source
from gridmargin.adapters.c37118.configuration import Analog, DigitalWord, FormatWord
from gridmargin.simulator.devices.pdc import Pdc
from tests.support.deliveries import point_list, running, until
from tests.support.phasors import EPOCH, station


@pytest.mark.parametrize("cfg", [2, 3])
async def test_a_thousand_pmus_are_split_over_streams_and_each_keeps_its_values(cfg):
    others = {"analogs": (Analog("MW"),), "digitals": (DigitalWord(("CB",)),)}
    stations = [station(f"S{n}", ("V", "I"), **(others if n % 100 == 99 else {})) for n in range(1000)]
    magnitude, analog = np.arange(2000.0), np.arange(10.0)
    async with Pdc(stations, id_code=5) as pdc:
        assert [stream.id_code for stream in pdc.streams] == [5, 6]
        assert [each for stream in pdc.streams for each in stream.stations] == stations
        last = pdc.streams[-1]
        rows = ("im", "S999/I"), ("va", "S998/V", "rad"), ("p", "S999/MW"), ("status", "S999/CB")
        settings = C37118Settings(name="pdc", protocol="c37118", host=pdc.host, port=last.port, id=6, cfg=cfg)
        async with running(open_source(settings, point_list(*rows, source="pdc"))) as sink:
            arrays = {"analog": analog, "digital": np.arange(10)}
            await until(
                lambda: sink.readings, lambda: pdc.send(EPOCH + 0.5, magnitude, magnitude / 1e3, **arrays)
            )
        await until(lambda: not last.listeners)
    assert sink.readings[0].values == pytest.approx([1999, 1.996, 9, 1])
    assert sink.readings[0].time == EPOCH + 0.5


async def test_pyc37s_client_reads_the_stream():
    def fetch(port):
        client = Pyc37Client(pdc_id=1, pmu_ip="127.0.0.1", pmu_port=port)
        client.run()
        try:
            client.get_config()
            client.start()
            return client.get().get_measurements()["measurements"][0]
        finally:
            client.quit()

    # pyc37 refuses a floating-point frequency above 32.767 Hz, so this one is an integer.
    async with Pdc([station(format=FormatWord.POLAR | FormatWord.FLOAT_PHASORS)]) as pdc:
        fetching = asyncio.create_task(asyncio.to_thread(fetch, pdc.streams[0].port))
        await until(lambda: pdc.streams[0].listeners or fetching.done())
        pdc.send(EPOCH + 0.5, np.array([132e3]), np.array([-0.5]))
        got = await fetching
    assert (got["stat"], got["phasors"]) == ("ok", [(132e3, -0.5)])


def test_arrays_of_the_wrong_length_are_refused():
    with pytest.raises(ValueError, match="1 phasors"):
        Pdc([station()]).send(EPOCH, np.ones(2), np.ones(2))
