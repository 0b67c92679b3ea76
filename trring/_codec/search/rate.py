"""Quick models of the quantiser, which steer the searches: its error, and its cost in bits."""

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format.parts import as_real

#: The quantiser zeroes what is below about so many steps, and leaves this squared error elsewhere.
DEAD_ZONE, _SQUARED_ERROR = 0.66, 0.09
#: The steps at which `squared_errors` is given: eight to an octave, on the scale of an array of 1.
STEPS = np.ldexp(np.tile(1 + np.arange(8) / 8, 254), np.arange(254 * 8) // 8 - 126) / DEAD_ZONE


def squared_errors(values: HostArray) -> HostArray:
    """Predict the squared error of quantising with each of the `STEPS`."""
    magnitudes = np.abs(as_real(values).ravel("K"), dtype=np.float32, casting="same_kind")
    # The leading bits of a float are its logarithm.
    counts = np.bincount(magnitudes.view(np.int32) >> 20, minlength=len(STEPS) + 8)
    below = np.cumsum(counts[: len(STEPS) + 8] * np.append(np.zeros(8), (DEAD_ZONE * STEPS) ** 2))
    above = magnitudes.size - np.cumsum(counts)[7 : len(STEPS) + 7]
    return np.maximum.accumulate(1.09 * below[7:-1] + _SQUARED_ERROR * above * STEPS**2)


def step_for(errors: HostArray, allowed: float) -> float:
    """Return the step at which a curve of `squared_errors` reaches the allowed one."""
    return float(np.interp(allowed, errors, STEPS, right=STEPS[np.argmax(errors)]))


def costs(values: HostArray, step: float) -> HostArray:
    """Estimate each value's bits, plus its squared error at the rate that it trades for bits.

    The first term is the length of its magnitude. The second rises with the error of a value that
    is zeroed, and levels off at the sign and the place of one that is not.
    """
    squares = np.abs(values).astype(np.float32, copy=False)
    squares *= np.float32(1 / step)
    squares *= np.minimum(squares, 2.0**60, out=squares)
    return np.asarray(np.log2(1 + 8 * squares) / 2 + 2 * squares / (squares + 0.5))


def bits(integers: HostArray) -> HostArray:
    """Estimate the bits of each of some whole numbers."""
    magnitudes = np.abs(integers)
    return np.asarray(np.log2(1 + magnitudes) + 3 * (magnitudes > 0))
