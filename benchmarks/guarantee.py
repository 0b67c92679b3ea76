"""The time that checking a result adds to a call."""

import argparse
from functools import partial
from unittest import mock

import numpy as np

import trring as tr
from harness import geometric_mean, print_table, timed
from trring._batch import block
from trring._check import factored
from trring._cores.distance import Probes
from trring._svd import problem
from workloads import load

#: The functions that make up the checks.
CHECKS = [
    (problem, "probe"),
    (Probes, "error"),
    (problem.Problem, "measure"),
    (factored, "_sketched"),
    (block, "_measured"),
]


def calls():
    for name in "f1", "park", "f4", "pines", "astronaut", "faces", "big":
        x, rtol = load(name)
        yield f"`tr_svd`, {name}", partial(tr.tr_svd, x, rtol=rtol)
        yield f"`decompose`, {name}", partial(tr.decompose, x, rtol=rtol)
    train, ring = tr.random_ring((32,) * 20, (1, *[50] * 19)), tr.random_ring((16,) * 20, 8)
    yield "`round`, train of rank 100, 1e-4", partial((train + train).round, 1e-4)
    yield "`round`, train of rank 100, 1e-10", partial((train + train).round, 1e-10)
    yield "`round`, ring of rank 16", partial((ring + ring).round, 1e-10)
    yield "`round`, network", partial(tr.TensorNetwork.from_ring(ring + ring).round, 1e-2)
    items = (tr.random_ring((8,) * 4, (1, 4, 8, 4), seed=seed).full() for seed in range(1024))
    xs = np.stack(list(items)).astype(np.float32)
    yield "`decompose_batch`", partial(tr.decompose_batch, xs, rtol=0.1)


def split(call):
    """Return the seconds of a call outside its checks, and inside them."""
    inside = []

    def clocked(check):
        def wrapper(*arguments):
            seconds, result = timed(partial(check, *arguments))
            inside.append(seconds)
            return result

        return wrapper

    patches = [mock.patch.object(*check, clocked(getattr(*check))) for check in CHECKS]
    for patch in patches:
        patch.start()
    seconds, _ = timed(call)
    mock.patch.stopall()
    return seconds - sum(inside), sum(inside)


def rows():
    factors = []
    for name, call in calls():
        outside, inside = map(min, zip(*(split(call) for _ in range(5)), strict=True))
        factors.append(1 + inside / outside)
        yield name, f"{1e3 * outside:.1f}", f"{1e3 * inside:.1f}", f"{inside / outside:.0%}"
    yield "Geometric mean", "", "", f"{geometric_mean(factors) - 1:.0%}"


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_table(["Call", "Without the check, ms", "The check, ms", "Added"], rows())
