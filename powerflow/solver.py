"""The power flow: a start, Newton's method, and the outer loop of reactive limits."""

from typing import Literal

import numpy as np

from gridmargin.grid.arrays import Floats
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import Schedule, running_gens, schedule_of
from gridmargin.grid.state import State
from gridmargin.powerflow.jacobian import held_variables
from gridmargin.powerflow.newton import Newton
from gridmargin.powerflow.reactive_limits import VoltageControl
from gridmargin.powerflow.solution import Solution
from gridmargin.powerflow.start import linear_profile

_MOST_ROUNDS = 40
# The mismatch (pu) at which the losses are known well enough to hand the imbalance to the reference.
_HAND_OVER = 1e-1


class PowerFlow:
    """Solves a grid's AC power flow."""

    def __init__(self, grid: Grid, q_limits: bool = True) -> None:
        self._grid = grid
        self._q_limits = q_limits
        self._network = network_of(grid)
        self._newton = Newton(self._network)

    def solve(self, start: Literal["flat", "file"] | State = "flat", *, robust: bool = True) -> Solution:
        """Solve from no prior knowledge, from the file's voltages, or from another state.

        With `robust=False` only Newton's method runs, and a hard case ends quickly as "failed".
        """
        grid, network, topology = self._grid, self._network, self._network.topology
        schedule, control = schedule_of(grid), VoltageControl(grid)
        vm, va = self._start(start, schedule, control)
        iterations = 0
        for _ in range(_MOST_ROUNDS if topology.active.any() else 0):
            vm = np.where(control.holding, control.vm_set, vm)
            held = held_variables(topology, control.holding)
            end = self._newton.solve(control.with_limits(schedule), held, vm, va)
            vm, va, iterations = end.vm, end.va, iterations + end.iterations
            if not end.converged:
                break
            output = control.output((network.admittance.power(vm, va) - schedule.at(vm)).imag)
            if not (self._q_limits and control.switch(vm, output)):
                vm, va = (values[topology.lead] * topology.energised for values in (vm, va))
                return self._solution("converged", vm, va, iterations, control)
        unknown = np.full(topology.size, np.nan)
        return self._solution("failed", unknown, unknown, iterations, control)

    def _start(
        self, start: str | State, schedule: Schedule, control: VoltageControl
    ) -> tuple[Floats, Floats]:
        grid, topology = self._grid, self._network.topology
        if isinstance(start, State):
            vm, va = start.vm, start.va
        elif start == "file":
            vm, va = grid.buses.vm, np.radians(grid.buses.va_deg)
        elif start == "flat":
            return self._flat_start(schedule, control)
        else:
            raise ValueError(f"start must be 'flat', 'file' or a state, not {start!r}")
        if not (vm[topology.active] > 0).all():
            return self._flat_start(schedule, control)
        return np.where(topology.active, vm, 1.0), np.where(topology.active, va, 0.0)

    def _flat_start(self, schedule: Schedule, control: VoltageControl) -> tuple[Floats, Floats]:
        """Spread the unknown losses over the generators at first: one reference cannot carry a bad guess."""
        grid, network, topology = self._grid, self._network, self._network.topology
        output = np.maximum(grid.gens.p_mw, 0) * running_gens(grid)
        participation = network.sum_by_bus(grid.gens.bus, output).real.copy()
        participation[topology.references] += 1e-6
        participation /= np.maximum(np.bincount(topology.island, participation), 1e-6)[topology.island]
        p = (schedule.at(np.ones(topology.size)) - network.shunt).real
        p -= participation * np.bincount(topology.island, p)[topology.island]
        vm, va = linear_profile(grid, p, control.holding, control.vm_set)
        if not topology.active.any():
            return vm, va
        held = held_variables(topology, control.holding)
        spread = self._newton.solve(schedule, held, vm, va, participation=participation, tolerance=_HAND_OVER)
        return (spread.vm, spread.va) if spread.converged else (vm, va)

    def _solution(
        self, status: str, vm: Floats, va: Floats, iterations: int, control: VoltageControl
    ) -> Solution:
        return Solution(
            status=status,
            vm=vm,
            va_deg=np.degrees(va),
            grid=self._grid,
            q_limits=self._q_limits,
            iterations=iterations,
            holding=control.holding,
        )
