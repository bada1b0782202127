"""Generators' outputs, limits and costs in a linear program.

Any convex cost is a chain of segments that fill in the order of their slopes. A polynomial's segments are
laid anew around each solution, short near it and ever longer away from it, until the solution stands still.
So one simplex method, always warm, serves costs of every degree and gives exact multipliers.
"""

import numpy as np

from gridmargin.advisors.controls.costs import CostError, Costs
from gridmargin.advisors.highs import Lp
from gridmargin.advisors.opf.dc.network import DcNetwork
from gridmargin.grid.arrays import Floats

# The ends of the segments on either side of the solution, in per unit: from 1e-6 to 4.8.
_RADII = 1e-6 * 3.0 ** np.arange(15)
_SEGMENTS = 2 * len(_RADII) + 2
_PRICE_TOLERANCE = 1e-6  # per MWh: ten times the least difference of slopes that HiGHS tells apart


def output_range(network: DcNetwork) -> tuple[Floats, Floats]:
    """Each generator's least and most MW; both 0 if it is not running. Raises CostError if they cross."""
    gens = network.grid.gens
    low, high = np.where(network.running, gens.p_min_mw, 0), np.where(network.running, gens.p_max_mw, 0)
    if len(crossed := np.flatnonzero(low > high)):
        raise CostError(
            f"{network.grid.title_of(gens.ids[int(crossed[0])])}: its least MW are above its most"
        )
    # An infinite limit is replaced by more than the rest of the grid could give or take.
    both = np.concatenate([low, high, network.demand])
    far = 2 * np.abs(both[np.isfinite(both)]).sum() + network.grid.base_mva
    return np.maximum(low, -far), np.minimum(high, far)


def ramps_mw(network: DcNetwork, ramp: float) -> Floats:
    """How far each generator can move after an outage: a share of its capacity."""
    low, high = output_range(network)
    return ramp * np.maximum(np.abs(low), np.abs(high))


class Generation:
    """A column for each generator of the file. Raises CostError where a cost is not convex."""

    def __init__(self, lp: Lp, network: DcNetwork, costs: Costs | None, low: Floats, high: Floats) -> None:
        self._lp, self._radii = lp, _RADII * network.grid.base_mva
        self.low, self.high = low, high
        self.columns = lp.add_columns(len(low), 0, low, high)
        self._curved = np.zeros(0, np.int64)
        self.steepest = 1.0  # the largest marginal cost
        if costs is None:
            return
        curved = costs.polynomial[:, :-2].any(axis=1)
        lp.set_costs(self.columns, np.where(curved, 0, costs.polynomial[:, -2]))
        marginal = np.abs([costs.smooth(high, 1), *costs.slopes.T]) * (low < high)
        self.steepest = float(marginal.max(initial=1))
        for gen in np.flatnonzero((costs.lines > 0) & (low < high)).tolist():
            self._add_pieces(gen, costs, [p_mw for p_mw, _ in network.grid.gens.costs[gen].corners])
        self._curved = gens = np.flatnonzero(curved & (low < high))
        if len(gens):
            self._costs, ends = costs[gens], np.linspace(low[gens], high[gens], _SEGMENTS + 1)
            if len(concave := gens[(self._costs.smooth(ends, 2) < 0).any(axis=0)]):
                name = network.grid.title_of(network.grid.gens.ids[int(concave[0])])
                raise CostError(f"{name}: its cost is not convex between its MW limits")
            self._segments = lp.add_columns(_SEGMENTS * len(gens), 0, 0, 0)
            chains = np.column_stack([self.columns[gens], self._segments.reshape(_SEGMENTS, -1).T])
            lp.add_rows(chains, np.append(1, -np.ones(_SEGMENTS)), low[gens], low[gens])
            self._centre = np.full(len(gens), np.inf)
            self._lay(ends)

    @property
    def p_mw(self) -> Floats:
        """The outputs of the last solution."""
        return np.clip(self._lp.value[self.columns], self.low, self.high)

    def refine(self) -> bool:
        """Lay the polynomials' segments around the last solution. False if they are there already."""
        gens = self._curved
        if not len(gens):
            return False
        p_mw = self.p_mw[gens]
        moved = np.minimum(np.abs(p_mw - self._centre), 1e30)
        if ((moved < 1.5 * self._radii[0]) | (moved * self._curvature(p_mw) < _PRICE_TOLERANCE)).all():
            return False
        self._centre = p_mw
        offsets = np.concatenate([[-np.inf], -self._radii[::-1], [0], self._radii, [np.inf]])
        self._lay(np.clip(p_mw + offsets[:, None], self.low[gens], self.high[gens]))
        return True

    def _curvature(self, p_mw: Floats) -> Floats:
        """The larger of that here and that a little way off, since a quartic can have none at one point."""
        return np.maximum(self._costs.smooth(p_mw, 2), self._costs.smooth(p_mw + self._radii[-7], 2))

    def _lay(self, ends: Floats) -> None:
        self._lp.set_costs(self._segments, self._costs.smooth((ends[1:] + ends[:-1]) / 2, 1).ravel())
        self._lp.set_bounds(self._segments, 0, np.diff(ends, axis=0).ravel())

    def _add_pieces(self, gen: int, costs: Costs, corners_mw: list[float]) -> None:
        low, high = self.low[gen], self.high[gen]
        ends = np.unique(np.clip([low, *corners_mw, high], low, high))
        middles = (ends[1:] + ends[:-1]) / 2
        line = (np.outer(middles, costs.slopes[gen]) + costs.intercepts[gen]).argmax(axis=1)
        pieces = self._lp.add_columns(len(line), costs.slopes[gen, line], 0, np.diff(ends))
        self._lp.add_rows(np.append(self.columns[gen], pieces), [[1] + [-1] * len(line)], low, low)
