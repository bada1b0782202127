"""The ways to measure each node's injection: by its own meters, or by all of its elements' together."""

import numpy as np

from gridmargin.estimators.measurements.switchyard import Switchyard
from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.points import Kind, PointList, Table
from gridmargin.grid.schedule import running_links

ANY_NUMBER = 1 << 30  # of ways to measure an injection that is known without a meter


class InjectionMeters:
    """Terms of P or of Q. Those of one `node` and `way` add up to that node's injection, less `fixed`.

    Ways share no meter: the k-th meters of a node's elements make one together.
    """

    def __init__(self, yard: Switchyard, points: PointList, kind: Kind, mine: Bools) -> None:
        grid, n = yard.grid, yard.topology.size
        gens, loads, links, dead = grid.gens, grid.loads, grid.dc_links, ~yard.topology.energised
        # The elements are the generators, the loads, and each DC link's two converters.
        node = np.concatenate([gens.bus, loads.bus, np.stack([links.from_bus, links.to_bus], axis=1).ravel()])
        # On a dead node even one that is out of service should read nothing.
        counts = [gens.in_service | dead[gens.bus], loads.in_service | dead[loads.bus]]
        counted = np.concatenate([*counts, np.repeat(running_links(grid), 2)])
        point = np.flatnonzero(mine & (points.table != Table.BUS))
        table, element = points.table[point], points.element[point]
        first_link = len(gens.bus) + len(loads.bus)
        element = np.select(
            [table == Table.GEN, table == Table.LOAD],
            [element, len(gens.bus) + element],
            first_link + 2 * element + points.at_to_end[point],
        )
        factor, constant = np.where(table == Table.GEN, 1.0, -1.0), np.zeros(len(point))
        if kind == Kind.P and len(on_link := np.flatnonzero(table == Table.DC)):
            # A converter with no meter of its own takes the other one's, less the losses.
            link, at_to_end = np.divmod(element[on_link] - first_link, 2)
            arrives = 1 - links.loss_share[link] * np.where(links.p_mw[link] >= 0, 1, -1)
            other, across = first_link + 2 * link + 1 - at_to_end, np.where(at_to_end, 1 / arrives, arrives)
            loss = links.loss_mw[link] / grid.base_mva / np.where(at_to_end, arrives, 1)
            lacking = ~np.isin(other, element)
            point, element = np.append(point, point[on_link][lacking]), np.append(element, other[lacking])
            factor, constant = np.append(factor, across[lacking]), np.append(constant, -loss[lacking])

        own = np.flatnonzero(mine & (points.table == Table.BUS))
        self.own_ways: Ints = np.bincount(points.element[own], minlength=n)
        together = np.full(n, ANY_NUMBER)
        np.minimum.at(together, node[counted], np.bincount(element, minlength=len(node))[counted])
        together[yard.supplied | ((together == ANY_NUMBER) & (self.own_ways > 0))] = 0
        self.ways: Ints = self.own_ways + together

        rank = _ranks(element)
        kept = counted[element] & (rank < together[node[element]])
        self.point: Ints = np.append(own, point[kept])
        self.node: Ints = np.append(points.element[own], node[element[kept]])
        self.way: Ints = np.append(_ranks(points.element[own]), (self.own_ways[node[element]] + rank)[kept])
        self.factor: Floats = np.append(np.ones(len(own)), factor[kept])
        self.constant: Floats = np.append(np.zeros(len(own)), constant[kept])
        fixed = grid.buses.fixed_mva / grid.base_mva * ~dead
        self._fixed: Floats = fixed.real if kind == Kind.P else fixed.imag

    def fixed(self, node: Ints, way: Ints | int) -> Floats:
        """What these nodes inject besides their terms in a way. A node's own meter sees that too."""
        return self._fixed[node] * (way >= self.own_ways[node])

    @property
    def fixed_nodes(self) -> Ints:
        """The nodes that have a fixed injection."""
        return np.flatnonzero(self._fixed)


def _ranks(keys: Ints) -> Ints:
    """For each key, how many equal ones come before it."""
    order = np.argsort(keys, kind="stable")
    ranks = np.empty(len(keys), np.int64)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return ranks
