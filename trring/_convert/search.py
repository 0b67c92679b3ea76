"""Choosing the cheapest of several ways to close a ring."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import takewhile
from typing import TypeVar

import trring_backends as backends
from trring._base.arrays import detached, size
from trring._base.effort import Deadline
from trring._base.goal import Goal
from trring._base.integers import divisors
from trring._base.progress import Report
from trring._cores.contraction import Cores, ranks_of
from trring._cores.edges import TooLarge, relative_to, reroute
from trring._cores.factored import Rounded

Choice = TypeVar("Choice")

# A partial sum may be larger than the whole, but seldom by this factor. A choice is dropped once
# one takes so many times the best storage.
_OVERSHOOT = 2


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


def cheapest_closure(train: Cores, goal: Goal, report: Report, ends: Iterable[int]) -> Rounded:
    """Try a train with its end at each of some bonds, and with each edge that needs no padding."""
    ranks, goal = ranks_of(train), relative_to(train, goal)
    choices = [(end, ranks[end]) for end in ends]
    if len(train) > 1:
        choices += [(1, parts) for parts in divisors(ranks[1])[1:-1]]

    def build(cores: Cores, choice: tuple[int, int], max_storage: float) -> Rounded:
        return reroute(cores, *choice, goal, max_storage)

    return cheapest(train, choices, build, goal.deadline, report)
