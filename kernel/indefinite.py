"""Symmetric indefinite systems of 4x4 blocks, with their inertia."""

import numpy as np
from numpy.typing import NDArray

from gridmargin.kernel import mumps, native
from gridmargin.kernel.pivoting import LARGEST_GROWTH, PivotingLU


class KernelLDL:
    """The kernel's L·D·Lᵀ, with the pivoting fallback."""

    def __init__(self, pattern: native.Pattern) -> None:
        self._pattern = pattern
        self._ldl = native.BlockLDL4(pattern)
        self._factor: native.BlockLDL4 | PivotingLU = self._ldl

    def factor(self, blocks: NDArray[np.float64]) -> int | None:
        """Factorise, and return the number of negative eigenvalues, which the fallback does not know.

        Raises SingularMatrixError.
        """
        if self._ldl.factor(blocks) <= LARGEST_GROWTH:
            self._factor = self._ldl
            return native.negative_eigenvalues(self._ldl)
        self._factor = PivotingLU(self._pattern, blocks)
        return None

    def solve(self, rhs: NDArray[np.float64]) -> NDArray[np.float64]:
        """Solve for a right-hand side of shape (n, 4)."""
        return self._factor.solve(rhs)


def indefinite_solver(pattern: native.Pattern) -> KernelLDL | mumps.MumpsLDL:
    """MUMPS where it is installed, and otherwise the kernel."""
    return mumps.MumpsLDL(pattern) if mumps.available() else KernelLDL(pattern)
