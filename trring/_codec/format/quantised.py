"""A tensor as whole multiples of a step."""

from typing import Any, NamedTuple

import numpy as np

from trring._base.arrays import HostArray, spans
from trring._codec.format.fields import FieldReader, require
from trring._codec.format.integers import Sparse, TensorWriter, read_integers, write_integers
from trring._codec.format.parts import as_complex

# Magnitudes of 1, of 2 and of more are each moved by an offset, in so many parts of a step.
OFFSET_UNIT = 64
# So many values are rounded at a time, which then stay in the cache.
RUN = 2**15


class Quantised(NamedTuple):
    """Whole numbers, the step that they count, and the offsets of their magnitudes."""

    integers: Sparse
    step: float
    offsets: tuple[int, ...]

    def values(self, dtype: np.dtype[Any]) -> HostArray:
        whole = self.integers.values
        offsets = np.array([*self.offsets[::-1], 0, *self.offsets]) * np.sign(np.arange(-3, 4))
        parts = np.zeros(self.integers.shape, np.finfo(dtype).dtype)
        for span in spans(len(whole), RUN):
            moved = whole[span] + (offsets / OFFSET_UNIT).take(whole[span] + 3, mode="clip")
            parts.put(self.integers.positions[span], moved * self.step)
        return as_complex(parts) if dtype.kind == "c" else parts

    def write(self, fields: TensorWriter) -> None:
        fields.real(self.step)
        fields.signed(self.offsets)
        write_integers(fields, self.integers)

    @classmethod
    def read(cls, fields: FieldReader, shape: tuple[int, ...], is_complex: bool) -> "Quantised":
        step, offsets = fields.real(), tuple(fields.signed(3, OFFSET_UNIT))
        require(0 < step < np.inf, "a step is not a positive number")
        return cls(read_integers(fields, (*shape, 2) if is_complex else shape), step, offsets)
