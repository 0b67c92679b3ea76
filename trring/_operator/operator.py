"""The `RingOperator` type."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Self, TypeVar, Unpack, overload

import trring_backends as backends
from trring._base.arguments import as_integer
from trring._base.arrays import namespace, rotated, size
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.inputs import promoted, require_together
from trring._base.options import RoundOptions, RtolOptions, TimedOptions
from trring._base.tiles import Tile
from trring._cores.contraction import Cores
from trring._cores.factored import computed_on_host
from trring._cores.means import expectation
from trring._cores.operators import (
    applied,
    as_matrix,
    exact_product,
    flattened,
    rows_of,
    unflattened,
)
from trring._operator import dense_product
from trring._operator.constructors import OperatorConstructors
from trring._operator.matrix import digits, matrix_tile
from trring._ring.ring import TensorRing, require_closed_chain, require_ring
from trring._values.compressed import abridged
from trring._values.container import Container, adopt, listed, scoped
from trring._values.indices import AxisChange, expanded_index, indexed
from trring_backends import Array

Operand = TypeVar("Operand", TensorRing, "RingOperator")


class RingOperator(OperatorConstructors):
    """A matrix that acts on rings, stored as a closed chain of cores.

    The entry in row ``(i, j, ...)`` and column ``(k, l, ...)`` is the trace of
    ``cores[0][:, i, k, :] @ cores[1][:, j, l, :] @ ...``. Operators are immutable. ``op @ ring``
    and ``op @ op`` are exact, and multiply the ranks; ``+``, ``-`` and ``*`` work as for rings.
    ``op @ array`` is ``op.full() @ array``, for which the matrix is not formed.

    An index or an ``axis`` is the matrix's. A whole row or column, or a sum of them, is a ring.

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

    _noun, _shows_ratio = "operator", False

    def __init__(self, cores: Iterable[Array]) -> None:
        cores = adopt(given := listed(cores))
        require_closed_chain(cores, ("left rank", "rows", "columns", "right rank"))
        self._assign(cores)
        self._share(given)

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of the rings that the operator gives."""
        return rows_of(self._cores)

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
        return as_matrix(self._flat().full(), self.row_shape, self.column_shape)

    @overload
    def round(
        self,
        rtol: float | None = None,
        *,
        return_info: Literal[False] = False,
        **options: Unpack[RoundOptions],
    ) -> Self: ...
    @overload
    def round(
        self,
        rtol: float | None = None,
        *,
        return_info: Literal[True],
        **options: Unpack[RoundOptions],
    ) -> tuple[Self, Info]: ...
    @overload
    def round(
        self, rtol: float | None = None, *, return_info: bool, **options: Unpack[RoundOptions]
    ) -> Self | tuple[Self, Info]: ...
    @front_door
    def round(
        self,
        rtol: float | None = None,
        *,
        ranks: int | Sequence[int] | None = None,
        method: str = "sweep",
        return_info: bool = False,
        **options: Unpack[TimedOptions],
    ) -> Self | tuple[Self, Info]:
        """Lower the ranks as `TensorRing.round` does, with ``rtol`` in the Frobenius norm."""
        found = self._flat().round(
            rtol, ranks=ranks, method=method, return_info=return_info, **options
        )
        if isinstance(found, tuple):
            return self._from_flat(found[0]), found[1]
        return self._from_flat(found)

    def roll(self, k: int) -> "RingOperator":
        """Rotate the axes, so that ``op.roll(k) @ x.roll(k)`` is ``(op @ x).roll(k)``."""
        return self._of(rotated(self._cores, as_integer(k, "k")))

    @property
    @scoped
    def T(self) -> "RingOperator":
        """The transpose, which is not conjugated."""
        xp = namespace(self._cores[0])
        return self._of(xp.moveaxis(core, 1, 2) for core in self._cores)

    def adjoint(self) -> "RingOperator":
        """Return the conjugate transpose."""
        return self.conj().T

    @scoped
    def diagonal(self) -> TensorRing:
        """Return the diagonal, as a ring of the same ranks. `diag` goes the other way.

        Examples
        --------
        >>> tr.laplacian((2, 2)).diagonal().full()
        array([[-4., -4.],
               [-4., -4.]])
        """
        pairs = zip(flattened(require_square(self).cores), self.row_shape, strict=True)
        return TensorRing._of(core[:, :: n + 1, :] for core, n in pairs)

    def trace(self) -> Array:
        """Return the sum of the `diagonal`, as a 0-d array."""
        return self.diagonal().sum()

    @scoped
    def expectation(self, ring: TensorRing) -> Array:
        """Return ``vdot(ring, op @ ring) / vdot(ring, ring)``, without forming the product.

        Examples
        --------
        >>> float(tr.laplacian((4, 4)).expectation(tr.decompose(np.ones((4, 4)))).round(12))
        -1.0
        """
        operator, state = require_square(self)._factors(require_ring(ring, "ring"))
        return computed_on_host(expectation, flattened(state), operator)

    def as_linear_operator(self) -> Any:
        """Return a ``scipy.sparse.linalg.LinearOperator``, for SciPy's iterative methods.

        It takes and gives NumPy arrays. Each product is ``op @ array``, on the operator's device.

        Examples
        --------
        >>> from scipy.sparse.linalg import cg
        >>> op = -tr.laplacian((8, 8, 8))
        >>> x, failed = cg(op.as_linear_operator(), np.ones(512), rtol=1e-10)
        >>> np.allclose(op @ x, 1)
        True
        """
        return dense_product.linear_operator(self._cores, self.adjoint().cores)

    def __add__(self, other: Any) -> Self:
        # The built-in sum starts from 0. Any other number could mean a multiple of the identity.
        is_zero = isinstance(other, int) and other == 0
        return (
            super().__add__(other) if is_zero or isinstance(other, RingOperator) else NotImplemented
        )

    def __mul__(self, other: Any) -> Self:
        if isinstance(other, TensorRing):
            raise TypeError("* multiplies entry by entry. To apply an operator, write op @ ring.")
        return super().__mul__(other)

    @scoped
    def __getitem__(self, key: Any) -> Any:
        """Return an entry of the matrix, or a whole row or column as a ring."""
        items = expanded_index(key, 2)
        is_whole = [isinstance(item, slice) and item == slice(None) for item in items]
        if len(items) > 2 or not all(
            w or hasattr(i, "__index__") for w, i in zip(is_whole, items, strict=True)
        ):
            raise IndexError(
                f"An operator's row and column are each an integer or ':', unlike {key!r}. "
                "For any other part of the matrix, call .full()."
            )
        sides = zip(items, is_whole, (self.row_shape, self.column_shape), strict=True)
        return self._by_side(
            *(indexed(() if w else digits(i, shape), shape) for i, w, shape in sides)
        )

    @overload
    def __matmul__(self, other: TensorRing) -> TensorRing: ...
    @overload
    def __matmul__(self, other: "RingOperator") -> "RingOperator": ...
    @overload
    def __matmul__(self, other: Array) -> Array: ...
    def __matmul__(self, other: Any) -> Any:
        with backends.get(self._cores[0]).scope(self._cores[0]):
            if backends.find(other):
                return dense_product.times_dense(self._cores, other)
            return self._result(other, exact_product(*self._factors(other)))

    @overload
    def apply(
        self, other: Operand, *, return_info: Literal[False] = False, **options: Unpack[RtolOptions]
    ) -> Operand: ...
    @overload
    def apply(
        self, other: Operand, *, return_info: Literal[True], **options: Unpack[RtolOptions]
    ) -> tuple[Operand, Info]: ...
    @overload
    def apply(
        self, other: Operand, *, return_info: bool, **options: Unpack[RtolOptions]
    ) -> Operand | tuple[Operand, Info]: ...
    @front_door
    def apply(
        self, other: Operand, *, return_info: bool = False, **options: Unpack[RtolOptions]
    ) -> Operand | tuple[Operand, Info]:
        """Return ``(self @ other).round(rtol, max_rank=max_rank)``, rounding as it goes.

        The exact product, whose ranks are those of the two multiplied, is never held whole. The
        options are those of `TensorRing.round`.

        Examples
        --------
        >>> x = tr.random_ring((8, 8, 8), ranks=(1, 2, 2))
        >>> (tr.identity(x.shape) + tr.identity(x.shape)).apply(x, rtol=1e-10).ranks
        (1, 2, 2)
        """
        call = Call("apply", return_info, **options)
        left, right = self._placed(call)._factors(
            other._placed(call) if isinstance(other, Container) else other
        )
        with call.running(left[0]):
            ring = applied(left, right, call)
            call.report(sum(map(size, ring.cores)), ring.relative_error)
            return call.result(self._result(other, ring.cores), ring.relative_error)

    def _flat(self) -> TensorRing:
        return TensorRing._of(flattened(self._cores))

    def _from_flat(self, flat: TensorRing) -> Self:
        return self._of(unflattened(flat.cores, self.row_shape))

    def _summary(self) -> dict[str, str]:
        shapes = {"rows": self.row_shape, "columns": self.column_shape, "ranks": self.ranks}
        return {name: abridged(values) for name, values in shapes.items()}

    def _tile(self, tile: Tile) -> Array:
        return matrix_tile(self._cores, tile)

    def _rebalanced(self) -> Self:
        return self._from_flat(self._flat()._rebalanced())

    def _ones(self) -> Self:
        return self._from_flat(self._flat()._ones())

    def _plus(self, other: Self) -> Self:
        return self._from_flat(self._flat()._plus(other._flat()))

    def _times(self, other: Self) -> Self:
        return self._from_flat(self._flat()._times(other._flat()))

    def _scaled_norm(self) -> tuple[Array, Array]:
        return self._flat()._scaled_norm()

    def _vdot(self, other: Self) -> Array:
        return self._flat()._vdot(other._flat())

    def _relative_error(self, exact: Self) -> float:
        return self._flat()._relative_error(exact._flat())

    def _changed(self, changes: Sequence[AxisChange]) -> Any:
        # A sum over the rows is one over every axis of the rows.
        return self._by_side(*([change] * len(self._cores) for change in changes))

    def _by_side(self, rows: Sequence[AxisChange], columns: Sequence[AxisChange]) -> Any:
        """Change the axes of the rows and of the columns. Each side goes whole, or stays."""
        if not (rows[0].is_dropped or columns[0].is_dropped):
            return self
        changes = zip(self._rebalanced()._cores, rows, columns, strict=True)
        cores = [column.apply(row.apply(core, 1), 2) for core, row, column in changes]
        ring = TensorRing._of(flattened(cores))
        return ring.sum() if rows[0].is_dropped and columns[0].is_dropped else ring

    def _require_same_shape(self, other: Self) -> None:
        if (self.row_shape, self.column_shape) != (other.row_shape, other.column_shape):
            raise ValueError(
                f"The first operator maps shape {self.column_shape} to {self.row_shape} but the "
                f"second maps {other.column_shape} to {other.row_shape}. The shapes must be equal."
            )

    def _factors(self, other: Any) -> tuple[Cores, Cores]:
        """Check what the operator is applied to, and return the two lists of four-axis cores."""
        if not isinstance(other, TensorRing | RingOperator):
            raise TypeError(
                f"An operator acts on a TensorRing or a RingOperator, not {type(other).__name__}. "
                "Compress a dense array with trring.decompose, or write op @ array."
            )
        if (shape := rows_of(other.cores)) != self.column_shape:
            raise ValueError(
                f"The operator takes shape {self.column_shape} but is applied to shape {shape}."
            )
        require_together(self._cores[0], other.cores[0], ("The operator", "its operand"))
        return promoted(self._cores, unflattened(other.cores, shape))

    def _result(self, operand: Operand, cores: Cores) -> Operand:
        if isinstance(operand, TensorRing):
            return TensorRing._of(cores)
        return self._of(unflattened(cores, self.row_shape))


def require_square(op: Any) -> RingOperator:
    """Refuse anything but an operator that maps a shape to itself."""
    if not isinstance(op, RingOperator):
        raise TypeError(
            f"op must be a RingOperator, not {type(op).__name__}. "
            "Compress a matrix with RingOperator.from_dense."
        )
    if op.row_shape != op.column_shape:
        raise ValueError(
            f"op maps shape {op.column_shape} to {op.row_shape}. It must map a shape to itself."
        )
    return op
