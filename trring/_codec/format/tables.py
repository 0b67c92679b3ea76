"""The entropy coder's fixed tables of the frequencies of tokens, made of integers alone."""

import functools
from collections.abc import Sequence

import numpy as np

from trring._base.arrays import HostArray
from trring._kernels.tokens import TOKENS, leading_bits

#: A table has one of so many scales, eight to an octave from 2**-14 up, and one of so many shapes.
SCALES, SHAPES = 608, 8

_PRECISION = 24
# So many tables are made at a time.
_GROUP = 256
# A magnitude of x scales is exceeded with the probability (1 + (x + b x² / 8) / a)**-a. These are
# log2(a) and b. They run from heavy tails through Laplace's distribution to about the normal one.
_SHAPES = ((1, 0), (2, 0), (3, 0), (5, 0), (2, 2), (3, 2), (3, 6), (6, 5))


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


def cumulative(tables: Sequence[int]) -> HostArray:
    """Return a row of cumulative frequencies for each of some tables."""
    return np.array([_cumulative(table // _GROUP)[table % _GROUP] for table in tables])


@functools.cache
def _cumulative(group: int) -> HostArray:
    scales = np.arange(_GROUP // SHAPES) + group * _GROUP // SHAPES
    rows = np.stack([frequencies(scales, shape) for shape in range(SHAPES)], axis=1)
    return np.pad(rows.reshape(_GROUP, -1).cumsum(axis=1, dtype=np.uint32), ((0, 0), (1, 0)))
