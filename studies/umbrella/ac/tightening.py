"""Boxes around the flows, and the cuts that they allow.

The relaxation asks only |I|²·|V|² ≥ P² + Q², so it can lose Mvar in a line that no true current would. Once P
and Q are boxed in, their squares lie under their chords, and so every true point has

    |I|²·(the least |V|²) ≤ (P_low + P_high)·P − P_low·P_high + (Q_low + Q_high)·Q − Q_low·Q_high
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.sparse import csr_array, vstack

from gridmargin.grid.arrays import Floats
from gridmargin.studies.umbrella.ac.conic import Cones
from gridmargin.studies.umbrella.ac.lifted import Lifted
from gridmargin.studies.umbrella.ac.relaxation import AXES, SdpRelaxation, flow_support


@dataclass(frozen=True, eq=False)
class Tightening:
    """What holds for every AC point of one relaxation's limits."""

    boxes: Floats  # by branch: how far the flow into its from end reaches along the AXES
    least_w: Floats  # by branch: the least |V|² at its from end
    rows: dict[int, tuple[csr_array, float]]  # by branch: its cut, as a row and an offset

    @property
    def cuts(self) -> list[Cones]:
        return _stacked(self.rows)

    def box(self, relaxation: SdpRelaxation, end: int) -> Floats:
        """The box at either end, in a relaxation that has these cuts and at least the same limits.

        With V_to = a·V + b·I and I_to = c·V + d·I, the flow at the to end is linear in |V|², S and |I|².
        """
        branch, lifted = end // 2, relaxation.lifted
        box: Floats = self.boxes[branch]
        if end % 2 == 0 or not np.isfinite(box).all():
            return box if end % 2 == 0 else np.full(len(AXES), np.inf)
        y_ff, y_ft, y_tf, y_tt = lifted.network.two_port[branch]
        a, b = -y_ff / y_ft, 1 / y_ft
        c, d = np.conj([y_tf + y_tt * a, y_tt * b])
        column = lifted.w[lifted.network.topology.from_bus[branch]]
        flows = np.array([p + 1j * q for p, q in product((box[0], -box[2]), (box[1], -box[3]))])
        squares = product(
            (relaxation.low[column], relaxation.high[column]),
            (0, np.abs(flows).max() ** 2 / self.least_w[branch]),
        )
        corners = np.ravel([a * c * w + a * d * flows + b * c * flows.conj() + b * d * i for w, i in squares])
        return np.array([corners.real.max(), corners.imag.max(), -corners.real.min(), -corners.imag.min()])


def tighten(relaxation: SdpRelaxation, earlier: Tightening | None = None) -> Tightening | None:
    """Box in one line after another, each with all the cuts so far. None if no point is left.

    An `earlier` tightening must be of the same limits, or of some of them.
    """
    lifted = relaxation.lifted
    columns = lifted.w[lifted.network.topology.from_bus]
    boxes, least, rows = np.full((len(columns), len(AXES)), np.inf), relaxation.low.copy(), {}
    if earlier is not None:
        boxes, rows = earlier.boxes.copy(), earlier.rows.copy()
        np.maximum.at(least, columns[lifted.lines], earlier.least_w[lifted.lines])
    unlimited = set(np.flatnonzero(relaxation.low == lifted.low).tolist())
    for branch in lifted.lines.tolist():
        convex, column = relaxation.convex_set(_stacked(rows)), int(columns[branch])
        if column in unlimited:
            unlimited.remove(column)
            down = -lifted.rows(columns[[branch]]).toarray()[0]
            least[column] = max(least[column], -convex.support(down).bound)
        reach = [flow_support(lifted, convex, 2 * branch, angle).bound for angle in AXES]
        boxes[branch] = np.minimum(boxes[branch], reach)
        if least[column] == np.inf or (boxes[branch] == -np.inf).any():
            return None
        if np.isfinite(boxes[branch]).all():
            rows[branch] = _cut(lifted, 2 * branch, boxes[branch], least[column])
    return Tightening(boxes, least[columns], rows)


def _stacked(rows: dict[int, tuple[csr_array, float]]) -> list[Cones]:
    if not rows:
        return []
    weights, offsets = zip(*rows.values(), strict=True)
    return [Cones("positive", csr_array(vstack(weights)), np.array(offsets))]


def _cut(lifted: Lifted, end: int, box: Floats, least_w: float) -> tuple[csr_array, float]:
    (p_high, q_high), (p_low, q_low), flow = box[:2], -box[2:], lifted.flows[[end]]
    row = (
        (p_low + p_high) * flow.real + (q_low + q_high) * flow.imag - least_w * lifted.squared_currents[[end]]
    )
    size = 1 + float(box @ box)
    return row / size, float(-p_low * p_high - q_low * q_high) / size
