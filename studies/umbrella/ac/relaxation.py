"""The semidefinite relaxation of one state under some of its limits, and the proofs that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from gridmargin.grid.arrays import Floats
from gridmargin.studies.umbrella.ac.conic import Cones, ConvexSet, Support
from gridmargin.studies.umbrella.ac.lifted import Lifted
from gridmargin.studies.umbrella.ac.limits import Limit

MARGIN = 1e-5  # pu: a proof leaves at least this much room, ten times what Ipopt may pass a limit by
AXES = np.pi / 2 * np.arange(4)  # the directions of +P, +Q, −P and −Q

_MOST_DIRECTIONS = 16  # for one rating, beyond the axes


class Certificate(NamedTuple):
    """Whether a limit is proved out of reach. If not, the relaxed point that came nearest, if there is one.

    An empty set proves nothing: it is inside every limit, also those that make it empty.
    """

    proved: bool
    point: Floats | None = None


@dataclass(frozen=True, eq=False)
class SdpRelaxation:
    """A convex set that holds every AC point inside these limits, provided that such points obey the cuts."""

    lifted: Lifted
    low: Floats
    high: Floats
    cones: tuple[Cones, ...]

    @classmethod
    def under(cls, lifted: Lifted, limits: Sequence[Limit], cuts: Sequence[Cones] = ()) -> "SdpRelaxation":
        low, high = lifted.low.copy(), lifted.high.copy()
        for limit in limits:
            if limit.quantity in ("voltage", "active", "reactive"):
                column, bound = _variable(lifted, limit)
                if limit.sign > 0:
                    high[column] = min(high[column], bound)
                else:
                    low[column] = max(low[column], bound)
        cones = (*lifted.cones, *_bounds(lifted, low, high), *_branch_limits(lifted, limits), *cuts)
        return cls(lifted, low, high, cones)

    def convex_set(self, cuts: Sequence[Cones] = ()) -> ConvexSet:
        return ConvexSet([*self.cones, *cuts], self.lifted.reach(self.low, self.high))


def linear_verdict(lifted: Lifted, convex: ConvexSet, limit: Limit) -> Certificate:
    """For any limit but a rating: one solve."""
    if limit.quantity == "angle":
        if not _is_half_plane(limit):
            return Certificate(False)
        row, bound = _angle_row(lifted, limit), 0.0
    else:
        column, bound = _variable(lifted, limit)
        row = lifted.rows(np.array([column]))
    support = convex.support(limit.sign * row.toarray()[0])
    return Certificate(-np.inf < support.bound < limit.sign * bound - MARGIN, support.point)


def rating_verdict(lifted: Lifted, convex: ConvexSet, limit: Limit, box: Floats) -> Certificate:
    """The largest |S| is no convex problem, so S is fenced in by tangents until they lie inside the rating.

    `box` holds the bounds along the AXES that are known already.
    """
    angles, bounds, point = np.append(AXES, 2 * np.pi), np.append(box, box[0]), None
    while True:
        radii = sector_radii(angles, bounds)
        worst = int(radii.argmax())
        if radii[worst] < limit.bound - MARGIN:
            return Certificate(True)
        if len(angles) > len(AXES) + _MOST_DIRECTIONS:
            return Certificate(False, point)
        middle = (angles[worst] + angles[worst + 1]) / 2
        support = flow_support(lifted, convex, limit.at, middle)
        point = support.point
        if point is None or abs((lifted.flows[[limit.at]] @ point)[0]) > limit.bound - MARGIN:
            return Certificate(False, point)
        angles, bounds = np.insert(angles, worst + 1, middle), np.insert(bounds, worst + 1, support.bound)


def flow_support(lifted: Lifted, convex: ConvexSet, end: int, angle: float) -> Support:
    """How far the flow into a branch end reaches in one direction of the complex plane."""
    return convex.support((lifted.flows[[end]].toarray()[0] * np.exp(-1j * angle)).real)


def sector_radii(angles: Floats, bounds: Floats) -> Floats:
    """The largest |S| between each two directions, at most 90° apart, given how far S goes in each."""
    width, reach = np.diff(angles), np.clip(bounds, 0.0, 1e100)
    one, other = reach[:-1], reach[1:]
    corner = np.hypot(one, (other - one * np.cos(width)) / np.sin(width))
    # Where the corner lies outside the sector, the nearer tangent closes it alone.
    alone = np.minimum(one, other) / np.maximum(np.cos(width), 1e-100)
    radii: Floats = np.minimum(corner, np.where(width < np.pi / 3, alone, np.inf))
    return radii


def _variable(lifted: Lifted, limit: Limit) -> tuple[int, float]:
    if limit.quantity == "voltage":
        return int(lifted.w[limit.at]), limit.bound * abs(limit.bound)
    return int((lifted.p if limit.quantity == "active" else lifted.q)[limit.at]), limit.bound


def _is_half_plane(limit: Limit) -> bool:
    """Inside ±90°, θ ≤ bound says the same as Im(W·exp(−j·bound)) ≤ 0."""
    return abs(limit.bound) < np.pi / 2


def _angle_row(lifted: Lifted, limit: Limit) -> csr_array:
    topology = lifted.network.topology
    product = lifted.products(topology.from_bus[[limit.at]], topology.to_bus[[limit.at]])
    return csr_array((product * np.exp(-1j * limit.bound)).imag)


def _bounds(lifted: Lifted, low: Floats, high: Floats) -> list[Cones]:
    fixed = np.flatnonzero(low == high)
    above, below = (np.flatnonzero(np.isfinite(side) & (low != high)) for side in (low, high))
    return [
        Cones("zero", lifted.rows(fixed), -low[fixed]),
        Cones("positive", lifted.rows(above), -low[above]),
        Cones("positive", lifted.rows(below, -1.0), high[below]),
    ]


def _branch_limits(lifted: Lifted, limits: Sequence[Limit]) -> list[Cones]:
    cones = []
    if angles := [each for each in limits if each.quantity == "angle" and _is_half_plane(each)]:
        rows = vstack([-each.sign * _angle_row(lifted, each) for each in angles])
        cones.append(Cones("positive", csr_array(rows), np.zeros(len(angles))))
    if ratings := [each for each in limits if each.kind == "thermal"]:
        flows, count = lifted.flows[[each.at for each in ratings]], len(ratings)
        stacked = csr_array(vstack([0 * flows.real, flows.real, flows.imag]))
        offset = np.outer([each.bound for each in ratings], [1.0, 0.0, 0.0]).ravel()
        cones.append(Cones("second_order", stacked[np.arange(3 * count).reshape(3, -1).T.ravel()], offset, 3))
    return cones
