"""The power flow: a start, Newton's method, and the outer loop of reactive limits."""

from typing import Literal

import numpy as np

from gridmargin.grid.model import Grid
from gridmargin.grid.schedule import schedule_of
from gridmargin.grid.state import State
from gridmargin.powerflow.equations import System
from gridmargin.powerflow.newton import Iterate, within_limits
from gridmargin.powerflow.solution import Solution, solved, unsolved
from gridmargin.powerflow.start import flat_start, warm_start


class PowerFlow:
    """Solves a grid's AC power flow."""

    def __init__(self, grid: Grid, q_limits: bool = True) -> None:
        self._system = System(grid, q_limits)

    def solve(self, start: Literal["flat", "file"] | State = "flat", *, robust: bool = True) -> Solution:
        """Solve from no prior knowledge, from the file's voltages, or from another state.

        With `robust=False` only Newton's method runs, and a hard case ends quickly as "failed".
        """
        system = self._system
        if not system.network.topology.active.any():
            return unsolved(system, "no bus is connected to a generator or a reference")
        schedule = schedule_of(system.grid)
        end = within_limits(system, schedule, warm_start(system, start) or flat_start(system, schedule))
        return solved(system, end) if end.converged else unsolved(system, "Newton's method stalled")
