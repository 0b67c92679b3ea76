"""Magnitudes, and exact rescaling by powers of two."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base.arrays import flat_blocks, fused, is_complex, namespace, precision, to_host
from trring_backends import Array, Backend

#: The largest entry of an ordinary core is within this many bits of 1.
ORDINARY_BITS = 2
# The share of the dtype's exponents that the cores may take up beyond that, all together. It
# leaves room for the product of two rings.
_RANGE_SHARE = 3 / 8


@fused
def peak(backend: Backend, x: Array, axes: tuple[int, ...] | None = None) -> Array:
    """Return the largest real or imaginary part in magnitude, as a constant."""
    xp, x = backend.xp, backend.detach(x)
    if is_complex(x):
        return xp.maximum(peak(xp.real(x), axes), peak(xp.imag(x), axes))
    return xp.max(xp.abs(x), axis=axes)


def largest_magnitude(x: Array) -> float:
    """Read the `peak` of a large array. It is NaN if any entry is."""
    return float(to_host(namespace(x).stack([peak(block) for block in flat_blocks(x)])).max())


def count_non_finite(x: Array) -> int:
    """Count the entries that are NaN or infinite."""
    xp = namespace(x)
    # Some devices have no 64-bit integers, and no block is long enough to need them.
    flags = (xp.astype(~xp.isfinite(block), xp.int32) for block in flat_blocks(x))
    return sum(int(xp.sum(block, dtype=xp.int32)) for block in flags)


def require_finite(x: Array, name: str) -> None:
    """Refuse NaN and infinity, on which LAPACK can hang."""
    with backends.get(x).scope(x):
        count = count_non_finite(x)
    if count:
        raise ValueError(
            f"{name} has {count} non-finite {'entry' if count == 1 else 'entries'} (NaN or "
            "infinity). Replace them, or if they mark missing data, use trring.complete."
        )


def is_moderate(energies: Any, x: Array) -> bool:
    """Tell whether squared errors of rounding size stay well inside the range of ``x``'s dtype."""
    limits = precision(x)
    low, high = float(limits.tiny / limits.eps**3), float(limits.max * limits.eps)
    return bool(np.all((low < energies) & (energies < high)))


def is_in_range(x: Array) -> bool:
    """Tell whether the largest entry is finite, and far enough from underflow to be precise."""
    return bool(precision(x).tiny / precision(x).eps < largest_magnitude(x) < math.inf)


def log2_peak(x: Array, axis: int | tuple[int, ...] | None) -> Array:
    """Return log₂ of the largest magnitude along an axis, as a constant; −∞ for zeros."""
    backend = backends.get(x)
    return backend.xp.log2(backend.xp.max(backend.xp.abs(backend.detach(x)), axis=axis))


def exponents_of(logs: Array) -> Array:
    """Round logarithms down to exponents. A zero has none, and gets 0."""
    xp = namespace(logs)
    return xp.where(logs > -math.inf, xp.floor(logs), xp.zeros_like(logs))


@fused
def is_extreme(
    backend: Backend, cores: list[Array], axes: tuple[int, ...] | None, ordinary_bits: int
) -> Array:
    """Tell whether some product of the cores could leave the range of their dtype."""
    xp = backend.xp
    bits = xp.abs(exponents_of(xp.stack([log2_peak(core, axes) for core in cores])))
    excess = xp.where(bits > ordinary_bits, bits - ordinary_bits, xp.zeros_like(bits))
    return xp.sum(excess, axis=0) > _RANGE_SHARE * precision(cores[0]).maxexp


def power_of_two(exponent: Array) -> Array:
    """Return ``2**exponent``, short of infinity, whose product with a zero would be NaN."""
    backend, most = backends.get(exponent), precision(exponent).maxexp - 1
    return backend.exp2(backend.xp.minimum(exponent, backend.xp.full_like(exponent, most)))


def times_power_of_two(x: Array, exponent: int | Array) -> Array:
    """Return ``x * 2**exponent``, exactly, even if the dtype cannot hold that factor."""
    if not isinstance(exponent, int):
        return _in_two_steps(x, exponent)
    limit = precision(x).maxexp - 2
    # Beyond this, every number overflows or underflows alike.
    exponent = max(-3 * limit, min(3 * limit, exponent))
    while exponent:
        step = max(-limit, min(limit, exponent))
        x, exponent = x * 2.0**step, exponent - step
    return x


@fused
def safe_root(backend: Backend, squared: Array) -> Array:
    """Take a square root whose gradient at zero is zero. Rounding below zero counts as zero."""
    xp, is_zero = backend.xp, squared <= 0
    return xp.where(is_zero, 0 * squared, xp.sqrt(xp.where(is_zero, 0 * squared + 1, squared)))


def scaled_log(value: Array, exponent: Array) -> Array:
    """Return the natural logarithm of ``value · 2**exponent``."""
    return namespace(value).log(value) + math.log(2) * exponent


def quotient(dividend: float, divisor: float, exponent: float) -> float:
    """Return a relative error, ``dividend / divisor · 2**exponent``, in which 0 / 0 is 0."""
    if dividend == 0 or divisor == 0:
        return math.inf if dividend else 0.0
    return times_two_to(dividend / divisor, exponent)


def times_two_to(value: float, exponent: float) -> float:
    """Return ``value · 2**exponent``, or infinity if no float holds it."""
    try:
        return math.ldexp(value * 2 ** (exponent % 1), math.floor(exponent))
    except OverflowError:
        return math.inf if value and exponent > 0 else 0.0


def spread(cores: Sequence[Array], exponent: int | Array) -> list[Array]:
    """Multiply a product of cores by ``2**exponent``, in equal parts so that none overflows.

    For a stack of rings, ``exponent`` is an array of the stack's shape.
    """
    if not isinstance(exponent, int):
        return _spread_over_stack(list(cores), exponent)
    share, extra = divmod(exponent, len(cores))
    return [times_power_of_two(core, share + (k < extra)) for k, core in enumerate(cores)]


@fused
def _in_two_steps(backend: Backend, x: Array, exponent: Array) -> Array:
    half = backend.xp.floor(exponent / 2)
    return x * power_of_two(half) * power_of_two(exponent - half)


@fused
def _spread_over_stack(backend: Backend, cores: list[Array], exponent: Array) -> list[Array]:
    count, exponent = len(cores), exponent[..., None, None, None]
    share = backend.xp.floor(exponent / count)
    extra, low = exponent - count * share, power_of_two(share)
    return [core * backend.xp.where(extra > k, 2 * low, low) for k, core in enumerate(cores)]
