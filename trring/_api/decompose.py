"""`decompose`: the cheapest ring that a search finds."""

from typing import Literal, Unpack, overload

import trring_backends as backends
from trring._api.source import as_source, home_of
from trring._base.arguments import as_choice
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.options import SearchOptions
from trring._base.tracing import require_untraced
from trring._chunked import solve as chunked
from trring._chunked.blocks import Blocks
from trring._fitting.optimize import optimize
from trring._kernels.dispatch import hosted
from trring._ring.ring import TensorRing
from trring._svd import paper
from trring._svd.auto import RingSearch, auto, searched
from trring._svd.checked import checked_candidate
from trring._svd.problem import Problem
from trring_backends import Array

_SEARCHES: dict[str, RingSearch] = {
    "auto": auto,
    "optimize": optimize,
    "exhaustive": paper.exhaustive,
    "heuristic": paper.heuristic,
}


class _Options(SearchOptions, total=False):
    method: str
    max_memory: float | None


@overload
def decompose(
    x: Array, *, return_info: Literal[False] = False, **options: Unpack[_Options]
) -> TensorRing: ...
@overload
def decompose(
    x: Array, *, return_info: Literal[True], **options: Unpack[_Options]
) -> tuple[TensorRing, Info]: ...
@overload
def decompose(
    x: Array, *, return_info: bool, **options: Unpack[_Options]
) -> TensorRing | tuple[TensorRing, Info]: ...
@front_door
def decompose(
    x: Array,
    *,
    method: str = "auto",
    max_memory: float | None = None,
    return_info: bool = False,
    **options: Unpack[SearchOptions],
) -> TensorRing | tuple[TensorRing, Info]:
    """Compress an array to a ring with ``‖ring − x‖ ≤ rtol · ‖x‖``, choosing all ranks.

    Parameters
    ----------
    x : array
        Of any supported library. The ring has its library, device and dtype. A memory map,
        an HDF5 dataset or a Zarr array is read in blocks, and a Dask array stays on its cluster.
    rtol : float, optional
        The relative error allowed, in the Frobenius norm. The default is just above the dtype's
        rounding noise.
    max_rank : int, optional
        A cap on every rank. If no ring found under it meets ``rtol``, the most accurate is
        returned, with a `ToleranceWarning` if ``rtol`` was given.
    method : {"auto", "optimize", "exhaustive", "heuristic"}, optional
        ``"auto"`` searches the shifts, the splits of the first rank and the use of the error
        budget. ``"optimize"`` goes on from there by fitting rings of growing and shrinking ranks:
        it takes seconds, is never larger, and finds rings that no sweep of SVDs can.
        ``"exhaustive"`` and ``"heuristic"`` are Algorithms 2 and 3 of [1].
    max_time : float, optional
        Seconds after which the search returns its best ring so far. One sweep and the final check
        always finish. Without it, the effort is fixed and the result repeatable.
    seed : int, optional
        Seeds the sketches and the fits. The bound holds for every seed.
    progress : bool, optional
        Show a bar with the best storage and error so far.
    max_memory : float, optional
        Roughly the bytes to work in, for an array that is read in blocks. The default aims at
        1 GiB or an eighth of the array, and takes more only where the tolerance demands it.
    backend, device : optional
        Move ``x`` there first.
    return_info : bool, optional
        Return ``(ring, info)``, with the measured error and the choices made. See `Info`.

    Examples
    --------
    >>> t = np.linspace(0, 1, 20)
    >>> x = np.cos(9 * t[:, None, None, None] * t) + t[:, None, None] + t[:, None]
    >>> ring = tr.decompose(x, rtol=1e-8)
    >>> ring.storage < tr.tr_svd(x, rtol=1e-8).storage / 4
    True
    >>> tr.relative_error(ring, x) <= 1e-8
    True

    References
    ----------
    [1] Mickelin and Karaman, "On algorithms for and computing with the tensor ring
    decomposition", arXiv:1807.02513.
    """
    call = Call("decompose", return_info, **options)
    goal, search = call.goal, _SEARCHES[as_choice(method, "method", _SEARCHES)]
    like = home_of(x := as_source(x, call.backend, call.device, max_memory))
    require_untraced([like], "decompose")
    with call.running(like):
        if isinstance(x, Blocks):
            problem, ring = chunked.search(x, search, goal, call.report)
        else:
            problem = Problem.of(hosted(backends.get(x).detach(x)), goal, probed=True)
            ring = searched(problem, call.report, search)
        ring, error = checked_candidate(problem, ring, goal.rtol, like, measure=return_info)
    return call.result(TensorRing._of(ring.cores), error, method, **ring.start)
