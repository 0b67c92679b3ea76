"""A batch of float32 tensors 8⁴ at ranks (1, 4, 8, 4), beside tntorch and a TensorLy loop."""

import argparse
from functools import partial

import numpy as np
import scipy.fft

import trring as tr
from harness import add_placement, measure, place, print_table

SHAPE, RANKS = (8, 8, 8, 8), (1, 4, 8, 4)
NOISE, DECAY = 0.05, 2.0


def tensors(count, spectrum):
    """Random trains of the ranks asked for plus noise, or arrays whose spectra have no gap."""
    if spectrum == "slow":
        weights = (np.indices(SHAPE) + 1.0).prod(axis=0) ** -DECAY
        xs = np.random.default_rng(0).standard_normal((count, *SHAPE)) * weights
        return scipy.fft.idctn(xs, axes=(1, 2, 3, 4), norm="ortho").astype(np.float32)
    xs = np.stack([tr.random_ring(SHAPE, RANKS, seed=seed).full() for seed in range(count)])
    return (xs + NOISE * np.random.default_rng(0).standard_normal(xs.shape)).astype(np.float32)


def judge(xs, approximations):
    errors = np.linalg.vector_norm(approximations - xs, axis=(1, 2, 3, 4))
    return {"error": np.mean(errors / np.linalg.vector_norm(xs, axis=(1, 2, 3, 4)))}


def ours(workload, backend, device, options):
    xs = tensors(*workload)
    call = partial(tr.decompose_batch, place(xs, backend, device), **options)
    return call, lambda batch: judge(xs, batch.to("numpy").full())


def tntorch(workload, algorithm):
    import tntorch
    import torch

    xs = tensors(*workload)
    options = {"ranks_tt": RANKS[1:], "batch": True, "algorithm": algorithm}
    call = partial(tntorch.Tensor, torch.from_numpy(xs), **options)
    return call, lambda result: judge(xs, result.numpy())


def tensorly(workload):
    from tensorly.decomposition import tensor_train

    xs = tensors(*workload)
    return (
        lambda: [tensor_train(x, [*RANKS, 1]) for x in xs],
        lambda trains: judge(xs, np.stack([train.to_tensor() for train in trains])),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=4096)
    parser.add_argument("--spectrum", choices=["gap", "slow"], default="gap")
    parser.add_argument("--no-peers", action="store_true")
    add_placement(parser)
    options = parser.parse_args()
    placement = options.backend, options.device
    contenders = {
        "`decompose_batch(ranks=...)`": (ours, *placement, {"ranks": RANKS}),
        "`decompose_batch(rtol=0.1)`": (ours, *placement, {"rtol": 0.1}),
        "`decompose_batch(rtol=0.01)`": (ours, *placement, {"rtol": 0.01}),
    }
    if not options.no_peers:
        contenders |= {
            "tntorch, batched `eig`": (tntorch, "eig"),
            "tntorch, batched `svd`": (tntorch, "svd"),
            "TensorLy, in a loop": (tensorly,),
        }
    results = {
        name: measure(setup, (options.count, options.spectrum), *extra, repeats=3)
        for name, (setup, *extra) in contenders.items()
    }
    base = next(iter(results.values())).best
    print_table(
        ["Contender", "Mean error", "Seconds", "Against the first row", "First call", "Peak MB"],
        (
            [
                name,
                f"{result.error:.4f}",
                f"{result.best:.2f}",
                f"{result.best / base:.1f}",
                f"{result.first:.2f}",
                f"{result.peak / 1e6:,.0f}",
            ]
            for name, result in results.items()
        ),
    )


if __name__ == "__main__":
    main()
