"""The grid as telemetry says it stands now: statuses, taps and dynamic ratings."""

from dataclasses import replace

import numpy as np

from gridmargin.grid.arrays import Bools, Floats
from gridmargin.grid.model import Grid
from gridmargin.grid.points import Kind, PointList, Table

_TABLES = {
    Table.BRANCH: "branches",
    Table.GEN: "gens",
    Table.LOAD: "loads",
    Table.SHUNT: "shunts",
    Table.SWITCH: "switches",
}
# No transformer has a ratio outside this range; such a value is a step position or a fault.
_TAP_RANGE = (0.5, 1.5)


class LiveGrid:
    """Applies status, tap and rating points to a grid.

    A missing or senseless value leaves the last good one in force, and the file's before any has come.
    Where several points give one element's status, as at a line's two ends, any open one opens it.
    """

    def __init__(self, grid: Grid, points: PointList) -> None:
        self.grid = grid
        self._file = grid
        self._points = index = np.flatnonzero(points.kind >= Kind.STATUS)
        self._kind, self._table, self._element = (
            points.kind[index],
            points.table[index],
            points.element[index],
        )
        self._known = np.full(len(index), np.nan)
        self._last = np.zeros(0)
        self.senseless = np.zeros(0, np.int64)  # the points whose last value was refused

    def update(self, values: Floats) -> Grid:
        """Take one value for each point, in solver units. The grid is a new object only if it changed."""
        new = values[self._points]
        if np.array_equal(new.view(np.int64), self._last.view(np.int64)):  # by bits, so NaN equals NaN
            return self.grid
        self._last, usable = new, self._makes_sense(new)
        self.senseless = self._points[~usable & ~np.isnan(new)]
        changed = usable & (new != self._known)
        if changed.any():
            self._known[changed] = new[changed]
            self._apply_statuses()
            self._apply_settings()
        return self.grid

    def _makes_sense(self, values: Floats) -> Bools:
        status = (self._kind == Kind.STATUS) & ((values == 0) | (values == 1))
        tap = (self._kind == Kind.TAP) & (values >= _TAP_RANGE[0]) & (values <= _TAP_RANGE[1])
        rating = (self._kind == Kind.RATING) & (values > 0) & np.isfinite(values)
        return np.asarray(status | tap | rating)

    def _apply_statuses(self) -> None:
        for table, name in _TABLES.items():
            mine = (self._kind == Kind.STATUS) & (self._table == table)
            in_service = getattr(self._file, name).in_service.copy()
            in_service[self._element[mine & (self._known == 1)]] = True
            in_service[self._element[mine & (self._known == 0)]] = False
            now = getattr(self.grid, name)
            if not np.array_equal(in_service, now.in_service):
                self.grid = replace(self.grid, **{name: replace(now, in_service=in_service)})

    def _apply_settings(self) -> None:
        file, now = self._file.branches, self.grid.branches
        tap = self._overlaid(Kind.TAP, file.tap, 1.0)
        rating = self._overlaid(Kind.RATING, file.rating_mva, self._file.base_mva)
        if not (np.array_equal(tap, now.tap) and np.array_equal(rating, now.rating_mva)):
            # The weather that moves the normal rating moves the emergency one in proportion.
            ratio = np.divide(
                file.emergency_mva, file.rating_mva, out=np.ones(len(tap)), where=file.rating_mva > 0
            )
            emergency = np.where(rating == file.rating_mva, file.emergency_mva, rating * ratio)
            self.grid = replace(
                self.grid, branches=replace(now, tap=tap, rating_mva=rating, emergency_mva=emergency)
            )

    def _overlaid(self, kind: Kind, from_file: Floats, scale: float) -> Floats:
        known = (self._kind == kind) & ~np.isnan(self._known)
        values = from_file.copy()
        values[self._element[known]] = self._known[known] * scale
        return values
