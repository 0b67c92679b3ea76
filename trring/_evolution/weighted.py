"""A ring with a vector of weights on each bond, on which gates are applied one by one.

The cores are right-orthonormal, and the weights stand for all that is left of their bond (Vidal,
2004; Hastings, 2009). On a train that is exact. On a ring it is as good as exact until correlations
reach all the way round, which `WeightedRing.is_faithful` tests.
"""

import copy
import math

import numpy as np

from trring._base.arrays import (
    HostArray,
    adjoint,
    epsilon,
    eye,
    like,
    namespace,
    smallest_rank,
    tails,
)
from trring._base.goal import Goal
from trring._check.factored import estimated_distance
from trring._cores.arithmetic import kronecker
from trring._cores.canonical import shift_left
from trring._cores.chain import cut_open_level
from trring._cores.contraction import Cores, core_times, times_core
from trring._cores.factored import RingCores
from trring._cores.norm import log_norm
from trring._evolution.control import State
from trring._kernels.factorizations import eigenpairs, singular_pairs
from trring._kernels.norms import energy
from trring._kernels.products import gram
from trring_backends import Array

# Values below so many epsilons of the largest are rounding noise.
_NOISE_UNITS = 4
# A Gram matrix resolves a squared error of so many epsilons.
_GRAM_UNITS = 1e4
# The weights may understate an error by this factor, and misjudge the norm by this share.
_MOST_UNDERSTATEMENT, _MOST_MISJUDGEMENT = 4, 0.05
# The relative size of the change by which that is tested.
_TEST_CHANGE = 0.01


class WeightedRing:
    """A state of norm about 1, and the account of its truncations.

    Each may discard the ``goal``'s ``rtol``, and keeps so many ``guards`` directions more.
    """

    def __init__(self, cores: Cores, goal: Goal, guards: int) -> None:
        chain = cut_open_level(cores)
        self.cores, self.log_scale = list(chain.cores), math.log(2) * float(chain.exponent)
        self.weights: list[HostArray] = [np.ones(core.shape[0]) for core in cores]
        self.squared_error, self.is_capped, self._guards = 0.0, False, guards
        self.goal = goal
        self.orthogonalize()

    @property
    def state(self) -> State:
        return State(list(self.cores), self.log_scale)

    def branch(self) -> "WeightedRing":
        """Return a copy that goes its own way."""
        other = copy.copy(self)
        other.cores, other.weights = list(self.cores), list(self.weights)
        return other

    def apply(self, k: int, gate: Array) -> None:
        """Apply a gate to axis ``k`` and the next, and truncate the bond between them."""
        xp, j = namespace(gate), (k + 1) % len(self.cores)
        (left, rows, inner), (_, columns, right) = self.cores[k].shape, self.cores[j].shape
        pair = xp.reshape(self.cores[k], (-1, inner)) @ xp.reshape(self.cores[j], (inner, -1))
        pair = xp.reshape(gate @ xp.reshape(pair, (left, -1, right)), (left, rows, -1))
        self.cores[k], basis = self._split(k, pair)
        self.cores[j] = xp.reshape(basis, (-1, columns, right))

    def apply_between_ends(self, first: Array, last: Array) -> None:
        """Apply ``Σ first[a] ⊗ last[a]`` to the ends of a train, which stays one."""
        xp, count, cores = namespace(first), first.shape[0], self.cores
        head, tail = first @ cores[0], last[:, None, :, :] @ cores[-1]
        middle = [kronecker(eye(core, count)[:, None, :], core) for core in cores[1:-1]]
        head = xp.reshape(xp.permute_dims(head, (1, 0, 2)), (1, head.shape[1], -1))
        self.cores = [head, *middle, xp.reshape(tail, (-1, *tail.shape[2:]))]
        self.orthogonalize()

    def orthogonalize(self) -> None:
        """Make the cores right-orthonormal, and find the weights anew.

        Round a ring, the sweeps are a power method, which needs a second turn.
        """
        cores, count = self.cores, len(self.cores)
        bonds = range(1, count) if cores[0].shape[0] == 1 else range(1, 2 * count)
        for j in reversed(bonds):
            k = (j - 1) % count
            cores[k], cores[j % count] = shift_left(cores[k], cores[j % count])
            length = math.sqrt(energy(cores[k]) / cores[k].shape[0]) or 1.0
            cores[k], self.log_scale = cores[k] / length, self.log_scale + math.log(length)
        if len(self.weights[0]) != cores[0].shape[0]:
            self.weights[0] = np.ones(cores[0].shape[0])
        for j in bonds:
            k = (j - 1) % count
            # The first turn round a ring starts from weights that may be out of date.
            cores[k], basis = self._split(k, cores[k], is_exact=j <= len(bonds) - count)
            cores[j % count] = times_core(basis, cores[j % count])

    def is_faithful(self, seed: int) -> bool:
        """Tell whether random changes at all bonds are as large as the weights say."""
        if min(map(len, self.weights)) == 1:
            return True
        rng, changed, floor = np.random.default_rng(seed), [], epsilon(self.cores[0]) ** 0.75
        each = _TEST_CHANGE / math.sqrt(len(self.cores))
        for weights, core in zip(self.weights, self.cores, strict=True):
            change = rng.standard_normal((len(weights),) * 2)
            change *= each / np.linalg.norm(change) / np.maximum(weights, floor)[:, None]
            changed.append(times_core(like(core, np.eye(len(weights)) + change), core))
        distance = estimated_distance(RingCores(changed), RingCores(self.cores), seed)
        return distance <= _MOST_UNDERSTATEMENT * _TEST_CHANGE

    def has_its_norm(self) -> bool:
        """Tell whether the norm is 1, as it is if the transfer matrix has one leading value."""
        return (
            min(map(len, self.weights)) == 1
            or abs(float(log_norm(self.cores))) <= _MOST_MISJUDGEMENT
        )

    def _split(self, k: int, block: Array, is_exact: bool = False) -> tuple[Array, Array]:
        """Split a block into core ``k`` and orthonormal rows, and weigh the bond between them."""
        xp, eps = namespace(block), epsilon(block)
        weighted = like(block, self.weights[k])[:, None, None] * block
        matrix = adjoint(xp.reshape(weighted, (-1, block.shape[2])))
        allowed = 0.0 if is_exact else (self.goal.rtol or 0.0) ** 2
        if allowed > _GRAM_UNITS * eps and not self._guards:
            leading, squares = eigenpairs(gram(matrix, False))
            squares = np.maximum(squares[: min(matrix.shape)], 0)
        else:
            leading, values = singular_pairs(matrix)
            squares = values**2
        errors = tails(squares)
        total, errors = errors[0] or 1.0, errors / (errors[0] or 1.0)
        distinct = int(smallest_rank(errors, (_NOISE_UNITS * eps) ** 2))
        needed = min(int(smallest_rank(errors, allowed)), distinct)
        rank = min(
            needed + self._guards, distinct, (not is_exact and self.goal.max_rank) or distinct
        )
        self.squared_error += errors[rank]
        self.is_capped |= rank < needed
        self.weights[(k + 1) % len(self.cores)] = np.sqrt(squares[:rank] / total)
        self.log_scale += math.log(total) / 2
        basis = leading(rank)
        return core_times(block, basis / math.sqrt(total)), adjoint(basis)
