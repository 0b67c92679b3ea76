"""The `TensorRing` type."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Literal, Self, Unpack, overload

from trring._base.arguments import as_choice, as_integer
from trring._base.arrays import rotated
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.options import RoundOptions, TimedOptions
from trring._cores import arithmetic, contraction, edges, evaluation, rounding
from trring._cores.norm import relative_distance
from trring._fitting.optimize_rounding import round_by_fitting
from trring._ring.edge_moves import EdgeMoves
from trring._ring.state_methods import StateMethods
from trring._values.compressed import abridged
from trring._values.container import adopt, listed, scoped
from trring._values.indices import as_indices
from trring_backends import Array


class TensorRing(StateMethods, EdgeMoves):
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

    _noun = "ring"

    def __init__(self, cores: Iterable[Array]) -> None:
        cores = adopt(given := listed(cores))
        require_closed_chain(cores, ("left rank", "mode size", "right rank"))
        self._assign(cores)
        self._share(given)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each bond. Bond ``k`` enters core ``k``; a train has ``ranks[0] == 1``."""
        return contraction.ranks_of(self._cores)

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
        table = as_indices(indices, self.shape, self._cores[0])
        return evaluation.entries(self._cores, table)

    def roll(self, k: int) -> "TensorRing":
        """Rotate the axes, so that axis ``k`` becomes axis 0. No core changes."""
        return self._of(rotated(self._cores, as_integer(k, "k")))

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
        max_time : float, optional
            For ``"optimize"``, as in `decompose`.
        seed, progress, backend, device, return_info : optional
            As for `decompose`.

        Examples
        --------
        >>> x = tr.random_ring((4, 5, 6), ranks=(2, 3, 4))
        >>> (x + x).ranks, (x + x).round().ranks
        ((2, 6, 8), (2, 3, 4))

        References
        ----------
        Algorithm 4 of Mickelin and Karaman, arXiv:1807.02513.
        """
        call = Call("round", return_info, rtol=rtol, **options)
        if as_choice(method, "method", ["sweep", "optimize"]) == "optimize":
            if ranks is not None:
                raise ValueError(
                    "'optimize' chooses the ranks. To fit given ones, use trring.tr_als."
                )
            return self._approximated(call, round_by_fitting, method)
        if call.goal.deadline.is_set:
            raise ValueError("max_time limits method='optimize'. The sweep is a single pass.")
        return self._approximated(call, partial(rounding.round_ring, ranks=ranks), method)

    def _rerouted(self, call: Call, bond: int, parts: int) -> Self | tuple[Self, Info]:
        return self._approximated(call, partial(edges.change, bond=bond, parts=parts))

    def plot(self, ax: Any = None) -> Any:
        """Draw the ring, with the ranks on its bonds. This needs ``pip install ".[plot]"``.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from trring._plot.drawing import draw

        return draw(self.shape, [((k - 1) % self.ndim, k, r) for k, r in enumerate(self.ranks)], ax)

    def _summary(self) -> dict[str, str]:
        return {"shape": abridged(self.shape), "ranks": abridged(self.ranks)}

    def _relative_error(self, exact: Self) -> float:
        return relative_distance(self._cores, exact._cores)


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
