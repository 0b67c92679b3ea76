"""The norm of everything that a sweep has discarded, held in a few rows."""

import math

import numpy as np

import trring_backends as backends
from trring._base.arrays import like
from trring._base.scaling import times_two_to
from trring._kernels.norms import normalize
from trring_backends import Array

# The rows that are kept. Fewer are cheaper to carry, and give a looser bound.
_ROWS = 64
# The chance that the bound is wrong, whatever the input. The error bound of `multiply` rests on it.
_FAILURE_PROBABILITY = 2.0**-40


def sketch_slack(sketches: int) -> float:
    """Return the factor by which so many Gaussian sketches in a row can have lowered a norm.

    Each multiplies the squared norm by a mean of χ²/rows variables. By Jensen's inequality its
    negative moments are at most those of one. They multiply, and Markov's inequality does the rest.
    """
    half = _ROWS / 2

    def log_factor(p: float) -> float:
        log_moment = p * math.log(half) + math.lgamma(half - p) - math.lgamma(half)
        return (sketches * log_moment - math.log(_FAILURE_PROBABILITY)) / (2 * p)

    orders = np.geomspace(0.1, half - 1, 32).tolist()
    return times_two_to(1.0, min(map(log_factor, orders)) / math.log(2)) if sketches else 1.0


class Residual:
    """Stands for a tall matrix of discarded rows, which the caller goes on to multiply.

    Attributes
    ----------
    rows : array or None
        Times any matrix, they have about the norm that all discarded rows would have.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self.rows: Array = None
        self._rng, self._sketches = rng.spawn(1)[0], 0

    @property
    def norm(self) -> float:
        if self.rows is None:
            return 0.0
        _, total, exponent = normalize(self.rows)
        return times_two_to(math.sqrt(total), exponent)

    @property
    def slack(self) -> float:
        """The true norm is at most this many times `norm`."""
        return sketch_slack(self._sketches)

    def add(self, matrix: Array, basis: Array, kept: Array) -> None:
        """Take in ``matrix − basis @ kept``, and reduce the rows."""
        if basis.shape[1] < basis.shape[0]:
            self.include(matrix - basis @ kept)
        elif self.rows is not None:
            self._reduce([self.rows])

    def include(self, discarded: Array) -> None:
        """Take in more rows, and reduce them all."""
        self._reduce([discarded] if self.rows is None else [self.rows, discarded])

    def _reduce(self, parts: list[Array]) -> None:
        backend = backends.get(parts[0])
        if min(sum(part.shape[0] for part in parts), parts[0].shape[1]) <= _ROWS:
            rows = backend.xp.concat(parts)
            self.rows = backend.triangle(rows) if rows.shape[0] > rows.shape[1] else rows
            return
        self._sketches += 1
        draws = (self._rng.normal(0, _ROWS**-0.5, (_ROWS, part.shape[0])) for part in parts)
        self.rows = sum(like(part, draw) @ part for draw, part in zip(draws, parts, strict=True))
