"""The two ways to cut a stack of unfoldings: to each item's tolerance, or at fixed ranks."""

import operator
from dataclasses import dataclass, field

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, fused, like, reduce_pairwise
from trring._kernels.norms import item_energies
from trring._kernels.products import project
from trring._kernels.stacked import Method, StackedSpectrum, cut_at_rank, cut_within
from trring._linalg.gradient import differentiable_basis
from trring_backends import Array, Backend


class ToleranceCuts:
    """Gives each item its own rank, and zero columns beyond it.

    Attributes
    ----------
    method : str
    allowed : host array
        The squared error that one cut may spend on each item.
    spent : host array
        What the cuts have spent on each so far.
    """

    def __init__(self, method: Method, allowed: HostArray) -> None:
        self.method, self.allowed, self.spent = method, allowed, np.zeros_like(allowed)

    def __call__(
        self, stack: Array, cap: HostArray, rows: HostArray, r0: int = 1
    ) -> tuple[Array, HostArray]:
        """Return the bases and the ranks. Each matrix is zero beyond its own ``rows``.

        With ``r0``, each basis is that many blocks of a rank.
        """
        limits = np.stack([self.allowed, r0 * cap, rows])
        basis, kept, dropped = cut_within(stack, limits, r0, self.method)
        self.spent += dropped
        ranks = -(-kept.astype(int) // r0)
        if r0 == 1:
            return basis, ranks
        width = backends.get(basis).padded_rank(int(ranks.max()))
        block, place = np.divmod(np.arange(r0 * width), width)
        sources = np.where(place < ranks[:, None], block * ranks[:, None] + place, -1)
        return _gather(basis, like(basis, sources)), ranks


@fused
def _gather(backend: Backend, basis: Array, sources: Array) -> Array:
    """Take each item's own choice of columns; a column that does not exist gives zeros."""
    xp = backend.xp
    columns = xp.arange(basis.shape[-1], dtype=xp.float32, device=backend.device(basis))
    return basis @ xp.astype(columns[:, None] == xp.real(sources)[:, None, :], basis.dtype)


@dataclass
class FixedCuts:
    """Gives every item the same rank. Of a stack that is traced, no value is read."""

    method: Method
    _dropped: list[Array] = field(default_factory=list)

    def __call__(self, stack: Array, rank: int) -> Array:
        """Return the bases."""
        if not backends.get(stack).is_tracked(stack):
            basis, dropped = cut_at_rank(stack, int(rank), self.method)
            self._dropped.append(dropped)
            return basis
        basis = differentiable_basis(stack, rank, lambda a: StackedSpectrum(a, self.method).pairs())
        self._dropped.append(_missed(basis, stack))
        return basis

    def spent(self, energies: Array) -> Array:
        """Add up each item's squared error, in an array like ``energies``."""
        return reduce_pairwise(operator.add, self._dropped or [0 * energies])


@fused
def _missed(backend: Backend, basis: Array, stack: Array) -> Array:
    basis, stack = backend.detach(basis), backend.detach(stack)
    residual = stack - basis @ project(basis, stack)
    return item_energies(residual)
