"""Each compiled kernel beside its portable body, and its share of the machine's limits."""

import argparse
import os
from functools import partial

import numpy as np

from harness import measure, print_table
from trring._kernels import checks, factorizations, products, stacked, unfolding
from trring._kernels.norms import energy


def random(*shape, dtype="float64"):
    return np.random.default_rng(0).standard_normal(shape).astype(dtype)


def long(kernel, rows, columns, flops, *others):
    return partial(kernel, matrix := random(rows, columns), *others), flops * matrix.size, matrix


def projection(kernel, rows, columns, rank, passes):
    call = partial(kernel, np.linalg.qr(random(rows, rank))[0], matrix := random(rows, columns))
    return call, 2 * passes * rank * matrix.size, matrix


def pairs(kernel, rows, flops):
    """The values, and a quarter of the vectors."""
    matrix = (half := random(rows, rows)) + half.T
    return lambda: kernel(matrix)[0](rows // 4), (flops + 2) * rows**3, matrix


def stack_of(kernel, rows, columns, flops, *others):
    stack = random(4096, rows, columns)
    stack = stack + stack.mT if rows == columns else stack
    return partial(kernel, stack, *others), 4096 * flops, stack


def residuals():
    factors = [random(4096, 8 * a, b) for a, b in [(1, 4), (4, 8), (8, 4), (4, 1)]]
    targets = random(4096, 8**4)
    return partial(checks.product_residuals, targets, factors), 14 * targets.size, targets


#: Each makes a call, and gives its flops and its input. The first two find the machine's limits.
KERNELS = {
    "matmul": lambda: (partial(np.matmul, a := random(3000, 3000), a), 2 * 3000**3, a),
    "read": lambda: (partial(np.dot, a := random(2**25), a), 2**26, a),
    "`energy`, 32 × 2²⁰": partial(long, energy, 32, 2**20, 2),
    "`dealt_sums_and_energy`, 2¹⁰ × 2¹⁵": partial(
        long, checks.dealt_sums_and_energy, 2**10, 2**15, 4, np.ones(2**10), 16
    ),
    "`transposed`, 240 × 8,000": partial(
        long, lambda a: np.ascontiguousarray(unfolding.transposed(a)), 240, 8000, 0
    ),
    "`gram`, 8 × 2²²": partial(long, products.gram, 8, 2**22, 8, False),
    "`gram`, 145 × 29,000": partial(long, products.gram, 145, 29000, 145, False),
    "`triangle`, 20 × 160,000": partial(long, factorizations.triangle, 20, 160000, 40),
    "`triangle`, 240 × 8,000": partial(long, factorizations.triangle, 240, 8000, 480),
    "`project`, 145 × 29,000 on 80": partial(projection, products.project, 145, 29000, 80, 1),
    "`project_and_measure`, 32 × 2²⁰ on 4": partial(
        projection, products.project_and_measure, 32, 2**20, 4, 2
    ),
    "`project_and_measure`, 240 × 8,000 on 72": partial(
        projection, products.project_and_measure, 240, 8000, 72, 2
    ),
    "`eigenpairs`, 64": partial(pairs, factorizations.eigenpairs, 64, 4 / 3),
    "`eigenpairs`, 512": partial(pairs, factorizations.eigenpairs, 512, 4 / 3),
    "`singular_pairs`, 16": partial(pairs, factorizations.singular_pairs, 16, 8 / 3),
    "`singular_pairs`, 128": partial(pairs, factorizations.singular_pairs, 128, 8 / 3),
    "`stacked_eigh`, 4,096 of 8": partial(stack_of, stacked.stacked_eigh, 8, 8, 9 * 8**3),
    "`stacked_eigh`, 4,096 of 32": partial(stack_of, stacked.stacked_eigh, 32, 32, 9 * 32**3),
    "`cut_at_rank`, 4,096 of 32 × 64 at 8": partial(
        stack_of, stacked.cut_at_rank, 32, 64, 240_000, 8, "gram"
    ),
    "`product_residuals`, 4,096 of 8⁴": residuals,
}


def setup(name, native):
    os.environ["TRRING_NATIVE"] = native
    call, flops, array = KERNELS[name]()
    return call, lambda result: {"flops": flops, "bytes": array.nbytes}


def rows(native):
    matmul, read = (measure(setup, name, "0") for name in ("matmul", "read"))
    peak, bandwidth = matmul.flops / matmul.best, read.bytes / read.best
    yield f"The machine: {peak / 1e9:.0f} Gflop/s, {bandwidth / 1e9:.0f} GB/s", *[""] * 4
    for name in list(KERNELS)[2:]:
        timing = partial(measure, setup, name, repeats=30, seconds=0.5)
        twin, body = timing(native), timing("0")
        shares = twin.flops / twin.best / peak, twin.bytes / twin.best / bandwidth
        ratio = f"{body.best / twin.best:.1f}"
        yield name, f"{1e3 * twin.best:.3g}", ratio, *(f"{share:.0%}" for share in shares)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--native", default="", help="a cap on the instruction set")
    header = ["Kernel", "ms", "Portable / twin", "Of the flops", "Of the bandwidth"]
    print_table(header, rows(parser.parse_args().native))
