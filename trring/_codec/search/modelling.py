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
    contexts_of,
)
from trring._codec.format.integers import Coding

# Finer bands and further passes take bytes to describe, which so many nonzero entries repay.
_FINE_FROM, _PASSES_FROM = 2500, {8: 3000, 4: 500, 2: 100, 1: 0}
# The weights of a pass are fitted to about this many entries.
_FITTED_ENTRIES = 2**13
_PRIOR_SWEEPS, _WEIGHT_SWEEPS = 8, 3
# A table that differs from the one before it by a byte's worth must save these bits.
_TABLE_BITS = 8


@dataclass(frozen=True)
class Modelled:
    """A model, and for each of its passes the entries' positions, tokens and contexts."""

    model: Model
    passes: list[tuple[HostArray, HostArray, HostArray]]

    def counts(self) -> HostArray:
        """Count each token in each context."""
        width = max(int(tokens.max(initial=2)) for _, tokens, _ in self.passes) + 1
        width = min(1 << (width - 1).bit_length(), tables.TOKENS)
        cells = (contexts.astype(np.intp) * width + tokens for _, tokens, contexts in self.passes)
        counts = sum(np.bincount(cell, minlength=CONTEXTS * width) for cell in cells)
        return np.reshape(counts, (CONTEXTS, width))


def fit(tokens: HostArray, is_used: HostArray | None) -> Modelled:
    """Fit a model to a tensor of tokens, which are not all zero."""
    grid, flat = Grid(tokens.shape), tokens.ravel()
    nonzero = int(np.count_nonzero(flat))
    is_fine = nonzero >= _FINE_FROM
    model = Model(is_fine, _band_levels(tokens, is_used, is_fine), 0, [])
    priors = grid.priors(model)
    floor = int(priors[flat > 0].min())
    is_coded = priors >= floor if is_used is None else (priors >= floor) & is_used.ravel()
    count = next(count for count, least in _PASSES_FROM.items() if nonzero >= least)
    passes, weights = list[tuple[HostArray, HostArray, HostArray]](), []
    for positions in grid.passes(count, is_coded):
        places, own, prior = grid.places(positions), flat.take(positions), priors.take(positions)
        features = list(grid.features(places)) if passes else []
        weights.append(_weights(own, prior, features) if passes else [])
        passes.append((positions, own, contexts_of(prior, features, weights[-1])))
        grid.learn(places, own)
    return Modelled(replace(model, floor=floor, weights=weights[1:]), passes)


def _band_levels(tokens: HostArray, is_used: HostArray | None, is_fine: bool) -> list[HostArray]:
    """Fit the levels of one axis after another, so that each band's mean token comes out right."""
    starts = [band_starts(length, is_fine) for length in tokens.shape]

    def by_band(values: HostArray) -> HostArray:
        for axis in reversed(range(values.ndim)):
            values = np.add.reduceat(values, starts[axis], axis, np.uint32)
        return values

    if is_used is None:
        widths = (np.diff(s, append=n) for s, n in zip(starts, tokens.shape, strict=True))
        counts = math.prod(np.ix_(*widths))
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
    return [np.rint(row).clip(-len(MEANS), len(MEANS)).astype(int) for row in levels]


def _level_of(mean: HostArray | float) -> HostArray:
    return np.asarray(np.interp(mean * UNIT, MEANS[4:], np.arange(4, len(MEANS)), left=0))


def _weights(tokens: HostArray, priors: HostArray, features: list[HostArray]) -> list[int]:
    """Regress tokens on the prior and the features, with no negative weight."""
    from scipy.optimize import nnls

    # Most entries may be zeros that say little, so the two kinds are sampled apart.
    kinds = [np.flatnonzero(tokens), np.flatnonzero(tokens == 0)]
    strides = [len(kind) // _FITTED_ENTRIES + 1 for kind in kinds]
    parts = [kind[::stride] for kind, stride in zip(kinds, strides, strict=True)]
    chosen, shares = np.concatenate(parts), np.repeat(strides, list(map(len, parts)))
    design = np.array([MEANS[priors[chosen]] / UNIT, *(f[chosen] for f in features)])
    weights = np.eye(len(design))[0]
    for sweep in range(_WEIGHT_SWEEPS):
        means = weights @ design + (1e-4 if sweep else 0.05)
        weighted = design * (shares * (1 + means**2 / 12) / (means * (1 + means)))
        gram = weighted @ design.T
        root = np.linalg.cholesky(gram + np.diag(1e-6 * np.diag(gram) + 1e-6))
        weights = nnls(root.T, np.linalg.solve(root, weighted @ tokens[chosen]))[0]
    levels = np.minimum(np.rint(_level_of(weights[1:])), MAX_WEIGHT)
    return [min(round(weights[0] * PRIOR_UNIT), 127), *map(int, levels)]


def cheapest_tables(counts: HostArray) -> list[int]:
    """Choose a table for each context, counting the bytes that name it."""
    chosen, numbers = [0], np.arange(tables.SCALES * tables.SHAPES)
    for costs in counts @ tables.token_bits(counts.shape[1]).T:
        is_far = np.abs(numbers - chosen[-1]) >= 64
        chosen.append(int(np.argmin(costs + _TABLE_BITS * is_far - 1e-9 * numbers * ~is_far)))
    return chosen[1:]


def coding(tokens: HostArray, is_used: HostArray | None) -> Coding:
    """Choose how to code a tensor of tokens."""
    counts = (modelled := fit(tokens, is_used)).counts()
    first, last = np.flatnonzero(counts.any(axis=1))[[0, -1]]
    return Coding(modelled.model, modelled.passes, first, cheapest_tables(counts[first : last + 1]))
