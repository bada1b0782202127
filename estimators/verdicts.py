"""Which points are out and which statuses are flipped, and the fit that follows from that."""

from dataclasses import dataclass, field

import numpy as np

from gridmargin.estimators.fitter import Fitter
from gridmargin.estimators.problem import Fit, Frame, Voltages
from gridmargin.estimators.residuals import threshold
from gridmargin.grid.arrays import Ints


@dataclass(frozen=True, eq=False)
class Verdicts:
    """What the search has decided. It carries over from frame to frame."""

    # Rows that are out, by identity, with their error in sigmas when they went; infinite until that is known.
    rejected: dict[int, float] = field(default_factory=dict)
    flipped: frozenset[int] = frozenset()  # branches that are estimated with the other status
    # Branches that would explain the measurements as well, each with the flipped one that it could replace.
    alternatives: dict[int, int] = field(default_factory=dict)
    tolerated: float = 1.0  # the objective for each degree of freedom that the last search left
    spread: float = 1.0  # how many times wider than their sigmas the good residuals are

    @property
    def excluded(self) -> Ints:
        """The identities of the rejected rows."""
        return np.fromiter(self.rejected, np.int64, len(self.rejected))


class Standing:
    """Where one frame's search stands: the verdicts so far, and the fit under them."""

    def __init__(self, fitter: Fitter, frame: Frame, verdicts: Verdicts, start: Voltages | None) -> None:
        self.fitter, self.frame, self.verdicts = fitter, frame, verdicts
        self.iterations = 0
        self.returned: set[int] = set()  # rows taken back since the statuses last changed
        self.refit(start)

    def refit(self, start: Voltages | None, *, rough: bool = True) -> None:
        """Fit again, after a change to the frame or the verdicts."""
        self.fit: Fit = self.fitter.fit(self.frame, self.verdicts.excluded, start, rough=rough)
        self.iterations += self.fit.iterations

    @property
    def limit(self) -> float:
        """The squared threshold."""
        return (threshold(len(self.fit.residuals)) * self.verdicts.spread) ** 2
