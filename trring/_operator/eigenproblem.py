"""Steering the sweeps that find eigenpairs, and measuring what they reach."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from trring._cores.arithmetic import add
from trring._cores.contraction import Cores, ranks_of
from trring._cores.edges import reroute
from trring._cores.factored import Goal
from trring._cores.norm import inner, norm, scaled_norm
from trring._cores.orthogonalization import orthogonalize
from trring._cores.rounding import round_cores
from trring._kernels.arrays import HostArray, epsilon, eye, like, namespace, precision, size
from trring._kernels.effort import Exhausted, StopReason
from trring._kernels.inputs import in_double
from trring._kernels.progress import Report
from trring._kernels.scalars import scale
from trring._kernels.scaling import energy, quotient, spread
from trring._operator.dmrg import Dmrg, Outcome, Plan
from trring._operator.limits import Limits
from trring._operator.local import next_frame
from trring._operator.product import exact_product, flattened, rows_of, unflattened
from trring_backends import Array

# The sweeps aim at this share of the tolerance. Above the second figure, their truncations would
# hide levels from them.
_AIM = 0.5
_COARSEST_AIM = 1e-3
# They aim no lower than this many units, where rounding noise would be kept as rank.
_FINEST_UNITS = 8
# The rank of the random start, and its weight beside a user's guess.
_START_RANK = 8
_START_WEIGHT = 1e-3
# The cap on the ranks starts here, and grows by this factor after each sweep that reaches it.
_FIRST_CAP = 12
_CAP_GROWTH = 1.5
# The values have settled when a sweep changes them by this share of what truncation costs them.
_SETTLED_SHARE = 0.01
# Progress is slow if it leaves more than this share of a residual.
_SLOW_SHARE = 0.7
# The search has stalled when so many measurements show slow progress.
_STALLS = 3
# Not a power of two, so that scaling by it changes every rounding error.
_RESCALING = 0.7


@dataclass(frozen=True)
class Spectrum:
    """Ascending values, the cores of their unit vectors, and the largest relative residual.

    The cosine between two of the vectors counts as a residual too.
    """

    values: HostArray
    vectors: list[Cores]
    error: float


class Eigenproblem:
    """The lowest eigenpairs of a Hermitian train, with cores of four axes."""

    def __init__(self, operator: Cores, count: int, limits: Limits, report: Report) -> None:
        self.count, self.limits, self.report = count, limits, report
        self.rows, self._rng = rows_of(operator), np.random.default_rng(limits.seed)
        # Powers of two give the operator a typical gain near 1, on any stretch of its axes.
        chain = orthogonalize(flattened(operator))
        bits = np.cumsum(np.log2([1, *self.rows])) / 2
        steps = zip(chain.cores, np.diff(np.floor(bits)).tolist(), strict=True)
        self.operator = unflattened([core * 2**step for core, step in steps], self.rows)
        self.exponent = int(chain.exponent) - int(bits[-1])
        self.typical_gain = math.sqrt(energy(chain.factors[0])) / 2 ** float(bits[-1] % 1)
        self.is_capped = False

    def solve(self, guesses: Sequence[Cores]) -> tuple[Spectrum, StopReason]:
        """Return the last iterate, whether or not it meets rtol, and why the search ended."""
        start, cap = self._start(guesses)
        dmrg = Dmrg(self.operator, start, self._rng)
        finest = _FINEST_UNITS * epsilon(start[0]) * math.sqrt(len(start))
        aim = max(min(_AIM * self.limits.rtol, _COARSEST_AIM), finest)
        self.plan = Plan(aim, 0.0, cap)
        try:
            return self._iterate(dmrg, finest)
        except Exhausted:
            return self._measured(dmrg), "max_time"

    def _iterate(self, dmrg: Dmrg, finest: float) -> tuple[Spectrum, StopReason]:
        rtol, max_rank = self.limits.rtol, self.limits.max_rank or math.inf
        last, lowest, stalls = Outcome(np.full(self.count, math.inf), math.inf), math.inf, 0
        for _ in range(self.limits.max_sweeps):
            before, last = last, dmrg.sweep(self.plan, self.limits.deadline)
            unit, plan = self._scale(last.values), self.plan
            self.report(sum(map(size, dmrg.cores)), quotient(last.residual, unit, 0))
            self.plan = plan = replace(plan, residual=plan.error * unit / math.sqrt(len(self.rows)))
            if (last.is_capped or last.is_growing) and plan.cap < max_rank:
                self.plan = replace(plan, cap=int(min(_CAP_GROWTH * plan.cap, max_rank)))
                if last.is_capped:
                    continue
                plan = self.plan
            is_slow = last.residual > _SLOW_SHARE * before.residual
            if is_slow and not (last.is_capped or last.is_growing):
                self.plan = plan = replace(plan, is_thorough=True)
            settled = max(_SETTLED_SHARE * last.squared_error, plan.error**2, finest) * unit
            has_settled = np.abs(last.values - before.values).max() <= settled
            if not (has_settled and (is_slow or last.residual <= rtol * unit)):
                continue

            if is_final := last.is_capped and plan.cap >= self.count * max_rank:
                # Rounding the widened bonds away would not leave the best vectors of these ranks.
                for _ in range(2 * (self.count == 1)):
                    dmrg.sweep(replace(plan, widens=False), self.limits.deadline)
            spectrum = self._measured(dmrg)
            if spectrum.error <= rtol:
                return spectrum, "rtol"
            if not spectrum.error < _SLOW_SHARE * lowest:
                stalls += _STALLS if self.is_capped else 1
            if is_final or stalls >= _STALLS:
                return spectrum, "stalled"
            lowest = min(lowest, spectrum.error)
            if last.is_capped:
                # The vectors share the bonds, so together they can use more rank than each has.
                cap = min(math.ceil(_CAP_GROWTH * plan.cap), self.count * max_rank)
                self.plan = replace(plan, cap=int(cap))
            else:
                aim = plan.error * max(_AIM * rtol / spectrum.error, 0.01)
                self.plan = replace(plan, error=max(aim, finest), is_thorough=True)
        spectrum = self._measured(dmrg)
        return spectrum, "max_sweeps"

    def _start(self, guesses: Sequence[Cores]) -> tuple[list[Array], int]:
        """Return a random train with the guesses added to its columns, and a cap to start with."""
        first, rank = self.operator[0], max(_START_RANK, self.count)
        ranks = [self.count, *[rank] * (len(self.rows) - 1), 1]
        forms = zip(ranks, self.rows, ranks[1:], strict=False)
        cores = [like(first, self._rng.standard_normal(f) / math.sqrt(f[1] * f[2])) for f in forms]
        cores[0] = cores[0] * (_START_WEIGHT if guesses else 1.0)
        xp = namespace(first)
        cores[0] = xp.reshape(xp.moveaxis(cores[0], 0, 1), (1, -1, ranks[1]))
        for j, guess in enumerate(guesses):
            head, *rest = _normalized(reroute(guess, 0, guess[0].shape[0], Goal(None)).cores)
            head = head[:, :, None, :] * eye(first, self.count)[:, j : j + 1]
            cores = add(cores, [*flattened([head]), *rest], 0)
        cap = max(_FIRST_CAP, max(ranks_of(cores)) - rank)
        cap = max(min(cap, self.limits.max_rank or cap), self.count)
        return unflattened(cores, self.rows), cap

    def _scale(self, values: HostArray) -> float:
        """Return what a residual is relative to. It is at most the operator's spectral norm."""
        return max(self.typical_gain, float(np.abs(values).max()))

    def _measured(self, dmrg: Dmrg) -> Spectrum:
        """Round each vector by itself, and measure it in double precision."""
        goal = Goal(self.plan.error, self.limits.max_rank, self.limits.seed)
        rounded = [round_cores(cores, goal, 0) for cores in dmrg.vectors()]
        vectors: list[Cores] = [_normalized(each.cores) for each in rounded]
        self.is_capped = any(goal.max_rank in ranks_of(cores)[1:] for cores in vectors)
        operator, *doubles = (list(map(in_double, cores)) for cores in (self.operator, *vectors))
        means = np.array([_expectation(operator, x) for x in doubles])
        # The residual is that of the value which the user gets.
        values = np.ldexp(means, self.exponent).astype(precision(self.operator[0]).dtype)
        shifts, unit = np.ldexp(values.astype(float), -self.exponent), self._scale(means)
        errors = [abs(complex(inner(x, y))) for x, y in itertools.combinations(doubles, 2)]
        for x, shift in zip(doubles, shifts.tolist(), strict=True):
            errors.append(self._residual(operator, x, shift, unit))
        order = np.argsort(values, kind="stable")
        return Spectrum(values[order], [vectors[j] for j in order], float(np.max(errors)))

    def _residual(self, operator: Cores, vector: Cores, value: float, unit: float) -> float:
        """Measure the relative residual, with a margin for rounding as the linear solvers do."""
        if not math.isfinite(value):
            return math.inf

        def measure(factor: float) -> float:
            scaled = [factor * operator[0], *operator[1:]]
            image = exact_product(scaled, unflattened(vector, self.rows))
            length = float(norm(add(image, scale(vector, -factor * value), 0)))
            return quotient(length, factor * unit, 0)

        if not (first := measure(1.0)) <= self.limits.rtol:
            return first
        return max(first, second := measure(_RESCALING)) + abs(first - second)


def _expectation(operator: Cores, vector: Cores) -> float:
    """Return the Rayleigh quotient of a train."""
    frame = overlap = eye(vector[0], 1)[:, :, None]
    for matrix, core in zip(operator, unflattened(vector, rows_of(operator)), strict=True):
        frame = next_frame(frame, core, matrix, core)
        overlap = next_frame(overlap, core, eye(core, core.shape[1])[None, :, :, None], core)
    return quotient(complex(frame[0, 0, 0]).real, complex(overlap[0, 0, 0]).real, 0)


def _normalized(cores: Cores) -> list[Array]:
    length, exponent = scaled_norm(cores)
    first, *rest = spread(cores, -int(exponent))
    return [first / (float(length) or 1.0), *rest]
