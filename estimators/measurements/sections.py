"""The rows of a merged bus that has meters on its closed switches.

The metered switches divide it into *sections*. Sections whose injections all have meters are joined into
regions, and each region gives one row, in which the switches inside it cancel. Each of those switches then
gives one more, for the sections behind it.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridmargin.estimators.measurements.cuts import Part, part_of
from gridmargin.estimators.measurements.injection_meters import ANY_NUMBER, InjectionMeters
from gridmargin.estimators.measurements.switchyard import Grouped, Switchyard
from gridmargin.grid.arrays import Ints
from gridmargin.grid.points import Kind, PointList
from gridmargin.kernel import native


class Row(NamedTuple):
    """It reads `constant` plus factor·value over its points, and equals the flow into `part`.

    A current's row has factors for an offset too: the power that is injected on the side of that part.
    """

    part: Part
    points: list[int]
    factors: list[float]
    constant: float = 0.0
    offsets: list[complex] | None = None
    constant_offset: complex = 0j


class Sections:
    """The rows of the meters on one grid's closed links."""

    def __init__(
        self,
        yard: Switchyard,
        points: PointList,
        meters: Mapping[Kind, InjectionMeters],
        metered: Ints,
        link: Ints,
    ) -> None:
        """`metered` are the points on closed links, and `link` has the link of every point."""
        self._yard, self._points, self._meters = yard, points, meters
        self._metered, self._link = metered, link

    @cached_property
    def _by_bus(self) -> Grouped:
        topology = self._yard.topology
        return Grouped(topology.lead[self._yard.from_bus[self._link[self._metered]]], topology.size)

    @cached_property
    def _terms(self) -> dict[Kind, Grouped]:
        return {kind: Grouped(each.node, self._yard.topology.size) for kind, each in self._meters.items()}

    @cached_property
    def _section(self) -> dict[Kind, Ints]:
        yard, sections = self._yard, {}
        for kind in self._meters:
            joining = yard.closed.copy()
            joining[self._link[self._metered[self._points.kind[self._metered] == kind]]] = False
            sections[kind] = native.components(
                yard.topology.size, yard.from_bus[joining], yard.to_bus[joining]
            )
        return sections

    def rows(self, bus: int) -> list[Row]:
        """All the rows of one merged bus."""
        links: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))  # by kind and link
        for point in self._metered[self._by_bus.at(bus)].tolist():
            links[self._points.kind.item(point)][self._link.item(point)].append(point)
        rows = [
            row
            for kind in self._meters
            for region, inner in self._regions(bus, kind)
            for row in self._of_region(bus, kind, region, inner, links[kind])
        ]
        partings = self._yard.partings(bus) if links[Kind.IM] else {}
        for link, points in links[Kind.IM].items():
            rows += [
                row
                for point in points
                if link in partings
                for row in self._of_current(bus, partings[link], point)
            ]
        return rows

    def _regions(self, bus: int, kind: Kind) -> Iterator[tuple[frozenset[int], int]]:
        """The nodes of each region, with −1, and those behind each link inside a region, with that link."""
        yard, section, ways = self._yard, self._section[kind], self._meters[kind].ways
        nodes: dict[int, set[int]] = defaultdict(set)
        for node in yard.nodes.at(bus):
            nodes[section.item(node)].add(node)
        unvisited = {each for each, members in nodes.items() if ways[list(members)].all()}
        while unvisited:
            root = max(sorted(unvisited), key=lambda each: len(nodes[each]))
            unvisited.remove(root)
            tree = [(root, root, -1)]  # each section, with the one before it and the link between
            for near, _, _ in tree:
                for link, node in yard.links_at(sorted(nodes[near]), closed=True):
                    if (far := section.item(node)) in unvisited:
                        unvisited.remove(far)
                        tree.append((far, near, link))
            for each, parent, link in reversed(tree):
                yield frozenset(nodes[each]), link
                nodes[parent] |= nodes[each]

    def _injected(self, kind: Kind, nodes: list[int], way: int) -> tuple[list[int], list[float], float]:
        """The points, their factors and the constant that add up to these nodes' injection."""
        meters = self._meters[kind]
        terms = [term for term in self._terms[kind].among(nodes) if meters.way[term] == way]
        constant = meters.constant[terms].sum() + meters.fixed(np.array(nodes), way).sum()
        return meters.point[terms].tolist(), meters.factor[terms].tolist(), float(constant)

    def _of_region(
        self, bus: int, kind: Kind, region: frozenset[int], inner: int, links: Mapping[int, list[int]]
    ) -> Iterator[Row]:
        """A row for each meter of the `inner` link, or else for each way to measure all that comes in."""
        yard, nodes = self._yard, sorted(region)
        inward = {
            each: (yard.to_bus.item(each) in region) - (yard.from_bus.item(each) in region) for each in links
        }
        edge = sorted((each for each in links if inward[each]), key=lambda each: each != inner)
        ways = min([int(self._meters[kind].ways[nodes].min()), *(len(links[each]) for each in edge)])
        for row in range(len(links[inner]) if inner >= 0 else ways % ANY_NUMBER):
            way = row if inner < 0 else 0
            through = [links[each][row if each == inner else way] for each in edge]
            signs = np.where(self._points.at_to_end[through], -1.0, 1.0) * [inward[each] for each in edge]
            points, factors, constant = self._injected(kind, nodes, way)
            yield Row(part_of(yard, bus, region), through + points, signs.tolist() + factors, constant)

    def _of_current(self, bus: int, beyond: frozenset[int], point: int) -> Iterator[Row]:
        """A link's current follows from the voltages and one side's injections, if those have meters."""
        yard = self._yard
        sides = [sorted(side) for side in (beyond, frozenset(yard.nodes.at(bus)) - beyond)]
        known = [side for side in sides if all(each.ways[side].all() for each in self._meters.values())]
        if known:
            side = min(known, key=lambda side: (np.count_nonzero(yard.injects[side]), len(side)))
            (at_p, by_p, p), (at_q, by_q, q) = (self._injected(kind, side, 0) for kind in (Kind.P, Kind.Q))
            part = part_of(yard, bus, frozenset(side), as_cut=bool(at_p or at_q or p or q), is_current=True)
            offsets = [0j, *by_p, *(1j * factor for factor in by_q)]
            yield Row(
                part, [point, *at_p, *at_q], [1.0] + [0.0] * len(at_p + at_q), 0.0, offsets, complex(p, q)
            )
