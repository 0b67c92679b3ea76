"""Operators from local terms and from sparse matrices, against sums of Kronecker products."""

import functools
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from spin_chain import SZ, heisenberg

import trring as tr
from rings import matrix_of, uncompiled
from support import dtypes, error, gaussian, rounding, seeds, shapes

from_terms, from_sparse = tr.RingOperator.from_terms, tr.RingOperator.from_sparse


def summed(shape, terms):
    total = np.zeros((math.prod(shape),) * 2)
    for coefficient, factors in terms:
        matrices = (factors.get(k, np.eye(n)) for k, n in enumerate(shape))
        total = total + coefficient * functools.reduce(np.kron, matrices, np.ones(1))
    return total


def least_train_ranks(matrix, rows, columns):
    order = np.arange(2 * len(rows)).reshape(2, -1).T.ravel()
    x, lengths = matrix.reshape(*rows, *columns).transpose(order), np.multiply(rows, columns)
    unfoldings = (x.reshape(math.prod(lengths[:k]), -1) for k in range(len(rows)))
    return tuple(max(int(np.linalg.matrix_rank(each, rtol=1e-12)), 1) for each in unfoldings)


def random_terms(shape, count, dtype, seed):
    """Draw from a few matrices on each axis, of which one depends on the others."""
    rng, pools = np.random.default_rng(seed), []
    for k, n in enumerate(shape):
        a, b = gaussian((2, n, n), dtype, (seed, k)).round(0)
        pools.append([a, b, a - 2 * b + np.eye(n, dtype=dtype)])
    terms = []
    for _ in range(count):
        axes = rng.permutation(len(shape))[: rng.integers(4)].tolist()
        terms.append((rng.standard_normal(), {k: pools[k][rng.integers(3)] for k in axes}))
    return terms


@given(shapes(max_axes=6, max_length=3), st.integers(0, 25), seeds)
def test_a_sum_is_exact_and_no_larger_than_the_least_train(shape, count, seed):
    for dtype in ("float64", "complex128"):
        terms = random_terms(shape, count, dtype, seed)
        op, matrix = from_terms(shape, iter(terms)), summed(shape, terms)
        ranks = least_train_ranks(matrix, shape, shape)
        assert error(matrix_of(op), matrix) < rounding(dtype)
        assert op.storage <= np.dot(np.square(shape), np.multiply(ranks, np.roll(ranks, -1)))


@given(dtypes)
def test_the_matrices_set_the_place(on, dtype):
    terms = [*random_terms((2, 3, 2), 6, dtype, 0), (1, {0: np.ones((2, 2), dtype)})]
    op = from_terms((2, 3, 2), [(c, {k: on.array(m) for k, m in f.items()}) for c, f in terms])
    moved = from_terms((2, 3, 2), terms, backend=on.backend, device=on.device)
    for each in (op, moved):
        assert on.holds(each, dtype)
        assert error(matrix_of(each), summed((2, 3, 2), terms)) < rounding(dtype)


def test_dtypes_sparse_factors_and_negative_axes():
    single, integer = np.eye(2, k=1, dtype="float32"), np.array([[1, 2], [3, 4]])
    assert from_terms((2, 2), [(1, {0: single, 1: integer})]).dtype == "float32"
    assert from_terms((2, 2), [(1j, {0: single})]).dtype == "complex64"
    assert from_terms((2, 2), [(1, {0: single})], dtype="complex128").dtype == "complex128"
    op = from_terms((2, 2), [(np.array(2.0), {-1: sparse.csr_array(integer), 0: [[0, 1], [0, 0]]})])
    assert np.array_equal(op.full(), 2 * np.kron(single, integer))


@pytest.mark.parametrize("reach", [1, 2, 3])
def test_terms_that_wrap_round_use_the_closing_bond(reach):
    def terms(count):
        steps = itertools.product(range(count), range(1, reach + 1))
        return [(1 / s + k, {k: SZ, (k + s) % count: SZ}) for k, s in steps]

    op = from_terms((2,) * 30, terms(30))
    # A train needs 2 + 2 · reach.
    assert (op.ranks[0], max(op.ranks[reach:])) == (1 + reach, 2 + reach)
    assert error(matrix_of(from_terms((2,) * 9, terms(9))), summed((2,) * 9, terms(9))) < 1e-14


def test_the_ranks_of_the_heisenberg_chain():
    assert from_terms((2,) * 8, heisenberg(8, periodic=False)).ranks == (1, 4, 5, 5, 5, 5, 5, 4)
    assert from_terms((2,) * 8, heisenberg(8)).ranks == (4, 4, 5, 5, 5, 5, 5, 5)


def test_thousands_of_decaying_couplings_have_rank_three():
    pairs = list(itertools.combinations(range(70), 2))
    op = from_terms((2,) * 70, [(0.8 ** (j - i), {i: SZ, j: SZ}) for i, j in pairs])
    state = np.random.default_rng(0).integers(2, size=70)
    energy = sum(0.8 ** (j - i) * (0.5 - state[i]) * (0.5 - state[j]) for i, j in pairs)
    assert max(op.ranks) == 3
    assert op.diagonal()[tuple(state)] == pytest.approx(energy, rel=1e-12)


@pytest.mark.parametrize("count", [8, 9, 30, 70])
@pytest.mark.parametrize("step", [1, -1])
def test_a_long_product_of_dependent_factors_keeps_its_accuracy(count, step):
    """A string of projectors is negligible in the Frobenius norm, but shifts one level."""
    short, long = [np.array([0.5, -0.5]), np.array([1.0, 0.0])][::step]
    terms = [(1, {k: np.diag(short)}) for k in range(count)]
    op = from_terms(
        (2,) * count, [*terms, (5, dict.fromkeys(range(count), np.diag(long / long[0])))]
    )
    states = np.vstack([np.tri(count + 1, count, -1, int), np.eye(count, dtype=int)])
    energies = short[states].sum(axis=1) + 5 * (long / long[0])[states].prod(axis=1)
    assert error(op.diagonal().entries(states), energies) < 1e-13


def test_a_generator_may_refill_one_array():
    def terms(matrix):
        for k in range(3):
            matrix[...] = k + 1
            yield 1, {0: matrix}

    assert np.allclose(from_terms((2,), terms(np.empty((2, 2)))).full(), 6)


@uncompiled
@given(shapes(max_axes=4, max_length=4), dtypes, seeds, st.sampled_from([0, 0.02, 0.3]))
def test_a_sparse_matrix_becomes_the_least_train(on, rows, dtype, seed, density):
    columns = tuple(n % 3 + 1 for n in rows)
    form = math.prod(rows), math.prod(columns)
    matrix = gaussian(form, dtype, seed) * (np.random.default_rng(seed).random(form) < density)
    op = from_sparse(sparse.csr_array(matrix), rows, columns, backend=on.backend, device=on.device)
    assert on.holds(op, dtype)
    assert error(matrix_of(op), matrix) < rounding(dtype)
    assert op.ranks == least_train_ranks(matrix * np.float64(1), rows, columns)


def test_a_sparse_matrix_too_large_to_form():
    matrix = sparse.diags_array([1.0, -2.0, 3.0], offsets=[-1, 0, 1], shape=(2**16, 2**16))
    op, x = from_sparse(matrix, (4,) * 8), gaussian(2**16)
    assert max(op.ranks) == 3
    assert error(op @ x, matrix @ x) < rounding("float64")


def test_repeated_entries_add_up():
    matrix = sparse.coo_matrix(([1, 2, 4], ([0, 0, 3], [1, 1, 2])), shape=(4, 4))
    assert np.array_equal(from_sparse(matrix, (2, 2)).full(), matrix.toarray())


@pytest.mark.parametrize(
    ("terms", "kind", "message"),
    [
        ([{0: SZ}], TypeError, "Term 0 must be a pair"),
        ([("1", {0: SZ})], TypeError, "coefficient of term 0"),
        ([(1, {}), (1, {1: SZ})], ValueError, r"axis 1 of term 1 has shape \(2, 2\)"),
        ([(1, {2: SZ})], (ValueError, IndexError), "2"),
        ([(1, {0: SZ, -2: SZ})], ValueError, "twice"),
        ([(np.nan, {0: SZ})], ValueError, "not finite"),
        ([(1, {0: np.nan * SZ})], ValueError, "axis 0 of term 0"),
        ([(1e300, {0: 1e300 * SZ})], ValueError, "range"),
    ],
)
def test_bad_terms(terms, kind, message):
    with pytest.raises(kind, match=message):
        from_terms((2, 3), terms)


def test_bad_sparse_matrices():
    with pytest.raises(TypeError, match="from_dense"):
        from_sparse(np.eye(4), (2, 2))
    with pytest.raises(ValueError, match="does not split"):
        from_sparse(sparse.eye_array(5), (2, 2))
    with pytest.raises(ValueError, match="The matrix"):
        from_sparse(np.inf * sparse.eye_array(4), (2, 2))
