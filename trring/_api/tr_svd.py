"""`tr_svd`, and the interaction ranks that guide its arguments."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import trring_backends as backends
from trring._api.source import as_source, home_of
from trring._base.arguments import as_choice, as_integer, as_positive, as_rtol, as_start
from trring._base.call import Call, front_door
from trring._base.goal import Goal
from trring._base.info import Info
from trring._base.inputs import as_dense, require_memory
from trring._base.options import FixedRankOptions, RtolOptions
from trring._base.tracing import eager_if_needed, require_untraced
from trring._chunked import solve as chunked
from trring._chunked.blocks import Blocks
from trring._cores.contraction import storage_of
from trring._kernels.dispatch import hosted
from trring._ring.ring import TensorRing
from trring._svd import fixed, paper
from trring._svd.checked import checked_candidate
from trring._svd.problem import Candidate, Problem
from trring_backends import Array, Device


class _Options(FixedRankOptions, total=False):
    rtol: float | None
    r0: int | Literal["balanced"]
    shift: int
    max_memory: float | None


@overload
def tr_svd(
    x: Array, *, return_info: Literal[False] = False, **options: Unpack[_Options]
) -> TensorRing: ...
@overload
def tr_svd(
    x: Array, *, return_info: Literal[True], **options: Unpack[_Options]
) -> tuple[TensorRing, Info]: ...
@overload
def tr_svd(
    x: Array, *, return_info: bool, **options: Unpack[_Options]
) -> TensorRing | tuple[TensorRing, Info]: ...
@front_door
def tr_svd(
    x: Array,
    *,
    ranks: int | Sequence[int] | None = None,
    r0: int | Literal["balanced"] = 1,
    shift: int = 0,
    max_memory: float | None = None,
    return_info: bool = False,
    **options: Unpack[RtolOptions],
) -> TensorRing | tuple[TensorRing, Info]:
    """Compress an array by one sweep of SVDs. With the defaults, this is TT-SVD.

    Each of the ``d − 1`` truncations may discard ``rtol · ‖x‖ / √(d − 1)``, so that
    ``‖ring − x‖ ≤ rtol · ‖x‖``. The first costs O(n · size) for an axis of length n, and
    usually dominates.

    Parameters
    ----------
    x : array
    rtol : float, optional
        The relative error allowed. The default is just above the dtype's rounding noise.
    max_rank : int, optional
        A cap on every rank. It wins over ``rtol``, with a `ToleranceWarning`.
    ranks : int or sequence of int, optional
        Exactly these ranks; a bond that the sweep cannot fill is padded with zeros. The call can
        then be traced and differentiated. An ``rtol`` given as well is only checked.
    r0 : int or "balanced", optional
        The rank of the bond that enters axis ``shift``. The first unfolding's rank is rounded up
        to a multiple of it. ``"balanced"`` takes the divisor nearest the square root.
    shift : int, optional
        The axis at which the sweep begins. The ring's axes stay in the order of ``x``.
    seed, progress, max_memory, backend, device, return_info : optional
        As for `decompose`.

    Examples
    --------
    >>> x = tr.random_ring((6, 7, 8, 9), ranks=(1, 4, 3, 2)).full()
    >>> tr.tr_svd(x, rtol=1e-10).ranks
    (1, 4, 3, 2)
    >>> tr.tr_svd(x, ranks=(2, 2, 3, 3), shift=1).ranks
    (2, 2, 3, 3)

    References
    ----------
    Algorithm 1 of Mickelin and Karaman, arXiv:1807.02513.
    """
    call = Call("tr_svd", return_info, **options)
    like = home_of(x := as_source(x, call.backend, call.device, max_memory))
    goal, library, shift = call.goal, backends.get(like), as_integer(shift, "shift") % x.ndim
    if isinstance(r0, str):
        as_choice(r0, "r0", ["balanced"])
    else:
        r0 = as_positive(r0, "r0")
    ranks, _ = as_start(x.ndim, ranks, goal.max_rank, None if r0 == "balanced" else r0, shift)
    if ranks is not None:
        require_memory(like, storage_of(x.shape, ranks), f"ranks={ranks}", "Ask for lower ranks.")

    def sweep(problem: Problem) -> Candidate:
        if ranks is None:
            return paper.tr_svd(problem, shift, r0, call.report)
        return fixed.solve(problem, ranks, shift)

    with call.running(like):
        if isinstance(x, Blocks):
            problem, ring = chunked.sweep(x, goal, ranks, r0, shift, call.report)
        elif library.is_traced(x) and ranks is not None and goal.rtol is None and not return_info:
            return TensorRing._of(fixed.at_ranks(x, ranks, shift, fixed.differentiable_split))
        else:
            require_untraced(
                [x], "return_info" if return_info else "Choosing ranks or checking rtol"
            )
            problem = Problem.of(hosted(x if ranks else library.detach(x)), goal, probed=not ranks)
            ring = sweep(problem)
        ring, error = checked_candidate(
            problem, ring, goal.rtol, like, measure=return_info, sweep=sweep
        )
    return call.result(TensorRing._of(ring.cores), error, "tr_svd", **ring.start)


@eager_if_needed
def interaction_ranks(
    x: Array, *, rtol: float | None = None, backend: Any = None, device: Device = None
) -> tuple[int, ...]:
    """Measure how strongly each pair of neighbouring axes is tied to all the others.

    Entry ``k`` is the rank of the unfolding with axes ``k`` and ``k + 1`` (cyclically) as its
    rows, to within ``rtol · ‖x‖ / √(d − 1)``. A low one marks a good axis to begin a sweep at.

    Examples
    --------
    >>> x = tr.random_ring((6, 6, 6, 6, 6), ranks=(1, 2, 3, 2, 1)).full()
    >>> tr.interaction_ranks(x)
    (3, 4, 3, 2, 2)

    References
    ----------
    Definition 2.3 of Mickelin and Karaman, arXiv:1807.02513.
    """
    rtol, x = as_rtol(rtol), as_dense(x, backend, device)
    require_untraced([x], "interaction_ranks")
    with backends.get(x).scope(x):
        return paper.interaction_ranks(Problem.of(hosted(backends.get(x).detach(x)), Goal(rtol)))
