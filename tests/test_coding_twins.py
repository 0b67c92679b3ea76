"""The coder's compiled loops against their portable bodies.

Where a file depends on one, exactly.
"""

import functools
from pathlib import Path

import numpy as np
import pytest

import trring as tr
from fuzz import fuzz
from support import decaying, gaussian, kernels_at
from trring._codec.format import contexts, predicted, tables
from trring._kernels import (
    householder,
    lifting,
    neighbourhoods,
    prediction,
    quantization,
    rans,
    tokens,
)

pytestmark = pytest.mark.only("numpy")
LENGTHS = [0, 1, 63, 64, 65, 300, 5000]


def both(twins, function, *arguments):
    """Return the results and the arguments, which may have been written to, of each."""
    outcomes = []
    for call in getattr(twins, function.__name__), function:
        own = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
        with kernels_at("0"):
            result = call(*own)
        outcomes.append([*(result if isinstance(result, tuple) else [result]), *own])
    return outcomes


def assert_same(twins, function, *arguments):
    np.testing.assert_equal(*(outcomes := both(twins, function, *arguments)))
    return outcomes[0]


def assert_close(twins, function, *arguments, rtol):
    for first, second in zip(*both(twins, function, *arguments), strict=True):
        if isinstance(first, np.ndarray):
            np.testing.assert_allclose(first, second, atol=rtol * np.abs(second).max(initial=0))


@pytest.mark.parametrize(("dtype", "bits"), [("i2", 2), ("i2", 15), ("i4", 31), ("i8", 62)])
@pytest.mark.parametrize("length", LENGTHS)
def test_integers_through_tokens_and_words(twins, length, dtype, bits):
    rng = np.random.default_rng(length)
    integers = rng.integers(1 - 2**bits, 2**bits, length) >> rng.integers(0, bits, length)
    integers = (integers * (rng.random(length) < 0.6)).astype(dtype)
    own, *_ = assert_same(twins, tokens.tokens_of, integers)
    packed, *_ = assert_same(twins, tokens.low_bits, integers, own)
    count, *_, joined = assert_same(
        twins, tokens.join_low_bits, own, packed, np.ones_like(integers)
    )
    assert (count, joined.tolist()) == (len(packed), integers.tolist())
    assert_same(twins, tokens.join_low_bits, own, packed[:-1], integers)
    labels, rows = rng.integers(3, size=length).astype("u1"), tables.cumulative([3, 905, 4000])
    assert_same(twins, tokens.token_counts, labels, own)
    words, *_ = assert_same(twins, rans.push_tokens, np.array([7], "u4"), own, labels, rows)
    rest, popped, *_ = assert_same(twins, rans.pop_tokens, words, labels, rows)
    assert (rest.tolist(), popped.tolist()) == ([7], own.tolist())
    assert_same(twins, rans.pop_tokens, rng.integers(1, 2**32, 9).astype("u4"), labels, rows)


@pytest.mark.parametrize(
    "shape", [(1,), (9,), (2, 2), (40, 7), (5, 30, 41), (2,) * 7, (3, 9, 4, 8)]
)
@pytest.mark.parametrize("count", [1, 2, 4, 8])
def test_contexts(twins, shape, count):
    rng, grid = np.random.default_rng(count), contexts.Grid(shape)
    grid.entries[...] = rng.integers(244, size=shape) >> rng.integers(8, size=shape)
    levels = [rng.integers(-40, 130, n).astype("i2") for n in shape]
    for is_used in np.zeros(0, bool), rng.random(grid.entries.size) < 0.7:
        arguments = levels, 30, 303, count, count - 1, is_used
        places, priors, *_ = assert_same(twins, neighbourhoods.lattice_entries, *arguments)
        arguments = grid._bytes, places + grid._margin, grid._strides, grid._box_strides
        features, *_ = assert_same(twins, neighbourhoods.neighbour_sums, *arguments)
        for highest in 9, 65:
            weights = contexts.MEANS[rng.integers(highest, size=len(features))]
            arguments = priors, features, contexts.MEANS, weights, contexts.MEANS[2::2]
            assert_same(twins, neighbourhoods.predicted_contexts, *arguments)


def test_every_prediction_near_the_end_of_a_context(twins):
    ends = contexts.MEANS[2::2]
    means = np.concatenate([ends - 1, ends, ends + 1, [0, 2**31 - 1]])
    priors, none = np.arange(len(means), dtype="i2"), np.zeros((0, len(means)), "u2")
    assert_same(
        twins, neighbourhoods.predicted_contexts, priors, none, means, np.zeros(0, int), ends
    )


@pytest.mark.parametrize("shape", [(1, 1), (9, 14), (3, 8, 11), (2, 3, 5, 4)])
@pytest.mark.parametrize("top", [0, 255, 2**30 - 1])
def test_predictions(twins, shape, top):
    rng, planes = np.random.default_rng(top), predicted.Planes(shape, tuple(range(len(shape))))
    values = planes.padded(rng.integers(top + 1, size=shape), rng.random(shape) < 0.9)
    weights = rng.integers(-700, 700, (4, len(planes.offsets)))
    errors, *_ = assert_same(
        twins, prediction.prediction_errors, values, planes.offsets, weights, top
    )
    _, restored, *_ = assert_same(
        twins, prediction.add_predictions, errors, planes.offsets, weights, top
    )
    np.testing.assert_array_equal(restored, values)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("length", LENGTHS[1:])
def test_quantisation(twins, dtype, length):
    values, labels = gaussian(length, dtype) ** 3, np.arange(length).astype("u1") % 2
    thresholds, rtol = np.array([[0.66, 0.42], [1.3, 0.1]]), 1e-5
    for step, out in (8.0, "i2"), (0.25, "i4"), (2.0**-12, "i8"):
        for size in 0, length:
            arguments = values, step, labels, thresholds, np.ones(size, out)
            assert_close(twins, quantization.quantize, *arguments, rtol=rtol)
        offsets, integers = np.array([0, -9, 3, 1]) / 64, np.rint(values / step).astype(out)
        assert_same(twins, quantization.dequantize, integers, step, offsets, values)
        assert_close(twins, quantization.column_costs, values.reshape(1, -1), step, rtol=1e-4)
    assert_same(twins, quantization.magnitude_counts, values)
    design = np.abs(gaussian((4, length)))
    assert_close(
        twins, neighbourhoods.regression_sums, design, design[0], np.ones(4), 0.1, rtol=1e-12
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(2, 1), (3, 5), (8, 64), (37, 65), (100, 1), (6, 130)])
def test_bases(twins, dtype, shape):
    for is_inverse in False, True:
        arguments = gaussian(shape, dtype), [-1.6, -0.05, 0.9, 0.4], 1.15, is_inverse
        assert_close(twins, lifting.lift, *arguments, rtol=20 * np.finfo(dtype).eps)
    rows = np.linalg.qr(gaussian(sorted(shape, reverse=True)))[0].T.copy()
    assert_same(twins, householder.integer_directions, rows, np.geomspace(1e-4, 3, len(rows)), 0.4)


def test_arguments_that_would_reach_outside_an_array_are_refused(twins):
    byte, word, rows = np.ones(9, "u1"), np.ones(2, "u4"), tables.cumulative([900])
    offsets, weights = -np.arange(1, 7), np.zeros((4, 6), int)
    for name, *arguments in [
        ("pop_tokens", word, byte, rows),
        ("pop_tokens", word, 0 * byte, rows[:, :-1]),
        ("pop_tokens", 0 * word, 0 * byte, rows),
        ("push_tokens", word, 255 * byte, 0 * byte, rows),
        ("join_low_bits", 255 * byte, byte, np.zeros(9, "i2")),
        ("join_low_bits", byte, byte, np.zeros(8, "i2")),
        ("neighbour_sums", byte, np.array([4], "i4"), [1], [1]),
        ("lattice_entries", [np.ones(3, "i2")], 0, 9, 2, 0, np.ones(2, bool)),
        ("predicted_contexts", np.array([2], "i2"), np.ones((0, 1), "u2"), [0, 1], [], [1]),
        ("add_predictions", np.zeros((1, 3, 4), "i4"), offsets, weights, 9),
        ("quantize", np.ones(9), 1.0, byte, np.ones((1, 2)), np.zeros(9, "i2")),
    ]:
        if name == "predicted_contexts":
            arguments[2:] = (np.array(each, np.int64) for each in arguments[2:])
        with pytest.raises(ValueError, match=r"range|invalid|table|zeros|length"):
            getattr(twins, name)(*arguments)


@functools.cache
def saved():
    return [path.read_bytes() for path in sorted(Path(__file__).parent.glob("samples/*/*.trr"))]


def test_either_path_reads_what_either_wrote(twins):
    x, level = decaying((30, 34, 32), ratio=0.9), twins.__name__.rpartition("._")[2]
    inputs = (x, {"rtol": 0.02}), (x, {"max_error": 0.05}), ((9 * x).astype("i2"), {"rtol": 0})
    with kernels_at(level):
        files = [*saved(), *(tr.encode(values, **bound) for values, bound in inputs)]
    with kernels_at("0"):
        files += [tr.encode(values, **bound) for values, bound in inputs]
        portable = [tr.decode(data, labels=False) for data in files]
    with kernels_at(level):
        for data, expected in zip(files, portable, strict=True):
            decoded = tr.decode(data, labels=False)
            np.testing.assert_allclose(decoded, expected, rtol=1e-5, atol=1e-4)


def test_damaged_files_do_not_crash_the_decoder(twins):
    rng = np.random.default_rng(1)
    with kernels_at(twins.__name__.rpartition("._")[2]):
        assert sum(fuzz(data, rng, 10) for data in saved()) > 3 * len(saved())
