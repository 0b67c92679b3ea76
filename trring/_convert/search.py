"""Choosing the cheapest of several ways to close a ring."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import takewhile
from typing import TypeVar

import trring_backends as backends
from trring._cores.contraction import Cores
from trring._cores.edges import TooLarge
from trring._cores.factored import Rounded
from trring._kernels.arrays import detached, size
from trring._kernels.effort import Deadline
from trring._kernels.progress import progress_bar

Choice = TypeVar("Choice")

# A partial sum may be larger than the whole. At this many times the best storage, hope is lost.
_PATIENCE = 2


def cheapest(
    arrays: Cores,
    choices: Iterable[Choice],
    build: Callable[[Cores, Choice, float], Rounded],
    deadline: Deadline,
    progress: bool,
) -> Rounded:
    """Return the smallest ``build(arrays, choice, max_storage)``; of equals, the first."""
    backend, (chosen, *others) = backends.get(arrays[0]), choices
    if not others:
        return build(arrays, chosen, math.inf)
    plans = [backend.for_planning(array) for array in detached(arrays)]
    with progress_bar(progress, "convert") as report:
        best = build(plans, chosen, math.inf)
        for choice in takewhile(lambda _: deadline.allows(), others):
            lowest = sum(map(size, best.cores))
            with suppress(TooLarge):
                rounded = build(plans, choice, _PATIENCE * lowest)
                if sum(map(size, rounded.cores)) < lowest:
                    best, chosen = rounded, choice
            report(sum(map(size, best.cores)), best.relative_error)
    is_final = backends.get(plans[0]) is backend and not any(map(backend.is_tracked, arrays))
    return best if is_final else build(arrays, chosen, math.inf)
