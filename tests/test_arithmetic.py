"""Every exact operation on rings equals the dense one."""

import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trring as tr
from rings import layouts, placed, uncompiled
from support import dense, dtypes, error, gaussian, host, rounding, seeds

SHAPE, RANKS = (2, 3, 4, 5), (2, 3, 4, 5)


@given(layouts(2), dtypes, dtypes, seeds)
def test_two_rings_combine_as_arrays_do(on, layout, one, other, seed):
    shape, first, second = layout
    a, b = on.ring(shape, first, one, seed), on.ring(shape, second, other, seed + 1)
    for combine in (operator.add, operator.sub, operator.mul):
        result = combine(a, b)
        assert on.holds(result, np.result_type(one, other))
        assert error(result, combine(dense(a), dense(b))) < rounding(np.result_type(one, other))


@pytest.mark.parametrize(
    "expression",
    ["2 * x", "x * 0.5", "x / 3", "-x", "+x", "x + 1", "1 + x", "x - 2.5", "2 - x", "1j * x",
     "x / (1 - 2j)", "x + 1j", "x.conj()", "sum([x, x])", "x * True"],
)  # fmt: skip
def test_scalars(on, expression, dtype):
    ring = on.ring((3, 4, 2), (2, 1, 3), dtype)
    result = eval(expression, {"x": ring})
    assert on.holds(result, eval(expression, {"x": np.ones(1, dtype)}).dtype)
    assert error(result, eval(expression, {"x": dense(ring)})) < rounding(dtype)


@uncompiled
def test_array_scalars_keep_the_precision(on):
    x = on.ring(SHAPE, RANKS, "float32")
    for scalar in (np.float64(3), np.int64(3), np.array(3.0), on.array([3.0])[0], on.array([3])[0]):
        for result, factor in ((x * scalar, 3), (x / scalar, 1 / 3)):
            assert on.holds(result, "float32")
            assert error(result, factor * dense(x)) < rounding("float32")
    assert error(np.float64(3) * x - x.mean(), 3 * dense(x) - dense(x).mean()) < 1e-5


@uncompiled
def test_a_factor_beyond_the_dtype_is_spread_over_the_cores(on):
    x = on.ring(SHAPE, RANKS, "float32")
    assert error(x * 1e60, 1e60 * dense(x)) < rounding("float32")
    assert error(x / 1e60, dense(x) / 1e60) < rounding("float32")


@pytest.mark.parametrize("shift", range(4))
def test_rotated_trains_add_as_trains_do(shift):
    a, b = tr.random_ring(SHAPE, (1, 2, 3, 4)), tr.random_ring(SHAPE, (1, 2, 2, 2), seed=1)
    assert (a + b).ranks == (1, 4, 5, 6)
    assert (a.roll(shift) + b.roll(shift)).ranks == (a + b).roll(shift).ranks


def test_the_shared_bond_takes_the_larger_rank():
    ring, train = tr.random_ring(SHAPE, (3, 4, 4, 4)), tr.random_ring(SHAPE, (1, 2, 2, 2))
    assert (ring + train).ranks == (train + ring).ranks == (3, 6, 6, 6)


@pytest.mark.only("numpy", "torch")
@pytest.mark.parametrize("shift", range(4))
def test_operations_commute_with_roll(on, shift):
    a, b = on.ring(SHAPE, RANKS, "complex128"), on.ring(SHAPE, RANKS[::-1], seed=1)
    for combine in (operator.add, operator.mul, lambda x, y: x.conj() - 2 + y):
        assert error(combine(a.roll(shift), b.roll(shift)), combine(a, b).roll(shift)) < 1e-14


@given(layouts(), st.sets(st.integers(0, 4)), dtypes)
def test_sum_and_mean(on, layout, axes, dtype):
    x = on.ring(*layout, dtype)
    axes = tuple(axis - x.ndim * (axis % 2) for axis in axes if axis < x.ndim)
    for axis in (axes, None, -1):
        for name in ("sum", "mean"):
            result, expected = getattr(x, name)(axis), getattr(dense(x), name)(axis)
            assert on.holds(result, dtype)
            assert isinstance(result, tr.TensorRing) == (expected.ndim > 0)
            found = dense(result) if expected.ndim else host(result)
            scale = getattr(np.abs(dense(x)), name)(axis).max()
            np.testing.assert_allclose(found, expected, rtol=0, atol=rounding(dtype) * scale)


def test_the_mean_of_a_long_ring_does_not_overflow():
    assert tr.TensorRing([np.ones((1, 100, 1))] * 200).mean() == 1


@pytest.mark.parametrize("kind", ["float32", "complex128", "int64"])
def test_mode_product(on, kind):
    x, matrix = on.ring(SHAPE, RANKS, "float32"), (5 * gaussian((7, 4), "complex128"))
    matrix = (matrix if kind == "complex128" else matrix.real).astype(kind)
    result = x.mode_product(on.array(matrix), -2)
    assert on.holds(result, "complex128" if kind == "complex128" else "float32")
    assert error(result, np.einsum("mk,ijkl->ijml", matrix, dense(x))) < rounding("float32")


@uncompiled
def test_mode_product_takes_lists_and_one_core(on):
    x = on.ring((2,), 3)
    assert error(x.mode_product([[0, 1], [1, 0]], 0), dense(x)[::-1]) < 1e-15


@pytest.mark.parametrize(
    ("expression", "kind", "message"),
    [
        ("x + x.roll(1)", ValueError, r"\(2, 3, 4, 5\).*\(3, 4, 5, 2\)"),
        ("x * x[:, 0]", ValueError, r"\(2, 3, 4, 5\).*\(2, 4, 5\)"),
        ("tr.vdot(x, x[0])", ValueError, r"\(2, 3, 4, 5\).*\(3, 4, 5\)"),
        ("tr.vdot(x, x.full())", TypeError, "b must be a TensorRing"),
        ("x + x.full()", TypeError, "dense array.*decompose"),
        ("x.full() * x", TypeError, "dense array"),
        ("x - 'one'", TypeError, "unsupported operand"),
        ("x / x", TypeError, "unsupported operand"),
        ("1 / x", TypeError, "unsupported operand"),
        ("x / 0", ZeroDivisionError, "by zero"),
        ("x * np.nan", ValueError, "finite"),
        ("x.sum(4)", ValueError, "axis=4 is out of range"),
        ("x.sum((0, -4))", ValueError, "twice"),
        ("x.mean(0.5)", TypeError, "integer"),
        ("x.mode_product(np.ones((2, 2)), 1)", ValueError, r"\(2, 2\).*length 3"),
        ("x.mode_product(np.full((2, 2), np.inf), 0)", ValueError, "4 non-finite"),
    ],
)
def test_bad_operands(expression, kind, message):
    with pytest.raises(kind, match=message):
        eval(expression, {"x": tr.random_ring(SHAPE, RANKS), "np": np, "tr": tr})


def test_a_product_that_cannot_fit_is_refused_at_once():
    x = tr.random_ring((2, 2), 2000)
    with pytest.raises(MemoryError, match="Round the two rings"):
        x * x


@pytest.mark.only("strict", "torch", "jax")
@pytest.mark.parametrize("combine", [operator.add, operator.mul, tr.vdot])
def test_mixed_libraries_are_named(on, combine):
    with pytest.raises(TypeError, match=f"uses {on.backend.name} but the second uses numpy"):
        combine(on.ring(SHAPE, 2), tr.random_ring(SHAPE, 2))


@pytest.mark.only("strict", "jax")
def test_mixed_devices_are_named(on):
    with pytest.raises(ValueError, match=r"first ring is on .* but the second is on"):
        on.ring(SHAPE, 2) + tr.random_ring(SHAPE, 2, backend=on.backend)


@uncompiled
def test_operands_are_untouched(on):
    x = placed(on, [gaussian((2, 3, 2))] * 3)
    before = dense(x)
    y = x
    y += x
    y *= 2
    assert np.array_equal(dense(x), before)
    assert error(y, 4 * before) < 1e-15
