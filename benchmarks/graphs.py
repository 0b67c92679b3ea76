"""Rounding on graphs with cycles, and graph selection on the paper's f and g."""

import argparse
from functools import partial
from itertools import combinations

import numpy as np

import trring as tr
from graph_workloads import RTOL, f_factors, f_family, g_factors, g_family
from harness import print_table, timed

#: The storage that the authors' code reaches in the paper's families, by the number of axes.
AUTHORS = {"f": {6: 2848, 10: 3936, 20: 6656}, "g": {5: 320, 11: 1248, 21: 2848}}
FUNCTIONS = {
    "f": (f_factors, f_family, (6, 10, 20, 30)),
    "g": (g_factors, g_family, (5, 11, 21, 31)),
}

RING = [(k, k + 1) for k in range(9)] + [(0, 9)]
LATTICE = [(k, k + 1) for k in range(9) if k % 3 < 2] + [(k, k + 3) for k in range(6)]
GRAPHS = {
    "ring of 10": (RING, 12),
    "ring of 10 with a chord": ([*RING, (0, 5)], 8),
    "3×3 lattice": (LATTICE, 5),
    "complete on 4": (list(combinations(range(4), 2)), 8),
}


def decaying_network(edges, rank, length=8):
    """Gaussian cores, in which the weight of each bond's index halves from one to the next."""
    rng, cores = np.random.default_rng(0), []
    for node in range(max(map(max, edges)) + 1):
        bonds = (rank,) * sum(node in pair for pair in edges)
        cores.append(rng.standard_normal((length, *bonds)) * 0.5 ** np.indices(bonds).sum(axis=0))
    return tr.TensorNetwork(cores, edges)


def rounding_rows(rtol=0.01):
    for name, (edges, rank) in GRAPHS.items():
        net = decaying_network(edges, rank)
        row = [name, f"{net.storage:,}"]
        for method in "messages", "cycles":
            seconds, rounded = timed(partial(net.round, rtol, method=method))
            spent = tr.relative_error(rounded, net) / rtol
            row += [f"{rounded.storage:,}", f"{spent:.0%}", f"{seconds:.2f}"]
        yield row


def selection_rows():
    for name, (factors, family, sizes) in FUNCTIONS.items():
        for ndim in sizes:
            exact = tr.from_cp(factors(ndim), r0=1, shift=0)
            row = [name, ndim, f"{exact.round(RTOL).storage:,}"]
            row.append(f"{AUTHORS[name][ndim]:,}" if ndim in AUTHORS[name] else "")
            # For f, the paper starts from the ring.
            start = tr.from_cp(factors(ndim), rtol=RTOL / 100) if name == "f" else exact
            greedy = partial(tr.select_graph, start, method="greedy")
            moves, allowed = partial(tr.select_graph, exact), family(ndim)
            for search, graphs in (greedy, allowed), (moves, allowed), (moves, None):
                seconds, net = timed(partial(search, rtol=RTOL, allowed=graphs))
                assert tr.relative_error(net, exact) <= RTOL
                row += [f"{net.storage:,}", f"{seconds:.1f}"]
            yield row


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    spent = ["Tolerance spent", "Seconds"]
    print_table(["Graph", "Storage", '`"messages"`', *spent, '`"cycles"`', *spent], rounding_rows())
    searches = ['`"greedy"`', "Seconds", '`"moves"`', "Seconds", '`"moves"`, any graph', "Seconds"]
    print_table(["", "d", "Train", "Authors", *searches], selection_rows())
