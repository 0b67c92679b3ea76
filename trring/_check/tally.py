"""The one tally of an error that is measured block by block, at any scale."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

from trring._base.arrays import detached, size
from trring._base.inputs import promoted
from trring._base.scaling import quotient, times_two_to
from trring._base.thresholds import THRESHOLDS
from trring._base.tiles import Tile, tiles
from trring._kernels.norms import normalize
from trring_backends import Array


class Errors(NamedTuple):
    """The relative, root-mean-square and largest error, over the entries that are not missing.

    The largest is NaN if it is not known, as for a ring that was never expanded.
    """

    relative: float
    rms: float
    largest: float


class Tally(NamedTuple):
    """What some entries add to the `Errors`. The two norms are in units of ``2**exponent``."""

    entries: int = 0
    exponent: int = 0
    norm: float = 0.0
    error: float = 0.0
    largest: float = 0.0

    @classmethod
    def of(cls, exact: Array, difference: Array) -> Self:
        """Take the norms of a block and of its error. The largest error is left unknown."""
        _, norm, exponent = normalize(exact)
        try:
            _, error, error_exponent = normalize(difference)
        except ValueError:
            error, error_exponent = math.inf, 0  # The approximation is not finite.
        exponent = exponent if norm else error_exponent
        error = times_two_to(math.sqrt(error), error_exponent - exponent)
        return cls(size(exact), exponent, math.sqrt(norm), error, math.nan)

    @classmethod
    def between(cls, approximate: Array, exact: Array) -> Self:
        """Compare two blocks, in the dtype that holds them both."""
        (approximate,), (exact,) = promoted(detached([approximate]), detached([exact]))
        return cls.of(exact, approximate - exact)

    @classmethod
    def total(cls, parts: Iterable["Tally"]) -> Self:
        parts = list(parts)
        top = max((part.exponent for part in parts if part.norm or part.error), default=0)
        norm = math.hypot(*(times_two_to(part.norm, part.exponent - top) for part in parts))
        error = math.hypot(*(times_two_to(part.error, part.exponent - top) for part in parts))
        largest = max((part.largest for part in parts), default=0.0)
        return cls(sum(part.entries for part in parts), top, norm, error, largest)

    @property
    def rms(self) -> float:
        """The root mean square of the entries."""
        return self._root_mean(self.norm)

    @property
    def errors(self) -> Errors:
        return Errors(quotient(self.error, self.norm, 0), self._root_mean(self.error), self.largest)

    def _root_mean(self, norm: float) -> float:
        return times_two_to(norm, self.exponent - math.log2(self.entries or 1) / 2)


def dense_error(form_tile: Callable[[Tile], Array], x: Array) -> float:
    """Return the relative error of the array whose blocks ``form_tile`` makes, against ``x``."""
    parts = (
        Tally.between(form_tile(tile), x[tile]) for tile in tiles(x.shape, THRESHOLDS.tile_entries)
    )
    return Tally.total(parts).errors.relative
