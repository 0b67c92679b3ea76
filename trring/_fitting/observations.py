"""Scattered entries of an array, arranged so that all slices of a core are fitted at once."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, conj, namespace, rotated, spans, take, zeros
from trring._base.thresholds import THRESHOLDS
from trring._cores.contraction import Cores, merge
from trring._cores.evaluation import entries
from trring._kernels.norms import energy
from trring_backends import Array

# Merging cores into a table pays while the table has fewer rows than this share of the entries.
_TABLE_SHARE = 1 / 2


@dataclass(frozen=True)
class _Tile:
    """Some entries of some slices, as matrices with a row for each slice.

    Short rows are padded with zero values, which point at a row of zeros in each arc's table.
    """

    values: Array
    table_rows: list[Array]


@dataclass(frozen=True)
class _Axis:
    """The entries, sorted by their slice along one axis."""

    #: The other axes in cyclic order, in runs whose cores are merged into one table each.
    arcs: list[tuple[int, ...]]
    #: Each group holds all the entries of a few slices that have about as many.
    groups: list[list[_Tile]]
    #: Where each slice comes in the groups.
    places: HostArray


class Observations:
    """Values at the rows of a host table of indices, for an array of at least two axes."""

    def __init__(self, shape: tuple[int, ...], indices: HostArray, values: Array) -> None:
        self.shape, self.count, self.values = shape, len(indices), values
        self._indices = indices
        self._axes: dict[int, _Axis] = {}

    def subset(self, chosen: HostArray) -> "Observations":
        """Return the entries at some positions of the table."""
        return Observations(self.shape, self._indices[chosen], take(self.values, chosen, 0))

    def mean_error(self, cores: Cores) -> float:
        """Return a ring's mean squared error on these entries."""
        return energy(entries(cores, self._on_device(self._indices)) - self.values) / self.count

    def equations(self, cores: Cores, axis: int, rows: Array) -> tuple[Array, Array, Array]:
        """Return each slice's Gram matrix and projected residual, and the squared error.

        ``rows`` is the core of ``axis``, with a slice in each row.
        """
        if axis not in self._axes:
            self._axes[axis] = self._sort(axis)
        xp, layout = namespace(rows), self._axes[axis]
        tables = [_table(merge([cores[k] for k in arc])) for arc in layout.arcs]
        rows, start, parts = take(rows, np.argsort(layout.places), 0), 0, []
        for tiles in layout.groups:
            stop = start + tiles[0].values.shape[0]
            sums = zip(*(_sums(tile, tables, rows[start:stop, :]) for tile in tiles), strict=True)
            parts.append([sum(terms[1:], terms[0]) for terms in sums])
            start = stop
        grams, residuals, squares = (xp.concat(part) for part in zip(*parts, strict=True))
        return take(grams, layout.places, 0), take(residuals, layout.places, 0), xp.sum(squares)

    def _sort(self, axis: int) -> _Axis:
        arcs = list(_arcs(self.shape, axis, _TABLE_SHARE * self.count))
        table_rows = []
        for arc in arcs:
            lengths = [self.shape[k] for k in arc]
            flat = np.ravel_multi_index(tuple(self._indices[:, arc].T), lengths)
            table_rows.append(np.append(flat, math.prod(lengths)))
        xp = namespace(self.values)
        values = xp.concat([self.values, zeros(self.values, (1,))])

        def tile(chosen: HostArray) -> _Tile:
            flat = chosen.ravel()
            return _Tile(
                xp.reshape(take(values, flat, 0), chosen.shape),
                [self._on_device(rows[flat]) for rows in table_rows],
            )

        counts = np.bincount(self._indices[:, axis], minlength=self.shape[axis])
        starts, order = np.cumsum(counts) - counts, np.argsort(-counts, kind="stable")
        by_slice = np.append(np.argsort(self._indices[:, axis], kind="stable"), self.count)
        groups, done = [], 0
        while done < len(order):
            width = max(int(counts[order[done]]), 1)
            slices = order[done : done + max(THRESHOLDS.observed_tile // width, 1), None]
            steps = np.arange(width)
            chosen = by_slice[np.where(steps < counts[slices], starts[slices] + steps, -1)]
            groups.append(
                [tile(chosen[:, span]) for span in spans(width, THRESHOLDS.observed_tile)]
            )
            done += len(slices)
        return _Axis(arcs, groups, np.argsort(order))

    def _on_device(self, indices: HostArray) -> Array:
        backend = backends.get(self.values)
        narrow = indices.astype(np.int32) if indices.max() < 2**31 else indices
        return backend.asarray(narrow, device=backend.device(self.values))


def _arcs(shape: Sequence[int], axis: int, limit: float) -> Iterator[tuple[int, ...]]:
    arc: tuple[int, ...] = ()
    for k in rotated(range(len(shape)), axis)[1:]:
        if arc and math.prod(shape[j] for j in (*arc, k)) > limit:
            yield arc
            arc = ()
        arc = (*arc, k)
    yield arc


def _table(arc: Array) -> Array:
    """List the transposed slices of merged cores, and then one of zeros."""
    xp, (left, length, right) = namespace(arc), arc.shape
    # Flattening makes the slices contiguous, which is what makes looking them up fast.
    flat = xp.concat(
        [xp.reshape(xp.permute_dims(arc, (1, 2, 0)), (-1,)), zeros(arc, (left * right,))]
    )
    return xp.reshape(flat, (length + 1, right, left))


def _sums(tile: _Tile, tables: list[Array], rows: Array) -> tuple[Array, Array, Array]:
    xp = namespace(rows)
    pairs = zip(tables, tile.table_rows, strict=True)
    design, *others = (xp.take(table, chosen, axis=0) for table, chosen in pairs)
    for factor in others:
        design = factor @ design
    design = xp.reshape(design, (*tile.values.shape, -1))
    residuals = tile.values - (design @ rows[:, :, None])[:, :, 0]
    conjugate = conj(design)
    return (
        xp.matrix_transpose(design) @ conjugate,
        (residuals[:, None, :] @ conjugate)[:, 0, :],
        xp.sum(xp.abs(residuals) ** 2, axis=1),
    )
