"""The limits of branches in the DC model, each as sign·flow ≤ bound."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from gridmargin.advisors.opf.dc.network import DcNetwork
from gridmargin.grid.arrays import Floats, Ints

TOLERANCE_MW = 1e-5  # a limit holds within this: a hundred times the tolerance of HiGHS


class Side(NamedTuple):
    """What a limit is called."""

    kind: Literal["thermal", "angle_high", "angle_low"]
    end: Literal["from", "to"] | None  # at which the MW enter


_SIDES = (Side("thermal", "from"), Side("thermal", "to"), Side("angle_high", None), Side("angle_low", None))


@dataclass(frozen=True, eq=False)
class DcLimits:
    """Every branch's limit on one side, then on the next. A missing limit is infinite."""

    branch: Ints
    sign: Floats
    bound_mw: Floats
    branches: int

    def excess(self, flows: Floats) -> Floats:
        """The MW by which each limit is broken."""
        return self.sign * flows[self.branch] - self.bound_mw

    def side(self, limit: int) -> Side:
        """The kind of one limit."""
        return _SIDES[limit // self.branches]

    def in_units(self, network: DcNetwork, limit: int, signed_mw: float) -> tuple[float, float]:
        """A value of sign·flow as the limit is stated, in MW or degrees, and the MW in one such unit."""
        if self.side(limit).kind == "thermal":
            return float(signed_mw), 1.0
        branch = self.branch[limit]
        mw_per_degree = float(np.radians(network.susceptance[branch]))
        angle = self.sign[limit] * signed_mw / mw_per_degree + network.grid.branches.shift_deg[branch]
        return float(angle), abs(mw_per_degree)

    def find(self, branch: int, kind: str, end: str | None) -> list[int]:
        """The limits of a branch that answer to this kind, and to this end if one is given."""
        return [
            limit
            for limit in range(branch, len(self.branch), self.branches)
            if self.side(limit).kind == kind
            and end in (None, self.side(limit).end)
            and np.isfinite(self.bound_mw[limit])
        ]


def normal_limits(network: DcNetwork) -> DcLimits:
    """The normal ratings and the limits on angle differences, which hold in the intact grid."""
    branches, size = network.grid.branches, np.abs(network.susceptance)
    rating, direction = _rating(network, branches.rating_mva), np.sign(network.susceptance)
    room = np.radians(
        [branches.angle_max_deg - branches.shift_deg, branches.shift_deg - branches.angle_min_deg]
    )
    angle = np.multiply(room, size, out=np.full(room.shape, np.inf), where=size > 0)
    one = np.ones(len(size))
    return _limits([one, -one, direction, -direction], [rating, rating, *angle])


def emergency_limits(network: DcNetwork) -> DcLimits:
    """The emergency ratings, which hold after an outage."""
    rating = _rating(network, network.grid.branches.emergency_mva)
    return _limits([np.ones(len(rating)), -np.ones(len(rating))], [rating, rating])


def _rating(network: DcNetwork, rating_mva: Floats) -> Floats:
    return np.where((rating_mva > 0) & (network.susceptance != 0), rating_mva, np.inf)


def _limits(signs: list[Floats], bounds: list[Floats]) -> DcLimits:
    count = len(signs[0])
    return DcLimits(
        np.tile(np.arange(count), len(signs)), np.concatenate(signs), np.concatenate(bounds), count
    )
