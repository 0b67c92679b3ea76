"""Fixed transforms of the columns of a matrix: none, cosines, or a wavelet."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._graph.tensor import Leg, Tensor
from trring._kernels.lifting import lift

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
    return _lifted(values, _lengths(len(values), kind), is_inverse=False)


def inverse(kind: int, coefficients: HostArray) -> HostArray:
    """Undo `forward`."""
    if kind <= COSINE:
        return coefficients if kind == IDENTITY else _cosines("idct", coefficients)
    return _lifted(coefficients, _lengths(len(coefficients), kind)[::-1], is_inverse=True)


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


def _lifted(columns: HostArray, lengths: list[int], is_inverse: bool) -> HostArray:
    result = np.array(columns, order="C")
    for length in lengths:
        lift(result.view(result.real.dtype)[:length], _LIFTS, _GAIN, is_inverse)
    return result


def _cosines(name: str, values: HostArray) -> Any:
    import scipy.fft

    return getattr(scipy.fft, name)(values, axis=0, norm="ortho")
