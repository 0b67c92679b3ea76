"""Dense array to ring, beside the peers: storage, measured error, time and peak memory."""

import argparse
import importlib.util
import math
import warnings
from functools import partial

import numpy as np

import trring as tr
from harness import add_placement, geometric_mean, measure, place, print_table
from workloads import GROUPS, WORKLOADS, load

OURS = {
    "tr_svd": tr.tr_svd,
    "heuristic": partial(tr.decompose, method="heuristic"),
    "exhaustive": partial(tr.decompose, method="exhaustive"),
    "auto": tr.decompose,
}


def facts(x, storage, approximation):
    return {"storage": storage, "error": np.linalg.norm(approximation - x) / np.linalg.norm(x)}


def facts_of_train(x, cores):
    chain = np.ones((1, 1))
    for core in map(np.asarray, cores):
        chain = chain.reshape(-1, len(core)) @ core.reshape(len(core), -1)
    return facts(x, sum(math.prod(core.shape) for core in cores), chain.reshape(x.shape))


def ours(name, method, backend="numpy", device=None):
    x, rtol = load(name)
    call = partial(OURS[method], place(x, backend, device), rtol=rtol)
    return call, lambda ring: facts(x, ring.storage, ring.to("numpy").full())


def tensorly(name):
    """TensorLy takes no tolerance, so it is told the ranks."""
    from tensorly.decomposition import tensor_train

    x, rtol = load(name)
    ranks = [*tr.tr_svd(x, rtol=rtol).ranks, 1]
    return lambda: tensor_train(x, ranks), lambda train: facts_of_train(x, train.factors)


def tntorch(name, algorithm):
    import tntorch
    import torch

    x, rtol = load(name)
    call = partial(tntorch.Tensor, torch.from_numpy(x), eps=rtol, algorithm=algorithm)
    return call, lambda result: facts(x, result.numcoef(), result.numpy())


def torchtt(name):
    warnings.filterwarnings("ignore", module="torchtt")  # Its optional C++ solvers are not used.
    import torch
    import torchtt

    x, rtol = load(name)
    call = partial(torchtt.TT, torch.from_numpy(x), eps=rtol)
    return call, lambda train: facts_of_train(x, train.cores)


def teneva(name):
    import teneva

    x, rtol = load(name)
    per_step = rtol * np.linalg.norm(x) / math.sqrt(x.ndim - 1)
    return lambda: teneva.svd(x, per_step), partial(facts_of_train, x)


def quimb(name):
    from quimb.tensor import MatrixProductState

    x, rtol = load(name)
    options = {"cutoff": rtol**2 / (x.ndim - 1), "cutoff_mode": "rsum2"}

    def judge(state):
        storage = sum(tensor.size for tensor in state)
        return facts(x, storage, state.to_dense().reshape(x.shape))

    return lambda: MatrixProductState.from_dense(x, x.shape, **options), judge


PEERS = {
    "TensorLy": (tensorly,),
    "tntorch svd": (tntorch, "svd"),
    "tntorch eig": (tntorch, "eig"),
    "torchTT": (torchtt,),
    "teneva": (teneva,),
    "quimb": (quimb,),
}


def run(name, options):
    """Measure every contender on one input, and print a row for each as it finishes."""
    contenders = {
        method: (ours, method, options.backend, options.device) for method in options.methods
    }
    for peer in [] if options.no_peers else options.peers:
        setup, *extra = PEERS[peer]
        if importlib.util.find_spec(setup.__name__):
            contenders[peer] = (setup, *extra)
        else:
            print(f"{peer} is not installed.")
    results, rtol = {}, WORKLOADS[name][1]

    def rows():
        for contender, (setup, *extra) in contenders.items():
            result = measure(setup, name, *extra, repeats=20, seconds=1.5)
            # A peer counts only where it meets the tolerance.
            if meets := result.error <= rtol:
                results[contender] = result
            yield [
                contender,
                f"{result.storage:,}",
                f"{result.error:.2e}{'' if meets else ' (missed)'}",
                f"{1e3 * result.best:,.1f}",
                f"{1e3 * result.first:,.0f}",
                f"{result.peak / 1e6:,.0f}",
            ]

    print_table([f"{name}, rtol {rtol:g}", "Storage", "Error", "ms", "First", "Peak MB"], rows())
    return results


def summarize_storage(results):
    columns = [key for key in [*OURS, "tntorch svd"] if all(key in r for r in results.values())]
    print_table(
        ["Input", "rtol", *columns],
        (
            [name, f"{WORKLOADS[name][1]:g}", *(f"{measured[key].storage:,}" for key in columns)]
            for name, measured in results.items()
        ),
    )


def summarize_time(results):
    rows, speedups, costs = [], [], []
    for name, measured in results.items():
        peer = min(measured.keys() & PEERS, key=lambda peer: measured[peer].best)
        theirs, train, auto = (measured[key].best for key in (peer, "tr_svd", "auto"))
        speedups.append(theirs / train)
        costs.append(auto / theirs)
        times = [f"{1e3 * seconds:,.1f}" for seconds in (theirs, train, auto)]
        rows.append([name, peer, *times, f"{speedups[-1]:.1f}", f"{costs[-1]:.2f}"])
    means = [f"{geometric_mean(speedups):.1f}", f"{geometric_mean(costs):.2f}"]
    header = ["Input", "Fastest peer", "Peer, ms", "`tr_svd`, ms", "`decompose`, ms"]
    print_table(
        [*header, "Peer / `tr_svd`", "`decompose` / peer"],
        [*rows, ["Geometric mean", "", "", "", "", *means]],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="*", default=["main"], help=" ".join([*GROUPS, *WORKLOADS]))
    parser.add_argument("--methods", nargs="+", choices=OURS, default=["tr_svd", "auto"])
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    parser.add_argument("--no-peers", action="store_true")
    add_placement(parser)
    options = parser.parse_args()
    names = [name for group in options.inputs for name in GROUPS.get(group, [group])]
    results = {name: run(name, options) for name in names}
    summarize_storage(results)
    if all(r.keys() & PEERS and r.keys() >= {"tr_svd", "auto"} for r in results.values()):
        summarize_time(results)


if __name__ == "__main__":
    main()
