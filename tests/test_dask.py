"""Dask arrays: on a real cluster of two worker processes, and for the rest on no cluster."""

import os
import socket
import tracemalloc
from functools import partial

import dask
import dask.array as da
import distributed
import numpy as np
import pytest

import trring as tr
from commands import call, spawn
from support import decaying, dense, error, gaussian
from trring._api.source import as_source
from trring._chunked.cluster import DaskBlocks

X = decaying((40, 36, 44))
# An array of 27 MB, which only the workers ever form.
LARGE = tr.random_ring((150, 150, 150), (1, 3, 4))


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        memory_limit="2GB",
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with cluster.get_client() as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture
def chunked():
    """Make Dask arrays that are computed in this thread."""
    with dask.config.set(scheduler="synchronous"):
        yield da.from_array


def test_the_dense_array_never_reaches_the_client(client, tmp_path):
    def signed(chunk):
        (tmp_path / str(os.getpid())).touch()
        return chunk

    x = LARGE.to_dask((70, 90, 150)).map_blocks(signed, meta=np.empty((0, 0, 0)))
    tr.tr_svd(x[:2, :2, :2])  # Whatever Dask imports on first use is not to be counted.
    tracemalloc.start()
    try:
        ring = tr.decompose(x, rtol=1e-9, max_memory=6 * x.nbytes)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < x.nbytes / 8
    assert set(map(int, os.listdir(tmp_path))) == set(client.run(os.getpid).values())
    assert ring.storage == LARGE.storage
    assert error(ring, LARGE) <= 1e-9


def test_a_batch_on_the_cluster(client):
    batch = tr.decompose_batch(da.from_array(X, (7, 20, 44)), rtol=1e-3, max_memory=4 * X.nbytes)
    errors = list(map(error, batch, X))
    assert max(errors) <= 1e-3
    np.testing.assert_allclose(batch.errors, errors, rtol=1e-3)


def test_the_command_line_uses_the_scheduler(client, tmp_path):
    import h5py

    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = X
    command = ("compress", tmp_path / "x.h5", "-o", tmp_path / "out.npz", "--rtol", 1e-3, "--json")
    options = ("--reshape", "40,6,6,44", "--batch")
    with distributed.get_task_stream() as stream:
        outcome = call(*command, *options, "--scheduler", client.scheduler.address)
    assert stream.data
    assert (outcome.err, outcome.facts["error"] <= 1e-3) == ("", True)
    assert error(tr.load(tmp_path / "out.npz").full().reshape(X.shape), X) <= 1e-3


def test_the_scheduler_codes_a_packed_file_with_gaps(client, tmp_path):
    import h5py

    x = np.ma.masked_greater(np.round(X * 100).astype(">i2"), 300)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = x.filled(-9999)
        file["x"].attrs.update(_FillValue=-9999, scale_factor=0.01)
    command = ("compress", tmp_path / "x.h5", "-o", tmp_path / "out.trr", "--rtol", 0.1)
    with distributed.get_task_stream() as stream:
        outcome = call(*command, "--max-memory", "5MB", "--scheduler", client.scheduler.address)
    assert (outcome.err, len(stream.data) > 2) == ("", True)
    back = tr.read(tmp_path / "out.trr")
    np.testing.assert_array_equal(np.isnan(back), x.mask)
    assert error(back[~x.mask], x.compressed() / 100) <= 0.1


def test_the_run_survives_the_loss_of_a_worker(client, tmp_path):
    def fatal(chunk, block_id=None):
        # The second reading of the last chunk is well into the run.
        readings = tmp_path / "readings"
        if block_id == (3, 0, 0):
            with readings.open("a") as file:
                print(os.getpid(), file=file)
            if len(readings.read_text().split()) == 2:
                os._exit(1)
        return chunk

    before = set(client.run(os.getpid).values())
    ring = tr.random_ring((60, 60, 60), (1, 3, 4))
    x = ring.to_dask((15, 60, 60)).map_blocks(fatal, meta=np.empty((0, 0, 0)))
    assert error(tr.tr_svd(x, rtol=1e-9, max_memory=4 * x.nbytes), ring) <= 1e-9
    lost = int((tmp_path / "readings").read_text().split()[1])
    assert lost in before - set(client.run(os.getpid, on_error="ignore").values())


def test_a_scheduler_that_does_not_answer(tmp_path):
    np.save(tmp_path / "x.npy", X)
    command = ("compress", tmp_path / "x.npy", "-o", tmp_path / "out.npz", "--rtol", 0.1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        outcome = spawn(
            *command, "--scheduler", address, DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="0.3s"
        )
    assert f"Cannot reach a Dask scheduler at {address}" in outcome.complaint


@pytest.mark.parametrize(
    "chunks", [-1, (9, 10, 11), (2, -1, -1), (-1, -1, 3), ((1, 0, 39), (30, 6), (44,))]
)
def test_any_chunking(chunked, chunks):
    x = chunked(X, chunks=chunks)
    ring = tr.decompose(x, rtol=1e-3, max_memory=3 * X.nbytes)
    assert error(ring, X) <= 1e-3
    assert ring.storage <= 1.1 * tr.decompose(X, rtol=1e-3).storage
    assert tr.relative_error(ring, x) == pytest.approx(error(ring, X))


@pytest.mark.parametrize("shift", [0, 2])
def test_many_short_axes(chunked, shift):
    shape = (2,) * 7 + (1,) * 16 + (2,) * 7
    ring = tr.random_ring(shape, np.roll([1] + [2] * 29, shift), dtype="complex128")
    found = tr.tr_svd(ring.to_dask((1, 1, *shape[2:])), rtol=1e-9, shift=shift, max_memory=2**20)
    assert found.ranks == ring.ranks
    assert error(found, ring) <= 1e-9


def test_a_small_array_gives_what_it_gives_in_memory(chunked):
    x = (X * 10).astype(np.int16)[:9, :8, :7]
    ring, expected = (tr.decompose(y, rtol=0.1) for y in (chunked(x, chunks=4), x))
    np.testing.assert_equal(ring.cores, expected.cores)


def test_networks_are_measured_too(chunked):
    ring = tr.tr_svd(X, rtol=0.1)
    network = tr.TensorNetwork.from_ring(ring)
    measured = tr.relative_error(network, chunked(X, chunks=20), max_memory=4 * X.nbytes)
    assert measured == pytest.approx(error(ring, X))


def test_bad_arrays(chunked):
    x = chunked(X, chunks=20)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        tr.decompose(x[x[:, 0, 0] > 0])
    with pytest.raises(ValueError, match="empty axis"):
        tr.decompose(x[:0])
    with pytest.raises(ValueError, match="masked entries"):
        tr.decompose(chunked(np.ma.masked_greater(X, 1), chunks=20, asarray=False))
    with pytest.raises(MemoryError, match="shrinks only to"):
        tr.decompose(chunked(gaussian(X.shape), chunks=20), rtol=1e-3, max_memory=3 * X.nbytes)
    (holed := X.copy())[33, 2, 1] = np.nan
    with pytest.raises(ValueError, match="has 1 non-finite entry"):
        tr.decompose(chunked(holed, chunks=20), rtol=0.1, max_memory=3 * X.nbytes)
    with pytest.raises(ValueError, match="Item 33 of xs"):
        tr.decompose_batch(chunked(holed, chunks=20), rtol=0.1, max_memory=3 * X.nbytes)


def test_a_ring_expands_lazily(chunked):
    ring = tr.random_ring((5, 6, 7), (2, 3, 4), dtype="complex64")
    x = ring.to_dask((2, 4, -1))
    assert (x.chunks, x.dtype) == (((2, 2, 1), (4, 2), (7,)), np.complex64)
    assert error(x.compute(), dense(ring)) <= 1e-6

    huge = tr.random_ring((2,) * 30, 2)
    assert huge.to_dask().npartitions == 128
    corner = (1,) * 27
    assert error(huge.to_dask()[corner].compute(), huge[corner]) <= 1e-12


def test_a_dask_array_inside_a_data_array_stays_a_dask_array():
    xarray = pytest.importorskip("xarray")
    assert isinstance(as_source(xarray.DataArray(da.from_array(X, chunks=9))), DaskBlocks)


@pytest.mark.parametrize(
    "call", [tr.complete, partial(tr.compress, rtol=0.1), partial(tr.tr_als, ranks=2)]
)
def test_calls_that_need_the_whole_array_say_so(call):
    with pytest.raises(TypeError, match=r"Dask array.*compute"):
        call(da.from_array(X))


def test_masked_short_integers_are_coded_on_the_cluster(client):
    x = (100 * X).astype(np.int16)
    masked = da.ma.masked_greater(da.from_array(x, chunks=15), 150)
    y = tr.decode(tr.encode(masked, max_error=3, max_memory=4e6))
    assert np.array_equal(y.mask, x > 150)
    assert np.abs(y - x).max() <= 3
