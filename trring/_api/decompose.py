"""`decompose`: the cheapest ring that a search finds."""

from typing import Any, Literal, Unpack, overload

import trring_backends as backends
from trring._base.arguments import as_choice, as_max_rank, as_rtol, as_seed
from trring._base.effort import Deadline
from trring._base.info import Info, with_info
from trring._base.options import SearchOptions
from trring._base.progress import progress_bar
from trring._base.tracing import eager_if_needed, require_untraced
from trring._chunked import solve as chunked
from trring._chunked.blocks import Blocks
from trring._chunked.source import as_source
from trring._fitting.optimize import optimize
from trring._kernels.dispatch import hosted
from trring._ring.ring import TensorRing
from trring._svd import paper
from trring._svd.auto import RingSearch, auto, searched
from trring._svd.checked import finished
from trring._svd.problem import scaled_problem
from trring_backends import Array, Device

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
@eager_if_needed
def decompose(
    x: Array,
    *,
    rtol: float | None = None,
    max_rank: int | None = None,
    method: str = "auto",
    max_time: float | None = None,
    seed: int = 0,
    progress: bool = False,
    max_memory: float | None = None,
    backend: Any = None,
    device: Device = None,
    return_info: bool = False,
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
    rtol, max_rank, seed = as_rtol(rtol), as_max_rank(max_rank), as_seed(seed)
    search = _SEARCHES[as_choice(method, "method", _SEARCHES)]
    deadline = Deadline(max_time)
    x = as_source(x, backend, device, max_memory)
    like = x.home if isinstance(x, Blocks) else x
    require_untraced([like], "decompose")
    with backends.get(like).scope(like), progress_bar(progress, "decompose") as report:
        if isinstance(x, Blocks):
            problem, exponent, ring = chunked.search(
                x, search, rtol, max_rank, seed, deadline, report
            )
        else:
            problem, exponent = scaled_problem(
                hosted(backends.get(x).detach(x)), rtol, max_rank, seed, deadline
            )
            ring = searched(problem, report, search)
        cores, info = finished(problem, exponent, ring, rtol, method, return_info, like)
    return with_info(TensorRing._of(cores), info, return_info)
