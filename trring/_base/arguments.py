"""Checks on the plain arguments of public functions."""

import math
import operator
from collections.abc import Iterable
from typing import Any


def as_integer(value: Any, name: str) -> int:
    """Accept any kind of integer except a boolean."""
    try:
        if not isinstance(value, bool):
            return operator.index(value)
    except TypeError:
        pass
    raise TypeError(f"{name} must be an integer, not {value!r}.")


def as_positive(value: Any, name: str) -> int:
    """Accept an integer from 1 up."""
    if (number := as_integer(value, name)) < 1:
        raise ValueError(f"{name} must be at least 1, not {number}.")
    return number


def as_seed(seed: Any) -> int:
    """Accept an integer from 0 up."""
    if (number := as_integer(seed, "seed")) < 0:
        raise ValueError(f"seed must be 0 or more, not {number}.")
    return number


def as_max_rank(max_rank: Any) -> int | None:
    """Accept a rank, or None for no cap."""
    return None if max_rank is None else as_positive(max_rank, "max_rank")


def as_rtol(rtol: Any) -> float | None:
    """Accept a finite real number from 0 up, or None for the default."""
    return None if rtol is None else as_amount(rtol, "rtol", "1e-6")


def as_amount(value: Any, name: str, example: str) -> float:
    """Accept a finite real number from 0 up."""
    try:
        if isinstance(value, str | bytes | bool):
            raise TypeError
        number = float(value)
    except TypeError:
        raise TypeError(f"{name} must be a real number such as {example}, not {value!r}.") from None
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {number}. Try {example}.")
    return number


def _is_sequence(value: Any) -> bool:
    return isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0


def as_shape(shape: Any) -> tuple[int, ...]:
    """Accept one or more axis lengths."""
    sizes = tuple(shape) if _is_sequence(shape) else (shape,)
    if not sizes:
        raise ValueError("shape is (), but a ring needs at least one axis.")
    return tuple(as_positive(size, f"Each length in the shape {sizes}") for size in sizes)


def as_ranks(ranks: Any, ndim: int) -> tuple[int, ...]:
    """Accept one rank for each bond, or one for all."""
    values = tuple(ranks) if _is_sequence(ranks) else (ranks,) * ndim
    if len(values) != ndim:
        raise ValueError(
            f"ranks={values} has {len(values)} entries, but a ring of {ndim} axes has {ndim} "
            "bonds. ranks[k] is the bond that enters core k; do not repeat the first at the end."
        )
    return tuple(as_positive(rank, f"Each rank in {values}") for rank in values)


def as_fixed_ranks(ranks: Any, ndim: int, max_rank: int | None) -> tuple[int, ...] | None:
    """Accept the exact ranks of a result, or None. They leave no room for a cap."""
    if ranks is not None and max_rank is not None:
        raise ValueError(f"ranks={ranks} fixes every bond. Leave out max_rank.")
    return None if ranks is None else as_ranks(ranks, ndim)


def as_start(
    ndim: int, ranks: Any, max_rank: int | None, r0: Any, shift: int
) -> tuple[tuple[int, ...] | None, int | None]:
    """Accept the ``ranks`` and ``r0`` of a sweep, if they agree with each other and the cap."""
    r0 = None if r0 is None else as_positive(r0, "r0")
    if r0 and max_rank and r0 > max_rank:
        raise ValueError(f"r0={r0} is above max_rank={max_rank}. Lower one, or raise the other.")
    if (ranks := as_fixed_ranks(ranks, ndim, max_rank)) and r0 not in (None, 1, ranks[shift]):
        raise ValueError(f"ranks={ranks} fixes every bond. Leave out r0.")
    return ranks, r0


def as_choice(value: Any, name: str, choices: Iterable[str]) -> str:
    """Accept one of some names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {', '.join(map(repr, choices))}.")
    return value
