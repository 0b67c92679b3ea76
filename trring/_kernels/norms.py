"""Squared norms that are accurate at any length, and rescaling that makes them safe."""

import math

import trring_backends as backends
from trring._base.arrays import flat_blocks, fused, is_double, namespace, size, to_host
from trring._base.scaling import is_moderate, largest_magnitude, require_finite, times_power_of_two
from trring._base.thresholds import THRESHOLDS
from trring._kernels.dispatch import compiled
from trring_backends import Array, Backend


@fused
def partial_energies(backend: Backend, x: Array) -> Array:
    """Return a vector that sums to ``‖x‖²``, each entry of which is accurate."""
    xp = backend.xp
    flat = xp.reshape(x, (-1,))
    if is_double(x) or size(x) <= THRESHOLDS.single_sum:
        return xp.reshape(xp.real(xp.vecdot(flat, flat)), (1,))
    whole = (size(x) - 1) // THRESHOLDS.single_sum * THRESHOLDS.single_sum
    rows, tail = xp.reshape(flat[:whole], (-1, THRESHOLDS.single_sum)), flat[None, whole:]
    return xp.real(xp.concat([xp.vecdot(rows, rows), xp.vecdot(tail, tail)]))


def _is_long_and_plain(x: Array) -> bool:
    return bool(x.size > THRESHOLDS.single_sum and x.flags.c_contiguous)


@compiled(_is_long_and_plain)
def energy(x: Array) -> float:
    """Return ``‖x‖²``, for an array of moderate scale."""
    # A dot product in double precision needs no temporary, and so no blocks.
    blocks = [backends.get(x).detach(x)] if is_double(x) else flat_blocks(x)
    parts = [partial_energies(block) for block in blocks]
    return float(to_host(namespace(x).concat(parts)).sum())


@compiled(_is_long_and_plain)
@fused
def item_energies(backend: Backend, stack: Array) -> Array:
    """Return each item's squared norm, summed in two stages to keep single precision accurate."""
    xp = backend.xp
    rows = xp.reshape(backend.detach(stack), (*stack.shape[:2], -1))
    return xp.sum(xp.real(xp.vecdot(rows, rows)), axis=-1)


def normalize(x: Array, name: str = "x") -> tuple[Array, float, int]:
    """Return ``y, ‖y‖², e`` with ``x = 2**e * y``, such that squares of ``y`` are safe.

    An array of moderate scale is read once and not copied. Non-finite entries are refused.
    """
    total = energy(x)
    if is_moderate(total, x):
        return x, total, 0
    largest = largest_magnitude(x)
    if not math.isfinite(largest):
        require_finite(x, name)
    exponent = math.frexp(largest)[1]
    scaled = times_power_of_two(x, -exponent)
    return scaled, energy(scaled), exponent
