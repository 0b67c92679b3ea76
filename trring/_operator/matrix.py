"""The rows and columns of an operator's matrix, and where they lie in its cores."""

import math
import operator
from collections.abc import Iterator

from trring._base.arrays import namespace
from trring._base.tiles import Tile
from trring._cores.contraction import Cores
from trring._cores.evaluation import full
from trring._cores.operators import as_matrix, flattened, rows_of
from trring_backends import Array


def interleaved(matrix: Array, rows: tuple[int, ...], columns: tuple[int, ...]) -> Array:
    """Rearrange a matrix as the dense form of its `flattened` ring."""
    xp, sizes = namespace(matrix), list(map(operator.mul, rows, columns))
    # One pair of axes moves at a time, since some devices limit how many an array can have.
    for k in range(len(rows) - 1):
        shape = (-1, math.prod(rows[k + 1 :]), columns[k], math.prod(columns[k + 1 :]))
        matrix = xp.moveaxis(xp.reshape(matrix, shape), 1, 2)
    return xp.reshape(matrix, tuple(sizes))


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
