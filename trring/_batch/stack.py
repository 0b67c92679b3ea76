"""Rings of one shape with ranks of their own, as cores that are padded with zeros."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from trring._base.arrays import HostArray, fused, namespace, rotated, take
from trring._cores.contraction import Cores, padded, ranks_of
from trring_backends import Array, Backend


class RingStack(NamedTuple):
    """The cores, a (B, d) table of each item's ranks, and each item's relative error."""

    cores: Cores
    ranks: HostArray
    errors: Array

    @classmethod
    def unpadded(cls, cores: Cores, errors: Array) -> Self:
        """Give every item the ranks of the cores."""
        return cls(cores, np.broadcast_to(ranks_of(cores), (cores[0].shape[0], len(cores))), errors)

    def is_capped(self, max_rank: int | None) -> HostArray:
        """Tell which items have a rank that has reached a cap."""
        return np.asarray(self.ranks.max(axis=1) >= (max_rank or np.inf))

    def trimmed(self) -> "RingStack":
        """Drop the padding that no item needs."""
        widest = tuple(self.ranks.max(axis=0).tolist())
        if widest == ranks_of(self.cores):
            return self
        return self._replace(cores=_trimmed(list(self.cores), widest))

    def taken(self, items: HostArray) -> "RingStack":
        """Select items."""
        *cores, errors = (take(array, items, 0) for array in (*self.cores, self.errors))
        return RingStack(cores, self.ranks[items], errors)

    def replaced(self, items: HostArray, others: "RingStack") -> "RingStack":
        """Put other rings in the place of some items."""
        order = np.arange(len(self.ranks))
        order[items] = len(order) + np.arange(len(items))
        return joined([self, others]).taken(order)


def joined(stacks: Sequence[RingStack]) -> RingStack:
    """Put stacks of one shape one after another."""
    if len(stacks) == 1:
        return stacks[0]
    xp = namespace(stacks[0].errors)
    widest = np.max([ranks_of(stack.cores) for stack in stacks], axis=0).tolist()
    parts = zip(*(padded(stack.cores, widest) for stack in stacks), strict=True)
    return RingStack(
        [xp.concat(list(part)) for part in parts],
        np.concatenate([stack.ranks for stack in stacks]),
        xp.concat([stack.errors for stack in stacks]),
    )


@fused
def _trimmed(backend: Backend, cores: list[Array], ranks: tuple[int, ...]) -> list[Array]:
    bonds = zip(cores, ranks, rotated(ranks, 1), strict=True)
    return [core[:, :left, :, :right] for core, left, right in bonds]
