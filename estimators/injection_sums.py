"""Bus injections that are measured in parts: by generator and load, or by each of several coupled busbars."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.points import Kind, PointList, Table

_Terms = list[tuple[int, float]]  # points, and the sign of each in a sum


@dataclass(frozen=True, eq=False)
class InjectionSums:
    """Sum k is `constant[k]` plus sign·value over the terms from `first[k]` to the next sum's first."""

    bus: Ints
    first: Ints
    point: Ints
    sign: Floats
    constant: Floats

    def points_of(self, index: int) -> Ints:
        """The points of one sum."""
        return self.point[self.first[index] : self.first[index + 1] if index + 1 < len(self.first) else None]


def sum_injections(grid: Grid, points: PointList, lead: Ints, parts: Bools) -> InjectionSums:
    """Combine the points marked in `parts` into the whole injections of merged buses.

    A sum needs a meter on every bus that injects, or else on each of that bus's generators and loads in
    service. Where all of them have second meters, those make a second sum.
    """
    meters: dict[tuple[int, int, int], list[int]] = defaultdict(list)
    for point in np.flatnonzero(parts).tolist():
        meters[int(points.kind[point]), int(points.table[point]), int(points.element[point])].append(point)
    elements = _elements_by_bus(grid) if meters else {}
    members: dict[int, list[int]] = defaultdict(list)
    for bus in sorted(set(elements) | {element for _, table, element in meters if table == Table.BUS}):
        members[int(lead[bus])].append(bus)

    sums: list[tuple[int, _Terms, float]] = []
    for kind, fixed in ((Kind.P, grid.buses.fixed_mva.real), (Kind.Q, grid.buses.fixed_mva.imag)):
        for node, buses in members.items():
            ways = [
                _ways_to_measure(bus, kind, elements, meters, fixed[bus] / grid.base_mva) for bus in buses
            ]
            ways = [each for bus, each in zip(buses, ways, strict=True) if each or bus in elements]
            for chosen in zip(*ways, strict=False):
                terms = [term for terms, _ in chosen for term in terms]
                if terms:
                    sums.append((node, terms, sum(constant for _, constant in chosen)))
    return InjectionSums(
        bus=np.array([node for node, _, _ in sums], np.int64),
        first=np.cumsum([0] + [len(terms) for _, terms, _ in sums])[:-1],
        point=np.array([point for _, terms, _ in sums for point, _ in terms], np.int64),
        sign=np.array([sign for _, terms, _ in sums for _, sign in terms]),
        constant=np.array([constant for _, _, constant in sums]),
    )


def _elements_by_bus(grid: Grid) -> dict[int, list[tuple[Table, int]]]:
    """The generators and loads in service at each bus that injects."""
    elements: dict[int, list[tuple[Table, int]]] = {
        bus: [] for bus in np.flatnonzero(grid.buses.fixed_mva).tolist()
    }
    for table, listed in ((Table.GEN, grid.gens), (Table.LOAD, grid.loads)):
        for element in np.flatnonzero(listed.in_service).tolist():
            elements.setdefault(int(listed.bus[element]), []).append((table, element))
    return elements


def _ways_to_measure(
    bus: int,
    kind: Kind,
    elements: dict[int, list[tuple[Table, int]]],
    meters: dict[tuple[int, int, int], list[int]],
    fixed: float,
) -> list[tuple[_Terms, float]]:
    """Independent measurements of one bus's injection: its own meters, then its elements' together."""
    ways: list[tuple[_Terms, float]] = [
        ([(point, 1.0)], 0.0) for point in meters.get((kind, Table.BUS, bus), [])
    ]
    signed = [
        [(point, 1.0 if table == Table.GEN else -1.0) for point in meters.get((kind, table, element), [])]
        for table, element in elements.get(bus, [])
    ]
    return ways + [(list(terms), fixed) for terms in zip(*signed, strict=False)]
