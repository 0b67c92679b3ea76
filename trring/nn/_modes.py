"""Splitting the axes of a weight into the modes of a ring."""

import math
from collections.abc import Iterable, Sequence

from trring._base.arguments import as_shape
from trring._base.integers import ceil_divide

#: For each axis of a weight, the lengths of its cores. Their product may exceed the axis's length.
Modes = tuple[tuple[int, ...], ...]
ModesLike = Sequence[int | Sequence[int]]

#: Shorter modes save little more storage, and each core adds a matrix product to every call.
MODE_LENGTH = 16
# An axis is padded if its own factors would store this many times as much as equal ones.
_MOST_IMBALANCE = 1.3


def axis_lengths(shape: Sequence[int]) -> tuple[int, ...]:
    """Return a weight's rows, its columns and, if there are several, its kernel's positions."""
    rows, columns, *kernel = shape
    return (rows, columns, math.prod(kernel)) if math.prod(kernel) > 1 else (rows, columns)


def whole_modes(lengths: Sequence[int]) -> Modes:
    """Give each axis one core."""
    return tuple((length,) for length in lengths)


def split_modes(lengths: Sequence[int], longest: int = MODE_LENGTH) -> Modes:
    """Factor the rows and the columns. A kernel keeps one core."""
    return (*(factors(length, longest) for length in lengths[:2]), *whole_modes(lengths[2:]))


def as_modes(modes: ModesLike | None, lengths: Sequence[int], default: Modes) -> Modes:
    """Accept factors for each axis of a weight, or None for the default."""
    if modes is None:
        return default
    given = tuple(map(as_shape, modes)) if isinstance(modes, Iterable) else ()
    if not covers(given, lengths):
        raise ValueError(
            f"modes={modes} does not cover axes of lengths {lengths}. Give a sequence of factors "
            f"for each, whose product is at least its length, such as {default}."
        )
    return given


def covers(modes: Modes, lengths: Sequence[int]) -> bool:
    """Tell whether there are modes for each axis, with room for all of its entries."""
    return len(modes) == len(lengths) and all(
        axis and math.prod(axis) >= length for axis, length in zip(modes, lengths, strict=True)
    )


def factors(length: int, longest: int) -> tuple[int, ...]:
    """Split a length into short, nearly equal factors, with padding if it has none."""
    count = 1
    while longest**count < length:
        count += 1
    exact = _exact_factors(length, count, longest)
    if sum(exact) <= _MOST_IMBALANCE * count * length ** (1 / count):
        return tuple(sorted(exact))
    padded = []
    for remaining in range(count, 0, -1):
        padded.append(round(length ** (1 / remaining)))
        length = ceil_divide(length, padded[-1])
    return tuple(sorted(padded))


def _exact_factors(length: int, count: int, longest: int) -> list[int]:
    """Deal out the prime factors, largest first, each to the smallest product so far."""
    primes = []
    # A larger prime is too uneven in any case, so what is left need not be split.
    for divisor in range(2, 4 * longest):
        while length % divisor == 0:
            primes.append(divisor)
            length //= divisor
    products = [1] * count
    for prime in [length, *reversed(primes)]:
        products[products.index(min(products))] *= prime
    return products
