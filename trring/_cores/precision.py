"""Computing a ring in double precision, and bringing it back to the user's dtype."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import trring_backends as backends
from trring._base.arrays import detached, epsilon, namespace, precision, to_host, zeros
from trring._base.goal import Goal
from trring._base.inputs import in_double, in_dtype_of
from trring._check.factored import is_zero, measured, noise_of
from trring._check.guarantee import Outcome, verified
from trring._check.tolerance import Tolerance, default_rtol
from trring._cores.contraction import Cores, shape_of
from trring._cores.factored import RingCores, Rounded
from trring._cores.norm import log_norm
from trring_backends import Array


def to_double(cores: Cores) -> list[Array]:
    """Return constant cores in double precision, where ever-changing shapes are cheap."""
    return [in_double(backends.get(core).for_planning(core)) for core in cores]


def from_double(cores: Cores, model: Array) -> list[Array]:
    """Undo `to_double`."""
    return [in_dtype_of(model, core) for core in cores]


def with_noise(cores: Cores) -> tuple[list[Array], float]:
    """Return some cores, and the relative error that rounding leaves in their ring's entries.

    Terms that cancel exactly are replaced by zeros, which have no such error.
    """
    noise = noise_of(RingCores(cores), epsilon(cores[0]))
    if not noise <= default_rtol(cores[0], len(cores)) and is_zero(RingCores(cores)):
        return [zeros(core, (1, core.shape[1], 1)) for core in cores], 0.0
    return list(cores), noise


def noise_of_state(cores: Cores) -> float:
    """Return the noise of `with_noise`, and refuse a ring that is zero, which has no direction."""
    source = RingCores(detached(cores))
    noise = noise_of(source, epsilon(cores[0]))
    # No perturbation changes a ring that has a core of zeros.
    if not 0 < noise <= default_rtol(cores[0], len(cores)) and is_zero(source):
        raise ValueError("The state is zero, so it cannot be divided by its norm. Pass another.")
    return noise


def with_cancellation(cores: Cores) -> tuple[list[Array], float]:
    """Return cores in double precision, and their noise if that is more than plain rounding.

    No relative residual below it can be measured, not even by two runs that agree.
    """
    cores, noise = with_noise([in_double(core) for core in cores])
    return cores, noise if noise > default_rtol(cores[0], len(cores)) else 0.0


def underflow(cores: Cores, drawn: Array) -> float:
    """Estimate the relative error that underflow leaves in a ring's entries.

    ``drawn`` holds some, drawn by their squares, in the dtype in question. They may be zeros of the
    ring itself, so they count only as far as its mean square is small too.
    """
    spacing = float(precision(drawn).smallest_subnormal)
    log_typical = float(log_norm(cores)) - sum(map(math.log, shape_of(cores))) / 2
    if log_typical == -math.inf:
        return 0.0
    losses = spacing / np.maximum(to_host(namespace(drawn).abs(drawn)), spacing)
    return min(math.sqrt(np.mean(losses**2)), math.exp(min(math.log(spacing) - log_typical, 0)))


def rounded_from_double(
    cores: Cores, compute: Callable[[Cores, Goal], Rounded], goal: Goal, tolerance: Tolerance
) -> Rounded:
    """Round, go back to the user's dtype, and verify the error of both steps."""

    def attempt(exact: bool) -> Outcome[Cores]:
        ring = compute(cores, replace(goal, exact=exact))
        return Outcome(from_double(ring.cores, tolerance.like), ring.relative_error, ring.is_capped)

    def measure(outcome: Outcome[Cores]) -> Outcome[Cores]:
        error, _ = measured(RingCores(to_double(outcome.value)), RingCores(cores), 0.0)
        return replace(outcome, relative_error=error)

    share = replace(tolerance, rtol=(goal.rtol or 0) + tolerance.rounding)
    outcome = verified(attempt(False), share, measure, lambda failed: attempt(True))
    return Rounded(outcome.value, outcome.relative_error, outcome.is_capped)
