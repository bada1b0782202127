"""The rows that Kirchhoff's current law makes of the meters inside a substation.

What generators, loads, converters and metered switches bring to some nodes of a merged bus, the branches and
shunts at those nodes take. The metered switches divide a merged bus into *sections*. Sections whose
injections all have meters are joined into regions, and each region gives one row, in which the switches
inside it cancel. Each of those switches then gives one more, for the sections behind it.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gridmargin.estimators.measurements.cuts import CutList, Cuts
from gridmargin.estimators.measurements.injection_meters import ANY_NUMBER, InjectionMeters
from gridmargin.estimators.measurements.switchyard import Grouped, Switchyard
from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.points import Kind, PointList, Table
from gridmargin.grid.schedule import running_links
from gridmargin.kernel import native


@dataclass(frozen=True, eq=False)
class Balances:
    """Row k reads `constant[k]` plus factor·value over the terms from `first[k]` to the next row's first."""

    terminal: Ints
    first: Ints
    point: Ints
    factor: Floats
    constant: Floats
    cuts: Cuts

    def terms_of(self, row: int) -> slice:
        """The terms of one row."""
        return slice(self.first[row], self.first[row + 1] if row + 1 < len(self.first) else None)


def find_balances(yard: Switchyard, points: PointList, lead: Ints, link: Ints, inside: Bools) -> Balances:
    """The rows of the points marked `inside`, given each point's lead and link. Some points get none."""
    rows = _Rows(yard, points)
    if inside.any():
        on_dc, on_shunt = np.flatnonzero(points.table == Table.DC), points.table == Table.SHUNT
        idle = (link >= 0) & ~(np.append(yard.closed, False)[link] & yard.topology.energised[lead])
        idle[on_dc] = ~running_links(yard.grid)[points.element[on_dc]]
        for point in np.flatnonzero(inside & idle).tolist():
            rows.add(rows.cuts.cut(lead.item(point)), [point], [1.0])
        for point in np.flatnonzero(inside & on_shunt).tolist():
            rows.add(rows.cuts.cut(lead.item(point), shunts=(points.element.item(point),)), [point], [-1.0])
        inside = inside & ~idle & ~on_shunt
        for kind in (Kind.P, Kind.Q):
            rows.add_powers(kind, inside & (points.kind == kind), link)
        for point in np.flatnonzero(inside & (points.kind == Kind.IM)).tolist():
            rows.add_current(point, lead.item(point), link.item(point))
    return rows.finish()


class _Rows:
    def __init__(self, yard: Switchyard, points: PointList) -> None:
        self._yard, self._points, self.cuts = yard, points, CutList(yard)
        self._terminal: list[int] = []
        self._terms: list[int] = []  # how many each row has
        self._constant: list[float] = []
        self._point: list[int] = []
        self._factor: list[float] = []
        self._partings: dict[int, dict[int, frozenset[int]]] = {}

    def finish(self) -> Balances:
        return Balances(
            terminal=np.array(self._terminal, np.int64),
            first=np.cumsum([0, *self._terms])[:-1],
            point=np.array(self._point, np.int64),
            factor=np.array(self._factor),
            constant=np.array(self._constant),
            cuts=self.cuts.finish(),
        )

    def add(self, terminal: int, points: list[int], factors: list[float], constant: float = 0.0) -> None:
        self._terminal.append(terminal)
        self._terms.append(len(points))
        self._constant.append(constant)
        self._point += points
        self._factor += factors

    def add_powers(self, kind: Kind, mine: Bools, link: Ints) -> None:
        yard, lead = self._yard, self._yard.topology.lead
        meters = InjectionMeters(yard, self._points, kind, mine & (link < 0))
        through: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))  # by lead and link
        for point in np.flatnonzero(mine & (link >= 0)).tolist():
            through[lead.item(yard.from_bus[link[point]])][link.item(point)].append(point)
        self._add_whole_buses(meters, list(through))
        if through:
            joining = yard.closed.copy()
            joining[link[mine & (link >= 0)]] = False
            section = native.components(len(lead), yard.from_bus[joining], yard.to_bus[joining])
            terms = Grouped(meters.node, len(lead))
            for bus, links in through.items():
                for region, inner in self._regions(bus, section, meters):
                    self._add_region(bus, region, inner, links, meters, terms.among(sorted(region)))

    def _add_whole_buses(self, meters: InjectionMeters, divided: list[int]) -> None:
        """The rows of the merged buses with no metered link, all at once: one for each way."""
        lead = self._yard.topology.lead
        ways = np.full(len(lead), ANY_NUMBER)
        np.minimum.at(ways, lead, meters.ways)
        ways[divided] = 0
        terms = np.flatnonzero(meters.way < ways[lead[meters.node]])
        key = lead[meters.node[terms]] * ANY_NUMBER + meters.way[terms]
        # A row goes by its first point, so a DC link's, which serves both of its ends, comes last.
        order = np.lexsort((self._points.table[meters.point[terms]] == Table.DC, key))
        terms = terms[order]
        keys, row, count = np.unique(key[order], return_inverse=True, return_counts=True)
        bus, way = np.divmod(keys, ANY_NUMBER)
        constant = np.bincount(row, meters.constant[terms], len(keys)).astype(np.float64)
        for node in meters.fixed_nodes:
            constant[bus == lead[node]] += meters.fixed(node, way[bus == lead[node]])
        self._terminal += (len(lead) + bus).tolist()
        self._terms += count.tolist()
        self._constant += constant.tolist()
        self._point += meters.point[terms].tolist()
        self._factor += meters.factor[terms].tolist()

    def _regions(self, bus: int, section: Ints, meters: InjectionMeters) -> list[tuple[frozenset[int], int]]:
        """The nodes of each region, with −1, and those behind each link inside a region, with that link."""
        yard, regions = self._yard, []
        nodes: dict[int, set[int]] = defaultdict(set)
        for node in yard.nodes.at(bus):
            nodes[section.item(node)].add(node)
        unvisited = {each for each, members in nodes.items() if meters.ways[list(members)].all()}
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
                regions.append((frozenset(nodes[each]), link))
                nodes[parent] |= nodes[each]
        return regions

    def _add_region(
        self,
        bus: int,
        region: frozenset[int],
        inner: int,
        links: dict[int, list[int]],
        meters: InjectionMeters,
        terms: list[int],
    ) -> None:
        """A row for each meter of the `inner` link, or else for each way to measure all that comes in."""
        yard, nodes = self._yard, np.array(sorted(region))
        inward = {
            each: (yard.to_bus.item(each) in region) - (yard.from_bus.item(each) in region) for each in links
        }
        edge = sorted((each for each in links if inward[each]), key=lambda each: each != inner)
        ways = min([int(meters.ways[nodes].min()), *(len(links[each]) for each in edge)])
        for row in range(len(links[inner]) if inner >= 0 else ways % ANY_NUMBER):
            way = row if inner < 0 else 0
            points = [links[each][row if each == inner else way] for each in edge]
            signs = np.where(self._points.at_to_end[points], -1.0, 1.0) * [inward[each] for each in edge]
            own = [term for term in terms if meters.way[term] == way]
            constant = float(meters.constant[own].sum() + meters.fixed(nodes, way).sum())
            factors = [*signs.tolist(), *meters.factor[own].tolist()]
            self.add(self.cuts.into(bus, region), points + meters.point[own].tolist(), factors, constant)

    def add_current(self, point: int, bus: int, link: int) -> None:
        """A link's current follows from the voltages if only branches and shunts lie on one side of it."""
        yard = self._yard
        if bus not in self._partings:
            self._partings[bus] = yard.partings(bus)
        if (beyond := self._partings[bus].get(link)) is None:
            return
        sides = sorted((beyond, frozenset(yard.nodes.at(bus)) - beyond), key=len)
        if passive := [side for side in sides if not yard.injects[list(side)].any()]:
            ends, shunts = (tuple(sorted(each.among(passive[0]))) for each in (yard.ends, yard.shunts))
            alone = len(ends) == 1 and not shunts
            self.add(
                2 * yard.topology.size + ends[0] if alone else self.cuts.cut(bus, ends, shunts),
                [point],
                [1.0],
            )
