"""How often a sampled method misses its tolerance tenfold and says nothing, beside the peers.

The peers have no integral with a tolerance. They get 16 Gauss points on each axis, and the square
roots of the weights in the function, so kinks and jumps count against that rule and not their
search. One that has not finished in time counts as having warned.
"""

import argparse
import contextlib
import io
import math
import warnings

import numpy as np

import functions
import trring as tr
from families import FAMILIES, Integral, drawn, solved
from harness import print_table

# A run that is off by this many times its tolerance has missed.
MISS = 10


def by_peer(approximate, problem):
    nodes, weights = np.polynomial.legendre.leggauss(16)
    nodes, roots = (nodes + 1) / 2, np.sqrt(weights / 2)
    is_integral = isinstance(problem, Integral)

    def weighted(i):
        return problem.function(nodes[i]) * (4 * roots)[i].prod(axis=1)

    counted = functions.Counted(weighted if is_integral else problem.function, functions.PATIENCE)
    shape = (16,) * problem.ndim if is_integral else problem.shape
    try:
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            ring = tr.TensorRing(map(np.asarray, approximate(counted, shape, problem.rtol)))
    except (functions.GaveUp, ValueError, RuntimeError, np.linalg.LinAlgError):
        warnings.warn("The peer has failed.", tr.ToleranceWarning, stacklevel=1)
        return math.inf, 0
    if not is_integral:
        return problem.error(ring), counted.evaluations
    value = tr.vdot(tr.TensorRing([roots[None, :, None] / 4] * problem.ndim), ring)
    return abs(value / problem.exact - 1), counted.evaluations


def outcomes(solve, name, seeds):
    """Count the silent misses and the warnings, and give the median of the evaluations."""
    silent, warned, counts = 0, 0, []
    for seed in seeds:
        with warnings.catch_warnings(record=True, action="always") as caught:
            error, count = solve(problem := drawn(name, seed), seed)
        is_warned = any(each.category is tr.ToleranceWarning for each in caught)
        silent, warned = (
            silent + (not is_warned and not error <= MISS * problem.rtol),
            warned + is_warned,
        )
        counts += [count] * bool(count)
    return len(seeds), silent, warned, f"{np.median(counts or [0]):,.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--runs", type=int, default=46, help="for each family")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--peer", choices=["teneva", "tntorch"], help="run it in place of trring")
    options = parser.parse_args()
    peer = options.peer and getattr(functions, options.peer)()
    solve = (lambda problem, seed: by_peer(peer, problem)) if peer else solved
    seeds = range(options.seed, options.seed + options.runs)
    rows = ((name, *outcomes(solve, name, seeds)) for name in options.families)
    print_table(["Family", "Runs", "Silent misses", "Warned", "Median evaluations"], rows)


if __name__ == "__main__":
    main()
