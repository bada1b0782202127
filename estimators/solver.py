"""Minimising the weighted least squares, by the cheapest method that works.

1. Steps with the gain factor kept from earlier frames and the exact gradient. The fixed point is the optimum.
2. Gauss-Newton inside a trust region, with hook steps (Pajić 2007, ch. 2).
3. The same with LSQR steps, where the gain factor is too inexact to give them.
A problem that is linear in the voltages needs none of these: one solve gives its optimum.
"""

from math import sqrt

import numpy as np

from gridmargin.estimators.gain import Gain, SingularGainError
from gridmargin.estimators.lsqr import least_squares_step
from gridmargin.estimators.problem import Fit, Problem, Voltages
from gridmargin.grid.arrays import Floats

TOLERANCE = 1e-7  # on the error left in any voltage, in pu or radians
# The decrement, gᵀ·G⁻¹·g, is the squared length of the step in sigmas. Under this, the residuals are settled.
_SETTLED = 1e-2
# A kept factor must shrink the decrement by this much each step, or a fresh one is cheaper.
_SLOWEST_KEPT = 2e-2
_MOST_KEPT_STEPS = 8
_MOST_ITERATIONS = 100
# A fit that is spoilt by bad data needs to be only this near, as a share of its excess, to find them.
_ROUGH = 1e-5
# With ared / pred under the first a step is refused, under the second the region shrinks, over the third it grows.
_ACCEPT, _SHRINK, _GROW = 1e-4, 0.25, 0.75
# Gauss-Newton steps satisfy |H·s|² = gᵀ·s. One that misses by this share needs LSQR.
_INEXACT = 1e-3


class Solver:
    """Solves the problems of one network, and keeps the last gain factor."""

    def __init__(self) -> None:
        self.gain: Gain | None = None
        self._factored: Problem | None = None
        self._ill_conditioned = False

    def solve(self, problem: Problem, start: Voltages, *, rough: bool = False) -> Fit:
        """Minimise from `start`. With `rough`, stop early at a fit that plainly holds bad data."""
        try:
            if problem.structure.linear:
                return self._in_one_solve(problem, start)
            fit = None if self._ill_conditioned else self._with_kept_factor(problem, start, rough)
            if fit is not None and fit.converged:
                return fit
            return self._in_trust_region(
                problem, fit.voltages if fit else start, rough, fit.iterations if fit else 0
            )
        except SingularGainError:
            self.gain = self._factored = None
            return Fit(problem, start, np.inf, problem.values, False, 0)

    def factorise(self, problem: Problem, at: Voltages) -> Gain:
        """Linearise here, and keep the new factor."""
        structure = problem.structure
        structure.meters.linearise(*at)
        self.gain = self._factored = None  # frees its storage for the next
        self.gain, self._factored = (
            Gain(structure.pattern, structure.meters, problem.weights, structure.diagonal),
            problem,
        )
        return self.gain

    def _in_one_solve(self, problem: Problem, start: Voltages) -> Fit:
        """A step (dθ, dv) means the change exp(jθ)·(dv + j·v·dθ), which is exact for linear rows."""
        gain = self.factorise(problem, start)
        _, residuals, gradient = problem.evaluate(start)
        step = gain.solve(gradient) if gain.exact else least_squares_step(problem, residuals, gain)
        moved = start.vm + step[:, 1] + 1j * start.vm * step[:, 0]
        voltages = Voltages(np.abs(moved), start.va + np.angle(moved))
        objective, residuals, _ = problem.evaluate(voltages)
        return Fit(problem, voltages, objective, residuals, bool(np.isfinite(objective)), 1)

    def _with_kept_factor(self, problem: Problem, start: Voltages, rough: bool) -> Fit:
        """Step while the factor serves. An unconverged result is the best point that was reached."""
        kept = self._factored
        fits = kept is not None and kept.weights is problem.weights
        gain = self.gain if self.gain and fits else self.factorise(problem, start)
        here, best, last_decrement = start, None, np.inf
        for iteration in range(1, _MOST_KEPT_STEPS + 1):
            objective, residuals, gradient = problem.evaluate(here)
            if best is not None and not objective <= best.objective + _SETTLED:
                break
            best = Fit(problem, here, objective, residuals, False, iteration)
            step = gain.solve(gradient)
            decrement = float(np.vdot(gradient, step))
            here = here.stepped(step)
            if gain.exact and _has_converged(problem, objective, decrement, last_decrement, step, rough):
                return Fit(problem, here, max(objective - decrement, 0), residuals, True, iteration)
            if not decrement < _SLOWEST_KEPT * last_decrement:
                break
            last_decrement = decrement
        assert best is not None
        return best

    def _in_trust_region(self, problem: Problem, here: Voltages, rough: bool, iterations: int) -> Fit:
        objective, residuals, gradient = problem.evaluate(here)
        radius, last_decrement = np.inf, np.inf
        for iteration in range(
            iterations + 1, iterations + _MOST_ITERATIONS + 1 if np.isfinite(objective) else 0
        ):
            newton = self._newton_step(problem, here, residuals, gradient)
            decrement = float(np.vdot(gradient, newton))
            if _has_converged(problem, objective, decrement, last_decrement, newton, rough):
                here = here.stepped(newton)
                objective, residuals, _ = problem.evaluate(here)
                return Fit(problem, here, objective, residuals, True, iteration)
            last_decrement = decrement
            while True:
                step = self._step_within(problem, gradient, newton, radius)
                length, slope = float(np.linalg.norm(step)), 2 * float(np.vdot(gradient, step))
                trial = problem.evaluate(here.stepped(step))
                # Near the optimum both reductions are rounding error, and their ratio means nothing.
                noise = 1e-11 * objective + 1e-9
                agreement = (objective - trial[0] + noise) / (slope - _curvature(problem, step) + noise)
                if not agreement >= _SHRINK:
                    # The least of the parabola through both objectives and the slope, within limits.
                    share = slope / (2 * (trial[0] - objective + slope))
                    radius = length * (min(share, 0.5) if share > 0.1 else 0.1)
                elif agreement > _GROW:
                    radius = max(radius, 2 * length)
                if agreement >= _ACCEPT:
                    break
                if not radius > 1e-3 * TOLERANCE:
                    return Fit(problem, here, objective, residuals, decrement < _SETTLED, iteration)
            here, (objective, residuals, gradient) = here.stepped(step), trial
            if step is not newton:
                last_decrement = np.inf
        return Fit(problem, here, objective, residuals, False, iterations + _MOST_ITERATIONS)

    def _newton_step(self, problem: Problem, here: Voltages, residuals: Floats, gradient: Floats) -> Floats:
        gain = self.factorise(problem, here)
        step = gain.solve(gradient)
        decrement = float(np.vdot(gradient, step))
        curvature = _curvature(problem, step) + float(np.vdot(step, problem.structure.diagonal * step))
        self._ill_conditioned = not gain.exact or abs(curvature - decrement) > _INEXACT * decrement + 1e-12
        return least_squares_step(problem, residuals, gain) if self._ill_conditioned else step

    def _step_within(self, problem: Problem, gradient: Floats, newton: Floats, radius: float) -> Floats:
        """The hook step: (G + μ·I)⁻¹·g, with μ such that its length is about the radius."""
        length = float(np.linalg.norm(newton))
        if length <= 1.25 * radius:
            return newton
        structure, gain, step, mu = problem.structure, self.gain, newton, 0.0
        for _ in range(0 if self._ill_conditioned else 6):
            assert gain is not None
            # Newton's method on 1/|s(μ)|, which is nearly linear, rises to the root from below.
            mu += (length - radius) / radius * length**2 / float(np.vdot(step, gain.solve(step)))
            gain = Gain(structure.pattern, structure.meters, problem.weights, structure.diagonal + mu)
            step = gain.solve(gradient)
            length = float(np.linalg.norm(step))
            if length <= 1.25 * radius:
                return step
        return step * (radius / length)


def _curvature(problem: Problem, step: Floats) -> float:
    """|√W·H·step|²."""
    change = problem.structure.meters.multiply(step)
    return float(np.dot(change * problem.weights, change))


def _has_converged(
    problem: Problem, objective: float, decrement: float, last_decrement: float, step: Floats, rough: bool
) -> bool:
    """Whether the error that is left after this step, at the rate seen so far, is within the tolerance."""
    if rough and decrement < _ROUGH * (objective - 2 * problem.structure.degrees_of_freedom - 100):
        return True
    if not decrement < _SETTLED:
        return False
    rate = sqrt(max(decrement, 0) / last_decrement) if 0 < last_decrement < np.inf else 0.5
    left = rate / (1 - rate) if rate < 0.9 else 10.0
    return bool(left * np.abs(step).max() < TOLERANCE or decrement < 1e-12)
