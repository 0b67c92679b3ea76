"""Fitting the weights with which each entry of a block is predicted from its neighbours."""

import math
from dataclasses import replace

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format.predicted import MOST_MULTIPLES, MOST_WEIGHT, Planes, Predicted
from trring._codec.search.source import Source, in_double_runs
from trring._kernels.prediction import WEIGHT_BITS, differences

# The weights of each kind are fitted to at most so many entries, and to no fewer than so many.
_SAMPLED, _FEWEST = 2**13, 200
# Least squares are reweighted so often, which brings them near the least absolute errors.
_SWEEPS = 3
# Weights are multiples of this.
_GRAIN = 4
# Without the compiled kernels, decoding takes a step for each entry along the longest axis.
_FEWEST_ROWS = 8


def can_predict(x: HostArray) -> bool:
    """Tell whether a block is real, and has planes that are worth the name."""
    return x.dtype.kind != "c" and x.size >= _FEWEST_ROWS * max(x.shape)


def own_step(source: Source, low: float, high: float, slack: float) -> float:
    """Return the step of a lattice that all entries lie on, to within ``slack``, or else 0.

    Floats that were once integers, as those of a scaled photograph, lose nothing at that step.
    """
    flat, is_known = source.x.ravel(), source.gaps.is_known
    known, exponent = flat if is_known is None else flat[is_known.ravel()], -source.tally.exponent
    sample = np.concatenate([*in_double_runs(known[:: len(known) // _SAMPLED + 1], exponent)])
    gaps = np.diff(np.unique(sample))
    if not len(gaps := gaps[gaps > 4 * slack]):
        return 0.0
    step = (high - low) / round((high - low) / float(gaps.min()))
    multiples = ((part - low) / step for part in in_double_runs(known, exponent))
    return step * all(np.abs(m - np.rint(m)).max() * step <= slack for m in multiples)


def quantised(source: Source, low: float, step: float) -> Predicted:
    """Round to the least entry plus multiples of a step. There are no weights yet."""
    x, is_known = source.x, source.gaps.is_known
    multiples, start = np.empty(x.shape, np.int32), 0
    for part in in_double_runs(x, -source.tally.exponent):
        whole = np.fmax(np.fmin(np.rint((part - low) / step), MOST_MULTIPLES - 1), 0)
        multiples.reshape(-1)[start : (start := start + len(part))] = whole
    if is_known is not None:
        multiples *= is_known
    # The two longest axes make the planes.
    longest = sorted(sorted(range(x.ndim), key=lambda k: x.shape[k])[-2:])
    is_flat = x.ndim < 3 or min(x.shape[-2:]) < 2 * _FEWEST_ROWS
    order = [k for k in range(x.ndim) if k not in longest] + longest if is_flat else range(x.ndim)
    planes, top = Planes(x.shape, tuple(order)), int(multiples.max())
    return Predicted(planes, low, step, top, np.zeros(0), multiples, is_known)


def fitted(value: Predicted, seed: int) -> tuple[Predicted, float]:
    """Add the weights, and estimate the bits of an entry."""
    flat, offsets = (
        value.planes.padded(value.multiples, value.is_known).ravel(),
        value.planes.offsets,
    )
    draws = np.random.default_rng(seed).integers(len(flat), size=min(len(flat), 8 * _SAMPLED))
    places = np.sort(draws[flat[draws] >= 0])
    first, others, kinds = differences(flat, places, offsets, value.top)
    weights, errors = np.zeros((4, len(offsets)), np.int64), (flat[places] - first).astype(float)
    for kind in range(4):
        if len(own := np.flatnonzero(kinds == kind)) >= _FEWEST:
            taken = own[:: len(own) // _SAMPLED + 1]
            weights[kind] = _regressed(others[taken].astype(float), errors[taken])
            errors[own] -= others[own] @ weights[kind] / 2**WEIGHT_BITS
    bits = np.log2(1 + 2 * math.e * np.abs(np.rint(errors))).sum() / max(len(errors), 1)
    return replace(value, weights=weights), float(bits)


def _regressed(design: HostArray, target: HostArray) -> HostArray:
    shares = 1 / (1 + np.abs(design).mean(axis=1))
    for _ in range(_SWEEPS):
        gram = (weighted := design.T * shares) @ design
        gram += np.eye(len(gram)) * (1 + 1e-12 * np.trace(gram))
        weights = np.linalg.solve(gram, weighted @ target)
        errors = np.abs(target - design @ weights)
        shares = 1 / (errors + errors.mean() / 2 + 0.1)
    whole = np.rint(weights * 2**WEIGHT_BITS / _GRAIN) * _GRAIN
    return np.asarray(whole.clip(-MOST_WEIGHT, MOST_WEIGHT))
