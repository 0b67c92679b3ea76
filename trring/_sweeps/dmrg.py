"""One-site DMRG with subspace expansion, for several eigenvectors at once.

The vectors share all cores but the centre, which has a column for each and moves with the sweep.
Each bond that it leaves behind is enriched by a sketch of the residual, which lets the ranks adapt
and the sweeps leave a local minimum. Cores have shape (left rank, rows, columns, right rank).
"""

import math
from dataclasses import dataclass

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, smallest_rank, tails, to_host
from trring._base.effort import Deadline
from trring._cores.contraction import Cores
from trring._cores.operators import flattened
from trring._kernels.norms import energy
from trring._sweeps.engine import Engine
from trring._sweeps.expansion import Expansion
from trring._sweeps.local import LocalOperator
from trring._sweeps.local_eigenproblem import LocalSolver, lowest
from trring_backends import Array

# A bond gains this many directions in a sweep, or doubles if that is more.
_LEAST_GROWTH = 6
# At the cap, where the directions only compete with those it has, it gains this share.
_CAPPED_SHARE = 0.15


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
        The most directions that a bond keeps, before it is enriched.
    method : LocalSolver
    enriches : bool
        Whether the bonds gain directions.
    """

    error: float
    residual: float
    cap: int
    method: LocalSolver
    enriches: bool = True


@dataclass
class Record:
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
    """The update, and its random numbers."""

    def __init__(self, operator: Cores, start: Cores, rng: np.random.Generator) -> None:
        """``start`` is a train whose first core has a column for each vector."""
        self.count, self._rng = start[0].shape[2], rng
        self.engine = engine = Engine(operator, start, moves_columns=True)

        def rescale(k: int) -> None:
            engine.cores[k] = engine.cores[k] / (math.sqrt(energy(engine.cores[k])) or 1.0)

        engine.turn()
        engine.orthogonalize(rescale)

    def vectors(self) -> list[list[Array]]:
        """Return the cores of each vector's train."""
        cores = self.engine.train()
        return [
            flattened([core[:, :, j : j + 1, :] if core.shape[2] > 1 else core for core in cores])
            for j in range(self.count)
        ]

    def sweep(self, plan: Plan, deadline: Deadline) -> Record:
        """Solve for each core in turn."""
        engine, record = self.engine, Record(np.zeros(self.count))
        width = _growth(max(core.shape[0] for core in engine.cores), plan.cap)
        expand = Expansion(engine, width, self._rng) if plan.enriches else None

        def solve(k: int) -> LocalOperator:
            pairs = lowest(local := engine.local(k), engine.cores[k], plan.residual, plan.method)
            engine.cores[k], record.values = pairs.vectors, pairs.values
            record.residual = max(record.residual, pairs.first_residual)
            record.condition = max(record.condition, pairs.condition)
            deadline.require()
            return local

        def basis(k: int, local: LocalOperator) -> Array:
            rows, rank = (kept := self._leading(k, plan, record)).shape
            # The next local problem must have room for all the vectors.
            growth = min(max(_growth(rank, plan.cap), self.count - rank), rows - rank)
            return expand(k, local, kept, growth) if expand and growth else kept

        engine.sweep(solve, basis)
        return record

    def _leading(self, k: int, plan: Plan, record: Record) -> Array:
        """Return the leading singular vectors, and note what is dropped."""
        cores = self.engine.cores
        vectors, values, _ = backends.get(cores[k]).svd(self.engine.unfolding(cores[k]))
        room = self.count * math.prod(core.shape[1] for core in cores[k + 1 :])
        errors = tails(to_host(values) ** 2)
        needed = int(smallest_rank(errors, plan.error**2 / len(cores)))
        rank = min(needed, plan.cap)
        record.squared_error += errors[rank]
        record.is_capped |= needed > rank
        record.is_growing |= needed == vectors.shape[1] < min(vectors.shape[0], plan.cap, room)
        return vectors[:, :rank]


def _growth(rank: int, cap: int) -> int:
    return max(min(rank, int((1 + _CAPPED_SHARE) * cap) - rank), _LEAST_GROWTH)
