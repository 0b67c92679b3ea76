"""What `encode` keeps exactly: the range, chosen values, marks, and the size of each entry."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import trring as tr
from support import error, gaussian, seeds

BOUNDS = [{"rtol": 0.05}, {"rmse": 0.3}, {"max_error": 1.0}]
blocked = pytest.mark.parametrize("memory", [None, 1e5], ids=["whole", "in blocks"])


def smooth(shape=(6, 40, 44), seed=0):
    x = gaussian_filter(gaussian(shape, seed=seed), 2)
    return x / x.std()


def rain(dtype="float32"):
    return (20 * np.maximum(smooth() - 0.3, 0) ** 1.5).astype(dtype)


def coded(x, **options):
    return tr.decode(tr.encode(x, **options))


@blocked
@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_floats_stay_within_their_range(dtype, bounds, memory):
    y = coded(x := np.minimum(rain(dtype), 30.7).astype(dtype), **bounds, max_memory=memory)
    assert x.min() <= y.min() <= y.max() <= x.max()
    assert not np.array_equal(x, y)


@blocked
@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
@pytest.mark.parametrize("dtype", ["float32", "int16", "complex64"])
@pytest.mark.broad
def test_kept_values_come_back_where_they_were_and_nowhere_else(dtype, bounds, memory):
    x = np.rint(rain()).astype(dtype)
    y = coded(x, **bounds, keep=[0, 5, 1e9], max_memory=memory)
    for value in 0, 5:
        assert np.array_equal(y == value, x == value)
    assert error(y * 1.0, x * 1.0) <= bounds.get("rtol", 1)


def test_more_kept_values_than_have_a_place_of_their_own():
    x, kept = np.rint(rain()), np.arange(12)
    y = coded(x, rtol=0.2, keep=kept)
    assert np.array_equal(np.isin(y, kept), is_kept := np.isin(x, kept))
    assert np.array_equal(y[is_kept], x[is_kept])


@blocked
@pytest.mark.parametrize(
    ("marks", "dtype"),
    [([-999], "f4"), ([-32768], "i2"), ([65535], "u2"), ([1e20], "f4"), ([-999, -888, 9e36], "f8")],
)
def test_a_much_repeated_value_far_from_the_rest_is_exact_and_counts_in_no_norm(
    marks, dtype, memory
):
    x = rain(dtype)
    for k, mark in enumerate(marks):
        x[k, :3] = x[-1, -1, -1 - k] = mark
    y, is_data = coded(x, rtol=0.05, max_memory=memory), ~np.isin(x, np.array(marks, dtype))
    assert np.array_equal(y[~is_data], x[~is_data])
    assert 0.01 < error(y[is_data] * 1.0, x[is_data] * 1.0) <= 0.05


@pytest.mark.parametrize(("count", "is_mark"), [(15, False), (16, True)])
def test_a_rare_peak_is_data(count, is_mark):
    x = smooth()
    x.flat[:count] = 1e4
    assert (error(coded(x, rtol=0.01).flat[count:], x.flat[count:]) <= 0.01) == is_mark


def test_a_constant_beside_a_mark():
    x = np.where(smooth() > 0, 1e20, 271.35)
    np.testing.assert_allclose(coded(x, rtol=0.01), x, rtol=0.01)


@given(
    seeds,
    st.sampled_from(["f2", "f4", "f8", "c8", "c16", "i2", "u1", "i8"]),
    st.floats(-16, 0.3),
    st.floats(0, 1),
)
def test_a_relative_bound_holds_on_every_entry(seed, dtype, digits, spread):
    bound, x = 10**digits, smooth((14, 15), seed)
    reach = {"f2": 3, "i2": 2, "u1": 1, "i8": 8, "f4": 24, "c8": 24}.get(dtype, 150) * spread
    sizes = np.exp(reach * x.clip(-3.5, 3) + (dtype[0] in "iu") * 2)
    phases = np.exp(2j * x.T.reshape(x.shape)) if dtype[0] == "c" else np.sign(np.cos(4 * x))
    x = (sizes * (x < 1.5) * (1 if dtype == "u1" else phases)).astype(dtype)
    y, x = (each.astype(np.clongdouble) for each in (coded(x, max_rel_error=bound), x))
    assert (np.abs(y - x) <= bound * np.abs(x)).all()
    assert np.array_equal(y == 0, x == 0)
    assert dtype[0] == "c" or np.array_equal(np.sign(y.real), np.sign(x.real))


@blocked
def test_a_relative_bound_saves_bytes_over_many_magnitudes_and_holds_with_others(memory):
    x = np.exp(8 * smooth())
    x[0, 0] = np.nan
    assert len(tr.encode(x, max_rel_error=0.05, max_memory=memory)) < x.nbytes / 12
    misses = np.abs(coded(x, max_rel_error=0.05, max_error=1e3, max_memory=memory) - x)
    assert np.nanmax(misses) <= 1e3
    assert np.nanmax(misses / x) <= 0.05


def test_a_background_of_zeros_costs_no_more_than_its_mask():
    x = np.where(smooth(seed=1) > 0.3, 120 + 20 * smooth(), 0).astype(np.uint8)
    for bounds in {"rtol": 0}, {"max_error": 1}:
        assert len(tr.encode(x, **bounds)) < len(tr.encode(np.ma.masked_equal(x, 0), **bounds)) + 40


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"keep": ["a"]}, TypeError, "keep"),
        ({"max_rel_error": -1}, ValueError, "max_rel_error"),
        ({"chunks": (2,)}, ValueError, "1 entries"),
        ({"chunks": {"time": 1}}, ValueError, "time"),
        ({"chunks": ((2, 2), 3)}, ValueError, "do not divide"),
        ({"chunks": 0}, ValueError, "chunks"),
        ({"threads": 0}, ValueError, "threads"),
        ({"rmse": {"a": 1}}, TypeError, "Dataset"),
    ],
)
def test_bad_options(options, kind, words):
    with pytest.raises(kind, match=words):
        tr.encode(np.ones((5, 3)), rtol=0.1, **options)


def test_options_for_entries_are_refused_on_a_ring():
    with pytest.raises(TypeError, match="dense"):
        tr.encode(tr.random_ring((4, 5), 2), max_rel_error=0.1)


@pytest.mark.parametrize("length", [512, 513])
def test_with_no_time_the_bounds_hold_all_the_same(length):
    x = smooth((512, length))
    x[:9, :9] = np.nan
    assert np.nanmax(np.abs(coded(x, max_error=0.05, max_time=0) - x)) <= 0.05


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("bounds", [{"rtol": 1e-4}, {"max_error": 2e-4}], ids=str)
def test_floats_that_were_integers_cost_no_more_than_those(dtype, bounds):
    levels = np.rint(30 * smooth() + 2 * gaussian(smooth().shape) + 128).clip(0, 255).astype("u1")
    x = (levels / 255 - 0.1).astype(dtype)
    x[0, :3] = np.nan
    data = tr.encode(x, **bounds)
    assert len(data) < 1.05 * len(tr.encode(levels, rtol=0))
    np.testing.assert_allclose(tr.decode(data), x, rtol=0, atol=1e-6)
    x[-1, -1, -1] += 0.002  # It is off the lattice, and in no sample.
    assert np.nanmax(np.abs(coded(x, **bounds) - x)) <= 2e-4
