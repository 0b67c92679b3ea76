"""The check of a result that was computed from factors.

Source and result are contracted side by side, one axis at a time. What has been contracted is a
matrix for each, from the axes so far to the bonds that leave them. All their rows are reduced
together, by a random sketch or by a QR factorisation, which keeps the distance between them. No
truncation kernel, Gram matrix or orthogonalised core of the computation takes part.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, Self, TypeVar

import numpy as np

import trring_backends as backends
from trring._base import margins
from trring._base.arrays import HostArray, Lazy, epsilon, is_double, like, namespace, size, to_host
from trring._base.goal import Goal
from trring._base.inputs import in_double, in_dtype_of
from trring._base.scaling import count_non_finite, is_in_range
from trring._base.thresholds import THRESHOLDS
from trring._check.guarantee import Outcome, guaranteed
from trring._check.tolerance import Tolerance, default_rtol
from trring_backends import Array

#: Replaces the rows of some matrices by fewer, the same for all.
Reduce = Callable[[list[Array]], list[Array]]

# The rows of a sketch.
_SKETCH_ROWS = 16
# A partial contraction is rescaled once it is this many bits away from 1.
_DRIFT_BITS = 32
# Looking at it only now and then does if it stays this near to 1.
_PLAIN_BITS = 256
# The input is perturbed by this many roundings of the check, so that the effect stands out.
_PERTURBATION_UNITS = 64
# Where a few large terms cancel, each run is off by one random number, which may be small.
_RERUNS = 4
# From this relative noise on, the source may be nothing but noise, or exactly zero.
_ALL_NOISE = 0.05
_DOUBLE_EPSILON = 2.0**-52
_BYTE_DEVIATION = float(np.arange(256).std())
# A prime of the form 4k + 1, so that −1 has a square root, and small enough for 64-bit sums.
_PRIME = 2**25 - 39
_IMAGINARY_UNIT = next(
    root for base in range(2, 99) if pow(root := pow(base, _PRIME // 4, _PRIME), 2, _PRIME) > 1
)


@dataclass(frozen=True)
class Factored(ABC):
    """``2**exponent`` times some contraction of ``arrays``."""

    arrays: Sequence[Array]
    exponent: Any = 0

    @abstractmethod
    def sweep(self, others: Sequence[Any], reduce: Reduce) -> list[Array]:
        """Contract this value and others of its shape, each to one column, reducing on the way."""

    @abstractmethod
    def balanced(self) -> Self:
        """Return the same value, in a gauge where no partial product leaves the dtype's range."""

    def distance(self, other: Any) -> float:
        """Measure ``‖other − self‖ / ‖self‖``, for balanced values."""
        return float(_distances(self, [other], None)[0])

    def map(self, function: Callable[[Array], Array]) -> Self:
        return replace(self, arrays=[function(array) for array in self.arrays])


F = TypeVar("F", bound=Factored)
G = TypeVar("G", bound=Factored)


def checked_factors(
    source: F,
    compute: Callable[[F, Goal], Outcome[G]],
    goal: Goal,
    tolerance: Tolerance,
    measure: bool,
) -> Outcome[G]:
    """Return ``compute(source, goal)`` under the guarantee."""
    like = source.arrays[0]

    def sketch(outcome: Outcome[G]) -> bool:
        return bool(passes(source, outcome.value, outcome.relative_error, tolerance))

    def measurement(outcome: Outcome[G]) -> Outcome[G]:
        error, noise = measured(value := outcome.value, source, epsilon(like))
        if not noise < _ALL_NOISE and is_zero(source):
            return Outcome(value.map(lambda array: array - backends.get(array).detach(array)))
        return Outcome(
            value,
            error,
            outcome.is_capped,
            noise=noise,
            uncertainty=noise_in_double(value, source, noise, tolerance),
            resolution=0.0 if _is_too_tight(tolerance) else tolerance.rounding,
            is_in_range=error <= tolerance.limit or all(map(is_in_range, value.arrays)),
        )

    def exactly(failed: Outcome[G]) -> Outcome[G]:
        # A tolerance of None would be double precision's, and keep the noise of single.
        rtol = tolerance.rounding if goal.rtol is None else goal.rtol
        tighter = replace(goal, rtol=max(rtol - failed.uncertainty, rtol / 2), exact=True)
        outcome = compute(source.map(partial(in_double, detach=False)), tighter)
        return replace(outcome, value=outcome.value.map(partial(in_dtype_of, like)))

    first = compute(source, goal)
    return guaranteed(first, tolerance, measurement, exactly, None if measure else sketch)


def passes(
    source: Factored, result: Factored, bound: Any, tolerance: Tolerance, rows: int = _SKETCH_ROWS
) -> Any:
    """Tell whether a sketch shows neither an error above the limit nor noise that could be one.

    For a stack, tell it of each item.
    """
    error, noise = _sketched(
        source.map(in_double), [result.map(in_double)], epsilon(tolerance.like), rows
    )
    has_room = (noise <= tolerance.rounding) | (bound + noise <= tolerance.limit)
    # Where the noise may be near the limit, the sketch is not given the benefit of the doubt.
    is_noisy = noise > max(tolerance.rounding, tolerance.limit / margins.NOISE_DOUBT)
    slack = np.where(is_noisy, 1 / margins.SKETCH_SLACK, margins.SKETCH_SLACK)
    # Nor is one that is above the limit, and also far above what the method claims.
    claimed = np.maximum(tolerance.limit, margins.SKETCH_SLACK * (bound + noise))
    is_near = error <= np.maximum(np.minimum(slack * tolerance.limit, claimed), tolerance.rounding)
    return is_near & has_room & (not _is_too_tight(tolerance))


def measured(value: Factored, source: Factored, eps: float) -> tuple[float, float]:
    """Measure ``‖value − source‖ / ‖source‖``, and estimate the noise at precision ``eps``."""
    if any(map(count_non_finite, value.arrays)):
        return math.inf, noise_of(source, eps)
    source, value = (factored.map(in_double).balanced() for factored in (source, value))
    error = source.distance(value)
    return math.inf if math.isnan(error) else error, float(_sketched(source, [value], eps)[-1])


def noise_of(source: Factored, eps: float) -> float:
    """Estimate the relative error that computing with precision ``eps`` leaves in a value."""
    return float(_sketched(source.map(in_double).balanced(), [], eps)[-1])


def estimated_distance(value: Factored, source: Factored, seed: int) -> float:
    """Estimate ``‖value − source‖ / ‖source‖`` of balanced values, by a generous sketch."""
    source, value = source.map(in_double), value.map(in_double)
    (distance,) = _distances(source, [value], np.random.default_rng(seed), 8 * _SKETCH_ROWS)
    return math.inf if math.isnan(distance) else float(distance)


def noise_in_double(value: Factored, source: Factored, noise: float, tolerance: Tolerance) -> float:
    """Given the `measured` noise, tell how far the measurement is itself off, if that matters."""
    if not is_double(tolerance.like):
        # A product magnifies the rounding of both factors, so the noise can go as its square.
        if noise <= math.sqrt(tolerance.rounding):
            return 0.0
        source, value = (factored.map(in_double).balanced() for factored in (source, value))
        noise = float(_sketched(source, [value], _DOUBLE_EPSILON)[-1])
    return noise if noise > tolerance.rounding else 0.0


def is_zero(value: Factored) -> bool:
    """Tell whether all terms cancel exactly, as in ``x − x``, which rounding cannot show.

    Floats are fractions whose denominator is a power of two. So the value can be contracted with
    random vectors modulo a prime, with no rounding (the Schwartz-Zippel test).
    """
    rng = np.random.default_rng(0)

    def combine(matrices: list[Array]) -> list[Array]:
        weights = rng.integers(1, _PRIME, (1, len(matrices[0]))).astype(object)
        return [weights @ matrices[0] % _PRIME]

    return not value.map(_residues).sweep([], combine)[0].any()


def _is_too_tight(tolerance: Tolerance) -> bool:
    """Tell whether ``rtol`` asks for less than the two roundings that each step costs."""
    return tolerance.limit < tolerance.rounding / 16


def _sketched(
    source: Factored, others: list[Factored], eps: float, rows: int = _SKETCH_ROWS
) -> list[HostArray]:
    """Estimate the distances of other values, and last the noise of computing with precision eps.

    The noise is found as in Monte Carlo arithmetic: perturb every entry, and see what changes.
    That is the condition number of the contraction, which no diagonal gauge alters.
    """
    rng, unit = np.random.default_rng(0), epsilon(source.arrays[0])
    step = max(eps, _PERTURBATION_UNITS * unit)
    *errors, change = _distances(source, [*others, _perturbed(source, step, rng)], rng, rows)
    noise = margins.NOISE_FACTOR * eps / step * change
    if eps == unit and np.any(noise > default_rtol(source.arrays[0], len(source.arrays))):
        # Skewed gauges magnify the rounding of partial products far more than that of the cores.
        # The least perturbation shows it, as runs that round differently.
        again = [_perturbed(source, margins.NOISE_FACTOR * unit, rng) for _ in range(_RERUNS)]
        # That depends on the order of contraction, which the others have a say in.
        changes = _distances(source, [*others, *again], rng, rows)[len(others) :]
        noise = np.maximum(noise, margins.RERUN_FACTOR * np.max(changes, axis=0))
    return [*errors, noise]


def _perturbed(source: F, step: float, rng: np.random.Generator) -> F:
    # Drawing is dear, so each array takes its factors from another place in one pool.
    arrays, xp = source.arrays, namespace(source.arrays[0])
    pool = _drawn(arrays[0], max(map(size, arrays)) + len(arrays), 1.0, step, rng)

    def perturb(k: int) -> Array:
        array = arrays[k]
        return array * xp.reshape(pool[k : k + size(array)], array.shape)

    return replace(source, arrays=Lazy(len(arrays), perturb))


def _drawn(
    array: Array, count: int, mean: float, deviation: float, rng: np.random.Generator
) -> Array:
    """Draw evenly spaced numbers, one for each random byte."""
    draws = np.frombuffer(rng.bytes(count), dtype=np.uint8).astype(np.float64)
    draws -= 127.5
    draws *= deviation / _BYTE_DEVIATION
    draws += mean
    return like(array, draws)


def _distances(
    reference: Factored,
    others: list[Factored],
    rng: np.random.Generator | None,
    rows: int = _SKETCH_ROWS,
) -> list[HostArray]:
    """Return the relative distance of each value: sketched, or with no ``rng`` exact."""
    # Rescaling waits for the device, and a sketch seldom needs it at every axis.
    reducer = _Reducer([reference, *others], rng, THRESHOLDS.rescaled_axes if rng else 1, rows)
    columns = reducer.contracted()
    if reducer.may_have_left_range:
        columns = (reducer := _Reducer([reference, *others], rng, 1, rows)).contracted()
    norm, distances = np.linalg.norm(columns[0], axis=-1), []
    for column, exponent in zip(columns[1:], reducer.exponents[1:], strict=True):
        factor = np.ldexp(1.0, np.clip(exponent - reducer.exponents[0], -1000, 1000))[..., None]
        gap = np.linalg.norm(column * factor - columns[0], axis=-1)
        distances.append(np.where(gap == 0, 0.0, gap / norm))
    return distances


class _Reducer:
    """Contracts values side by side, and after every ``period`` axes takes out their exponents."""

    def __init__(
        self, values: list[Factored], rng: np.random.Generator | None, period: int, rows: int
    ) -> None:
        self._values, self._rng, self._period, self._steps = values, rng, period, 0
        self._pool: Array = None
        self._rows, self._used = rows, 0
        self.exponents = [value.exponent for value in values]
        self.may_have_left_range = False

    def contracted(self) -> HostArray:
        """Return a short column for each value."""
        columns = self._values[0].sweep(self._values[1:], self._reduce)
        backend = backends.get(columns[0])
        read = backend.to_numpy(backend.xp.stack(columns))[..., 0]
        self._note_range(np.abs(read).max(axis=-1))
        return np.asarray(read)

    def _reduce(self, matrices: list[Array]) -> list[Array]:
        """Reduce the rows: by a sketch, or with no generator by QR."""
        *stack, rows, _ = matrices[0].shape
        widths = [matrix.shape[-1] for matrix in matrices]
        columns = sum(widths)
        if rows > self._rows and math.prod(stack) * rows * columns > THRESHOLDS.carried_entries:
            if self._rng and (columns > self._rows or stack):
                sketch = self._sketch(matrices[0], rows, self._rng)
                matrices = [sketch @ matrix for matrix in matrices]
            elif rows > columns:
                backend = backends.get(matrices[0])
                joined = backend.triangle(backend.xp.concat(matrices, axis=-1))
                matrices = [joined[..., a:b] for a, b in pairwise([0, *accumulate(widths)])]
        self._steps += 1
        return matrices if self._steps % self._period else self._rescaled(matrices)

    def _sketch(self, model: Array, rows: int, rng: np.random.Generator) -> Array:
        count = self._rows * rows
        if self._pool is None or self._used + count > self._pool.shape[0]:
            draws = max(count, min(THRESHOLDS.draws, count * len(self._values[0].arrays)))
            self._pool, self._used = _drawn(model, draws, 0.0, 1.0, rng), 0
        self._used += count
        return namespace(model).reshape(self._pool[self._used - count : self._used], (-1, rows))

    def _rescaled(self, matrices: list[Array]) -> list[Array]:
        xp = namespace(matrices[0])
        peaks = to_host(xp.stack([xp.max(xp.abs(matrix), axis=(-2, -1)) for matrix in matrices]))
        self._note_range(peaks)
        for k, shift in enumerate(np.frexp(peaks)[1]):
            if np.abs(shift).max() > _DRIFT_BITS:
                factor = like(matrices[k], np.ldexp(1.0, -shift)[..., None, None])
                matrices[k], self.exponents[k] = matrices[k] * factor, self.exponents[k] + shift
        return matrices

    def _note_range(self, peaks: HostArray) -> None:
        is_plain = np.all(np.abs(np.log2(peaks)) < _PLAIN_BITS)
        self.may_have_left_range |= self._period > 1 and not is_plain


def _residues(array: Array) -> HostArray:
    """Return the entries modulo the prime, as Python integers."""
    values = backends.get(array).to_numpy(array)
    total = 0
    for part, unit in (values.real, 1), (values.imag, _IMAGINARY_UNIT):
        fractions, exponents = np.frexp(part.astype(np.float64))
        distinct, places = np.unique(exponents, return_inverse=True)
        powers = np.array([unit * pow(2, int(e) - 53, _PRIME) % _PRIME for e in distinct])
        mantissas = np.ldexp(fractions, 53).astype(np.int64) % _PRIME
        total = total + mantissas * powers[places.reshape(values.shape)]
    return np.asarray(total % _PRIME).astype(object)
