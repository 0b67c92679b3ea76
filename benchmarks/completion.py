"""`complete` from a tenth of the entries, judged on the others, beside TensorLy's masked CP."""

import argparse
from functools import partial

import numpy as np

import trring as tr
import workloads
from harness import add_placement, measure, place, print_table

INPUTS = {
    "planted 12⁵, rank 3": lambda: workloads.planted((12,) * 5, (3,) * 5, seed=1),
    "1 / (1 + Σ x) on 12⁴": lambda: 1 / (1 + sum(np.meshgrid(*[np.linspace(0, 1, 12)] * 4))),
    "kinetic": lambda: workloads.load("kinetic")[0],
    "pines": lambda: workloads.load("pines")[0],
}
SHARE, CP_SWEEPS = 0.1, 100


def load(name):
    """Return the observed entries among zeros, their mask, and a judge of a dense guess."""
    x = INPUTS[name]()
    seen = np.random.default_rng(0).random(x.shape) < SHARE
    return x * seen, seen, lambda y: np.linalg.norm((y - x)[~seen]) / np.linalg.norm(x[~seen])


def ours(name, backend, device):
    x, seen, unseen_error = load(name)

    def judge(result):
        ring, info = result
        error = unseen_error(ring.to("numpy").full())
        estimate = info.held_out_error
        return {"ranks": ring.ranks, "storage": ring.storage, "error": error, "estimate": estimate}

    return partial(tr.complete, place(x, backend, device), seen, return_info=True), judge


def masked_cp(name, storage):
    from tensorly.decomposition import parafac

    x, seen, unseen_error = load(name)
    rank = round(storage / sum(x.shape))
    filled = np.where(seen, x, x[seen].mean())
    options = {"mask": seen, "n_iter_max": CP_SWEEPS, "init": "random", "random_state": 0}
    return partial(parafac, filled, rank, **options), lambda cp: {
        "error": unseen_error(cp.to_tensor())
    }


def rows(options):
    for name in INPUTS:
        ring = measure(ours, name, options.backend, options.device, repeats=0)
        row = [name, ring.ranks, f"{ring.storage:,}", f"{ring.estimate:.3g}"]
        row.append(f"{ring.error:.3g} in {ring.best:.1f} s")
        if options.peer:
            cp = measure(masked_cp, name, ring.storage, repeats=0)
            row.append(f"{cp.error:.3g} in {cp.best:.1f} s")
        yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peer", dest="peer", action="store_false", help="leave out TensorLy")
    add_placement(parser)
    options = parser.parse_args()
    peer = [f"CP of equal storage, {CP_SWEEPS} sweeps"] * options.peer
    print_table(
        ["Input", "Ranks chosen", "Storage", "Held-out estimate", "Error on unseen entries", *peer],
        rows(options),
    )


if __name__ == "__main__":
    main()
