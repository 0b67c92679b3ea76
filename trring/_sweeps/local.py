"""The operator and the system for one core, when all the others are held fixed and orthonormal.

Cores have shape (left rank, rows, columns, right rank).
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import trring_backends as backends
from trring._base.arrays import adjoint, conj, epsilon, namespace, size
from trring._base.thresholds import THRESHOLDS
from trring._cores.environments import half_product
from trring._kernels.factorizations import FAILED_FACTORIZATION
from trring._kernels.norms import energy
from trring._linalg.krylov import gmres
from trring_backends import Array

_RESTARTS = 4


@dataclass(frozen=True)
class LocalOperator:
    """A core of the operator, between a left and a right environment."""

    left: Array
    matrix: Array
    right: Array

    def apply(self, core: Array) -> Array:
        xp = namespace(core)
        right = xp.matrix_transpose(xp.reshape(self.right, (self.right.shape[0], -1)))
        product = half_product(self.left, self.matrix, core) @ right
        return xp.reshape(product, (self.left.shape[0], -1, core.shape[2], right.shape[1]))

    def dense(self) -> Array:
        """Form the matrix, which acts on one flattened column of a core."""
        backend = backends.get(self.matrix)
        dense = backend.einsum("xay,apqb,zbw->xpzyqw", self.left, self.matrix, self.right)
        return backend.xp.reshape(dense, (math.prod(dense.shape[:3]), -1))

    def _stacks(self) -> tuple[Array, Array, Array]:
        """Return the two environments, and the core between them, as stacks of square matrices."""
        xp = namespace(self.matrix)
        centre = xp.permute_dims(self.matrix, (0, 3, 1, 2))
        return xp.moveaxis(self.left, 1, 0), centre, xp.moveaxis(self.right, 1, 0)

    def in_bases(self, *bases: Array) -> "LocalOperator":
        """Change to an orthonormal basis for each of the left bond, the rows and the right bond."""
        xp, pairs = namespace(self.matrix), zip(bases, self._stacks(), strict=True)
        left, centre, right = (adjoint(q) @ stack @ q for q, stack in pairs)
        parts = xp.moveaxis(left, 0, 1), xp.moveaxis(centre, 1, 3), xp.moveaxis(right, 0, 1)
        # Flattening makes the layout plain once, not at every product.
        return LocalOperator(*(xp.reshape(xp.reshape(x, (-1,)), x.shape) for x in parts))

    def average_eigenvectors(self) -> tuple[list[Array], Array]:
        """Return the eigenvectors of the average along each index, and the diagonal in them.

        That is the whole operator for a sum or a product of Hermitian matrices on one axis each.
        """
        backend = backends.get(self.matrix)
        xp, stacks = backend.xp, self._stacks()
        before, within, after = map(xp.linalg.trace, stacks)
        weights = within @ after, before[:, None] * after, before @ within
        averages = (xp.tensordot(w, m, axes=w.ndim) for w, m in zip(weights, stacks, strict=True))
        bases = [backend.eigh(average + adjoint(average))[1] for average in averages]
        first, second, third = (
            xp.sum(conj(q) * (m @ q), axis=-2) for q, m in zip(bases, stacks, strict=True)
        )
        partial_sum = xp.tensordot(first, second, axes=((0,), (0,)))
        return bases, (xp.matrix_transpose(partial_sum) @ third)[:, :, None, :]


@dataclass(frozen=True)
class LocalSystem(LocalOperator):
    """A local operator, and the right-hand side projected likewise."""

    target: Array

    def misfit(self, core: Array) -> float:
        """Return the norm of the residual."""
        return math.sqrt(energy(self.target - self.apply(core)))

    def solve(self, guess: Array, tolerance: float) -> Array:
        """Bring the residual toward ``tolerance``. A singular system leaves the guess as it is."""
        unknowns, best, lowest = size(guess) // guess.shape[2], guess, self.misfit(guess)
        for method, suits in (
            (partial(self._iterate, guess, tolerance), unknowns > THRESHOLDS.small_system),
            (self._solve_directly, unknowns <= THRESHOLDS.large_system),
        ):
            if suits and lowest > tolerance:
                # Each library has its own way to report a singular matrix.
                with suppress(*FAILED_FACTORIZATION):
                    misfit = self.misfit(core := method())
                    # One that is singular but for rounding has a solution that would overflow.
                    if misfit < lowest and energy(core) < math.inf:
                        best, lowest = core, misfit
        return best

    def _solve_directly(self) -> Array:
        xp, (rank, length, columns, following) = namespace(self.target), self.target.shape
        target = xp.reshape(xp.matrix_transpose(self.target), (-1, columns))
        solution = xp.linalg.solve(self.dense(), target)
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
        """Invert the operator's diagonal, in the `average_eigenvectors`."""
        xp, ((u, v, w), diagonal) = namespace(self.target), self.average_eigenvectors()
        largest = float(xp.max(xp.abs(diagonal))) or 1.0
        is_usable = xp.abs(diagonal) > epsilon(diagonal) * largest
        diagonal = xp.where(is_usable, diagonal, xp.full_like(diagonal, largest))
        inverses = [adjoint(q) for q in (u, v, w)]
        return lambda core: transformed(transformed(core, *inverses) / diagonal, u, v, w)


def transformed(core: Array, left: Array, centre: Array, right: Array) -> Array:
    """Apply a matrix to each of the left bond, the rows and the right bond."""
    xp, (rank, length, _, following) = namespace(core), core.shape
    result = centre @ xp.reshape(left @ xp.reshape(core, (rank, -1)), (rank, length, -1))
    return xp.reshape(xp.reshape(result, (-1, following)) @ xp.matrix_transpose(right), core.shape)
