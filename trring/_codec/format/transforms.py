"""Fixed transforms of the columns of a matrix: none, cosines, or a wavelet."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._graph.tensor import Leg, Tensor

#: A number above `COSINE` stands for the wavelet, with that many levels more than it.
IDENTITY, COSINE = 0, 1

# The lifting steps of the Cohen-Daubechies-Feauveau 9/7 wavelet (Daubechies and Sweldens,
# J. Fourier Anal. Appl. 4, 1998), and the factor that makes it nearly orthonormal.
_LIFTS = (-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971)
_GAIN = 1.149604398860241
# Up to this many multiplications for each entry, a matmul beats a fast transform.
_MATMUL_WORK = 400


def wavelet(length: int) -> int:
    """Return the wavelet transform that leaves 2 to 4 smooth coefficients."""
    return COSINE + max((length - 1).bit_length() - 2, 1)


def forward(kind: int, values: HostArray) -> HostArray:
    """Return the coefficients of each column, the smoothest first."""
    if kind <= COSINE:
        return values if kind == IDENTITY else _cosines("dct", values)
    result = np.empty(values.shape, values.dtype)
    for length in _lengths(len(values), kind):
        even, odd = values[0:length:2].copy(), values[1:length:2].copy()
        for step, factor in enumerate(_LIFTS):
            _lift(even, odd, step, factor)
        np.multiply(even, _GAIN, out=result[: len(even)])
        np.multiply(odd, 1 / _GAIN, out=result[len(even) : length])
        values = result
    return values


def inverse(kind: int, coefficients: HostArray) -> HostArray:
    """Undo `forward`."""
    if kind <= COSINE:
        return coefficients if kind == IDENTITY else _cosines("idct", coefficients)
    result = np.array(coefficients, order="C")
    for length in reversed(_lengths(len(result), kind)):
        half = (length + 1) // 2
        even, odd = result[:half] * (1 / _GAIN), result[half:length] * _GAIN
        for step, factor in reversed(list(enumerate(_LIFTS))):
            _lift(even, odd, step, -factor)
        result[0:length:2], result[1:length:2] = even, odd
    return result


def applied(
    linear: Callable[[HostArray], HostArray], tensor: Tensor, old: list[Leg], new: dict[Leg, int]
) -> Tensor:
    """Replace some legs of a tensor by others, through a linear map of columns.

    Where the columns are many and short, the map is first turned into a matrix. The new legs then
    come last, so that going through the legs in order never has to transpose.
    """
    others = tensor.others(*old)
    columns = tensor.arrange(old, others)
    length, count = columns.shape
    if min(length, math.prod(new.values())) <= _MATMUL_WORK and count > 2 * length:
        matrix = linear(np.eye(length, dtype=np.result_type(columns, np.float64)))
        return Tensor(columns.T @ matrix.T.astype(columns.dtype), others | new)
    return Tensor(np.ascontiguousarray(linear(columns)), new | others)


def _lengths(length: int, kind: int) -> list[int]:
    """List the lengths that are split in two, from the whole column down."""
    lengths = (-(-length >> level) for level in range(kind - COSINE))
    return [length for length in lengths if length > 1]


def _lift(even: HostArray, odd: HostArray, step: int, factor: float) -> None:
    """Add to each entry of one half a multiple of its two neighbours, mirrored at the ends."""
    target, source = (even, odd) if step % 2 else (odd, even)
    start = step % 2
    stop = start + len(source) - 1
    sums = source[:-1] + source[1:]
    sums *= factor
    target[start:stop] += sums
    target[:start] += 2 * factor * source[0]
    target[stop:] += 2 * factor * source[-1]


def _cosines(name: str, values: HostArray) -> Any:
    import scipy.fft

    return getattr(scipy.fft, name)(values, axis=0, norm="ortho")
