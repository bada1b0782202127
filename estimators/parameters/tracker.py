"""The corrections in force, when to fit them again, and the scans that are kept for learning."""

import math
from dataclasses import replace

import numpy as np

from gridmargin.estimators.bad_data.search import BadDataSearch
from gridmargin.estimators.findings import ModelFinding
from gridmargin.estimators.measurements.pseudo import PseudoMeasurements
from gridmargin.estimators.measurements.weights import MeterAccuracy
from gridmargin.estimators.parameters.findings import model_findings
from gridmargin.estimators.parameters.freedom import Freedom, freedom_in, told_by_telemetry
from gridmargin.estimators.parameters.joint_fit import ParameterEstimate, Scan, as_in_the_files
from gridmargin.estimators.parameters.learned import LearnedModel, from_table
from gridmargin.estimators.parameters.learning import Learning, LearningTask
from gridmargin.estimators.parameters.on_line import OnLineFit
from gridmargin.estimators.parameters.priors import Error, Family, Parameters
from gridmargin.estimators.parameters.scans import ScanHistory
from gridmargin.estimators.wls.problem import MeasuredValues
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.points import Kind, PointList

_SMALL_GRID = 1000  # merged buses: a clean fit of a larger one shows that its files are exact
# Misfit all over the grid: this share of the rows, and so many, are this many sigmas off.
_WIDESPREAD_SHARE, _WIDESPREAD_ROWS, _WIDESPREAD_SIGMAS = 0.02, 20, 3.0
_MORE_ROWS = 1.2  # a first fit is made again once this many times its rows have come
_WIDER = 1.2  # a rise of the misfit that no row is blamed for
# A joint fit costs about this many of the gain's factorisations.
_JOINT_FIT = 400
# Where there is a worker, a joint fit may take this share of a frame's budget, and the first this many.
_SHARE_OF_A_FRAME, _FIRST_BUDGETS = 0.2, 5.0
_LONGEST_WAIT_S = 120.0  # for a worker's first fit
_RETRY_S = 10.0  # between first fits, while no frame gives a state


class ParameterTracker:
    """`revision` rises whenever `grid` and `readings` begin to give other results."""

    def __init__(
        self, grid: Grid, points: PointList, pseudo_measurements: PseudoMeasurements, *, on_worker: bool
    ) -> None:
        self._parameters = Parameters(grid, points)
        self._pseudo_measurements, self._on_worker = pseudo_measurements, on_worker
        self._heard = np.zeros(len(points), np.bool_)  # the points that have ever had a value
        self._told = np.zeros(len(self._parameters), np.bool_)
        self._reported = self._corrected = grid
        self.revision = -1
        self.adopt(None)

    def adopt(self, model: LearnedModel | None) -> None:
        """Take a worker's result or a stored one, or with None forget everything."""
        if model is None:
            self._history = ScanHistory(self._parameters.points)
            self._rows_fitted, self._tried_s = 0, -math.inf  # of the first fit
            self._reviewed: set[int] = set()  # the rejected rows that parameters could not explain
            self._misfit = 1.0
            self._task: LearningTask | None = None
        elif isinstance(self._task, OnLineFit):
            # It rests on what this replaces, and is made again if need be.
            self._task, self._reviewed = None, set()
        self._waiting_since: float | None = None
        self._base = (
            as_in_the_files(self._parameters) if model is None else from_table(self._parameters, model)
        )
        self._put_in_force(self._base)

    def grid(self, reported: Grid, values: Floats) -> Grid:
        """The reported grid, corrected. Its tables are the same objects for as long as the report's are."""
        before, self._reported = self._reported, reported
        same = reported.branches is before.branches and reported.shunts is before.shunts
        if not same and self.estimate.value.any():
            self._yield_to_telemetry(before, values)
        if not same or self._is_outdated:
            self._corrected, self._is_outdated = (
                self._parameters.corrected(reported, self.estimate.value),
                False,
            )
        elif reported is not before:
            kept = self._corrected
            as_reported = kept.branches is before.branches and kept.shunts is before.shunts
            self._corrected = (
                reported if as_reported else replace(reported, branches=kept.branches, shunts=kept.shunts)
            )
        return self._corrected

    def readings(self, frame: MeasuredValues) -> MeasuredValues:
        """A frame with the meters' errors taken out, and with its variances."""
        values = frame.as_read
        if self._calibration is not None:
            values = values * self._calibration[0]
            values += self._calibration[1]
        return replace(
            frame, values=values, variance=self._accuracy.variance(values), uncorrected=frame.as_read
        )

    def findings(self, search: BadDataSearch) -> tuple[ModelFinding, ...]:
        """What differs from the file, in the grid of a finished search."""
        followed = search.errors.shunt_mvar
        if self._findings is None or self._findings[0] != followed:
            self._findings = (
                followed,
                model_findings(self._parameters, self._reported, self.estimate, followed),
            )
        return self._findings[1]

    def before_search(self, search: BadDataSearch, clock_s: float) -> bool:
        """Correct a model that is wrong all over, in which a search would blame good meters by the hundred.

        Returns whether the corrections have changed.
        """
        if self._waiting_since is not None and abs(clock_s - self._waiting_since) > _LONGEST_WAIT_S:
            self._waiting_since = None
        is_due = not self.is_waiting and abs(clock_s - self._tried_s) >= _RETRY_S
        if not (
            is_due and search.fit.converged and self._is_first(search) and _has_widespread_misfit(search)
        ):
            return False
        self._tried_s = clock_s
        fit = self._on_line(search, search.errors.excluded, as_in_the_files(self._parameters), None)
        budget = search.wls.budget
        if self._on_worker and _JOINT_FIT * budget.costs.factorisation > _FIRST_BUDGETS * budget.limit_s:
            self._task, self._waiting_since = fit, clock_s
            return False
        return self._take(fit.run(self._pseudo_measurements), is_base=True)

    @property
    def is_waiting(self) -> bool:
        """Whether a worker has that first fit in hand."""
        return self._waiting_since is not None

    def after_search(self, search: BadDataSearch, first_fit: BadDataSearch) -> bool:
        """Let the parameters compete with what a search has newly found wrong since its `first_fit`."""
        errors, is_first = search.errors, self._is_first(search)
        new_statuses = sum(
            len(a ^ b) for a, b in zip(errors.changes[:2], first_fit.errors.changes[:2], strict=True)
        )
        misfit = max(errors.tolerated, errors.spread**2)
        is_diffuse, self._misfit = misfit > _WIDER * self._misfit, min(self._misfit, misfit)
        self._reviewed.intersection_update(errors.rejected)
        has_news = is_diffuse or len(errors.rejected) > len(self._reviewed)
        self._history.has_misfit |= has_news
        if is_first:
            self._rows_fitted, self._tried_s = _rows_in(search), -math.inf
            if self._base.scans:  # fitted just now, before the statuses were tried
                has_news |= errors.changes != first_fit.errors.changes
            else:
                has_news |= self._may_hide_errors(search)
        if not has_news:
            return False

        known = np.array(
            sorted(self._reviewed.union(search.wls.measurements.implausible(search.frame.as_read))), np.int64
        )
        self._reviewed, self._misfit = set(errors.rejected), misfit
        faults = len(errors.rejected) + 0.5 * is_diffuse
        if is_first or self._base.scans == 0:
            fit = self._on_line(search, known, as_in_the_files(self._parameters), faults)
        else:
            fit = self._on_line(
                first_fit if new_statuses else search, known, self._base, faults + new_statuses
            )
        budget = search.wls.budget
        cost_s = _JOINT_FIT * budget.costs.factorisation
        share = _FIRST_BUDGETS if is_first else _SHARE_OF_A_FRAME
        if self._on_worker and cost_s > share * budget.limit_s:
            self._task = fit
            return False
        budget.spend(0.0 if is_first else min(cost_s, _SHARE_OF_A_FRAME * budget.limit_s))
        found = fit.run(self._pseudo_measurements)
        if found is None and is_first and self._base.scans:
            found = as_in_the_files(self._parameters)
        return self._take(found, is_base=fit.base.scans == 0)

    def keep(self, search: BadDataSearch, time_s: float | None) -> None:
        """Offer a frame with no event in it for learning. Where there is no worker, that is done here."""
        self._reviewed.intersection_update(search.errors.rejected)
        if self._history.is_new(search.frame.as_read, time_s):
            self._add_scan(search, time_s)
        if not self._on_worker and (task := self.task()) is not None:
            self._take(task.run(), is_base=True)

    def _add_scan(self, search: BadDataSearch, time_s: float | None) -> None:
        self._history.add(self._scan(search, search.errors.excluded), time_s)
        is_worthwhile = self._may_hide_errors(search) or self._history.has_misfit or self._base.scans > 0
        if is_worthwhile and (scans := self._history.due(self._base.scans)):
            self._task = Learning(self._parameters, scans, self._freedom(search), self.estimate)

    def task(self) -> LearningTask | None:
        """The work that waits for a worker, once."""
        task, self._task = self._task, None
        return task

    def _may_hide_errors(self, search: BadDataSearch) -> bool:
        """Whether a clean fit leaves the files in doubt: default sigmas are wide, and few rows say little."""
        points = self._parameters.points
        has_defaults = not points.has_sigma[points.kind == Kind.P].all()
        return has_defaults and bool(search.wls.network.topology.active.sum() <= _SMALL_GRID)

    def _is_first(self, search: BadDataSearch) -> bool:
        """Whether little has been learned, and from far fewer rows than this frame has."""
        return self._base.scans <= 1 and _rows_in(search) > _MORE_ROWS * self._rows_fitted

    def _on_line(
        self, search: BadDataSearch, excluded: Ints, base: ParameterEstimate, faults: float | None
    ) -> OnLineFit:
        scan = self._scan(search, excluded)
        assert scan.frame.variance is not None
        scan = replace(scan, frame=replace(scan.frame, variance=scan.frame.variance * base.noise))
        return OnLineFit(self._parameters, scan, self._freedom(search), base, faults)

    def _scan(self, search: BadDataSearch, excluded: Ints) -> Scan:
        frame = replace(
            search.frame,
            uncorrected=None,
            values=search.frame.as_read,
            variance=self._parameters.accuracy.noise_variance(search.frame.as_read),
        )
        return Scan(search.wls.grid, self.estimate.value, frame, excluded, search.fit.voltages)

    def _freedom(self, search: BadDataSearch) -> Freedom:
        self._hear(search.frame.as_read)
        seen = search.fit.problem.structure.observability
        return freedom_in(
            self._parameters, search.wls.grid, seen, np.isfinite(search.frame.as_read), self._told
        )

    def _hear(self, values: Floats) -> None:
        self._heard |= np.isfinite(values)
        self._told = told_by_telemetry(self._parameters, self._reported, self._heard)

    def _take(self, found: ParameterEstimate | None, *, is_base: bool) -> bool:
        if found is None:
            return False
        self._base = found if is_base else self._base
        self._put_in_force(found)
        return True

    def _yield_to_telemetry(self, before: Grid, values: Floats) -> None:
        """A setting that is reported needs no correction, and a shunt whose report changes is believed."""
        self._hear(values)
        dropped = self._told.copy()
        dropped[self._parameters.at[Error.SHUNT]] |= (
            before.shunts.in_service != self._reported.shunts.in_service
        )
        if self.estimate.value[dropped].any():
            self._base = self._base.without(dropped)
            self._put_in_force(self.estimate.without(dropped))

    def _put_in_force(self, estimate: ParameterEstimate) -> None:
        self.estimate = estimate = estimate.without(self._told)
        self.revision, self._is_outdated = self.revision + 1, True
        self._findings: tuple[dict[int, float], tuple[ModelFinding, ...]] | None = None
        parameters, meters = self._parameters, self._parameters.at[Error.METER]
        self._calibration = parameters.calibration(estimate.value) if estimate.value[meters].any() else None
        stated, family = parameters.accuracy, parameters.family[meters]
        widening = np.maximum(estimate.scale, 1)[family] ** 2
        # No sigma covers a phasor channel's error, so what is not known of it is added.
        unknown = (estimate.sigma[meters] * (family == Family.PHASOR_CHANNEL)) ** 2 * estimate.is_inexact
        self._accuracy = MeterAccuracy(
            noise=stated.noise * estimate.noise,
            noise_share=stated.noise_share * estimate.noise,
            bias=stated.bias * widening + unknown * parameters.is_angle,
            bias_share=stated.bias_share * widening + unknown * ~parameters.is_angle,
        )


def _rows_in(search: BadDataSearch) -> int:
    return int(np.count_nonzero(search.fit.problem.structure.in_use[: search.wls.measurements.metered]))


def _has_widespread_misfit(search: BadDataSearch) -> bool:
    fit = search.fit
    squared = fit.residuals**2 * search.wls.normalising_weights(fit)
    far = np.count_nonzero(squared > _WIDESPREAD_SIGMAS**2)
    return bool(far > max(_WIDESPREAD_SHARE * len(squared), _WIDESPREAD_ROWS))
