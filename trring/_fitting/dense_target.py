"""A dense array as the target of a fit."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

from trring._base.arrays import adjoint, conj, fused, rotated
from trring._base.integers import thinnest
from trring._check.tally import dense_error
from trring._cores.contraction import Cores, merge, ranks_of, shape_of
from trring._cores.evaluation import ring_tile
from trring._fitting.environments import as_rows
from trring._kernels.unfolding import unfold
from trring_backends import Array, Backend

# Reading or writing an entry takes about as long as this many multiplications inside a matmul.
_MEMORY_WORK = 12


class DenseTarget:
    """Projects an array on every core of a sweep, reading it only twice.

    The ring is cut into two arcs. The array is contracted with one arc, which leaves a small block
    that serves all the cores of the other; that block is halved in turn, down to single cores.
    """

    def __init__(self, x: Array, norm_squared: float) -> None:
        self.norm_squared = norm_squared
        self._x = x
        self._shape = tuple(x.shape)
        self._shift, self._rolled = 0, x

    def projections(self, cores: Cores, shift: int) -> Iterator[Array]:
        if shift != self._shift:
            self._shift, self._rolled = shift, unfold(self._x, self._shape, shift)
        _, cut = _cheapest_cut(shape_of(cores), ranks_of(cores))
        x, d = self._rolled, len(cores)
        yield from _halve(_without_arc(x, list(cores[cut:]), False), cores, 0, cut)
        yield from _halve(_without_arc(x, list(cores[:cut]), True), cores, cut, d)

    def squared_error(self, cores: Cores) -> float:
        return dense_error(partial(ring_tile, cores), self._x) ** 2 * self.norm_squared

    def work(self, ranks: Sequence[int]) -> float:
        shift = thinnest(ranks)
        return _cheapest_cut(rotated(self._shape, shift), rotated(ranks, shift))[0]

    def error_work(self, ranks: Sequence[int]) -> float:
        return self.work(ranks) + 4.0 * _MEMORY_WORK * math.prod(self._shape)


def _cheapest_cut(shape: Sequence[int], ranks: Sequence[int]) -> tuple[float, int]:
    """Return the work of a sweep, and the bond at which to cut the ring besides bond 0."""

    def work(cut: int) -> float:
        width = ranks[0] * ranks[cut]
        arcs = [(shape[:cut], ranks[1:cut]), (shape[cut:], ranks[cut + 1 :])]
        inside = sum(
            math.prod(sizes) * width * 3 * (max(bonds, default=0) + 2 * _MEMORY_WORK)
            for sizes, bonds in arcs
        )
        return 2.0 * math.prod(shape) * (width + _MEMORY_WORK) + inside

    return min((work(cut), cut) for cut in range(1, len(shape)))


def _halve(block: Array, cores: Cores, start: int, stop: int) -> Iterator[Array]:
    """Yield the projections of an arc, from a block with the shape of its merged cores."""
    if stop - start == 1:
        yield as_rows(block)
        return
    middle = (start + stop) // 2
    yield from _halve(_first_half(block, list(cores[middle:stop])), cores, start, middle)
    yield from _halve(_second_half(block, list(cores[start:middle])), cores, middle, stop)


@fused
def _without_arc(backend: Backend, x: Array, cores: list[Array], is_head: bool) -> Array:
    """Contract the array with the cores of its first axes, or else of its last."""
    xp, arc = backend.xp, conj(merge(cores))
    right, n, left = arc.shape
    rows = xp.reshape(xp.permute_dims(arc, (2, 0, 1)), (-1, n))
    matrix = xp.reshape(x, (n, -1)) if is_head else xp.matrix_transpose(xp.reshape(x, (-1, n)))
    block = xp.matrix_transpose(xp.reshape(rows @ matrix, (left, right, -1)))
    # Flattening lays the block out once, where each of its two halves would otherwise copy it.
    return xp.reshape(xp.reshape(block, (-1,)), block.shape)


@fused
def _first_half(backend: Backend, block: Array, second: list[Array]) -> Array:
    xp, arc = backend.xp, merge(second)
    matrix = xp.reshape(arc, (arc.shape[0], -1))
    half = xp.reshape(block, (-1, matrix.shape[1])) @ adjoint(matrix)
    return xp.reshape(half, (block.shape[0], -1, arc.shape[0]))


@fused
def _second_half(backend: Backend, block: Array, first: list[Array]) -> Array:
    xp, arc = backend.xp, merge(first)
    matrix = xp.reshape(arc, (-1, arc.shape[2]))
    half = adjoint(matrix) @ xp.reshape(block, (matrix.shape[0], -1))
    return xp.reshape(half, (arc.shape[2], -1, block.shape[2]))
