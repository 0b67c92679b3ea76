"""What a ring shares with a NumPy array, against NumPy."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trring as tr
from support import decaying, dense, dtypes, eager, error, host, rounding, seeds, shapes, skewed


@st.composite
def layouts(draw, **limits):
    shape = draw(shapes(**limits))
    return shape, draw(st.lists(st.integers(1, 3), min_size=len(shape), max_size=len(shape)))


@pytest.mark.parametrize("dtype", [pytest.param("float64", marks=eager), "complex64"])
def test_every_method_stays_in_place(on, dtype):
    a = on.ring((3,) * 4, 2, dtype)
    x, real = dense(a), np.finfo(dtype).dtype.name
    for ring, expected, kind in [
        (a.reshape((3, -1, 3)), x.reshape(3, -1, 3), dtype),
        (a.transpose((1, 0, 2, 3)), x.transpose(1, 0, 2, 3), dtype),
        (a.T, x.T, dtype),
        (tr.concatenate([a, a], -1), np.concatenate([x, x], -1), dtype),
        (tr.outer(a, a), np.multiply.outer(x, x), dtype),
        (a**2, x**2, dtype),
        (a.real, x.real, real),
        (a.imag, x.imag, real),
        (a.var(), x.var(), real),
        (a.std(ddof=1), x.std(ddof=1), real),
        (a.real.max(), x.real.max(), real),
    ]:
        assert on.holds(ring, kind)
        assert error(ring, expected) <= 4 * rounding(dtype)
    assert on.holds(indices := a.sample(5), "int64")
    assert (indices.shape, a.size) == ((5, 4), x.size)


@eager
@given(layouts(), st.data(), dtypes, seeds, st.sampled_from([None, 0.2]))
def test_reshape(on, layout, data, dtype, seed, rtol):
    ring, shape = on.ring(*layout, dtype, seed), [1] * data.draw(st.integers(1, 5))
    for prime in (2, 3, 5):
        while ring.size % (prime * math.prod(shape)) == 0:
            shape[data.draw(st.integers(0, len(shape) - 1))] *= prime
    result = ring.reshape(shape, rtol=rtol)
    assert error(result, dense(ring).reshape(shape)) <= (rtol or 0) + 4 * rounding(dtype)


@eager
@given(layouts(max_axes=6, max_length=4), st.data(), dtypes, seeds, st.sampled_from([None, 0.2]))
def test_transpose(on, layout, data, dtype, seed, rtol):
    ring = on.ring(*layout, dtype, seed)
    axes = data.draw(st.permutations(range(ring.ndim)))
    result = ring.transpose(axes, rtol=rtol)
    assert error(result, dense(ring).transpose(axes)) <= (rtol or 0) + 4 * rounding(dtype)


def test_a_tolerance_is_spent():
    ring = tr.tr_svd(decaying((6, 8, 6, 6, 4)))
    for change in (
        lambda rtol: ring.reshape((6, 2, 4, 36, 4), rtol=rtol),
        lambda rtol: ring.transpose((2, 0, 3, 1, 4), rtol=rtol),
    ):
        exact, rough = change(None), change(0.01)
        assert 1e-3 < error(rough, exact) <= 0.01
        assert rough.storage < exact.storage / 2


def test_rotations_and_reflections_keep_the_ranks():
    ring = tr.random_ring((2, 3, 4, 5, 6), (2, 3, 4, 5, 6))
    for shift, step in itertools.product(range(5), (1, -1)):
        result = ring.transpose(axes := np.roll(np.arange(5)[::step], shift))
        assert sorted(result.ranks) == [2, 3, 4, 5, 6]
        assert error(result, dense(ring).transpose(axes)) <= rounding("float64")


def test_shapes_change_without_the_dense_array():
    ring = tr.random_ring((4,) * 40, 2)
    points = np.random.default_rng(0).integers(0, 4, (50, 40))
    bits = np.stack(np.divmod(points, 2), axis=2).reshape(50, 80)
    assert error(ring.reshape((2,) * 80).entries(bits), ring.entries(points)) <= 1e-11
    axes = [*range(10), 12, 10, 11, *range(13, 40)]
    assert error(ring.transpose(axes).entries(points[:, axes]), ring.entries(points)) <= 1e-11
    with pytest.raises(MemoryError, match="Merging the axes"):
        ring.reshape(-1)


@eager
@settings(max_examples=15)
@given(layouts(max_axes=3), layouts(max_axes=3), dtypes, dtypes)
def test_outer(on, first, second, one, other):
    a, b = on.ring(*first, one), on.ring(*second, other, seed=1)
    ring = tr.outer(a, b)
    assert on.holds(ring, dtype := np.result_type(one, other))
    assert error(ring, np.multiply.outer(dense(a), dense(b))) <= rounding(dtype)


@eager
@settings(max_examples=15)
@given(layouts(), st.data(), st.lists(st.integers(1, 4), min_size=1, max_size=4))
def test_concatenate(on, layout, data, lengths):
    (shape, ranks), axis = layout, data.draw(st.integers(0, len(layout[0]) - 1))
    rings = [
        on.ring((*shape[:axis], n, *shape[axis + 1 :]), np.roll(ranks, k).tolist(), seed=k)
        for k, n in enumerate(lengths)
    ]
    expected = np.concatenate(list(map(dense, rings)), axis)
    assert error(tr.concatenate(rings, axis), expected) <= rounding("float64")


@eager
@given(layouts(max_axes=4), st.integers(0, 4), st.sampled_from(["float64", "complex128"]), seeds)
def test_powers_parts_and_variance(on, layout, exponent, dtype, seed):
    ring = on.ring(*layout, dtype, seed)
    x = dense(ring)
    assert error(ring**exponent, x**exponent) <= 1e-10
    assert error(dense(ring.real) + 1j * dense(ring.imag), x) <= 1e-12
    assert host(ring.var()) == pytest.approx(x.var(), rel=1e-10, abs=1e-20)


def test_a_power_of_a_train_has_the_ranks_of_symmetric_tensors():
    assert (tr.random_ring((5, 5, 5), (1, 3, 2)) ** 4).ranks == (1, 15, 5)


def test_std_at_a_large_mean_and_beyond_the_range_of_the_norm():
    ring = tr.random_ring((4, 5, 6), 2)
    assert (ring + 1e9).std() == pytest.approx(dense(ring).std(), rel=1e-5)
    signs = tr.TensorRing([np.array([1.0, -1.0] * 8)[None, :, None]] * 600)
    assert (3 * signs).std() == pytest.approx(3)


def test_numpy_functions_work_on_the_cores():
    ring = tr.random_ring((3, 4, 5), 2, dtype="complex128")
    for function in (
        np.real,
        np.imag,
        np.transpose,
        np.var,
        np.size,
        lambda x: np.std(x, ddof=1),
        lambda x: np.reshape(x, (12, 5)),
        lambda x: np.transpose(x, (1, 0, 2)),
        lambda x: np.power(x, 2),
    ):
        assert error(function(ring), function(dense(ring))) <= 1e-12
    for function in (lambda x: np.var(x, dtype=int), lambda x: np.reshape(x, -1, order="F")):
        with pytest.raises(TypeError, match="full"):
            function(ring)


@eager
@settings(max_examples=12)
@given(layouts(max_axes=3, max_length=5), seeds, st.sampled_from([0, 50, -50]))
def test_a_beam_as_wide_as_the_grid_is_exact(on, layout, seed, offset):
    ring = on.ring(*layout, seed=seed) + offset
    x = dense(ring)
    assert (x[ring.argmax()], x[ring.argmin()]) == pytest.approx((x.max(), x.min()), rel=1e-12)


@pytest.mark.parametrize("ranks", [3, (1, *[4] * 5)])
def test_the_search_on_a_grid_wider_than_its_beam(ranks):
    for seed in range(4):
        x = dense(ring := tr.random_ring((7,) * 6, ranks, seed=seed))
        assert (ring.max(), ring.min()) == pytest.approx((x.max(), x.min()))


def test_the_search_finds_one_entry_among_many():
    peak = tr.TensorRing([np.eye(10)[None, k % 10, :, None] for k in range(30)])
    assert (peak - 5).argmax() == (5 - peak).argmin() == tuple(np.arange(30) % 10)


@eager
@pytest.mark.parametrize("ranks", [(1, 3, 2), (3, 2, 3), (2, 3, 1)])
def test_samples_follow_the_squared_entries(on, dtype, ranks):
    ring, count = on.ring((3, 4, 2), ranks, dtype), 40_000
    expected = np.abs(dense(ring).ravel()) ** 2
    expected *= count / expected.sum()
    drawn = np.ravel_multi_index(host(ring.sample(count)).T, ring.shape)
    assert (np.abs(np.bincount(drawn, minlength=24) - expected) <= 5 * expected**0.5 + 1).all()


def test_samples_repeat_with_their_seed_on_any_number_of_axes():
    ring = tr.TensorRing([np.array([0.0, 1e3, 2e3])[None, :, None]] * 400)
    indices = ring.sample(50, seed=3)
    assert np.array_equal(indices, ring.sample(50, seed=3))
    assert not np.array_equal(indices, ring.sample(50))
    assert np.bincount(indices.ravel()) / indices.size == pytest.approx([0, 0.2, 0.8], abs=0.02)
    assert ring.sample(0).shape == (0, 400)


@pytest.mark.only("jax")
def test_exact_operations_can_be_traced(on):
    import jax

    def function(a):
        return (a.reshape((2, 2, 3)).T ** 2).full()

    ring = on.ring((4, 3), 2)
    assert host(jax.jit(function)(ring)) == pytest.approx(dense(ring).reshape(2, 2, 3).T ** 2)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda a: a.reshape((7, -1)), ValueError, "same number of entries"),
        (lambda a: a.reshape((-1, -1)), ValueError, "more than one"),
        (lambda a: a.transpose((0, 1)), ValueError, "each of the 3 axes"),
        (lambda a: a.transpose((0, 1, 1)), ValueError, "ax"),
        (lambda a: a**-1, ValueError, "elementwise"),
        (lambda a: a**0.5, ValueError, "elementwise"),
        (lambda a: a**a, TypeError, "whole number"),
        (lambda a: a**60, MemoryError, "multiply"),
        (lambda a: a.std(ddof=60), ValueError, "ddof"),
        (lambda a: (1j * a).argmax(), TypeError, "no order"),
        (lambda a: a.argmax(width=0), ValueError, "width"),
        (lambda a: (a - a).sample(1), ValueError, "is zero"),
        (lambda a: a.sample(-1), ValueError, "count"),
        (lambda a: tr.concatenate([]), ValueError, "empty"),
        (lambda a: tr.concatenate(a), TypeError, "list of rings"),
        (lambda a: tr.concatenate([a, a.T], 1), ValueError, "only along axis 1"),
        (lambda a: tr.outer(a, a.full()), TypeError, "Ring 1"),
    ],
)
def test_refusals(call, kind, message):
    with pytest.raises(kind, match=message):
        call(tr.random_ring((3, 4, 5), 2))


def test_transposing_a_ring_in_a_gauge_that_spoils_its_squared_norm():
    for seed in range(30):
        ring = skewed(tr.random_ring((2, 3, 2, 2), 2, seed=seed), 1e-5, seed)
        with pytest.warns(tr.ToleranceWarning, match="cancel"):
            ring.transpose((0, 2, 1, 3))
