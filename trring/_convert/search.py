"""Choosing the cheapest of several ways to close a ring."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import takewhile
from typing import Any, TypeVar

import trring_backends as backends
from trring._base.arrays import detached, size
from trring._base.effort import Deadline
from trring._base.info import Info, with_info
from trring._base.progress import Report, progress_bar
from trring._base.tracing import require_untraced
from trring._cores.contraction import Cores
from trring._cores.edges import TooLarge
from trring._cores.factored import Goal, Rounded, Sequential, checked_ring
from trring._ring.ring import TensorRing

Choice = TypeVar("Choice")

# A partial sum may be larger than the whole, but seldom by this factor. A choice is dropped once
# one takes so many times the best storage.
_OVERSHOOT = 2


class Conversion:
    """The options of a conversion, once they are checked. `decompose` explains them."""

    def __init__(self, rtol: Any, max_rank: Any, max_time: Any, seed: Any) -> None:
        self.goal = Goal.of(rtol, max_rank, seed)
        self.deadline = Deadline(max_time)

    def run(
        self,
        name: str,
        source: Sequential,
        search: Callable[[Cores, Goal, Report], Rounded],
        progress: bool,
        return_info: bool,
    ) -> TensorRing | tuple[TensorRing, Info]:
        """Search on the arrays of a source, and check the result."""
        require_untraced(source.arrays, name)
        like = source.arrays[0]
        with backends.get(like).scope(like), progress_bar(progress, name) as report:
            ring = checked_ring(
                source,
                lambda cores, goal: search(cores, goal, report),
                self.goal,
                measure=return_info,
            )
        info = Info(ring.relative_error, name, stop_reason=self.deadline.stop_reason)
        return with_info(TensorRing._of(ring.cores), info, return_info)


def cheapest(
    arrays: Cores,
    choices: Iterable[Choice],
    build: Callable[[Cores, Choice, float], Rounded],
    deadline: Deadline,
    report: Report,
) -> Rounded:
    """Return the best ``build(arrays, choice, max_storage)``; of equals, the first."""
    backend, (chosen, *others) = backends.get(arrays[0]), choices
    if not others:
        return build(arrays, chosen, math.inf)
    plans = [backend.for_planning(array) for array in detached(arrays)]
    best = build(plans, chosen, math.inf)
    for choice in takewhile(lambda _: deadline.allows(), others):
        with suppress(TooLarge):
            most = math.inf if best.is_capped else _OVERSHOOT * sum(map(size, best.cores))
            if (rounded := build(plans, choice, most)).sort_key() < best.sort_key():
                best, chosen = rounded, choice
        report(sum(map(size, best.cores)), best.relative_error)
    is_final = backends.get(plans[0]) is backend and not any(map(backend.is_tracked, arrays))
    return best if is_final else build(arrays, chosen, math.inf)
