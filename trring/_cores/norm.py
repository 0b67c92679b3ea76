"""Norms and inner products from the cores (Algorithm 5 of Mickelin and Karaman).

Cores have shape ``(..., r, n, r')``, with any leading stack axes.
"""

import collections
import math
from collections.abc import Iterator

import trring_backends as backends
from trring._base import margins
from trring._base.arrays import conj, epsilon, eye, fused, rotated, spans, to_host
from trring._base.inputs import in_double, promoted
from trring._base.integers import thinnest
from trring._base.scaling import (
    exponents_of,
    log2_peak,
    quotient,
    safe_root,
    scaled_log,
    spread,
    times_power_of_two,
)
from trring._base.thresholds import THRESHOLDS
from trring._cores.arithmetic import add
from trring._cores.chain import Chain, cut_open_level, exact_factor
from trring._cores.contraction import Cores, ranks_of, slices_of
from trring._values.scalars import scale
from trring_backends import Array, Backend

# A lower bound on the squared norm is close enough if it is this many times its own margin.
_CLEARANCE = 50


def norm(cores: Cores) -> Array:
    """Return the Frobenius norm."""
    return times_power_of_two(*scaled_norm(cores))


def log_norm(cores: Cores) -> Array:
    """Return the natural logarithm of the norm."""
    return scaled_log(*scaled_norm(cores))


def normalized(cores: Cores) -> list[Array]:
    """Divide a ring by its norm, unless that is zero."""
    value, exponent = scaled_norm(cores)
    xp = backends.get(value).xp
    return scale(spread(cores, -exponent), 1 / xp.where(value > 0, value, xp.ones_like(value)))


def relative_distance(approximate: Cores, exact: Cores) -> float:
    """Return ``‖approximate − exact‖ / ‖exact‖``, for two rings that are not stacked."""
    return relative_distances(approximate, exact)[0]


def relative_distances(approximate: Cores, exact: Cores) -> list[float]:
    """Return the `relative_distance` of each pair in two stacks, in double precision."""
    approximate, exact = promoted(*([*map(in_double, cores)] for cores in (approximate, exact)))
    difference = add(approximate, scale(exact, -1.0))
    (errors, above), (norms, below) = map(scaled_norm, (difference, exact))
    return list(
        map(quotient, *(to_host(x).ravel().tolist() for x in (errors, norms, above - below)))
    )


def scaled_norm(cores: Cores) -> tuple[Array, Array]:
    """Return ``value, exponent``, such that the norm is ``value * 2**exponent``."""
    backend = backends.get(cores[0])
    chain = cut_open_level(rotated(cores, thinnest(ranks_of(cores))))
    squared = norm_squared(chain)
    if any(map(backend.is_tracked, cores)):
        # A term whose value is zero carries the derivatives, which cancellation does not harm.
        smooth = _gram_trace(chain)
        squared = squared + (smooth - backend.detach(smooth))
    return safe_root(squared), chain.exponent


def norm_squared_floor(chain: Chain, magnitude: float) -> float:
    """Bound a ring's squared norm closely from below, given its size before any cancellation."""
    if not _is_narrow(chain):
        noise = _noise(chain)
        floor = float(_gram_trace(chain, noise, detached=True))
        if floor > _CLEARANCE * len(chain.cores) * noise * magnitude:
            return floor
    return float(_orthogonalized_trace(chain))


def inner(first: Cores, second: Cores) -> Array:
    """Return the inner product, which conjugates ``first``."""
    bond = thinnest([a * b for a, b in zip(ranks_of(first), ranks_of(second), strict=True)])
    one, other = (cut_open_level(rotated(cores, bond)) for cores in (first, second))
    exponent = one.exponent + other.exponent
    pairs = start = unit_pairs(one.factors[-1], other.factors[-1])
    for a, b in zip(reversed(one.cores), reversed(other.cores), strict=True):
        # Long rings can be so nearly orthogonal that the cosine underflows.
        pairs, exponent = _rescale(transfer(pairs, a, b), exponent)
    return times_power_of_two(_close(pairs, start), exponent)


def norm_squared(chain: Chain) -> Array:
    """Return the squared norm as a constant: by Algorithm 5 if that proves accurate."""
    backend = backends.get(chain.exponent)
    if not (_is_narrow(chain) or backend.is_traced(chain.exponent)):
        noise = _noise(chain)
        value, floor = (_gram_trace(chain, margin, detached=True) for margin in (0.0, noise))
        # If rounding has swamped them, either may be the larger, and both may be negative.
        allowed = margins.TRANSFER_MAGNIFICATION * len(chain.cores) * noise * value
        if backend.xp.all(backend.xp.abs(value - floor) <= allowed):
            return value
    return _orthogonalized_trace(chain)


def _widest(chain: Chain) -> int:
    return chain.open_rank * max(int(factor.shape[-2]) for factor in chain.factors)


def _is_narrow(chain: Chain) -> bool:
    return chain.open_rank == 1 or _widest(chain) <= THRESHOLDS.narrow_ring


def _noise(chain: Chain) -> float:
    """Bound the rounding of one step of Algorithm 5, relative to the diagonal."""
    constant, per_root = margins.TRANSFER_UNITS
    return epsilon(chain.exponent) * (constant + per_root * math.sqrt(_widest(chain)))


def _gram_trace(chain: Chain, margin: float = 0.0, *, detached: bool = False) -> Array:
    """Algorithm 5, at a cost of O(n r₀² r³) for each core.

    It carries a Gram matrix round the ring. Lowering its diagonal at each step, by a ``margin``
    that covers the rounding, makes the result a lower bound.
    """
    backend = backends.get(chain.exponent)
    pairs, is_diagonal, weights = upper_pairs(chain.factors[-1])
    lowerings: dict[int, Array] = {}
    # The compiler of PyTorch 2.9 cannot reverse a lazy sequence.
    for k in reversed(range(len(chain.cores))):
        core = backend.detach(chain.cores[k]) if detached else chain.cores[k]
        pairs = transfer(pairs, core, core)
        if margin:
            if (rank := core.shape[-3]) not in lowerings:
                lowerings[rank] = 1 - margin * is_diagonal * eye(core, rank)
            pairs = pairs * lowerings[rank]
    return backend.xp.real(_close(pairs, weights))


def _orthogonalized_trace(chain: Chain) -> Array:
    """Return the squared norm without squaring any rounding error, at O(n r₀³ r³) for each core.

    This orthogonalises the train that carries the open bond's index along every other bond.
    """
    if chain.open_rank == 1:
        return _energy(chain.factors[0])
    (factor,) = collections.deque(closed_factors(chain), maxlen=1)
    return closed_energy(backends.get(factor).detach(chain.cores[0]), factor)


def closed_factors(chain: Chain) -> Iterator[Array]:
    """Yield, from the last bond back to bond 1, a factor of all that follows it in the ring.

    It has shape (..., open rank, bond, columns).
    """
    yield (factor := chain.factors[-1][:, :, None])
    for k in range(len(chain.cores) - 1, 0, -1):
        yield (factor := _carry_open_bond(backends.get(factor).detach(chain.cores[k]), factor))


@fused
def _carry_open_bond(backend: Backend, core: Array, factor: Array) -> Array:
    """Step one of the `closed_factors` past a core."""
    xp, (*stack, rank, _, following) = backend.xp, core.shape
    ends = factor.shape[-3]
    product = xp.reshape(core, (*stack, 1, -1, following)) @ factor
    factor = exact_factor(xp.reshape(product, (*stack, ends * rank, -1)))
    return xp.reshape(factor, (*stack, ends, rank, -1))


@fused
def closed_energy(backend: Backend, core: Array, factor: Array) -> Array:
    """Return a ring's squared norm, from its first core and the factor of bond 1."""
    return _energy(backend.xp.sum(core @ factor, axis=-3))


@fused
def _energy(backend: Backend, matrix: Array) -> Array:
    return backend.xp.sum(backend.xp.abs(matrix) ** 2, axis=(-2, -1))


@fused
def unit_pairs(backend: Backend, one: Array, other: Array) -> Array:
    """From two identities, make a unit matrix for each pair of indices of the open bonds."""
    units = one[:, None, :, None] * other[None, :, None, :]
    return backend.xp.reshape(units, (-1, one.shape[0], other.shape[0]))


@fused
def upper_pairs(backend: Backend, identity: Array) -> tuple[Array, Array, Array]:
    """Return the `unit_pairs` on and above the diagonal, which are on it, and their weights.

    A Gram matrix is Hermitian, so each pair above the diagonal stands for two.
    """
    xp, rank, units = backend.xp, identity.shape[0], unit_pairs(identity, identity)
    upper = xp.concat([units[k * rank + k : (k + 1) * rank, ...] for k in range(rank)])
    return upper, xp.linalg.trace(upper)[:, None, None], upper * (2 - identity)


@fused
def _close(backend: Backend, pairs: Array, start: Array) -> Array:
    return backend.xp.sum(pairs * start, axis=(-3, -2, -1))


@fused
def _rescale(backend: Backend, pairs: Array, exponent: Array) -> tuple[Array, Array]:
    shift = exponents_of(log2_peak(pairs, (-3, -2, -1)))
    return times_power_of_two(pairs, -shift[..., None, None, None]), exponent + shift


@fused
def transfer(backend: Backend, pairs: Array, a: Array, b: Array) -> Array:
    """Map each matrix ``m`` of ``pairs`` to the sum over ``i`` of ``conj(a[i]) @ m @ b[i].T``."""
    xp, stack, count = backend.xp, a.shape[:-3], pairs.shape[-3]
    (ra, n, sa), (rb, _, sb) = a.shape[-3:], b.shape[-3:]
    pairs = xp.broadcast_to(pairs, (*stack, count, sa, sb))
    # Their axes become (ra, sa, n) and (n, sb, rb).
    a, b = xp.matrix_transpose(conj(a)), xp.matrix_transpose(slices_of(b))

    entries = ra * sa * rb * sb
    if entries <= THRESHOLDS.norm_workspace and entries * (n + count) < count * n * sa * rb * (
        sb + ra
    ):
        # Summing over the mode first is cheaper.
        kernel = xp.reshape(a, (*stack, -1, n)) @ xp.reshape(b, (*stack, n, -1))
        kernel = slices_of(xp.reshape(kernel, (*stack, ra, sa * sb, rb)))
        result = xp.reshape(pairs, (*stack, count, -1)) @ xp.reshape(kernel, (*stack, sa * sb, -1))
        return xp.reshape(result, (*stack, count, ra, rb))

    a = xp.reshape(a, (*stack, 1, ra, sa * n))
    b = xp.reshape(slices_of(b), (*stack, sb, n * rb))
    blocks = []
    for span in spans(count, max(THRESHOLDS.norm_workspace // (sa * n * rb), 1)):
        half = xp.reshape(pairs[..., span, :, :], (*stack, -1, sb)) @ b
        blocks.append(a @ xp.reshape(half, (*stack, -1, sa * n, rb)))
    return xp.concat(blocks, axis=-3)
