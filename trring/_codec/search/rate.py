"""Quick models of the quantiser, which steer the searches: its error, and its cost in bits."""

import math

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format.parts import as_real
from trring._kernels.quantization import column_costs, magnitude_counts

#: The quantiser zeroes what is below about so many steps, and leaves this squared error elsewhere.
DEAD_ZONE, _SQUARED_ERROR = 0.66, 0.09
#: The steps at which `squared_errors` is given: eight to an octave, on the scale of an array of 1.
STEPS = np.ldexp(np.tile(1 + np.arange(8) / 8, 254), np.arange(254 * 8) // 8 - 126) / DEAD_ZONE


def squared_errors(values: HostArray) -> HostArray:
    """Predict the squared error of quantising with each of the `STEPS`."""
    counts = magnitude_counts(as_real(values).ravel("K"))
    below = np.cumsum(counts[: len(STEPS) + 8] * np.append(np.zeros(8), (DEAD_ZONE * STEPS) ** 2))
    above = counts.sum() - np.cumsum(counts)[7 : len(STEPS) + 7]
    return np.maximum.accumulate(1.09 * below[7:-1] + _SQUARED_ERROR * above * STEPS**2)


def step_for(errors: HostArray, allowed: float) -> float:
    """Return the step at which a curve of `squared_errors` reaches the allowed one."""
    return float(np.interp(allowed, errors, STEPS, right=STEPS[np.argmax(errors)]))


def costs(values: HostArray, step: float) -> HostArray:
    """Estimate each column's bits, plus its squared error at the rate that it trades for bits."""
    real = np.abs(values) if np.iscomplexobj(values) else values
    return column_costs(np.ascontiguousarray(real), step)


def bits(integers: HostArray) -> HostArray:
    """Estimate the bits of each of some whole numbers."""
    magnitudes = np.abs(integers)
    return np.asarray(np.log2(1 + magnitudes) + 3 * (magnitudes > 0))


def sparse_bits(nonzero: HostArray, entries: int) -> float:
    """Estimate the bits of some whole numbers that are scattered among so many zeros in all."""
    share = min(max(len(nonzero), 1) / entries, 0.5)
    each = 1 - math.log2(share) - (1 / share - 1) * math.log2(1 - share)
    return len(nonzero) * each + 2 * float(np.log2(np.maximum(np.abs(nonzero), 1)).sum())
