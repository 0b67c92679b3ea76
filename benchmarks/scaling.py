"""How TR-SVD's cost compares with the hardware's limits, and varies by size, dtype and library."""

import argparse
from functools import partial

import numpy as np

import dense
import trring as tr
from harness import geometric_mean, measure, print_table
from trring._linalg.truncation import Limit, analyse
from workloads import GROUPS, WORKLOADS, f4, load, sample


def first_step(name, part):
    x, rtol = load(name)
    unfolding, flat = x.reshape(len(x), -1), x.reshape(-1)
    energy, square = flat @ flat, np.eye(len(x))

    def truncate():
        cut = analyse(unfolding, Limit(rtol**2 * energy / (x.ndim - 1), energy))
        cut.split(cut.rank)

    calls = {
        "read": lambda: flat @ flat,
        "matmul": lambda: square @ unfolding,
        "truncation": truncate,
        "tr_svd": partial(tr.tr_svd, x, rtol=rtol),
    }
    return calls[part], lambda result: {}


def limits():
    """A read is the array's dot product with itself; a matmul is a square times the unfolding."""
    parts = ["read", "matmul", "truncation", "tr_svd"]

    def row(name):
        read, matmul, first, whole = (measure(first_step, name, p, repeats=9).best for p in parts)
        ratios = (f"{ratio:.1f}" for ratio in (first / read, first / matmul, whole / read))
        return [name, *(f"{1e3 * t:.1f}" for t in (read, matmul, first)), *ratios]

    times = ["Read, ms", "Matmul, ms", "First unfolding, ms"]
    print_table(
        ["Input", *times, "In reads", "In matmuls", "`tr_svd`, in reads"],
        map(row, ["f4", "pines", "big"]),
    )


def sized(call, points, rtol):
    x = sample(f4, 5, points)
    return partial(getattr(tr, call), x, rtol=rtol), lambda ring: {"ranks": ring.ranks}


def growth():
    """The function f4 at 20 and at 32 points on each axis: 10.5 times the entries."""

    def row(call, rtol):
        small, large = (measure(sized, call, points, rtol, repeats=9) for points in (20, 32))
        return [
            f"`{call}`, {rtol:g}",
            "same" if small.ranks == large.ranks else "differ",
            f"{1e3 * small.best:.0f} → {1e3 * large.best:.0f}",
            f"{large.best / small.best:.1f}",
            f"{small.peak / 1e6:.0f} → {large.peak / 1e6:.0f}",
        ]

    print_table(
        ["26 MB → 268 MB", "Ranks", "ms", "Factor", "Extra peak MB"],
        (row(call, rtol) for call in ["tr_svd", "decompose"] for rtol in [3e-6, 1e-12]),
    )


def cast(name, dtype):
    x, rtol = load(name)
    return partial(tr.decompose, x.astype(dtype), rtol=rtol), lambda ring: {"storage": ring.storage}


def precisions():
    """`decompose` on the inputs whose tolerance single precision can meet."""
    names = [name for name, (_, rtol) in WORKLOADS.items() if rtol > 1e-3]
    runs = {n: [measure(cast, n, dtype, seconds=1) for dtype in ("f8", "f4")] for n in names}
    times = {name: single.best / double.best for name, (double, single) in runs.items()}
    storages = {name: single.storage / double.storage for name, (double, single) in runs.items()}
    print_table(
        ["float32 against float64", "Geometric mean", "Least", "Most"],
        (
            [label, *(f"{summary(ratios.values()):.2f}" for summary in (geometric_mean, min, max))]
            for label, ratios in [("Time", times), ("Storage", storages)]
        ),
    )


def libraries():
    def rows(method):
        base = {name: measure(dense.ours, name, method, seconds=1) for name in GROUPS["main"]}
        for backend in ["torch", "jax"]:
            runs = {name: measure(dense.ours, name, method, backend, seconds=1) for name in base}
            ratios = {name: run.best / base[name].best for name, run in runs.items()}
            worst = max(ratios, key=ratios.get)
            firsts = [run.first for run in runs.values()]
            yield [
                f"{method}, {backend}",
                f"{geometric_mean(ratios.values()):.2f}",
                f"{ratios[worst]:.2f} ({worst})",
                f"{min(firsts):.2f} to {max(firsts):.2f}",
            ]

    print_table(
        ["Time against NumPy's", "Geometric mean", "Worst", "First call, s"],
        (row for method in ["tr_svd", "auto"] for row in rows(method)),
    )


if __name__ == "__main__":
    tables = {table.__name__: table for table in [limits, growth, precisions, libraries]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=" ".join(tables))
    for name in parser.parse_args().tables:
        tables[name]()
