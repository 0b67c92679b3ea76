"""Rings that the tests of arithmetic, rounding and operators share."""

import functools

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import sparse

import trring as tr
from support import dense, gaussian, host, shapes

#: For tests of many shapes, each of which JAX would compile.
uncompiled = pytest.mark.only("numpy", "strict", "torch")


@st.composite
def layouts(draw, count=1, max_rank=4, **limits):
    """Draw a shape, and ``count`` tuples of ranks for it."""
    shape = draw(shapes(**limits))
    ranks = st.tuples(*[st.integers(1, max_rank)] * len(shape))
    return shape, *(draw(ranks) for _ in range(count))


def placed(on, cores, dtype=None):
    """Make a ring here, from NumPy cores."""
    return tr.TensorRing([on.array(core, dtype) for core in cores])


def pair(on, shape, ranks, dtype="float64"):
    return (on.ring(shape, ranks, dtype, seed) for seed in (0, 1))


def cores_of(ring):
    return [host(core) for core in ring.cores]


def fading(on, shape, ranks, dtype="float64", seed=0):
    """Make a ring whose bond indices fall in weight, so that every tolerance truncates."""
    cores = cores_of(tr.random_ring(shape, ranks, dtype=dtype, seed=seed))
    return placed(on, [core * 0.3 ** np.arange(core.shape[2]) for core in cores], dtype)


def regauged(on, ring, kind, seed=0):
    """Return the same array, with a matrix and its inverse on every bond."""
    cores, rng = cores_of(ring), np.random.default_rng(seed)
    dtype = cores[0].dtype
    for k, rank in enumerate(ring.ranks):
        if kind == "diagonal":
            gauge = np.diag(2.0 ** rng.integers(-20, 20, rank))
        else:
            gauge = np.linalg.qr(gaussian((rank, rank), dtype, (seed, k)))[0] * rng.uniform(
                1, 2, rank
            )
        cores[k - 1] = cores[k - 1] @ gauge
        cores[k] = np.tensordot(np.linalg.inv(gauge), cores[k], 1)
    return placed(on, cores, dtype)


def block_diagonal_sum(on, a, b):
    """Add two rings with no bond shared."""
    cores = []
    for one, other in zip(cores_of(a), cores_of(b), strict=True):
        core = np.pad(one, [(0, other.shape[0]), (0, 0), (0, other.shape[2])])
        core[one.shape[0] :, :, one.shape[2] :] = other
        cores.append(core)
    return placed(on, cores)


def random_operator(on, rows, columns, rank, dtype="float64", seed=0):
    ring = on.ring([m * n for m, n in zip(rows, columns, strict=True)], rank, dtype, seed)
    cores = zip(cores_of(ring), rows, strict=True)
    return tr.RingOperator([on.array(c.reshape(len(c), m, -1, c.shape[2])) for c, m in cores])


def matrix_of(op):
    """Form an operator's matrix in double precision, by its definition."""
    chain, *others = (core * np.float64(1) for core in cores_of(op))
    for core in others:
        chain = np.einsum("aijb,bklc->aikjlc", chain, core)
        a, i, k, _, _, c = chain.shape
        chain = chain.reshape(a, i * k, -1, c)
    return np.trace(chain, axis1=0, axis2=3)


def here(on, dtype="float64"):
    return {"dtype": dtype, "backend": on.backend, "device": on.device}


def kronecker_sum(matrices):
    return functools.reduce(lambda a, b: sparse.kronsum(b, a), matrices).tocsc()


def second_difference(n, spacing=1.0):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / spacing**2


def applied(matrix, ring, shape):
    return (matrix @ dense(ring).ravel()).reshape(shape)
