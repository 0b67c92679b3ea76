"""Operators that everyone needs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_shape
from trring._base.arrays import HostArray, eye, size
from trring._base.inputs import require_memory
from trring._operator.operator import RingOperator
from trring._ring.ring import TensorRing, require_ring
from trring_backends import Array, Device, DType


def identity(
    shape: Sequence[int], *, dtype: DType = None, backend: Any = None, device: Device = None
) -> RingOperator:
    """Make the operator, of rank 1, that leaves rings of this shape as they are.

    ``dtype``, ``backend`` and ``device`` are as for `random_ring`.

    Examples
    --------
    >>> np.array_equal(tr.identity((2, 3)).full(), np.eye(6))
    True
    """
    shape = as_shape(shape)
    _require_room(np.zeros(1), sum(n * n for n in shape))
    return placed([np.eye(n)[None, :, :, None] for n in shape], dtype, backend, device)


def diag(ring: TensorRing) -> RingOperator:
    """Make the operator that multiplies by a ring, entry by entry. It has the ring's ranks.

    Examples
    --------
    >>> a, x = (tr.random_ring((3, 4, 5), ranks=2, seed=seed) for seed in (0, 1))
    >>> np.allclose((tr.diag(a) @ x).full(), a.full() * x.full())
    True
    """
    cores = require_ring(ring, "ring").cores
    _require_room(cores[0], sum(size(core) * core.shape[1] for core in cores))
    with backends.get(cores[0]).scope(cores[0]):
        return RingOperator._of(
            core[:, :, None, :] * eye(core, core.shape[1])[:, :, None] for core in cores
        )


def laplacian(
    shape: Sequence[int],
    spacing: float | Sequence[float] = 1.0,
    *,
    dtype: DType = None,
    backend: Any = None,
    device: Device = None,
) -> RingOperator:
    """Make the sum of second differences along every axis, as a train of rank 2.

    Values one step beyond each end count as zero (Dirichlet), so the operator is negative definite.

    Parameters
    ----------
    shape : sequence of int
    spacing : float or sequence of float, optional
        The distance between grid points: one for each axis, or one for all.
    dtype, backend, device : optional
        As for `random_ring`.

    Examples
    --------
    >>> tr.laplacian((3,), spacing=0.5).full()
    array([[-8.,  4.,  0.],
           [ 4., -8.,  4.],
           [ 0.,  4., -8.]])
    """
    shape = as_shape(shape)
    _require_room(np.zeros(1), sum(4 * n * n for n in shape))
    cores = []
    for n, step in zip(shape, _as_spacing(spacing, len(shape)), strict=True):
        # A bond's index says whether the difference has been taken yet.
        core = np.zeros((2, n, n, 2))
        core[0, :, :, 0] = core[1, :, :, 1] = np.eye(n)
        core[0, :, :, 1] = (np.eye(n, k=-1) - 2 * np.eye(n) + np.eye(n, k=1)) / step**2
        cores.append(core)
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., 1:]
    return placed(cores, dtype, backend, device)


def _as_spacing(spacing: Any, ndim: int) -> list[float]:
    try:
        steps = [float(step) for step in (spacing if np.iterable(spacing) else [spacing] * ndim)]
    except (TypeError, ValueError):
        raise TypeError(f"spacing must be a real number or several, not {spacing!r}.") from None
    if len(steps) != ndim or not all(0 < step < math.inf for step in steps):
        raise ValueError(
            f"spacing must be a positive number, or one for each of {ndim} axes, not {spacing!r}."
        )
    return steps


def _require_room(like: Array, entries: int) -> None:
    remedy = "Each core holds whole matrices, so split the long axes, as QuanticsGrid does."
    require_memory(like, entries, "This operator", remedy)


def placed(cores: list[HostArray], dtype: DType, backend: Any, device: Device) -> RingOperator:
    """Make an operator from host cores, with a user's options for where it is to be."""
    target = backends.get("numpy" if backend is None else backend)
    device = None if device is None else target.resolve_device(device)
    dtype = target.default_float(device) if dtype is None else dtype
    return RingOperator._of(cores).to(target, device=device, dtype=dtype)
