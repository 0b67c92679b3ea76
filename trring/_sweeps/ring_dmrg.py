"""Variational sweeps on a true ring (Verstraete, Porras and Cirac, 2004).

No gauge makes the other cores of a ring orthonormal, so each core has a generalised eigenproblem.
The closing bond stays open, and each environment is a stack with one for each pair of its indices.
"""

import math
from collections.abc import Sequence

import trring_backends as backends
from trring._base.arrays import adjoint, conj, epsilon, eye, namespace
from trring._base.effort import Deadline
from trring._cores.canonical import shift_right
from trring._cores.contraction import Cores, mirrored
from trring._cores.environments import next_environment, open_ends
from trring._cores.norm import upper_pairs
from trring._kernels.norms import energy
from trring._linalg.davidson import davidson, dense_pairs
from trring._linalg.normal_equations import lower_root
from trring_backends import Array

# A direction of a core that moves the state by less than this power of epsilon is held back.
_RIDGE_POWER = 0.7
# The Lanczos steps for a core, and the share of the first residual at which they stop.
_STEPS, _REDUCTION = 24, 0.3


class _Sandwich:
    """The environments of an operator between the ring and itself, or another ring."""

    def __init__(self, ends: Array, operator: Cores, other: Cores = ()) -> None:
        self.operator, self.other = list(operator), list(other)
        self.left, self.right = [ends] * (len(operator) + 1), [ends] * (len(operator) + 1)

    def step(self, k: int, core: Array) -> None:
        test, trial = core[:, :, None, :], (self.other[k] if self.other else core)[:, :, None, :]
        self.left[k + 1] = next_environment(self.left[k], test, self.operator[k], trial)
        self.right[k + 1] = self.right[-1]  # It is out of date, and may be large.

    def turn(self) -> None:
        self.operator, self.other = list(mirrored(self.operator, 2)), list(mirrored(self.other))
        self.left, self.right = self.right[::-1], self.left[::-1]

    def matrix(self, k: int, centre: Array) -> Array:
        """Form the matrix for core ``k``, whose axes it takes in the order: mode, left, right."""
        xp, left, right = namespace(centre), self.left[k], self.right[k + 1]
        (stack, x, a, y), (_, z, b, v), n = left.shape, right.shape, centre.shape[1]
        left = xp.reshape(xp.permute_dims(left, (1, 3, 0, 2)), (-1, a))
        half = left @ xp.reshape(xp.permute_dims(centre, (1, 2, 0, 3)), (n * n, a, b))
        right = xp.reshape(xp.permute_dims(right, (0, 2, 1, 3)), (stack * b, z * v))
        product = xp.reshape(xp.reshape(half, (-1, stack * b)) @ right, (n, n, x, y, z, v))
        return xp.reshape(xp.permute_dims(product, (0, 2, 4, 1, 3, 5)), (n * x * z, -1))


class RingDmrg:
    """Lowers the mean of an operator, which is a train, plus a ``penalty`` on some other rings."""

    def __init__(
        self, operator: Cores, start: Cores, others: Sequence[Cores], penalty: float
    ) -> None:
        self._cores, self._is_mirrored, self._penalty = list(start), False, penalty
        first, rank = start[0], start[0].shape[0]
        identities = [eye(first, core.shape[1])[None, :, :, None] for core in start]
        # A Hermitian matrix is that of the upper pairs, plus its adjoint.
        ends = namespace(first).sqrt(upper_pairs(eye(first, rank))[2] / 2)[:, :, None, :]
        self._mean, self._norm = _Sandwich(ends, operator), _Sandwich(ends, identities)
        self._overlaps = [
            _Sandwich(open_ends(first, rank, 1, other[0].shape[0]), identities, other)
            for other in others
        ]
        for k in range(len(start) - 1):
            self._step(k)
        self._turn()

    def ring(self) -> list[Array]:
        return list(mirrored(self._cores)) if self._is_mirrored else list(self._cores)

    def sweep(self, unit: float, deadline: Deadline) -> float:
        """Improve each core. Return the norm of what they saw of the residual, over ``unit``."""
        squares = 0.0
        for k in range(len(self._cores)):
            squares += self._improve(k, unit) ** 2
            if k + 1 < len(self._cores):
                self._step(k)
            deadline.require()
        self._turn()
        return math.sqrt(squares) / unit

    def _step(self, k: int) -> None:
        self._cores[k], following = shift_right(self._cores[k], self._cores[k + 1])
        self._cores[k + 1] = following / (math.sqrt(energy(following)) or 1.0)
        for sandwich in (self._mean, self._norm, *self._overlaps):
            sandwich.step(k, self._cores[k])

    def _turn(self) -> None:
        self._cores, self._is_mirrored = list(mirrored(self._cores)), not self._is_mirrored
        for sandwich in (self._mean, self._norm, *self._overlaps):
            sandwich.turn()

    def _local_problem(self, k: int) -> tuple[Array, Array]:
        """Return the operator on core ``k``, and the Gram matrix of each of its slices."""
        xp, one = namespace(self._cores[k]), eye(self._cores[k], 1)[:, :, None, None]
        matrix, gram = self._mean.matrix(k, self._mean.operator[k]), self._norm.matrix(k, one)
        matrix = matrix + adjoint(matrix)
        for overlap in self._overlaps:
            other = _slices(overlap.other[k]) @ xp.matrix_transpose(overlap.matrix(k, one))
            row = xp.reshape(conj(other), (1, -1))
            matrix = matrix + self._penalty * adjoint(row) * row
        return matrix, gram + adjoint(gram)

    def _improve(self, k: int, unit: float) -> float:
        """Move a core toward the lowest eigenvector, and return the residual that it had.

        The Gram matrix may be singular, so it gets a ridge. Directions that have their length from
        the ridge alone get a high value, and the core itself keeps its own: no solution moves.
        """
        backend, (left, n, right) = backends.get(self._cores[k]), self._cores[k].shape
        xp, (matrix, gram), x = backend.xp, self._local_problem(k), _slices(self._cores[k])
        x, ridge = x / math.sqrt(energy(x)), epsilon(x) ** _RIDGE_POWER * math.sqrt(energy(gram))
        root = xp.matrix_transpose(lower_root(gram + ridge * eye(gram, left * right)))
        # The vectors are rows, on which a Hermitian matrix acts by its conjugate.
        inverse, gram, matrix = xp.linalg.inv(root), conj(gram), conj(matrix)
        image = xp.reshape(xp.reshape(x, (-1,)) @ matrix, x.shape)
        value = _dot(x, image) / _dot(x, x @ gram)

        def apply(rows: Array) -> Array:
            y = xp.reshape(rows, (-1, *x.shape)) @ adjoint(inverse)
            outside = y - xp.sum(conj(x) * y, axis=(1, 2), keepdims=True) * x
            image = xp.reshape(xp.reshape(y, rows.shape) @ matrix, y.shape)
            image = image - value * (y @ gram) + ridge * unit * outside
            return xp.reshape(image @ inverse, rows.shape)

        old = xp.reshape(x @ adjoint(root), (1, -1))
        old = old / math.sqrt(energy(old))
        pairs = davidson(apply, None, old, epsilon(x) * unit, _STEPS, _REDUCTION)
        if not pairs.has_converged:
            pairs = dense_pairs(xp.matrix_transpose(apply(eye(x, old.shape[1]))), old)
        slices = xp.reshape(pairs.vectors, x.shape) @ adjoint(inverse)
        self._cores[k] = xp.permute_dims(xp.reshape(slices, (n, left, right)), (1, 0, 2))
        return pairs.first_residual


def _slices(core: Array) -> Array:
    """Return a core with a row for each index of its mode."""
    xp = namespace(core)
    return xp.reshape(xp.permute_dims(core, (1, 0, 2)), (core.shape[1], -1))


def _dot(a: Array, b: Array) -> float:
    xp = namespace(a)
    return float(xp.real(xp.sum(conj(a) * b)))
