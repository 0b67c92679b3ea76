"""One-site cross interpolation, with pivots weighted for the Frobenius norm.

Each bond has *pivots*: some indices of the axes before it, and some of those after it. A sweep
samples the block (pivots before) × (an axis) × (pivots after, and some new columns), truncates it,
and takes the rows of largest volume as the next bond's pivots. That is the alternating scheme of
Oseledets and Tyrtyshnikov (Linear Algebra Appl. 432, 2010), with these differences.

- A pivot is weighted by the norm of the function that interpolates from it. So a block has about
  the singular values of the whole unfolding, and no rank is spent on corners of no weight.
- The new columns pass through points of large error anywhere on the grid, not only through
  neighbouring pivots. So ties between distant axes are seen at once.
- An axis is itself interpolated from a few of its indices, and blocks are sampled only there.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from trring._base.arrays import HostArray, adjoint, epsilon, eye, like, namespace, to_host
from trring._base.scaling import spread
from trring._cores.contraction import left_unfolding, mirrored, times_core
from trring._cross.black_box import BlackBox
from trring._cross.points import clustered, near_ends, uniform
from trring._cross.settings import SETTINGS
from trring._linalg.pivoting import maxvol
from trring._linalg.truncation import Limit, analyse
from trring_backends import Array


@dataclass(frozen=True)
class Pivots:
    """Indices of some neighbouring axes, each with a function that is 1 there and 0 at the others.

    Attributes
    ----------
    indices : host array of shape (rank, axes)
    weights : host array of shape (rank,)
        The functions' norms, divided by ``2**exponent``.
    gram : array of shape (rank, rank)
        Their inner products, once they have norm 1.
    """

    indices: HostArray
    weights: HostArray
    gram: Array
    exponent: int = 0

    def reversed(self) -> "Pivots":
        return replace(self, indices=self.indices[:, ::-1])


class Axis:
    """The fibres that have been sampled along one axis, and the interpolation that they allow."""

    def __init__(self, length: int, model: Array) -> None:
        self.length, self._model = length, model
        self._fibres, self._log_norms = np.empty((length, 0)), np.empty(0)
        self.pivots = Pivots(np.empty((0, 1), dtype=int), np.empty(0), None)
        #: Maps a core on the pivots to one on the whole axis. None if every index is a pivot.
        self.functions: Array = None
        if length <= SETTINGS.short_axis:
            self._take_all()

    @property
    def is_complete(self) -> bool:
        return len(self.pivots.indices) == self.length

    @property
    def spare_fibres(self) -> int:
        """By how many the fibres outnumber the pivots."""
        return len(self._log_norms) - len(self.pivots.indices)

    def add(self, fibres: HostArray, log_weights: HostArray, log_norm: float, rtol: float) -> None:
        """Take in more fibres, as columns, and choose the pivots anew. Logarithms are to base 2."""
        fibres, log_norms = _normalized(fibres)
        self._fibres = np.concatenate([self._fibres, fibres], axis=1)
        self._log_norms = np.concatenate([self._log_norms, log_norms + log_weights])
        matrix = self._fibres * _capped(self._log_norms, min(log_norm, self._log_norms.max()))
        is_old = np.isin(np.arange(self.length), self.pivots.indices)
        rows, functions = maxvol(_basis(self._model, matrix, rtol, None), is_old)
        if len(rows) > SETTINGS.axis_share * self.length:
            self._take_all()
            return
        norms = namespace(functions).linalg.vector_norm(functions, axis=0)
        self.functions = functions / norms
        gram = adjoint(self.functions) @ self.functions
        self.pivots = Pivots(rows[:, None], to_host(norms), gram)

    def expanded(self, core: Array) -> Array:
        return core if self.functions is None else self.functions @ core

    def _take_all(self) -> None:
        every, gram = np.arange(self.length)[:, None], eye(self._model, self.length)
        self.pivots, self.functions = Pivots(every, np.ones(self.length), gram), None


class Interpolation:
    """The pivots of every bond and axis. Each sweep runs against the last.

    Lists and indices are in the order of the next sweep, and so are reversed after each.
    """

    def __init__(
        self, box: BlackBox, model: Array, point: HostArray, rng: np.random.Generator
    ) -> None:
        self._box, self._model, self._rng, self._step = box, model, rng, 1
        d, one = len(box.shape), eye(model, 1)
        self._axes = [Axis(length, model) for length in box.shape]
        self._before = [Pivots(point[None, :k], np.ones(1), one) for k in range(d)]
        self._after = [Pivots(point[None, k + 1 :], np.ones(1), one) for k in range(d)]
        self._is_growing, self._log_norm = [True] * (d - 1), math.inf
        self._noise = SETTINGS.noise_units * epsilon(box.like)

    @property
    def is_growing(self) -> bool:
        """Whether half of some bond's new columns added to its rank in the last sweep."""
        return any(self._is_growing)

    def sweep(
        self, guides: HostArray, leading: int, rtol: float, max_rank: int | None, widens: bool
    ) -> list[Array]:
        """Return the cores of a train, with each bond truncated to ``rtol``.

        New columns pass through the ``leading`` guides, and as many of the others as a bond asks
        for. It asks for many if the sweep ``widens``.
        """
        guides, cores = guides[:, :: self._step], []
        log_rest = sum(math.log2(axis.length) for axis in self._axes) / 2
        for k, (axis, after) in enumerate(zip(self._axes, self._after, strict=True)):
            before, rank = self._before[k], len(after.indices)
            log_rest -= math.log2(axis.length) / 2
            self._refine(k, guides, leading, rtol / SETTINGS.axis_margin)
            rows = _joined(before.indices, axis.pivots.indices)
            weights = np.outer(before.weights, axis.pivots.weights).ravel()
            if k == len(self._axes) - 1:
                break
            share = 1 if widens or self._is_growing[k] else SETTINGS.column_share
            new = guides[: leading + max(SETTINGS.columns, int(share * rank)), k + 1 :]
            columns, log_weights = self._columns(k)
            block = self._sample(rows, np.concatenate([columns, new])) * weights[:, None]
            # A new column stands for its share of all columns, as if it were drawn at random.
            matrix = _weighted(block, log_weights, log_rest)
            basis = _basis(self._model, matrix, max(rtol, self._noise), max_rank)
            self._is_growing[k] = 2 * (basis.shape[1] - rank) > len(new) + leading
            old = {index.tobytes() for index in self._before[k + 1].indices.astype(rows.dtype)}
            chosen, core = maxvol(basis, np.array([row.tobytes() in old for row in rows]))
            core, self._before[k + 1] = _advanced(before, axis.pivots, core, rows, weights, chosen)
            cores.append(axis.expanded(core))

        last, log_norms = _normalized(self._sample(rows, after.indices) * weights[:, None])
        log_norm = float(log_norms[0]) + before.exponent if last.any() else 0.0
        last = last.reshape(len(before.indices), -1, 1) * 2 ** (log_norm % 1)
        cores = spread([*cores, axis.expanded(like(self._model, last))], math.floor(log_norm))
        cores = cores if self._step == 1 else list(mirrored(cores))
        self._turn()
        self._log_norm = log_norm if last.any() else math.inf
        return cores

    def neighbours(self, count: int) -> HostArray:
        """Draw indices that join two pivots across two neighbouring axes, which take any value.

        In half of them a corner or a diagonal takes the place of one pivot. That shows a jump or
        a kink which lies so near the end of a pivot's range that all other columns pass it by.
        """
        shape, rng = tuple(axis.length for axis in self._axes), self._rng
        points, corners = uniform(shape, count, rng), clustered(shape, count, rng)
        bonds = rng.integers(max(len(shape) - 1, 1), size=count)
        for k in range(len(shape) - 1):
            rows = np.flatnonzero(bonds == k)
            before, after = self._before[k].indices, self._after[k + 1].indices
            points[rows, :k] = before[rng.integers(len(before), size=len(rows))]
            points[rows, k + 2 :] = after[rng.integers(len(after), size=len(rows))]
        kinds, is_before = np.arange(count)[:, None] % 4, np.arange(len(shape)) <= bonds[:, None]
        return np.where(kinds == is_before, corners, points)[:, :: self._step]

    def towards_ends(self, count: int) -> HostArray:
        """Draw rows of the blocks, in either direction, and continue them near an end of the grid.

        A sum of indices is seldom near its extreme, so other columns pass by a kink there.
        """
        shape, rng, parts = tuple(axis.length for axis in self._axes), self._rng, []
        sides = []
        for k in range(len(shape) - 1):
            rows = _joined(self._before[k].indices, self._axes[k].pivots.indices)
            columns = _joined(self._axes[k + 1].pivots.indices, self._after[k + 1].indices)
            sides += [(rows, shape[k + 1 :], 1), (columns, shape[: k + 1], -1)]
        sides.sort(key=lambda side: len(side[0]))
        for done, (indices, other_axes, order) in enumerate(sides):
            # What the short sides do not need goes to the longer ones.
            share = min(count // (len(sides) - done), SETTINGS.end_probes * len(indices))
            turns, count = np.arange(share), count - share
            # Each index takes consecutive turns, so that its few draws are of different kinds.
            chosen = rng.permutation(indices)[turns * len(indices) // max(share, 1)]
            ends = near_ends(other_axes, turns + rng.integers(2**16), rng)
            parts.append(np.hstack([chosen, ends][::order]))
        return np.concatenate([np.empty((0, len(shape)), int), *parts])[:, :: self._step]

    def _columns(self, k: int) -> tuple[HostArray, HostArray]:
        """Return the columns for the block of an axis, and log₂ of their weights.

        They are the pivots after it. If the next axis is short, they are all that those were
        chosen from, which makes this a two-site step and lets it follow a kink from bit to bit.
        """
        after, length = self._after[k], self._axes[k + 1].length
        if length > SETTINGS.short_axis:
            return after.indices, np.log2(after.weights) + after.exponent
        after = self._after[k + 1]
        columns = _joined(np.arange(length)[:, None], after.indices)
        return columns, np.tile(np.log2(after.weights) + after.exponent, length)

    def _turn(self) -> None:
        self._before, self._after = (
            [pivots.reversed() for pivots in side[::-1]] for side in (self._after, self._before)
        )
        self._axes, self._is_growing = self._axes[::-1], self._is_growing[::-1]
        self._step = -self._step

    def _sample(self, rows: HostArray, columns: HostArray) -> HostArray:
        narrow = (indices.astype(self._box.index_dtype) for indices in (rows, columns))
        return self._box(_joined(*narrow)[:, :: self._step]).reshape(len(rows), -1)

    def _refine(self, k: int, guides: HostArray, leading: int, rtol: float) -> None:
        """Sample fibres of an axis through pivots and guides, until some of them add nothing."""
        axis, before, after = self._axes[k], self._before[k], self._after[k]
        log_others = sum(math.log2(n) for n in self._box.shape) / 2 - math.log2(axis.length) / 2
        used, count, pairs = 0, leading + SETTINGS.fibres, len(before.indices) * len(after.indices)
        chosen = self._rng.choice(pairs, min(pairs, SETTINGS.fibres), replace=False)
        i, j = np.divmod(chosen, len(after.indices))
        points = np.concatenate([before.indices[i], 0 * i[:, None], after.indices[j]], axis=1)
        log_weights = np.log2(before.weights[i] * after.weights[j])
        log_weights += before.exponent + after.exponent
        while not axis.is_complete:
            points = np.concatenate([points, new := guides[used : used + count]])
            log_weights = np.append(log_weights, np.full(len(new), log_others))
            table = np.repeat(points.astype(self._box.index_dtype)[None], axis.length, axis=0)
            table[:, :, k] = np.arange(axis.length)[:, None]
            fibres = self._box(table[..., :: self._step])
            axis.add(fibres, log_weights, self._log_norm, max(rtol, self._noise))
            used, count = used + count, max(SETTINGS.fibres, len(axis.pivots.indices) // 2)
            if axis.spare_fibres >= SETTINGS.fibres or used >= len(guides):
                break
            points, log_weights = points[:0], log_weights[:0]


def _joined(first: HostArray, second: HostArray) -> HostArray:
    """Follow each row of one table of indices by each row of another."""
    table = np.empty((len(first), len(second), first.shape[1] + second.shape[1]), first.dtype)
    table[..., : first.shape[1]], table[..., first.shape[1] :] = first[:, None], second
    return table.reshape(-1, table.shape[-1])


def _normalized(matrix: HostArray) -> tuple[HostArray, HostArray]:
    """Return the columns at norm 1, and log₂ of their norms, at any scale."""
    peaks = np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
    norms = np.linalg.norm(matrix := matrix / peaks, axis=0)
    return matrix / np.where(norms, norms, 1), np.log2(peaks) + np.log2(norms)


def _capped(log_norms: HostArray, level: float) -> HostArray:
    """Return norms relative to ``2**level``, and at most 1, so that no column hides the others."""
    return np.exp2(np.minimum(log_norms - (level if level > -math.inf else 0), 0))


def _weighted(block: HostArray, log_weights: HostArray, log_new_weight: float) -> HostArray:
    """Weight the columns of the pivots, and then the new ones, relative to the heaviest pivot."""
    rank, (block, log_norms) = len(log_weights), _normalized(block)
    old, new = log_norms[:rank] + log_weights, log_norms[rank:] + log_new_weight
    level = float(old.max() if old.max() > -math.inf else new.max(initial=-math.inf))
    return np.asarray(block * np.append(_capped(old, level), _capped(new, level) / len(new) ** 0.5))


def _basis(model: Array, matrix: HostArray, rtol: float, max_rank: int | None) -> Array:
    energy = float(np.vdot(matrix, matrix).real)
    truncation = analyse(like(model, matrix), Limit(rtol**2 * energy, energy, max_rank))
    return truncation.basis(truncation.rank)


def _advanced(
    before: Pivots,
    axis: Pivots,
    core: Array,
    rows: HostArray,
    weights: HostArray,
    chosen: HostArray,
) -> tuple[Array, Pivots]:
    """Give the functions of the chosen rows norm 1. Return their core, and the new pivots."""
    xp = namespace(core)
    core = xp.reshape(core, (len(before.indices), len(axis.indices), -1))
    gram = adjoint(left_unfolding(core)) @ left_unfolding(axis.gram @ times_core(before.gram, core))
    norms = xp.sqrt(xp.abs(xp.linalg.diagonal(gram)))
    weights = np.maximum(weights[chosen] * to_host(norms), np.finfo(float).tiny)
    shift = math.frexp(weights.max())[1]
    gram = gram / norms / norms[:, None]
    return core / norms, Pivots(rows[chosen], weights * 2.0**-shift, gram, before.exponent + shift)
