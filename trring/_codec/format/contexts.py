"""Predicting each token of a tensor from its place and its neighbours, in integers alone.

A *level* is four times the base-2 logarithm of a mean magnitude, plus 56. Each axis is cut into
bands, and the levels of an entry's bands add up to its prior. The entries are then coded in a few
passes over interleaved lattices, and each pass also weighs the tokens that earlier ones have coded.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format.fields import FieldReader, FieldWriter, require, require_room
from trring._kernels.neighbourhoods import lattice_entries, neighbour_sums, predicted_contexts

#: A mean token of 1, in the units of predictions.
UNIT = 2**14
#: The mean token at each level: exponential up to 8, and from there on linear, as tokens are.
MEANS = np.array([(4 + k % 4 << k // 4) // 4 if k < 68 else (k - 60) * UNIT for k in range(304)])
#: The highest level of a weight, at which it is 4, and the unit of the weight on the prior.
MAX_WEIGHT, PRIOR_UNIT = 64, 64
#: Predictions fall into this many contexts, two to an octave of magnitudes.
CONTEXTS = len(MEANS) // 2
# The lattices in the order of their passes, such that the first ones are evenly spread.
_LATTICES = {1: (0,), 2: (0, 1), 4: (0, 2, 1, 3), 8: (0, 4, 2, 6, 1, 5, 3, 7)}
# Sums over boxes span at most this many axes, which keeps them within 16 bits.
_BOX_AXES = 3
# The flag of a model whose numbers are packed, as they are from format version 3 on.
_IS_PACKED = 16


@functools.lru_cache(maxsize=256)
def band_starts(length: int, is_fine: bool) -> HostArray:
    """Cut an axis into bands: one or two to each subband of a wavelet, and single first entries."""
    shares = (2, 3) if is_fine else (2,)
    cuts = {-(-length * k >> level) for level in range(2, length.bit_length() + 2) for k in shares}
    return np.array(sorted(cut for cut in {*cuts, *range(8 if is_fine else 2)} if cut < length))


def band_widths(length: int, is_fine: bool) -> HostArray:
    """Return the length of each band."""
    starts = band_starts(length, is_fine)
    return np.asarray(np.append(starts[1:], length) - starts)


@dataclass(frozen=True)
class Model:
    """All that predicts a tensor's tokens.

    Attributes
    ----------
    is_fine : bool
        Which `band_starts` apply.
    levels : list of host arrays
        For each axis, the level of each band.
    floor : int
        Entries whose prior is below this level are zero, and are not coded.
    weights : list of lists of int
        For each pass after the first, the weight of the prior and the level of each feature's.
    """

    is_fine: bool
    levels: Sequence[HostArray]
    floor: int
    weights: Sequence[Sequence[int]]

    def write(self, fields: FieldWriter) -> None:
        fields.integers(_IS_PACKED + 2 * len(self.weights) + self.is_fine, self.floor)
        fields.packed(np.concatenate([np.diff(levels, prepend=0) for levels in self.levels]))
        if self.weights:
            fields.packed(np.diff(self.weights, axis=0, prepend=0).ravel())

    @classmethod
    def read(cls, fields: FieldReader, shape: Sequence[int]) -> "Model":
        flags, floor = fields.integer(0, 2 * _IS_PACKED - 1), fields.integer(0, len(MEANS))
        (later, is_fine), width = divmod(flags % _IS_PACKED, 2), len(shape) + 3
        require(later + 1 in _LATTICES, "a tensor has an invalid number of passes")
        counts = [len(band_starts(length, is_fine == 1)) for length in shape]
        if flags & _IS_PACKED:
            changes = fields.packed(sum(counts), 2 * len(MEANS))
            weights = np.reshape(fields.packed(later * width, 127), (later, width)).cumsum(axis=0)
        else:
            changes = fields.signed(sum(counts), 2 * len(MEANS))
            weights = np.reshape(
                [fields.integer(0, 127) for _ in range(later * width)], (-1, width)
            )
        highest = [127, *[MAX_WEIGHT] * (width - 1)]
        require(((weights >= 0) & (weights <= highest)).all(), "a weight is out of range")
        levels = [
            row.cumsum() for row in np.split(np.array(changes), np.cumsum(counts[:-1], dtype=int))
        ]
        require(all(np.abs(row).max() < 2**12 for row in levels), "a level is out of range")
        return cls(is_fine == 1, levels, floor, weights.tolist())


class Grid:
    """A byte for each entry of a tensor, in a flat array with a border of zeros.

    Attributes
    ----------
    entries : host array
        A view of the tensor.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape, padded = tuple(shape), [n + 1 for n in shape]
        self._strides = [math.prod(padded[k + 1 :]) for k in range(len(shape))]
        longest = sorted(range(len(shape)), key=lambda k: -shape[k])[:_BOX_AXES]
        self._box_strides = sorted(self._strides[k] for k in longest)
        self._margin, size = 5 * self._strides[0], math.prod(padded)
        require_room(size + 2 * self._margin, 2**31 - 1)
        self._bytes = np.zeros(size + 2 * self._margin, np.uint8)
        self.inner = self._bytes[self._margin :]
        self.entries = self.inner[:size].reshape(padded)[tuple(map(slice, shape))]

    def passes(
        self, model: Model, count: int, is_used: HostArray | None
    ) -> Iterator[tuple[HostArray, HostArray]]:
        """Yield the places in ``inner``, and the priors, of the entries that each pass codes."""
        rows = [
            np.repeat(levels.astype(np.int16), band_widths(length, model.is_fine))
            for length, levels in zip(self.shape, model.levels, strict=True)
        ]
        used = np.zeros(0, bool) if is_used is None else is_used.ravel()
        for lattice in _LATTICES[count]:
            yield lattice_entries(rows, model.floor, len(MEANS) - 1, count, lattice, used)

    def features(self, places: HostArray) -> HostArray:
        """Return sums of tokens: next door on each axis, in a box, and in the boxes beside."""
        return neighbour_sums(self._bytes, places + self._margin, self._strides, self._box_strides)


def contexts_of(priors: HostArray, features: HostArray | None, weights: Sequence[int]) -> HostArray:
    """Return the context of each prediction. Without features, that is the prior."""
    if features is None:
        return (priors >> 1).astype(np.uint8)
    factors = np.where(weights[1:], MEANS[list(weights[1:])], 0)
    return predicted_contexts(
        priors, features, MEANS * weights[0] // PRIOR_UNIT, factors, MEANS[2::2]
    )
