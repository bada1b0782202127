"""Fitting the parameters to one frame: the first, or one that has new bad data."""

from dataclasses import dataclass, replace

import numpy as np

from gridmargin.estimators.measurements.pseudo import PseudoMeasurements
from gridmargin.estimators.parameters.freedom import Freedom
from gridmargin.estimators.parameters.joint_fit import JointFit, ParameterEstimate, Scan
from gridmargin.estimators.parameters.priors import Error, Parameters
from gridmargin.estimators.wls.gain import SingularGainError
from gridmargin.estimators.wls.least_squares import LeastSquares

# A setting that has moved is back at the file's if it is within this many sigmas of that.
_AS_FILED = 3.0
# In a frame that fits the files, fewer gross errors than this are the largest of many draws of noise.
_WITHOUT_MISFIT = 3


@dataclass(frozen=True, eq=False)
class OnLineFit:
    """One scan's word on top of `base`.

    With nothing learned in `base`, the scan says how wrong the files are. Otherwise its priors are about what
    was learned, and no impedance may turn out grossly wrong: one that jumps is an event, and no parameter.
    """

    parameters: Parameters
    scan: Scan
    freedom: Freedom
    base: ParameterEstimate
    # How many rejections and wrong statuses the frame takes without this fit; None before they are sought.
    faults: float | None

    def run(self, pseudo_measurements: PseudoMeasurements | None = None) -> ParameterEstimate | None:
        """None unless the parameters account for the frame better than those faults do."""
        parameters, base, grid = self.parameters, self.base, self.scan.grid
        wls = LeastSquares(
            grid, parameters.points, pseudo_measurements or PseudoMeasurements(len(grid.buses.ids))
        )
        is_first = base.scans == 0
        scale = np.ones(len(base.scale)) if is_first else base.scale
        try:
            joint = JointFit(parameters, self.scan, wls, self.freedom.free, base.value, scale)
            joint = (
                joint.with_scales_estimated(default_noise=True) if is_first else joint.with_scales_as_given()
            )
            whole = joint.estimate()
        except SingularGainError:
            return None
        if not joint.is_sensible:
            return None
        found = self.freedom.adopted(
            parameters, whole, base.value, mimics=is_first and self.faults is not None
        )
        if self.faults is None:
            return found if joint.is_decisive else None
        left = len(joint.scan.excluded) + np.count_nonzero(whole.gross & ~found.gross)
        if is_first:
            least = 1 if self.faults else _WITHOUT_MISFIT
            return found if found.is_inexact or (found.gross.sum() >= least and left <= self.faults) else None
        return self._on_top(found) if left < self.faults and (found.is_inexact or found.gross.any()) else None

    def _on_top(self, found: ParameterEstimate) -> ParameterEstimate:
        base, moved = self.base, found.gross
        sigma = np.where(moved, np.hypot(found.sigma, base.sigma), base.sigma)
        gross = np.where(moved, np.abs(found.value) > _AS_FILED * sigma, base.gross)
        named = np.where(moved, found.named & gross, base.named)
        # Without usual errors in the model, the meters' gains took up nothing that was not theirs already.
        value = (
            found.value
            if base.is_inexact
            else np.where(self.parameters.error == Error.METER, base.value, found.value)
        )
        return replace(base, value=value, sigma=sigma, gross=gross, named=named)
