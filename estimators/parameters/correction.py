"""The parameter estimate that is in force, and what it makes of the reported grid and the readings."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gridmargin.estimators.findings import ModelFinding
from gridmargin.estimators.measurements.weights import MeterAccuracy
from gridmargin.estimators.parameters.findings import model_findings
from gridmargin.estimators.parameters.joint_fit import ParameterEstimate
from gridmargin.estimators.parameters.priors import Error, Family, Parameters
from gridmargin.estimators.wls.problem import MeasuredValues
from gridmargin.grid.model import Grid


class ModelCorrection:
    """It gives the very same tables for as long as the reported ones stay, so that the network is kept."""

    def __init__(self, parameters: Parameters, estimate: ParameterEstimate) -> None:
        self._parameters, self.estimate = parameters, estimate
        self._grids: tuple[Grid, Grid] | None = None  # as reported and as corrected
        self._findings: tuple[Mapping[int, float], tuple[ModelFinding, ...]] | None = None
        meters, stated = parameters.at[Error.METER], parameters.accuracy
        self._calibration = parameters.calibration(estimate.value) if estimate.value[meters].any() else None
        self._accuracy = _widened(stated, parameters, estimate) if estimate.scans else stated

    def grid(self, reported: Grid) -> Grid:
        """The reported grid, corrected."""
        before, kept = self._grids or (None, reported)
        if before is None or reported.branches is not before.branches or reported.shunts is not before.shunts:
            kept = (
                self._parameters.corrected(reported, self.estimate.value) if self.estimate.scans else reported
            )
        elif reported is not before:
            kept = (
                reported if kept is before else replace(reported, branches=kept.branches, shunts=kept.shunts)
            )
        self._grids = reported, kept
        return kept

    def readings(self, frame: MeasuredValues) -> MeasuredValues:
        """A frame with the meters' errors taken out, and with its variances."""
        values = frame.as_read
        if self._calibration is not None:
            values = values * self._calibration[0]
            values += self._calibration[1]
        variance = self._accuracy.variance(values)
        return replace(frame, values=values, variance=variance, uncorrected=frame.as_read)

    def findings(self, followed: Mapping[int, float]) -> tuple[ModelFinding, ...]:
        """What differs from the last report. `followed` are the shunts that follow their own meters."""
        assert self._grids is not None
        if self._findings is None or self._findings[0] != followed:
            self._findings = (
                followed,
                model_findings(self._parameters, self._grids[0], self.estimate, followed),
            )
        return self._findings[1]


def _widened(stated: MeterAccuracy, parameters: Parameters, estimate: ParameterEstimate) -> MeterAccuracy:
    meters = parameters.at[Error.METER]
    family = parameters.family[meters]
    widening = np.maximum(estimate.scale, 1)[family] ** 2
    # No sigma covers a phasor channel's error, so what is not known of it is added.
    unknown = (estimate.sigma[meters] * (family == Family.PHASOR_CHANNEL)) ** 2 * estimate.is_inexact
    return MeterAccuracy(
        noise=stated.noise * estimate.noise,
        noise_share=stated.noise_share * estimate.noise,
        bias=stated.bias * widening + unknown * parameters.is_angle,
        bias_share=stated.bias_share * widening + unknown * ~parameters.is_angle,
    )
