"""`tr_als`: the best ring of given ranks that alternating least squares finds."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import trring_backends as backends
from trring._base.arguments import as_amount, as_positive, as_ranks
from trring._base.arrays import detached
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.inputs import convert, require_together
from trring._base.options import BasicOptions
from trring._base.tracing import require_untraced
from trring._cores.contraction import padded
from trring._fitting.fixed_ranks import fit_at_ranks, useful_ranks
from trring._fitting.ring_target import RingTarget
from trring._ring.ring import TensorRing, require_ring
from trring_backends import Array


class _Options(BasicOptions, total=False):
    rtol: float | None
    init: TensorRing | None
    max_sweeps: int
    tol: float
    max_time: float | None


@overload
def tr_als(
    x: Any,
    ranks: int | Sequence[int],
    *,
    return_info: Literal[False] = False,
    **options: Unpack[_Options],
) -> TensorRing: ...
@overload
def tr_als(
    x: Any, ranks: int | Sequence[int], *, return_info: Literal[True], **options: Unpack[_Options]
) -> tuple[TensorRing, Info]: ...
@overload
def tr_als(
    x: Any, ranks: int | Sequence[int], *, return_info: bool, **options: Unpack[_Options]
) -> TensorRing | tuple[TensorRing, Info]: ...
@front_door
def tr_als(
    x: Any,
    ranks: int | Sequence[int],
    *,
    rtol: float | None = None,
    init: TensorRing | None = None,
    max_sweeps: int = 200,
    tol: float = 1e-4,
    max_time: float | None = None,
    return_info: bool = False,
    **options: Unpack[BasicOptions],
) -> TensorRing | tuple[TensorRing, Info]:
    """Fit a ring of given ranks by alternating least squares.

    Each sweep lowers the error, but may end in a local minimum. For a guaranteed error, with the
    ranks chosen for you, use ``decompose(x, rtol=..., method="optimize")``.

    A sweep costs O(size · r² + d r⁶) for a dense array, and O(d n r⁴ + d r⁶) for a ring of
    similar ranks. No gradient flows through the result.

    Parameters
    ----------
    x : array or TensorRing
        A ring is never expanded.
    ranks : int or sequence of int
        Exactly these ranks; a bond that its cores cannot fill is padded with zeros.
    rtol : float, optional
        Stop once the relative error is this small, and issue a `ToleranceWarning` if it never is.
    init : TensorRing, optional
        Where to start, narrowed or widened to ``ranks``. By default, a random ring of rank 1
        is grown to them in stages of a few sweeps.
    max_sweeps : int, optional
        The most sweeps at full ranks.
    tol : float, optional
        Stop when a sweep lowers the error by less than this share of it. The sweeps also stop
        when the error is down to rounding.
    max_time : float, optional
        Seconds after which the best ring so far is returned. One sweep always finishes.
    seed : int, optional
        Seeds the random start.
    progress, backend, device, return_info : optional
        As for `decompose`.

    Examples
    --------
    >>> x = tr.random_ring((8, 8, 8, 8), ranks=3, seed=1).full()
    >>> ring, info = tr.tr_als(x, 3, return_info=True)
    >>> ring.ranks, info.rel_error < 1e-12
    ((3, 3, 3, 3), True)

    References
    ----------
    Zhao, Zhou, Xie, Zhang and Cichocki, "Tensor ring decomposition", arXiv:1606.05535.
    """
    call = Call("tr_als", return_info, rtol=rtol, max_time=max_time, **options)
    max_sweeps, tol = as_positive(max_sweeps, "max_sweeps"), as_amount(tol, "tol", "1e-4")
    if isinstance(x, TensorRing) and x.ndim > 1:
        arrays = x._placed(call).cores
    else:
        arrays = (x := call.dense(x.full() if isinstance(x, TensorRing) else x),)
    like, shape = arrays[0], tuple(x.shape)
    require_untraced([like], "tr_als")
    useful = useful_ranks(like, shape, ranks := as_ranks(ranks, len(shape)))
    with call.running(like):
        start = (
            None
            if init is None
            else _as_start(require_ring(init, "init")._placed(call), like, shape)
        )
        cores, error, reason = fit_at_ranks(detached(arrays), useful, start, max_sweeps, tol, call)
        return call.result(TensorRing._of(padded(cores, ranks)), error, stop_reason=reason)


def _as_start(init: TensorRing, like: Array, shape: tuple[int, ...]) -> RingTarget:
    if init.shape != shape:
        raise ValueError(f"init has shape {init.shape} but x has shape {shape}.")
    require_together(init.cores[0], like, ("init", "x"))
    return RingTarget([convert(backends.get(c).detach(c), dtype=like.dtype) for c in init.cores])
