"""Predicting each integer of an array from those before it, without rounding error.

The array has three axes and holds numbers from 0 to ``top`` < 2**30, or −1 where there is none. It
is padded with −1, so that every neighbour lies inside. The first `IN_PLANE` of the ``offsets`` lie
in the entry's own plane. An error e is held as 2e, or as −2e − 1 if it is negative.
"""

import itertools

import numpy as np

from trring._base.arrays import HostArray, spans
from trring._kernels.dispatch import compiled_for_numpy

IN_PLANE = 6
#: A weight of 1 is two to this power.
WEIGHT_BITS = 10


def differences(
    flat: HostArray, places: HostArray, offsets: HostArray, top: int
) -> tuple[HostArray, HostArray, HostArray]:
    """Return each place's first neighbour, the others less that one, and which planes are whole."""
    near = flat[places[:, None] + offsets].astype(np.int64)
    is_there = near >= 0
    first = np.take_along_axis(near, is_there.argmax(axis=1)[:, None], 1)
    first[first < 0] = top // 2
    kinds = is_there[:, :IN_PLANE].all(axis=1) + 2 * is_there[:, IN_PLANE:].all(axis=1)
    return first[:, 0], (near - first) * is_there, kinds


def _predicted(
    flat: HostArray, places: HostArray, offsets: HostArray, weights: HostArray, top: int
) -> HostArray:
    first, others, kinds = differences(flat, places, offsets, top)
    sums = np.einsum("ij,ij->i", others, weights[kinds]) + 2 ** (WEIGHT_BITS - 1)
    return np.asarray((first + (sums >> WEIGHT_BITS)).clip(0, top))


@compiled_for_numpy
def prediction_errors(
    values: HostArray, offsets: HostArray, weights: HostArray, top: int
) -> HostArray:
    """Return the error of each prediction. ``weights`` has a row for each of the four kinds."""
    flat, errors = values.ravel(), np.full(values.size, -1, np.int32)
    for span in spans(len(flat), 2**13):
        places = span.start + np.flatnonzero(flat[span] >= 0)
        signed = flat[places] - _predicted(flat, places, offsets, weights, top)
        errors[places] = 2 * np.abs(signed) - (signed < 0)
    return errors.reshape(values.shape)


@compiled_for_numpy
def add_predictions(errors: HostArray, offsets: HostArray, weights: HostArray, top: int) -> None:
    """Undo `prediction_errors`, in place."""
    places = np.flatnonzero((flat := errors.ravel()) >= 0)
    # Every neighbour lies on an earlier front than its entry.
    fronts = np.dot([4, 2, 1], np.unravel_index(places, errors.shape))
    places = places[np.argsort(fronts, kind="stable")]
    for start, stop in itertools.pairwise([0, *np.cumsum(np.bincount(fronts))]):
        folded = flat[own := places[start:stop]]
        signed = folded >> 1 ^ -(folded & 1)
        flat[own] = (_predicted(flat, own, offsets, weights, top) + signed).clip(0, top)
