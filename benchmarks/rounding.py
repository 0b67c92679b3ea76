"""Rounding beside the peers, on trains and on rings, and its cost as rings grow longer."""

import argparse
import importlib.util
import warnings
from functools import partial

import numpy as np

import trring as tr
from harness import add_placement, measure, place, print_table


def doubled(ndim, length, ranks):
    """x + x, whose answer is x's ranks."""
    x = tr.random_ring((length,) * ndim, ranks)
    x = tr.TensorRing(core / np.sqrt(length) for core in x.cores)
    return x + x


def fading():
    """A train whose singular values fall steadily, so that the ranks depend on the tolerance."""
    x = tr.random_ring((32,) * 20, (1, *[100] * 19))
    return tr.TensorRing(core * 0.8 ** np.arange(core.shape[2]) for core in x.cores)


TRAIN = partial(doubled, 20, 32, (1, *[50] * 19))
SMALL_TRAIN = partial(doubled, 100, 8, (1, *[8] * 99))
RINGS = {f"x + x, rank {rank}": partial(doubled, 20, 16, rank) for rank in (4, 8)}


def facts(x, cores):
    result = tr.TensorRing(np.asarray(core) for core in cores)
    return {"storage": result.storage, "error": tr.relative_error(result, x)}


def ours(make, rtol, backend="numpy", device=None):
    x = make()
    placed = tr.TensorRing(place(core, backend, device) for core in x.cores)
    return partial(placed.round, rtol), lambda result: facts(x, result.to("numpy").cores)


def torchtt(make, rtol):
    warnings.filterwarnings("ignore", module="torchtt")  # Its optional C++ solvers are not used.
    import torchtt

    x = make()
    train = torchtt.TT(list(x.to("torch").cores))
    return partial(train.round, rtol), lambda result: facts(x, result.cores)


def tntorch(make, rtol, algorithm):
    import tntorch

    x = make()
    train = tntorch.Tensor(list(x.to("torch").cores))
    call = partial(tntorch.round_tt, train, eps=rtol, algorithm=algorithm)
    return call, lambda result: facts(x, result.cores)


def teneva(make, rtol, is_eigh):
    import teneva

    x = make()
    return partial(teneva.truncate, list(x.cores), rtol, is_eigh=is_eigh), partial(facts, x)


def numpy(make, rtol):
    """The textbook's two sweeps, with no check and no care for the range of the numbers."""
    x = make()

    def call():
        cores = list(x.cores)
        for k in range(x.ndim - 1, 0, -1):
            q, r = np.linalg.qr(cores[k].reshape(len(cores[k]), -1).T)
            cores[k - 1 : k + 1] = cores[k - 1] @ r.T, q.T.reshape(-1, *cores[k].shape[1:])
        allowed = (rtol * np.linalg.norm(cores[0])) ** 2 / (x.ndim - 1)
        for k in range(x.ndim - 1):
            u, s, vh = np.linalg.svd(cores[k].reshape(-1, cores[k].shape[2]), full_matrices=False)
            rank = np.count_nonzero(np.cumsum(s[::-1] ** 2) > allowed)
            carried = (s[:rank, None] * vh[:rank]) @ cores[k + 1].reshape(vh.shape[1], -1)
            cores[k] = u[:, :rank].reshape(*cores[k].shape[:2], rank)
            cores[k + 1] = carried.reshape(rank, *cores[k + 1].shape[1:])
        return cores

    return call, partial(facts, x)


def quimb(make, rtol):
    """quimb takes a cut-off for each bond, on the squared singular values."""
    import quimb.tensor as qtn

    x = make()
    state = qtn.MatrixProductState([core.copy() for core in x.cores], shape="lpr")

    def call():
        result = state.copy()
        result.compress(cutoff=rtol**2 / x.ndim, cutoff_mode="rsum2")
        result.permute_arrays("lpr")
        return result

    return call, lambda result: facts(x, result.arrays)


TRAIN_PEERS = {
    "torchtt": (torchtt,),
    "tntorch svd": (tntorch, "svd"),
    "tntorch eig": (tntorch, "eig"),
    "teneva svd": (teneva, False),
    "teneva eig": (teneva, True),
}


def comparison(inputs, tolerances, peers, options):
    def rows():
        for name, make in inputs.items():
            for rtol in tolerances:
                timing = partial(measure, repeats=options.repeats, seconds=1.0)
                runs = {"trring": timing(ours, make, rtol, options.backend, options.device)}
                for peer, (setup, *arguments) in peers.items():
                    library = peer.split()[0]
                    if library not in options.skip and importlib.util.find_spec(library):
                        runs[peer] = timing(setup, make, rtol, *arguments)
                for who, run in runs.items():
                    error = f"{run.error:.1e}{'' if run.error <= rtol else ' (missed)'}"
                    ratio = f"{run.best / runs['trring'].best:.2f}"
                    yield (
                        name,
                        f"{rtol:g}",
                        who,
                        f"{run.storage:,}",
                        error,
                        f"{1000 * run.best:.1f}",
                        ratio,
                    )

    print_table(["Input", "rtol", "Library", "Storage", "Error", "ms", "Time / ours"], rows())


def lengths(options):
    def row(ndim):
        times = []
        for ranks in ((1, *[8] * (ndim - 1)), 4):
            make = partial(doubled, ndim, 8, ranks)
            run = measure(ours, make, 1e-10, options.backend, options.device, repeats=2)
            times.append(f"{1e6 * run.best / ndim:.0f}")
        return f"{ndim:,}", *times

    header = ["Cores", "Train of rank 8, µs a core", "Ring of rank 4, µs a core"]
    print_table(header, map(row, (10, 100, 1000)))


PARTS = {
    "doubled": partial(comparison, {"x + x": TRAIN}, (1e-4, 1e-10), TRAIN_PEERS),
    "fading": partial(comparison, {"fading": fading}, (1e-4,), TRAIN_PEERS),
    "small": partial(comparison, {"x + x": SMALL_TRAIN}, (1e-4, 1e-10), {"numpy loop": (numpy,)}),
    "rings": partial(comparison, RINGS, (1e-10,), {"quimb": (quimb,)}),
    "lengths": lengths,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    parser.add_argument("--skip", nargs="+", default=[], help="peers to leave out, such as teneva")
    parser.add_argument("--repeats", type=int, default=10)
    add_placement(parser)
    options = parser.parse_args()
    for part in options.only:
        PARTS[part](options)
