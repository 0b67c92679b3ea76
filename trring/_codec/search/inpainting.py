"""Filling the gaps of an array with the values that cost least to code."""

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.search.interruption import checkpoint
from trring._codec.search.learning import Settings
from trring._codec.search.tree_search import analysed
from trring._graph.tensor import Tensor

# The bases are chosen so many times, and after each the fill is improved with these thresholds,
# in steps. A high one lets the large coefficients settle quickly.
_THRESHOLDS = ((32, 16, 11, 8, 6, 4, 3, 2), (8, 6, 4, 3, 2, 1.5, 1, 1))
# Each improvement overshoots by this factor.
_RELAXATION = 1.6


def interpolate(x: HostArray, is_known: HostArray) -> None:
    """Fill the gaps smoothly, from ever finer means of the entries that are known."""
    from scipy.ndimage import uniform_filter

    is_gap = ~is_known
    if not is_gap.any():
        return
    np.copyto(x, 0, where=is_gap)
    sums, counts = x, is_known.astype(np.float32)
    for axis, length in enumerate(x.shape):
        sums, counts = (np.add.reduceat(a, np.arange(0, length, 2), axis) for a in (sums, counts))
    interpolate(means := sums / np.maximum(counts, 1), counts > 0)
    for axis, length in enumerate(x.shape):
        means = means.take(np.arange(length) // 2, axis)
    for _ in range(3):
        np.copyto(x, means, where=is_gap)
        means = uniform_filter(x, 3, mode="nearest")


def sparsify(x: HostArray, is_known: HostArray, seed: int, step: float, error: float) -> None:
    """Refill the gaps so that few coefficients are large, by iterative hard thresholding."""
    is_gap = ~is_known
    for thresholds in _THRESHOLDS:
        analysis = analysed(x, Settings(seed), step=step, error=error)
        bases, unit = analysis.bases, analysis.step
        del analysis
        for threshold in thresholds:
            checkpoint()
            tensor = Tensor.of(x)
            for basis in bases:
                tensor = basis.reduce(tensor)
            tensor.array = tensor.array * (np.abs(tensor.array) >= threshold * unit)
            for basis in reversed(bases):
                tensor = basis.expand(tensor)
            change = tensor.arrange(*([axis] for axis in range(x.ndim))) - x
            np.add(x, _RELAXATION * change, out=x, where=is_gap)
