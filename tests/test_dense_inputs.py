"""Awkward dense input, through every function that compresses by SVDs."""

import functools
import tracemalloc

import numpy as np
import pytest

import trring as tr
from support import decaying, eager, error, gaussian, host, rounding
from trring._kernels.norms import energy

X = decaying((7, 6, 5))


@pytest.fixture(params=["tr_svd", "auto", "exhaustive", "heuristic"])
def compress(request):
    if request.param == "tr_svd":
        return tr.tr_svd
    return functools.partial(tr.decompose, method=request.param)


@eager
def test_the_error_of_complex_input_falls_to_rounding(on):
    x = gaussian((32, 32, 32), "complex128")
    errors = [error(tr.tr_svd(on.array(x), max_rank=rank), x) for rank in (1, 8, 31, 32)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-14


@eager
def test_single_precision_warns_of_a_tolerance_beyond_it(on, compress):
    with pytest.warns(tr.ToleranceWarning, match="float32 is not precise enough"):
        ring = compress(on.array(X, "float32"), rtol=1e-12)
    assert on.holds(ring, "float32")
    assert error(ring, X) < rounding("float32")


@pytest.mark.parametrize("kind", ["uint8", "int64", "bool"])
def test_integers_become_the_default_float(on, kind):
    x = np.random.default_rng(0).integers(*((0, 2) if kind == "bool" else (250, 256)), X.shape)
    ring = tr.decompose(on.array(x, kind), rtol=1e-4)
    assert ring.dtype == on.backend.default_float(on.device)
    assert error(ring, x) <= 1e-4


@pytest.mark.parametrize(
    ("x", "dtype"),
    [
        (X.astype("float16"), "float32"),
        (X.tolist(), "float64"),
        (np.asfortranarray(X), "float64"),
        (X[::-1, ::2], "float64"),
        (np.broadcast_to(X[:1], X.shape), "float64"),
        (X.astype(">f4"), "float32"),
        (X.astype(np.longdouble), "float64"),
        (np.ma.masked_array(X), "float64"),
    ],
    ids=["half", "list", "fortran", "strided", "broadcast", "big-endian", "long", "unmasked"],
)
@eager
def test_any_layout_is_as_its_plain_copy(on, x, dtype):
    before = np.array(x)
    ring = tr.tr_svd(x, rtol=0.01, backend=on.backend, device=on.device)
    assert on.holds(ring, dtype)
    assert error(ring, tr.tr_svd(np.ascontiguousarray(before, dtype), rtol=0.01)) < 1e-4
    assert np.array_equal(x, before)


@pytest.mark.parametrize("shape", [(5,), (1, 5), (5, 1), (1, 40_000), (1, 1, 40_000)])
def test_a_ring_does_not_share_memory_with_its_input(compress, shape):
    x = np.ones(shape)
    ring = compress(x)
    x[...] = 0
    assert error(ring, np.ones(shape)) < 1e-15


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("float64", 1e200), ("float64", 1e-200), ("float32", 1e25), ("float32", 1e-25)],
)
@eager
def test_scale_changes_nothing(on, compress, dtype, scale):
    plain, scaled = (compress(on.array(X * s, dtype), rtol=0.01) for s in (1, scale))
    assert scaled.ranks == plain.ranks
    assert error(scaled, X * scale) == pytest.approx(error(plain, X), rel=1e-3)


@pytest.mark.parametrize("rtol", [None, 0, 0.1])
def test_zeros_give_rank_one(on, compress, rtol):
    ring, info = compress(on.array(0 * X), rtol=rtol, return_info=True)
    assert on.holds(ring, "float64")
    assert (ring.ranks, info.rel_error, host(ring.full()).any()) == ((1, 1, 1), 0, False)


def test_large_zeros_give_rank_one():
    assert tr.decompose(np.zeros((60, 60, 60))).ranks == (1, 1, 1)


@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(0, -np.inf)])
def test_non_finite_entries_are_counted(on, bad):
    x = np.where(np.sort(X, axis=None)[-3] < X, bad, X)
    for call in [tr.decompose, tr.interaction_ranks, functools.partial(tr.tr_svd, ranks=2)]:
        with pytest.raises(ValueError, match=r"2 non-finite entries.*trring\.complete"):
            call(on.array(x))


@pytest.mark.parametrize("shape", [(5,), (2, 2), (1, 4, 1), (1, 1)])
@eager
def test_few_or_thin_axes(on, compress, shape):
    assert error(compress(on.array(gaussian(shape))), gaussian(shape)) < 1e-14


@pytest.mark.only("numpy", "torch")
def test_many_axes(on):
    x = np.sin(np.arange(2**24) * 1e-5).reshape((2,) * 24)
    ring = tr.tr_svd(on.array(x), rtol=1e-8, shift=3)
    assert max(ring.ranks) <= 4
    assert error(ring.full(), x) <= 1e-8


@eager
@pytest.mark.parametrize("shape", [(300_000, 3), (170_000, 3), (100_000, 5), (3, 3, 100_000)])
def test_equal_terms_along_a_long_axis_do_not_pile_up_rounding(on, shape):
    x = np.full(shape, 0.7, "float32")
    ring = tr.tr_svd(on.array(x), rtol=1e-5)
    batch = tr.decompose_batch(on.array(x[None]), rtol=1e-5, shift=0, r0=1)
    for result in [
        ring,
        tr.decompose(on.array(x), rtol=1e-5),
        batch[0],
        (ring + 0 * ring).round(1e-5),
    ]:
        assert error(result, x) <= 1e-5


@pytest.mark.parametrize("rtol", [0.5, 1e-5])
def test_a_skinny_unfolding_takes_little_memory(rtol):
    x = np.multiply.outer(gaussian((3, 2048), "float32"), gaussian(2048, "float32"))
    tracemalloc.start()
    ring = tr.tr_svd(x, rtol=rtol)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * x.nbytes
    assert error(ring.full(), x) <= rtol


@pytest.mark.only("numpy", "torch", "jax")
def test_a_large_single_precision_norm(on):
    x = on.backend.xp.full((2 * 10**8,), 0.1, dtype=on.backend.xp.float32, device=on.device)
    assert energy(x) == pytest.approx(2e6, rel=2e-5)


@pytest.mark.parametrize(
    ("x", "options", "kind", "message"),
    [
        (X, {"rtol": -1}, ValueError, "not -1"),
        (X, {"rtol": np.nan}, ValueError, "not nan"),
        (X, {"rtol": "0.1"}, TypeError, "'0.1'"),
        (X, {"max_rank": 0}, ValueError, "max_rank must be at least 1, not 0"),
        (X, {"max_rank": 2.5}, TypeError, "2.5"),
        (X, {"seed": -1}, ValueError, "seed"),
        (X, {"backend": "matlab"}, ValueError, "'matlab'.*'numpy'"),
        (X, {"device": "cuda"}, ValueError, "NumPy has no device 'cuda'"),
        (3.0, {}, ValueError, "scalar"),
        (np.ones((3, 0)), {}, ValueError, "empty axis"),
        ([[1, 2], [3]], {}, ValueError, "rectangular"),
        (["a", "b"], {}, TypeError, "no numbers"),
        (np.ma.masked_less(np.eye(2), 1), {}, ValueError, r"2 masked.*trring\.complete"),
        (tr.random_ring((2, 2), 1), {}, TypeError, r"\.full\(\)"),
    ],
)
def test_bad_input(compress, x, options, kind, message):
    with pytest.raises(kind, match=message):
        compress(x, **options)


@pytest.mark.parametrize(
    ("call", "options", "kind", "message"),
    [
        (tr.decompose, {"method": "best"}, ValueError, "'best'.*'auto'"),
        (tr.decompose, {"max_time": -1}, ValueError, "max_time"),
        (tr.tr_svd, {"r0": "even"}, ValueError, "'balanced'"),
        (tr.tr_svd, {"r0": 0}, ValueError, "r0 must be at least 1"),
        (tr.tr_svd, {"r0": 3, "max_rank": 2}, ValueError, "above max_rank"),
        (tr.tr_svd, {"ranks": (1, 2, 2, 1)}, ValueError, "do not repeat"),
        (tr.tr_svd, {"ranks": (1, 0, 2)}, ValueError, "at least 1, not 0"),
        (tr.tr_svd, {"ranks": 2, "r0": 3}, ValueError, "Leave out"),
        (tr.tr_svd, {"ranks": 10**7}, MemoryError, "lower ranks"),
    ],
)
def test_bad_options(call, options, kind, message):
    with pytest.raises(kind, match=message):
        call(X, **options)
