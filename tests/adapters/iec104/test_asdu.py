"""Decoding of IEC 104 messages, against tshark and the standard's own layout."""

import random
import struct
from contextlib import suppress
from datetime import UTC, datetime
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

import pytest

from gridmargin.adapters.iec104.asdu import decode_asdu
from tests.support.cases import outside_path
from tests.support.telecontrol import tshark

VALUE_FIELDS = ("siq.spi", "diq.dpi", "vti.v", "normval", "scalval", "float")
BAD_FIELDS = (".iv", ".nt", ".bl", ".ov", ".t")


def shown_fields(element):
    return {field.get("name"): field.get("show") for field in element.iter("field")}


def tagged(year, month, day, hour, minute, *, summer=False, invalid=False):
    """A single point with a full time tag, 1.5 s into the minute."""
    tag = struct.pack("<HBBBBB", 1500, minute | invalid << 7, hour | summer << 7, day, month, year)
    return bytes([30, 1, 3, 0, 1, 0, 5, 0, 0, 1]) + tag


@pytest.mark.parametrize(
    ("capture", "count"),
    [("ndpi/IEC104.pcap", 35), ("wireshark/IEC104_SQ.pcapng", 64), ("wireshark/iec104.pcap", 108)],
)
def test_public_captures_decode_as_in_tshark(capture, count):
    theirs, stream = [], b""
    tree = tshark(outside_path("iec104") / capture, "iec60870_104 && tcp.srcport == 2404", "-T", "pdml")
    for packet in ElementTree.fromstring(tree).findall("packet"):
        stream += bytes.fromhex(shown_fields(packet)["tcp.payload"].replace(":", ""))
        for asdu in packet.findall("proto[@name='iec60870_asdu']"):
            header = shown_fields(asdu)
            for item in asdu.findall("field[@name='']") if int(header["iec60870_asdu.typeid"]) < 45 else []:
                fields = {name.partition(".")[2]: shown for name, shown in shown_fields(item).items()}
                if any(name in fields for name in VALUE_FIELDS):
                    theirs.append((header["iec60870_asdu.addr"], fields))
    ours = []
    while stream:
        frame, stream = stream[: 2 + stream[1]], stream[2 + stream[1] :]
        ours += decode_asdu(frame[6:], UTC).samples if frame[6:] else []
    assert len(ours) == len(theirs) == count
    for sample, (station, fields) in zip(ours, theirs, strict=True):
        value = next(float(fields[name]) for name in VALUE_FIELDS if name in fields)
        bad = any(shown == "1" for name, shown in fields.items() if name[3:] in BAD_FIELDS)
        if "diq.dpi" in fields:
            value, bad = {1: (0, bad), 2: (1, bad)}.get(value, (float("nan"), True))
        assert (sample.address, sample.good) == (f"{station}/{fields['ioa']}", not bad)
        assert sample.value == pytest.approx(value, rel=1e-5, nan_ok=True)
        if "cp56time" in fields:
            clock = datetime.strptime(fields["cp56time"][:-7] + "Z", "%b %d, %Y %H:%M:%S.%f%z")
            assert sample.time == pytest.approx(clock.timestamp(), abs=1e-4, rel=0)
        else:
            assert sample.time is None


@pytest.mark.parametrize(
    ("zone", "clock", "summer", "utc"),
    [
        ("Europe/Berlin", (26, 10, 25, 2, 30), True, "2026-10-25T00:30"),  # the hour that repeats
        ("Europe/Berlin", (26, 10, 25, 2, 30), False, "2026-10-25T01:30"),
        ("Europe/Berlin", (26, 7, 1, 12, 0), False, "2026-07-01T11:00"),  # standard time all year
        ("Europe/Dublin", (26, 7, 1, 12, 0), True, "2026-07-01T11:00"),  # its winter is the shifted season
        ("Europe/Dublin", (26, 1, 1, 12, 0), False, "2026-01-01T12:00"),
        ("Australia/Lord_Howe", (26, 1, 1, 12, 0), True, "2026-01-01T01:00"),  # southern, by half an hour
        ("Etc/GMT-1", (26, 7, 1, 12, 0), True, "2026-07-01T10:00"),
        ("UTC", (126, 7, 1, 12, 0), False, "2026-07-01T12:00"),
    ],
)
def test_time_tags_follow_the_zone_and_the_summer_time_bit(zone, clock, summer, utc):
    (sample,) = decode_asdu(tagged(*clock, summer=summer), ZoneInfo(zone)).samples
    assert sample.time == datetime.fromisoformat(utc + "Z").timestamp() + 1.5


@pytest.mark.parametrize(
    "message",
    [
        tagged(26, 7, 1, 12, 0, invalid=True),
        tagged(0, 0, 0, 0, 0),
        tagged(26, 2, 30, 12, 0),
        bytes([2, 1, 3, 0, 1, 0, 5, 0, 0, 1, 0, 0, 7]),  # a short tag, with no date
    ],
)
def test_a_useless_time_tag_does_not_cost_the_value(message):
    assert decode_asdu(message, UTC).samples == [("1/5", 1, True, None)]


def test_normalised_values_step_by_two_to_the_minus_fifteen():
    raw = [-32768, -1, 16384, 32767]
    message = bytes([21, 0x84, 1, 0, 1, 0, 9, 0, 0]) + struct.pack("<4h", *raw)
    assert [sample.value * 32768 for sample in decode_asdu(message, UTC).samples] == raw


def test_a_message_of_any_other_length_than_its_objects_is_refused():
    message = tagged(26, 7, 1, 12, 0)
    for damaged in [message[:size] for size in range(len(message))] + [message + b"\0"]:
        with pytest.raises(ValueError, match="message of"):
            decode_asdu(damaged, UTC)


def test_random_messages_decode_or_are_refused():
    chance = random.Random(104)
    good = []
    for _ in range(20_000):
        start = bytes([chance.randrange(40), chance.choice([1, 2, 0x82])])
        with suppress(ValueError):
            asdu = decode_asdu(start + chance.randbytes(chance.randrange(24)), ZoneInfo("Europe/Berlin"))
            good += [sample.value for sample in asdu.samples if sample.good]
    assert len(good) > 30
    assert all(abs(value) < float("inf") for value in good)
