"""The block factorisations against dense linear algebra, on random patterns."""

import numpy as np
import pytest

from gridmargin.kernel.pivoting import LARGEST_GROWTH, PivotingLU, SingularMatrixError

SEEDS = range(6)


def random_pattern(native, rng):
    """From one node up, with repeated edges, loops and lone nodes."""
    n = int(rng.choice([1, 2, 7, 40, 90]))
    return native.Pattern(n, *rng.integers(n, size=(2, int(1.6 * n))))


def random_matrix(pattern, size, rng, symmetric=False):
    """A dense matrix on the pattern whose diagonal blocks dominate, with mixed signs."""
    n = pattern.size
    dense = np.zeros((n, size, n, size))
    dense[pattern.rows(), :, pattern.columns(), :] = rng.standard_normal((len(pattern.rows()), size, size))
    dense = dense.reshape(n * size, n * size)
    dense = dense + dense.T if symmetric else dense
    return dense + np.diag((np.abs(dense).sum(axis=1) + 1) * rng.choice([-1, 1], n * size))


def blocks_of(dense, pattern):
    n = pattern.size
    size = len(dense) // n
    return dense.reshape(n, size, n, size)[pattern.rows(), :, pattern.columns(), :]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("transposed", [False, True])
def test_lu_solves_any_number_of_columns(native, seed, transposed):
    rng = np.random.default_rng(seed)
    pattern = random_pattern(native, rng)
    dense, lu = random_matrix(pattern, 2, rng), native.BlockLU(pattern)
    assert lu.factor(blocks_of(dense, pattern)) < 10
    for columns in [(), (0,), (1,), (3,), (8,), (19,)]:
        rhs = rng.standard_normal((pattern.size, 2, *columns))
        expected = np.linalg.solve(dense.T if transposed else dense, rhs.reshape(len(dense), *columns))
        np.testing.assert_allclose(lu.solve(rhs, transposed), expected.reshape(rhs.shape), atol=1e-12)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("size", [2, 4])
def test_ldl_solves_and_inverts_an_indefinite_matrix(native, seed, size):
    rng = np.random.default_rng(seed)
    pattern = random_pattern(native, rng)
    factor = getattr(native, f"BlockLDL{size}")(pattern)
    for _ in range(2):  # the second factorisation must forget the first one's inverse
        dense = random_matrix(pattern, size, rng, symmetric=True)
        factor.factor(blocks_of(dense, pattern))
        inverse, rhs = np.linalg.inv(dense), rng.standard_normal((pattern.size, size, 9))
        np.testing.assert_allclose(factor.solve(rhs).reshape(-1, 9), inverse @ rhs.reshape(-1, 9), atol=1e-12)
        np.testing.assert_allclose(factor.selected_inverse(), blocks_of(inverse, pattern), atol=1e-12)
        assert factor.positive_definite == (np.linalg.eigvalsh(dense).min() > 0)

    entries, rows = np.arange(len(pattern.rows())), rng.standard_normal((len(pattern.rows()), 4))
    c = np.zeros((len(entries), pattern.size, size))
    c[entries, pattern.rows(), :2] += rows[:, :2]
    c[entries, pattern.columns(), :2] += rows[:, 2:]
    c = c.reshape(len(entries), -1)
    np.testing.assert_allclose(
        factor.inverse_forms(entries, rows)[0], ((c @ inverse) * c).sum(axis=1), atol=1e-12
    )


def test_a_zero_diagonal_block_is_reported_and_the_fallback_solves_it(native):
    pattern = native.Pattern(2, np.array([0]), np.array([1]))
    dense = np.kron([[0, 1], [1, 0]], [[2.0, 1], [0, 3]])
    assert native.BlockLU(pattern).factor(blocks_of(dense, pattern)) > LARGEST_GROWTH
    rhs, fallback = np.arange(4.0).reshape(2, 2), PivotingLU(pattern, blocks_of(dense, pattern))
    np.testing.assert_allclose(dense @ fallback.solve(rhs).ravel(), rhs.ravel(), atol=1e-14)
    np.testing.assert_allclose(dense.T @ fallback.solve(rhs, True).ravel(), rhs.ravel(), atol=1e-14)
    with pytest.raises(SingularMatrixError):
        PivotingLU(pattern, np.zeros((4, 2, 2)))


@pytest.mark.parametrize("seed", SEEDS)
def test_components_agree_with_scipy(native, seed):
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    a, b = np.random.default_rng(seed).integers(60, size=(2, 45))
    _, expected = connected_components(coo_array((np.ones(45), (a, b)), shape=(60, 60)), directed=False)
    lowest = np.unique(expected, return_index=True)[1]
    np.testing.assert_array_equal(native.components(60, a, b), lowest[expected])


def test_wrong_shapes_and_indices_are_refused(native):
    pattern = native.Pattern(3, np.array([0]), np.array([1]))
    with pytest.raises(IndexError, match="out of range"):
        native.Pattern(3, np.array([0]), np.array([3]))
    with pytest.raises(IndexError, match="out of range"):
        native.Pattern(3, np.array([-1]), np.array([1]))
    with pytest.raises(ValueError, match="not in the pattern"):
        pattern.entries(np.array([0]), np.array([2]))
    with pytest.raises(ValueError, match=r"blocks must have the shape \(5, 2, 2\)"):
        native.BlockLU(pattern).factor(np.zeros((4, 2, 2)))
    with pytest.raises(ValueError, match="rhs must have the shape"):
        native.BlockLDL4(pattern).solve(np.zeros((3, 2)))
    with pytest.raises(IndexError, match="entries"):
        native.BlockLDL2(pattern).inverse_forms(np.array([5]), np.zeros((1, 4)))
