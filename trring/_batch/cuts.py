"""The two ways to cut a stack of unfoldings: to each item's tolerance, or at fixed ranks."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

import trring_backends as backends
from trring._kernels.arrays import HostArray, fused, like, project, to_host
from trring._linalg.gradient import differentiable_basis
from trring._linalg.spectrum import tails
from trring._linalg.stacked import Method, StackedSpectrum
from trring._linalg.stacked_iteration import leading_basis
from trring._linalg.truncation import smallest_rank
from trring_backends import Array, Backend


@dataclass
class ToleranceCuts:
    """Gives each item its own rank, and zero columns beyond it. Each cut reads the host once.

    Attributes
    ----------
    method : str
    allowed : host array
        The squared error that one cut may spend on each item.
    spent : host array
        What the cuts have spent on each so far.
    """

    method: Method
    allowed: HostArray
    spent: Any = 0.0

    def __call__(self, stack: Array, cap: Any, r0: int = 1) -> tuple[Array, HostArray]:
        """Return the bases and the ranks. With ``r0``, each basis is that many blocks of a rank."""
        spectrum = StackedSpectrum(stack, self.method)
        errors = tails(to_host(spectrum.energies))
        if not np.isfinite(errors).all():
            raise FloatingPointError("A factorisation returned NaN.")
        ranks = np.minimum(-(-smallest_rank(errors, self.allowed) // r0), cap)
        kept = np.minimum(r0 * ranks, spectrum.width)
        self.spent = self.spent + np.take_along_axis(errors, kept[:, None], axis=1)[:, 0]

        basis = spectrum.basis(int(kept.max()))
        block, place = np.divmod(np.arange(r0 * ranks.max()), ranks.max())
        sources = np.where(place < ranks[:, None], block * ranks[:, None] + place, -1)
        return _gather(basis, like(basis, sources), like(basis, np.arange(kept.max()))), ranks


@fused
def _gather(backend: Backend, basis: Array, sources: Array, columns: Array) -> Array:
    """Take each item's own choice of columns; a column that does not exist gives zeros."""
    return basis @ backend.xp.astype(columns[:, None] == sources[:, None, :], basis.dtype)


@dataclass
class FixedCuts:
    """Gives every item the same rank. Of a stack that is traced, no value is read."""

    method: Method
    _dropped: list[Array] = field(default_factory=list)

    def __call__(self, stack: Array, rank: int) -> Array:
        """Return the bases."""
        if not backends.get(stack).is_tracked(stack):
            if found := leading_basis(stack, rank, self.method):
                self._dropped.append(found[1][:, None])
                return found[0]
            spectrum = StackedSpectrum(stack, self.method)
            if rank < spectrum.width:
                self._dropped.append(spectrum.energies[..., rank:])
            return spectrum.basis(rank)
        basis = differentiable_basis(stack, rank, lambda a: StackedSpectrum(a, self.method).pairs())
        self._dropped.append(_missed(basis, stack))
        return basis

    def spent(self, zeros: Array) -> Array:
        """Add up each item's squared error."""
        xp = backends.get(zeros).xp
        return sum((xp.sum(dropped, axis=-1) for dropped in self._dropped), zeros)


@fused
def _missed(backend: Backend, basis: Array, stack: Array) -> Array:
    basis, stack = backend.detach(basis), backend.detach(stack)
    residual = stack - basis @ project(basis, stack)
    return backend.xp.real(backend.xp.vecdot(residual, residual))
