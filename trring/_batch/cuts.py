"""The two ways to cut a stack of unfoldings: to each item's tolerance, or at fixed ranks."""

from dataclasses import dataclass, field

import numpy as np

import trring_backends as backends
from trring._kernels.arrays import HostArray, fused, like, namespace, pad, project, take, to_host
from trring._linalg.gradient import differentiable_basis
from trring._linalg.spectrum import tails
from trring._linalg.stacked import Method, StackedSpectrum
from trring._linalg.stacked_iteration import basis_within, leading_basis
from trring._linalg.truncation import smallest_rank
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

    def __call__(self, stack: Array, cap: HostArray, r0: int = 1) -> tuple[Array, HostArray]:
        """Return the bases and the ranks. With ``r0``, each basis is that many blocks of a rank."""
        found = r0 == 1 and basis_within(stack, self.allowed, int(cap.min()), self.method)
        if not found:
            return self._diagonalised(stack, slice(None), cap, r0)
        basis, dropped, others = found
        ranks = np.full(stack.shape[0], basis.shape[-1])
        self.spent += np.where(np.isin(np.arange(len(ranks)), others), 0.0, to_host(dropped))
        if len(others):
            exact, ranks[others] = self._diagonalised(take(stack, others, axis=0), others, cap, 1)
            basis = _replaced(basis, others, exact)
        return basis, ranks

    def _diagonalised(
        self, stack: Array, items: slice | HostArray, cap: HostArray, r0: int
    ) -> tuple[Array, HostArray]:
        spectrum = StackedSpectrum(stack, self.method)
        errors = tails(to_host(spectrum.energies))
        if not np.isfinite(errors).all():
            raise FloatingPointError("A factorisation returned NaN.")
        ranks = np.minimum(-(-smallest_rank(errors, self.allowed[items]) // r0), cap[items])
        kept = np.minimum(r0 * ranks, spectrum.width)
        self.spent[items] += np.take_along_axis(errors, kept[:, None], axis=1)[:, 0]

        basis = spectrum.basis(int(kept.max()))
        block, place = np.divmod(np.arange(r0 * ranks.max()), ranks.max())
        sources = np.where(place < ranks[:, None], block * ranks[:, None] + place, -1)
        return _gather(basis, like(basis, sources), like(basis, np.arange(kept.max()))), ranks


def _replaced(stack: Array, places: HostArray, items: Array) -> Array:
    """Put other items at some places of a stack. The narrower of the two gets zero columns."""
    shape = tuple(map(max, stack.shape[1:], items.shape[1:]))
    joined = namespace(stack).concat([pad(a, (a.shape[0], *shape)) for a in (stack, items)])
    sources = np.arange(stack.shape[0])
    sources[places] = stack.shape[0] + np.arange(len(places))
    return take(joined, sources, axis=0)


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
            basis, dropped = self._split(stack, rank)
            self._dropped.append(dropped[:, None])
            return basis
        basis = differentiable_basis(stack, rank, lambda a: StackedSpectrum(a, self.method).pairs())
        self._dropped.append(_missed(basis, stack))
        return basis

    def _split(self, stack: Array, rank: int) -> tuple[Array, Array]:
        if not (found := leading_basis(stack, rank)):
            return self._diagonalised(stack, rank)
        basis, dropped, others = found
        if len(others):
            exact = self._diagonalised(take(stack, others, axis=0), rank)
            return _replaced(basis, others, exact[0]), _replaced(dropped, others, exact[1])
        return basis, dropped

    def _diagonalised(self, stack: Array, rank: int) -> tuple[Array, Array]:
        spectrum, xp = StackedSpectrum(stack, self.method), namespace(stack)
        kept = min(rank, spectrum.width)
        return spectrum.basis(rank), xp.sum(spectrum.energies[:, kept:], axis=-1)

    def spent(self, zeros: Array) -> Array:
        """Add up each item's squared error."""
        xp = backends.get(zeros).xp
        return sum((xp.sum(dropped, axis=-1) for dropped in self._dropped), zeros)


@fused
def _missed(backend: Backend, basis: Array, stack: Array) -> Array:
    basis, stack = backend.detach(basis), backend.detach(stack)
    residual = stack - basis @ project(basis, stack)
    return backend.xp.real(backend.xp.vecdot(residual, residual))
