"""Two sums over grids that no memory holds, each from samples of a function.

The first is an integral in 20 dimensions. The second is the partition function of a periodic chain
of rotors. Both have an independent answer to compare with.
"""

import math

import numpy as np

import trring as tr


def corner_peak(ndim=20, rtol=1e-8):
    """Integrate 1 / (1 + Σ x) over the unit cube. Return the result, the answer and an `Info`."""
    result, info = tr.integrate(
        lambda x: 1 / (1 + x.sum(axis=1)), [(0, 1)] * ndim, rtol=rtol, return_info=True
    )

    # 1 / (1 + s) = ∫ exp(−t (1 + s)) dt, which leaves one dimension. Here t = exp(u).
    t = np.exp(np.arange(-40, 5, step := 0.05))
    answer = step * np.sum(t * np.exp(-t) * (-np.expm1(-t) / t) ** ndim)
    return float(result), float(answer), info


def partition_function(sites=16, states=4, beta=0.4, rtol=1e-8):
    """Sum the Boltzmann weights of a clock model on a ring, and return the same three."""
    angles = 2 * math.pi * np.arange(states) / states

    def weight(indices):
        x = angles[indices]
        return np.exp(beta * np.cos(x - np.roll(x, 1, axis=1)).sum(axis=1))

    ring, info = tr.cross(weight, (states,) * sites, rtol=rtol, return_info=True)
    transfer = np.exp(beta * np.cos(angles[:, None] - angles))
    return float(ring.sum()), float(np.trace(np.linalg.matrix_power(transfer, sites))), info


if __name__ == "__main__":
    for name, compute in ("Integral", corner_peak), ("Partition function", partition_function):
        result, answer, info = compute()
        print(f"{name}: {result:.10g}, against {answer:.10g}, from {info.evaluations:,} values.")
