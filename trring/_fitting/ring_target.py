"""A ring as the target of a fit. Nothing here grows with the number of its entries."""

import math
from collections.abc import Iterator, Sequence

from trring._base.arrays import namespace, rotated
from trring._base.integers import thinnest
from trring._check.tolerance import default_rtol
from trring._cores.chain import cut_open_level
from trring._cores.contraction import Cores, ranks_of, shape_of
from trring._cores.norm import inner, norm_squared, relative_distance
from trring._fitting.environments import as_rows, overlap_work, overlaps
from trring._kernels.norms import energy
from trring_backends import Array

# A Householder QR takes about this many times as long as a matmul of the same operands.
_QR_WORK = 8


class RingTarget:
    """Projects a ring on another's cores, through their mixed transfer matrices."""

    def __init__(self, cores: Cores) -> None:
        bond = thinnest(ranks_of(cores))
        chain = cut_open_level(rotated(cores, bond))
        #: The ring divided by ``2**exponent``, which has a moderate norm.
        self.cores = rotated(list(chain.cores), -bond)
        self.exponent = int(chain.exponent)
        self.norm_squared = float(norm_squared(chain))
        # Inner products are rounded relative to the open ring, before its terms cancel.
        magnitude = chain.open_rank * energy(chain.factors[0])
        #: A bound on the rounding of the squared norm, and of inner products of its size.
        self.rounding_bound = default_rtol(cores[0], 1) * len(cores) * magnitude

    def projections(self, cores: Cores, shift: int) -> Iterator[Array]:
        own = rotated(self.cores, shift)
        for core, overlap in zip(own, overlaps(own, cores), strict=True):
            yield as_rows(core) @ overlap

    def squared_error(self, cores: Cores) -> float:
        return relative_distance(cores, self.cores) ** 2 * self.norm_squared

    def squared_error_bound(self, cores: Cores) -> float:
        """Bound the squared distance by expanding the square, which is cheap but loses digits."""
        other = RingTarget(cores)
        scale = 4.0**other.exponent
        overlap = float(namespace(cores[0]).real(inner(cores, self.cores)))
        rounding_bound = 2 * (self.rounding_bound + scale * other.rounding_bound)
        return self.norm_squared - 2 * overlap + scale * other.norm_squared + rounding_bound

    def work(self, ranks: Sequence[int]) -> float:
        return overlap_work(shape_of(self.cores), ranks_of(self.cores), ranks)

    def error_work(self, ranks: Sequence[int]) -> float:
        pairs = list(zip(ranks, ranks_of(self.cores), strict=True))
        widths = [min(map(max, pairs)) * sum(pair) for pair in pairs]
        steps = zip(widths, shape_of(self.cores), rotated(widths, 1), widths, strict=True)
        return _QR_WORK * float(sum(map(math.prod, steps)))
