"""The state estimator: one frame in, one state out, whatever the frame holds."""

from dataclasses import replace
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike

from gridmargin.estimators.allocation import ElementReadings
from gridmargin.estimators.criticality import Criticality
from gridmargin.estimators.diagnosis import LARGEST_PLAUSIBLE, PLAUSIBLE_VM, Diagnosis
from gridmargin.estimators.estimate import Estimate, Evidence
from gridmargin.estimators.events import EventTracker
from gridmargin.estimators.findings import SuspectBranch
from gridmargin.estimators.fitter import Fitter
from gridmargin.estimators.gain import SingularGainError
from gridmargin.estimators.problem import Fit, Frame, Voltages
from gridmargin.estimators.pseudo import Recollection
from gridmargin.estimators.residuals import passes_chi_squared
from gridmargin.estimators.screening import Screening
from gridmargin.estimators.status_errors import with_flipped
from gridmargin.estimators.verdicts import Verdicts
from gridmargin.grid.arrays import Bools, Floats
from gridmargin.grid.live import LiveGrid
from gridmargin.grid.model import Grid
from gridmargin.grid.points import Kind, PointList, Table

# Past these a frame is not of this grid: the bulk of the residuals in sigmas, and the share rejected.
_WIDEST_SPREAD, _MOST_REJECTED = 30.0, 0.3
# An event shows as fresh values this many sigmas from the last state, at two buses or more.
_EVENT_SIGMAS = 5.0
# It was an event if distrusting the older values leaves no more than this share of the misfit.
_EVENT_LEAVES = 0.5
_OLDEST_S = 1e9  # stands in for an infinite age


class StateEstimator:
    """Estimates the grid's state from SCADA and PMU points together, each frame warm from the last."""

    def __init__(self, grid: Grid, points: PointList, *, plain: bool = False, q_limits: bool = True) -> None:
        """`plain` is textbook least squares: no zero injections, pseudo-measurements or rejection.

        `q_limits` says whether studies from the estimates keep generators inside their reactive limits.
        """
        self._points, self._q_limits = points, q_limits
        self._gain, self._bias = points.scale * points.per_unit, points.offset * points.per_unit
        self._voltages = np.flatnonzero(points.kind == Kind.VM)
        on_element = (points.table == Table.GEN) | (points.table == Table.LOAD)
        self._on_elements = np.flatnonzero(on_element & (points.kind < Kind.STATUS))
        self._live, self._reported = LiveGrid(grid, points), grid
        self._recollection = None if plain else Recollection(len(grid.buses.ids))
        self._fitter = Fitter(grid, points, self._recollection)
        self._verdicts, self._events, self._diagnosis = Verdicts(), EventTracker(), Diagnosis(points)
        self._start: Voltages | None = None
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
            switched = self._follow_statuses(frame.values)
            try:
                if self._recollection is None:
                    return self._plain(frame, time)
                return self._screened(frame, switched, self._recollection, time)
            except SingularGainError:
                return self._no_state("failed", "the gain matrix is singular", time)

    def start_from(self, vm: Floats, va_deg: Floats) -> None:
        """Have the next `update` begin at these voltages. If they lead nowhere, it starts cold as ever."""
        self._start = Voltages(vm.copy(), np.radians(va_deg))

    def _frame(self, values: ArrayLike, age_s: ArrayLike | None) -> Frame:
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
        return Frame(converted, age, self._events.outdated)

    def _follow_statuses(self, values: Floats) -> bool:
        """Move to the grid that the frame reports. A branch whose report changes is believed again."""
        before, now = self._reported, self._live.update(values)
        if now is before:
            return False
        changed = np.flatnonzero(before.branches.in_service != now.branches.in_service)
        self._verdicts = replace(self._verdicts, flipped=self._verdicts.flipped - set(changed.tolist()))
        islands = len(self._fitter.network.topology.references)
        self._reported = now
        self._fitter = self._fitter.on(with_flipped(now, np.array(sorted(self._verdicts.flipped), np.int64)))
        if len(self._fitter.network.topology.references) < islands:
            self._start = None  # islands that join have unrelated angles
        return True

    def _plain(self, frame: Frame, time: datetime | None) -> Estimate:
        fit = self._fitter.fit(frame, self._verdicts.excluded, self._start)
        seen = fit.problem.structure.observability.buses
        blind = np.count_nonzero(self._fitter.network.topology.energised & ~seen)
        if not (fit.converged and seen.any()):
            return self._no_state(*self._fault(fit) or ("failed", "the iterations did not converge"), time)
        estimate = self._estimate(fit, frame, time)
        if blind:
            vm, va_deg = (
                np.where(seen | ~estimate.energised, each, np.nan) for each in (estimate.vm, estimate.va_deg)
            )
            reason = f"the measurements do not determine {blind} buses"
            return replace(estimate, status="unobservable", reason=reason, vm=vm, va_deg=va_deg)
        self._last_good = estimate
        return estimate

    def _screened(
        self, frame: Frame, switched: bool, recollection: Recollection, time: datetime | None
    ) -> Estimate:
        search = Screening(self._fitter, frame, self._without_implausible(frame.values), self._start)
        if self._events.carried is not None and search.looks_spoilt():
            self._allow_for_event(search, switched)
        search.run()
        if fault := self._fault(search.fit) or self._misfit(search):
            return self._no_state(*fault, time)
        self._fitter, self._verdicts, fit = search.fitter, search.verdicts, search.fit
        recollection.note(search.fitter.grid, *fit.voltages, fit.problem.structure.observability)
        rejected, unexpected = self._diagnosis.rejected(search)
        self._last_good = replace(
            self._estimate(fit, frame, time),
            settling=self._events.settling,
            rejected=rejected,
            suspect_branches=self._suspects(),
            unexpected_injections=unexpected,
            iterations=search.iterations,
        )
        return self._last_good

    def _without_implausible(self, values: Floats) -> Verdicts:
        """Reject outright what no grid could show, since it would wreck the fit that is to find it."""
        vm = values[self._voltages]
        odd = self._voltages[(vm < PLAUSIBLE_VM[0]) | (vm > PLAUSIBLE_VM[1])]
        dead = ~self._fitter.network.topology.energised[self._points.element[odd]] & (np.abs(values[odd]) < 1)
        huge = np.flatnonzero(np.abs(values) > LARGEST_PLAUSIBLE)
        if dead.all() and len(huge) == 0:
            return self._verdicts
        layout, marked = self._fitter.layout, np.zeros(len(values))
        marked[odd[~dead]] = marked[huge] = 1
        found = dict.fromkeys(layout.identity[layout.gather(marked, np.maximum, 0.0) > 0].tolist(), np.inf)
        return replace(self._verdicts, rejected=found | self._verdicts.rejected)

    def _allow_for_event(self, search: Screening, switched: bool) -> None:
        """Where fresh values have moved together, or a breaker has, distrust the older values."""
        carried, layout, before = self._events.carried, search.fitter.layout, search.frame
        if carried is None or not carried.any() or self._start is None:
            return
        if not switched:
            fresh = search.fit.problem.structure.in_use[: len(layout)] & (
                layout.gather(carried.astype(np.float64), np.maximum, 1.0) == 0
            )
            moved = search.fitter.misfit_at(search.fit, self._start)[: len(layout)] > _EVENT_SIGMAS
            if len(np.unique(layout.bus[fresh & moved])) < 2:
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

    def _fault(self, fit: Fit) -> tuple[str, str] | None:
        """The status and the reason, if this fit is no state."""
        active = self._fitter.network.topology.active
        if not active.any():
            return "failed", "no bus is energised"
        if np.count_nonzero(fit.problem.structure.observability.buses) < min(2, int(active.sum())):
            return "unobservable", "the measurements determine no part of the grid"
        return None if fit.converged else ("failed", "the iterations did not converge")

    def _misfit(self, search: Screening) -> tuple[str, str] | None:
        vm = search.fit.voltages.vm[search.fitter.network.topology.active]
        if vm.min(initial=1) < PLAUSIBLE_VM[0] or vm.max(initial=1) > PLAUSIBLE_VM[1]:
            return "failed", "the best fit has voltages that no grid has"
        rejected = sum(identity < len(self._points) for identity in search.verdicts.rejected)
        in_use = np.count_nonzero(search.fit.problem.structure.in_use) if rejected else 0
        # The wider the bulk of the residuals, the less is left to judge the rejected points by.
        most_rejected = _MOST_REJECTED * (in_use + rejected) / search.verdicts.spread + 2
        if search.verdicts.spread > _WIDEST_SPREAD or rejected > most_rejected:
            return "failed", "the measurements do not fit the grid model; check the units and the sigmas"
        return None

    def _estimate(self, fit: Fit, frame: Frame, time: datetime | None) -> Estimate:
        grid, topology, structure = self._fitter.grid, self._fitter.network.topology, fit.problem.structure
        references = topology.references
        turn = np.append(np.radians(grid.buses.va_deg[references]) - fit.voltages.va[references], 0)
        vm, va = (
            np.where(topology.energised, each[topology.lead], 0)
            for each in (fit.voltages.vm, fit.voltages.va + turn[topology.island])
        )
        self._start = Voltages(vm.copy(), va)
        good = self._on_elements[np.isfinite(frame.values[self._on_elements])]
        good = good[~np.isin(good, self._rejected_sums())] if self._verdicts.rejected and len(good) else good
        readings = ElementReadings(self._points, good, frame.values[good], self._fitter.layout.typical_sigma)
        if self._criticality is None or self._criticality.structure is not structure:
            plain = self._recollection is None
            leverage = np.zeros(len(fit.residuals)) if plain else self._fitter.variances(fit)
            self._criticality = Criticality(self._fitter, structure, leverage)
        if self._last_good is not None and "operation" in vars(self._last_good):  # only if somebody asked
            self._held = self._last_good.operation.holding
        gain, spread = self._fitter.gain, self._verdicts.spread
        return Estimate(
            status="converged",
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

    def _rejected_sums(self) -> list[int]:
        """The points of the rejected rows."""
        layout = self._fitter.layout
        rows = np.flatnonzero(np.isin(layout.identity[: layout.metered], self._verdicts.excluded))
        return [point for row in rows.tolist() for point, _ in layout.points_of(row)]

    def _suspects(self) -> tuple[SuspectBranch, ...]:
        branches, verdicts = self._reported.branches, self._verdicts
        flipped = [
            SuspectBranch(
                branches.ids[branch], self._reported.name_of(branches.ids[branch]), "closed", "open"
            )
            if branches.in_service[branch]
            else SuspectBranch(
                branches.ids[branch], self._reported.name_of(branches.ids[branch]), "open", "closed"
            )
            for branch in sorted(verdicts.flipped)
        ]
        alternatives = [
            SuspectBranch(
                branches.ids[other],
                self._reported.name_of(branches.ids[other]),
                "closed",
                "closed",
                instead_of=branches.ids[branch],
            )
            for other, branch in sorted(verdicts.alternatives.items())
            if branch in verdicts.flipped and branches.in_service[other]
        ]
        return (*flipped, *alternatives)

    def _no_state(self, status: str, reason: str, time: datetime | None) -> Estimate:
        if self._last_good is not None:
            return replace(self._last_good, status="stale", reason=reason, settling=False)
        grid = self._fitter.grid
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
