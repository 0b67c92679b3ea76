"""From a tensor train."""

from collections.abc import Iterable

import trring_backends as backends
from trring._convert.search import cheapest
from trring._cores.contraction import Cores, ranks_of
from trring._cores.edges import relative_to, reroute
from trring._cores.factored import Goal, RingCores, Rounded, checked_ring
from trring._kernels.arguments import as_rtol
from trring._kernels.container import adopt
from trring._kernels.effort import Deadline
from trring._kernels.inputs import require_untraced
from trring._kernels.integers import divisors
from trring._ring.ring import TensorRing, require_closed_chain
from trring_backends import Array


def from_tt(
    cores: Iterable[Array],
    *,
    rtol: float | None = None,
    max_time: float | None = None,
    progress: bool = False,
) -> TensorRing:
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
    max_time : float, optional
        Seconds after which no further choice is tried.
    progress : bool, optional
        Show a bar, with the best storage so far.

    Examples
    --------
    >>> train = tr.random_ring((6, 6, 6, 6), ranks=(4, 1, 1, 1)).to_tt()
    >>> train.ranks, tr.from_tt(train.cores).ranks
    ((1, 4, 4, 4), (4, 1, 1, 1))
    """
    deadline = Deadline(max_time)
    rtol, cores = as_rtol(rtol), adopt(cores.cores if isinstance(cores, TensorRing) else cores)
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
    require_untraced(cores, "from_tt")

    choices = list(enumerate(ranks))
    if len(cores) > 1:
        choices += [(1, parts) for parts in divisors(ranks[1])[1:-1]]

    def search(cores: Cores, goal: Goal) -> Rounded:
        goal = relative_to(cores, goal)

        def build(cores: Cores, choice: tuple[int, int], max_storage: float) -> Rounded:
            return reroute(cores, *choice, goal, max_storage)

        return cheapest(cores, choices, build, deadline, progress)

    with backends.get(cores[0]).scope(cores[0]):
        return TensorRing._of(checked_ring(RingCores(cores), search, Goal(rtol)).cores)
