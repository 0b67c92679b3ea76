"""Small computations on ranks and lengths."""

from collections.abc import Sequence


def thinnest(ranks: Sequence[float]) -> int:
    """Return the first bond of the lowest rank."""
    return ranks.index(min(ranks))


def divisors(number: int) -> list[int]:
    """List the divisors, from 1 up."""
    return [divisor for divisor in range(1, number + 1) if number % divisor == 0]


def ceil_divide(dividend: int, divisor: int) -> int:
    """Divide, and round up."""
    return -(-dividend // divisor)
