"""The ring as a value: construction, evaluation, indexing, moving and copying."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trring as tr
from support import dense, dtypes, error, gaussian, host, rounding, seeds, shapes, thresholds

SHAPE = RANKS = (2, 3, 4, 5)


def test_properties(on, dtype):
    ring = on.ring(SHAPE, RANKS, dtype)
    assert (ring.shape, ring.ranks, ring.ndim, ring.device) == (SHAPE, RANKS, 4, on.device)
    assert ring.storage == 12 + 36 + 80 + 50
    assert ring.compression_ratio == 120 / 178
    assert on.holds(ring, dtype)
    assert f"shape={SHAPE}, ranks={RANKS}, dtype={dtype}, storage=178" in repr(ring)


@given(shapes(), dtypes, seeds)
def test_full_and_entries_follow_the_definition(on, shape, dtype, seed):
    rng = np.random.default_rng(seed)
    ring = on.ring(shape, rng.integers(1, 4, len(shape)), dtype, seed)
    indices = rng.integers(-np.array(shape), shape, (20, len(shape)))
    assert on.holds(ring.full(), dtype)
    assert error(ring.full(), ring) < rounding(dtype)
    assert error(ring.entries(on.array(indices)), dense(ring)[*indices.T]) < rounding(dtype)


@pytest.mark.parametrize("k", [1, -1, 6])
def test_roll_moves_axis_k_to_the_front(on, k):
    ring = on.ring(SHAPE, RANKS)
    assert error(ring.roll(k), dense(ring).transpose(np.roll(range(4), -k))) < 1e-14


@pytest.mark.parametrize(
    "key",
    [
        np.s_[1, :, 1:3],
        np.s_[..., -1],
        np.s_[1, 2, 3],
        np.s_[1, 2, 3, 4],
        np.s_[::-1, None, 0, ..., ::2, None],
        np.s_[:, [2, 0, 0]],
        np.s_[:, np.array([True, False, True])],
    ],
    ids=str,
)
def test_indexing_is_numpys(on, key):
    ring = on.ring(SHAPE, RANKS)
    assert on.holds(ring[key], "float64")
    assert error(ring[key], dense(ring)[key]) < 1e-14


@pytest.mark.parametrize(
    ("key", "kind", "message"),
    [
        (np.s_[:, 3], IndexError, "3 is out of range for axis 1"),
        (np.s_[0, 0, 0, 0, 0], IndexError, "5 axes"),
        (np.s_[[0], [1]], IndexError, "entries"),
        (np.s_[..., ...], IndexError, "ellipsis"),
        (0.5, IndexError, "0.5"),
        (np.s_[1:1], ValueError, "empty axis"),
    ],
)
def test_bad_indices(key, kind, message):
    with pytest.raises(kind, match=message):
        tr.random_ring(SHAPE, RANKS)[key]


def test_entries_checks_its_table(on):
    ring = on.ring((3, 4), 2)
    assert ring.entries(np.zeros((0, 2), int)).shape == (0,)
    with pytest.raises(IndexError, match="4 is out of range for axis 1"):
        ring.entries([[0, 4]])
    with pytest.raises(ValueError, match=r"\(m, 2\)"):
        ring.entries([0, 1])
    with pytest.raises(TypeError, match="integers"):
        ring.entries([[0.0, 1.0]])


def test_a_long_ring_is_evaluated_but_never_formed():
    ring = tr.TensorRing([np.stack([np.eye(2), -np.eye(2)], axis=1)] * 200)
    assert ring[(1,) * 200] == 2
    assert ring.entries([[1] + [0] * 199]) == [-2]
    assert len(repr(ring)) < 200
    with pytest.raises(MemoryError, match=r"10\^61 bytes"):
        ring.full()


@pytest.mark.parametrize(
    ("cores", "message"),
    [
        ([np.ones((1, 2, 3)), np.ones((2, 2, 1))], "Core 0 ends with rank 3 but core 1 starts"),
        ([np.ones((1, 2, 3)), np.ones((3, 2, 2))], "Core 1 ends with rank 2 but core 0 starts"),
        ([np.ones((2, 2))], r"Core 0 has shape \(2, 2\)"),
        ([np.ones((1, 0, 1))], "empty axis"),
        ([np.full((1, 2, 1), np.nan)], "2 non-finite"),
        ([], "empty"),
    ],
)
def test_bad_cores(cores, message):
    with pytest.raises(ValueError, match=message):
        tr.TensorRing(cores)


def test_cores_are_promoted_and_copied(on):
    cores = [on.array(gaussian((2, 3, 2), dtype)) for dtype in ("float64", "complex64")]
    assert on.holds(tr.TensorRing(cores), "complex128")
    core = np.ones((1, 3, 1))
    ring = tr.TensorRing([core])
    core[:] = 0
    assert ring.full().tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="read-only"):
        ring.cores[0][:] = 0
    with pytest.raises(TypeError, match=r"\.full\(\)"):
        np.asarray(ring)


def test_copies_are_bit_identical(on, dtype):
    ring = on.ring(SHAPE, RANKS, dtype)
    there_and_back = ring.to("numpy").to(on.backend, device=on.device)
    assert on.holds(there_and_back, dtype)
    seeded = tr.random_ring(SHAPE, RANKS, dtype=dtype)
    for other in [there_and_back, seeded, copy.deepcopy(ring), pickle.loads(pickle.dumps(ring))]:
        assert all(map(np.array_equal, map(host, other.cores), map(host, ring.cores)))


def test_to_changes_the_dtype(on):
    ring = on.ring(SHAPE, RANKS)
    assert on.holds(ring.to(dtype="complex64"), "complex64")
    assert error(ring.to(dtype=np.float32), ring) < 1e-6
    with pytest.raises(TypeError, match="imaginary"):
        ring.to(dtype="complex64").to(dtype="float64")


@pytest.mark.parametrize("scale", [1.0, 1e-200, 1e200])
@thresholds(tile_entries=50)
def test_relative_error(on, scale):
    ring = scale * on.ring(SHAPE, RANKS)
    x = dense(ring) + scale * gaussian(SHAPE, "complex128")
    assert tr.relative_error(ring, on.array(x)) == pytest.approx(error(ring, x), rel=1e-12)
    assert tr.relative_error((1 + 1e-9) * ring, ring) == pytest.approx(1e-9, rel=1e-3)


def test_relative_error_of_zeros_and_mismatches():
    ring, zeros = tr.random_ring((2, 3), 2), np.zeros((2, 3))
    assert (tr.relative_error(ring, zeros), tr.relative_error(0 * ring, zeros)) == (np.inf, 0)
    with pytest.raises(ValueError, match=r"\(2, 3\) .* \(3, 2\)"):
        tr.relative_error(ring, zeros.T)
    with pytest.raises(TypeError, match="The order is"):
        tr.relative_error(zeros, ring)


@given(st.integers(1, 4), seeds)
def test_random_entries_have_unit_variance(rank, seed):
    assert 0.5 < tr.random_ring((200, 200), rank, seed=seed).full().var() < 2
