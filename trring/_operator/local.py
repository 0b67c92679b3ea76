"""The linear system for one core, when all the others are held fixed and orthonormal.

Cores have shape (left rank, rows, columns, right rank). A frame is the operator projected on the
cores to one side, with shape (test rank, operator rank, trial rank).
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

import trring_backends as backends
from trring._kernels.arrays import adjoint, conj, epsilon, namespace, size
from trring._kernels.scaling import energy
from trring._linalg.krylov import gmres
from trring_backends import Array

# Up to the first number of unknowns, factorising is faster than iterating. Up to the second, it is
# the way out when the iteration fails.
_SMALL_SYSTEM = 200
_LARGE_SYSTEM = 2500
_RESTARTS = 4


def half_product(frame: Array, matrix: Array, core: Array) -> Array:
    """Apply a frame and an operator core to a core; the result's last axis runs over two bonds."""
    xp, (test, inner, trial) = namespace(core), frame.shape
    (_, rows, length, following), (_, _, columns, rank) = matrix.shape, core.shape
    framed = xp.reshape(frame, (-1, trial)) @ xp.reshape(core, (trial, -1))
    matrix = xp.reshape(xp.permute_dims(matrix, (1, 3, 0, 2)), (-1, inner * length))
    product = matrix @ xp.reshape(framed, (test, inner * length, -1))
    product = xp.moveaxis(xp.reshape(product, (test * rows, following, columns, rank)), 1, 2)
    return xp.reshape(product, (test * rows * columns, following * rank))


@dataclass(frozen=True)
class LocalSystem:
    """The operator between a left and a right frame, and the right-hand side projected likewise."""

    left: Array
    matrix: Array
    right: Array
    target: Array

    def apply(self, core: Array) -> Array:
        xp = namespace(core)
        right = xp.matrix_transpose(xp.reshape(self.right, (self.right.shape[0], -1)))
        return xp.reshape(half_product(self.left, self.matrix, core) @ right, self.target.shape)

    def misfit(self, core: Array) -> float:
        """Return the norm of the residual."""
        return math.sqrt(energy(self.target - self.apply(core)))

    def solve(self, guess: Array, tolerance: float) -> Array:
        """Bring the residual toward ``tolerance``. A singular system leaves the guess as it is."""
        unknowns, best, lowest = size(guess) // guess.shape[2], guess, self.misfit(guess)
        for method, suits in (
            (partial(self._iterate, guess, tolerance), unknowns > _SMALL_SYSTEM),
            (self._solve_directly, unknowns <= _LARGE_SYSTEM),
        ):
            if suits and lowest > tolerance:
                # Each library has its own way to report a singular matrix.
                with suppress(np.linalg.LinAlgError, RuntimeError):
                    if (misfit := self.misfit(core := method())) < lowest:
                        best, lowest = core, misfit
        return best

    def _solve_directly(self) -> Array:
        backend = backends.get(self.target)
        xp, (rank, length, columns, following) = backend.xp, self.target.shape
        dense = backend.einsum("xay,apqb,zbw->xpzyqw", self.left, self.matrix, self.right)
        target = xp.reshape(xp.matrix_transpose(self.target), (-1, columns))
        solution = xp.linalg.solve(xp.reshape(dense, (target.shape[0], -1)), target)
        return xp.matrix_transpose(xp.reshape(solution, (rank, length, following, columns)))

    def _iterate(self, core: Array, tolerance: float) -> Array:
        precondition = self._preconditioner()
        for _ in range(_RESTARTS):
            residual = self.target - self.apply(core)
            if not math.sqrt(energy(residual)) > tolerance:
                break
            step = gmres(lambda x: self.apply(precondition(x)), residual, tolerance)
            core = core + precondition(step)
        return core

    def _preconditioner(self) -> Callable[[Array], Array]:
        """Invert the operator's diagonal, in the eigenvectors of its average along each index.

        This is exact for a sum or a product of Hermitian matrices that act on one axis each.
        """
        backend = backends.get(self.target)
        xp, einsum = backend.xp, backend.einsum
        # Each is a stack of square matrices.
        left, right = xp.moveaxis(self.left, 1, 0), xp.moveaxis(self.right, 1, 0)
        centre = xp.permute_dims(self.matrix, (0, 3, 1, 2))
        before, within, after = map(xp.linalg.trace, (left, centre, right))
        averages = (
            einsum("axy,a->xy", left, within @ after),
            einsum("abxy,ab->xy", centre, before[:, None] * after),
            einsum("bxy,b->xy", right, before @ within),
        )
        u, v, w = (backend.eigh(average + adjoint(average))[1] for average in averages)
        diagonals = (
            xp.sum(conj(q) * (m @ q), axis=-2) for q, m in ((u, left), (v, centre), (w, right))
        )
        diagonal = einsum("ax,abp,bz->xpz", *diagonals)[:, :, None, :]
        largest = float(xp.max(xp.abs(diagonal))) or 1.0
        is_usable = xp.abs(diagonal) > epsilon(diagonal) * largest
        diagonal = xp.where(is_usable, diagonal, xp.full_like(diagonal, largest))
        inverses = [adjoint(q) for q in (u, v, w)]
        return lambda core: _transformed(_transformed(core, *inverses) / diagonal, u, v, w)


def _transformed(core: Array, left: Array, centre: Array, right: Array) -> Array:
    """Apply a matrix to each of the left bond, the rows and the right bond."""
    xp, (rank, length, _, following) = namespace(core), core.shape
    result = centre @ xp.reshape(left @ xp.reshape(core, (rank, -1)), (rank, length, -1))
    return xp.reshape(xp.reshape(result, (-1, following)) @ xp.matrix_transpose(right), core.shape)
