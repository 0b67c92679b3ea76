"""The ways to make a `RingOperator` from matrices."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Self, Unpack, overload

import trring_backends as backends
from trring._base.arguments import as_shape
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.options import SearchOptions
from trring._base.tracing import eager_if_needed, require_untraced
from trring._cores.operators import unflattened
from trring._kernels.dispatch import hosted
from trring._operator.matrix import interleaved
from trring._operator.terms import Term, cores_from_sparse, cores_from_terms
from trring._svd.auto import searched
from trring._svd.checked import checked_candidate
from trring._svd.problem import Problem
from trring._values.compressed import Compressed
from trring._values.container import adopt
from trring_backends import Array, Device, DType


class OperatorConstructors(Compressed):
    """The class methods of `RingOperator`."""

    @classmethod
    def from_kronecker(cls, factors: Iterable[Array]) -> Self:
        """Make the operator of rank 1 that applies matrix ``k`` along axis ``k``.

        Examples
        --------
        >>> a, b = np.arange(4.0).reshape(2, 2), np.ones((3, 4))
        >>> np.array_equal(tr.RingOperator.from_kronecker([a, b]).full(), np.kron(a, b))
        True
        """
        factors = adopt(factors, "factor")
        for k, factor in enumerate(factors):
            if factor.ndim != 2:
                raise ValueError(f"Factor {k} has shape {tuple(factor.shape)}. Pass matrices.")
        return cls._of(factor[None, :, :, None] for factor in factors)

    @classmethod
    @eager_if_needed
    def from_terms(
        cls,
        shape: Sequence[int],
        terms: Iterable[Term],
        *,
        dtype: DType = None,
        backend: Any = None,
        device: Device = None,
    ) -> Self:
        """Make a sum of products of local matrices, exact up to rounding.

        The result is the train of least ranks, or a ring if the terms that wrap round make that
        smaller. It is found on the host, so it cannot be traced or differentiated.

        Parameters
        ----------
        shape : sequence of int
            The shape of the rings that the operator takes and gives.
        terms : iterable of (coefficient, {axis: matrix})
            Each matrix is square, and dense or sparse. An axis that is not named gets the identity.
        dtype, backend, device : optional
            As for `random_ring`. By default they are those of the matrices, and a complex
            coefficient makes the dtype complex.

        Examples
        --------
        The Ising chain in a transverse field, with periodic ends:

        >>> x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> bonds = [(-1, {k: z, (k + 1) % 6: z}) for k in range(6)]
        >>> field = [(0.5, {k: x}) for k in range(6)]
        >>> tr.RingOperator.from_terms((2,) * 6, bonds + field).ranks
        (2, 3, 3, 3, 3, 3)
        """
        return cls._of(cores_from_terms(as_shape(shape), terms, dtype, backend, device))

    @classmethod
    @eager_if_needed
    def from_sparse(
        cls,
        matrix: Any,
        row_shape: Sequence[int],
        column_shape: Sequence[int] | None = None,
        *,
        dtype: DType = None,
        backend: Any = None,
        device: Device = None,
    ) -> Self:
        """Convert a SciPy sparse matrix to the train of least ranks, exact up to rounding.

        The shapes are as for `from_dense`, and the options as for `from_terms`. Only the stored
        entries are read. `round` lowers the ranks further, to a tolerance.

        Examples
        --------
        >>> from scipy.sparse import eye_array
        >>> tr.RingOperator.from_sparse(eye_array(10**4, k=1), (10, 10, 10, 10)).ranks
        (1, 2, 2, 2)
        """
        if not hasattr(matrix, "tocoo"):
            raise TypeError(
                f"matrix must be a SciPy sparse matrix, not {type(matrix).__name__}. "
                "Compress a dense one with RingOperator.from_dense."
            )
        rows, columns = _as_sides(matrix, row_shape, column_shape)
        return cls._of(cores_from_sparse(matrix, rows, columns, dtype, backend, device))

    @overload
    @classmethod
    def from_dense(
        cls,
        matrix: Array,
        row_shape: Sequence[int],
        column_shape: Sequence[int] | None = None,
        *,
        return_info: Literal[False] = False,
        **options: Unpack[SearchOptions],
    ) -> Self: ...
    @overload
    @classmethod
    def from_dense(
        cls,
        matrix: Array,
        row_shape: Sequence[int],
        column_shape: Sequence[int] | None = None,
        *,
        return_info: Literal[True],
        **options: Unpack[SearchOptions],
    ) -> tuple[Self, Info]: ...
    @overload
    @classmethod
    def from_dense(
        cls,
        matrix: Array,
        row_shape: Sequence[int],
        column_shape: Sequence[int] | None = None,
        *,
        return_info: bool,
        **options: Unpack[SearchOptions],
    ) -> Self | tuple[Self, Info]: ...
    @classmethod
    @front_door
    def from_dense(
        cls,
        matrix: Array,
        row_shape: Sequence[int],
        column_shape: Sequence[int] | None = None,
        *,
        return_info: bool = False,
        **options: Unpack[SearchOptions],
    ) -> Self | tuple[Self, Info]:
        """Compress a matrix, as `decompose` does an array.

        Parameters
        ----------
        matrix : array of shape (prod(row_shape), prod(column_shape))
        row_shape, column_shape : sequence of int
            The shapes of the rings that the operator gives and takes. By default they are equal.
        rtol, max_rank, max_time, seed, progress, backend, device, return_info : optional
            As for `decompose`, in the Frobenius norm.

        Examples
        --------
        >>> tr.RingOperator.from_dense(np.tri(64), (4, 4, 4)).ranks
        (1, 2, 2)
        """
        call = Call("from_dense", return_info, **options)
        rows, columns = _as_sides(matrix := call.dense(matrix), row_shape, column_shape)
        require_untraced([matrix], "from_dense")
        with call.running(matrix):
            x = interleaved(hosted(backends.get(matrix).detach(matrix)), rows, columns)
            ring = searched(problem := Problem.of(x, call.goal, probed=True), call.report)
            ring, error = checked_candidate(
                problem, ring, call.goal.rtol, matrix, measure=return_info
            )
            return call.result(cls._of(unflattened(ring.cores, rows)), error, "auto", **ring.start)


def _as_sides(
    matrix: Any, row_shape: Sequence[int], column_shape: Sequence[int] | None
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    rows = as_shape(row_shape)
    columns = rows if column_shape is None else as_shape(column_shape)
    if len(rows) != len(columns) or matrix.shape != (math.prod(rows), math.prod(columns)):
        raise ValueError(
            f"A matrix of shape {tuple(matrix.shape)} does not split into rows {rows} and "
            f"columns {columns}. They need equally many axes, and those two products."
        )
    return rows, columns
