"""Least-squares fits on one network: its rows, its solver, and the fallback to a cold start."""

from copy import copy

import numpy as np

from gridmargin.estimators.budget import Budget
from gridmargin.estimators.measurements.model import MeasurementModel
from gridmargin.estimators.measurements.pseudo import PseudoMeasurements
from gridmargin.estimators.wls import cold_start
from gridmargin.estimators.wls.formulation import Formulation
from gridmargin.estimators.wls.gain import Gain, SingularGainError
from gridmargin.estimators.wls.problem import CRITICAL, Fit, MeasuredValues, Structure, Voltages, WlsProblem
from gridmargin.estimators.wls.solver import WlsSolver
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.points import PointList


class LeastSquares:
    """Fits frames to one grid with fixed statuses. Only its newest fit can be analysed further."""

    def __init__(
        self,
        grid: Grid,
        points: PointList,
        pseudo_measurements: PseudoMeasurements | None,
        measurements: MeasurementModel | None = None,
        budget: Budget | None = None,
    ) -> None:
        """With no pseudo-measurements this is the textbook estimator, which has no zero injections."""
        self.grid, self.points = grid, points
        self.budget = Budget(grid, len(points)) if budget is None else budget
        self.network = network_of(grid)
        self._pseudo_measurements = pseudo_measurements
        self.measurements = (
            MeasurementModel(grid, points, pseudo_measurements is not None)
            if measurements is None
            else measurements
        )
        self._formulation = Formulation(grid, self.measurements, pseudo_measurements)
        self._solver = WlsSolver(self.budget)
        self._structure: Structure | None = None
        self._variances: tuple[Structure, Floats] | None = None
        self._normalising: tuple[Floats, Floats, Floats] | None = None

    def on(self, grid: Grid) -> "LeastSquares":
        """The same for this grid with other statuses. If only set points differ, it shares all."""
        if grid is self.grid:
            return self
        if self.network.is_of(grid) and grid.loads is self.grid.loads and grid.dc_links is self.grid.dc_links:
            same = copy(self)
            same.grid = grid
            return same
        self.budget.spend(self.budget.costs.topology)
        measurements = self.measurements.on(grid)
        return LeastSquares(grid, self.points, self._pseudo_measurements, measurements, self.budget)

    def afresh(self) -> "LeastSquares":
        """One for the same grid that keeps nothing from this one's fits."""
        return LeastSquares(self.grid, self.points, self._pseudo_measurements, self.measurements, self.budget)

    def fit(
        self, frame: MeasuredValues, excluded: Ints, start: Voltages | None, *, rough: bool = False
    ) -> Fit:
        """Fit from `start`, and from cold if there is none or it leads nowhere."""
        active = self.network.topology.active
        fit, self._solver.interrupted = None, False
        if start is not None and (start.vm[active] > 0).all():
            fit = self._from(frame, excluded, Voltages(start.vm * active, start.va), rough)
            if fit.converged:
                return fit
        if near := self._from_flows(frame, excluded, rough):
            return near
        for profile in cold_start.profiles(self.grid):
            cold = self._from(frame, excluded, self._warmed_up(frame, excluded, profile), rough)
            if cold.converged:
                self._solver.refresh(cold.problem, cold.voltages)
                return cold
            fit = fit if fit and fit.objective < cold.objective else cold
            if self.budget.exhausted:
                self._solver.interrupted = True
                break
        assert fit is not None
        return fit

    @property
    def interrupted(self) -> bool:
        """Whether the budget stopped the newest fit on any of its ways to a solution."""
        return self._solver.interrupted

    def _problem(self, frame: MeasuredValues, excluded: Ints, start: Voltages | None) -> WlsProblem:
        problem, costs = self._formulation.problem_for(frame, excluded, start), self.budget.costs
        self.budget.spend(costs.problem + costs.structure * (problem.structure is not self._structure))
        self._structure = problem.structure
        return problem

    def _from(self, frame: MeasuredValues, excluded: Ints, start: Voltages, rough: bool) -> Fit:
        problem = self._problem(frame, excluded, start)
        return self._solver.solve(problem, self._formulation.common_turn(problem, start), rough=rough)

    def _from_flows(self, frame: MeasuredValues, excluded: Ints, rough: bool) -> Fit | None:
        """The fit from a start that is so near that one factor serves, if the measured flows give one."""
        self.budget.spend(self.budget.costs.factorisation)
        start = cold_start.from_flows(self.network, self._problem(frame, excluded, None))
        if start is None:
            return None
        problem = self._problem(frame, excluded, start)
        start = self._formulation.common_turn(problem, start)
        try:
            first = self._solver.refresh(problem, start)
        except SingularGainError:
            return None
        fit = self._solver.solve(problem, start, rough=rough)
        if fit.converged and self._solver.gain is not first:
            self._solver.refresh(problem, fit.voltages)
        return fit if fit.converged else None

    def _warmed_up(self, frame: MeasuredValues, excluded: Ints, profile: Voltages) -> Voltages:
        problem = self._problem(frame, excluded, None)
        self.budget.spend(2 * self.budget.costs.factorisation)  # the profile's, and the angles'
        try:
            start = cold_start.fit_angles(problem, profile)
        except SingularGainError:
            start = profile
        simpler = cold_start.without_lone_currents(problem)
        if simpler is problem:
            return start
        return self._solver.solve(simpler, self._formulation.common_turn(problem, start), rough=True).voltages

    def misfit_at(self, fit: Fit, voltages: Voltages) -> Floats:
        """Each row's distance in sigmas from other voltages, such as the last frame's."""
        problem = fit.problem
        turned = self._formulation.common_turn(
            problem, Voltages(voltages.vm * self.network.topology.active, voltages.va)
        )
        return np.abs(problem.evaluate(turned)[1]) / problem.sigma

    def fault(self, fit: Fit) -> tuple[str, str] | None:
        """The status and the reason, if this fit is no state."""
        active = self.network.topology.active
        if not active.any():
            return "failed", "no bus is energised"
        structure = fit.problem.structure
        seen = structure.observability.buses & active
        # A voltage alone is no part of a grid. It takes a flow: to a second bus, or into a shunt.
        if (
            np.count_nonzero(seen) < min(2, int(active.sum()))
            and not (
                seen[structure.bus] & structure.in_use & (structure.terminal >= self.measurements.first_cut)
            ).any()
        ):
            return "unobservable", "the measurements determine no part of the grid"
        return None if fit.converged else ("failed", "the iterations did not converge")

    @property
    def gain(self) -> Gain:
        """The factor behind the newest converged fit."""
        assert self._solver.gain is not None
        return self._solver.gain

    def variances(self, fit: Fit, *, fresh: bool = False) -> Floats:
        """The variance of each row's estimate, as a share of the row's own: its leverage, if it is in use.

        It changes little with the state, so it is reused while the same rows are in use, unless `fresh`.
        """
        problem = fit.problem
        if fresh or self._variances is None or self._variances[0] is not problem.structure:
            gain = self._solver.refresh(problem, fit.voltages) if fresh else self.gain
            self.budget.spend(self.budget.costs.factorisation)
            weights = np.where(problem.structure.in_use, problem.weights, 1 / problem.sigma**2)
            self._variances = (problem.structure, gain.row_variances(problem.structure.meters) * weights)
        return self._variances[1]

    def normalising_weights(self, fit: Fit) -> Floats:
        """What turns each squared residual into its normalised one, by those `variances`."""
        weights, variances, last = fit.problem.weights, self.variances(fit), self._normalising
        if last is None or last[0] is not weights or last[1] is not variances:
            self._normalising = last = (weights, variances, weights / np.maximum(1 - variances, CRITICAL))
        return last[2]
