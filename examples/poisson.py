"""Poisson's equation on 1024² points, from a function and with no dense array.

It solves −Δu = f on the unit square, with u = 0 on its edges. The source is that of a known u.

    python examples/poisson.py --bits 10
"""

import argparse

import numpy as np

import trring as tr


def solution(x, y):
    return np.sin(np.pi * x) * np.sin(np.pi * y) * np.exp(2 * x * y)


def source(x, y):
    (sx, sy), (cx, cy) = np.sin(np.pi * np.array([x, y])), np.cos(np.pi * np.array([x, y]))
    level = (2 * np.pi**2 - 4 * (x**2 + y**2)) * sx * sy
    return (level - 4 * np.pi * (y * cx * sy + x * sx * cy)) * np.exp(2 * x * y)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--bits", type=int, default=10)
    parser.add_argument("--rtol", type=float, default=1e-6)
    options = parser.parse_args()

    grid = tr.QuanticsGrid([(0, 1), (0, 1)], options.bits, interior=True)
    f = tr.cross(lambda i: source(*grid.points(i).T), grid.shape, rtol=options.rtol, method="train")
    u, info = tr.solve(-grid.laplacian(), f, rtol=options.rtol, return_info=True)

    probes = np.random.default_rng(0).integers(2, size=(10_000, len(grid.shape)))
    exact = solution(*grid.points(probes).T)
    error = np.linalg.norm(u.entries(probes) - exact) / np.linalg.norm(exact)
    print(f"{2**options.bits}² points, in {u.storage:,} numbers")
    print(f"Relative residual: {info.rel_error:.1e}")
    print(f"Relative error at random points, that of the differences included: {error:.1e}")


if __name__ == "__main__":
    main()
