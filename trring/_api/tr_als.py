"""`tr_als`: the best ring of given ranks that alternating least squares finds."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import trring_backends as backends
from trring._base.arguments import as_amount, as_positive, as_ranks, as_rtol, as_seed
from trring._base.arrays import detached
from trring._base.effort import Deadline
from trring._base.info import Info, with_info
from trring._base.inputs import as_dense, convert, require_together
from trring._base.options import BasicOptions
from trring._base.progress import progress_bar
from trring._base.tracing import eager_if_needed, require_untraced
from trring._cores.contraction import padded
from trring._fitting.fixed_ranks import Limits, fit_at_ranks, useful_ranks
from trring._fitting.ring_target import RingTarget
from trring._ring.ring import TensorRing, require_ring
from trring_backends import Array, Device


class _Options(BasicOptions, total=False):
    rtol: float | None
    init: TensorRing | None
    max_sweeps: int
    tol: float
    max_time: float | None
    seed: int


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
@eager_if_needed
def tr_als(
    x: Any,
    ranks: int | Sequence[int],
    *,
    rtol: float | None = None,
    init: TensorRing | None = None,
    max_sweeps: int = 200,
    tol: float = 1e-4,
    max_time: float | None = None,
    seed: int = 0,
    progress: bool = False,
    backend: Any = None,
    device: Device = None,
    return_info: bool = False,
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
    max_sweeps, seed = as_positive(max_sweeps, "max_sweeps"), as_seed(seed)
    rtol, tol, deadline = as_rtol(rtol), as_amount(tol, "tol", "1e-4"), Deadline(max_time)
    if isinstance(x, TensorRing):
        x = x.to(backend, device=device) if x.ndim > 1 else x.full()
    if not isinstance(x, TensorRing):
        x = as_dense(x, backend, device)
    like, shape = x.cores[0] if isinstance(x, TensorRing) else x, tuple(x.shape)
    library, ranks = backends.get(like), as_ranks(ranks, len(shape))
    require_untraced([like], "tr_als")
    useful = useful_ranks(like, shape, ranks)

    with library.scope(like), progress_bar(progress, "tr_als") as report:
        start = None if init is None else _as_start(init, like, shape, backend, device)
        limits = Limits(rtol, max_sweeps, tol, deadline)
        arrays = detached(getattr(x, "cores", [x]))
        cores, info = fit_at_ranks(arrays, useful, start, limits, seed, report, return_info)
        return with_info(TensorRing._of(padded(cores, ranks)), info, return_info)


def _as_start(
    init: Any, like: Array, shape: tuple[int, ...], backend: Any, device: Device
) -> RingTarget:
    init = require_ring(init, "init").to(backend, device=device)
    if init.shape != shape:
        raise ValueError(f"init has shape {init.shape} but x has shape {shape}.")
    require_together(init.cores[0], like, ("init", "x"))
    return RingTarget([convert(backends.get(c).detach(c), dtype=like.dtype) for c in init.cores])
