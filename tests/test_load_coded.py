"""`load` gives the network in a coded file, within the file's bounds."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trring as tr
from coding import errors, kept, loaded, waves
from stress_inputs import expanded
from support import decaying, dtypes, eager, error, gaussian, host, seeds, shapes
from trring._codec.search import arrays


@given(shapes(1, 8, 5), dtypes, seeds, st.sampled_from([0, 1e-4, 0.1]))
def test_load_gives_a_network_within_the_tolerance(shape, dtype, seed, rtol):
    x = decaying(shape, dtype, seed)
    net = loaded(tr.encode(x, rtol=rtol))
    assert net.dtype == dtype
    assert error(expanded(net), x) <= (rtol or 500 * np.finfo(dtype).eps)


@pytest.mark.parametrize("memory", [None, 1e5])
@pytest.mark.parametrize("dtype", ["float32", "float64", "uint8"])
def test_load_meets_a_bound_on_every_entry(dtype, memory):
    x = waves((20, 21, 22), dtype, noise=0)
    x[3, 4, 5] += 9
    reached = errors(loaded(kept(x, rtol=0.03, max_error=1.5, max_memory=memory)).full(), x)
    assert reached["rtol"] <= 0.03
    assert reached["max_error"] <= 1.5


@pytest.mark.parametrize("memory", [None, 1e5])
@pytest.mark.parametrize(("offset", "rmse"), [(290, 1e-4), (290, 1e-3), (1e6, 0.01), (1e6, 0.2)])
def test_load_meets_an_rmse_near_the_precision_of_its_dtype(offset, rmse, memory):
    x = (offset + waves((90, 100), noise=0.03) / 35).astype(np.float32)
    assert errors(loaded(kept(x, rmse=rmse, max_memory=memory)).full(), x)["rmse"] <= rmse


@pytest.mark.parametrize("memory", [None, 1e5])
def test_load_has_the_values_that_were_kept_exactly(memory):
    x = np.where((smooth := waves((90, 100), noise=0)) > 90, 1e20, smooth)
    assert errors(loaded(kept(x, rmse=0.01, max_memory=memory)).full(), x)["rmse"] <= 0.01
    x = np.where(smooth > 90, 0, smooth)
    assert errors(loaded(kept(x, rtol=0.01, keep=[0], max_memory=memory)).full(), x)["rtol"] <= 0.01


@pytest.mark.parametrize("rtol", [0, 1e-3])
@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", 1e-35), ("f4", 3e36), ("f8", 1e-307), ("f8", 1e306), ("c8", 1e-35)]
)
def test_load_opens_files_at_the_ends_of_the_range(dtype, scale, rtol):
    x = (waves((30, 40), noise=0) * scale).astype(dtype)
    assert errors(loaded(kept(x, rtol=rtol)).full(), x)["rtol"] <= (rtol or 1e-5)


def test_blocks_of_low_ranks_load_as_a_small_ring():
    x = waves((30, 40, 50), noise=0)[:, :, :1] * np.linspace(1, 2, 50)
    assert loaded(kept(x, rtol=0, chunks=25)).storage < x.size / 5


@eager
@pytest.mark.parametrize("effort", ["default", "high"])
def test_a_ring_comes_back_as_a_ring(on, dtype, effort):
    ring = on.ring((6, 7, 1, 8), (2, 3, 2, 4), dtype)
    data = kept(ring + ring, host(2 * ring.full()), rtol=1e-3, effort=effort)
    assert isinstance(back := loaded(data), tr.TensorRing)
    assert error(back, 2 * ring) <= 1e-3
    assert len(data) < (ring + ring).nbytes / 2


def test_a_network_keeps_its_graph():
    edges = [(0, 3), (1, 3), (2, 3), (0, 1)]
    forms = (9, 2, 3), (8, 2, 3), (7, 3), (1, 3, 3, 3)
    net = tr.TensorNetwork([gaussian(form, seed=k) for k, form in enumerate(forms)], edges, ndim=3)
    for bounds in {"rtol": 1e-4}, {"rmse": 1e-3}:
        assert loaded(kept(net, net.full(), **bounds)).edges == net.edges
    assert all(map(np.array_equal, loaded(tr.encode(net, rtol=0)).cores, net.cores))


@pytest.mark.parametrize("limit", [8**4, 8**4 - 1])
def test_a_ring_is_expanded_to_bound_each_entry_or_else_has_its_norm_bounded(limit):
    ring = tr.random_ring((8,) * 4, 2)
    with mock.patch.object(arrays, "BLOCK_ENTRIES", limit):
        kept(ring, ring.full(), max_error=1e-3)


@pytest.mark.parametrize("bound", ["rtol", "max_error"])
def test_a_ring_whose_terms_cancel(bound):
    a, b = (tr.random_ring((5, 6, 7), 2, seed=seed, dtype="float32") for seed in (0, 1))
    truth = expanded(ring := a + 1e-6 * b - a)
    y = tr.decode(tr.encode(ring, **{bound: (limit := 1e-3 if bound == "rtol" else 1e-10)}))
    assert errors(y, truth)[bound] <= limit
    a, b = a.to(dtype="float64"), b.to(dtype="float64")
    with pytest.warns(tr.ToleranceWarning, match="decoding.*cancel"):
        tr.encode(a + 1e-12 * b - a, **{bound: 1e-7 if bound == "rtol" else 1e-20})


@pytest.mark.parametrize("bound", ["rtol", "rmse", "max_error"])
def test_a_ring_whose_norm_is_rounded_to_zero_is_not_taken_for_zero(bound):
    a, b = (tr.TensorRing([np.full((1, 4, 1), value)] * 3) for value in (1.0, 2.0**-25))
    with pytest.warns(tr.ToleranceWarning, match="decoding.*cancel"):
        tr.encode(a + b - a, **{bound: 1e-30})
    assert not tr.decode(tr.encode(a - a, **{bound: 1e-30})).any()


def test_a_ring_too_large_to_expand_is_loaded_and_not_decoded():
    ring = tr.random_ring((10,) * 30, 2)
    data = tr.encode(ring, rtol=1e-4)
    assert tr.relative_error(loaded(data), ring) <= 1e-4
    with pytest.raises(ValueError, match="too large"):
        tr.decode(data)
