"""Sharing an error budget among bonds, so that it saves the most storage."""

import math
from collections.abc import Sequence

import numpy as np

from trring._base.arrays import HostArray
from trring._svd.auto_settings import SETTINGS


def budget_share(squared_errors: HostArray, spent: float, budget: float) -> HostArray:
    """Express a bond's squared errors as shares of the budget that add up over bonds.

    The errors of a sweep add exactly, but they depend on each other: much of what one bond drops,
    a later one would have dropped anyway. So each bond is taken to remove a fraction of an
    energy that they share. The fractions that stay multiply, and their logarithms add. This is
    only a forecast; no bound rests on it.
    """
    shared = SETTINGS.shared_energy * budget
    staying = np.maximum(1 - squared_errors / (shared - spent), 1e-9)
    return np.asarray(np.log(staying) / math.log(1 - budget / shared))


def allocate(
    curves: dict[int, HostArray], ranks: Sequence[int], lengths: Sequence[int], budget: float
) -> list[int]:
    """Choose the ranks of some bonds greedily, so that their shares add up to ``budget``.

    ``curves`` holds the `budget_share` of each bond that may change, at each rank from 0 up.
    ``ranks`` has all bonds, with a first guess for those, and ``lengths`` all axes.
    """
    ranks, bonds = list(ranks), list(curves)
    # What dropping each vector would add, among those that a bond could do without.
    losses = [-np.diff(curves[bond][_least_rank(curves[bond], budget) :]) for bond in bonds]
    owners = np.repeat(np.arange(len(bonds)), [len(loss) for loss in losses])
    loss = np.concatenate(losses)
    spare = budget - sum(curves[bond][-1] for bond in bonds)

    for _ in range(SETTINGS.allocation_rounds):
        prices = np.array([storage_per_rank(lengths, ranks, k) for k in bonds])
        order = np.argsort(loss / prices[owners], kind="stable")
        dropped = order[: np.searchsorted(np.cumsum(loss[order]), spare, side="right")]
        counts = np.bincount(owners[dropped], minlength=len(bonds))
        for bond, count in zip(bonds, counts.tolist(), strict=True):
            ranks[bond] = len(curves[bond]) - 1 - count

    # The first vector that did not fit leaves room for smaller ones, on the costliest bond first.
    spare = budget - sum(curves[bond][ranks[bond]] for bond in bonds)
    for bond in (bonds[k] for k in np.argsort(-prices, kind="stable")):
        spare += curves[bond][ranks[bond]]
        ranks[bond] = min(ranks[bond], _least_rank(curves[bond], spare))
        spare -= curves[bond][ranks[bond]]
    return ranks


def storage_per_rank(shape: Sequence[int], ranks: Sequence[int], k: int) -> int:
    """Count the scalars that one unit of rank on bond ``k`` takes."""
    return ranks[k - 1] * shape[k - 1] + shape[k] * ranks[(k + 1) % len(ranks)]


def _least_rank(curve: HostArray, budget: float) -> int:
    return max(1, int(np.count_nonzero(curve > budget)))
