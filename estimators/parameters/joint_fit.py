"""The state and the parameters that best fit one scan together.

Each round fits the state to the parameters as they stand, linearises both, identifies the gross errors, and
steps the parameters. The scale of the usual errors is estimated on the way, and the files are
taken as exact unless the measurements are clearly likelier with such errors than without.
"""

from copy import copy
from dataclasses import dataclass, replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from gridmargin.estimators.bad_data.residuals import bulk_spread, threshold
from gridmargin.estimators.bad_data.search import blame_by_row
from gridmargin.estimators.parameters.gross_errors import REJECTED, GrossErrors, Suspects
from gridmargin.estimators.parameters.joint_system import (
    JointPattern,
    JointResiduals,
    JointSystem,
    StateVariances,
)
from gridmargin.estimators.parameters.priors import SETTING, Error, Family, Parameters
from gridmargin.estimators.parameters.sensitivity import ParameterJacobian
from gridmargin.estimators.wls.gain import SingularGainError
from gridmargin.estimators.wls.least_squares import LeastSquares
from gridmargin.estimators.wls.problem import Fit, MeasuredValues, Voltages
from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.model import Grid

# A gross error is named if it has this chance against its rivals. An impedance must also be this sure to be
# wrong at all; a setting need only be likelier wrong than right, since its prior understates whole steps.
_DISTINCT, _SURE = 0.7, 0.95
_ADOPTED_CHANCE = 0.1  # in files that are otherwise exact, a setting that is less in doubt is left alone
_WORTH_TELLING = 0.2  # of a typical gross error; of a tap, half a step
# The least share of its default noise variance that a meter is given, however quiet it has been.
QUIETEST = 0.25
_MOST_ROUNDS = 7
# The first round is linearised far from the solution, so it identifies only what is this plain.
_PLAIN_SCORE = 100.0
_STILL = 0.03  # the share of the gross errors that may still come or go in the last round
_BEYOND_RETURN = 1e5  # sigmas: such a row would pull at the fit however lightly it were weighed
_SETTLED = 0.15  # the share by which a scale may still move in the last round
# By family. Meters are never taken to be better than the defaults say.
_LEAST_SCALE, _MOST_SCALE = np.array([0.05, 0.05, 1.0, 1.0, 1.0]), np.array([3.0, 3.0, 3.0, 3.0, 1.0])
_OF_THE_FILES = np.array([True, True, False, False, False])  # the families that an exact model is without
_EXACT_SCALE = 0.003  # stands in for 0
_PRIOR_WORTH = 4.0  # how many parameters the prior scale of 1 counts for
# Usual errors are taken to exist if they make the measurements e⁵ times likelier. That is not even tested
# once this many parameters have been determined, at this scale.
_CLEARLY_LIKELIER, _ESTABLISHED, _ESTABLISHED_SCALE = 10.0, 50.0, 0.6
_DECISIVE = 100.0  # more than a few wrong statuses could gain from them
# Nothing is learned where this share of the rows is grossly wrong, or the noise is so many times the sigmas.
_MOST_FAULTS, _MOST_NOISE = 0.05, 5.0
# Until usual errors are established, the share is this: among many faults, more are likely to be unfound.
_MOST_FAULTS_IN_DOUBT = 0.005
_CLEARLY_WIDER, _FAR_OFF = 1.5, 2.5  # times the priors
_WIDEST_FACTOR = 0.98  # no round takes more than this off a factor 1 + e


@dataclass(frozen=True, eq=False)
class ParameterEstimate:
    """The errors of the files, as entries of the vector of `Parameters`."""

    value: Floats
    sigma: Floats
    gross: Bools
    named: Bools  # it is gross, and no other error would explain the measurements as well
    scale: Floats  # by family; 0 where the files are taken as exact
    noise: Floats  # by point: its real noise variance, as a multiple of the stated one
    variances: StateVariances | None = None
    scans: int = 1
    on_line: bool = False  # one frame has changed it since it was learned from those

    @property
    def is_inexact(self) -> bool:
        """Whether the network or the phasor channels have usual errors."""
        return bool(self.scale[Family.NETWORK] > 0)

    @property
    def has_usual_errors(self) -> bool:
        """Whether those have, or the meters' gains are clearly further off than the defaults say."""
        return self.is_inexact or bool(self.scale.max() > _CLEARLY_WIDER)

    @property
    def is_far_off(self) -> bool:
        """Whether the errors are so large that the fault may have been in the frame."""
        return bool(self.scale.max() > _FAR_OFF or self.noise.max(initial=0) > _FAR_OFF**2)

    def without(self, dropped: Bools) -> "ParameterEstimate":
        """With these parameters as the files have them."""
        kept = ~dropped
        return replace(self, value=self.value * kept, gross=self.gross & kept, named=self.named & kept)


def as_in_the_files(parameters: Parameters) -> ParameterEstimate:
    """No error at all."""
    none, scale = np.zeros(len(parameters)), np.where(_OF_THE_FILES, 0.0, 1.0)
    return ParameterEstimate(none, none, none > 0, none > 0, scale, np.ones(len(parameters.points)), scans=0)


@dataclass(frozen=True, eq=False)
class Scan:
    """One frame, and the state that was fitted to it."""

    grid: Grid
    applied: Floats  # the errors that `grid` is corrected for
    frame: MeasuredValues  # not corrected, and with the variance of the noise alone
    excluded: Ints
    voltages: Voltages

    def under(
        self, parameters: Parameters, value: Floats, like: LeastSquares
    ) -> tuple["Scan", LeastSquares, Fit]:
        """Fitted again, with other errors. Raises `SingularGainError` if that gives no state."""
        grid = parameters.corrected(self.grid, value, self.applied)
        wls, (factor, term) = like.on(grid).afresh(), parameters.calibration(value)
        fit = wls.fit(
            replace(self.frame, values=self.frame.values * factor + term), self.excluded, self.voltages
        )
        if wls.fault(fit):
            raise SingularGainError
        return replace(self, grid=grid, applied=value, voltages=fit.voltages), wls, fit


class _Scales(NamedTuple):
    families: Floats  # of the usual errors
    spread: float = 1.0  # of all the noise
    quiet: float = 1.0  # of the variance of the default noise of flows


class JointFit:
    """It raises `SingularGainError` where the scan gives no joint solution."""

    def __init__(
        self,
        parameters: Parameters,
        scan: Scan,
        wls: LeastSquares,
        free: Bools,
        chance: Floats,
        mean: Floats,
        scale: Floats,
    ) -> None:
        """The `free` parameters have priors about `mean`. The others keep the values that the scan has."""
        self.parameters, self.scan, self._free = parameters, scan, np.flatnonzero(free)
        self._wls, self.is_decisive = wls, False  # whether usual errors are there beyond any doubt
        self._mean, self._scales, self.value = mean[self._free], _Scales(scale), scan.applied
        self._family, self._share = parameters.family[self._free], chance[self._free]
        self._first_share = self._share.copy()
        self._gross = np.zeros(len(self._free), np.bool_)
        self._chance = self._share * (self._share > SETTING)  # a setting is in doubt from the start
        self._distinct = np.ones(len(self._free))
        self._unusual = self._chance * parameters.gross[self._free] ** 2  # variance, beside the usual
        self._pattern: JointPattern | None = None
        self._rounds, self._known = 0, scan.excluded
        self._may_be_quiet = np.zeros(len(parameters.points), np.bool_)
        self._determined: Floats = np.zeros(len(Family))  # how many errors of each family the scan tells
        self._good: Ints = np.zeros(0, np.int64)  # the metered rows in use

    def with_scales_as_given(self) -> "JointFit":
        """Run it to the end."""
        self._run(rescale=False)
        self._determined[:] = np.inf  # the scans that gave the scales have settled that
        return self

    def with_scales_estimated(self, *, default_noise: bool) -> "JointFit":
        """Run it to the end, and return it or the fit that takes the files as exact.

        With `default_noise`, the flows that have no sigma may turn out quieter than the scan says.
        """
        self._may_be_quiet = (self.parameters.accuracy.noise_share > 0) & default_noise
        self._run(rescale=True)
        if self._is_established:
            self.is_decisive = True
            return self
        exact = copy(self)
        exact._scales = self._scales._replace(families=self._scales.families * ~_OF_THE_FILES)
        exact._share, exact._gross = self._share.copy(), self._gross.copy()
        exact._run(rescale=False, enough=self.cost + _DECISIVE)
        self.is_decisive = exact.cost > self.cost + _DECISIVE and self._scales.families.max() <= _FAR_OFF
        return self if exact.cost > self.cost + _CLEARLY_LIKELIER else exact

    def is_sensible(self, overruled: int = 0) -> bool:
        """Whether the scan is sound enough to learn from, with this many wrong statuses in it besides."""
        faults = len(self.scan.excluded) + self._gross_impedances + overruled
        most = _MOST_FAULTS if self._is_established else _MOST_FAULTS_IN_DOUBT
        return bool(faults <= most * self._system.count + 2 and self._noise_ratio < _MOST_NOISE**2)

    @property
    def _is_established(self) -> bool:
        determined = (self._determined > _ESTABLISHED) & (self._scales.families > _ESTABLISHED_SCALE)
        return bool((determined & _OF_THE_FILES).any())

    @property
    def has_new_faults(self) -> bool:
        """Whether it has rejected a row, or taken an impedance as grossly wrong."""
        return bool(self._gross_impedances or np.setdiff1d(self.scan.excluded, self._known).size)

    @property
    def _gross_impedances(self) -> int:
        return int(np.count_nonzero(self._gross & (self.parameters.error[self._free] < Error.TAP)))

    def beside_rejected(self) -> Bools:
        """The parameters of the branches and shunts that touch a rejected row's bus, or one next to it."""
        measurements, network = self._wls.measurements, self._wls.network
        near, ends = np.zeros(network.topology.size, np.bool_), network.end_buses.reshape(-1, 2)
        near[measurements.bus[np.isin(measurements.identity, self.scan.excluded)]] = True
        near = network.with_neighbours(near)
        shunts, points = near[network.topology.lead[self.scan.grid.shunts.bus]], len(self.parameters.points)
        return np.concatenate(
            [np.tile(near[ends].any(axis=1), Error.SHUNT), shunts, np.zeros(points, np.bool_)]
        )

    def estimate(self, scans: int = 1) -> ParameterEstimate:
        """The result of a fit that has run. `scans` says how many its one scan stands for."""
        size, free = len(self.parameters), self._free
        sigma, gross, named = np.zeros(size), np.zeros(size, np.bool_), np.zeros(size, np.bool_)
        sigma[free], gross[free] = self._sigma, self._gross
        is_sure = (self._chance > _SURE) | (self._first_share > SETTING)
        is_sure &= np.abs(self.value[free] - self._mean) > _WORTH_TELLING * self.parameters.gross[free]
        named[free] = self._gross & is_sure & (self._distinct > _DISTINCT)
        value, variances = self.value.copy(), self._system.state_variances()
        if self._scales.families[Family.NETWORK] == 0:
            of_a_meter = ~_OF_THE_FILES[self._family] & (scans > 1)  # one scan cannot tell a gain from noise
            value[free] = np.where((self._chance > _ADOPTED_CHANCE) | of_a_meter, value[free], self._mean)
        # The corrections have taken in some of the noise that they were fitted to, and add it to later scans.
        noise = (
            max(self._noise_ratio * (1 + 1 / scans), 1.0) if self._scales.families[Family.NETWORK] else 1.0
        )
        by_point = noise * np.where(self._may_be_quiet, self._scales.quiet, 1.0)
        return ParameterEstimate(
            value, sigma, gross, named, self._scales.families, by_point, variances, scans
        )

    @property
    def prior_sd(self) -> Floats:
        """Of each free parameter, as the rounds so far have left it."""
        return np.sqrt(self._usual + self._unusual)

    @property
    def _usual(self) -> Floats:
        return (
            self.parameters.usual[self._free] * np.maximum(self._scales.families, _EXACT_SCALE)[self._family]
        ) ** 2

    def _run(self, *, rescale: bool, enough: float = np.inf) -> None:
        """A fit whose cost stays far over `enough` is given up. The cost is always of the final scales."""
        for done in range(_MOST_ROUNDS):
            first = self._rounds == 0
            residuals, changes, is_still = self._round()
            scales = (
                self._fitting_scales(residuals, changes)
                if rescale and not (first and changes)
                else self._scales
            )
            now, next_ = (np.append(each.families, each[1:]) for each in (self._scales, scales))
            is_still &= not (first or (np.abs(next_ - now) > _SETTLED * np.maximum(now, 0.3)).any())
            if is_still or done == _MOST_ROUNDS - 1 or (done > 0 and self.cost > enough + 10 * _DECISIVE):
                return
            assert self.scan.frame.variance is not None
            quieter = np.where(self._may_be_quiet, scales.quiet / self._scales.quiet, 1)
            frame = replace(self.scan.frame, variance=self.scan.frame.variance * quieter)
            self.scan, self._scales = replace(self.scan, frame=frame), scales

    def _round(self) -> tuple[JointResiduals, int, bool]:
        """Returns what is left, how many gross errors have come or gone, and whether the step was small."""
        parameters, free, first, sd = self.parameters, self._free, self._rounds == 0, self.prior_sd
        self._rounds += 1
        self.scan, self._wls, fit = self.scan.under(parameters, self.value, self._wls)
        measurements, structure = self._wls.measurements, fit.problem.structure
        rejected, errors = self._linearise(fit, sd)
        residuals, rows = JointResiduals(self._system, errors), len(rejected)
        decrement = float(errors @ errors) - residuals.objective

        price = threshold(rows) ** 2 / blame_by_row(measurements, rows)
        metered = np.flatnonzero(structure.in_use[: measurements.metered])
        spread = max(bulk_spread(residuals.values[metered], residuals.shown[metered]), 1.0)
        suspects = Suspects(free, self._mean, self._usual, sd, self._first_share)
        found = GrossErrors(parameters, suspects, residuals, price, measurements.metered, self._share)
        kept = np.setdiff1d(self.scan.excluded, structure.identity[rejected])
        found.run(rejected, self._gross, spread, _PLAIN_SCORE if first else 0.0)
        self.scan = replace(self.scan, excluded=np.union1d(kept, structure.identity[rejected]))
        self._chance, self._unusual = found.chance, found.variance(self._gross) - self._usual
        self._distinct = np.where(np.isnan(found.distinct), self._distinct, found.distinct)

        factor, pull, shown = (each[rows:] for each in (residuals.factor, residuals.values, residuals.shown))
        self.value, factors = self.value.copy(), slice(parameters.at[Error.TAP].start)
        self.value[free] = self._mean - sd * factor * pull
        self.value[factors] = np.clip(self.value[factors], -_WIDEST_FACTOR, 1 / (1 - _WIDEST_FACTOR))
        self._sigma = sd * np.sqrt(np.maximum(factor * (1 - factor * shown), 0))

        self.cost = residuals.objective + self._system.log_determinant + found.cost(rejected, self._gross)
        good = self._good = metered[~rejected[metered]]
        mean_square = (residuals.values[good] ** 2).sum() / max(residuals.shown[good].sum(), 1.0)
        self._noise_ratio = float(mean_square) * self._scales.spread**2
        is_still = found.changes <= _STILL * self._gross.sum() and decrement <= _STILL * rows / 3 + 1
        return residuals, found.changes, bool(is_still)

    def _linearise(self, fit: Fit, sd: Floats) -> tuple[Bools, Floats]:
        """Make the system. Returns the rejected rows that could return, and every row's error in sigmas."""
        wls, problem, structure = self._wls, fit.problem, fit.problem.structure
        rejected = np.isin(structure.identity, self.scan.excluded)
        rejected[: len(wls.measurements)] &= wls.measurements.usable
        rejected &= np.abs(fit.residuals) < _BEYOND_RETURN * problem.sigma
        root_weights = np.where(rejected, 1 / sqrt(REJECTED), structure.in_use) / (
            problem.sigma * self._scales.spread
        )
        at = ParameterJacobian(self.parameters, wls, fit, self.scan.applied, self.scan.frame.values)
        if self._pattern is None or not np.array_equal(self._pattern.terminal, structure.terminal):
            self._pattern = JointPattern(self.parameters, self._free, wls, fit, at)
        self._system = JointSystem(self._pattern, wls, fit, at, root_weights, sd)
        errors = np.where(root_weights > 0, fit.residuals * root_weights, 0)
        return rejected, np.append(errors, (self._mean - self.value[self._free]) / sd)

    def _fitting_scales(self, residuals: JointResiduals, changes: int) -> _Scales:
        """A family's squared errors should add up to the number of them that the measurements determine."""
        rows, good, (families, spread, quiet) = self._system.count, self._good, self._scales
        factor, pull, shown = (each[rows:] for each in (residuals.factor, residuals.values, residuals.shown))
        usual = (self._unusual <= 0) & (self.parameters.error[self._free] != Error.SHUNT)
        squared, determined = (
            np.bincount(self._family[usual], (factor * each)[usual], len(Family)) for each in (pull**2, shown)
        )
        self._determined = determined.astype(np.float64)
        variance = (families**2 * squared + _PRIOR_WORTH) / (self._determined + _PRIOR_WORTH)
        defaults = good[
            self._wls.measurements.gather(np.where(self._may_be_quiet, 1.0, 0.0), np.minimum, 0.0)[good] > 0
        ]
        of_all, of_defaults = (
            spread * bulk_spread(residuals.values[each], residuals.shown[each]) for each in (good, defaults)
        )
        return _Scales(
            np.clip(np.sqrt(variance), _LEAST_SCALE, _MOST_SCALE),
            spread if changes else max(of_all, 1.0),
            float(np.clip(quiet * of_defaults**2, QUIETEST, 1)),
        )
