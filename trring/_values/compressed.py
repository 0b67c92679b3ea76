"""What rings, networks, operators and batches can all do, derived from a few operations of each."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import trring_backends as backends
from trring._base.arrays import conj
from trring._base.inputs import promoted, require_together
from trring._base.scaling import scaled_log, times_power_of_two
from trring._base.tiles import Tile
from trring._values import numpy_protocols
from trring._values.container import Container, scoped
from trring._values.dask_array import to_dask
from trring._values.indices import Axes, AxisChange, indexed, summed
from trring._values.scalars import as_scalar, reciprocal, scale
from trring_backends import Array, dtype_name


class Compressed(Container, ABC):
    """An array that is stored as cores, and computed on as such."""

    #: What messages call a value of this type.
    _noun: str
    #: Whether ``repr`` gives the compression ratio.
    _shows_ratio = True

    __array__ = numpy_protocols.array
    __array_function__ = numpy_protocols.array_function
    __array_ufunc__ = numpy_protocols.array_ufunc

    # What each format supplies

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def _summary(self) -> dict[str, str]:
        """Describe the format and its ranks."""

    @abstractmethod
    def _tile(self, tile: Tile) -> Array:
        """Form one block of the dense array."""

    @abstractmethod
    def _rebalanced(self) -> Self:
        """Return the same value, in a gauge where no partial product leaves the dtype's range."""

    @abstractmethod
    def _ones(self) -> Self:
        """Return the value of this shape whose every entry is 1."""

    @abstractmethod
    def _plus(self, other: Self) -> Self: ...

    @abstractmethod
    def _times(self, other: Self) -> Self: ...

    @abstractmethod
    def _changed(self, changes: Sequence[AxisChange]) -> Any:
        """Index or sum. Return an array if no axis remains."""

    @abstractmethod
    def _scaled_norm(self) -> tuple[Array, Array]:
        """Return ``value, exponent``, such that the norm is ``value * 2**exponent``."""

    @abstractmethod
    def _vdot(self, other: Self) -> Array: ...

    @abstractmethod
    def _relative_error(self, exact: Self) -> Any: ...

    # What a format may refine

    @property
    def _dense_shape(self) -> tuple[int, ...]:
        """The shape of what `full` returns."""
        return self.shape

    def _in_format(self, other: Any) -> Self | None:
        """Return another value in this one's format, or None if it cannot be combined with it."""
        return other if isinstance(other, type(self)) else None

    def _operands(self, other: Any) -> tuple[Self, Self] | None:
        """Return the two operands of an entrywise operation, unless the other is no such thing."""
        return None if (other := self._in_format(other)) is None else (self, other)

    def _as_scalar(self, other: Any) -> Any:
        return as_scalar(other, self._cores[0])

    def _with_cores(self, cores: Sequence[Array]) -> Self:
        """Return the exact result of an operation that has changed no rank."""
        return self._of(cores, self._layout, [0 * array for array in self._extras])

    def _require_same_shape(self, other: Self) -> None:
        if self._dense_shape != other._dense_shape:
            raise ValueError(
                f"The first {self._noun} has shape {self._dense_shape} but the second has shape "
                f"{other._dense_shape}. The shapes must be equal."
            )

    def _reduced_whole(self, name: str, axis: Any, keepdims: bool) -> Any:
        """Return what NumPy's sum, mean or norm would of the dense array."""
        return self.norm() if name == "norm" else getattr(self, name)(axis, keepdims=keepdims)

    # What follows from those

    def __repr__(self) -> str:
        fields = self._fields().items()
        shown = (
            f"{name}={text}" for name, text in fields if self._shows_ratio or name != "compression"
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _repr_html_(self) -> str:
        fields = self._fields() | {
            "bytes": f"{self.nbytes:,}",
            "place": f"{backends.get(self._cores[0]).name}, {self.device}",
        }
        names, values = (
            "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in row)
            for tag, row in (("th", fields), ("td", fields.values()))
        )
        caption = f"<caption>{type(self).__name__}</caption>"
        return f"<table>{caption}<tr>{names}</tr><tr>{values}</tr></table>"

    def _fields(self) -> dict[str, str]:
        return self._summary() | {
            "dtype": dtype_name(self.dtype),
            "storage": str(self.storage),
            "compression": f"{self.compression_ratio:.3g}x",
        }

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries of the dense array."""
        return math.prod(self._dense_shape)

    @property
    def compression_ratio(self) -> float:
        """The entries of the dense array for each stored scalar."""
        try:
            return self.size / self.storage
        except OverflowError:
            return math.inf

    def _aligned(self, other: Self) -> tuple[Self, Self]:
        """Refuse two values that differ in shape, library or device, and give them one dtype."""
        self._require_same_shape(other)
        require_together(self._cores[0], other._cores[0], (f"The first {self._noun}", "the second"))
        first, second = promoted(self._cores, other._cores)
        return self._with_cores(first), other._with_cores(second)

    @scoped
    def __add__(self, other: Any) -> Self:
        if (terms := self._operands(other)) is None:
            if (scalar := self._as_scalar(other)) is None:
                return NotImplemented
            if isinstance(scalar, float) and scalar == 0:
                return self  # The built-in sum starts from 0.
            terms = self, self._ones()._scaled(scalar)
        return type(self)._plus(*terms[0]._aligned(terms[1]))

    def __radd__(self, other: Any) -> Self:
        return self.__add__(other)

    @scoped
    def __sub__(self, other: Any) -> Self:
        if (terms := self._operands(other)) is not None:
            return terms[0] + -terms[1]
        opposite = (-self).__add__(other)
        return NotImplemented if opposite is NotImplemented else -opposite

    def __rsub__(self, other: Any) -> Self:
        return (-self).__add__(other)

    @scoped
    def __neg__(self) -> Self:
        return self._with_cores(scale(self._cores, -1.0))

    def __pos__(self) -> Self:
        return self

    @scoped
    def __mul__(self, other: Any) -> Self:
        if (factors := self._operands(other)) is not None:
            return type(self)._times(*factors[0]._aligned(factors[1]))
        scalar = self._as_scalar(other)
        return NotImplemented if scalar is None else self._scaled(scalar)

    def __rmul__(self, other: Any) -> Self:
        return self.__mul__(other)

    @scoped
    def __truediv__(self, other: Any) -> Self:
        scalar = self._as_scalar(other)
        return NotImplemented if scalar is None else self._scaled(reciprocal(scalar))

    def _scaled(self, scalar: Any) -> Self:
        return self._with_cores(scale(self._rebalanced()._cores, scalar))

    @scoped
    def conj(self) -> Self:
        """Conjugate every entry."""
        return self._with_cores(list(map(conj, self._cores)))

    @scoped
    def __getitem__(self, key: Any) -> Any:
        """Index as in NumPy. The result is compressed too, or a 0-d array if no axis remains.

        One axis at a time may be indexed by a list. That axis keeps its place, whereas NumPy puts
        it first if a slice parts it from an integer, as in ``x[0, :, [1, 2]]``.
        """
        return self._changed(indexed(key, self.shape))

    @scoped
    def sum(self, axis: Axes = None, *, keepdims: bool = False) -> Any:
        """Sum over some axes, or all. The result is compressed too, or an array if none remains.

        With ``keepdims``, they stay with length 1.

        Examples
        --------
        >>> tr.random_ring((4, 5, 6), ranks=2).sum((0, -1)).shape
        (5,)
        """
        return self._changed(summed(axis, self.ndim, mean=False, keepdims=keepdims))

    @scoped
    def mean(self, axis: Axes = None, *, keepdims: bool = False) -> Any:
        """Average over some axes, or all, as `sum` adds."""
        return self._changed(summed(axis, self.ndim, mean=True, keepdims=keepdims))

    @scoped
    def norm(self) -> Array:
        """Return the Frobenius norm, as a real 0-d array; for a batch, that of each item.

        For a ring it is Algorithm 5 of Mickelin and Karaman, at a cost of O(d n r₀² r³), where r₀
        is the lowest rank. Where terms cancel, as in the difference of two close values, a dearer
        path keeps the result accurate; for a network, unless it is traced or tracks a gradient.

        Examples
        --------
        >>> x = tr.random_ring((4, 5, 6), ranks=3)
        >>> print(f"{(x - (1 + 1e-10) * x).norm() / x.norm():.2e}")
        1.00e-10
        """
        return times_power_of_two(*self._scaled_norm())

    @scoped
    def log_norm(self) -> Array:
        """Return the natural logarithm of `norm`, also where the norm itself would overflow."""
        return scaled_log(*self._scaled_norm())

    @scoped
    def _form_tile(self, tile: Tile) -> Array:
        return self._tile(tile)

    def to_dask(self, chunks: Any = "auto") -> Any:
        """Expand lazily to a Dask array, each chunk of which is formed from the cores on demand.

        ``chunks`` is anything that ``dask.array`` takes. This needs ``pip install ".[dask]"``.
        """
        return to_dask(self._form_tile, self._dense_shape, self._cores[0], chunks)


def in_one_format(first: Any, second: Any, names: tuple[str, str]) -> tuple[Any, Any]:
    """Bring two compressed values to one format, shape, place and dtype, or refuse them."""
    for value, name in zip((first, second), names, strict=True):
        if not isinstance(value, Compressed):
            raise TypeError(
                f"{name} must be a TensorRing or another compressed value, not "
                f"{type(value).__name__}. Compress a dense array with trring.decompose."
            )
    if (other := first._in_format(second)) is not None:
        return tuple(first._aligned(other))
    if (other := second._in_format(first)) is not None:
        return tuple(other._aligned(second))
    raise TypeError(
        f"{names[0]} is a {type(first).__name__} but {names[1]} is a {type(second).__name__}, "
        "and the two cannot be combined."
    )


def abridged(values: tuple[int, ...]) -> str:
    """Show a tuple, without the middle of a long one."""
    if len(values) <= 12:
        return str(values)
    return f"({', '.join(map(str, [*values[:4], '...', *values[-2:]]))}; {len(values)} in all)"
