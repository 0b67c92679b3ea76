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
from trring._codec.format.fields import FieldReader, FieldWriter

#: A mean token of 1, in the units of predictions.
UNIT = 2**14
#: The mean token at each level: exponential up to 8, and from there on linear, as tokens are.
MEANS = np.array([(4 + k % 4 << k // 4) // 4 if k < 68 else (k - 60) * UNIT for k in range(304)])
#: The highest level of a weight, at which it is 4, and the unit of the weight on the prior.
MAX_WEIGHT, PRIOR_UNIT = 64, 64
#: Predictions fall into this many contexts, two to an octave of magnitudes.
CONTEXTS = len(MEANS) // 2
_CONTEXT_OF_LOW = np.searchsorted(MEANS[2::2], np.arange(8 * UNIT), "right").astype(np.uint8)
# The lattices in the order of their passes, such that the first ones are evenly spread.
_LATTICES = {1: (0,), 2: (0, 1), 4: (0, 2, 1, 3), 8: (0, 4, 2, 6, 1, 5, 3, 7)}
# Sums over boxes span at most this many axes, which keeps them within 16 bits.
_BOX_AXES = 3


def positions_of(values: HostArray) -> HostArray:
    """Return the row-major positions of the entries that are not zero, in 32 bits if they fit."""
    return np.flatnonzero(values).astype(np.int32 if values.size < 2**31 else np.int64)


def band_starts(length: int, is_fine: bool) -> HostArray:
    """Cut an axis into bands: one or two to each subband of a wavelet, and single first entries."""
    shares = (2, 3) if is_fine else (2,)
    cuts = {-(-length * k >> level) for level in range(2, length.bit_length() + 2) for k in shares}
    return np.array(sorted(cut for cut in {*cuts, *range(8 if is_fine else 2)} if cut < length))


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
        fields.integers(2 * len(self.weights) + self.is_fine, self.floor)
        for levels in self.levels:
            fields.signed(np.diff(levels, prepend=0))
        for weights in self.weights:
            fields.integers(*weights)

    @classmethod
    def read(cls, fields: FieldReader, shape: Sequence[int]) -> "Model":
        later, is_fine = divmod(fields.integer(0, 15), 2)
        floor, bands = fields.integer(0, len(MEANS)), (band_starts(n, is_fine == 1) for n in shape)
        levels = [np.cumsum(fields.signed(len(starts), 2 * len(MEANS))) for starts in bands]
        weights = [
            [
                fields.integer(0, 127),
                *(fields.integer(0, MAX_WEIGHT) for _ in range(len(shape) + 2)),
            ]
            for _ in range(later)
        ]
        return cls(is_fine == 1, levels, floor, weights)


class Grid:
    """The tokens that are known so far, in a flat array with a border of zeros."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape, self._padded = tuple(shape), [n + 1 for n in shape]
        self._strides = [math.prod(self._padded[k + 1 :]) for k in range(len(shape))]
        longest = sorted(range(len(shape)), key=lambda k: -shape[k])[:_BOX_AXES]
        self._box_strides = [self._strides[k] for k in longest]
        self._margin = 3 * max(self._strides)
        self._tokens = np.zeros(math.prod(self._padded) + 2 * self._margin, np.uint16)

    def places(self, flat: HostArray) -> HostArray:
        """Convert positions in the row-major tensor to places in the grid."""
        places, rows = flat.astype(np.intp), flat.astype(np.intp)
        for length, stride in zip(self.shape[:0:-1], self._strides[:0:-1], strict=True):
            rows = rows // length
            places += rows * stride
        return places

    def priors(self, model: Model) -> HostArray:
        """Return the level of each entry's prior, in row-major order."""
        rows = []
        for length, levels in zip(self.shape, model.levels, strict=True):
            widths = np.diff(band_starts(length, model.is_fine), append=length)
            rows.append(np.repeat(levels.astype(np.int16), widths))
        return np.asarray(functools.reduce(np.add.outer, rows).ravel().clip(0, len(MEANS) - 1))

    def passes(self, count: int, is_coded: HostArray) -> Iterator[HostArray]:
        """Yield the row-major positions of the entries that each pass codes."""
        rows = [(np.arange(n) * (2 * k + 1) % 8).astype(np.uint8) for k, n in enumerate(self.shape)]
        lattices = (functools.reduce(np.add.outer, rows).ravel() & count - 1) + 1
        lattices *= is_coded
        return (positions_of(lattices == lattice + 1) for lattice in _LATTICES[count])

    def learn(self, places: HostArray, tokens: HostArray) -> None:
        self._tokens[self._margin :][places] = tokens

    def features(self, places: HostArray) -> Iterator[HostArray]:
        """Yield sums of known tokens: next door on each axis, in a box, and in the boxes beside."""

        def beside(values: HostArray, offset: int) -> HostArray:
            sums = values[self._margin - offset :].take(places)
            sums += values[self._margin + offset :].take(places)
            return sums

        yield from (beside(self._tokens, stride) for stride in self._strides)
        boxes, spare = self._tokens, np.zeros((2, len(self._tokens)), np.uint16)
        for k, stride in enumerate(self._box_strides):
            middle = spare[k % 2, stride:-stride]
            np.add(boxes[: -2 * stride], boxes[2 * stride :], out=middle)
            middle += boxes[stride:-stride]
            boxes = spare[k % 2]
        yield boxes[self._margin :].take(places)
        yield functools.reduce(np.add, (beside(boxes, 3 * s) for s in self._box_strides))


def contexts_of(
    priors: HostArray, features: Sequence[HostArray], weights: Sequence[int]
) -> HostArray:
    """Return the context of each prediction. Without weights, that is the prior."""
    if not weights:
        return (priors // 2).astype(np.uint8)
    means = (MEANS * weights[0] // PRIOR_UNIT).take(priors)
    for feature, level in zip(features, weights[1:], strict=True):
        if level:
            means += np.multiply(feature, MEANS[level], dtype=np.int64)
    contexts = _CONTEXT_OF_LOW.take(means, mode="clip")
    high = np.flatnonzero(means >= 8 * UNIT)
    contexts[high] = np.minimum(means[high] // (2 * UNIT) + 30, CONTEXTS - 1)
    return np.asarray(contexts)
