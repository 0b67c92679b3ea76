"""Products of operators, on cores of shape (left rank, rows, columns, right rank).

A ring takes part as an operator of one column.
"""

import math
import operator
from collections.abc import Iterator, Sequence

import trring_backends as backends
from trring._base.arrays import Lazy, fused, namespace, rotated
from trring._base.inputs import require_memory
from trring._base.integers import thinnest
from trring._base.tiles import Tile
from trring._base.tracing import require_untraced
from trring._cores.balancing import rebalanced
from trring._cores.contraction import Cores, storage_of
from trring._cores.evaluation import full
from trring._cores.factored import Goal, OfRings, Rounded, absorb_core, checked_ring
from trring._cores.rounding import round_open
from trring._cores.sweep import at_most
from trring_backends import Array, Backend


def rows_of(cores: Cores) -> tuple[int, ...]:
    """Return the number of rows of each core. For a ring's cores, that is its shape."""
    return tuple(int(core.shape[1]) for core in cores)


def flattened(cores: Cores) -> list[Array]:
    """Return the cores of the ring whose every axis runs over a row and a column index."""
    xp = namespace(cores[0])
    return [xp.reshape(core, (core.shape[0], -1, core.shape[-1])) for core in cores]


def unflattened(cores: Cores, rows: tuple[int, ...]) -> list[Array]:
    """Undo `flattened`."""
    xp, pairs = namespace(cores[0]), zip(cores, rows, strict=True)
    return [xp.reshape(core, (core.shape[0], n, -1, core.shape[-1])) for core, n in pairs]


def interleaved(matrix: Array, rows: tuple[int, ...], columns: tuple[int, ...]) -> Array:
    """Rearrange a matrix as the dense form of its `flattened` ring."""
    xp, sizes = namespace(matrix), list(map(operator.mul, rows, columns))
    # One pair of axes moves at a time, since some devices limit how many an array can have.
    for k in range(len(rows) - 1):
        shape = (-1, math.prod(rows[k + 1 :]), columns[k], math.prod(columns[k + 1 :]))
        matrix = xp.moveaxis(xp.reshape(matrix, shape), 1, 2)
    return xp.reshape(matrix, tuple(sizes))


def as_matrix(dense: Array, rows: tuple[int, ...], columns: tuple[int, ...]) -> Array:
    """Undo `interleaved`."""
    xp = namespace(dense)
    for k in reversed(range(len(rows) - 1)):
        shape = (-1, columns[k], math.prod(rows[k + 1 :]), math.prod(columns[k + 1 :]))
        dense = xp.moveaxis(xp.reshape(dense, shape), 1, 2)
    return xp.reshape(dense, (math.prod(rows), -1))


def digits(index: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Split the number of a row or column, which may be beyond 64 bits, into one for each axis."""
    index, count = operator.index(index), math.prod(shape)
    if not -count <= index < count:
        raise IndexError(f"Index {index} is out of range for {count} rows or columns.")
    return tuple(index // math.prod(shape[k + 1 :]) % n for k, n in enumerate(shape))


def matrix_tile(cores: Cores, tile: Tile) -> Array:
    """Form some neighbouring rows and columns of the matrix."""
    xp = namespace(cores[0])

    def block(rows: Tile, columns: Tile) -> Array:
        parts = [core[:, i, j, :] for core, i, j in zip(cores, rows, columns, strict=True)]
        return as_matrix(full(flattened(parts)), rows_of(parts), tuple(p.shape[2] for p in parts))

    rows, columns = (
        list(_boxes(span.start, span.stop, [core.shape[side] for core in cores]))
        for side, span in enumerate(tile, 1)
    )
    return xp.concat([xp.concat([block(i, j) for j in columns], axis=1) for i in rows])


def _boxes(start: int, stop: int, shape: list[int]) -> Iterator[Tile]:
    """Cover a range of flat indices, in order, with few products of one slice for each axis."""
    steps = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    while start < stop:
        axis = next(k for k, step in enumerate(steps) if start % step == 0 and step <= stop - start)
        *fixed, first = digits(start, tuple(shape))[: axis + 1]
        count = min((stop - start) // steps[axis], shape[axis] - first)
        whole = (slice(0, n) for n in shape[axis + 1 :])
        yield (*(slice(i, i + 1) for i in fixed), slice(first, first + count), *whole)
        start += count * steps[axis]


def _is_tracked(left: Cores, right: Cores) -> bool:
    """Tell whether the product is traced, or may be differentiated."""
    return any(map(backends.get(left[0]).is_tracked, (*left, *right)))


def product_ranks(left: Cores, right: Cores) -> list[int]:
    """Return the ranks of the exact product."""
    return [a.shape[0] * b.shape[0] for a, b in zip(left, right, strict=True)]


def exact_product(left: Cores, right: Cores) -> list[Array]:
    """Return the flattened cores of ``left @ right``."""
    shape = [a.shape[1] * b.shape[2] for a, b in zip(left, right, strict=True)]
    entries = storage_of(shape, product_ranks(left, right))
    require_memory(left[0], entries, "The exact product", "Use .apply, which rounds as it goes.")
    return list(map(_product_core, _rebalanced(left), _rebalanced(right)))


def rounded_product(left: Cores, right: Cores, goal: Goal) -> Rounded:
    """Round `exact_product`, of which only one core at a time exists."""
    return _rounded(ProductCores([*left, *right]).rebalanced(), goal)


def _rounded(both: Cores, goal: Goal) -> Rounded:
    left, right = _halves(both)
    bond = thinnest(product_ranks(left, right))
    a, b = rotated(left, bond), rotated(right, bond)
    cores = Lazy(len(a), lambda k: _product_core(a[k], b[k]))
    return round_open(cores, goal, _is_tracked(left, right)).rolled(-bond)


def applied(left: Cores, right: Cores, goal: Goal) -> Cores:
    """Take the `rounded_product` as a user asked, with every check and warning."""
    if goal.rtol is None and goal.max_rank and _is_tracked(left, right):
        return at_most(exact_product(left, right), [goal.max_rank] * len(left))
    require_untraced([*left, *right], "Rounding to a tolerance")
    return checked_ring(ProductCores([*left, *right]).balanced(), _rounded, goal).cores


class ProductCores(OfRings):
    """The cores of two operators, one after the other, as their product."""

    @property
    def open_ranks(self) -> Sequence[float]:
        return product_ranks(*_halves(self.arrays))

    def absorb(self, state: Array | None, axis: int, is_last: bool) -> Array:
        left, right = self.arrays[axis], self.arrays[len(self.arrays) // 2 + axis]
        return absorb_core(state, _product_core(left, right), is_last)

    def rebalanced(self) -> Cores:
        return [core for operator in _halves(self.arrays) for core in _rebalanced(operator)]


def _halves(both: Cores) -> tuple[Cores, Cores]:
    cores = list(both)
    return cores[: len(cores) // 2], cores[len(cores) // 2 :]


def _rebalanced(cores: Cores) -> Cores:
    return unflattened(rebalanced(flattened(cores)), rows_of(cores))


@fused
def _product_core(backend: Backend, a: Array, b: Array) -> Array:
    xp, (ra, rows, inner, sa), (rb, _, columns, sb) = backend.xp, a.shape, b.shape
    a = xp.reshape(xp.matrix_transpose(a), (ra, 1, rows * sa, inner))
    product = xp.reshape(a @ xp.reshape(b, (rb, inner, -1)), (ra * rb, rows, sa, columns, sb))
    return xp.reshape(xp.moveaxis(product, 2, 3), (ra * rb, rows * columns, sa * sb))
