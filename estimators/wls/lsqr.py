"""LSQR on the weighted Jacobian (Pajić 2007, ch. 3), for sets whose gain matrix loses too many digits.

It never forms Hᵀ·W·H, so it works with the condition of H and not with its square. An inexact gain factor
serves as the preconditioner, through the inner product that it defines.
"""

from math import hypot, sqrt

import numpy as np

from gridmargin.estimators.wls.gain import Gain
from gridmargin.estimators.wls.problem import WlsProblem
from gridmargin.grid.arrays import Floats

_MOST_ITERATIONS = 100
_TOLERANCE = 1e-8  # of the preconditioned gradient, against its first size


def least_squares_step(problem: WlsProblem, residuals: Floats, gain: Gain) -> tuple[Floats, int]:
    """The step that minimises |√W·(r − H·step)|, with the meters' last H, and the iterations it took."""
    meters, root = problem.structure.meters, np.sqrt(problem.weights)
    u = np.where(root > 0, root * residuals, 0)
    step, p, direction = np.zeros((3, *problem.structure.diagonal.shape))
    remaining = rho_bar = first_gradient = theta = 0.0
    for iteration in range(_MOST_ITERATIONS):
        # One step of Golub-Kahan bidiagonalisation. p is G·v, which saves a factor of G in two halves.
        beta = float(np.linalg.norm(u))
        u = u / (beta or 1)
        p = meters.multiply_transposed(root * u) - beta * p
        v = gain.solve(p)
        alpha = sqrt(max(float(np.vdot(v, p)), 0))
        p, v = p / (alpha or 1), v / (alpha or 1)
        if iteration == 0:
            remaining, rho_bar, first_gradient, rho = beta, alpha, alpha * beta, 1.0
        else:
            rho = hypot(rho_bar, beta)
            cosine, sine = rho_bar / rho, beta / rho
            step = step + cosine * remaining / rho * direction
            remaining, rho_bar, theta = sine * remaining, -cosine * alpha, sine * alpha
        if abs(remaining * rho_bar) <= _TOLERANCE * first_gradient:
            break
        direction = v - theta / rho * direction
        u = root * meters.multiply(v) - alpha * u
    return np.asarray(step), iteration + 1
