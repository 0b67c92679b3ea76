"""From a tensor train."""

from collections.abc import Iterable
from typing import Any, Literal, Unpack, overload

from trring._base.info import Info
from trring._base.integers import divisors
from trring._base.options import SearchOptions
from trring._base.progress import Report
from trring._base.tracing import eager_if_needed
from trring._convert.search import Conversion, cheapest
from trring._cores.contraction import Cores, ranks_of
from trring._cores.edges import relative_to, reroute
from trring._cores.factored import Goal, RingCores, Rounded
from trring._ring.ring import TensorRing, require_closed_chain
from trring._values.container import adopt
from trring_backends import Array, Device


@overload
def from_tt(
    cores: Iterable[Array], *, return_info: Literal[False] = False, **options: Unpack[SearchOptions]
) -> TensorRing: ...
@overload
def from_tt(
    cores: Iterable[Array], *, return_info: Literal[True], **options: Unpack[SearchOptions]
) -> tuple[TensorRing, Info]: ...
@overload
def from_tt(
    cores: Iterable[Array], *, return_info: bool, **options: Unpack[SearchOptions]
) -> TensorRing | tuple[TensorRing, Info]: ...
@eager_if_needed
def from_tt(
    cores: Iterable[Array],
    *,
    rtol: float | None = None,
    max_rank: int | None = None,
    max_time: float | None = None,
    seed: int = 0,
    progress: bool = False,
    backend: Any = None,
    device: Device = None,
    return_info: bool = False,
) -> TensorRing | tuple[TensorRing, Info]:
    """Convert a train to the smallest ring that we can find.

    The search tries the train itself, the train with its end moved to each other bond, and every
    edge that `TensorRing.insert_edge` can add without padding. To take the cores as they are, call
    ``TensorRing(cores)``.

    Parameters
    ----------
    cores : sequence of arrays
        Core ``k`` has shape ``(left rank, shape[k], right rank)``. The two end cores may leave out
        their outer rank, which is 1.
    rtol : float, optional
        The relative error allowed. The default is just above the dtype's rounding noise.
    max_rank, max_time, seed, progress, backend, device, return_info : optional
        As for `decompose`.

    Examples
    --------
    >>> train = tr.random_ring((6, 6, 6, 6), ranks=(4, 1, 1, 1)).to_tt()
    >>> train.ranks, tr.from_tt(train.cores).ranks
    ((1, 4, 4, 4), (4, 1, 1, 1))
    """
    conversion = Conversion(rtol, max_rank, max_time, seed)
    cores = adopt(cores.cores if isinstance(cores, TensorRing) else cores, "core", backend, device)
    if cores[0].ndim in (1, 2):
        cores[0] = cores[0][None, ...]
    if cores[-1].ndim == 2:
        cores[-1] = cores[-1][..., None]
    require_closed_chain(cores, ("left rank", "mode size", "right rank"))
    if (ranks := ranks_of(cores))[0] != 1:
        raise ValueError(
            f"A train begins and ends with rank 1, not {ranks[0]}. "
            "For the cores of a ring, call trring.TensorRing."
        )

    choices = list(enumerate(ranks))
    if len(cores) > 1:
        choices += [(1, parts) for parts in divisors(ranks[1])[1:-1]]

    def search(cores: Cores, goal: Goal, report: Report) -> Rounded:
        goal = relative_to(cores, goal)

        def build(cores: Cores, choice: tuple[int, int], max_storage: float) -> Rounded:
            return reroute(cores, *choice, goal, max_storage)

        return cheapest(cores, choices, build, conversion.deadline, report)

    return conversion.run("from_tt", RingCores(cores), search, progress, return_info)
