"""The state estimator: one frame in, one state out, whatever the frame holds."""

import math
from dataclasses import replace
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike

from gridmargin.estimators.bad_data.diagnosis import Diagnosis, suspect_branches, suspect_switches
from gridmargin.estimators.bad_data.identified_errors import IdentifiedErrors
from gridmargin.estimators.bad_data.residuals import passes_chi_squared
from gridmargin.estimators.bad_data.search import BadDataSearch
from gridmargin.estimators.budget import Budget
from gridmargin.estimators.estimate import Estimate, Evidence
from gridmargin.estimators.identification import ErrorIdentification
from gridmargin.estimators.measurements.events import EventTracker
from gridmargin.estimators.measurements.frame_readings import FrameReadings
from gridmargin.estimators.measurements.pseudo import PseudoMeasurements
from gridmargin.estimators.measurements.weights import stated_accuracy
from gridmargin.estimators.observability.criticality import Criticality
from gridmargin.estimators.topology.doubt import doubtful_buses
from gridmargin.estimators.topology.processor import TopologyProcessor
from gridmargin.estimators.topology.switch_trials import SwitchTrials
from gridmargin.estimators.wls.gain import SingularGainError
from gridmargin.estimators.wls.least_squares import LeastSquares
from gridmargin.estimators.wls.problem import Fit, MeasuredValues, Voltages
from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.islands import islands_named
from gridmargin.grid.live import LiveGrid
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.points import PointList

# An event shows as fresh values this many sigmas from the last state, at two buses or more.
_EVENT_SIGMAS = 5.0
# It was an event if distrusting the older values leaves no more than this share of the misfit.
_EVENT_LEAVES = 0.5
_OLDEST_S = 1e9  # stands in for an infinite age
# Failed islands and overruled statuses are tried again this often: in seconds, or in frames with no time.
_RECHECK_S, _RECHECK_FRAMES = 3.0, 3


class StateEstimator:
    """Estimates the grid's state from SCADA and PMU points together, each frame warm from the last."""

    def __init__(
        self,
        grid: Grid,
        points: PointList,
        *,
        plain: bool = False,
        q_limits: bool = True,
        budget_s: float = math.inf,
    ) -> None:
        """`plain` is textbook least squares: no zero injections, pseudo-measurements or rejection.

        `q_limits` says whether studies from the estimates keep generators inside their reactive limits.
        `budget_s` is the work that a frame may take, in seconds of an ordinary CPU. One that needs more gives
        no state, and its search goes on in the next frames.
        """
        if plain:
            points = points.with_flat_defaults(grid.base_mva)
        self._points, self._q_limits, self._accuracy = points, q_limits, stated_accuracy(points)
        self._gain, self._bias = points.scale * points.per_unit, points.offset * points.per_unit
        self._live = LiveGrid(grid, points)
        self._pseudo_measurements = None if plain else PseudoMeasurements(len(grid.buses.ids))
        self._budget = Budget(len(grid.buses.ids), len(points), budget_s)
        self._wls = LeastSquares(grid, points, self._pseudo_measurements, budget=self._budget)
        self._processor = TopologyProcessor(grid, points, self._wls.measurements.node)
        self._errors, self._events, self._diagnosis = IdentifiedErrors(), EventTracker(), Diagnosis(points)
        switch_trials = SwitchTrials(grid, points, self._wls.measurements.node)
        self._identification = ErrorIdentification(self._processor, switch_trials, self._budget)
        self._start: Voltages | None = None
        self._clock_s = self._rechecked_s = 0.0
        self._recheck = False
        self._last_good: Estimate | None = None
        self._criticality: Criticality | None = None
        self._held: Bools | None = None

    def update(
        self, values: ArrayLike, *, age_s: ArrayLike | None = None, time: datetime | None = None
    ) -> Estimate:
        """Estimate from one value for each point, raw and in the list's order. NaN is missing.

        `age_s` is how long ago each was measured; an older value counts for less.
        """
        with np.errstate(all="ignore"):  # a senseless frame ends in a status, not in warnings
            frame = self._frame(values, age_s)
            self._budget.renew()
            self._tell_time(time)
            switched = self._follow_statuses(frame.values)
            try:
                if self._pseudo_measurements is None:
                    return self._plain(frame, time)
                return self._screened(frame, switched, self._pseudo_measurements, time)
            except SingularGainError:
                return self._no_state("failed", "the gain matrix is singular", time)

    def start_from(self, vm: Floats, va_deg: Floats) -> None:
        """Have the next `update` begin at these voltages. If they lead nowhere, it starts cold as ever."""
        self._start = Voltages(vm.copy(), np.radians(va_deg))

    def _frame(self, values: ArrayLike, age_s: ArrayLike | None) -> MeasuredValues:
        raw = np.asarray(values, np.float64)
        age = None if age_s is None else np.minimum(np.fmax(np.asarray(age_s, np.float64), 0), _OLDEST_S)
        for name, array in (("values", raw), ("age_s", age)):
            if array is not None and array.shape != self._gain.shape:
                raise ValueError(
                    f"{name} has the shape {array.shape}, but the list has {len(self._gain)} points"
                )
        converted = raw * self._gain
        converted += self._bias
        self._events.advance(converted, age)
        return MeasuredValues(converted, age, self._events.outdated, self._accuracy.variance(converted))

    def _tell_time(self, time: datetime | None) -> None:
        self._clock_s = self._clock_s + _RECHECK_S / _RECHECK_FRAMES if time is None else time.timestamp()
        self._recheck = abs(self._clock_s - self._rechecked_s) >= _RECHECK_S
        if self._recheck:
            self._rechecked_s = self._clock_s

    def _follow_statuses(self, values: Floats) -> bool:
        """Move to the grid that the frame reports. Returns whether flows may have jumped with it."""
        before, now = self._processor.reported, self._live.update(values)
        if now is not before:
            self._processor.report(now)
            self._errors = self._errors.after_report(before, now)
        if self._errors.left_out and (self._live.switched or self._recheck):
            self._errors = replace(self._errors, left_out={})
        wls = self._wls.on(self._processor.grid(self._errors, values))
        rebuilt = wls.network is not self._wls.network
        if rebuilt and self._start is not None:
            self._start = self._start.across(self._wls.network.topology, wls.network.topology)
        died = rebuilt and not np.array_equal(wls.grid.gens.in_service, self._wls.grid.gens.in_service)
        if self._live.switched and self._errors.rejected:
            self._errors = self._errors.without(_rows_near_switching(before, now, wls))
        self._wls = wls
        return self._live.switched or died

    def _plain(self, frame: MeasuredValues, time: datetime | None) -> Estimate:
        fit = self._wls.fit(frame, self._errors.excluded, self._start)
        if not fit.converged and self._wls.interrupted:
            self._start = fit.voltages  # the next frame goes on from here
        seen = fit.problem.structure.observability.buses
        if not (fit.converged and seen.any()):
            return self._no_state(
                *self._wls.fault(fit) or ("failed", "the iterations did not converge"), time
            )
        estimate = self._estimate(fit, frame, np.zeros(0, np.int64), time)
        blind = estimate.energised & ~seen
        blind[estimate.unsolved_buses] = True
        if blind.any():
            vm, va_deg = (np.where(blind, np.nan, each) for each in (estimate.vm, estimate.va_deg))
            reason = f"the measurements do not determine {np.count_nonzero(blind)} buses"
            return replace(estimate, status="unobservable", reason=reason, vm=vm, va_deg=va_deg)
        self._last_good = estimate
        return estimate

    def _screened(
        self,
        frame: MeasuredValues,
        switched: bool,
        pseudo_measurements: PseudoMeasurements,
        time: datetime | None,
    ) -> Estimate:
        identification, search = self._identification, None
        identification.advance(frame, self._clock_s, switched=switched, recheck=self._recheck)
        if not identification.is_resting:
            search = identification.first_fit(self._wls, frame, self._errors, self._start)
            if self._events.carried is not None and not identification.is_behind and search.looks_spoilt():
                self._allow_for_event(search, switched)
            search = identification.complete(search, self._errors)
        if search is None:
            assert identification.refusal is not None
            return self._no_state(*identification.refusal, time)
        self._wls, self._errors, fit = search.wls, search.errors, search.fit
        pseudo_measurements.note(search.wls.grid, *fit.voltages, fit.problem.structure.observability)
        rejected, unexpected = self._diagnosis.rejected(search)
        self._last_good = replace(
            self._estimate(fit, frame, search.rejected_rows(), time),
            settling=self._events.settling,
            rejected=rejected,
            suspect_branches=suspect_branches(self._processor.reported, search.errors),
            suspect_switches=suspect_switches(self._processor.reported, search.errors),
            unexpected_injections=unexpected,
            doubtful_buses=doubtful_buses(search),
            iterations=search.iterations,
        )
        return self._last_good

    def _allow_for_event(self, search: BadDataSearch, switched: bool) -> None:
        """Where fresh values have moved together, or a breaker has, distrust the older values."""
        carried, measurements, before = self._events.carried, search.wls.measurements, search.frame
        if carried is None or not carried.any() or self._start is None:
            return
        if not switched:
            fresh = search.fit.problem.structure.in_use[: len(measurements)] & (
                measurements.gather(carried.astype(np.float64), np.maximum, 1.0) == 0
            )
            moved = search.wls.misfit_at(search.fit, self._start)[: len(measurements)] > _EVENT_SIGMAS
            if len(np.unique(measurements.bus[fresh & moved])) < 2:
                return
        spoilt = search.fit
        search.frame = replace(before, outdated=carried)
        search.refit(self._start)
        noise = search.fit.problem.structure.degrees_of_freedom
        if search.fit.converged and search.fit.objective - noise < _EVENT_LEAVES * (spoilt.objective - noise):
            self._events.mark_event()
        else:
            search.frame = before
            search.refit(self._start)

    def _estimate(
        self, fit: Fit, frame: MeasuredValues, rejected_rows: Ints, time: datetime | None
    ) -> Estimate:
        grid, topology, structure = self._wls.grid, self._wls.network.topology, fit.problem.structure
        references = topology.references
        turn = np.append(np.radians(grid.buses.va_deg[references]) - fit.voltages.va[references], 0)
        vm, va = (
            np.where(topology.energised, each[topology.lead], 0)
            for each in (fit.voltages.vm, fit.voltages.va + turn[topology.island])
        )
        self._start = Voltages(vm.copy(), va)
        readings = FrameReadings(
            self._points,
            frame.values,
            self._wls.measurements,
            structure.in_use,
            rejected_rows,
            frame.variance,
        )
        if self._criticality is None or self._criticality.structure is not structure:
            plain = self._pseudo_measurements is None
            leverage = np.zeros(len(fit.residuals)) if plain else self._wls.variances(fit)
            self._criticality = Criticality(self._wls, structure, leverage)
        if self._last_good is not None and "operation" in vars(self._last_good):  # only if somebody asked
            last = self._last_good
            self._held = last.operation.holding[network_of(last.grid).topology.lead[grid.gens.bus]]
        islands, unsolved = self._processor.unsolved(self._errors, frame.values)
        gain, spread = self._wls.gain, self._errors.spread
        return Estimate(
            status="converged",
            reason=f"no estimate for {islands_named(grid, islands)}" if islands else "",
            unsolved_islands=islands,
            unsolved_buses=unsolved,
            vm=vm,
            va_deg=np.degrees(va),
            grid=grid,
            q_limits=self._q_limits,
            time=time,
            observable=structure.observability.buses,
            objective=fit.objective,
            degrees_of_freedom=structure.degrees_of_freedom,
            consistent=passes_chi_squared(fit.objective, structure.degrees_of_freedom),
            iterations=fit.iterations,
            _evidence=Evidence(
                structure.observability, gain, spread, readings, self._criticality, self._held
            ),
        )

    def _no_state(self, status: str, reason: str, time: datetime | None) -> Estimate:
        if self._last_good is not None:
            return replace(self._last_good, status="stale", reason=reason, settling=False)
        grid = self._wls.grid
        unknown = np.full(len(grid.buses.ids), np.nan)
        return Estimate(
            status=status,
            reason=reason,
            vm=unknown,
            va_deg=unknown,
            grid=grid,
            q_limits=self._q_limits,
            time=time,
            observable=np.zeros(len(unknown), np.bool_),
        )


def _rows_near_switching(before: Grid, now: Grid, wls: LeastSquares) -> list[int]:
    """The identities of the rows at and next to the switches and branches whose reports have changed."""
    lead, ends = wls.network.topology.lead, wls.network.end_buses.reshape(-1, 2)
    near = np.zeros(len(lead), np.bool_)
    for old, new in ((before.switches, now.switches), (before.branches, now.branches)):
        moved = old.in_service != new.in_service
        near[lead[new.from_bus[moved]]] = near[lead[new.to_bus[moved]]] = True
    near[ends[near[ends].any(axis=1)]] = True
    return wls.measurements.identity[near[wls.measurements.bus]].tolist()  # type: ignore[no-any-return]
