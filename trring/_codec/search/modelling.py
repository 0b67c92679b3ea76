"""Fitting the model of a tensor's tokens. This is the encoder's work, and may use floats."""

import math
from dataclasses import dataclass, replace

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format import tables
from trring._codec.format.contexts import (
    CONTEXTS,
    MAX_WEIGHT,
    MEANS,
    PRIOR_UNIT,
    UNIT,
    Grid,
    Model,
    band_starts,
    band_widths,
    contexts_of,
)
from trring._codec.format.integers import Coding
from trring._codec.search.interruption import checkpoint
from trring._kernels.neighbourhoods import regression_sums
from trring._kernels.tokens import TOKENS, token_counts

# Finer bands and further passes take bytes to describe, which so many nonzero entries repay.
_FINE_FROM, _PASSES_FROM = 2500, {8: 3000, 4: 500, 2: 100, 1: 0}
# The weights of a pass are fitted to about this many entries.
_FITTED_ENTRIES = 2**13
_PRIOR_SWEEPS, _WEIGHT_SWEEPS = 8, 3
# A table that differs from the one before it by a byte's worth must save these bits.
_TABLE_BITS = 8


@dataclass(frozen=True)
class Modelled:
    """A model, the tokens and the contexts of each of its passes, and the context of each entry."""

    model: Model
    passes: list[tuple[HostArray, HostArray]]
    contexts: HostArray

    def counts(self) -> HostArray:
        """Count each token in each context."""
        counts = sum(token_counts(contexts, tokens) for tokens, contexts in self.passes)
        largest = int(np.flatnonzero(np.any(counts, axis=0)).max(initial=2))
        return np.asarray(counts)[:CONTEXTS, : min(1 << max(largest, 2).bit_length(), TOKENS)]


def fit(tokens: HostArray, is_used: HostArray | None) -> Modelled:
    """Fit a model to a tensor of tokens, which are not all zero."""
    known, every, contexts = (Grid(tokens.shape) for _ in range(3))
    every.entries[...], nonzero = tokens, int(np.count_nonzero(tokens))
    is_fine = nonzero >= _FINE_FROM
    model = Model(is_fine, *_band_levels(tokens, is_used, is_fine), [])
    count = next(count for count, least in _PASSES_FROM.items() if nonzero >= least)
    passes, weights = list[tuple[HostArray, HostArray]](), list[list[int]]()
    for places, priors in known.passes(model, count, is_used):
        checkpoint()
        indices, features = places.astype(np.intp), known.features(places) if passes else None
        known.inner[indices] = own = every.inner.take(indices)
        weights.append([] if features is None else _weights(own, priors, features))
        passes.append((own, contexts_of(priors, features, weights[-1])))
        contexts.inner[indices] = passes[-1][1]
    return Modelled(replace(model, weights=weights[1:]), passes, contexts.entries)


def _band_levels(
    tokens: HostArray, is_used: HostArray | None, is_fine: bool
) -> tuple[list[HostArray], int]:
    """Return the levels and the floor. Axis by axis, each band's mean token is made to fit."""
    starts = [band_starts(length, is_fine) for length in tokens.shape]

    def by_band(values: HostArray) -> HostArray:
        for own in starts:
            bands = [band.sum(axis=0, dtype=np.uint32) for band in np.split(values, own[1:])]
            values = np.stack(bands, axis=-1)
        return values

    if is_used is None:
        counts = math.prod(np.ix_(*(band_widths(length, is_fine) for length in tokens.shape)))
    else:
        counts = by_band(is_used)
    sums, counts = by_band(tokens), np.asarray(counts, np.float32)
    levels = [np.zeros(len(s), np.float32) for s in starts]
    total = np.full(sums.shape, _level_of(sums.sum() / counts.sum()), np.float32)
    base = float(total.flat[0])
    others = [tuple(k for k in range(sums.ndim) if k != axis) for axis in range(sums.ndim)]
    wanted = [sums.sum(axis=axes) + 0.1 for axes in others]
    for _ in range(_PRIOR_SWEEPS):
        for axis, axes in enumerate(others):
            low = np.exp2(np.minimum(total, 68) / 4 - 14) * counts
            means = (low + np.maximum(total - 68, 0) * counts).sum(axis=axes) + 0.1
            slopes = (low.sum(axis=axes) + 0.1) * math.log(2) / 4
            change = np.clip(np.log(wanted[axis] / means) * means / slopes, -40, 40)
            levels[axis] += change
            total += np.expand_dims(change, axes)
    for row in levels[1:]:
        base, row[:] = base + row[0], row - row[0]
    levels[0] += base
    levels = [np.rint(row).clip(-len(MEANS), len(MEANS)).astype(int) for row in levels]
    return levels, int(np.clip(np.asarray(sum(np.ix_(*levels)))[sums > 0].min(), 0, len(MEANS) - 1))


def _level_of(mean: HostArray | float) -> HostArray:
    return np.asarray(np.interp(mean * UNIT, MEANS[4:], np.arange(4, len(MEANS)), left=0))


def _weights(tokens: HostArray, priors: HostArray, features: HostArray) -> list[int]:
    """Regress tokens on the prior and the features, with no negative weight."""
    from scipy.optimize import nnls

    # Most entries may be zeros that say little, so the two kinds are sampled apart.
    kinds = [np.flatnonzero(tokens != 0), np.flatnonzero(tokens == 0)]
    strides = [len(kind) // _FITTED_ENTRIES + 1 for kind in kinds]
    parts = [kind[::stride] for kind, stride in zip(kinds, strides, strict=True)]
    chosen, shares = (
        np.concatenate(parts),
        np.repeat(np.array(strides, float), list(map(len, parts))),
    )
    rows = np.empty((len(features) + 2, len(chosen)))
    rows[0], rows[-1] = MEANS.take(priors.take(chosen)) / UNIT, tokens.take(chosen)
    rows[1:-1] = features.take(chosen, axis=1)
    weights = np.eye(len(rows))[0]
    for sweep in range(_WEIGHT_SWEEPS):
        sums = regression_sums(rows, shares, weights, 1e-4 if sweep else 0.05)
        gram = sums[:-1, :-1]
        root = np.linalg.cholesky(gram + np.diag(1e-6 * np.diag(gram) + 1e-6))
        weights[:-1] = nnls(root.T, np.linalg.solve(root, sums[-1, :-1]))[0]
    levels = np.minimum(np.rint(_level_of(weights[1:-1])), MAX_WEIGHT)
    return [min(round(weights[0] * PRIOR_UNIT), 127), *map(int, levels)]


def cheapest_tables(counts: HostArray) -> list[int]:
    """Choose a table for each context, counting the bytes that name it."""
    chosen, bits = [0], tables.token_bits(counts.shape[1])
    for costs in counts @ bits.T:
        start = max(chosen[-1] - 63, 0)
        near = costs[start : chosen[-1] + 64]
        # On a tie the highest is taken, which the next context is likely to be near.
        close, best = start + len(near) - 1 - int(near[::-1].argmin()), int(costs.argmin())
        chosen.append(close if costs[close] <= costs[best] + _TABLE_BITS else best)
    return chosen[1:]


def coding(tokens: HostArray, is_used: HostArray | None) -> Coding:
    """Choose how to code a tensor of tokens."""
    counts = (modelled := fit(tokens, is_used)).counts()
    first, last = np.flatnonzero(counts.any(axis=1))[[0, -1]]
    return Coding(modelled.model, modelled.passes, first, cheapest_tables(counts[first : last + 1]))
