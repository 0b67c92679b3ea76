"""Alternating least squares on observed entries, with a prior that it learns from the cores.

Each slice of a core is fitted to its own entries, which may be few or none. Plain least squares
then fits noise, and diverges. So the slices of a core are taken as draws from one Gaussian, whose
mean and covariance are those of the current slices (empirical Bayes). The prior's weight follows
the error that remains, so it fades on exact data. It does not depend on the gauge.
"""

import math
from collections.abc import Callable, Iterator

import trring_backends as backends
from trring._base.arrays import adjoint, epsilon, precision, rotated, size
from trring._base.integers import thinnest
from trring._cores.contraction import Cores, ranks_of
from trring._fitting.als import next_relaxation
from trring._fitting.environments import as_core, as_rows, grams
from trring._fitting.observations import Observations
from trring._linalg.normal_equations import damped, divide, lower_root
from trring_backends import Array

# The calls that update a core take as long as this many more entries would, and forming a row of
# the design matrix as long as this many more columns.
_CALL_ENTRIES, _LOOKUP_COLUMNS = 10**4, 100


def sparse_sweeps(
    seen: Observations, cores: Cores, prior_weight: float, spend: Callable[[float], None]
) -> Iterator[tuple[Cores, float]]:
    """Yield the ring after each sweep, with its mean squared error before the last solve.

    The prior assumes ``prior_weight`` times the noise that is seen. ``spend`` is told the work of
    each core's update beforehand, and may raise to prevent it.
    """
    shift, d = thinnest(ranks_of(cores)), len(cores)
    current = list(rotated(cores, shift))
    density = seen.count / math.prod(seen.shape)
    # Each parameter hides about one entry's worth of noise from the residual.
    freedom = max(seen.count - sum(map(size, cores)), seen.count / 10)
    relaxation, mean_squared_errors = 1.0, []
    while True:
        for k, gram in enumerate(grams(current)):
            rows = as_rows(current[k])
            width = rows.shape[1]
            spend((seen.count + _CALL_ENTRIES) * width * (width + _LOOKUP_COLUMNS))
            slices, residuals, squared_error = seen.equations(
                rotated(current, -shift), (k + shift) % d, rows
            )
            offsets = rows - backends.get(rows).xp.mean(rows, axis=0)
            prior = _prior(offsets, density * gram, prior_weight * squared_error / freedom)
            right_sides = (residuals - offsets @ prior)[:, None, :]
            steps = divide(right_sides, damped(slices + prior, 0.0))[:, 0, :]
            current[k] = as_core(rows + relaxation * steps, current[k].shape[0])
        mean_squared_errors.append(float(squared_error) / seen.count)
        yield rotated(current, -shift), mean_squared_errors[-1]
        relaxation = next_relaxation(relaxation, mean_squared_errors)


def _prior(offsets: Array, gram: Array, noise: Array) -> Array:
    """Return the inverse covariance of the slices, times the variance of the noise.

    ``gram`` is what a slice's Gram matrix is on average. In coordinates where it is the identity,
    each slice is uncertain by ``noise`` in every direction, which adds to their spread.
    """
    backend, root = backends.get(gram), lower_root(gram)
    whitened = offsets @ root
    spreads, directions = backend.eigh(adjoint(whitened) @ whitened / offsets.shape[0])
    noise = noise + epsilon(gram) ** 2 * spreads[-1] + float(precision(gram).tiny)
    basis = root @ directions
    return basis * (noise / (noise + backend.xp.abs(spreads))) @ adjoint(basis)
