"""Operators, against their dense matrices."""

import functools
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import lsqr

import trring as tr
from rings import (
    applied,
    fading,
    here,
    kronecker_sum,
    layouts,
    matrix_of,
    random_operator,
    second_difference,
    uncompiled,
)
from support import dtypes, error, gaussian, rounding, seeds


@uncompiled
@given(layouts(2, max_rank=3, max_axes=3, max_length=4), dtypes, seeds)
def test_operators_act_as_their_matrices(on, layout, dtype, seed):
    columns, first, second = layout
    rows = tuple(n % 3 + 1 for n in columns)
    a, b = (random_operator(on, rows, columns, r, dtype, seed + sum(r)) for r in (first, second))
    x = on.ring(columns, second, dtype, seed)
    one, other = matrix_of(a), matrix_of(b)

    assert (a.shape, a.row_shape, a.column_shape, a.ranks) == (one.shape, rows, columns, first)
    assert error(a.full(), one) < rounding(dtype)
    assert float(a.norm()) == pytest.approx(np.linalg.norm(one), rel=rounding(dtype))
    assert error(a @ x, applied(one, x, rows)) < rounding(dtype)
    assert error(a.roll(1) @ x.roll(1), (a @ x).roll(1)) < rounding(dtype)
    for result, expected in [
        (sum([a, b]), one + other),
        (2 * a - b / 4, 2 * one - other / 4),
        (-a * b, -one * other),
        (a.adjoint() @ b, one.conj().T @ other),
        ((a + a).round(), 2 * one),
    ]:
        assert on.holds(result, dtype)
        assert error(matrix_of(result), expected) < rounding(dtype)


@given(layouts(max_rank=3, max_axes=3, max_length=4), dtypes, st.sampled_from([0, 1, 2]))
def test_products_with_dense_arrays(on, layout, dtype, stack_axes):
    columns, ranks = layout
    op = random_operator(on, [n % 3 + 1 for n in columns], columns, ranks, dtype)
    x = gaussian([(op.shape[1],), (op.shape[1], 3), (2, op.shape[1], 3)][stack_axes], dtype)
    assert on.holds(y := op @ on.array(x), dtype)
    assert error(y, matrix_of(op) @ x) < rounding(dtype)


def test_dense_operands_of_other_dtypes_and_sizes(on):
    matrix = matrix_of(op := random_operator(on, (2, 3), (2, 2), 2, "float32"))
    for x, dtype in [(np.arange(4), "float32"), (gaussian(4, "complex128"), "complex128")]:
        assert on.holds(y := op @ on.array(x), dtype)
        assert error(y, matrix @ x) < rounding("float32")
    assert tuple((op @ on.array(np.ones((4, 0)))).shape) == (6, 0)


def test_a_dense_product_does_not_form_the_matrix():
    shape, x = (8,) * 6, gaussian(8**6)
    expected = kronecker_sum(map(second_difference, shape)) @ x
    assert error(tr.laplacian(shape) @ x, expected) < rounding("float64")


def test_transpose_diagonal_trace_and_diag(on, dtype):
    matrix = matrix_of(op := random_operator(on, (2, 3, 2), (2, 3, 2), 2, dtype))
    assert error(matrix_of(op.T), matrix.T) < rounding(dtype)
    assert error(op.diagonal(), np.diagonal(matrix).reshape(2, 3, 2)) < rounding(dtype)
    assert error(op.trace(), np.trace(matrix)) < rounding(dtype)
    assert error(matrix_of(tr.diag(op.diagonal())), np.diag(np.diagonal(matrix))) < rounding(dtype)
    assert all(on.holds(x, dtype) for x in (op.T, op.trace(), tr.diag(op.diagonal())))


def test_scipy_can_iterate_on_an_operator(on):
    matrix = matrix_of(op := random_operator(on, (3, 3), (2, 3), 2, "complex128"))
    wrapped, b = op.as_linear_operator(), gaussian(9, "complex128")
    assert (wrapped.shape, wrapped.dtype) == (matrix.shape, matrix.dtype)
    assert error(wrapped.H @ np.eye(9), matrix.conj().T) < rounding("float64")
    assert error(lsqr(wrapped, b, atol=1e-12)[0], np.linalg.lstsq(matrix, b)[0]) < 1e-8


@uncompiled
@pytest.mark.parametrize("rtol", [None, 1e-9, 0.05])
@pytest.mark.parametrize("ranks", [(1, 3, 3), (3, 1, 3), 3])
def test_apply_rounds_within_the_bound(on, rtol, ranks):
    op, x = (
        random_operator(on, (4,) * 3, (4,) * 3, ranks),
        fading(on, (4,) * 3, ranks, "complex128"),
    )
    result = op.apply(x, rtol=rtol)
    assert on.holds(result, "complex128")
    assert result.ranks == (op @ x).round(rtol).ranks
    assert error(result, applied(matrix_of(op), x, x.shape)) <= (rtol or 1e-13)


def test_apply_composes_and_caps(on):
    op = tr.laplacian((4, 4, 4), **here(on))
    squared = op.apply(op, rtol=1e-12)
    assert squared.ranks == (1, 3, 3)
    assert error(matrix_of(squared), matrix_of(op) @ matrix_of(op)) < 1e-12
    with pytest.warns(tr.ToleranceWarning, match="ranks are limited"):
        assert op.apply(op, rtol=1e-12, max_rank=2).ranks == (1, 2, 2)


def test_apply_never_holds_the_exact_product():
    op, x = sum([tr.identity((16,) * 40)] * 8), tr.random_ring((16,) * 40, (1, *[8] * 39))
    tracemalloc.start()
    op.apply(x, rtol=1e-10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * (op @ x).storage / 3


@uncompiled
@pytest.mark.parametrize("shape", [(5,), (3, 4), (4, 1, 3, 2)])
def test_identity_and_laplacian(on, shape, dtype):
    spacing = [0.5 + axis for axis in range(len(shape))]
    op = tr.laplacian(shape, spacing, **here(on, dtype))
    assert op.ranks == (1, *[2] * (len(shape) - 1))
    assert on.holds(op, dtype)
    matrices = [
        (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) / h**2
        for n, h in zip(shape, spacing, strict=True)
    ]
    expected = kronecker_sum(map(sparse.csc_array, matrices)).toarray()
    assert error(matrix_of(op), expected) < rounding(dtype)
    assert error(matrix_of(tr.identity(shape, **here(on, dtype))), np.eye(len(expected))) == 0


def test_from_kronecker_and_from_dense(on):
    factors = [gaussian(shape, "complex128", k) for k, shape in enumerate([(2, 3), (4, 2), (3, 5)])]
    matrix = functools.reduce(np.kron, factors)
    assert error(matrix_of(tr.RingOperator.from_kronecker(map(on.array, factors))), matrix) < 1e-15

    noisy = matrix + 1e-6 * gaussian(matrix.shape)
    op = tr.RingOperator.from_dense(on.array(noisy), (2, 4, 3), (3, 2, 5), rtol=1e-4)
    assert op.ranks == (1, 1, 1)
    assert on.holds(op, "complex128")
    assert error(matrix_of(op), noisy) <= 1e-4
    assert error(matrix_of(tr.RingOperator.from_dense(on.array(noisy), 24, 30)), noisy) == 0
    assert error(matrix_of(pickle.loads(pickle.dumps(op))), matrix_of(op)) == 0


@pytest.mark.parametrize(
    ("expression", "kind", "message"),
    [
        ("op @ x.roll(1)", ValueError, r"takes shape \(2, 3\).*shape \(3, 2\)"),
        ("op + wide", ValueError, r"\(2, 3\) to \(2, 3\).*\(3, 2\) to \(2, 3\)"),
        ("op @ x.full()", ValueError, r"Flatten it to \(6,\)"),
        ("op @ 'x'", TypeError, "not str"),
        ("op.apply(x.full())", TypeError, "not ndarray"),
        ("wide.trace()", ValueError, "map a shape to itself"),
        ("tr.diag(x.full())", TypeError, "must be a TensorRing"),
        ("tr.solve(op, x, rtol=0.1, x0=x.full())", TypeError, "x0 must be a TensorRing"),
        ("tr.solve(op, x, rtol=0.1, x0=x.roll(1))", ValueError, r"shape \(3, 2\)"),
        ("op * x", TypeError, "op @ ring"),
        ("op + 1", TypeError, "unsupported operand"),
        ("op / op", TypeError, "unsupported operand"),
        ("tr.solve(wide, x, rtol=0.1)", ValueError, "map a shape to itself"),
        ("tr.solve(op.full(), x, rtol=0.1)", TypeError, "from_dense"),
        ("tr.solve(op, x.full(), rtol=0.1)", TypeError, "rhs must be a TensorRing"),
        ("tr.solve(op, x, rtol=0.1, max_time=-1)", ValueError, "max_time"),
        ("tr.inverse(op, rtol=0)", ValueError, "cannot be reached"),
        ("tr.laplacian((2, 3), 0)", ValueError, "spacing"),
        ("tr.laplacian((2, 3), (1, 1, 1))", ValueError, "each of 2 axes"),
        ("tr.laplacian((2, 3), None)", TypeError, "spacing"),
        ("tr.RingOperator(x.cores)", ValueError, "rows, columns"),
        ("tr.RingOperator.from_kronecker(x.cores)", ValueError, "Pass matrices"),
        ("tr.RingOperator.from_dense(op.full(), (2, 2))", ValueError, r"\(6, 6\) does not split"),
    ],
)
def test_bad_arguments(expression, kind, message):
    wide = tr.RingOperator.from_kronecker([np.ones((2, 3)), np.ones((3, 2))])
    names = {"tr": tr, "op": tr.laplacian((2, 3)), "x": tr.random_ring((2, 3), 2), "wide": wide}
    with pytest.raises(kind, match=message):
        eval(expression, names)


@pytest.mark.only("strict", "torch", "jax")
def test_mixed_libraries_are_named(on):
    with pytest.raises(
        TypeError, match=f"operator uses numpy but its operand uses {on.backend.name}"
    ):
        tr.solve(tr.identity((2, 3)), on.ring((2, 3), 2), rtol=0.1)
