"""Generators' voltage control, and the outer loop that keeps it inside their reactive limits."""

from dataclasses import replace

import numpy as np

from gridmargin.grid.arrays import Bools, Floats
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import Schedule, regulating_gens

_TOLERANCE = 1e-8  # pu, of power and of voltage


class VoltageControl:
    """Each regulated bus holds its set point, or sits at a reactive limit. References always hold."""

    def __init__(self, grid: Grid) -> None:
        network, gens = network_of(grid), grid.gens
        topology, n = network.topology, network.topology.size
        self.gens = regulating_gens(grid)
        bus = topology.lead[gens.bus[self.gens]]
        self.regulated = np.zeros(n, np.bool_)
        self.regulated[bus] = self.regulated[topology.references] = True
        self.vm_set = np.where(grid.buses.vm > 0, grid.buses.vm, 1.0)
        self.vm_set[bus] = gens.vm_set[self.gens]
        self._scheduled, self._low, self._high = (
            np.bincount(bus, q_mvar[self.gens], n) / grid.base_mva
            for q_mvar in (gens.q_mvar, gens.q_min_mvar, gens.q_max_mvar)
        )
        self._limited = self.regulated.copy()
        self._limited[topology.references] = False
        self._side = np.zeros(n, np.int8)  # +1 at the upper limit, −1 at the lower, 0 holding

    @property
    def holding(self) -> Bools:
        """The buses whose voltage is held now."""
        return self.regulated & (self._side == 0)

    def with_limits(self, schedule: Schedule) -> Schedule:
        """The schedule with the generators that are at a limit producing that limit."""
        output = np.where(self._side > 0, self._high, np.where(self._side < 0, self._low, self._scheduled))
        return replace(schedule, constant=schedule.constant + 1j * (output - self._scheduled))

    def output(self, beyond_schedule: Floats) -> Floats:
        """The generators' reactive power by bus, given how far each bus's injection exceeds its schedule."""
        return self._scheduled + beyond_schedule

    def switch(self, vm: Floats, output: Floats, *, release: bool = True) -> bool:
        """Stop buses at the limits that they pass, and release those that no longer need one.

        Returns whether anything changed.
        """
        side = self._side.copy()
        free = self._limited & (self._side == 0)
        side[free & (output > self._high + _TOLERANCE)] = 1
        side[free & (output < self._low - _TOLERANCE)] = -1
        if release:
            side[(self._side * (vm - self.vm_set) > _TOLERANCE) & (self._high > self._low)] = 0
        changed = not np.array_equal(side, self._side)
        self._side = side
        return changed
