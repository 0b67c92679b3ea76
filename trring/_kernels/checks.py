"""The hot loops of the checks. None serves a truncation, so a fault in one cannot hide itself."""

from itertools import pairwise

import trring_backends as backends
from trring._base.arrays import eye, fused, namespace, spans
from trring._kernels.dispatch import compiled
from trring._kernels.norms import energy, item_energies
from trring_backends import Array, Backend


def dealt_sums(matrix: Array, weights: Array, groups: int) -> Array:
    """Add row ``i`` of a matrix or stack, times its real weight, to row ``i % groups``."""
    xp = namespace(matrix)
    rows = xp.astype(weights, matrix.dtype)[None, :]
    sums = [
        xp.asarray(rows[:, k::groups], copy=True) @ matrix[..., k::groups, :] for k in range(groups)
    ]
    return xp.concat(sums, axis=-2)


@compiled(lambda matrix, weights, groups: True)
def dealt_sums_and_energy(matrix: Array, weights: Array, groups: int) -> tuple[Array, float]:
    """Return the `dealt_sums` of one matrix and its squared norm. The twin reads it only once."""
    return dealt_sums(matrix, weights, groups), energy(matrix)


@compiled(lambda targets, factors: True)
def product_residuals(targets: Array, factors: list[Array]) -> Array:
    """Return the squared distance of each row of ``targets`` from a trace of products.

    Factor ``k`` has shape ``(items, r[k] · n[k], r[k + 1])``, where ``r[d] = r[0]``. It holds
    ``n[k]`` matrices for each item, and entry ``(i[0], ..., i[d − 1])`` takes matrix ``i[k]``.
    """
    xp, (count, size), ends = namespace(targets), targets.shape, factors[-1].shape[-1]
    largest = max(size, size * ends**2 * factors[0].shape[-1] // factors[0].shape[-2])
    step = max(backends.get(targets).block_size(targets) // largest, 1)
    parts = [
        _residuals(targets[s, ...], [factor[s, ...] for factor in factors])
        for s in spans(count, step)
    ]
    return xp.concat(parts)


@fused
def _residuals(backend: Backend, targets: Array, factors: list[Array]) -> Array:
    xp, count, ends = backend.xp, targets.shape[0], factors[-1].shape[-1]
    tail = xp.broadcast_to(eye(targets, ends), (count, ends, ends))
    for earlier, factor in reversed(list(pairwise(factors))):
        tail = xp.reshape(factor @ tail, (count, earlier.shape[-1], -1))
    rank = tail.shape[1]
    head = xp.moveaxis(xp.reshape(factors[0], (count, ends, -1, rank)), 1, -1)
    tail = xp.matrix_transpose(xp.reshape(tail, (count, rank, -1, ends)))
    dense = xp.reshape(head, (count, -1, rank * ends)) @ xp.reshape(tail, (count, rank * ends, -1))
    return item_energies(dense - xp.reshape(targets, dense.shape))
