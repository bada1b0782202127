"""The work that one frame may take.

Work is counted and never timed, so that a replay decides exactly as the live daemon did. The count is in
seconds of an ordinary CPU, by a model that knows only the size of the grid and of the point list.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of


class WorkCosts(NamedTuple):
    """Seconds for each kind of work on one grid."""

    topology: float  # the network and the rows for one set of statuses
    structure: float  # observability and the rest, for one set of rows in use
    problem: float  # a frame's values and weights
    factorisation: float  # of the gain; its selected inverse costs as much
    step: float  # the residuals and the gradient, or a solve with its two products
    round: float  # the array work around one round of a search
    station: float  # the hypotheses at one merged bus

    @classmethod
    def of(cls, grid: Grid, points: int) -> "WorkCosts":
        """For a grid with this many points."""
        buses = int(np.count_nonzero(network_of(grid).topology.active))
        sizes = np.array([1, buses, len(grid.switches.ids), points])
        return cls(*(1e-6 * sizes @ _MICROSECONDS).tolist())


# In that order. Fitted to the process time on grids of 100 to 10,000 buses, on one core of an AMD
# EPYC, and raised by half for a slower one.
_MICROSECONDS = np.array(
    [
        [700, 400, 150, 60, 60, 600, 400],  # fixed
        [0.5, 0.5, 0.0, 0.4, 0.04, 0.5, 0.0],  # a merged bus
        [2.5, 0.1, 0.0, 0.0, 0.01, 0.0, 0.0],  # a switch
        [0.0, 0.03, 0.03, 0.02, 0.008, 0.35, 0.0],  # a point
    ]
)

# A fit of sound data converges within this many iterations, each a factorisation and a few steps.
_ORDINARY_ITERATIONS, _STEPS_AN_ITERATION = 8, 4
# No limit is under this many ordinary fits on new statuses: a cold start, a trial, and the fit after it.
_LEAST_FITS = 3
# One run of the solver may take this share of what is left, so that other starts and the search get a turn.
_SHARE_OF_A_SOLVE = 0.25


class Budget:
    """Shared by all the fits and searches of one estimator. They stop at the next point where they can."""

    def __init__(self, grid: Grid, points: int, limit_s: float = math.inf) -> None:
        """A limit that is too small for an ordinary cold start on a grid of this size is raised to that."""
        if not limit_s > 0:
            raise ValueError(f"budget_s must be over 0 seconds, not {limit_s}")
        self.costs = costs = WorkCosts.of(grid, points)
        self._solve_s = _ORDINARY_ITERATIONS * (costs.factorisation + _STEPS_AN_ITERATION * costs.step)
        self._fit_s = costs.topology + costs.structure + self._solve_s
        self.limit_s = max(limit_s, _LEAST_FITS * self._fit_s)
        self.spent_s = 0.0

    def renew(self) -> None:
        """Begin a frame."""
        self.spent_s = 0.0

    def spend(self, seconds: float) -> None:
        """Count work that has been done."""
        self.spent_s += seconds

    def allows(self, seconds: float) -> bool:
        """Whether this much more work fits in the frame."""
        return self.spent_s + seconds <= self.limit_s

    @property
    def exhausted(self) -> bool:
        """Whether there is no room for another ordinary fit."""
        return not self.allows(self._fit_s)

    def solver_deadline(self) -> float:
        """The `spent_s` at which a run of the solver that begins now must stop."""
        return self.spent_s + max(_SHARE_OF_A_SOLVE * (self.limit_s - self.spent_s), self._solve_s)

    @contextmanager
    def withheld(self) -> Iterator[None]:
        """Within this, fits get only what an ordinary one needs."""
        limit_s, self.limit_s = self.limit_s, 0.0
        try:
            yield
        finally:
            self.limit_s = limit_s
