"""Rings with random cores."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_ranks, as_seed, as_shape
from trring._base.arrays import rotated
from trring._base.inputs import as_dtype
from trring._ring.ring import TensorRing
from trring_backends import Device, DType


def random_ring(
    shape: Sequence[int],
    ranks: int | Sequence[int],
    *,
    seed: int = 0,
    dtype: DType = None,
    backend: Any = None,
    device: Device = None,
) -> TensorRing:
    """Make a ring with Gaussian cores, scaled so that its entries have variance 1.

    Parameters
    ----------
    shape : sequence of int
    ranks : int or sequence of int
        One rank for each bond, or one for all.
    seed : int, optional
        A seed gives the same values on every backend.
    dtype : optional
        By default, the backend's default float.
    backend, device : optional
        Where to put the cores. By default, in NumPy.

    Examples
    --------
    >>> tr.random_ring((4, 5, 6), ranks=(2, 3, 4)).storage
    132
    """
    shape = as_shape(shape)
    ranks = as_ranks(ranks, len(shape))
    rng = np.random.default_rng(as_seed(seed))
    target = backends.get("numpy" if backend is None else backend)
    device = None if device is None else target.resolve_device(device)
    name = as_dtype(target.default_float(device) if dtype is None else dtype)

    cores = []
    for bonds in zip(ranks, shape, rotated(ranks, 1), strict=True):
        core: Any = rng.standard_normal(bonds)
        if name.startswith("complex"):
            core = (core + 1j * rng.standard_normal(bonds)) / math.sqrt(2)
        cores.append(core / math.sqrt(bonds[0]))
    return TensorRing._of(cores).to(target, device=device, dtype=name)
