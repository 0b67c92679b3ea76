"""`encode` keeps every bound on what `decode` returns."""

import functools
import io
import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trring as tr
from coding import BOUNDS, entry, errors, kept, loaded, waves
from stress_inputs import expanded
from support import decaying, dtypes, error, gaussian, host, seeds, shapes
from trring._codec.format.block import DTYPES
from trring._codec.search import encoder, network_encoder, steps
from trring._files.native import coded
from workloads import f2, planted, sample

# The bounds


@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.broad
def test_every_dtype_keeps_every_bound(dtype, bounds):
    x = waves(dtype=dtype)
    assert len(kept(x, **bounds)) < 0.6 * x.nbytes


@settings(max_examples=50)
@given(shapes(0, 6, 7), dtypes, seeds, st.floats(-17, 0.3), st.sets(st.integers(0, 2), min_size=1))
def test_any_bounds_hold_together(shape, dtype, seed, digits, which):
    x = decaying(shape, dtype, seed) if shape else gaussian((), dtype, seed)
    names = ["rtol", "rmse", "max_error"]
    kept(np.asarray(x), **{names[k]: 10**digits * (1 + k) / 3 for k in which})


def test_arrays_of_any_backend_go_in_and_come_out(on, dtype):
    x = waves(dtype=dtype)
    data = kept(on.array(x), x, rtol=0.02)
    place = {"backend": on.backend, "device": on.device}
    y, net = tr.decode(data, **place), loaded(data, **place)
    assert on.holds(y, dtype)
    assert on.holds(net, dtype)
    assert np.array_equal(host(y), tr.decode(data))
    assert error(expanded(net), x) <= 0.02


@pytest.mark.parametrize("kind", ["rtol", "rmse"])
def test_the_tolerance_is_spent(kind):
    x, bound = waves((30, 31, 32)), {"rtol": 0.01, "rmse": 0.3}[kind]
    assert 0.99 * bound < errors(tr.decode(kept(x, **{kind: bound})), x)[kind]


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex64"])
@pytest.mark.parametrize("end", ["max", "tiny", "smallest_subnormal"])
def test_values_at_the_ends_of_the_range(dtype, end):
    x = waves(dtype=dtype)
    unit = getattr(np.finfo(dtype), end) * (1 if end == "max" else 1000)
    x = (x / (np.abs(x).max() * 1.001) * unit).astype(dtype)
    with np.errstate(all="raise"):
        data = tr.encode(x, rtol=0.05, max_error=float(unit) / 10)
        y = tr.decode(data)
    assert errors(y, x)["rtol"] <= 0.05
    assert errors(y, x)["max_error"] <= unit / 10
    assert len(data) < x.nbytes / 10


@pytest.mark.parametrize("peak", [2**53, 2**53 + 1, 2**64 - 1])
def test_integers_beyond_double_precision_are_exact_or_in_bounds(peak):
    x = np.uint64(peak) - (1e4 * (top := waves()).max() - 1e4 * top).astype(np.uint64)
    y = tr.decode(tr.encode(x, max_error=900))
    assert np.abs(y.astype(object) - x.astype(object)).max() <= 900


@pytest.mark.parametrize("bounds", [{"rtol": 0}, {"rmse": 0}, {"max_error": 0}])
@pytest.mark.parametrize("dtype", ["float64", "complex64", "int16"])
def test_what_does_not_compress_takes_a_header_more(dtype, bounds):
    x = np.frombuffer(np.random.default_rng(0).bytes(8000), dtype).reshape(10, -1)
    x = np.where(np.isfinite(x), x, 1)
    data = tr.encode(x, **bounds)
    assert len(data) <= x.nbytes + 64
    assert tr.decode(data).tobytes() == x.tobytes()


@pytest.mark.parametrize(
    "x",
    [np.zeros((0, 3)), np.zeros((9, 9)), np.full((40, 40), 0.3), np.array(2.5), np.ones((1, 1, 1))],
    ids=["empty", "zeros", "constant", "scalar", "one entry"],
)
def test_trivial_arrays_take_few_bytes(x):
    assert len(kept(x, rtol=1e-6)) < 150


def test_the_input_is_left_alone_and_its_layout_does_not_matter():
    x = waves()
    x[3, 4] = np.nan
    x.flags.writeable = False
    same = x.copy(), np.asfortranarray(x), x.astype(">f8"), x.tolist()
    assert {tr.encode(each, rtol=0.02) for each in same} == {tr.encode(x, rtol=0.02)}


def test_the_file_records_the_measured_errors():
    data = kept(x := waves(dtype="float32"), rtol=0.02)
    assert entry(data).errors == pytest.approx(tuple(errors(tr.decode(data), x).values()))


@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
def test_a_search_that_lies_is_caught(bounds):
    x, honest = waves(), encoder.BlockSearch

    def lying(source, bounds, request):
        return honest(encoder.Source(1.1 * x), bounds, request)

    with mock.patch.object(encoder, "BlockSearch", lying):
        assert np.array_equal(tr.decode(kept(x, **bounds)), x)


def test_a_quantiser_that_lies_is_caught_on_a_ring():
    ring, honest = tr.random_ring((9, 10, 11), 3), steps.Draft._trees
    with mock.patch.object(network_encoder.Draft, "_trees", lambda own, _: honest(own, 0.1)):
        kept(ring, ring.full(), rtol=1e-3)


@pytest.mark.parametrize(
    ("x", "options", "kind", "words"),
    [
        ([1.0], {}, TypeError, "rtol, rmse or max_error"),
        ([1.0], {"rmse": -1}, ValueError, "rmse"),
        ([1.0], {"max_error": math.nan}, ValueError, "max_error"),
        ([1.0], {"rtol": 0.1, "effort": "low"}, ValueError, "effort"),
        (np.array(["a"]), {"rtol": 0.1}, TypeError, "dtype|numbers"),
        (tr.identity((2, 2)), {"rtol": 0.1}, TypeError, "save"),
    ],
)
def test_bad_arguments(x, options, kind, words):
    with pytest.raises(kind, match=words):
        tr.encode(x, **options)


# Missing entries


@pytest.mark.parametrize("bounds", [*BOUNDS, {"rtol": 0}], ids=str)
@pytest.mark.parametrize("dtype", ["float32", "complex128", "int16"])
def test_missing_entries_come_back_and_cost_no_budget(dtype, bounds):
    x = waves(dtype=dtype)
    mask = np.broadcast_to(np.add.outer(range(17), range(11)) < 12, x.shape)
    if dtype != "int16":
        x[2, 16], x[5, 15, 3], x[6, 15, 3] = np.nan, np.inf, -np.inf
    data = kept(np.ma.array(x, mask=mask), **bounds)
    x[mask] = 30_000
    assert tr.encode(np.ma.array(x, mask=mask), **bounds) == data


@pytest.mark.parametrize("count", [7, 8, 9])
def test_many_kinds_of_infinity(count):
    x = waves(dtype="complex128")
    x[0, 0, :count] = [complex(np.inf, k) for k in range(count)]
    assert len(kept(x, rtol=0.02)) < x.nbytes / 10


@pytest.mark.parametrize("shape", [(), (5, 6)])
def test_nothing_but_missing_entries(shape):
    kept(np.full(shape, np.nan), rtol=0.1)
    kept(np.ma.array(np.ones(shape), mask=True), rtol=0.1)


# Bytes


def test_a_smooth_function_of_five_axes_takes_fewer_bytes_than_its_ring():
    x = sample(f2, 5, points=10)
    assert len(kept(x, rtol=1e-12)) < tr.decompose(x, rtol=1e-12).nbytes / 8


@pytest.mark.parametrize("count", [2, 256, 257])
def test_few_distinct_values_take_a_byte_each_at_most(count):
    x = gaussian(count)[np.random.default_rng(0).permutation(20_000) % count]
    assert (len(kept(x, rtol=0)) < x.size + 8 * count + 80) == (count <= 256)


@pytest.mark.parametrize(
    "x",
    [planted((7,) * 4, (2,) * 4), np.sin(np.linspace(0, 20, 2**12) ** 2) + np.arange(2**12) % 8],
    ids=["a ring", "a long axis"],
)
def test_high_effort_finds_other_structure(x):
    data = kept(x, rtol=1e-9, effort="high")
    assert len(data) < 0.8 * len(kept(x, rtol=1e-9))
    assert error(loaded(data).full(), x) <= 1e-9


def test_progress_follows_the_search(capsys):
    tr.encode(waves((9, 8)), rtol=0.02, effort="high", progress=True)
    assert "7 steps" in capsys.readouterr().err


def test_high_effort_with_no_time_is_the_default():
    assert kept(waves(), rtol=0.02, effort="high", max_time=0) == kept(waves(), rtol=0.02)


# Blocks


@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
@pytest.mark.parametrize(("length", "count"), [(16, 1), (17, 2), (50, 4)])
def test_blocks_share_one_tolerance(length, count, bounds):
    x = waves((length, 16, 16), "float32")
    x[length // 2 :] /= 1000
    x[-1, 2] = np.nan
    data = kept(x, **bounds, max_memory=1e5)
    assert entry(data).layout.count == count
    with pytest.warns(UserWarning, match="missing entries.*means"):
        y = np.where(np.isnan(x), 0, loaded(data).full())
    assert errors(y, x)["rtol"] <= bounds.get("rtol", 1)


def test_quiet_blocks_leave_their_share_to_loud_ones():
    x = np.concatenate([loud := gaussian((16, 16, 16)), 1e-4 * gaussian((48, 16, 16))])
    assert len(kept(x, rtol=0.1, max_memory=1e5)) < len(kept(loud, rtol=0.1)) + 400


def test_a_memory_map_and_a_dask_array_give_the_same_file(tmp_path):
    dask_array = pytest.importorskip("dask.array")
    np.save(tmp_path / "x.npy", x := waves((30, 20, 18)))
    lazy = np.load(tmp_path / "x.npy", mmap_mode="r"), dask_array.from_array(x, chunks=7)
    for memory in 1e5, None:
        code = functools.partial(tr.encode, rtol=0.02, max_memory=memory)
        assert set(map(code, lazy)) == {code(x)}
    masked = np.ma.masked_greater(x, 90)
    kept(dask_array.from_array(masked, chunks=7), masked, rtol=0.02, max_memory=1e5)


@given(st.data(), st.sampled_from([None, 1e5]))
def test_a_part_is_decoded_alone(data, memory):
    file = _coded_with_gaps(memory)
    spans = st.tuples(st.integers(0, 30), st.integers(0, 30)).map(lambda ends: slice(*sorted(ends)))
    tile = tuple(data.draw(st.lists(spans, max_size=3)))
    with coded.reading(io.BytesIO(file)) as reader:
        for _ in range(2):
            np.testing.assert_allclose(reader.arrays[""][tile], tr.decode(file)[tile], rtol=1e-5)


@functools.cache
def _coded_with_gaps(memory):
    x = waves((30, 20, 18))
    return tr.encode(np.where(x > 93, np.nan, x), max_error=1, max_memory=memory)
