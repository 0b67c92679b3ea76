"""Alternating minimal energy sweeps (Dolgov and Savostyanov, SIAM J. Sci. Comput. 36, 2014).

They solve ``A X = B`` for trains, one core at a time, and enrich each bond by the directions in
which the residual is largest. Cores have shape (left rank, rows, columns, right rank).
"""

import bisect
import math
from functools import partial

from trring._base.arrays import eye, namespace, precision
from trring._base.effort import Deadline
from trring._base.goal import Goal
from trring._base.scaling import spread
from trring._cores.arithmetic import add
from trring._cores.chain import cut_open, exact_factor, times_factor
from trring._cores.contraction import Cores
from trring._cores.environments import half_product
from trring._cores.operators import exact_product, flattened, rows_of, unflattened
from trring._cores.rounding import round_cores
from trring._kernels.norms import energy
from trring._linalg.truncation import Limit, analyse
from trring._sweeps.engine import Engine, enriched
from trring._sweeps.local import LocalSystem
from trring_backends import Array

# A bond gains this many directions in a sweep, or this share of its rank if that is more.
_LEAST_GROWTH = 4
_GROWTH_SHARE = 0.5


class Amen:
    """The update, and the scales that it works at."""

    def __init__(
        self,
        operator: Cores,
        target: Cores,
        max_rank: int | None,
        seed: int,
        guess: Cores | None = None,
    ) -> None:
        self.max_rank, self._seed, rows = max_rank, seed, rows_of(operator)
        # The target gets a norm near 1 and the operator a typical gain near 1, however long.
        matrix_chain, target_chain = (cut_open(flattened(c)) for c in (operator, target))
        self._exponent = target_chain.exponent - matrix_chain.exponent
        self._norm = math.sqrt(energy(target_chain.factors[0]))

        goal = Goal(None, min(max_rank or 2, 2))
        start = cut_open(guess or round_cores(list(target_chain.cores), goal, 0).cores)
        cores = unflattened(start.cores, rows)
        if guess:
            bits = float(start.exponent - self._exponent) - sum(map(math.log2, rows)) / 2
            # No solution that the dtype can find is further than this from 1, in these units.
            most = precision(guess[0]).nmant
            cores[-1] = cores[-1] * 2 ** min(max(bits, -most), most)
        operator = _times_root_of_rows(unflattened(matrix_chain.cores, rows))
        self._engine = Engine(operator, cores, unflattened(target_chain.cores, rows))
        self._engine.orthogonalize()

    def solution(self) -> list[Array]:
        """Return the flattened cores of the current solution, at the scale of the problem."""
        return spread(flattened(_times_root_of_rows(self._engine.train())), self._exponent)

    def gain(self) -> float:
        """Return the solution's norm over the target's, times the operator's typical gain."""
        return math.sqrt(energy(self._engine.cores[0])) / (self._norm or 1.0)

    def sweep(self, rtol: float, deadline: Deadline) -> None:
        """Solve for each core in turn, each to its share of a relative residual."""
        engine, factors = self._engine, self._residual_factors()
        xp, tolerance = namespace(factors[0]), rtol * self._norm / math.sqrt(len(engine.cores))

        def solve(k: int) -> LocalSystem:
            deadline.require()
            target = engine.projected_target(k) @ xp.matrix_transpose(engine.overlaps[k + 1])
            system = LocalSystem(
                **vars(engine.local(k)), target=xp.reshape(target, engine.cores[k].shape)
            )
            engine.cores[k] = system.solve(engine.cores[k], tolerance / 2)
            return system

        def basis(k: int, system: LocalSystem) -> Array:
            kept, engine.cores[k] = self._least_rank(system, engine.cores[k], tolerance)
            rows, rank = kept.shape
            growth = max(_LEAST_GROWTH, int(_GROWTH_SHARE * rank))
            if (growth := min(growth, rows - rank, (self.max_rank or rows) - rank)) <= 0:
                return kept
            image = half_product(system.left, system.matrix, engine.cores[k])
            residual = xp.concat([image, -engine.projected_target(k)], axis=1) @ factors[k + 1]
            return enriched(kept, residual, partial(self._largest, growth))

        engine.sweep(solve, basis)

    def _least_rank(
        self, system: LocalSystem, core: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """Keep the fewest singular vectors that leave the local residual small."""
        xp, unfolding = namespace(core), self._engine.unfolding(core)
        truncation = analyse(unfolding, Limit(0.0, energy(core), None, self._seed))
        basis, rest = truncation.split(min(truncation.width, self.max_rank or truncation.width))
        allowed = max(tolerance, 1.5 * system.misfit(core))

        def at(rank: int) -> Array:
            return xp.reshape(basis[:, :rank] @ rest[:rank, :], core.shape)

        ranks = range(1, basis.shape[1])
        rank = 1 + bisect.bisect(ranks, False, key=lambda r: system.misfit(at(r)) <= allowed)
        return basis[:, :rank], at(rank)

    def _largest(self, count: int, residual: Array) -> Array:
        """Return the directions in which a residual is largest."""
        truncation = analyse(residual, Limit(0.0, energy(residual), count, self._seed))
        return truncation.basis(truncation.rank)

    def _residual_factors(self) -> list[Array]:
        """Return what `cut_open` would for the residual, but in the gauge that it has."""
        engine = self._engine
        residual = add(exact_product(engine.operator, engine.cores), flattened(engine.target), 0)
        factors = [eye(residual[0], 1)]
        for core in reversed(residual):
            factors.append(exact_factor(times_factor(core, factors[-1])))
        return factors[::-1]


def _times_root_of_rows(cores: Cores) -> list[Array]:
    return [core * math.sqrt(core.shape[1]) for core in cores]
