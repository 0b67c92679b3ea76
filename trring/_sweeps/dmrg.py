"""One-site DMRG with subspace expansion, for several eigenvectors at once.

The vectors share all cores but the centre, which has a column for each and moves with the sweep.
Each bond that it leaves behind is widened by a sketch of the residual, which lets the ranks adapt
and the sweeps leave a local minimum. Cores have shape (left rank, rows, columns, right rank).
"""

import math
from dataclasses import dataclass

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, eye, like, namespace, smallest_rank, tails, to_host
from trring._base.effort import Deadline
from trring._cores.contraction import Cores, mirrored
from trring._kernels.norms import energy
from trring._kernels.products import project
from trring._operator.product import flattened
from trring._sweeps.local import LocalOperator, next_frame
from trring._sweeps.local_eigenproblem import Method, lowest
from trring_backends import Array

# A bond gains this many directions in a sweep, or doubles if that is more.
_LEAST_GROWTH = 6
# At the cap, where the directions only compete with those it has, it gains this share.
_CAPPED_SHARE = 0.15
# The weight of random directions beside the residual's. They count where that has too few.
_RANDOM_WEIGHT = 1e-5


@dataclass(frozen=True)
class Plan:
    """How a sweep works.

    Attributes
    ----------
    error : float
        The norm that the truncations may take from a vector, all together.
    residual : float
        The residual at which a local solver may stop.
    cap : int
        The most directions that a bond keeps, before it is widened.
    method : Method
    widens : bool
        Whether the bonds gain directions.
    """

    error: float
    residual: float
    cap: int
    method: Method
    widens: bool = True


@dataclass
class Outcome:
    """What a sweep met.

    Attributes
    ----------
    values : host array
        The last local eigenvalues.
    residual : float
        The largest local residual before solving. The whole residual was no smaller.
    squared_error : float
        What the truncations took.
    condition : float
        The largest condition number of a preconditioner, or 0 if none was used.
    is_capped : bool
        Whether a bond needed more directions than the cap allows.
    is_growing : bool
        Whether a bond below the cap needed all that it had, and has room for more.
    """

    values: HostArray
    residual: float = 0.0
    squared_error: float = 0.0
    condition: float = 0.0
    is_capped: bool = False
    is_growing: bool = False


class Dmrg:
    """The state between sweeps. Each sweep runs the other way from the last, on mirrored cores."""

    def __init__(self, operator: Cores, start: Cores, rng: np.random.Generator) -> None:
        """``start`` is a train whose first core has a column for each vector."""
        self.operator, self.cores, self._rng = list(operator), list(start), rng
        self.count, self.is_mirrored = start[0].shape[2], False
        self.frames = [eye(start[0], 1)[:, :, None]] * (len(start) + 1)
        self._turn()
        backend = backends.get(start[0])
        for k in range(len(start) - 1):
            self._move_on(k, backend.qr(_unfolded(self.cores[k]))[0])
            self.cores[k + 1] = self.cores[k + 1] / (math.sqrt(energy(self.cores[k + 1])) or 1.0)
        self._turn()

    def vectors(self) -> list[list[Array]]:
        """Return the cores of each vector's train."""
        cores = list(mirrored(self.cores, 2)) if self.is_mirrored else self.cores
        return [
            flattened([core[:, :, j : j + 1, :] if core.shape[2] > 1 else core for core in cores])
            for j in range(self.count)
        ]

    def sweep(self, plan: Plan, deadline: Deadline) -> Outcome:
        """Solve for each core in turn."""
        outcome, last = Outcome(np.zeros(self.count)), len(self.cores) - 1
        sketches = self._sketches(plan.cap) if plan.widens else []
        for k in range(last + 1):
            local = LocalOperator(self.frames[k], self.operator[k], self.frames[k + 1])
            pairs = lowest(local, self.cores[k], plan.residual, plan.method)
            self.cores[k], outcome.values = pairs.vectors, pairs.values
            outcome.residual = max(outcome.residual, pairs.first_residual)
            outcome.condition = max(outcome.condition, pairs.condition)
            deadline.require()
            if k < last:
                basis = self._truncated(k, plan, outcome)
                if plan.widens:
                    sketch = LocalOperator(local.left, local.matrix, sketches[k + 1])
                    basis = self._widened(basis, _unfolded(sketch.apply(self.cores[k])), plan.cap)
                self._move_on(k, basis)
        self._turn()
        return outcome

    def _truncated(self, k: int, plan: Plan, outcome: Outcome) -> Array:
        """Return the leading singular vectors, and note what is dropped."""
        vectors, values, _ = backends.get(self.cores[k]).svd(_unfolded(self.cores[k]))
        room = self.count * math.prod(core.shape[1] for core in self.cores[k + 1 :])
        errors = tails(to_host(values) ** 2)
        needed = int(smallest_rank(errors, plan.error**2 / len(self.cores)))
        rank = min(needed, plan.cap)
        outcome.squared_error += errors[rank]
        outcome.is_capped |= needed > rank
        outcome.is_growing |= needed == vectors.shape[1] < min(vectors.shape[0], plan.cap, room)
        return vectors[:, :rank]

    def _widened(self, basis: Array, image: Array, cap: int) -> Array:
        """Add directions from the part of a sketched ``operator @ vectors`` outside the basis."""
        backend, (rows, rank) = backends.get(basis), basis.shape
        # The next local problem must have room for all the vectors.
        if not (growth := min(max(_growth(rank, cap), self.count - rank), rows - rank)):
            return basis
        outside = (image - basis @ project(basis, image)) @ self._random(image.shape[1], growth)
        weight = _RANDOM_WEIGHT * math.sqrt(energy(outside) / (rows * growth)) or 1.0
        outside = outside + weight * self._random(rows, growth)
        return backend.qr(backend.xp.concat([basis, outside], axis=1))[0]

    def _sketches(self, cap: int) -> list[Array]:
        """Return the frame to the right of each bond, with a random train as its test side."""
        width, frames = _growth(max(core.shape[0] for core in self.cores), cap), [self.frames[-1]]
        pairs = zip(mirrored(self.operator[1:], 2), mirrored(self.cores[1:], 2), strict=True)
        for matrix, core in pairs:
            test = self._random(frames[-1].shape[0], core.shape[1], width)
            frame = next_frame(frames[-1], test, matrix, core)
            frames.append(frame / (math.sqrt(energy(frame)) or 1.0))
        return [None, *frames[::-1]]

    def _move_on(self, k: int, basis: Array) -> None:
        """Make ``basis`` core ``k``, pass the rest to the next core, and extend the frames."""
        xp, core, following = namespace(basis), self.cores[k], self.cores[k + 1]
        rank, (inner, length, _, outer) = basis.shape[1], following.shape
        rest = xp.reshape(project(basis, _unfolded(core)), (-1, inner))
        centre = xp.reshape(
            rest @ xp.reshape(following, (inner, -1)), (rank, core.shape[2], length, -1)
        )
        self.cores[k + 1] = xp.reshape(
            xp.permute_dims(centre, (0, 2, 1, 3)), (rank, length, -1, outer)
        )
        self.cores[k] = core = xp.reshape(basis, (*core.shape[:2], 1, rank))
        self.frames[k + 1] = next_frame(self.frames[k], core, self.operator[k], core)

    def _turn(self) -> None:
        self.operator, self.cores = (list(mirrored(c, 2)) for c in (self.operator, self.cores))
        self.frames.reverse()
        self.is_mirrored = not self.is_mirrored

    def _random(self, *shape: int) -> Array:
        return like(self.cores[0], self._rng.standard_normal(shape))


def _growth(rank: int, cap: int) -> int:
    return max(min(rank, int((1 + _CAPPED_SHARE) * cap) - rank), _LEAST_GROWTH)


def _unfolded(core: Array) -> Array:
    """Unfold with the left bond and the rows on one side, and the columns on the other."""
    return namespace(core).reshape(core, (core.shape[0] * core.shape[1], -1))
