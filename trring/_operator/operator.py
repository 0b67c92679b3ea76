"""The `RingOperator` type."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar, overload

import trring_backends as backends
from trring._cores.arithmetic import promoted
from trring._cores.contraction import Cores
from trring._cores.factored import Goal
from trring._kernels.arguments import as_integer, as_max_rank, as_rtol, as_shape
from trring._kernels.arrays import conj, namespace, rotated
from trring._kernels.container import Container, adopt, scoped
from trring._kernels.effort import Deadline
from trring._kernels.inputs import as_dense, require_together, require_untraced
from trring._kernels.progress import progress_bar
from trring._operator import product
from trring._ring.ring import TensorRing, abridged, require_closed_chain
from trring._svd.auto import searched
from trring._svd.problem import scaled_problem
from trring._svd.result import finished
from trring_backends import Array, dtype_name

Operand = TypeVar("Operand", TensorRing, "RingOperator")


class RingOperator(Container):
    """A matrix that acts on rings, stored as a closed chain of cores.

    The entry in row ``(i, j, ...)`` and column ``(k, l, ...)`` is the trace of
    ``cores[0][:, i, k, :] @ cores[1][:, j, l, :] @ ...``. Operators are immutable. ``op @ ring``
    and ``op @ op`` are exact, and multiply the ranks; ``+``, ``-`` and ``*`` work as for rings.

    Parameters
    ----------
    cores : sequence of arrays
        Core ``k`` has shape ``(ranks[k], row_shape[k], column_shape[k], ranks[(k + 1) % d])``.

    Examples
    --------
    >>> op = tr.identity((8, 8, 8)) - 0.1 * tr.laplacian((8, 8, 8))
    >>> op.round()
    RingOperator(rows=(8, 8, 8), columns=(8, 8, 8), ranks=(1, 2, 2), dtype=float64, storage=512)
    >>> (op @ tr.random_ring((8, 8, 8), ranks=2)).ranks
    (2, 6, 6)
    """

    def __init__(self, cores: Iterable[Array]) -> None:
        cores = adopt(cores)
        require_closed_chain(cores, ("left rank", "rows", "columns", "right rank"))
        self._assign(cores)

    @classmethod
    def from_kronecker(cls, factors: Iterable[Array]) -> "RingOperator":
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
    def from_dense(
        cls,
        matrix: Array,
        row_shape: Sequence[int],
        column_shape: Sequence[int] | None = None,
        *,
        rtol: float | None = None,
        max_rank: int | None = None,
        max_time: float | None = None,
    ) -> "RingOperator":
        """Compress a matrix, as `decompose` does an array.

        Parameters
        ----------
        matrix : array of shape (prod(row_shape), prod(column_shape))
        row_shape, column_shape : sequence of int
            The shapes of the rings that the operator gives and takes. By default they are equal.
        rtol, max_rank, max_time : optional
            As for `decompose`, in the Frobenius norm.

        Examples
        --------
        >>> tr.RingOperator.from_dense(np.tri(64), (4, 4, 4)).ranks
        (1, 2, 2)
        """
        rtol, max_rank, matrix = as_rtol(rtol), as_max_rank(max_rank), as_dense(matrix)
        rows = as_shape(row_shape)
        columns = rows if column_shape is None else as_shape(column_shape)
        if len(rows) != len(columns) or matrix.shape != (math.prod(rows), math.prod(columns)):
            raise ValueError(
                f"A matrix of shape {tuple(matrix.shape)} does not split into rows {rows} and "
                f"columns {columns}. They need equally many axes, and those two products."
            )
        require_untraced([matrix], "from_dense")
        backend = backends.get(matrix)
        with backend.scope(matrix), progress_bar(False, "") as report:
            x = product.interleaved(backend.detach(matrix), rows, columns)
            problem, exponent = scaled_problem(x, rtol, max_rank, 0, Deadline(max_time))
            cores, _ = finished(problem, exponent, searched(problem, report), rtol, "auto", False)
            return cls._of(product.unflattened(cores, rows))

    def __repr__(self) -> str:
        return (
            f"RingOperator(rows={abridged(self.row_shape)}, columns={abridged(self.column_shape)}, "
            f"ranks={abridged(self.ranks)}, dtype={dtype_name(self.dtype)}, storage={self.storage})"
        )

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of the rings that the operator gives."""
        return product.rows_of(self._cores)

    @property
    def column_shape(self) -> tuple[int, ...]:
        """The shape of the rings that the operator takes."""
        return tuple(int(core.shape[2]) for core in self._cores)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the dense matrix."""
        return math.prod(self.row_shape), math.prod(self.column_shape)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each bond. Bond ``k`` enters core ``k``."""
        return tuple(int(core.shape[0]) for core in self._cores)

    @scoped
    def full(self) -> Array:
        """Form the dense matrix, which acts on arrays flattened in row-major order."""
        return product.as_matrix(self._flat().full(), self.row_shape, self.column_shape)

    def norm(self) -> Array:
        """Return the Frobenius norm, as a real 0-d array."""
        return self._flat().norm()

    def round(self, rtol: float | None = None, **options: Any) -> "RingOperator":
        """Lower the ranks as `TensorRing.round` does, with ``rtol`` in the Frobenius norm."""
        return self._like(self._flat().round(rtol, **options))

    def roll(self, k: int) -> "RingOperator":
        """Rotate the axes, so that ``op.roll(k) @ x.roll(k)`` is ``(op @ x).roll(k)``."""
        return self._of(rotated(self._cores, as_integer(k, "k")))

    @scoped
    def adjoint(self) -> "RingOperator":
        """Return the conjugate transpose."""
        xp = namespace(self._cores[0])
        return self._of(xp.moveaxis(conj(core), 1, 2) for core in self._cores)

    def __add__(self, other: "RingOperator") -> "RingOperator":
        if isinstance(other, RingOperator):
            return self._like(self._flat() + self._flat_beside(other))
        # The built-in sum starts from 0. Any other number could mean a multiple of the identity.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    __radd__ = __add__

    def __sub__(self, other: "RingOperator") -> "RingOperator":
        return self + -other if isinstance(other, RingOperator) else NotImplemented

    def __neg__(self) -> "RingOperator":
        return self * -1

    def __mul__(self, other: Any) -> "RingOperator":
        if isinstance(other, TensorRing):
            raise TypeError("* multiplies entry by entry. To apply an operator, write op @ ring.")
        factor = self._flat_beside(other) if isinstance(other, RingOperator) else other
        return self._like(self._flat().__mul__(factor))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "RingOperator":
        return self._like(self._flat().__truediv__(other))

    @overload
    def __matmul__(self, other: TensorRing) -> TensorRing: ...
    @overload
    def __matmul__(self, other: "RingOperator") -> "RingOperator": ...
    def __matmul__(self, other: Any) -> Any:
        with backends.get(self._cores[0]).scope(self._cores[0]):
            return self._result(other, product.exact_product(*self._factors(other)))

    def apply(
        self, other: Operand, *, rtol: float | None = None, max_rank: int | None = None
    ) -> Operand:
        """Return ``(self @ other).round(rtol, max_rank=max_rank)``, rounding as it goes.

        The exact product, whose ranks are those of the two multiplied, is never held whole.

        Examples
        --------
        >>> x = tr.random_ring((8, 8, 8), ranks=(1, 2, 2))
        >>> (tr.identity(x.shape) + tr.identity(x.shape)).apply(x, rtol=1e-10).ranks
        (1, 2, 2)
        """
        goal = Goal(as_rtol(rtol), as_max_rank(max_rank))
        with backends.get(self._cores[0]).scope(self._cores[0]):
            return self._result(other, product.applied(*self._factors(other), goal))

    def _flat(self) -> TensorRing:
        return TensorRing._of(product.flattened(self._cores))

    def _like(self, flat: TensorRing) -> "RingOperator":
        if flat is NotImplemented:
            return NotImplemented  # type: ignore[no-any-return]
        return self._of(product.unflattened(flat.cores, self.row_shape))

    def _flat_beside(self, other: "RingOperator") -> TensorRing:
        if (self.row_shape, self.column_shape) != (other.row_shape, other.column_shape):
            raise ValueError(
                f"The first operator maps shape {self.column_shape} to {self.row_shape} but the "
                f"second maps {other.column_shape} to {other.row_shape}. The shapes must be equal."
            )
        require_together(self._cores[0], other._cores[0], ("The first operator", "the second"))
        return other._flat()

    def _factors(self, other: Any) -> tuple[Cores, Cores]:
        """Check what the operator is applied to, and return the two lists of four-axis cores."""
        if not isinstance(other, TensorRing | RingOperator):
            raise TypeError(
                f"An operator acts on a TensorRing or a RingOperator, not {type(other).__name__}. "
                "Compress a dense array with trring.decompose, or use op.full()."
            )
        if (shape := product.rows_of(other.cores)) != self.column_shape:
            raise ValueError(
                f"The operator takes shape {self.column_shape} but is applied to shape {shape}."
            )
        require_together(self._cores[0], other.cores[0], ("The operator", "its operand"))
        return promoted(self._cores, product.unflattened(other.cores, shape))

    def _result(self, operand: Operand, cores: Cores) -> Operand:
        if isinstance(operand, TensorRing):
            return TensorRing._of(cores)
        return self._of(product.unflattened(cores, self.row_shape))
