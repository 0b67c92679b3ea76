"""The operations on blocks, which are the same on one machine and on many.

A pass sums up an unfolding ``A`` in a narrow factor ``F``, by truncating each block of columns and
then each pair of results (Himpe, Leibner and Rave, SIAM J. Sci. Comput. 40, 2018). Every step
projects the rows, so ``A Aᴴ − F Fᴴ`` is positive semidefinite. Its trace is known, and whatever
basis carries ``F`` carries ``A`` with at most that much more squared error.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, adjoint, rotated
from trring._base.inputs import place
from trring._base.scaling import times_power_of_two
from trring._base.tiles import Tile
from trring._chunked.blocks import Run, Shape, projected_shape
from trring._chunked.probes import Probe, probe
from trring._kernels.norms import normalize
from trring._kernels.products import project
from trring._kernels.unfolding import unfold
from trring._linalg.truncation import Limit, analyse
from trring_backends import Array

# The share of the allowed squared error that a projection may spend however little it removes.
_LARGE_SHARE = 3 / 4


def least_rank(errors: HostArray, allowed: float, rows: int, dropped: float = 0.0) -> int:
    """Return the least rank that leaves later truncations their part of ``allowed``.

    White noise has the same energy in every direction, so a projection that removes most of the
    rows has to spend most of the budget. ``dropped`` is the part of each error that lies in unknown
    directions, of which a basis keeps its share. If no rank on offer will do, return ``rows``.
    """
    kept = np.arange(1, len(errors)) / rows
    limits = np.maximum(allowed - kept * max(allowed - dropped, 0.0), _LARGE_SHARE * allowed)
    return int(np.min(np.flatnonzero(errors[1:] <= limits) + 1, initial=rows))


@dataclass(frozen=True)
class Summary:
    """Some columns of an unfolding, divided by ``2**exponent``.

    Attributes
    ----------
    factor : array of shape (k, rows)
        The adjoint of ``F``.
    norm_squared : float
        That of the columns.
    squared_error : float
        A bound on the squared norm of what the factor leaves out.
    exponent : int
    probes : tuple of Probe
        Those of its blocks, for the check of the result.
    """

    factor: Array
    norm_squared: float
    squared_error: float
    exponent: int
    probes: tuple[Probe, ...] = ()

    def at_exponent(self, exponent: int) -> "Summary":
        step = self.exponent - exponent if self.norm_squared else 0
        norm_squared, error = (
            math.ldexp(v, 2 * step) for v in (self.norm_squared, self.squared_error)
        )
        factor = times_power_of_two(self.factor, step)
        return Summary(factor, norm_squared, error, exponent, self.probes)


@dataclass(frozen=True)
class Unfolding:
    """The operations on blocks that span a run of axes, with that run as their rows.

    Attributes
    ----------
    run : tuple of int
    like : array
        Has the library, device and dtype to compute in.
    fraction : float
        The share of its squared norm that each truncation may discard.
    width : int or None
        A cap on the width of a factor, which wins over ``fraction``.
    seed : int
    exact : bool
        Whether to truncate on the exact path.
    probing : bool
        Whether a summary keeps probes of its blocks.
    """

    run: Run
    like: Array
    fraction: float = 0.0
    width: int | None = None
    seed: int = 0
    exact: bool = False
    probing: bool = False

    def rank(self, negligible: float, block: Array, tile: Tile) -> int:
        """Return a block's rank. A squared error of ``negligible`` for each entry is allowed."""
        with backends.get(self.like).scope(self.like):
            matrix, norm_squared, exponent = normalize(self._matrix(block), _name(tile))
            allowed = max(self.fraction * norm_squared, 0 if exponent else negligible * block.size)
            limit = Limit(_LARGE_SHARE * allowed, norm_squared, None, self.seed)
            truncation = analyse(matrix, replace(limit, exact=self.exact))
            return min(
                least_rank(truncation.squared_errors, allowed, matrix.shape[0]), truncation.rank
            )

    def summarize(self, block: Array, tile: Tile) -> Summary:
        """Sum up one block. Non-finite entries are refused."""
        with backends.get(self.like).scope(self.like):
            matrix, norm_squared, exponent = normalize(self._matrix(block), _name(tile))
            probes = (probe(block, tile, self.like, exponent, self.seed),) if self.probing else ()
            return self._narrowed(Summary(adjoint(matrix), norm_squared, 0.0, exponent, probes))

    def merge(self, *pair: Summary) -> Summary:
        """Sum up the columns of two summaries."""
        backend = backends.get(self.like)
        exponent = max((part.exponent for part in pair if part.norm_squared), default=0)
        with backend.scope(self.like):
            a, b = (part.at_exponent(exponent) for part in pair)
            factor = backend.xp.concat([a.factor, b.factor])
            norm_squared, error = a.norm_squared + b.norm_squared, a.squared_error + b.squared_error
            return self._narrowed(
                Summary(factor, norm_squared, error, exponent, a.probes + b.probes)
            )

    def project(self, basis: Array, exponent: int, block: Array) -> Array:
        """Return the coordinates of ``block / 2**exponent`` in a basis, as a NumPy array."""
        backend, first = backends.get(self.like), self.run[0]
        with backend.scope(self.like):
            matrix = times_power_of_two(self._matrix(block), -exponent)
            coordinates = backend.to_numpy(project(basis, matrix))
        shape: Shape = projected_shape(block.shape, self.run, basis.shape[1])
        return unfold(coordinates, rotated(shape, first), -first % len(shape)).reshape(shape)

    def _matrix(self, block: Array) -> Array:
        # The block keeps its order in memory, so a pass copies nothing that it need not.
        matrix = unfold(block, block.shape, self.run[0], len(self.run))
        if matrix.flags.f_contiguous:
            return backends.get(self.like).xp.matrix_transpose(place(matrix.T, self.like))
        return place(matrix, self.like)

    def _narrowed(self, wide: Summary) -> Summary:
        limit = Limit(self.fraction * wide.norm_squared, wide.norm_squared, self.width, self.seed)
        truncation = analyse(wide.factor, replace(limit, exact=self.exact))
        error = wide.squared_error + float(truncation.squared_errors[truncation.rank])
        factor = truncation.split(truncation.rank)[1]
        return replace(wide, factor=factor, squared_error=error)


def _name(tile: Tile) -> str:
    return f"x[{', '.join(f'{span.start}:{span.stop}' for span in tile)}]"
