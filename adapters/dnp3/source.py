"""DNP3 as a source of measurements, and as something to probe."""

import re
from functools import partial

from gridmargin.adapters.dnp3.master import converse
from gridmargin.adapters.dnp3.settings import Dnp3Settings
from gridmargin.adapters.source import Probe, Source
from gridmargin.adapters.telecontrol import TelecontrolSource, locate_points, probe_device
from gridmargin.adapters.tls import TlsSettings
from gridmargin.grid.points import INDICATIONS, Kind, PointList

_ADDRESS = re.compile(r"\s*(analog|binary|double)\s*/\s*([0-9]{1,12})\s*")
_LAST_INDEX = 2**32 - 1


def parse_address(text: str) -> tuple[str, int]:
    """The type of input and its index. Raises ValueError with the cause."""
    match = _ADDRESS.fullmatch(text.lower())
    if match is None:
        raise ValueError(f"the DNP3 address {text!r} is not analog/INDEX, binary/INDEX or double/INDEX")
    if int(match[2]) > _LAST_INDEX:
        raise ValueError(f"the index in {text!r} is over {_LAST_INDEX}")
    return match[1], int(match[2])


def _point_address(text: str, kind: Kind) -> str:
    table, index = parse_address(text)
    if table != "analog" and kind not in INDICATIONS:
        raise ValueError(f"{text!r} is only ever 0 or 1, so it cannot measure {kind.name.lower()}")
    return f"{table}/{index}"


def open_source(settings: Dnp3Settings, points: PointList) -> Source:
    """The source for the points that name it. Raises InputError for malformed addresses; does no I/O."""
    positions = locate_points(points, settings.name, _point_address)
    return TelecontrolSource(settings, positions, partial(converse, settings))


async def probe(
    host: str,
    port: int,
    *,
    id: int = 1,
    seconds: float = 5.0,
    master: int = 1,
    tls: TlsSettings | None = None,
) -> Probe:
    """Poll outstation `id` as `master`. Raises OSError or TimeoutError if nothing answers."""
    settings = Dnp3Settings(name="probe", host=host, port=port, id=id, master=master, tls=tls)
    return await probe_device(settings, partial(converse, settings), seconds)
