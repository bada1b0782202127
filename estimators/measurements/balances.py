"""The rows that Kirchhoff's current law makes of the meters inside a substation.

What generators, loads, converters and metered switches bring to some nodes of a merged bus, the branches and
shunts at those nodes take.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from gridmargin.estimators.measurements.cuts import BusCut, CutList, Cuts
from gridmargin.estimators.measurements.injection_meters import ANY_NUMBER, InjectionMeters
from gridmargin.estimators.measurements.sections import Row, Sections
from gridmargin.estimators.measurements.switchyard import Switchyard
from gridmargin.grid.arrays import Bools, Complexes, Floats, Ints
from gridmargin.grid.points import Kind, PointList, Table
from gridmargin.grid.schedule import running_links

_ARRANGEMENTS_KEPT = 4  # for each merged bus with metered switches, on average


@dataclass(frozen=True, eq=False)
class Balances:
    """Row k reads `constant[k]` plus factor·value over the terms from `first[k]` to the next row's first."""

    terminal: Ints
    first: Ints
    point: Ints
    factor: Floats
    constant: Floats
    # The same for the offsets of currents, as `kernel/src/meters.hpp` defines them.
    offset: Complexes
    constant_offset: Complexes
    cuts: Cuts

    def terms_of(self, row: int) -> slice:
        """The terms of one row."""
        return slice(self.first[row], self.first[row + 1] if row + 1 < len(self.first) else None)


def find_balances(
    yard: Switchyard, points: PointList, lead: Ints, link: Ints, inside: Bools, known: dict[int, list[Row]]
) -> Balances:
    """The rows of the points marked `inside`, given each point's lead and link. Some points get none.

    `known` keeps the rows of stations from one call to the next, since a switching changes only one.
    """
    rows = _Rows(yard, points)
    if not inside.any():
        return rows.finish()
    on_dc, on_shunt = np.flatnonzero(points.table == Table.DC), points.table == Table.SHUNT
    idle = (link >= 0) & ~(np.append(yard.closed, False)[link] & yard.topology.energised[lead])
    idle[on_dc] = ~running_links(yard.grid)[points.element[on_dc]]
    for point in np.flatnonzero(inside & idle).tolist():
        rows.add(Row(BusCut(lead.item(point)), [point], [1.0]))
    for point in np.flatnonzero(inside & on_shunt).tolist():
        rows.add(Row(BusCut(lead.item(point), shunts=(points.element.item(point),)), [point], [-1.0]))

    inside = inside & ~idle & ~on_shunt
    on_elements, on_links = inside & (link < 0), np.flatnonzero(inside & (link >= 0))
    meters = {
        kind: InjectionMeters(yard, points, kind, on_elements & (points.kind == kind))
        for kind in (Kind.P, Kind.Q)
    }
    divided = np.unique(lead[on_links])
    for each in meters.values():
        rows.add_whole_buses(each, divided)
    if len(known) > _ARRANGEMENTS_KEPT * len(divided):
        known.clear()
    if len(divided):
        sections = Sections(yard, points, meters, on_links, link)
        for bus, mark in zip(
            divided.tolist(), _marks(yard, list(meters.values()))[divided].tolist(), strict=True
        ):
            if mark not in known:
                known[mark] = sections.rows(bus)
            for row in known[mark]:
                rows.add(row)
    return rows.finish()


def _marks(yard: Switchyard, meters: list[InjectionMeters]) -> Ints:
    """For each lead, a hash of all that its rows depend on. The sums wrap round at 2⁶⁴."""
    lead, closed, marks = (
        yard.topology.lead,
        np.flatnonzero(yard.closed),
        np.zeros(yard.topology.size, np.int64),
    )
    nodes, fixed = np.arange(len(lead)), yard.grid.buses.fixed_mva
    parts: list[tuple[Ints, Ints, Ints | int]] = [
        (nodes, nodes, 1 + yard.injects + 2 * (1e6 * np.abs(fixed)).astype(np.int64)),
        (yard.from_bus[closed], closed, 1),
    ]
    for each in meters:
        parts += [(nodes, nodes, each.ways), (each.node, each.point, 1 + each.way)]
    for number, (node, key, weight) in enumerate(parts):
        np.add.at(marks, lead[node], _random(number, 1 << int(key.max(initial=0)).bit_length())[key] * weight)
    return marks


@cache
def _random(seed: int, count: int) -> Ints:
    return np.random.default_rng(seed).integers(1, 2**63, count)


class _Rows:
    def __init__(self, yard: Switchyard, points: PointList) -> None:
        self._yard, self._points, self._cuts = yard, points, CutList(yard)
        self._terminal: list[int] = []
        self._terms: list[int] = []  # how many each row has
        self._constant: list[float] = []
        self._point: list[int] = []
        self._factor: list[float] = []
        self._with_offsets: list[tuple[int, int, Row]] = []  # each one's place, and its first term's

    def finish(self) -> Balances:
        offset, constant_offset = (np.zeros(len(each), np.complex128) for each in (self._point, self._terms))
        for place, first, row in self._with_offsets:
            offset[first : first + len(row.points)], constant_offset[place] = row.offsets, row.constant_offset
        return Balances(
            terminal=np.array(self._terminal, np.int64),
            first=np.cumsum([0, *self._terms])[:-1],
            point=np.array(self._point, np.int64),
            factor=np.array(self._factor),
            constant=np.array(self._constant),
            offset=offset,
            constant_offset=constant_offset,
            cuts=self._cuts.finish(),
        )

    def add(self, row: Row) -> None:
        if row.offsets is not None:
            self._with_offsets.append((len(self._terms), len(self._point), row))
        self._terminal.append(self._cuts.terminal(row.part))
        self._terms.append(len(row.points))
        self._constant.append(row.constant)
        self._point += row.points
        self._factor += row.factors

    def add_whole_buses(self, meters: InjectionMeters, divided: Ints) -> None:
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
