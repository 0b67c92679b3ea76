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
from trring._base.scaling import quotient, spread, times_two_to
from trring._cores.arithmetic import add
from trring._cores.chain import cut_open
from trring._cores.contraction import Cores, ranks_of
from trring._cores.edges import reroute
from trring._cores.evaluation import full
from trring._cores.extrema import low_entry
from trring._cores.norm import inner, norm, scaled_norm
from trring._cores.operators import as_matrix, exact_product, flattened, rows_of, unflattened
from trring._cores.reshaping import regrouped
from trring._cores.rounding import round_cores
from trring._sweeps.local import half_product, next_environment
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
        Trains of norm 1.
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
            head, *rest = _normalized(reroute(guess, 0, guess[0].shape[0], Goal(None)).cores)
            head = head[:, :, None, :] * eye(first, count)[:, j : j + 1]
            cores = add(cores, [*flattened([head]), *rest], 0)
        return unflattened(cores, self.rows)

    def measured(self, trains: Sequence[Cores], error: float) -> Levels:
        """Round each vector by itself, to within ``error``, and measure it in double precision."""
        goal = Goal(error, self.goal.max_rank, self.goal.seed)
        vectors: list[Cores] = [_normalized(round_cores(x, goal, 0).cores) for x in trains]
        is_capped = any(goal.max_rank in ranks_of(cores)[1:] for cores in vectors)
        operator, *doubles = (list(map(in_double, cores)) for cores in (self.operator, *vectors))
        means = np.array([_expectation(operator, x) for x in doubles])
        # The residual is that of the value which the user gets.
        values = np.ldexp(means, self._exponent).astype(precision(self.operator[0]).dtype)
        shifts = np.ldexp(values.astype(float), -self._exponent)
        unit = min(self.scale(means), self.scale(shifts))
        errors = [abs(complex(inner(x, y))) for x, y in itertools.combinations(doubles, 2)]
        for x, shift, mean in zip(doubles, shifts.tolist(), means.tolist(), strict=True):
            miss = self._clear_miss(operator, x, mean, unit) if is_capped else None
            errors.append(miss or self._residual(operator, x, shift, unit))
        order = np.argsort(means, kind="stable")
        vectors = [vectors[j] for j in order]
        return Levels(values[order], means[order], vectors, float(np.max(errors)), is_capped)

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

    def _clear_miss(self, operator: Cores, vector: Cores, mean: float, unit: float) -> float | None:
        """Return the relative residual from the variance, if that shows it to be above rtol.

        This is many times faster than `_residual`, but has half the digits. It never shows success.
        """
        length = float(norm(vector))
        noise = len(vector) * epsilon(vector[0]) / _AGREEMENT
        least, variances = max(noise, (2 * self.rtol) ** 2) * unit**2, []
        for factor in (1.0, RESCALING):
            square = _squared_image([factor * operator[0], *operator[1:]], vector)
            variances.append(quotient(square, (factor * length) ** 2, 0) - mean**2)
            if not variances[-1] > least:
                return None
        is_reliable = min(variances) >= (1 - _AGREEMENT) * max(variances)
        return math.sqrt(max(variances)) / unit if is_reliable else None


def _expectation(operator: Cores, vector: Cores) -> float:
    """Return the Rayleigh quotient of a train."""
    environment = overlap = eye(vector[0], 1)[:, :, None]
    for matrix, core in zip(operator, unflattened(vector, rows_of(operator)), strict=True):
        environment = next_environment(environment, core, matrix, core)
        overlap = next_environment(overlap, core, eye(core, core.shape[1])[None, :, :, None], core)
    return quotient(complex(environment[0, 0, 0]).real, complex(overlap[0, 0, 0]).real, 0)


def _squared_image(operator: Cores, vector: Cores) -> float:
    """Return ``‖operator @ vector‖²``, from a Gram matrix that is carried along the trains."""
    xp, gram = namespace(vector[0]), eye(vector[0], 1)
    for matrix, core in zip(operator, unflattened(vector, rows_of(operator)), strict=True):
        (inner_rank, length, _, _), rank = matrix.shape, core.shape[0]
        half = half_product(xp.reshape(gram, (-1, inner_rank, rank)), matrix, core)
        half = xp.reshape(half, (rank, inner_rank * length, -1))
        half = adjoint(xp.reshape(matrix, (inner_rank * length, -1))) @ half
        gram = adjoint(xp.reshape(core, (rank * length, -1))) @ xp.reshape(
            half, (rank * length, -1)
        )
    return complex(gram[0, 0]).real


def _normalized(cores: Cores) -> list[Array]:
    length, exponent = scaled_norm(cores)
    first, *rest = spread(cores, -int(exponent))
    return [first / (float(length) or 1.0), *rest]
