"""Names for what the search found, with the likely cause of each bad point."""

from math import pi, sqrt

import numpy as np

from gridmargin.estimators.findings import Cause, RejectedPoint
from gridmargin.estimators.screening import Screening
from gridmargin.grid.arrays import Floats
from gridmargin.grid.model import Grid
from gridmargin.grid.points import Kind, PointList, Table

# Slips of a unit prefix or a per-unit base, and between line and phase quantities.
_SCALES = tuple(factor**sign for factor in (sqrt(3), 3, 10, 100, 1e3, 1e6) for sign in (1, -1))
# A cause must account for the value to within this many sigmas, and this share of its size.
_SIGMAS, _SHARE = 4.0, 0.02
# No energised bus reads outside this range (pu), and no flow beyond this size.
PLAUSIBLE_VM = (0.3, 2.0)
LARGEST_PLAUSIBLE = 1e4


class Diagnosis:
    """Describes rejected points. It remembers what each read when it last agreed, to spot a frozen one."""

    def __init__(self, points: PointList) -> None:
        self._points = points
        self._last_values: Floats | None = None
        self._last_agreed: dict[int, float] = {}

    def rejected(self, screening: Screening) -> tuple[tuple[RejectedPoint, ...], tuple[str, ...]]:
        """The rejected points, worst first, and the buses that inject where the model has nothing."""
        fit, fitter, values = screening.fit, screening.fitter, screening.frame.values
        before, self._last_values = self._last_values, values
        agreed, self._last_agreed = self._last_agreed, {}
        if not screening.verdicts.rejected:
            return (), ()
        layout, problem = fitter.layout, fit.problem
        out = np.flatnonzero(np.isin(layout.identity, screening.verdicts.excluded))
        deviation = problem.sigma[out] * np.sqrt(1 + np.maximum(fitter.variances(fit)[out], 0))
        found, buses = [], {}
        for row, spread in zip(out.tolist(), deviation.tolist(), strict=True):
            residual = float(fit.residuals[row])
            if row >= layout.metered:
                buses[fitter.grid.buses.ids[layout.bus[row]]] = True
                continue
            described = []
            for point, sign in layout.points_of(row):
                self._last_agreed[point] = agreed.get(point, np.nan if before is None else before[point])
                if not np.isnan(residual):
                    described.append(
                        self._describe(fitter.grid, point, values[point], sign * residual, spread)
                    )
            # Of the points of a sum, one that a cause fits is the one to blame.
            found += [each for each in described if each.cause not in ("unknown", "frozen")] or described
        return tuple(sorted(found, key=lambda each: -abs(each.normalised_residual))), tuple(buses)

    def _describe(self, grid: Grid, point: int, value: float, error: float, spread: float) -> RejectedPoint:
        points = self._points
        element = grid.ids_of(Table(points.table[point]))[points.element[point]]
        per_unit = float(points.per_unit[point])
        return RejectedPoint(
            point=points.names[point],
            element=element,
            name=grid.name_of(element),
            value=float(value / per_unit),
            expected=float((value - error) / per_unit),
            normalised_residual=error / spread,
            cause=self._cause(point, float(value), float(value - error), spread),
        )

    def _cause(self, point: int, value: float, expected: float, spread: float) -> Cause:
        kind = self._points.kind[point]
        slack = _SIGMAS * spread + _SHARE * abs(expected)
        if value == self._last_agreed[point]:
            return "frozen"
        if kind in (Kind.VA, Kind.IA):
            # A reversed winding turns a phasor by half a turn; a wrong clock turns it by any angle.
            return "sign" if abs(abs(value - expected) - pi) < _SIGMAS * spread + _SHARE else "clock"
        if abs(expected) > _SIGMAS * spread:
            if abs(value + expected) < slack:
                return "sign"
            if any(abs(value * scale - expected) < slack for scale in _SCALES):
                return "scale"
        outside = kind == Kind.VM and not PLAUSIBLE_VM[0] <= value <= PLAUSIBLE_VM[1]
        return "implausible" if outside or abs(value) > LARGEST_PLAUSIBLE else "unknown"
