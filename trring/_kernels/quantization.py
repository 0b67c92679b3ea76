"""Rounding to multiples of a step, and what that will cost."""

import numpy as np

from trring._base.arrays import HostArray, spans
from trring._kernels.dispatch import compiled_for_numpy

# So many values are taken at a time, which then stay in the cache.
_RUN = 2**15


@compiled_for_numpy
def quantize(
    values: HostArray, step: float, contexts: HostArray, thresholds: HostArray, out: HostArray
) -> HostArray:
    """Round a vector to whole steps, into ``out`` unless that is empty.

    Each context has a row of ``thresholds``: the magnitude, from a half up, below which a value is
    zeroed, and what is added to one before it is rounded down. The result has the counts of the
    magnitudes 1, 2 and more, the sums of their errors, and the sum of all squared errors, in steps.
    """
    counts, sums, squares = np.zeros(3), np.zeros(3), 0.0
    out[...] = 0
    for span in spans(len(values), _RUN):
        errors = np.minimum(np.abs(values[span]) * (1 / step), 2.0**61)
        scaled = errors[places := np.flatnonzero(errors >= 0.5)]
        dead_zones, roundings = thresholds.astype(values.dtype)[contexts[span][places]].T
        whole = np.maximum(np.floor(scaled + roundings), 1) * (scaled >= dead_zones)
        errors[places] = scaled = scaled - whole
        kinds = np.minimum(whole, 3).astype(np.intp)
        counts += np.bincount(kinds, minlength=4)[1:]
        sums += np.bincount(kinds, scaled, 4)[1:]
        squares += float(errors @ errors)
        if len(out):
            out[span][places] = np.copysign(whole, values[span][places])
    return np.array([*counts, *sums, squares])


@compiled_for_numpy
def dequantize(integers: HostArray, step: float, offsets: HostArray, out: HostArray) -> None:
    """Multiply by the step, having moved each magnitude by the offset for 0, 1, 2 or more."""
    out[...] = 0
    for span in spans(len(integers), _RUN):
        whole = integers[span][places := np.flatnonzero(integers[span])]
        moved = whole + np.sign(whole) * offsets.take(np.abs(whole), mode="clip")
        out[span][places] = moved * step


@compiled_for_numpy
def magnitude_counts(values: HostArray) -> HostArray:
    """Count a vector's magnitudes by their 11 leading bits as float32: eight bins to an octave."""
    runs = (np.abs(values[span]).astype(np.float32) for span in spans(len(values), _RUN))
    counts = (np.bincount(run.view(np.int32) >> 20, minlength=2**11) for run in runs)
    return np.asarray(sum(counts, np.zeros(2**11, np.int64)))


@compiled_for_numpy
def column_costs(values: HostArray, step: float) -> HostArray:
    """Estimate each column's bits, plus its squared error at the rate that it trades for bits.

    The first term is the length of a magnitude. The second rises with the error of a value that
    is zeroed, and levels off at the sign and the place of one that is not.
    """
    squares = np.square(np.minimum(np.abs(values) * (1 / step), 2.0**60), dtype=np.float32)
    costs = np.log2(1 + 8 * squares) / 2 + 2 * squares / (squares + 0.5)
    return np.asarray(costs.sum(axis=0))
