"""`probe`: what a device sends, and a point list to start from."""

import asyncio
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from gridmargin.adapters.source import Probe, ProbedValue
from gridmargin.cli.output.files import refuse_to_overwrite
from gridmargin.cli.output.terminal import (
    ANSWERED,
    NO_ANSWER,
    Record,
    Refusal,
    answer,
    complain,
    counted,
    printable,
    table,
)
from gridmargin.grid.formats.point_file import write_points
from gridmargin.reports.documents import plain

_PLACE = re.compile(r"(?:\[(?P<v6>[^\]\s]+)\]|(?P<host>[^:\s/]+)):(?P<port>[0-9]{1,5})")
_LAST_PORT = 65535


@dataclass(frozen=True)
class ProbeTarget:
    """Whom to ask, and how."""

    protocol: str
    place: str  # HOST:PORT
    id: int
    master: int
    udp: bool


def probe_device(device: ProbeTarget, seconds: float, points: Path | None, as_json: bool) -> int:
    """Listen, and print the last value of each address."""
    place = _PLACE.fullmatch(device.place)
    if place is None or not 0 < int(place["port"]) <= _LAST_PORT:
        raise Refusal(f"{device.place!r} is not HOST:PORT, such as 127.0.0.1:4712 or [::1]:4712")
    if points is not None:
        refuse_to_overwrite(points)
    try:
        found = asyncio.run(_listen(device, place["v6"] or place["host"], int(place["port"]), seconds))
    except ValidationError as error:
        fault = error.errors()[0]
        raise Refusal(
            f"the {fault['loc'][0]} of a {device.protocol} device: {fault['msg'].lower()}"
        ) from None
    except UnicodeError:
        raise Refusal(f"{device.place!r} does not start with a host name") from None
    except OSError as error:
        complain([f"error: {error}"])
        if as_json:
            answer({"status": "unreachable", "reason": str(error), "frames": 0, "values": []}, True, _lines)
        return NO_ANSWER
    if points is not None:
        write_points(points, (row for value in found.values for row in _starter_rows(device.protocol, value)))
        complain(
            [f"Wrote {points}. Fill in each point's kind and element, and delete the rows you do not need."]
        )
    answer({"status": "answered"} | plain(found), as_json, _lines)
    return ANSWERED


async def _listen(device: ProbeTarget, host: str, port: int, seconds: float) -> Probe:
    if device.protocol == "c37118":
        from gridmargin.adapters import c37118

        return await c37118.probe(
            host, port, id=device.id, seconds=seconds, transport="udp" if device.udp else "tcp"
        )
    if device.protocol == "iec104":
        from gridmargin.adapters.iec104 import source as iec104

        return await iec104.probe(host, port, id=device.id, seconds=seconds)
    from gridmargin.adapters.dnp3 import source as dnp3

    return await dnp3.probe(host, port, id=device.id, seconds=seconds, master=device.master)


def _lines(document: Record) -> Iterator[str]:
    yield from table(
        {"address": "", "value": ".7g", "angle deg": ".3f", "unit": "", "quality": ""},
        (
            [
                each["address"],
                each["value"],
                each["angle_deg"],
                each["unit"],
                "good" if each["good"] else "BAD",
            ]
            for each in document["values"]
        ),
    )
    yield ""
    count = counted(len(document["values"]), "address", "addresses")
    yield f"{count} in {counted(document['frames'], 'frame')}."


def _starter_rows(protocol: str, value: ProbedValue) -> Iterator[dict[str, object]]:
    """As much of a point as the device tells. No device knows which element of the grid file it measures."""
    kinds = {
        "V": [("vm", "V-ln"), ("va", "deg")],
        "A": [("im", "A"), ("ia", "deg")],
        "Hz": [],
        "Hz/s": [],
    }.get(value.unit or "", [("status" if value.address.startswith(("binary/", "double/")) else "", "")])
    name = re.sub(r"[\s/]+", "_", printable(value.address))
    for kind, unit in kinds:
        yield {
            "point": f"{protocol.upper()}_{name}" if len(kinds) == 1 else f"{name}_{kind.upper()}",
            "kind": kind,
            "element": "",
            "end": "",
            "unit": unit,
            "source": protocol,
            "address": value.address,
        }
