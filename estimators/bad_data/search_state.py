"""The state of one frame's search: the errors identified so far, and the fit that follows from them."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gridmargin.estimators.bad_data.identified_errors import IdentifiedErrors
from gridmargin.estimators.bad_data.residuals import threshold
from gridmargin.estimators.topology.processor import TopologyProcessor
from gridmargin.estimators.wls.least_squares import LeastSquares
from gridmargin.estimators.wls.problem import Fit, MeasuredValues, Voltages
from gridmargin.grid.arrays import Floats, Ints


@dataclass(eq=False)
class Progress:
    """What a search has been through. With its errors, this lets it go on in a later frame."""

    flipped_before: frozenset[int]
    rounds: int = 0
    unconverged: int = 0  # rounds that began with such a fit
    continued: int = 0  # fits that the budget stopped, and that were taken further
    tried: set[int] = field(default_factory=set)  # branches that have failed a trial since the last flip
    settled: set[int] = field(default_factory=set)  # branches that have been flipped, either way
    returned: set[int] = field(default_factory=set)  # rows taken back since the statuses last changed
    to_review: list[int] | None = None  # the flips that await their review; None until the first pass ends


class SearchState:
    """`wls` is on the grid that `processor` gives for the errors."""

    zeroed: Ints = np.zeros(0, np.int64)  # points that read 0, and were made missing in `frame`

    def __init__(
        self,
        processor: TopologyProcessor,
        wls: LeastSquares,
        frame: MeasuredValues,
        errors: IdentifiedErrors,
        start: Voltages | None,
        progress: Progress | None = None,
    ) -> None:
        """What no grid could show is rejected outright, since it would wreck the fit that is to find it."""
        if implausible := wls.measurements.implausible(frame.values):
            errors = replace(errors, rejected=dict.fromkeys(implausible, np.inf) | errors.rejected)
        self.processor, self.wls, self.frame, self.errors = processor, wls, frame, errors
        self.iterations = 0
        self.progress = Progress(errors.flipped) if progress is None else progress
        self.paused = False  # the budget ran out before the search came to a fit that can be used
        # For each branch, the most that a free flow through it would have taken off the objective.
        self.loop_misfit: Floats | float = 0.0
        self.refit(start)

    def refit(self, start: Voltages | None, *, rough: bool = True) -> None:
        """Fit again, after a change to the frame or the errors."""
        self.fit: Fit = self.wls.fit(self.frame, self.errors.excluded, start, rough=rough)
        self.iterations += self.fit.iterations

    def under(self, errors: IdentifiedErrors) -> tuple[LeastSquares, Voltages | None]:
        """The least squares under other errors, and a start for them from this fit."""
        wls = self.wls.on(self.processor.grid(errors, self.frame.values))
        return wls, self.fit.voltages.across(self.wls.network.topology, wls.network.topology)

    def apart(self, errors: IdentifiedErrors) -> Self:
        """Another search of this frame, with other errors. This one's fit stays open to analysis."""
        wls, start = self.under(errors)
        if wls.network is self.wls.network:
            wls = wls.afresh()
        return type(self)(self.processor, wls, self.frame, errors, start)

    @property
    def limit(self) -> float:
        """The squared threshold."""
        return (threshold(len(self.fit.residuals)) * self.errors.spread) ** 2
