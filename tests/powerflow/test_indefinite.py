"""The symmetric indefinite solvers against dense linear algebra."""

import subprocess
import sys

import numpy as np
import pytest

from gridmargin.kernel import mumps, native
from gridmargin.kernel.indefinite import KernelLDL, indefinite_solver
from gridmargin.kernel.pivoting import SingularMatrixError

NODES = 20


def random_system(seed):
    generator = np.random.default_rng(seed)
    pattern = native.Pattern(NODES, *generator.integers(NODES, size=(2, 40)))
    dense = np.zeros((NODES, NODES, 4, 4))
    dense[pattern.rows(), pattern.columns()] = generator.normal(size=(len(pattern.rows()), 4, 4))
    return pattern, dense + dense.transpose(1, 0, 3, 2), generator.normal(size=(NODES, 4))


def factor_and_check(solver, pattern, dense, rhs):
    """The inertia that the solver reports, and the true one."""
    negative = solver.factor(dense[pattern.rows(), pattern.columns()])
    matrix = dense.transpose(0, 2, 1, 3).reshape(4 * NODES, -1)
    assert matrix @ solver.solve(rhs).ravel() == pytest.approx(rhs.ravel(), abs=1e-6)
    return negative, np.count_nonzero(np.linalg.eigvalsh(matrix) < 0)


@pytest.mark.parametrize("seed", range(6))
def test_solutions_and_inertia_match_dense_algebra(either_solver, seed):
    pattern, dense, rhs = random_system(seed)
    solver = indefinite_solver(pattern)
    assert isinstance(solver, mumps.MumpsLDL) == (either_solver == "mumps")
    for shift in (0, 3, -3):
        dense[range(NODES), range(NODES)] += shift * np.eye(4)
        reported, true = factor_and_check(solver, pattern, dense, rhs)
        assert reported == true


def test_pivots_with_no_diagonal_count_right():
    pattern, dense, rhs = random_system(0)
    dense[range(NODES), range(NODES)] *= 1 - np.eye(4)
    reported, true = factor_and_check(KernelLDL(pattern), pattern, dense, rhs)
    assert reported == true


def test_zero_diagonal_blocks_are_solved_by_pivoting(either_solver):
    _, dense, rhs = random_system(0)
    pattern = native.Pattern(NODES, *np.triu_indices(NODES, 1))
    dense += np.roll(np.eye(NODES), NODES // 2, axis=0)[:, :, None, None] * np.eye(4)
    dense[range(NODES), range(NODES)] = 0
    reported, true = factor_and_check(indefinite_solver(pattern), pattern, dense, rhs)
    assert reported == (true if either_solver == "mumps" else None)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_singular_matrix_is_an_error(either_solver, value):
    pattern, _, _ = random_system(0)
    with pytest.raises(SingularMatrixError):
        indefinite_solver(pattern).factor(np.full((len(pattern.rows()), 4, 4), value))


@pytest.mark.parametrize("either_solver", ["mumps"], indirect=True)
def test_mumps_starts_no_mpi_opens_no_socket_and_prints_nothing(either_solver):
    script = """
import sys, numpy as np, psutil
from gridmargin.kernel import native
from gridmargin.kernel.indefinite import indefinite_solver
solver = indefinite_solver(native.Pattern(1, np.zeros(0, int), np.zeros(0, int)))
negative, process = solver.factor(np.diag([1.0, -1, 2, -2])[None]), psutil.Process()
loaded = [*sys.modules, *(library.path for library in process.memory_maps())]
mpi = [name for name in loaded if "mpi4py" in name or "libmpi." in name]
print(type(solver).__name__, negative, mpi, process.net_connections("all"), process.children())
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    assert (result.stdout, result.stderr) == ("MumpsLDL 2 [] [] []\n", "")
