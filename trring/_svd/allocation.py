"""Sharing an error budget among bonds, so that it saves the most storage."""

import math
from collections.abc import Sequence

import numpy as np

from trring._kernels.arrays import HostArray, rotated

# A bond's price depends on its neighbours' ranks, and settles in a few rounds.
_ROUNDS = 3
# The energy that truncations compete for, in units of the budget. Storage varies little
# for values from 1.1 to 1.8.
_POOL = 1.3


def budget_share(errors: HostArray, spent: float, budget: float) -> HostArray:
    """Express a bond's squared errors as shares of the budget that add up over bonds.

    The errors of a sweep add exactly, but they depend on each other: much of what one bond drops,
    a later one would have dropped anyway. So each bond is taken to remove a fraction of a common
    pool of energy. The fractions that stay multiply, and their logarithms add. This is only a
    forecast; no bound rests on it.
    """
    pool = _POOL * budget
    staying = np.maximum(1 - errors / (pool - spent), 1e-9)
    return np.asarray(np.log(staying) / math.log(1 - budget / pool))


def allocate(
    curves: dict[int, HostArray], ranks: Sequence[int], lengths: Sequence[int], budget: float
) -> list[int]:
    """Choose new ranks for some bonds of a ring, whose strains add up to ``budget``.

    Parameters
    ----------
    curves : dict
        For each bond that may change, its `budget_share` at each rank from 0 up.
    ranks : sequence of int
        The ranks of all bonds: a first guess for those that may change.
    lengths : sequence of int
        The length of each axis.
    """
    ranks, bonds = list(ranks), list(curves)
    # What dropping each vector would add, among those that a bond could do without.
    losses = [-np.diff(curves[bond][_least_rank(curves[bond], budget) :]) for bond in bonds]
    owners = np.repeat(np.arange(len(bonds)), [len(loss) for loss in losses])
    loss = np.concatenate(losses)
    spare = budget - sum(curves[bond][-1] for bond in bonds)

    for _ in range(_ROUNDS):
        following = rotated(ranks, 1)
        prices = np.array(
            [ranks[k - 1] * lengths[k - 1] + lengths[k] * following[k] for k in bonds]
        )
        order = np.argsort(loss / prices[owners], kind="stable")
        dropped = order[: np.searchsorted(np.cumsum(loss[order]), spare, side="right")]
        counts = np.bincount(owners[dropped], minlength=len(bonds))
        for bond, count in zip(bonds, counts.tolist(), strict=True):
            ranks[bond] = len(curves[bond]) - 1 - count

    # The first vector that did not fit leaves room for smaller ones, the dearest first.
    spare = budget - sum(curves[bond][ranks[bond]] for bond in bonds)
    for bond in (bonds[k] for k in np.argsort(-prices, kind="stable")):
        spare += curves[bond][ranks[bond]]
        ranks[bond] = min(ranks[bond], _least_rank(curves[bond], spare))
        spare -= curves[bond][ranks[bond]]
    return ranks


def _least_rank(curve: HostArray, budget: float) -> int:
    return max(1, int(np.count_nonzero(curve > budget)))
