import struct
from dataclasses import replace

import numpy as np
import pytest

from gridmargin.adapters.c37118 import frames as frames_module
from gridmargin.adapters.c37118.configuration import (
    MAX_CFG3_BYTES,
    Configuration,
    ConfigurationReader,
    FormatWord,
    Phasor,
    Station,
    configuration_frames,
)
from gridmargin.adapters.c37118.data import DataLayout
from gridmargin.adapters.c37118.frames import (
    MAX_BODY_BYTES,
    Command,
    Damage,
    FrameError,
    FrameScanner,
    FrameType,
    WireFrame,
    read_command,
    read_text,
)
from tests.support.cases import outside_path
from tests.support.phasors import EPOCH, chunks, data_bytes, every_format, sample, station

ONE = Configuration(1, (station(),))


def example(name):
    [frame] = FrameScanner().feed(outside_path(f"c37118/example_frames/{name}.bin").read_bytes())
    return frame


def test_the_standards_own_example_reads_as_it_is_printed_there():
    configuration = ConfigurationReader().read(example("cfg2"))
    layout = DataLayout(configuration)
    got = layout.decode(example("data"))
    assert (configuration.id_code, configuration.rate, configuration.stations[0].name) == (
        7734,
        30,
        "Station A",
    )
    assert got.magnitude == pytest.approx([134_000, 134_000, 134_000, 500], rel=1e-3)
    assert np.degrees(got.angle_rad) == pytest.approx([0, -120, 120, 0], abs=0.01)
    assert (*got.frequency_hz, *got.analog, *got.digital) == (62.5, 100, 1000, 10000, 0x3C12)
    assert layout.encode(got) == example("data")
    assert read_command(example("command")) is Command.DATA_ON
    assert read_text(example("header").body).startswith("Hello")
    two = DataLayout(ConfigurationReader().read(example("cfg2_two_pmus"))).decode(example("data_two_pmus"))
    assert two.magnitude.tolist() == 2 * got.magnitude.tolist()


@pytest.mark.parametrize("kind", [FrameType.CFG1, FrameType.CFG2, FrameType.CFG3])
@pytest.mark.parametrize("seed", range(5))
def test_mixed_formats_survive_a_round_trip(kind, seed):
    configuration, sent = every_format(np.random.default_rng(seed), cfg3=kind is FrameType.CFG3)
    reader = ConfigurationReader()
    *partial, read = [
        reader.read(each) for each in configuration_frames(configuration, kind, fragment_bytes=97)
    ]
    assert not any(partial)
    assert bool(partial) == (kind is FrameType.CFG3)
    got = DataLayout(read).decode(DataLayout(configuration).encode(sent))
    assert got.time == sent.time
    assert got.magnitude == pytest.approx(sent.magnitude, abs=3)
    assert got.angle_rad == pytest.approx(sent.angle_rad, abs=1e-4)
    assert got.frequency_hz == pytest.approx(sent.frequency_hz, abs=5.1e-4)
    assert got.rocof_hz_s == pytest.approx(sent.rocof_hz_s, abs=5.1e-3)
    assert (got.analog.tolist(), got.digital.tolist()) == (sent.analog.tolist(), sent.digital.tolist())


def decode_phasor(number_format, layout, *fields):
    configuration = Configuration(1, (Station("S", 1, (Phasor("V"),), format=FormatWord(number_format)),))
    got = DataLayout(configuration).decode(
        WireFrame(FrameType.DATA, 1, struct.pack(f">2x{layout}4x", *fields))
    )
    return got.magnitude[0], got.angle_rad[0]


@pytest.mark.parametrize(
    "phasor",
    [(0, "hh", -0x8000, -0x8000), (1, "Hh", 5, -0x8000), (2, "ff", np.nan, 1), (3, "ff", np.inf, 0)],
)
def test_absent_phasors_read_nan(phasor):
    assert np.isnan(decode_phasor(*phasor)).all()


def test_an_integer_polar_magnitude_is_unsigned_and_may_be_0x8000():
    assert decode_phasor(1, "Hh", 0x8000, -10_000) == (32768, -1)


def test_absent_values_are_encoded_as_absent_in_every_format():
    configuration, sent = every_format(np.random.default_rng(0), cfg3=False)
    names = ("magnitude", "frequency_hz", "analog")
    layout = DataLayout(configuration)
    got = layout.decode(
        layout.encode(replace(sent, **{name: getattr(sent, name) * np.nan for name in names}))
    )
    assert all(np.isnan(getattr(got, name)).all() for name in names)


def test_float_phasors_ignore_the_cfg2_scale():
    [frame] = configuration_frames(
        Configuration(1, (Station("S", 1, (Phasor("V", scale=9.0),)),)), FrameType.CFG2
    )
    assert ConfigurationReader().read(frame).stations[0].phasors[0].scale == 1


def test_the_largest_time_base_gives_exact_times():
    layout = DataLayout(replace(ONE, time_base=0xFFFFFF))
    frame = layout.encode(sample(ONE))
    assert layout.decode(replace(frame, fraction=4026532)).time == pytest.approx(
        EPOCH + 0.24, abs=3e-7, rel=0
    )
    with pytest.raises(FrameError, match="fraction of a second"):
        DataLayout(ONE).decode(replace(frame, fraction=4026532))


def test_a_missing_cfg3_fragment_is_refused_and_the_next_whole_set_is_read():
    fragments = configuration_frames(ONE, FrameType.CFG3, fragment_bytes=10)
    reader = ConfigurationReader()
    reader.read(fragments[0])
    with pytest.raises(FrameError, match="fragment"):
        reader.read(fragments[2])
    assert [reader.read(each) for each in fragments][-1] == ONE


def test_endless_cfg3_fragments_meet_a_limit():
    reader = ConfigurationReader()
    with pytest.raises(FrameError, match="over the limit"):
        for index in range(1, MAX_CFG3_BYTES // 60_000 + 2):
            reader.read(WireFrame(FrameType.CFG3, 1, index.to_bytes(2) + bytes(60_000)))


def test_what_fits_no_frame_is_refused():
    with pytest.raises(FrameError, match="a frame holds"):
        WireFrame(FrameType.HEADER, 1, bytes(MAX_BODY_BYTES + 1)).encode()
    with pytest.raises(FrameError, match="longer than 16"):
        configuration_frames(Configuration(1, (station("X" * 17),)), FrameType.CFG2)


@pytest.mark.parametrize(
    ("raw", "text"), [(b" A  B   ", "A B"), (b"AB\0junk", "AB"), (b"S\xfcd", "Süd"), (b"A\x1b[2J", "A [2J")]
)
def test_names_lose_their_padding_and_control_characters(raw, text):
    assert read_text(raw) == text


def test_any_one_damaged_byte_costs_only_its_own_frame_under_any_chunking():
    rng = np.random.default_rng(3)
    sent = [data_bytes(ONE, time=EPOCH + n) for n in range(12)]
    for position in range(len(sent[0])):
        for flip in (0x01, 0x20, 0x80, 0xFF):
            damaged = bytearray(sent[2])
            damaged[position] ^= flip
            scanner = FrameScanner()
            pieces = chunks(b"".join([*sent[:2], damaged, *sent[3:]]), rng, int(rng.choice([1, 20, 500])))
            found = [each for piece in pieces for each in scanner.feed(piece)]
            assert isinstance(found.pop(2), Damage)
            assert [frame.encode() for frame in found] == sent[:2] + sent[3:]


def test_a_cut_datagram_is_not_joined_to_the_next():
    scanner, data = FrameScanner(), data_bytes(ONE)
    assert scanner.feed_datagram(data[:20]) == [Damage("a datagram ends inside a frame")]
    assert [frame.encode() for frame in scanner.feed_datagram(data)] == [data]


def test_a_stream_of_false_starts_takes_linear_work(monkeypatch):
    checked = []
    real = frames_module.crc_hqx
    monkeypatch.setattr(
        frames_module, "crc_hqx", lambda data, crc: checked.append(len(data)) or real(data, crc)
    )
    noise = b"\xaa\x01\xff\xfc" * 250_000
    assert len(FrameScanner().feed(noise)) == 1
    assert sum(checked) < 8 * len(noise)
