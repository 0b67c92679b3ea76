"""Cross interpolation beside the peers, its cost as axes are added, and the rounded product."""

import argparse
import contextlib
import io
import math
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np

import trring as tr
from function_workloads import FACTORS, WORKLOADS, chain
from harness import geometric_mean, measure, print_table

# A peer is stopped once it has taken this many seconds of processor time on one function.
PATIENCE = 4.0
# A peer counts up to this many times the tolerance, since a sampled error is itself uncertain.
SLACK = 2.0


class GaveUp(BaseException):
    """A peer has run out of time. No peer catches this."""


class Counted:
    """A function that counts the different indices that it gets, as if it had a cache."""

    def __init__(self, function, seconds):
        self.function, self.batches, self.end = function, [], time.process_time() + seconds

    def __call__(self, indices):
        if time.process_time() > self.end:
            raise GaveUp
        self.batches.append(indices := np.asarray(indices, dtype=np.int64))
        return self.function(indices)

    @property
    def evaluations(self):
        table = np.ascontiguousarray(np.concatenate(self.batches), dtype=np.uint8)
        return len(set(table.view(f"V{table.shape[1]}").ravel().tolist()))


def sampled_error(ring, function):
    points = np.random.default_rng(1).integers(0, ring.shape, (20_000, ring.ndim))
    exact = function(points)
    return np.linalg.norm(ring.entries(points) - exact) / np.linalg.norm(exact)


def ours(method="train"):
    return lambda function, shape, rtol: tr.cross(function, shape, rtol=rtol, method=method).cores


def teneva():
    import teneva

    def approximate(function, shape, rtol):
        cores = teneva.cross(function, teneva.rand(shape, 2, seed=0), e=rtol, nswp=25, dr_max=2)
        return teneva.truncate(cores, rtol)

    return approximate


def tntorch():
    import tntorch
    import torch

    torch.set_default_dtype(torch.float64)

    def approximate(function, shape, rtol):
        torch.manual_seed(0)
        np.random.seed(0)  # noqa: NPY002
        train = tntorch.cross(
            lambda points: torch.from_numpy(function(points.numpy().round())),
            domain=[torch.arange(float(length)) for length in shape],
            function_arg="matrix",
            eps=rtol,
            verbose=False,
            suppress_warnings=True,
        )
        return tntorch.round_tt(train, eps=rtol).cores

    return approximate


def torchtt():
    warnings.filterwarnings("ignore", module="torchtt")  # Its optional C++ solvers are not used.
    import torch
    import torchtt

    def approximate(function, shape, rtol):
        torch.manual_seed(0)
        train = torchtt.interpolate.dmrg_cross(
            lambda indices: torch.from_numpy(function(indices.numpy())), list(shape), eps=rtol
        )
        return train.round(rtol).cores

    return approximate


def run(approximate, function, shape, rtol, patience=math.inf):
    """Return the facts of one run, or None if it took too long."""
    counted, start = Counted(function, patience), time.process_time()
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            cores = approximate(counted, shape, rtol)
    except GaveUp:
        return None
    seconds, ring = time.process_time() - start, tr.TensorRing(map(np.asarray, cores))
    error = sampled_error(ring, function) / rtol
    return SimpleNamespace(
        seconds=seconds, evaluations=counted.evaluations, storage=ring.storage, error=error
    )


def run_all(setup, workloads, patience):
    approximate = setup()
    run(approximate, WORKLOADS["inverse"][0], (6,) * 4, 1e-3)  # Lazy imports are not timed.
    return [run(approximate, *workload, patience) for workload in workloads]


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def against_peers(names, peers, patience):
    """Yield a row for each function, and one of geometric means."""
    workloads = [WORKLOADS[name] for name in names]
    mine = in_new_process(run_all, ours, workloads, math.inf)
    theirs = [in_new_process(run_all, peer, workloads, patience) for peer in peers]
    shares = []
    for name, own, *others in zip(names, mine, *theirs, strict=True):
        row = [name, f"{own.error:.2f}", f"{own.evaluations:,}", f"{own.storage:,}"]
        if not (others := [other for other in others if other and other.error <= SLACK]):
            yield [*row, f"{own.seconds:.2f}", "none", "", ""]
            continue
        evaluations, storage, seconds = (
            min(getattr(other, fact) for other in others)
            for fact in ("evaluations", "storage", "seconds")
        )
        shares.append((own.evaluations / evaluations, own.storage / storage, own.seconds / seconds))
        yield [*row, f"{own.seconds:.2f}", f"{evaluations:,}", f"{storage:,}", f"{seconds:.2f}"]
    means = (f"{geometric_mean(column):.2f}" for column in zip(*shares, strict=True))
    yield ["share of the peers', geometric mean", "", *means, "", "", ""]


def as_axes_are_added():
    for ndim in (25, 50, 100, 200):
        own = run(ours(), chain, (8,) * ndim, 1e-6)
        facts = f"{own.error:.2f}", f"{own.evaluations:,}", f"{own.storage:,}", f"{own.seconds:.2f}"
        yield [f"chain, {ndim} axes", *facts, "", "", ""]


def closed_rings(names):
    for name in names:
        methods = ["auto", "optimize"][: 1 + (name == "rotor")]
        for method in methods:
            own = run(ours(method), *WORKLOADS[name])
            facts = f"{own.evaluations:,}", f"{own.storage:,}", f"{own.seconds:.2f}"
            yield [f'{name}, `"{method}"`', f"{own.error:.2f}", *facts, "", "", ""]


def product(name, rtol):
    a, b = FACTORS[name](20, 1), FACTORS[name](20, 2)

    def judge(ring):
        exact = a.full() * b.full()
        error = np.linalg.norm(ring.full() - exact) / np.linalg.norm(exact)
        return {"error": error / rtol, "storage": ring.storage, "rank": max(ring.ranks)}

    return partial(tr.multiply, a, b, rtol=rtol), judge


def products():
    for name in FACTORS:
        own = measure(product, name, 1e-8, repeats=1)
        label = f"product of {name}: rank {own.rank}, {own.peak / 1e6:.0f} MB"
        yield [label, f"{own.error:.2f}", "", f"{own.storage:,}", f"{own.best:.2f}", "", "", ""]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these functions, as trains beside the peers")
    parser.add_argument("--peers", nargs="+", default=["teneva", "tntorch"], choices=PEERS)
    parser.add_argument("--patience", type=float, default=PATIENCE, help="seconds for a peer")
    options = parser.parse_args()
    # Times are the processor's, which a waiting BLAS thread would add to.
    os.environ.update({f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")})
    peers, names = [PEERS[name] for name in options.peers], list(WORKLOADS)

    def rows():
        for group in [options.names] if options.names else [names[:5], names[5:]]:
            yield from against_peers(group, peers, options.patience)
        if not options.names:
            yield from in_new_process(listed, closed_rings, names[:5])
            yield from in_new_process(listed, as_axes_are_added)
            yield from products()

    facts = ["Evaluations", "Storage", "Seconds"]
    print_table(["Case", "Error / rtol", *facts, *(f"Peers' {f.lower()}" for f in facts)], rows())


def listed(generate, *arguments):
    return list(generate(*arguments))


PEERS = {peer.__name__: peer for peer in (teneva, tntorch, torchtt)}

if __name__ == "__main__":
    main()
