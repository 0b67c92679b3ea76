"""Spin chains, and their matrices and exact dynamics by none of trring's code."""

import functools

import numpy as np
from scipy.linalg import expm

import trring as tr
from support import gaussian

RAISE, SZ = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([0.5, -0.5])


def summed_terms(shape, terms):
    return sum(
        weight * functools.reduce(np.kron, [factors.get(k, np.eye(n)) for k, n in enumerate(shape)])
        for weight, factors in terms
    )


def product_state(on, indices, shape=None, dtype="float64"):
    lengths = shape or [2] * len(indices)
    pairs = zip(indices, lengths, strict=True)
    return tr.TensorRing(on.array(np.eye(n)[k][None, :, None], dtype) for k, n in pairs)


def random_terms(shape, pairs, *, is_hermitian=True):
    """Couple each pair by two different matrices, so that no term is symmetric in its axes."""
    terms = [
        (0.2, {k: gaussian((shape[k],) * 2, "complex128", (j, k, seed)) for k in pair})
        for seed, pair in enumerate(pairs)
        for j in range(2)
    ]
    adjoints = [(c, {k: a.conj().T for k, a in factors.items()}) for c, factors in terms]
    return terms + adjoints * is_hermitian


def neighbours(count, *, is_periodic=True):
    return [(k, (k + 1) % count) for k in range(count - (not is_periodic))]


def hopping(count, *, is_periodic, phase=1.0):
    """Return the XX chain. A hop across the closing bond gains the phase."""
    terms = []
    for k, j in neighbours(count, is_periodic=is_periodic):
        weight = 0.5 * (1.0 if j else phase)
        terms += [(weight, {k: RAISE, j: RAISE.T}), (np.conj(weight), {k: RAISE.T, j: RAISE})]
    return terms


def free_magnetisation(indices, time, *, is_periodic, phase=1.0):
    """Evolve a basis state under `hopping`, as free fermions (Jordan and Wigner)."""
    occupied = 1 - np.asarray(indices)
    hops = np.diag(np.full(len(occupied) - 1, 0.5 + 0j), 1)
    hops[-1, 0] = is_periodic * 0.5 * phase * (-1) ** (occupied.sum() - 1)
    return np.abs(expm(-1j * time * (hops + hops.conj().T))) ** 2 @ occupied - 0.5


def aklt(count):
    """Return the terms of the periodic AKLT chain, whose least value is −2/3 for each spin."""
    lift, z = np.diag([np.sqrt(2)] * 2, 1), np.diag([1.0, 0.0, -1.0])
    exchange = [(0.5, lift, lift.T), (0.5, lift.T, lift), (1.0, z, z)]
    squared = [(c * d / 3, a @ e, b @ f) for c, a, b in exchange for d, e, f in exchange]
    return [(c, {k: a, j: b}) for k, j in neighbours(count) for c, a, b in exchange + squared]
