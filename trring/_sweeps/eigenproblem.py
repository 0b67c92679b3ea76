"""A Hermitian train in units near 1: starts for its eigenvectors, and their residuals."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, adjoint, epsilon, eye, like, namespace, precision
from trring._base.goal import Goal
from trring._base.inputs import in_double
from trring._base.scaling import quotient, times_two_to
from trring._cores.arithmetic import add
from trring._cores.chain import cut_open
from trring._cores.contraction import Cores, ranks_of
from trring._cores.edges import reroute
from trring._cores.environments import half_product
from trring._cores.evaluation import full
from trring._cores.extrema import low_entry
from trring._cores.means import expectation
from trring._cores.norm import inner, norm, normalized, scaled_norm, upper_pairs
from trring._cores.operators import as_matrix, exact_product, flattened, rows_of, unflattened
from trring._cores.reshaping import regrouped
from trring._cores.rounding import round_cores
from trring._sweeps.residual import RESCALING, reachable_rtol, with_margin
from trring._values.scalars import scale
from trring_backends import Array

# The rank of the random start, and its weight beside a guess.
START_RANK = 8
_START_WEIGHT = 1e-3
# A variance is believed if two measurements with other rounding errors agree to this share.
_AGREEMENT = 0.01


@dataclass(frozen=True)
class Levels:
    """Eigenpairs, as measured.

    Attributes
    ----------
    values : host array
        Ascending, in the user's units and dtype.
    means : host array
        The same in the problem's units, in double precision.
    vectors : list of lists of cores
        Of norm 1.
    error : float
        The largest relative residual, or cosine between two of the vectors.
    is_capped : bool
        Whether some rank has reached ``max_rank``.
    """

    values: HostArray
    means: HostArray
    vectors: list[Cores]
    error: float
    is_capped: bool


class Eigenproblem:
    """The lowest ``count`` eigenpairs of a Hermitian train, with cores of four axes."""

    def __init__(self, operator: Cores, count: int, goal: Goal, max_sweeps: int) -> None:
        self.count, self.goal, self.max_sweeps = count, goal, max_sweeps
        self.rtol = reachable_rtol(goal)
        self.rows, self.rng = rows_of(operator), np.random.default_rng(goal.seed)
        # Powers of two give the operator a typical gain near 1, on any stretch of its axes.
        chain = cut_open(flattened(operator))
        bits = np.cumsum(np.log2([1, *self.rows])) / 2
        steps = zip(chain.cores, np.diff(np.floor(bits)).tolist(), strict=True)
        self.operator = unflattened([core * 2**step for core, step in steps], self.rows)
        self._exponent = int(chain.exponent) - int(bits[-1])
        length, exponent = scaled_norm([in_double(core) for core in flattened(self.operator)])
        self._typical_gain = float(length) * 2 ** (float(exponent) - float(bits[-1]))

    def scale(self, values: HostArray) -> float:
        """Return what a residual is relative to. It is at most the operator's spectral norm."""
        return max(self._typical_gain, float(np.abs(values).max()))

    def in_user_units(self, error: float, levels: Levels) -> float:
        """Return the norm of a residual, from its relative size."""
        return times_two_to(error * self.scale(levels.means), self._exponent)

    def exact_start(self) -> list[Array]:
        """Diagonalise the whole matrix, and split its lowest vectors into a train."""
        backend = backends.get(self.operator[0])
        xp, matrix = backend.xp, as_matrix(full(flattened(self.operator)), self.rows, self.rows)
        vectors = xp.reshape(
            backend.eigh(matrix)[1][:, : self.count], (self.rows[0], -1, self.count)
        )
        columns = xp.reshape(xp.matrix_transpose(vectors), (1, -1, 1))
        return unflattened(
            regrouped([columns], (self.rows[0] * self.count, *self.rows[1:])), self.rows
        )

    def least_diagonal(self) -> Cores:
        """Return a basis vector whose diagonal entry is low."""
        xp = namespace(first := self.operator[0])
        diagonals = [
            xp.moveaxis(xp.linalg.diagonal(xp.moveaxis(c, 3, 1)), 1, 2) for c in self.operator
        ]
        index = low_entry(list(map(in_double, diagonals)))
        pairs = zip(self.rows, index.tolist(), strict=True)
        return [like(first, 1.0 * (np.arange(n) == k)[None, :, None]) for n, k in pairs]

    def random_start(self, count: int, guesses: Sequence[Cores] = ()) -> list[Array]:
        """Return a random train of so many columns, with the guesses added to them in turn."""
        first, inner_ranks = self.operator[0], [max(START_RANK, count)] * (len(self.rows) - 1)
        lengths = self.rows[0] * count, *self.rows[1:]
        forms = zip([1, *inner_ranks], lengths, [*inner_ranks, 1], strict=True)
        cores = [like(first, self.rng.standard_normal(f) / math.sqrt(f[1] * f[2])) for f in forms]
        cores[0] = cores[0] * (_START_WEIGHT if guesses else 1.0)
        for j, guess in zip(itertools.cycle(range(count)), guesses):
            head, *rest = normalized(reroute(guess, 0, guess[0].shape[0], Goal(None)).cores)
            head = head[:, :, None, :] * eye(first, count)[:, j : j + 1]
            cores = add(cores, [*flattened([head]), *rest], 0)
        return unflattened(cores, self.rows)

    def measured(self, found: Sequence[Cores], error: float) -> Levels:
        """Round each vector by itself, to within ``error``, and measure it in double precision."""
        goal = Goal(error, self.goal.max_rank, self.goal.seed)
        vectors: list[Cores] = [normalized(round_cores(x, goal).cores) for x in found]
        is_capped = any(goal.max_rank in ranks_of(cores)[1:] for cores in vectors)
        operator, *doubles = (list(map(in_double, cores)) for cores in (self.operator, *vectors))
        means = np.array([complex(expectation(x, operator)).real for x in doubles])
        # The residual is that of the value which the user gets.
        values = np.ldexp(means, self._exponent).astype(precision(self.operator[0]).dtype)
        shifts = np.ldexp(values.astype(float), -self._exponent)
        unit = min(self.scale(means), self.scale(shifts))
        errors = [abs(complex(inner(x, y))) for x, y in itertools.combinations(doubles, 2)]
        for x, shift, mean in zip(doubles, shifts.tolist(), means.tolist(), strict=True):
            is_ring = x[0].shape[0] > 1
            quick = self._deviation(operator, x, mean, unit) if is_capped or is_ring else None
            if quick and (is_ring or quick > 2 * self.rtol):
                errors.append(math.hypot(quick, (shift - mean) / unit))
            else:
                errors.append(self._residual(operator, x, shift, unit))
        order = np.argsort(means, kind="stable")
        vectors = [vectors[j] for j in order]
        return Levels(values[order], means[order], vectors, float(np.max(errors)), is_capped)

    def residual(self, vector: Cores, unit: float) -> float:
        """Estimate the residual of a vector of norm 1, which is in double precision."""
        operator = list(map(in_double, self.operator))
        mean = complex(expectation(vector, operator)).real
        variance = (_squared_image(operator, vector) - mean**2) / unit**2
        if variance > _variance_noise(vector):
            return math.sqrt(variance)
        return self._residual(operator, vector, mean, unit)

    def _residual(self, operator: Cores, vector: Cores, value: float, unit: float) -> float:
        """Measure the relative residual."""
        if not math.isfinite(value):
            return math.inf

        def measure(factor: float) -> float:
            scaled = [factor * operator[0], *operator[1:]]
            image = exact_product(scaled, unflattened(vector, self.rows))
            length = float(norm(add(image, scale(vector, -factor * value), 0)))
            return quotient(length, factor * unit, 0)

        return with_margin(measure, self.rtol)

    def _deviation(self, operator: Cores, vector: Cores, mean: float, unit: float) -> float | None:
        """Bound the relative residual by the variance, unless that is lost in rounding.

        This is many times faster than `_residual`, above all on a ring, but has half the digits.
        """
        length, variances = float(norm(vector)), []
        for factor in (1.0, RESCALING):
            square = _squared_image([factor * operator[0], *operator[1:]], vector)
            variances.append(quotient(square, (factor * length) ** 2, 0) - mean**2)
            if not variances[-1] > _variance_noise(vector) * unit**2:
                return None
        is_reliable = min(variances) >= (1 - _AGREEMENT) * max(variances)
        return math.sqrt(2 * max(variances) - min(variances)) / unit if is_reliable else None


def _variance_noise(vector: Cores) -> float:
    return len(vector) * epsilon(vector[0]) / _AGREEMENT**2


def _squared_image(operator: Cores, vector: Cores) -> float:
    """Return ``‖operator @ vector‖²``, from Gram matrices that are carried along the cores."""
    xp = namespace(vector[0])
    gram, _, weights = upper_pairs(eye(vector[0], vector[0].shape[0]))
    stack = gram.shape[0]
    for matrix, core in zip(operator, unflattened(vector, rows_of(operator)), strict=True):
        (inner_rank, length, _, _), rank = matrix.shape, core.shape[0]
        half = half_product(xp.reshape(gram, (-1, inner_rank, rank)), matrix, core)
        half = xp.reshape(half, (stack * rank, inner_rank * length, -1))
        half = adjoint(xp.reshape(matrix, (inner_rank * length, -1))) @ half
        half = xp.reshape(half, (stack, rank * length, -1))
        gram = adjoint(xp.reshape(core, (rank * length, -1))) @ half
    return complex(xp.sum(gram * weights)).real
