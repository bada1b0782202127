"""A convex set on Clarabel, and bounds over it that hold however inexactly Clarabel ends.

The set is {x : b − A·x in the cones, |x| ≤ reach}. For any z in the dual cones, z·(b − A·x) ≥ 0, so

    c·x ≤ b·z + |c − Aᵀz|·reach

Clarabel only suggests z. It is moved into the dual cones here, and the residual is paid for in full. So no
status is taken on trust: a certificate of infeasibility counts only if it bounds 0·x below zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal

import clarabel
import numpy as np
from scipy.sparse import csc_array, csr_array, vstack

from gridmargin.grid.arrays import Floats, Ints

Shape = Literal["zero", "positive", "second_order", "semidefinite"]

_TOLERANCE = 1e-5  # of Clarabel. It decides how sharp a bound is, never whether it holds.
_MOST_ITERATIONS = 60
_ROUNDING = 1e-12  # of the sum of a bound's terms: far above what rounding can lose in adding them


@dataclass(frozen=True, eq=False)
class Cones:
    """`offset + rows·x` lies in a run of cones of one shape, each of which takes `size` rows.

    A semidefinite one is a matrix's upper triangle by columns, with √2 on the entries off its diagonal.
    """

    shape: Shape
    rows: csr_array
    offset: Floats
    size: int = 1


@dataclass(frozen=True, eq=False)
class Support:
    """How far a set reaches in one direction."""

    bound: float  # proved; −∞ if the set is proved empty
    point: Floats | None  # near the farthest one, if Clarabel got there


class ConvexSet:
    """The intersection of cones. No variable's size may exceed its `reach`."""

    def __init__(self, cones: Sequence[Cones], reach: Floats) -> None:
        self._cones, self._reach = [each for each in cones if len(each.offset)], reach
        self._a = csc_array(-vstack([each.rows for each in self._cones]))
        self._b = np.concatenate([each.offset for each in self._cones])
        self._size_of_a = abs(self._a)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.max_iter = False, 1, _MOST_ITERATIONS
        settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
        settings.presolve_enable = settings.chordal_decomposition_enable = False  # or z is not of these rows
        settings.direct_solve_method = "qdldl"
        settings.iterative_refinement_enable = False  # it doubles the time, and sharpens no bound
        n, shapes = len(reach), [shape for each in self._cones for shape in _clarabel_cones(each)]
        self._solver = clarabel.DefaultSolver(
            csc_array((n, n)), np.zeros(n), self._a, self._b, shapes, settings
        )

    def support(self, direction: Floats) -> Support:
        """The most that direction·x can be."""
        self._solver.update(q=-direction)
        end = self._solver.solve()
        z, status = np.array(end.z), str(end.status)
        if not np.isfinite(z).all():
            return Support(np.inf, None)
        if "PrimalInfeasible" in status and self.bound(0 * direction, z) < 0:
            return Support(-np.inf, None)
        return Support(self.bound(direction, z), np.array(end.x) if "Solved" in status else None)

    def bound(self, direction: Floats, multipliers: Floats) -> float:
        """A bound on direction·x, from any multipliers at all."""
        parts = np.split(multipliers, np.cumsum([len(each.offset) for each in self._cones])[:-1])
        z = np.concatenate([_into_dual(*each).ravel() for each in zip(self._cones, parts, strict=True)])
        residual = np.abs(direction - self._a.T @ z)
        rounding = _ROUNDING * np.abs(z) @ (np.abs(self._b) + self._size_of_a @ self._reach)
        return float(self._b @ z + residual @ self._reach + rounding)


def _clarabel_cones(cones: Cones) -> list[object]:
    rows = len(cones.offset)
    if cones.shape == "zero":
        return [clarabel.ZeroConeT(rows)]
    if cones.shape == "positive":
        return [clarabel.NonnegativeConeT(rows)]
    if cones.shape == "second_order":
        return [clarabel.SecondOrderConeT(cones.size)] * (rows // cones.size)
    return [clarabel.PSDTriangleConeT(_order(cones.size))] * (rows // cones.size)


def _into_dual(cones: Cones, multipliers: Floats) -> Floats:
    """Each cone is its own dual, but for that of an equation, whose multiplier is free."""
    z = multipliers.reshape(-1, cones.size).copy()
    if cones.shape == "positive":
        return np.maximum(z, 0.0)
    if cones.shape == "second_order":
        z[:, 0] = np.maximum(z[:, 0], np.linalg.norm(z[:, 1:], axis=1))
    if cones.shape == "semidefinite":
        order = _order(cones.size)
        row, column, scale = triangle(order)
        matrices = np.zeros((len(z), order, order))
        matrices[:, row, column] = z / scale
        z[:, row == column] -= np.minimum(np.linalg.eigvalsh(matrices, "U")[:, :1], 0.0)
    return z


@cache
def triangle(order: int) -> tuple[Ints, Ints, Floats]:
    """The row, the column and the factor of each entry of a semidefinite cone."""
    column, row = np.tril_indices(order)
    return row, column, np.where(row == column, 1.0, np.sqrt(2))


def _order(entries: int) -> int:
    return int(np.sqrt(2 * entries))
