"""A tensor as whole multiples of a step."""

from typing import Any, NamedTuple

import numpy as np

from trring._base.arrays import HostArray
from trring._base.tiles import Tile
from trring._codec.format.fields import FieldReader, require
from trring._codec.format.integers import TensorWriter, read_integers, write_integers
from trring._codec.format.parts import as_complex
from trring._kernels.quantization import dequantize

# Magnitudes of 1, of 2 and of more are each moved by an offset, in so many parts of a step.
OFFSET_UNIT = 64


class Quantised(NamedTuple):
    """Whole numbers, the step that they count, and the offsets of their magnitudes."""

    integers: HostArray
    step: float
    offsets: tuple[int, ...] = (0, 0, 0)

    def values(self, dtype: np.dtype[Any], tile: Tile = ()) -> HostArray:
        integers = np.asarray(self.integers[tile])
        parts = np.empty(integers.shape, np.finfo(dtype).dtype)
        offsets = np.array([0, *self.offsets]) / OFFSET_UNIT
        dequantize(integers.ravel(), self.step, offsets, parts.reshape(-1))
        return as_complex(parts) if dtype.kind == "c" else parts

    def trimmed(self, axes: int) -> "Quantised":
        """Drop the trailing slices that are zero, along so many of the first axes."""
        is_nonzero, lengths = self.integers != 0, []
        for _ in range(axes):
            rows = is_nonzero.reshape(len(is_nonzero), -1).any(axis=1)
            lengths.append(np.flatnonzero(rows).max(initial=0) + 1)
            is_nonzero = is_nonzero[: lengths[-1]].any(axis=0)
        return self._replace(integers=self.integers[tuple(map(slice, lengths))].copy())

    def write(self, fields: TensorWriter) -> None:
        fields.real(self.step)
        fields.signed(self.offsets)
        write_integers(fields, self.integers)

    @classmethod
    def read(cls, fields: FieldReader, shape: tuple[int, ...], is_complex: bool) -> "Quantised":
        step, offsets = fields.real(), tuple(fields.signed(3, OFFSET_UNIT))
        require(0 < step < np.inf, "a step is not a positive number")
        return cls(read_integers(fields, (*shape, 2) if is_complex else shape), step, offsets)
