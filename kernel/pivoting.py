"""The fallback for a matrix that pivots inside the diagonal blocks cannot factorise."""

import numpy as np
from numpy.typing import NDArray

from gridmargin.kernel import native

# A factor with multipliers above this keeps fewer than about nine digits.
LARGEST_GROWTH = 1e7


class SingularMatrixError(ArithmeticError):
    """No order of pivots factorises the matrix."""


class PivotingLU:
    """SuperLU with partial pivoting, behind the `solve` of the kernel's own factors."""

    def __init__(self, pattern: native.Pattern, blocks: NDArray[np.float64]) -> None:
        from scipy.sparse import bsr_array
        from scipy.sparse.linalg import splu

        if not np.isfinite(blocks).all():
            raise SingularMatrixError("the matrix is not finite")
        start = np.searchsorted(pattern.rows(), np.arange(pattern.size + 1))
        try:
            self._lu = splu(bsr_array((blocks, pattern.columns(), start)).tocsc())
        except RuntimeError as error:
            raise SingularMatrixError(str(error)) from error

    def solve(self, rhs: NDArray[np.float64], transposed: bool = False) -> NDArray[np.float64]:
        """Solve for a right-hand side of shape (n, B) or (n, B, columns)."""
        columns = rhs.reshape(rhs.shape[0] * rhs.shape[1], -1)
        solution = self._lu.solve(columns, "T" if transposed else "N")  # type: ignore[call-overload]
        return np.ascontiguousarray(solution, np.float64).reshape(rhs.shape)
