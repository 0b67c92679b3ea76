"""Integers as tokens and low bits.

A magnitude's *token* is itself below 8, and from there on its three leading bits and their place.
The lower bits and the sign are stored as they are.
"""

from collections.abc import Iterator

import numpy as np

from trring._base.arrays import HostArray
from trring._kernels.dispatch import compiled_for_numpy

#: Magnitudes are below 2**62, which takes this many tokens.
TOKENS = 244


def leading_bits(tokens: HostArray) -> tuple[HostArray, HostArray]:
    """Return the leading bits of each token's magnitudes, and how many bits follow them."""
    shifts = np.maximum(tokens // 4, 1) - 1
    return tokens - 4 * shifts, shifts


def integer_dtype(largest: float) -> type[np.signedinteger]:
    """Return the narrowest dtype that the kernels take for integers of up to some magnitude."""
    return np.int16 if largest < 2**15 else np.int32 if largest < 2**31 else np.int64


@compiled_for_numpy
def tokens_of(integers: HostArray) -> HostArray:
    """Return the token of each of a vector of integers."""
    tokens, places = np.zeros(len(integers), np.uint8), np.flatnonzero(integers)
    magnitudes = np.abs(integers[places]).astype(np.int64)
    # With the low bits cleared, a conversion to float cannot round up to the next power of two.
    shifts = np.maximum(np.frexp(magnitudes & ~(magnitudes >> 8))[1] - 3, 0)
    tokens[places] = 4 * shifts + (magnitudes >> shifts)
    return tokens


@compiled_for_numpy
def token_counts(contexts: HostArray, tokens: HostArray) -> HostArray:
    """Count each pair of two vectors of bytes, in a matrix of 256 × 256."""
    cells = contexts.astype(np.uint16) << 8 | tokens
    return np.bincount(cells, minlength=2**16).reshape(256, 256)


@compiled_for_numpy
def low_bits(integers: HostArray, tokens: HostArray) -> HostArray:
    """Pack the sign of each nonzero integer, then bit 0 of each that has it, then bit 1, …"""
    places = np.flatnonzero(tokens)
    magnitudes, planes = np.abs(integers[places]), [integers[places] < 0]
    planes += [magnitudes[longer] >> bit & 1 == 1 for bit, longer in _bit_planes(tokens[places])]
    return np.packbits(np.concatenate(planes))


@compiled_for_numpy
def join_low_bits(tokens: HostArray, packed: HostArray, out: HostArray) -> int:
    """Undo `low_bits` into ``out``. Return the bytes that this takes, which may be too many."""
    own = tokens[places := np.flatnonzero(tokens)]
    leading, shifts = leading_bits(own)
    count = -(-(len(own) + int(shifts.sum(dtype=np.int64))) // 8)
    if count <= len(packed):
        bits = np.unpackbits(packed[:count])
        magnitudes, start = leading.astype(out.dtype) << shifts, len(own)
        for bit, longer in _bit_planes(own):
            plane = bits[start : (start := start + len(longer))]
            magnitudes[longer] += plane.astype(out.dtype) << bit
        out[...] = 0
        out[places] = magnitudes * (1 - 2 * bits[: len(own)].view(np.int8))
    return count


def _bit_planes(tokens: HostArray) -> Iterator[tuple[int, HostArray]]:
    """Yield each low bit, with the entries whose tokens leave it open."""
    bit, longer = 0, np.flatnonzero(tokens >= 8)
    while len(longer):
        yield bit, longer
        bit += 1
        longer = longer[tokens[longer] >= 8 + 4 * bit]
