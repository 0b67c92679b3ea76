"""Alternating least squares at fixed ranks, for any target that can be projected on a ring."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

from trring._base.arrays import conj, epsilon, fused, rotated, to_host
from trring._base.integers import thinnest
from trring._cores.contraction import Cores, ranks_of, shape_of
from trring._fitting.environments import as_core, as_rows, grams, overlap_work
from trring._linalg.normal_equations import damped, divide
from trring_backends import Array, Backend

# A squared error that was found by subtraction is trusted above this many times its rounding.
_TRUSTED_UNITS = 1e4
# An error below this many roundings of a ring's terms is noise.
_FLOOR_UNITS = 128
# More damping than this would slow the sweeps down.
_MAX_DAMPING = 1e-3
# Over-relaxation before the rate of convergence is known, and at most, safely below 2.
_FIRST_RELAXATION, _MAX_RELAXATION = 1.5, 1.85
# The multiplications that take as long as the Python calls which update one core.
_CALL_WORK = 4e6


class Target(Protocol):
    """What a ring is fitted to. It has at least two axes and a moderate, non-zero norm."""

    norm_squared: float

    def projections(self, cores: Cores, shift: int) -> Iterator[Array]:
        """Yield each unfolding times the adjoint of its design matrix, reading ``cores`` lazily.

        ``cores[0]`` belongs to axis ``shift``.
        """

    def squared_error(self, cores: Cores) -> float:
        """Measure the squared distance to a ring, without cancellation."""

    def work(self, ranks: Sequence[int]) -> float:
        """Count the multiplications in a pass of `projections`."""

    def error_work(self, ranks: Sequence[int]) -> float:
        """Count the multiplications in `squared_error`."""


class Fit(NamedTuple):
    """A ring, and its squared distance from the target."""

    cores: tuple[Array, ...]
    squared_error: float

    @property
    def ranks(self) -> tuple[int, ...]:
        return ranks_of(self.cores)

    def relative_error(self, target: Target) -> float:
        return math.sqrt(self.squared_error / target.norm_squared)


def sweeps(
    target: Target, cores: Cores, spend: Callable[[float], None] = lambda work: None
) -> Iterator[Fit]:
    """Yield the fit after each sweep, for ever. Short of rounding, the error never rises.

    ``spend`` is told the work of each step beforehand, and may raise to prevent it.
    """
    shift, work = thinnest(ranks_of(cores)), target.work(ranks_of(cores)) + local_work(cores)
    current = list(rotated(cores, shift))
    eps, norm_squared = epsilon(cores[0]), target.norm_squared
    relaxation, damping = 1.0, 0.0
    fit, squared_errors = Fit(tuple(cores), math.inf), list[float]()
    # The squared error follows from the normal equations: at first by expanding the square, and
    # once that has lost its digits, by taking each step's gain off the last one that was measured.
    squared_error = measured = norm_squared
    while True:
        spend(work)
        gains = []
        equations = zip(grams(current), target.projections(current, shift), strict=True)
        for k, (gram, projection) in enumerate(equations):
            current[k], gain, captured = _step(current[k], gram, projection, relaxation, damping)
            gains.append(gain)
        cores, has_measured = rotated(current, -shift), measured < norm_squared
        gained, captured, terms = to_host(_summary(gains, captured, current[-1], gram)).tolist()
        squared_error = squared_error - gained if has_measured else measured - captured
        # Rounding is relative to the ring's terms, which cancel if its ranks are too high.
        terms = max(norm_squared, terms)
        if squared_error < _TRUSTED_UNITS * eps * terms * math.sqrt(measured / norm_squared):
            spend(target.error_work(ranks_of(cores)))
            squared_error = measured = target.squared_error(cores)
        # Once a fit is down to that rounding, a sweep is as likely to harm it as to help. Terms
        # that cancel also make the solves ill-conditioned, which magnifies it.
        floor = (_FLOOR_UNITS * eps) ** 2 * terms * math.sqrt(terms / norm_squared)
        is_noise = fit.squared_error < floor
        if not (is_noise and squared_error > fit.squared_error):
            fit = Fit(cores, squared_error)
        yield fit

        squared_errors.append(squared_error)
        relaxation = next_relaxation(relaxation, squared_errors)
        # A solve magnifies the rounding of a projection by up to 1 / √damping, which has to stay
        # below the error. Each solve is for a correction, so damping adds no bias.
        noise = (4 * eps) ** 2 * terms
        damping = _MAX_DAMPING if noise >= _MAX_DAMPING * squared_error else noise / squared_error


def local_work(cores: Cores) -> float:
    """Estimate the time of a sweep apart from its projections, in multiplications."""
    shape, ranks = shape_of(cores), ranks_of(cores)
    solves = sum(
        (left * right) ** 2 * (left * right / 2 + 3 * n) + 30 * left * n * right * (left + right)
        for left, n, right in zip(ranks, shape, rotated(ranks, 1), strict=True)
    )
    return overlap_work(shape, ranks, ranks) + solves + _CALL_WORK * len(ranks)


def next_relaxation(relaxation: float, squared_errors: Sequence[float]) -> float:
    """Choose how far to overshoot each solve, from the rate at which the last sweeps converged.

    Any factor below 2 lowers the error. Young's formula for successive over-relaxation gives the
    best one; see Oseledets, Rakhuba and Uschmajew, arXiv:2111.14758, for its use with ALS.
    """
    if len(squared_errors) < 3:
        # A squared error that halves in a sweep tends to zero, and overshooting would slow it.
        return 1.0 if squared_errors[-1] < squared_errors[0] / 2 else _FIRST_RELAXATION
    first, second, third = squared_errors[-3:]
    earlier, later = first - second, second - third
    if not 0 < later < earlier:
        return relaxation
    rate = math.sqrt(later / earlier)
    if rate < 1.1 * (relaxation - 1):
        # Past the best factor, the rate is the overshoot itself.
        return 1 + 0.6 * (relaxation - 1)
    plain_rate = min((rate + relaxation - 1) ** 2 / (rate * relaxation**2), 1.0)
    return min(2 / (1 + math.sqrt(1 - plain_rate)), _MAX_RELAXATION)


@fused
def _step(
    backend: Backend, core: Array, gram: Array, projection: Array, relaxation: float, damping: float
) -> tuple[Array, Array, Array]:
    """Return the new core, the fall in squared error, and ``‖target‖² − ‖target − ring‖²``."""
    xp, rows = backend.xp, as_rows(core)
    before = projection - rows @ gram
    step = relaxation * divide(before, damped(gram, damping))
    rows, after = rows + step, before - step @ gram
    gain, captured = (
        xp.sum(xp.real(conj(one) * (other + after)))
        for one, other in [(step, before), (rows, projection)]
    )
    return as_core(rows, core.shape[0]), gain, captured


@fused
def _summary(
    backend: Backend, gains: list[Array], captured: Array, core: Array, gram: Array
) -> Array:
    """Stack a sweep's gain, ``captured``, and the squared norm if no terms of a core cancelled."""
    xp = backend.xp
    terms = xp.sum(xp.abs(core) ** 2) * xp.mean(xp.abs(xp.linalg.diagonal(gram)))
    return xp.stack([sum(gains), captured, terms])
