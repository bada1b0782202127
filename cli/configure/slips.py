"""Points that are valid, but probably not what their author meant."""

from collections import defaultdict
from collections.abc import Iterator

from gridmargin.daemon.config.setup import MQTT_SOURCES, Setup
from gridmargin.grid.errors import Problem
from gridmargin.grid.points import Kind, PointList

# No voltage transducer is better or worse than this (pu). Outside it, the sigma is in another unit.
_VM_SIGMAS = (5e-5, 0.1)
# The best class of metering is 0.1 %, and protection cores are within 10 %.
_ACCURACIES = (2e-4, 0.1)
_WIDEST_VM_DEADBAND = 0.05  # pu: half of the usual band of voltages
_ANGLES = (Kind.VA, Kind.IA)


def likely_slips(setup: Setup) -> list[Problem]:
    """One warning for each sort of slip, at its first line."""
    points, found = setup.points, defaultdict(list)
    protocols = {source.name: source.protocol for source in setup.config.source}
    readers: dict[tuple[object, ...], tuple[int, ...]] = {}
    for point, source in enumerate(points.source):
        for cause in _slips_of(points, point, protocols.get(source)):
            found[cause].append(point)
        if source not in MQTT_SOURCES:
            is_angle = protocols[source] == "c37118" and points.kind[point] in _ANGLES
            meaning = (points.kind[point], points.table[point], points.element[point])
            if readers.setdefault((source, points.address[point], is_angle), meaning) != meaning:
                found["an earlier point reads the same address as something else"].append(point)
    return [
        Problem(
            points.path,
            int(points.line[first]),
            f"point {points.names[first]}{f' and {len(others):,} more' if others else ''}: {cause}",
        )
        for cause, (first, *others) in found.items()
    ]


def _slips_of(points: PointList, point: int, protocol: str | None) -> Iterator[str]:
    kind, unit, unscaled = int(points.kind[point]), points.unit[point], points.scale[point] == 1
    if protocol == "c37118" and unscaled:
        if kind == Kind.VM and unit != "V-ln":
            yield f"a C37.118 phasor is in volts line to neutral (V-ln), but the unit is {unit} with no scale"
        if kind == Kind.IM and unit != "A":
            yield f"a C37.118 phasor is in amperes, but the unit is {unit} with no scale"
    if protocol in ("iec104", "dnp3") and kind == Kind.TAP and unscaled and points.offset[point] == 0:
        yield "a tap usually comes as a step position: give it a scale and an offset, or the kind position"
    if protocol is None and points.address[point]:
        yield "it has an address but no source, so it is expected over MQTT"
    if kind == Kind.VM and not _VM_SIGMAS[0] <= points.sigma[point] * points.per_unit[point] <= _VM_SIGMAS[1]:
        yield f"sigma is in the point's unit, {unit}, and no voltage meter has one of that size"
    accuracy = points.accuracy[point]
    if kind in _ANGLES and accuracy > 0:
        yield "an angle's error does not grow with its reading: give it a sigma, and no accuracy_pct"
    elif 0 < accuracy < _ACCURACIES[0]:
        yield "accuracy_pct is in percent, and no meter is that good: write 1 for 1 %, not 0.01"
    elif accuracy > _ACCURACIES[1]:
        yield "accuracy_pct is the error in percent of the reading, and no meter is that bad"
    if kind == Kind.VM and points.deadband[point] * points.per_unit[point] > _WIDEST_VM_DEADBAND:
        yield f"deadband is in the point's unit, {unit}, and one of that size would hide a voltage violation"
