"""Where one frame's search stands: the verdicts so far, and the fit that follows from them."""

from dataclasses import replace
from typing import Self

import numpy as np

from gridmargin.estimators.bad_data.residuals import threshold
from gridmargin.estimators.bad_data.verdicts import Verdicts
from gridmargin.estimators.switching.topology_processor import TopologyProcessor
from gridmargin.estimators.wls.fitter import Fitter
from gridmargin.estimators.wls.problem import Fit, Frame, Voltages
from gridmargin.grid.arrays import Floats


class Standing:
    """`fitter` is on the grid that `processor` gives for the verdicts."""

    def __init__(
        self,
        processor: TopologyProcessor,
        fitter: Fitter,
        frame: Frame,
        verdicts: Verdicts,
        start: Voltages | None,
    ) -> None:
        """What no grid could show is rejected outright, since it would wreck the fit that is to find it."""
        if implausible := fitter.layout.implausible(frame.values):
            verdicts = replace(verdicts, rejected=dict.fromkeys(implausible, np.inf) | verdicts.rejected)
        self.processor, self.fitter, self.frame, self.verdicts = processor, fitter, frame, verdicts
        self.iterations = 0
        self.returned: set[int] = set()  # rows taken back since the statuses last changed
        # For each branch, the most that a free flow through it would have taken off the objective.
        self.loop_misfit: Floats | float = 0.0
        self.refit(start)

    def refit(self, start: Voltages | None, *, rough: bool = True) -> None:
        """Fit again, after a change to the frame or the verdicts."""
        self.fit: Fit = self.fitter.fit(self.frame, self.verdicts.excluded, start, rough=rough)
        self.iterations += self.fit.iterations

    def under(self, verdicts: Verdicts) -> tuple[Fitter, Voltages | None]:
        """A fitter for other verdicts, and a start for it from this fit."""
        fitter = self.fitter.on(self.processor.grid(verdicts, self.frame.values))
        return fitter, self.fit.voltages.across(self.fitter.network.topology, fitter.network.topology)

    def apart(self, verdicts: Verdicts) -> Self:
        """Another search of this frame, with other verdicts. This one's fit stays open to analysis."""
        fitter, start = self.under(verdicts)
        if fitter.network is self.fitter.network:
            fitter = fitter.afresh()
        return type(self)(self.processor, fitter, self.frame, verdicts, start)

    @property
    def limit(self) -> float:
        """The squared threshold."""
        return (threshold(len(self.fit.residuals)) * self.verdicts.spread) ** 2
