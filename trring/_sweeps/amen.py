"""Alternating minimal energy sweeps (Dolgov and Savostyanov, SIAM J. Sci. Comput. 36, 2014).

They solve ``A X = B`` for trains, one core at a time, and widen each bond by the directions in
which the residual is largest. Cores have shape (left rank, rows, columns, right rank).
"""

import bisect
import math

import trring_backends as backends
from trring._base.arrays import eye, namespace, precision
from trring._base.effort import Deadline
from trring._base.scaling import spread
from trring._cores.arithmetic import add
from trring._cores.chain import exact_factor, orthogonalize
from trring._cores.contraction import Cores, mirrored, times_core
from trring._cores.factored import Goal
from trring._cores.rounding import round_cores
from trring._kernels.norms import energy
from trring._kernels.products import project
from trring._linalg.truncation import Limit, analyse
from trring._operator.product import exact_product, flattened, rows_of, unflattened
from trring._sweeps.local import LocalSystem, half_product, next_frame
from trring_backends import Array

# A bond gains this many directions in a sweep, or this share of its rank if that is more.
_LEAST_GROWTH = 4
_GROWTH_SHARE = 0.5


class Amen:
    """The state between sweeps. Each sweep runs the other way from the last, on mirrored cores."""

    def __init__(
        self,
        operator: Cores,
        target: Cores,
        max_rank: int | None,
        seed: int,
        guess: Cores | None = None,
    ) -> None:
        self._seed = seed
        self.max_rank, self.rows = max_rank, rows_of(operator)
        # The target gets a norm near 1 and the operator a typical gain near 1, however long.
        matrix_chain, target_chain = (orthogonalize(flattened(c)) for c in (operator, target))
        self.exponent = target_chain.exponent - matrix_chain.exponent
        self.norm = math.sqrt(energy(target_chain.factors[0]))
        self.operator = self._times_root_of_rows(unflattened(matrix_chain.cores, self.rows))
        self.target = unflattened(target_chain.cores, self.rows)
        self.is_mirrored = False

        goal = Goal(None, min(max_rank or 2, 2))
        start = orthogonalize(guess or round_cores(list(target_chain.cores), goal, 0).cores)
        self.cores = unflattened(start.cores, self.rows)
        if guess:
            bits = float(start.exponent - self.exponent) - sum(map(math.log2, self.rows)) / 2
            # No solution that the dtype can find is further than this from 1, in these units.
            most = precision(guess[0]).nmant
            self.cores[-1] = self.cores[-1] * 2 ** min(max(bits, -most), most)
        self._start_frames()
        for k in range(len(self.cores) - 1):
            self._move_on(k, backends.get(self.cores[k]).qr(_unfolded(self.cores[k]))[0])
        self._turn()

    def solution(self) -> list[Array]:
        """Return the flattened cores of the current solution, at the scale of the problem."""
        cores = self._times_root_of_rows(self.cores)
        return spread(flattened(mirrored(cores, 2) if self.is_mirrored else cores), self.exponent)

    def sweep(self, rtol: float, deadline: Deadline) -> None:
        """Solve for each core in turn, each to its share of a relative residual."""
        xp, last = namespace(self.cores[0]), len(self.cores) - 1
        tolerance = rtol * self.norm / math.sqrt(len(self.cores))
        factors = self._residual_factors()
        for k in range(last + 1):
            deadline.require()
            framed_target = times_core(self.overlaps[k], self.target[k], 2)
            target = _unfolded(framed_target) @ xp.matrix_transpose(self.overlaps[k + 1])
            system = LocalSystem(
                self.frames[k],
                self.operator[k],
                self.frames[k + 1],
                xp.reshape(target, self.cores[k].shape),
            )
            self.cores[k] = system.solve(self.cores[k], tolerance / 2)
            if k < last:
                basis, self.cores[k] = self._truncated(system, self.cores[k], tolerance)
                image = half_product(system.left, system.matrix, self.cores[k])
                residual = xp.concat([image, -_unfolded(framed_target)], axis=1) @ factors[k + 1]
                self._move_on(k, self._widened(basis, residual))
        self._turn()

    def _truncated(self, system: LocalSystem, core: Array, tolerance: float) -> tuple[Array, Array]:
        """Keep the fewest singular vectors that leave the local residual small."""
        xp, unfolding = namespace(core), _unfolded(core)
        truncation = analyse(unfolding, Limit(0.0, energy(core), None, self._seed))
        basis, rest = truncation.split(min(truncation.width, self.max_rank or truncation.width))
        allowed = max(tolerance, 1.5 * system.misfit(core))

        def at(rank: int) -> Array:
            return xp.reshape(basis[:, :rank] @ rest[:rank, :], core.shape)

        ranks = range(1, basis.shape[1])
        rank = 1 + bisect.bisect(ranks, False, key=lambda r: system.misfit(at(r)) <= allowed)
        return basis[:, :rank], at(rank)

    def _widened(self, basis: Array, residual: Array) -> Array:
        """Add the directions outside the basis in which the residual is largest."""
        backend, (rows, rank) = backends.get(basis), basis.shape
        growth = max(_LEAST_GROWTH, int(_GROWTH_SHARE * rank))
        if (growth := min(growth, rows - rank, (self.max_rank or rows) - rank)) <= 0:
            return basis
        outside = residual - basis @ project(basis, residual)
        truncation = analyse(outside, Limit(0.0, energy(outside), growth, self._seed))
        return backend.qr(backend.xp.concat([basis, truncation.basis(truncation.rank)], axis=1))[0]

    def _residual_factors(self) -> list[Array]:
        """Return what `orthogonalize` would for the residual, but in the gauge that it has."""
        xp = namespace(self.cores[0])
        residual = add(exact_product(self.operator, self.cores), flattened(self.target), 0)
        factors = [eye(residual[0], 1)]
        for core in reversed(residual):
            product = _unfolded(core) @ factors[-1]
            factors.append(exact_factor(xp.reshape(product, (core.shape[0], -1))))
        return factors[::-1]

    def _move_on(self, k: int, basis: Array) -> None:
        """Make ``basis`` core ``k``, pass the rest to the next core, and extend the frames."""
        xp, core = namespace(basis), self.cores[k]
        self.cores[k + 1] = times_core(project(basis, _unfolded(core)), self.cores[k + 1], 2)
        self.cores[k] = core = xp.reshape(basis, (*core.shape[:-1], -1))
        self.frames[k + 1] = next_frame(self.frames[k], core, self.operator[k], core)
        framed_target = times_core(self.overlaps[k], self.target[k], 2)
        self.overlaps[k + 1] = project(basis, _unfolded(framed_target))

    def _turn(self) -> None:
        self.operator, self.target, self.cores = (
            list(mirrored(cores, 2)) for cores in (self.operator, self.target, self.cores)
        )
        self.frames.reverse()
        self.overlaps.reverse()
        self.is_mirrored = not self.is_mirrored

    def _start_frames(self) -> None:
        one, bonds = eye(self.cores[0], 1), len(self.cores) + 1
        self.frames, self.overlaps = [one[:, :, None]] * bonds, [one] * bonds

    @staticmethod
    def _times_root_of_rows(cores: Cores) -> list[Array]:
        return [core * math.sqrt(core.shape[1]) for core in cores]


def _unfolded(core: Array) -> Array:
    return namespace(core).reshape(core, (-1, core.shape[-1]))
