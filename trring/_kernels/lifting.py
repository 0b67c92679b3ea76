"""One level of a wavelet transform, by lifting (Daubechies and Sweldens, 1998)."""

from collections.abc import Sequence

import numpy as np

from trring._base.arrays import HostArray
from trring._kernels.dispatch import compiled_for_numpy


@compiled_for_numpy
def lift(columns: HostArray, factors: Sequence[float], gain: float, is_inverse: bool) -> None:
    """Turn real columns into their smooth and then their rough coefficients, or back, in place.

    The factors act on the odd and the even entries in turn.
    """
    half, steps = (len(columns) + 1) // 2, list(enumerate(factors))
    if is_inverse:
        even, odd = columns[:half] * (1 / gain), columns[half:] * gain
        for step, factor in reversed(steps):
            _add_neighbours(even, odd, step, -factor)
        columns[::2], columns[1::2] = even, odd
    else:
        even, odd = columns[::2].copy(), columns[1::2].copy()
        for step, factor in steps:
            _add_neighbours(even, odd, step, factor)
        np.multiply(even, gain, out=columns[:half])
        np.multiply(odd, 1 / gain, out=columns[half:])


def _add_neighbours(even: HostArray, odd: HostArray, step: int, factor: float) -> None:
    """Add to each entry of one half a multiple of its two neighbours, mirrored at the ends."""
    target, source = (even, odd) if step % 2 else (odd, even)
    start = step % 2
    stop = start + len(source) - 1
    sums = source[:-1] + source[1:]
    sums *= factor
    target[start:stop] += sums
    target[:start] += 2 * factor * source[0]
    target[stop:] += 2 * factor * source[-1]
