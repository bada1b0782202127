"""Symmetric indefinite systems on sequential MUMPS, through pymumps."""

import ctypes
import logging
import threading
import weakref
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridmargin.kernel import native
from gridmargin.kernel.pivoting import SingularMatrixError

_log = logging.getLogger(__name__)
# MUMPS keeps state in Fortran modules, so one call runs at a time. A finaliser may run inside a call.
_lock = threading.RLock()

# Numbers from the MUMPS users' guide.
_ANALYSE, _FACTORISE, _SOLVE = 1, 2, 3
_SYMMETRIC_INDEFINITE = 2
_ORDERING, _APPROXIMATE_MINIMUM_DEGREE, _SPARE_WORKSPACE_PERCENT = 7, 0, 14
_PIVOT_THRESHOLD = 1
_ERROR, _NEGATIVE_PIVOTS = 1, 12
_OUT_OF_WORKSPACE = (-8, -9)


class _OneProcess:
    """Stands in for an MPI communicator, so that pymumps never imports mpi4py, which would start MPI."""

    rank = 0

    def py2f(self) -> int:
        return -987654  # MUMPS's code for the default communicator


@cache
def available() -> bool:
    """Whether pymumps is installed, and linked to the sequential MUMPS."""
    try:
        from mumps import _dmumps
    except ImportError:
        return False
    # The parallel build aborts the process unless MPI is started, and starting MPI opens sockets.
    if hasattr(ctypes.CDLL(_dmumps.__file__), "MPI_Initialized"):
        _log.warning("pymumps is linked to MUMPS's MPI build and is not used: see docs/methods/power-flow.md")
        return False
    return True


def _release(context: Any) -> None:
    with _lock:
        context.destroy()


class MumpsLDL:
    """L·D·Lᵀ with threshold pivoting, of matrices of 4x4 blocks on one pattern."""

    def __init__(self, pattern: native.Pattern) -> None:
        from mumps import DMumpsContext

        within = np.arange(4)
        rows, columns = np.broadcast_arrays(
            4 * pattern.rows()[:, None, None] + within[:, None], 4 * pattern.columns()[:, None, None] + within
        )
        self._lower = np.flatnonzero(rows >= columns)
        self._analysed = False
        with _lock:
            self._context = context = DMumpsContext(sym=_SYMMETRIC_INDEFINITE, comm=_OneProcess())
        weakref.finalize(self, _release, context)
        context.set_silent()
        context.set_icntl(_ORDERING, _APPROXIMATE_MINIMUM_DEGREE)
        context.set_cntl(_PIVOT_THRESHOLD, 1e-6)  # a larger one delays most pivots of a saddle
        context.set_shape(4 * pattern.size)
        context.set_centralized_assembled_rows_cols(
            *((index.ravel()[self._lower] + 1).astype(np.int32) for index in (rows, columns))
        )

    def factor(self, blocks: NDArray[np.float64]) -> int:
        """Factorise, and return the number of negative eigenvalues. Raises SingularMatrixError."""
        context, values = self._context, blocks.ravel()[self._lower]
        if not np.isfinite(values).all():
            raise SingularMatrixError("the matrix is not finite")
        context.set_centralized_assembled_values(values)
        with _lock:
            for spare_percent in (50, 400, 3200):  # delayed pivots need room that the analysis cannot foresee
                context.set_icntl(_SPARE_WORKSPACE_PERCENT, spare_percent)
                try:
                    if not self._analysed:
                        context.run(_ANALYSE)
                        self._analysed = True
                    context.run(_FACTORISE)
                    return int(context.get_infog(_NEGATIVE_PIVOTS))
                except RuntimeError:
                    if context.get_infog(_ERROR) not in _OUT_OF_WORKSPACE:
                        break
        raise SingularMatrixError(f"MUMPS stopped with error {context.get_infog(_ERROR)}")

    def solve(self, rhs: NDArray[np.float64]) -> NDArray[np.float64]:
        """Solve for a right-hand side of shape (n, 4)."""
        solution = np.array(rhs, np.float64, order="C")
        self._context.set_rhs(solution)
        with _lock:
            self._context.run(_SOLVE)
        return solution
