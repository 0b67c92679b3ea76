"""Scaling a three-way array by powers of two, so that its product with a matrix stays in range."""

import math

from trring._base.arrays import fused, namespace, precision
from trring._base.scaling import exponents_of, log2_peak, power_of_two
from trring._kernels.dispatch import compiled
from trring_backends import Array, Backend


@compiled(lambda array, *others: array.ndim == 3)
@fused
def equilibrated(
    backend: Backend,
    array: Array,
    factor: Array,
    exponents: Array,
    keeps_dead_ends: bool,
    any_scale: bool,
) -> tuple[Array, Array | None, Array]:
    """Scale an array of shape ``(..., r, n, s)``, so that each row of its product is of order 1.

    Its last index stands for the rows of ``factor``, each times 2 to its exponent. Return the
    scaled array, the scales, and the exponent that each of the ``r`` rows has given up. A dead end
    is an entry that only meets zeros. Gradients alone need those, and they overflow.

    If ``any_scale`` far inside the dtype's range will do, and no exponent is owed, the array may
    come back as it is, with None for the scales. That takes reading values, so only the twin does.
    """
    xp, logs, weights = backend.xp, log2_peak(array, -2), log2_peak(factor, -1)
    # No scale that the dtype holds could raise a subnormal number all the way.
    least = xp.full_like(logs, precision(array).minexp)
    logs = xp.where(logs > -math.inf, xp.maximum(logs, least), logs)
    rows = row_exponents(xp.max(logs + (exponents + weights)[..., None, :], axis=-1))
    scales = power_of_two(entry_exponents(logs, rows, exponents))
    if not keeps_dead_ends:
        scales = xp.where(weights[..., None, None, :] == -math.inf, 0 * scales, scales)
    return array * scales, scales, rows


def row_exponents(logs: Array) -> Array:
    """Round logarithms down. A row of zeros takes the others' scale, which keeps its gradient."""
    xp = namespace(logs)
    largest = exponents_of(xp.max(logs, axis=-1, keepdims=True))
    return xp.where(logs > -math.inf, xp.floor(logs), largest)


def entry_exponents(logs: Array, rows: Array, columns: Array) -> Array:
    """Return what to scale an array by, when its first and last axes get these exponents.

    An entry that only leads to zeros has no say in them, and is kept from overflowing.
    """
    xp = namespace(logs)
    most = precision(logs).maxexp // 2 - xp.floor(logs)
    return xp.minimum(columns[..., None, :] - rows[..., None], most)[..., None, :]
