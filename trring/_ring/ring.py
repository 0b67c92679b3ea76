"""The `TensorRing` type."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from trring._cores import arithmetic, contraction, edges, evaluation, indexing, norm, rounding
from trring._cores.distance import ring_tile
from trring._cores.factored import Goal, RingCores, checked_ring
from trring._fitting.optimize_rounding import refit
from trring._kernels import dask_array
from trring._kernels.arguments import (
    as_choice,
    as_integer,
    as_max_rank,
    as_positive,
    as_rtol,
    as_seed,
)
from trring._kernels.arrays import conj, rotated
from trring._kernels.container import Container, adopt, scoped
from trring._kernels.effort import Deadline
from trring._kernels.inputs import require_untraced
from trring._kernels.progress import progress_bar
from trring_backends import Array, dtype_name


class TensorRing(Container):
    """An array stored as a closed chain of cores.

    The entry at ``(i, j, ...)`` is the trace of ``cores[0][:, i, :] @ cores[1][:, j, :] @ ...``.
    Rings are immutable.

    Parameters
    ----------
    cores : sequence of arrays
        Core ``k`` has shape ``(ranks[k], shape[k], ranks[(k + 1) % d])``. The cores are copied,
        except for tensors that require a gradient.

    Examples
    --------
    >>> ring = tr.TensorRing([np.ones((2, 30, 3)), np.ones((3, 40, 2))])
    >>> ring
    TensorRing(shape=(30, 40), ranks=(2, 3), dtype=float64, storage=420, compression=2.86x)
    >>> float(ring[4, 5])
    6.0
    """

    def __init__(self, cores: Iterable[Array]) -> None:
        cores = adopt(cores)
        require_closed_chain(cores, ("left rank", "mode size", "right rank"))
        self._assign(cores)

    def __repr__(self) -> str:
        return (
            f"TensorRing(shape={abridged(self.shape)}, ranks={abridged(self.ranks)}, "
            f"dtype={dtype_name(self.dtype)}, storage={self.storage}, "
            f"compression={self.compression_ratio:.3g}x)"
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense array."""
        return contraction.shape_of(self._cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each bond. Bond ``k`` enters core ``k``; a train has ``ranks[0] == 1``."""
        return contraction.ranks_of(self._cores)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self._cores)

    @property
    def compression_ratio(self) -> float:
        """The entries of the dense array for each stored scalar."""
        return compression_ratio(self.shape, self.storage)

    @scoped
    def full(self) -> Array:
        """Form the dense array.

        Raises
        ------
        MemoryError
            At once, if the result cannot fit.
        """
        return evaluation.full(self._cores)

    @scoped
    def entries(self, indices: Array) -> Array:
        """Evaluate scattered entries, at a cost of O(d r³) each.

        Parameters
        ----------
        indices : integer array of shape (m, d)
            One position in each row. Negative indices count from the end.

        Returns
        -------
        array of shape (m,)
        """
        table = indexing.as_indices(indices, self.shape, self._cores[0])
        return evaluation.entries(self._cores, table)

    @scoped
    def __getitem__(self, key: Any) -> Any:
        """Index as in NumPy. The result is a ring, or a 0-d array if no axis remains.

        One axis at a time may be indexed by a list, and it keeps its place.
        """
        return self._ring_or_entry(indexing.select(self._cores, key))

    def roll(self, k: int) -> "TensorRing":
        """Rotate the axes, so that axis ``k`` becomes axis 0. No core changes."""
        return self._of(rotated(self._cores, as_integer(k, "k")))

    @scoped
    def __add__(self, other: Any) -> "TensorRing":
        if isinstance(other, TensorRing):
            return self._of(arithmetic.add(*arithmetic.aligned(self._cores, other._cores)))
        if (scalar := arithmetic.as_scalar(other, self._cores[0])) is None:
            return NotImplemented
        return self._of(arithmetic.add_scalar(self._cores, scalar))

    __radd__ = __add__

    def __sub__(self, other: Any) -> "TensorRing":
        if isinstance(other, TensorRing):
            return self + -other
        opposite = (-self).__add__(other)
        return NotImplemented if opposite is NotImplemented else -opposite

    def __rsub__(self, other: Any) -> "TensorRing":
        return (-self).__add__(other)

    def __neg__(self) -> "TensorRing":
        return self * -1

    def __pos__(self) -> "TensorRing":
        return self

    @scoped
    def __mul__(self, other: Any) -> "TensorRing":
        if isinstance(other, TensorRing):
            return self._of(arithmetic.multiply(*arithmetic.aligned(self._cores, other._cores)))
        if (scalar := arithmetic.as_scalar(other, self._cores[0])) is None:
            return NotImplemented
        return self._of(arithmetic.scale(self._cores, scalar))

    __rmul__ = __mul__

    @scoped
    def __truediv__(self, other: Any) -> "TensorRing":
        if (scalar := arithmetic.as_scalar(other, self._cores[0])) is None:
            return NotImplemented
        return self._of(arithmetic.scale(self._cores, arithmetic.reciprocal(scalar)))

    @scoped
    def conj(self) -> "TensorRing":
        """Conjugate every entry."""
        return self._of(map(conj, self._cores))

    @scoped
    def sum(self, axis: int | Sequence[int] | None = None) -> Any:
        """Sum over some axes, or all. The result is a ring, or a 0-d array if no axis remains.

        Examples
        --------
        >>> tr.random_ring((4, 5, 6), ranks=2).sum((0, -1)).shape
        (5,)
        """
        return self._ring_or_entry(arithmetic.total(self._cores, axis, mean=False))

    @scoped
    def mean(self, axis: int | Sequence[int] | None = None) -> Any:
        """Average over some axes, or all, as `sum` adds."""
        return self._ring_or_entry(arithmetic.total(self._cores, axis, mean=True))

    @scoped
    def mode_product(self, matrix: Array, axis: int) -> "TensorRing":
        """Apply a matrix of shape ``(m, shape[axis])`` along an axis. No rank changes.

        Examples
        --------
        >>> differences = np.diff(np.eye(5), axis=0)
        >>> tr.random_ring((4, 5, 6), ranks=2).mode_product(differences, 1).shape
        (4, 4, 6)
        """
        return self._of(arithmetic.mode_product(self._cores, matrix, axis))

    @scoped
    def norm(self) -> Array:
        """Return the Frobenius norm, as a real 0-d array.

        It costs O(d n r₀² r³), where r₀ is the lowest rank. Where terms cancel, as in the
        difference of two close rings, a path that is r₀ times dearer keeps the result accurate.

        Examples
        --------
        >>> x = tr.random_ring((4, 5, 6), ranks=3)
        >>> print(f"{(x - (1 + 1e-10) * x).norm() / x.norm():.2e}")
        1.00e-10

        References
        ----------
        Algorithm 5 of Mickelin and Karaman, arXiv:1807.02513.
        """
        return norm.norm(self._cores)

    @scoped
    def log_norm(self) -> Array:
        """Return the natural logarithm of `norm`, also where the norm itself would overflow."""
        return norm.log_norm(self._cores)

    @scoped
    def round(
        self,
        rtol: float | None = None,
        *,
        max_rank: int | None = None,
        ranks: int | Sequence[int] | None = None,
        method: str = "sweep",
        max_time: float | None = None,
        seed: int = 0,
        progress: bool = False,
    ) -> "TensorRing":
        """Lower the ranks, so that ``‖result − self‖ ≤ rtol · ‖self‖``.

        The sweep costs O(d n r³), plus a `norm` if there is an ``rtol`` and no bond has rank 1.

        Parameters
        ----------
        rtol : float, optional
            The relative error allowed. The default is just above the dtype's rounding noise.
        max_rank : int, optional
            A cap on every rank. It wins over ``rtol``, with a `ToleranceWarning`. Without an
            ``rtol``, the call can be traced and differentiated.
        ranks : int or sequence of int, optional
            Exactly these ranks; a bond that needs fewer is padded with zeros. The call can then be
            traced and differentiated. An ``rtol`` given as well is only checked.
        method : str, optional
            ``"sweep"`` is one pass of truncated SVDs, in which no rank grows. ``"optimize"`` fits
            a smaller ring to this one and verifies its error. That also removes redundancy that
            runs round the loop, and takes some seconds. Its storage is never above the sweep's,
            though a single rank may grow, and no gradient flows through it.
        max_time, seed, progress : optional
            For ``"optimize"``, as in `decompose`.

        Examples
        --------
        >>> x = tr.random_ring((4, 5, 6), ranks=(2, 3, 4))
        >>> (x + x).ranks, (x + x).round().ranks
        ((2, 6, 8), (2, 3, 4))

        References
        ----------
        Algorithm 4 of Mickelin and Karaman, arXiv:1807.02513.
        """
        goal = Goal(as_rtol(rtol), as_max_rank(max_rank))
        deadline, seed = Deadline(max_time), as_seed(seed)
        if as_choice(method, "method", ["sweep", "optimize"]) == "sweep":
            if max_time is not None:
                raise ValueError("max_time limits method='optimize'. The sweep is a single pass.")
            return self._of(rounding.round_ring(self._cores, goal, ranks))
        if ranks is not None:
            raise ValueError("'optimize' chooses the ranks. To fit given ones, use trring.tr_als.")
        require_untraced(self._cores, "method='optimize'")
        with progress_bar(progress, "round") as report:
            search = partial(refit, deadline=deadline, seed=seed, report=report)
            return self._of(checked_ring(RingCores(self._cores), search, goal).cores)

    @scoped
    def delete_edge(self, bond: int, *, rtol: float | None = None) -> "TensorRing":
        """Return the same array, to within ``rtol``, with rank 1 on a bond.

        The other ranks grow by up to the factor ``ranks[bond]``. Rounding happens on the way.

        Examples
        --------
        >>> tr.random_ring((6, 6, 6, 6), ranks=2).delete_edge(2).ranks
        (4, 4, 1, 4)

        References
        ----------
        Algorithm 7 and Remark 4.5 of Mickelin and Karaman, arXiv:1807.02513.
        """
        bond = arithmetic.as_axis(bond, self.ndim, "bond")
        return self._of(edges.change(self._cores, bond, self.ranks[bond], as_rtol(rtol)))

    @scoped
    def insert_edge(self, rank: int, *, rtol: float | None = None) -> "TensorRing":
        """Return the same array, to within ``rtol``, with part of bond 1 moved to bond 0.

        Bond 1 is divided by ``rank``, rounding up, and every other bond grows by up to that
        factor. So a train becomes a ring. A ``rank`` above ``ranks[1]`` is clipped to it.

        Examples
        --------
        >>> tr.random_ring((6, 6, 6, 6), ranks=(1, 6, 2, 2)).insert_edge(2).ranks
        (2, 3, 4, 4)

        References
        ----------
        Algorithm 8 and Remark 4.5 of Mickelin and Karaman, arXiv:1807.02513.
        """
        parts = as_positive(rank, "rank")
        return self._of(edges.change(self._cores, 1 % self.ndim, parts, as_rtol(rtol)))

    def to_tt(self, rtol: float | None = None) -> "TensorRing":
        """Return the same array, to within ``rtol``, as a train: `delete_edge` on bond 0."""
        return self.delete_edge(0, rtol=rtol)

    def to_dask(self, chunks: Any = "auto") -> Any:
        """Expand lazily to a Dask array, each chunk of which is formed from the cores on demand.

        ``chunks`` is anything that ``dask.array`` takes. This needs the extra ``trring[dask]``.
        """
        return dask_array.to_dask(
            partial(ring_tile, self._cores), self.shape, self._cores[0], chunks
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the ring, with the ranks on its bonds. This needs the extra ``trring[plot]``.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from trring._plot import draw

        return draw(self.shape, [((k - 1) % self.ndim, k, r) for k, r in enumerate(self.ranks)], ax)

    def _ring_or_entry(self, value: list[Array] | Array) -> Any:
        return self._of(value) if isinstance(value, list) else value


def require_ring(value: Any, name: str) -> TensorRing:
    """Refuse anything but a ring."""
    if not isinstance(value, TensorRing):
        raise TypeError(
            f"{name} must be a TensorRing, not {type(value).__name__}. "
            "Compress a dense array with trring.decompose."
        )
    return value


def require_closed_chain(cores: list[Array], axes: tuple[str, ...]) -> None:
    """Refuse cores that lack the named axes, or whose bonds do not match round the loop."""
    form = f"Cores have shape ({', '.join(axes)})."
    for k, core in enumerate(cores):
        if core.ndim != len(axes):
            raise ValueError(f"Core {k} has shape {tuple(core.shape)}. {form}")
    for k, (core, following) in enumerate(zip(cores, rotated(cores, 1), strict=True)):
        if core.shape[-1] != following.shape[0]:
            raise ValueError(
                f"Core {k} ends with rank {core.shape[-1]} but core {(k + 1) % len(cores)} "
                f"starts with rank {following.shape[0]}. {form}"
            )


def compression_ratio(shape: Iterable[int], storage: int) -> float:
    """Divide the number of entries by the storage; infinity if no float holds the quotient."""
    try:
        return math.prod(shape) / storage
    except OverflowError:
        return math.inf


def abridged(values: tuple[int, ...]) -> str:
    """Show a tuple, without the middle of a long one."""
    if len(values) <= 12:
        return str(values)
    return f"({', '.join(map(str, [*values[:4], '...', *values[-2:]]))}; {len(values)} in all)"
