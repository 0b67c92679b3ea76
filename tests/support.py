"""Reference computations in plain NumPy, and the bridge to the backend under test."""

import contextlib
import copyreg
import functools
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest
from hypothesis import strategies as st

import trring as tr
import trring_backends
from trring._base.thresholds import THRESHOLDS

DTYPES = ["float32", "float64", "complex64", "complex128"]

#: For tests of many shapes, each of which JAX would compile anew.
eager = pytest.mark.only("numpy", "strict", "torch")


@dataclass(frozen=True)
class Place:
    """A library and one of its devices: not the default one, where a CPU can offer two."""

    name: str
    backend: tr.backends.Backend
    device: object

    @staticmethod
    @functools.cache
    def named(name, device=None):
        if name == "strict":
            import array_api_strict

            return Place(
                name, tr.backends.get(array_api_strict), array_api_strict.Device("device1")
            )
        if name == "jax":
            import jax

            jax.config.update("jax_enable_x64", True)
            jax.config.update("jax_num_cpu_devices", 2)
            # On arrays this small, nearly all the time goes into compiling.
            jax.config.update("jax_disable_most_optimizations", True)
        if name == "dpnp":
            import dpnp

            # Its arrays cannot be pickled by themselves.
            copyreg.pickle(dpnp.ndarray, lambda array: (dpnp.asarray, (dpnp.asnumpy(array),)))
        if device == "lazy":
            from torch._lazy import ts_backend

            ts_backend.init()
        backend = tr.backends.get(name)
        default = {"jax": "cpu:1", "cupy": "cuda:0"}.get(name, "cpu")
        probe = backend.asarray(np.zeros(1), device=backend.resolve_device(device or default))
        return Place(name, backend, backend.device(probe))

    def array(self, values, dtype=None):
        """Copy NumPy values here."""
        return self.backend.asarray(np.array(values, dtype=dtype, order="C"), device=self.device)

    def ring(self, shape, ranks, dtype="float64", seed=0):
        """Make a random ring here."""
        return tr.random_ring(
            shape, ranks, seed=seed, dtype=dtype, backend=self.backend, device=self.device
        )

    def holds(self, value, dtype):
        """Tell whether an array, or every core of a compressed value, is here in this dtype."""
        return all(
            tr.backends.get(array) is self.backend
            and self.backend.device(array) == self.device
            and host(array).dtype == dtype
            for array in getattr(value, "cores", [value])
        )


@contextlib.contextmanager
def kernels_at(level):
    """Act as if the process had started with this value of TRRING_NATIVE."""
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TRRING_NATIVE", level)
            trring_backends.compiled_kernels.cache_clear()
            yield
    finally:
        trring_backends.compiled_kernels.cache_clear()


def host(array):
    """Read an array of any library, or a Python number, into NumPy."""
    if isinstance(array, int | float | complex | np.generic):
        return np.asarray(array)
    return tr.backends.get(array).to_numpy(array)


def dense(ring):
    """Contract a ring in double precision, by its definition and with none of trring's code."""
    chain, *others = (host(core) * np.float64(1) for core in ring.cores)
    for core in others:
        chain = np.tensordot(chain, core, 1).reshape(chain.shape[0], -1, core.shape[2])
    return np.trace(chain, axis1=0, axis2=2).reshape(ring.shape)


def error(approximate, exact):
    """Return the relative error between two rings or arrays."""
    approximate, exact = (
        dense(value) if isinstance(value, tr.TensorRing) else host(value) * np.float64(1)
        for value in (approximate, exact)
    )
    assert approximate.shape == exact.shape
    scale = np.abs(exact).max() or 1.0
    return np.linalg.norm((approximate - exact) / scale) / (np.linalg.norm(exact / scale) or 1.0)


def rounding(dtype):
    """The relative error that rounding alone may cause in a small computation."""
    return 100 * float(np.finfo(dtype).eps)


def gaussian(shape, dtype="float64", seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def decaying(shape, dtype="float64", seed=0, ratio=0.4):
    """A sum of random outer products with falling weights, so that every tolerance truncates."""
    total = np.zeros(shape, dtype=dtype)
    for term in range(30):
        vectors = [gaussian(n, dtype, (seed, term, axis)) for axis, n in enumerate(shape)]
        total += ratio**term * functools.reduce(np.multiply.outer, vectors)
    return total


def skewed(ring, ratio, seed=0):
    """Put a matrix of this ratio of singular values, and its inverse, on every bond of rank 2."""
    turns = np.linalg.qr(gaussian((ring.ndim, 2, 2, 2), seed=seed))[0]
    gauges = [left * [1, ratio] @ right for left, right in turns]
    triples = zip(gauges, ring.cores, np.roll(np.linalg.inv(gauges), -1, axis=0), strict=True)
    return tr.TensorRing(np.tensordot(a, core, 1) @ b for a, core, b in triples)


def shapes(min_axes=1, max_axes=5, max_length=6):
    return st.lists(st.integers(1, max_length), min_size=min_axes, max_size=max_axes).map(tuple)


dtypes = st.sampled_from(DTYPES)
seeds = st.integers(0, 1000)


def thresholds(**sizes):
    """Change the sizes at which methods give way, as a context or a decorator."""
    return mock.patch.multiple(THRESHOLDS, **sizes)
