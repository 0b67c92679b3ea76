"""What the neighbours of an entry say about it, in a tensor that is padded and flattened."""

import functools
from collections.abc import Sequence

import numpy as np

from trring._base.arrays import HostArray
from trring._kernels.dispatch import compiled_for_numpy


@compiled_for_numpy
def lattice_entries(
    levels: Sequence[HostArray], floor: int, top: int, count: int, lattice: int, is_used: HostArray
) -> tuple[HostArray, HostArray]:
    """Return the places of some entries in a tensor that is one longer on every axis, and priors.

    An entry's prior is the sum of its ``levels``, one vector for each axis, clipped to 0 to
    ``top``. Those are taken whose prior reaches the floor, whose Σ (2k + 1) iₖ is the lattice
    modulo ``count``, a power of two, and that are used. An empty ``is_used`` stands for all.
    """
    shape = [len(row) for row in levels]
    sums = [(np.arange(n) * (2 * k + 1) % count).astype(np.uint8) for k, n in enumerate(shape)]
    is_taken = functools.reduce(np.add.outer, sums).ravel() & count - 1 == lattice
    positions = np.flatnonzero(is_taken & is_used if len(is_used) else is_taken)
    priors = functools.reduce(np.add.outer, levels).ravel().take(positions).clip(0, top)
    rows = positions[is_high := priors >= floor].astype(np.int32)
    places, stride = rows.copy(), 1
    for length in shape[:0:-1]:
        rows //= length
        places += rows * stride
        stride *= length + 1
    return places, priors[is_high]


@compiled_for_numpy
def neighbour_sums(
    values: HostArray, places: HostArray, strides: Sequence[int], box_strides: Sequence[int]
) -> HostArray:
    """Return, in a column for each of some ascending places, sums of the bytes round it.

    They are of the two next door along each stride, of the box of 3 along each of ``box_strides``,
    and of the boxes beside that. Nothing is read further away than five times the first stride.
    """
    margin, wide = 5 * strides[0], values.astype(np.uint16)
    shifted = (places - margin).astype(np.intp)

    def beside(sums: HostArray, offset: int) -> HostArray:
        return np.asarray(
            sums[margin - offset :].take(shifted) + sums[margin + offset :].take(shifted)
        )

    rows, boxes = [beside(wide, stride) for stride in strides], wide
    for stride in box_strides:
        boxes, narrower = boxes.copy(), boxes
        boxes[stride:] += narrower[:-stride]
        boxes[:-stride] += narrower[stride:]
    far = functools.reduce(np.add, (beside(boxes, 3 * stride) for stride in box_strides))
    return np.array([*rows, boxes[margin:].take(shifted), far])


@compiled_for_numpy
def predicted_contexts(
    priors: HostArray, features: HostArray, means: HostArray, weights: HostArray, ends: HostArray
) -> HostArray:
    """Count, for each column, the ``ends`` up to ``means[prior] + weights @ column``."""
    sums = means.take(priors)
    for feature, weight in zip(features, weights, strict=True):
        if weight:
            sums += np.multiply(feature, weight, dtype=np.int64)
    return np.searchsorted(ends, sums, "right").astype(np.uint8)


@compiled_for_numpy
def regression_sums(
    design: HostArray, shares: HostArray, weights: HostArray, offset: float
) -> HostArray:
    """Return the Gram matrix of some rows, in which a column counts by the inverse of a variance.

    That is the variance of a token whose mean is ``weights @ column + offset``.
    """
    means = weights @ design + offset
    return np.asarray(design * (shares * (1 + means**2 / 12) / (means * (1 + means))) @ design.T)
