"""C37.118 streams to test with."""

import numpy as np

from gridmargin.adapters.c37118.configuration import (
    Analog,
    Configuration,
    DigitalWord,
    FormatWord,
    Phasor,
    Station,
    configuration_frames,
)
from gridmargin.adapters.c37118.data import DataFrame, DataLayout
from gridmargin.adapters.c37118.frames import FrameType

EPOCH = 1_700_000_000


def station(name="NORTH", phasors=("V",), **others):
    return Station(name, 1, tuple(Phasor(each) for each in phasors), **others)


def sample(configuration, **given):
    """A sample with magnitudes 100, 200, … and angles 0.1, 0.2, …, but for what is given."""
    stations = configuration.stations
    steps = 1.0 + np.arange(sum(len(each.phasors) for each in stations))
    arrays = {
        "stat": np.zeros(len(stations), int),
        "magnitude": 100 * steps,
        "angle_rad": 0.1 * steps,
        "frequency_hz": np.full(len(stations), 60.0),
        "rocof_hz_s": np.zeros(len(stations)),
        "analog": np.zeros(sum(len(each.analogs) for each in stations)),
        "digital": np.zeros(sum(len(each.digitals) for each in stations), int),
    }
    given = {key: np.array(value) if key in arrays else value for key, value in given.items()}
    return DataFrame(**({"time": EPOCH} | arrays | given))


def data_bytes(configuration, **given):
    return DataLayout(configuration).encode(sample(configuration, **given)).encode()


def configuration_bytes(configuration, kind=FrameType.CFG2, **options):
    return b"".join(frame.encode() for frame in configuration_frames(configuration, kind, **options))


def every_format(rng, cfg3):
    """A stream with a station in each of the 16 formats, in random order, and a sample for it."""
    stations = []
    for bits in rng.permutation(16).tolist():
        integer = FormatWord.FLOAT_PHASORS not in FormatWord(bits)
        phasors = tuple(
            Phasor(f"PH{n}", bool(n % 2), 2.0 + n if integer else 1.0, 0.25 * (cfg3 and integer))
            for n in range(rng.integers(1, 4))
        )
        scaled = cfg3 and FormatWord.FLOAT_ANALOGS not in FormatWord(bits)
        analogs = tuple(Analog(f"AN{n}", 0.5, 10.0) if scaled else Analog(f"AN{n}") for n in range(bits % 3))
        digitals = (DigitalWord(tuple(f"D{n}" for n in range(16))),) * int(rng.integers(2))
        stations.append(Station(f"S{bits}", bits + 1, phasors, analogs, digitals, FormatWord(bits), 50))
    configuration = Configuration(7, tuple(stations), 50)
    shape = sample(configuration)
    return configuration, sample(
        configuration,
        time=EPOCH + 0.02,
        magnitude=rng.uniform(30_000, 60_000, len(shape.magnitude)),
        angle_rad=rng.uniform(-2.8, 2.8, len(shape.magnitude)),
        frequency_hz=rng.uniform(49, 51, 16),
        rocof_hz_s=rng.uniform(-1, 1, 16),
        analog=rng.integers(-900, 900, len(shape.analog)).astype(float),
        digital=rng.integers(0, 1 << 16, len(shape.digital)),
    )


def chunks(data, rng, longest):
    at = 0
    while at < len(data):
        for size in rng.integers(1, longest + 1, 64).tolist():
            yield data[at : at + size]
            at += size
