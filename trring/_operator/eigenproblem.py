"""Steering the sweeps that find eigenpairs, and measuring what they reach."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

import trring_backends as backends
from trring._cores.arithmetic import add
from trring._cores.contraction import Cores, ranks_of
from trring._cores.edges import reroute
from trring._cores.evaluation import full
from trring._cores.factored import Goal
from trring._cores.norm import inner, norm, scaled_norm
from trring._cores.orthogonalization import orthogonalize
from trring._cores.rounding import round_cores
from trring._kernels.arrays import HostArray, epsilon, eye, like, precision, size
from trring._kernels.effort import Exhausted, StopReason
from trring._kernels.inputs import in_double
from trring._kernels.progress import Report
from trring._kernels.scalars import scale
from trring._kernels.scaling import energy, quotient, spread
from trring._operator.dmrg import Dmrg, Outcome, Plan
from trring._operator.limits import Limits
from trring._operator.local import next_frame
from trring._operator.local_eigenproblem import GENTLE, QUICK, THOROUGH
from trring._operator.product import as_matrix, exact_product, flattened, rows_of, unflattened
from trring_backends import Array

# The sweeps aim at this share of the tolerance. Above the second figure, their truncations would
# hide levels from them.
_AIM = 0.5
_COARSEST_AIM = 1e-3
# They aim no lower than this many units, where rounding noise would be kept as rank.
_NOISE_UNITS = 8
# After a miss, the aim falls to no less than this share of itself.
_SHARPEST_STEP = 0.01
# Up to so many rows, the sweeps start from the dense matrix's eigenvectors.
_DENSE_ROWS = 1024
# The rank of the random start, and its weight beside a user's guess.
_START_RANK = 8
_START_WEIGHT = 1e-3
# The sweeps that begin a search from a random start, and those that end one at the cap.
_GENTLE_SWEEPS = 3
_NARROW_SWEEPS = 2
# The cap on the ranks starts here, and grows by this factor.
_FIRST_CAP = 12
_CAP_GROWTH = 1.5
# The cap is what limits the values if a sweep changes them by at most this many times what
# truncation costs them.
_LIMITED_FACTOR = 30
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

    The cosine between two of the vectors counts as a residual too. ``is_capped`` tells whether
    some rank has reached ``max_rank``.
    """

    values: HostArray
    vectors: list[Cores]
    error: float
    is_capped: bool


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

        self._max_rank = limits.max_rank or math.inf
        self._noise = _NOISE_UNITS * epsilon(operator[0]) * math.sqrt(len(operator))
        aim = max(min(_AIM * limits.rtol, _COARSEST_AIM), self._noise)
        self._plan = Plan(aim, 0.0, _FIRST_CAP, QUICK)

    def solve(self, guesses: Sequence[Cores]) -> tuple[Spectrum, StopReason]:
        """Return the last iterate, whether or not it meets rtol, and why the search ended."""
        is_small = math.prod(self.rows) <= _DENSE_ROWS
        start = self._exact_start() if is_small else self._random_start(guesses)
        known = max(ranks_of(flattened(start))) - (0 if is_small else _START_RANK)
        cap = max(min(max(_FIRST_CAP, known), self._max_rank), self.count)
        self._plan = plan = replace(self._plan, cap=int(cap))
        dmrg = Dmrg(self.operator, start, self._rng)
        try:
            for _ in range(0 if is_small or len(guesses) == self.count else _GENTLE_SWEEPS):
                dmrg.sweep(replace(plan, method=GENTLE), self.limits.deadline)
            return self._iterate(dmrg)
        except Exhausted:
            return self._measured(dmrg), "max_time"

    def _iterate(self, dmrg: Dmrg) -> tuple[Spectrum, StopReason]:
        """Measure whenever the sweeps have settled. If that misses rtol, ask more of them."""
        rtol, lowest, stalls = self.limits.rtol, math.inf, 0
        # The vectors share the bonds, so together they can use more rank than each may have.
        most = self.count * self._max_rank
        for outcome in self._settled_sweeps(dmrg):
            plan = self._plan
            is_final = outcome.is_capped and plan.cap >= most
            # Rounding the widened bonds away would not leave the best vector of these ranks.
            for _ in range(_NARROW_SWEEPS if is_final and self.count == 1 else 0):
                dmrg.sweep(replace(plan, widens=False), self.limits.deadline)
            spectrum = self._measured(dmrg)
            if spectrum.error <= rtol:
                return spectrum, "rtol"
            if not spectrum.error < _SLOW_SHARE * lowest:
                stalls += _STALLS if spectrum.is_capped else 1
            if is_final or stalls >= _STALLS:
                return spectrum, "stalled"
            lowest = min(lowest, spectrum.error)
            if outcome.is_capped:
                self._plan = replace(plan, cap=_raised(plan.cap, most))
            else:
                error = plan.error * max(_AIM * rtol / spectrum.error, _SHARPEST_STEP)
                self._plan = replace(plan, error=max(error, self._noise), method=THOROUGH)
        return self._measured(dmrg), "max_sweeps"

    def _settled_sweeps(self, dmrg: Dmrg) -> Iterator[Outcome]:
        """Sweep and adapt the plan. Yield whenever more such sweeps would gain little."""
        last = Outcome(np.full(self.count, math.inf), math.inf)
        for _ in range(self.limits.max_sweeps):
            before, last = last, dmrg.sweep(plan := self._plan, self.limits.deadline)
            unit = self._scale(last.values) or 1.0
            residual, change = (
                last.residual / unit,
                np.abs(last.values - before.values).max() / unit,
            )
            self.report(sum(map(size, dmrg.cores)), residual)

            # Until the values have converged as far as the cap allows, more rank would hold noise.
            is_limited = change <= _LIMITED_FACTOR * last.squared_error
            needs_rank = is_limited if last.is_capped else last.is_growing
            can_grow = needs_rank and plan.cap < self._max_rank
            is_slow = last.residual > _SLOW_SHARE * before.residual
            self._plan = replace(
                plan,
                residual=plan.error * unit / math.sqrt(len(self.rows)),
                cap=_raised(plan.cap, self._max_rank) if can_grow else plan.cap,
                method=QUICK if needs_rank else THOROUGH if is_slow else plan.method,
            )
            negligible = max(_SETTLED_SHARE * last.squared_error, plan.error**2, self._noise)
            is_over = is_slow and not can_grow
            if change <= negligible and (residual <= self.limits.rtol or is_over):
                yield last

    def _exact_start(self) -> list[Array]:
        """Diagonalise the whole matrix, and split its lowest vectors into a train."""
        backend = backends.get(self.operator[0])
        xp, matrix = backend.xp, as_matrix(full(flattened(self.operator)), self.rows, self.rows)
        vectors = xp.reshape(
            backend.eigh(matrix)[1][:, : self.count], (self.rows[0], -1, self.count)
        )
        rest, rank, cores = xp.matrix_transpose(vectors), 1, []
        for length in self.rows[:0:-1]:
            basis, triangle = backend.qr(xp.matrix_transpose(xp.reshape(rest, (-1, length * rank))))
            cores.append(xp.reshape(xp.matrix_transpose(basis), (-1, length, 1, rank)))
            rest, rank = xp.matrix_transpose(triangle), basis.shape[1]
        return [xp.reshape(rest, (1, self.rows[0], self.count, rank)), *cores[::-1]]

    def _random_start(self, guesses: Sequence[Cores]) -> list[Array]:
        """Return a random train, with the guesses added to its columns."""
        first, inner_ranks = self.operator[0], [max(_START_RANK, self.count)] * (len(self.rows) - 1)
        lengths = self.rows[0] * self.count, *self.rows[1:]
        forms = zip([1, *inner_ranks], lengths, [*inner_ranks, 1], strict=True)
        cores = [like(first, self._rng.standard_normal(f) / math.sqrt(f[1] * f[2])) for f in forms]
        cores[0] = cores[0] * (_START_WEIGHT if guesses else 1.0)
        for j, guess in enumerate(guesses):
            head, *rest = _normalized(reroute(guess, 0, guess[0].shape[0], Goal(None)).cores)
            head = head[:, :, None, :] * eye(first, self.count)[:, j : j + 1]
            cores = add(cores, [*flattened([head]), *rest], 0)
        return unflattened(cores, self.rows)

    def _scale(self, values: HostArray) -> float:
        """Return what a residual is relative to. It is at most the operator's spectral norm."""
        return max(self.typical_gain, float(np.abs(values).max()))

    def _measured(self, dmrg: Dmrg) -> Spectrum:
        """Round each vector by itself, and measure it in double precision."""
        goal = Goal(self._plan.error, self.limits.max_rank, self.limits.seed)
        rounded = [round_cores(cores, goal, 0) for cores in dmrg.vectors()]
        vectors: list[Cores] = [_normalized(each.cores) for each in rounded]
        is_capped = any(goal.max_rank in ranks_of(cores)[1:] for cores in vectors)
        operator, *doubles = (list(map(in_double, cores)) for cores in (self.operator, *vectors))
        means = np.array([_expectation(operator, x) for x in doubles])
        # The residual is that of the value which the user gets.
        values = np.ldexp(means, self.exponent).astype(precision(self.operator[0]).dtype)
        shifts, unit = np.ldexp(values.astype(float), -self.exponent), self._scale(means)
        errors = [abs(complex(inner(x, y))) for x, y in itertools.combinations(doubles, 2)]
        for x, shift in zip(doubles, shifts.tolist(), strict=True):
            errors.append(self._residual(operator, x, shift, unit))
        order = np.argsort(values, kind="stable")
        return Spectrum(
            values[order], [vectors[j] for j in order], float(np.max(errors)), is_capped
        )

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


def _raised(cap: int, most: float) -> int:
    return int(min(math.ceil(_CAP_GROWTH * cap), most))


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
