"""Batches of 4,096 small tensors, beside tntorch's batched TT-SVD."""

import argparse
import itertools
from functools import partial

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

import trring as tr
from harness import geometric_mean, measure, place, print_table
from workloads import from_skimage, load


def windows(x, shape, count):
    """Cut windows of this shape from random places along the first two axes."""
    every = sliding_window_view(x, shape)
    rng = np.random.default_rng(0)
    return every[rng.integers(every.shape[0], size=count), rng.integers(every.shape[1], size=count)]


def patches(count):
    """Patches of a photograph, of 64 × 64 pixels."""
    return windows(from_skimage("camera"), (64, 64), count).reshape(count, 8, 8, 8, 8)


def spectra(count):
    """Tiles of a hyperspectral image, of 4 × 4 pixels in 200 bands."""
    return windows(load("pines")[0], (4, 4, 200), count).reshape(count, 16, 10, 20)


def slow(count):
    """Gaussian cosine coefficients that fall as the square of each frequency, so with no gap."""
    weights = (np.indices((8, 8, 8, 8)) + 1.0).prod(axis=0) ** -2
    xs = np.random.default_rng(0).standard_normal((count, *weights.shape)) * weights
    return scipy.fft.idctn(xs, axes=(1, 2, 3, 4), norm="ortho")


#: Each input, with its ranks, and a tolerance that asks for about the mean error at those.
INPUTS = {
    "patches": (patches, (1, 4, 8, 4), 0.07),
    "spectra": (spectra, (1, 4, 6), 0.02),
    "slow": (slow, (1, 4, 8, 4), 0.04),
}


def tensors(name, count, dtype):
    return np.ascontiguousarray(INPUTS[name][0](count), dtype=dtype)


def judge(xs, approximations):
    axes = tuple(range(1, xs.ndim))
    errors = np.linalg.vector_norm(approximations - xs, axis=axes)
    return {"error": np.mean(errors / np.linalg.vector_norm(xs, axis=axes))}


def ours(workload, backend, device, options):
    xs = tensors(*workload)
    call = partial(tr.decompose_batch, place(xs, backend, device), **options)
    return call, lambda batch: judge(xs, batch.to("numpy").full())


def tntorch(workload):
    """Its batched form takes no tolerance. Of its two algorithms, "eig" is the faster."""
    import tntorch
    import torch

    xs = tensors(*workload)
    options = {"ranks_tt": INPUTS[workload[0]][1][1:], "batch": True, "algorithm": "eig"}
    call = partial(tntorch.Tensor, torch.from_numpy(xs), **options)
    return call, lambda result: judge(xs, result.numpy())


def rows(options):
    ratios = []
    for name, dtype in itertools.product(options.inputs, options.dtypes):
        workload, (_, ranks, rtol) = (name, options.count, dtype), INPUTS[name]
        peer = measure(tntorch, workload, repeats=2)
        runs = [
            measure(ours, workload, backend, options.device, goal, repeats=10, seconds=1.0)
            for goal in ({"ranks": ranks}, {"rtol": rtol})
            for backend in options.backends
        ]
        ratios.append([peer.best / run.best for run in runs])
        errors = " / ".join(f"{run.error:.4f}" for run in (peer, runs[0], runs[-1]))
        times = (f"{1e3 * run.best:.0f} ({peer.best / run.best:.0f}×)" for run in runs)
        yield name, dtype, errors, f"{1e3 * peer.best:,.0f}", *times
    means = (f"{geometric_mean(column):.1f}×" for column in zip(*ratios, strict=True))
    yield "Geometric mean", "", "", "", *means


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inputs", nargs="+", choices=INPUTS, default=INPUTS)
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--count", type=int, default=4096)
    parser.add_argument("--backends", nargs="+", default=["numpy", "torch"])
    parser.add_argument("--device", help="the device of the backends, such as cuda:0")
    options = parser.parse_args()
    columns = [f"`{goal}`, {name}" for goal in ("ranks", "rtol") for name in options.backends]
    header = ["Input", "dtype", "Mean error: tntorch / `ranks` / `rtol`", "tntorch, ms"]
    print_table([*header, *columns], rows(options))
