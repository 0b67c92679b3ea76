"""The entropy coder's symbols and its fixed tables of frequencies, made of integers alone.

A magnitude is coded as a *token*: itself below 8, and from there on its three leading bits and
their place. The lower bits and the sign are stored as they are.
"""

import functools
from typing import Any

import numpy as np

from trring._base.arrays import HostArray

#: Magnitudes are below 2**62, which takes this many tokens.
TOKENS = 244
#: A table has one of so many scales, eight to an octave from 2**-14 up, and one of so many shapes.
SCALES, SHAPES = 608, 8

_PRECISION = 24
# A magnitude of x scales is exceeded with the probability (1 + (x + b x² / 8) / a)**-a. These are
# log2(a) and b. They run from heavy tails through Laplace's distribution to about the normal one.
_SHAPES = ((1, 0), (2, 0), (3, 0), (5, 0), (2, 2), (3, 2), (3, 6), (6, 5))


def tokens_of(magnitudes: HostArray) -> HostArray:
    """Return the token of each magnitude."""
    # With the low bits cleared, a conversion to float cannot round up to the next power of two.
    lengths = np.frexp(magnitudes & ~(magnitudes >> 8))[1]
    shifts = np.maximum(lengths - 3, 0)
    return np.asarray((4 * shifts + (magnitudes >> shifts)).astype(np.uint8))


def leading_bits(tokens: HostArray) -> tuple[HostArray, HostArray]:
    """Return the leading bits of each token's magnitudes, and how many bits follow them."""
    shifts = np.maximum(tokens // 4, 1) - 1
    return tokens - 4 * shifts, shifts


def frequencies(scales: HostArray, shape: int, count: int = TOKENS) -> HostArray:
    """Return the first frequencies of some tables. Each is at least 1, and all sum to 2**24."""
    leading, shifts = leading_bits(np.arange(1, min(count + 1, TOKENS)))
    # Where each token begins, in scales, with 16 bits after the point. The dead zone moves it.
    starts = (8 * leading - 3 * (shifts == 0) << 20) // (8 + scales[:, None] % 8)
    shifts = shifts + 10 - scales[:, None] // 8
    x = np.minimum(starts << np.clip(shifts, 0, 16) >> np.clip(-shifts, 0, 62), 2**29)
    squarings, quadratic = _SHAPES[shape]
    tails = 2**46 // (2**16 + (x + quadratic * (x * x >> 19) >> squarings))
    for _ in range(squarings):
        tails = tails * tails >> 30
    free = 2**_PRECISION - TOKENS
    bounds = np.pad(
        tails * free >> 30, ((0, 0), (1, int(count == TOKENS))), constant_values=(free, 0)
    )
    return np.asarray(1 - np.diff(bounds))


@functools.lru_cache(maxsize=8)
def token_bits(count: int) -> HostArray:
    """Return the bits of the first tokens in every table, by scale and then by shape."""
    tables = [frequencies(np.arange(SCALES), shape, count) for shape in range(SHAPES)]
    return np.asarray(_PRECISION - np.log2(np.stack(tables, axis=1).reshape(-1, count)))


@functools.cache
def model(table: int) -> Any:
    """Return a table as a model for constriction's coders."""
    _require_exact_tables()
    return _categorical(frequencies(np.array([table // SHAPES]), table % SHAPES)[0])


def _categorical(table: HostArray) -> Any:
    from constriction import stream

    # The library gives each symbol 1, and shares out the rest. These leave it nothing to round.
    return stream.model.Categorical(table - 1.0, lazy=True, perfect=False)


@functools.cache
def _require_exact_tables() -> None:
    """Refuse a version of the library that would alter our frequencies, and so misread files."""
    from constriction import stream

    table = frequencies(np.array([130]), 1)[0]
    categorical, ends = _categorical(table), np.cumsum(table)
    for token in *range(12), TOKENS - 1:
        for point in ends[token] - table[token], ends[token] - 1:
            coder = stream.stack.AnsCoder(np.array([point, 1], np.uint32))
            if coder.decode(categorical) != token:
                raise ImportError(
                    "This version of constriction changes the tables that it is given, so coded "
                    "files cannot be read or written with it. Run: pip install constriction==0.5.0"
                )
