"""A block as multiples of a step, each predicted from the entries before it.

Where the tolerance is near the noise, or nothing may be lost, this beats a transform.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.tiles import Tile
from trring._codec.format.fields import FieldReader, require
from trring._codec.format.integers import TensorWriter, as_integers, read_integers, write_integers
from trring._kernels.prediction import add_predictions, prediction_errors

# The neighbours, in the entry's own plane and in the one before it.
_IN_PLANE = (0, 0, -1), (0, -1, 0), (0, -1, -1), (0, -1, 1), (0, 0, -2), (0, -2, 0)
_BEFORE = [(-1, i, j) for i in (0, -1, 1) for j in (0, -1, 1)]
#: The multiples are below this, and the weights no larger than that.
MOST_MULTIPLES, MOST_WEIGHT = 2**30, 2**15


@dataclass(frozen=True)
class Planes:
    """A block with its axes in some order, as a stack of padded planes: those of the last two."""

    shape: tuple[int, ...]
    order: tuple[int, ...]

    @property
    def _lengths(self) -> tuple[int, int, int]:
        *leading, rows, columns = 1, 1, *(self.shape[k] for k in self.order)
        return math.prod(leading), rows, columns

    @property
    def padded_shape(self) -> tuple[int, int, int]:
        planes, rows, columns = self._lengths
        return planes + (planes > 1), rows + 3, columns + 3

    @property
    def offsets(self) -> HostArray:
        """The distance to each neighbour, in the padded array."""
        planes, rows, columns = self.padded_shape
        return np.array(
            np.inner([*_IN_PLANE, *_BEFORE * (planes > 1)], [rows * columns, columns, 1])
        )

    def padded(self, values: HostArray, is_known: HostArray | None) -> HostArray:
        """Lay out integers from 0 up, with −1 round them and in the gaps."""
        result = np.full(self.padded_shape, -1, np.int32)
        np.copyto(self.inside(result), values, "unsafe", True if is_known is None else is_known)
        return result

    def inside(self, padded: HostArray) -> HostArray:
        """View the block in a padded array."""
        planes = padded[len(padded) > 1 :, 2:-1, 2:-1]
        return planes.reshape([self.shape[k] for k in self.order]).transpose(np.argsort(self.order))


@dataclass(frozen=True)
class Predicted:
    """Values as ``origin + step * multiples``, with multiples from 0 to ``top``.

    Attributes
    ----------
    weights : host array
        A row for each way in which the two planes of neighbours may be whole.
    is_known : host array or None
        The entries that lie in no gap. Only those are coded.
    """

    planes: Planes
    origin: float
    step: float
    top: int
    weights: HostArray
    multiples: HostArray
    is_known: HostArray | None

    def expand(self, dtype: np.dtype[Any], tile: Tile = ()) -> HostArray:
        values = self.multiples[tile].astype(np.float64, order="C")
        values *= self.step
        values += self.origin
        return values

    def trimmed(self) -> "Predicted":
        return self

    def write(self, fields: TensorWriter) -> None:
        planes = self.planes
        fields.integers(*planes.order, self.top)
        fields.real(self.origin)
        fields.real(self.step)
        fields.packed(self.weights.ravel())
        padded = planes.padded(self.multiples, self.is_known)
        folded = planes.inside(prediction_errors(padded, planes.offsets, self.weights, self.top))
        folded = np.maximum(folded, 0, order="C")
        write_integers(fields, as_integers(folded >> 1 ^ -(folded & 1)), self.is_known)

    @classmethod
    def read(
        cls, fields: FieldReader, shape: tuple[int, ...], is_known: HostArray | None
    ) -> "Predicted":
        planes = Planes(shape, tuple(fields.integer() for _ in shape))
        require(sorted(planes.order) == list(range(len(shape))), "an order of axes is invalid")
        fields.require_workspace(4 * math.prod(planes.padded_shape))
        top, origin, step = fields.integer(0, MOST_MULTIPLES - 1), fields.real(), fields.real()
        weights = np.reshape(fields.packed(4 * len(planes.offsets), MOST_WEIGHT), (4, -1))
        errors = read_integers(fields, shape, is_known)
        require(-top <= int(errors.min()) <= int(errors.max()) <= top, "an error is out of range")
        errors = errors.astype(np.int32, copy=False)
        padded = planes.padded(errors << 1 ^ errors >> 31, is_known)
        add_predictions(padded, planes.offsets, weights, top)
        return cls(planes, origin, step, top, weights, planes.inside(padded), is_known)
