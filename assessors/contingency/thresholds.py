"""The limits that apply after an outage, and the values past which an outage is to blame.

A limit goes by its `Limits.key`, which is the same in every network: 3·element + kind.
"""

from dataclasses import replace
from typing import get_args

import numpy as np

from gridmargin.assessors.contingency.report import OutageViolation
from gridmargin.assessors.limits.doubt import limits_in_doubt
from gridmargin.assessors.limits.records import LimitKind, Violation
from gridmargin.assessors.limits.rows import TOLERANCE, Limits
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.network import network_of
from gridmargin.grid.points import Table
from gridmargin.grid.state import State

# A limit that is broken already moves a little with every outage. Less than this is not held against one.
MATERIAL_LOADING = 0.01  # of the rating
MATERIAL_VM = 0.005  # pu
# An outage that breaks more limits than this is understood from the worst of them.
MOST_LISTED = 100

_KINDS: tuple[LimitKind, ...] = get_args(LimitKind)
_THERMAL = _KINDS.index("thermal")
_TABLES = (Table.BRANCH, Table.BUS, Table.BUS)
_SIGNS = np.array([-1.0, 1.0, -1.0])  # of each kind's margin


def limited_values(state: State) -> tuple[Limits, Floats]:
    """The emergency limits, and the value at each row: of a branch, that of its worse end."""
    grid = state.grid
    emergency = replace(grid, branches=replace(grid.branches, rating_mva=grid.branches.emergency_mva))
    limits = Limits(network_of(grid), emergency)
    margin = limits.margins(state).margin
    return limits, limits.limit + limits.sign * np.minimum(margin, margin[limits.twin])


class Thresholds:
    """The limits as they stand in the state before any outage."""

    def __init__(self, state: State) -> None:
        grid = state.grid
        limits, value = limited_values(state)
        self._state = state
        self._units = (grid.base_mva, 1.0, 1.0)
        standing = limits.broken(limits.sign * (value - limits.limit))
        self.standing = tuple(
            Violation(
                *limits.heading(row),
                (value[row] * unit).item(),
                (limits.limit[row] * unit).item(),
                topology_in_doubt=in_doubt,
            )
            for row, unit, in_doubt in zip(
                standing.tolist(),
                limits.unit(standing),
                limits_in_doubt(state, limits.key[standing]).tolist(),
                strict=True,
            )
        )

        # Merged buses have one row between them. An outage may part them, so each needs a threshold.
        n, live = len(state.vm), state.energised
        limit, before = np.full((2, max(len(grid.branches.ids), n), 3), np.nan)
        limit[:n, 1:][live] = np.stack([grid.buses.vm_min, grid.buses.vm_max], axis=1)[live]
        before[:n, 1:] = state.vm[:, None]
        limit.flat[limits.key], before.flat[limits.key] = limits.limit, value
        broken = _SIGNS * (before - limit) < -TOLERANCE
        material = np.where(np.arange(3) == _THERMAL, MATERIAL_LOADING * limit, MATERIAL_VM)
        self._threshold = np.where(broken, before - _SIGNS * material, limit - _SIGNS * TOLERANCE).ravel()
        self.limit, self._before, self._broken = limit.ravel(), before.ravel(), broken.ravel()
        # The thresholds of the rows alone. Elsewhere it is NaN, which no value is past.
        self.in_force = np.full(limit.size, np.nan)
        self.in_force[limits.key] = self._threshold[limits.key]

    def check(self, state: State, sag: float = 0.0) -> tuple[float, Ints, Floats]:
        """The highest loading in a state after an outage, and the keys and values past their thresholds.

        A low voltage counts only if it would still be low when `sag` (pu) higher.
        """
        limits, value = limited_values(state)
        room = limits.sign * (value - self._threshold[limits.key]) + sag * (limits.sign > 0)
        past = limits.first_of_each(np.flatnonzero(room < 0))
        loading = (value / limits.limit)[: limits.thermal_rows].max(initial=0.0)
        return float(loading), limits.key[past], value[past]

    def violations(
        self, outage: Ints, key: Ints, value: Floats
    ) -> dict[int, tuple[tuple[OutageViolation, ...], int]]:
        """For each outage that has any: its worst violations, and the number of the others."""
        order = np.lexsort((key, -np.abs(value / self.limit[key] - 1), outage))
        owners, first, counts = np.unique(outage[order], return_index=True, return_counts=True)
        found, in_doubt = {}, limits_in_doubt(self._state, key)
        for owner, start, count in zip(owners.tolist(), first.tolist(), counts.tolist(), strict=True):
            listed = order[start : start + min(count, MOST_LISTED)]
            records = tuple(map(self._record, *(each[listed].tolist() for each in (key, value, in_doubt))))
            found[owner] = records, count - len(listed)
        return found

    def _record(self, key: int, value: float, in_doubt: bool) -> OutageViolation:
        element, kind = divmod(key, 3)
        grid, unit = self._state.grid, self._units[kind]
        return OutageViolation(
            _KINDS[kind],
            grid.ids_of(_TABLES[kind])[element],
            grid.names_of(_TABLES[kind])[element],
            value * unit,
            self.limit.item(key) * unit,
            self._before.item(key) * unit,
            "worsened" if self._broken[key] else "caused",
            in_doubt,
        )
