"""Complex values as pairs of real ones, which is how they are quantised."""

import numpy as np

from trring._base.arrays import HostArray


def as_real(values: HostArray) -> HostArray:
    """View complex values as real ones, with a last axis for the two parts."""
    if not np.iscomplexobj(values):
        return values
    return np.ascontiguousarray(values)[..., None].view(values.real.dtype)


def as_complex(parts: HostArray) -> HostArray:
    """Undo `as_real`, for values that were complex."""
    return np.ascontiguousarray(parts).view(np.result_type(parts, np.complex64))[..., 0]
