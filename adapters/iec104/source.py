"""IEC 104 as a source of measurements, and as something to probe."""

import re
from functools import partial

from gridmargin.adapters.iec104.master import converse
from gridmargin.adapters.iec104.settings import GLOBAL_ADDRESS, Iec104Settings
from gridmargin.adapters.source import Probe, Source
from gridmargin.adapters.telecontrol import TelecontrolSource, locate_points, probe_device
from gridmargin.adapters.tls import TlsSettings
from gridmargin.grid.points import PointList

_ADDRESS = re.compile(r"\s*([0-9]{1,10})\s*/\s*([0-9]{1,10})\s*")
_LAST_OBJECT = 2**24 - 1


def parse_address(text: str) -> tuple[int, int]:
    """The common address and the information object address. Raises ValueError with the cause."""
    match = _ADDRESS.fullmatch(text)
    if match is None:
        raise ValueError(f"the IEC 104 address {text!r} is not COMMON_ADDRESS/IOA, such as 1/4001")
    station, item = int(match[1]), int(match[2])
    if station >= GLOBAL_ADDRESS:
        raise ValueError(f"the common address in {text!r} is over {GLOBAL_ADDRESS - 1}")
    if item > _LAST_OBJECT:
        raise ValueError(f"the information object address in {text!r} is over {_LAST_OBJECT}")
    return station, item


def open_source(settings: Iec104Settings, points: PointList) -> Source:
    """The source for the points that name it. Raises InputError for malformed addresses; does no I/O."""
    positions = locate_points(points, settings.name, lambda text, _: "{}/{}".format(*parse_address(text)))
    stations = sorted({parse_address(address)[0] for address in positions}) or [settings.id]
    return TelecontrolSource(settings, positions, partial(converse, settings, stations))


async def probe(
    host: str, port: int, *, id: int = 1, seconds: float = 5.0, tls: TlsSettings | None = None
) -> Probe:
    """Interrogate common address `id` and listen. Raises OSError or TimeoutError if nothing answers."""
    settings = Iec104Settings(name="probe", host=host, port=port, id=id, tls=tls)
    return await probe_device(settings, partial(converse, settings, [id]), seconds)
