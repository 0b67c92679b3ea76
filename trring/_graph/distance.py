"""Norms of networks and distances between them, accurate however much cancels.

Inner products are cheap, but they square what they measure and so lose half the digits. A sweep
of QR factorisations loses none, at a higher cost. The sweep is used when it is cheap anyway, or
when the inner products show that they are not accurate enough.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import trring_backends as backends
from trring._base import margins
from trring._base.arrays import epsilon, eye, namespace
from trring._base.inputs import require_memory
from trring._base.scaling import times_power_of_two, times_two_to
from trring._base.thresholds import THRESHOLDS
from trring._base.tiles import tiles
from trring._check.factored import Reduce
from trring._check.tally import Tally
from trring._graph import contraction
from trring._graph.contraction import MEMORY_HINT, ROW, Join
from trring._graph.scaled import ScaledNetwork, moderate
from trring._graph.tensor import Tensor, contract
from trring._kernels.norms import energy
from trring_backends import Array

# The most that one of the many measurements of a rounding may take: a few seconds.
_MOST_WORK = 2 * 10**10
# Forming an entry of a dense array takes about as long as this many multiplications in a sweep.
_ENTRY_COST = 300
# A norm is a result in itself, and must be right to this many units of rounding for each node.
_NORM_UNITS = 64
# Scaling the cores by a number that is no power of two changes every rounding error.
_JITTER = 1.1
# Sums are taken to cancel exactly if they fall to this many units of rounding of their terms.
_CANCELLED_UNITS = 4
# Greedy orders of the nodes are tried from this many starts.
_STARTS = 4

#: The edges that leave the absorbed part of a network, with their ranks.
_Cut = dict[Any, int]
#: What is absorbed in one step, as (network, node) pairs: all nodes of one axis, or one inner node.
_Site = tuple[tuple[int, int], ...]


def scaled_norm(net: ScaledNetwork) -> tuple[float, int]:
    """Return the norm as ``mantissa · 2**exponent``."""
    sweep = Reduction([net])
    if not sweep.is_cheap:
        (value, noise), doubled = _inner_product(net, net)
        if noise <= _NORM_UNITS * len(net.nodes) * epsilon(net.like) * value:
            exponent, odd = divmod(int(doubled), 2)
            return math.sqrt(value * 2**odd), exponent
    ((vector, exponent),) = sweep.run(_contract_or_cancel)
    return math.sqrt(energy(vector)), exponent


def log2_norm(net: ScaledNetwork) -> float:
    """Return the base-2 logarithm of the norm, which is −inf for zero."""
    mantissa, exponent = scaled_norm(net)
    return math.log2(mantissa) + exponent if mantissa else -math.inf


def is_measurable(net: ScaledNetwork, tolerance: float) -> bool:
    """Tell whether distances of this size from the net can be had at a reasonable cost."""
    # The inner products' rounding is some tens of units.
    is_loose = margins.INNER_PRODUCT_SHARE * tolerance**2 > 100 * epsilon(net.like)
    return is_loose or min(Reduction([net, net]).work, _dense_work(net)) <= _MOST_WORK


def _dense_work(net: ScaledNetwork) -> int:
    return _ENTRY_COST * math.prod(net.shape)


def distance(net: ScaledNetwork, other: ScaledNetwork, resolution: float = 0.0) -> float:
    """Return ``‖net − other‖ / ‖other‖`` to three digits of itself, or of ``resolution``.

    The uncertainty that remains is added, short of rounding.
    """
    sweep = Reduction([net, other])
    if not sweep.is_cheap:
        if (estimate := _by_inner_products(net, other, resolution)) is not None:
            return estimate
        if _dense_work(net) < sweep.work:
            pair = net.scaled_nodes(), other.scaled_nodes()
            blocks = tiles(net.shape, THRESHOLDS.tile_entries)
            parts = (Tally.between(*(contraction.tile(x, block) for x in pair)) for block in blocks)
            return Tally.total(parts).errors.relative
    (first, exponent), (second, base) = sweep.run()
    if not energy(second):
        return math.inf if energy(first) else 0.0
    # The difference is taken at the larger scale, where neither side overflows.
    top = max(exponent, base) if energy(first) else base
    gap = times_power_of_two(first, exponent - top) - times_power_of_two(second, base - top)
    return times_two_to(math.sqrt(energy(gap) / energy(second)), top - base)


def _inner_product(bra: ScaledNetwork, ket: ScaledNetwork) -> tuple[tuple[float, float], float]:
    """Return an inner product's real part with a bound on its rounding, and their exponent."""
    value, exponent = _real_parts(*contraction.inner(bra.nodes, ket.nodes, bra.ndim))
    factors = [_JITTER ** (-1) ** k for k in range(len(ket.nodes))]
    jittered = [Tensor(n.array * f, n.legs) for n, f in zip(ket.nodes, factors, strict=True)]
    again, shift = _real_parts(*contraction.inner(bra.nodes, jittered, bra.ndim))
    spread = abs(value - times_two_to(again / math.prod(factors), shift - exponent))
    noise = margins.INNER_PRODUCT_SPREAD * (spread + epsilon(bra.like) * abs(value))
    return (value, noise), exponent + bra.exponent + ket.exponent


def _real_parts(*arrays: Array) -> list[float]:
    return [float(namespace(array).real(array)) for array in arrays]


def _by_inner_products(net: ScaledNetwork, other: ScaledNetwork, resolution: float) -> float | None:
    (squared, noise), base = _inner_product(other, other)
    total = squared
    for weight, (parts, exponent) in (
        (1, _inner_product(net, net)),
        (-2, _inner_product(net, other)),
    ):
        value, rounding = (times_two_to(part, exponent - base) for part in parts)
        total, noise = total + weight * value, noise + abs(weight) * rounding
    if noise < margins.INNER_PRODUCT_SHARE * min(max(total, resolution**2 * squared), squared):
        return math.sqrt(max(total + noise, 0) / (squared - noise))
    return None


class Reduction:
    """Networks of one shape, reduced together to short vectors with the same inner products.

    The nodes are absorbed one by one. What has been absorbed is a matrix, from its axes to the
    edges that leave it. A QR factorisation replaces all those axes by a few orthonormal rows,
    which the nets share.
    """

    def __init__(self, nets: Sequence[ScaledNetwork]) -> None:
        self._nets, ndim = nets, nets[0].ndim
        sites = [tuple((w, k) for w in range(len(nets))) for k in range(ndim)]
        sites += [((w, k),) for w, net in enumerate(nets) for k in range(ndim, len(net.nodes))]
        self._site_of = {member: site for site in sites for member in site}
        sites.sort(key=lambda site: _width(self._cuts_after([{}] * len(nets), site)))
        plans = (self._plan(start, sites) for start in sites[:_STARTS])
        self.work, self._largest, self._order = min(plans)
        self.is_cheap = self.work <= THRESHOLDS.cheap_sweep * len(sites)

    def _cuts_after(self, cuts: list[_Cut], site: _Site) -> list[_Cut]:
        """Return the edges that leave each net's absorbed part, after one more site."""
        cuts = list(cuts)
        for w, k in site:
            cuts[w] = dict(cuts[w].items() ^ self._nets[w].nodes[k].others(k).items())
        return cuts

    def _plan(self, site: _Site, sites: list[_Site]) -> tuple[int, int, list[_Site]]:
        """From ``site`` on, always absorb the neighbour that leaves the fewest columns."""
        cuts: list[_Cut] = [{}] * len(self._nets)
        remaining, order, rows, work, largest = dict.fromkeys(sites), [], 1, 0, 0
        while True:
            order.append(site)
            del remaining[site]
            cuts, (w, k) = self._cuts_after(cuts, site), site[0]
            rows, columns = rows * self._nets[w].nodes[k].length(k), _width(cuts)
            work += rows * columns * min(rows, columns)
            rows, largest = min(rows, columns), max(largest, rows * columns)
            if not remaining:
                return work, largest, order
            ends = {self._site_of[w, k] for w, cut in enumerate(cuts) for e in cut for k in e}
            near = sorted(end for end in ends if end in remaining) or [next(iter(remaining))]
            site = min(near, key=lambda end: _width(self._cuts_after(cuts, end)))

    def run(self, join: Join = contract) -> list[tuple[Array, int]]:
        """Return each net's vector, and the power of two by which it is to be multiplied."""
        like, exponents = self._nets[0].like, [net.exponent for net in self._nets]
        require_memory(like, 4 * self._largest, "Measuring this network", MEMORY_HINT)

        def reduce(blocks: list[Array]) -> list[Array]:
            for w, block in enumerate(blocks):
                blocks[w], shift = moderate(block)
                exponents[w] += shift
            matrix = namespace(like).concat(blocks, axis=1)
            if matrix.shape[0] > matrix.shape[1]:
                matrix = backends.get(like).triangle(matrix)
            bounds = [0, *accumulate(block.shape[1] for block in blocks)]
            return [matrix[:, start:end] for start, end in pairwise(bounds)]

        columns = self.sweep(reduce, join)
        return [(column[:, 0], e) for column, e in zip(columns, exponents, strict=True)]

    def sweep(self, reduce: Reduce, join: Join = contract) -> list[Array]:
        """Absorb every node, reducing the rows after each, and return a column for each net."""
        parts = [Tensor(eye(self._nets[0].like, 1), {})] * len(self._nets)
        for site in self._order:
            for w, k in site:
                parts[w] = join(parts[w], self._nets[w].nodes[k])
            cuts = [part.others(ROW, k) for part in parts]
            blocks = reduce([p.arrange([ROW, k], cut) for p, cut in zip(parts, cuts, strict=True)])
            parts = [
                Tensor(block, {ROW: block.shape[0], **cut})
                for block, cut in zip(blocks, cuts, strict=True)
            ]
        return blocks


def _contract_or_cancel(part: Tensor, node: Tensor) -> Tensor:
    """Contract, and zero each column that is nothing but rounding, so that ``x − x`` is zero."""
    xp, result = namespace(part.array), contract(part, node)
    terms = contract(Tensor(xp.abs(part.array), part.legs), Tensor(xp.abs(node.array), node.legs))
    cut = [leg for leg in result.legs if isinstance(leg, tuple)]
    matrix = result.matrix(*cut)
    noise = _CANCELLED_UNITS * epsilon(matrix) * xp.max(terms.matrix(*cut), axis=0)
    kept = xp.where(xp.max(xp.abs(matrix), axis=0) > noise, matrix, xp.zeros_like(matrix))
    return Tensor(kept, result.others(*cut) | {leg: result.length(leg) for leg in cut})


def _width(cuts: Iterable[_Cut]) -> int:
    return sum(math.prod(cut.values()) for cut in cuts)
