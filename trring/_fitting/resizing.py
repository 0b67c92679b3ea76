"""Widening and narrowing the bonds of a ring that is being fitted."""

import math
import statistics
from collections.abc import Callable, Container, Sequence
from typing import Protocol, TypeVar

import numpy as np

import trring_backends as backends
from trring._base.arrays import (
    HostArray,
    adjoint,
    conj,
    is_complex,
    like,
    namespace,
    pad,
    rotated,
    tails,
    to_host,
)
from trring._base.integers import thinnest
from trring._check.tolerance import default_rtol
from trring._cores.contraction import (
    Cores,
    core_times,
    mirrored,
    ranks_of,
    shape_of,
    storage_of,
    times_core,
)
from trring._fitting.environments import as_core, as_rows, grams
from trring._linalg.normal_equations import damped, divide, lower_root
from trring._svd.allocation import storage_per_rank
from trring_backends import Array


class _Fitted(Protocol):
    @property
    def cores(self) -> Cores: ...


F = TypeVar("F", bound=_Fitted)


def fillable(shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
    """Lower each rank to what the cores on both sides of its bond can fill."""
    ranks, d = list(ranks), len(ranks)
    for k in [*range(d), *range(d)]:
        ranks[k] = min(ranks[k], ranks[k - 1] * shape[k - 1])
    for k in [*reversed(range(d)), *reversed(range(d))]:
        ranks[k] = min(ranks[k], shape[k] * ranks[(k + 1) % d])
    return tuple(ranks)


def wider_ranks(
    cores: Cores, bonds: Container[int], share: float, limits: Sequence[float]
) -> tuple[int, ...]:
    """Raise some ranks by a share, and at least by 1, as far as the limits and cores allow."""
    ranks = ranks_of(cores)
    wanted = [r + (k in bonds) * max(1, round(share * r)) for k, r in enumerate(ranks)]
    allowed = [int(min(pair)) for pair in zip(wanted, limits, strict=True)]
    return tuple(map(max, fillable(shape_of(cores), allowed), ranks))


def _noise(array: Array, shape: Sequence[int], rng: np.random.Generator) -> Array:
    """Draw Gaussian values with the library, device and dtype of ``array``."""
    values = rng.standard_normal(shape)
    if is_complex(array):
        return like(array, (values + 1j * rng.standard_normal(shape)) / 2**0.5)
    return like(array, values)


def random_cores(
    array: Array, shape: Sequence[int], ranks: Sequence[int], norm: float, rng: np.random.Generator
) -> list[Array]:
    """Draw a ring of about this norm."""
    forms = zip(ranks, shape, rotated(ranks, 1), strict=True)
    first, *others = (_noise(array, form, rng) / (form[0] * form[1]) ** 0.5 for form in forms)
    return [norm * first, *others]


def widened(cores: Cores, ranks: Sequence[int], rng: np.random.Generator) -> list[Array]:
    """Return the same tensor at higher ranks, in a form from which a sweep can use them.

    Each bond gets zeros on one side, and random directions to start from on the other.
    """
    xp, wider = namespace(cores[0]), []
    for core, left, right in zip(cores, ranks, rotated(ranks, 1), strict=True):
        if extra := left - core.shape[0]:
            typical = xp.mean(xp.abs(core))
            core = xp.concat([core, typical * _noise(core, (extra, *core.shape[1:]), rng)])
        wider.append(pad(core, (left, core.shape[1], right)))
    return wider


def narrowing_losses(cores: Cores) -> list[HostArray]:
    """Return for each bond the squared error of narrowing it alone, to each rank from 0 up.

    That is after refitting the core on one side of the bond, whichever makes up for more.
    """
    one, other = _losses_from_left(cores), _losses_from_left(list(mirrored(cores)))
    # A bond that its cores cannot fill may have shrunk in one pass, but not in the other.
    pairs = (zip(loss, other[-k], strict=False) for k, loss in enumerate(one))
    return [np.array(list(map(min, pair))) for pair in pairs]


def _losses_from_left(cores: Cores) -> list[HostArray]:
    shift = thinnest(ranks_of(cores))
    current, energies = list(rotated(cores, shift)), []
    for k, gram in enumerate(grams(current)):
        xp, rank = namespace(gram), current[k].shape[2]
        _, rows, gram = _by_importance(current[k], gram)
        # A triangular root orthogonalises each direction against the more important ones.
        parts = xp.reshape(rows @ lower_root(gram), (rows.shape[0], rank, -1))
        energies.append(xp.sum(xp.abs(parts) ** 2, axis=(0, 2)))
    ends = np.cumsum([bond.shape[0] for bond in energies[:-1]], dtype=int)
    return list(map(tails, rotated(np.split(to_host(xp.concat(energies)), ends), -shift - 1)))


def narrowed(cores: Cores, ranks: Sequence[int]) -> list[Array]:
    """Drop the least important directions of each bond, and refit the core before it."""
    shift = thinnest(ranks_of(cores))
    current, right_ranks = list(rotated(cores, shift)), rotated(ranks, shift + 1)
    for k, (gram, rank) in enumerate(zip(grams(current), right_ranks, strict=True)):
        if rank < current[k].shape[2]:
            basis, rows, gram = _by_importance(current[k], gram)
            kept, following = rank * current[k].shape[0], (k + 1) % len(current)
            lost = rows[:, kept:] @ gram[kept:, :kept]
            rows = rows[:, :kept] + divide(lost, damped(gram[:kept, :kept], 0.0))
            current[k] = namespace(rows).permute_dims(as_core(rows, rank), (2, 1, 0))
            current[following] = times_core(adjoint(basis[:, :rank]), current[following])
    return list(rotated(current, -shift))


def cheapest_ranks(
    losses: Sequence[HostArray], shape: Sequence[int], storage: float, spare: float = 0.0
) -> tuple[int, ...]:
    """Narrow bond after bond, by least error for each scalar saved.

    This goes on until the ring fits in ``storage``, and then while the errors fit in ``spare``.
    """
    ranks = [len(loss) - 1 for loss in losses]
    while max(ranks) > 1:
        excess = storage_of(shape, ranks) - storage
        steps = []
        for k, (loss, rank) in enumerate(zip(losses, ranks, strict=True)):
            cost = loss[rank - 1] - loss[rank]
            saved = storage_per_rank(shape, ranks, k)
            if rank > 1 and (excess > 0 or cost <= spare):
                steps.append((cost / (min(saved, excess) if excess > 0 else saved), cost, k))
        if not steps:
            break
        _, cost, k = min(steps)
        ranks[k] -= 1
        spare -= cost
    return tuple(ranks)


def without_spare_ranks(cores: Cores, squared_error: float) -> list[Array]:
    """Drop the directions that do about as little as the ``squared_error`` of a fit.

    In a fit that is turning exact they are spare, and slow its convergence down.
    """
    losses = narrowing_losses(cores)
    noise = default_rtol(cores[0], len(cores)) * losses[0][0]
    spare = 4 * squared_error + noise
    return narrowed(cores, cheapest_ranks(losses, shape_of(cores), math.inf, spare))


def bonds_to_widen(cores: Cores, limits: Sequence[float], share: float) -> list[int]:
    """List the bonds with room whose last direction gains, per scalar, a share of the median."""
    shape, ranks = shape_of(cores), ranks_of(cores)
    room = wider_ranks(cores, range(len(cores)), 0.0, limits)
    gains = {
        k: loss[-2] / storage_per_rank(shape, ranks, k)
        for k, loss in enumerate(narrowing_losses(cores))
        if room[k] > ranks[k]
    }
    return [k for k in gains if gains[k] >= share * statistics.median_high(gains.values())]


def _by_importance(core: Array, gram: Array) -> tuple[Array, Array, Array]:
    """Order the directions of a core's right bond, the most important first.

    Return them as a unitary matrix, with the core's rows and its Gram matrix in that basis and
    with the right bond as the slower index. The order would be that of an SVD if the Gram matrix
    were a Kronecker product, as in a train; for a ring, its partial traces stand in as factors.
    """
    backend = backends.get(core)
    xp, (left, _, right) = backend.xp, core.shape
    blocks = xp.reshape(gram, (left, right, left, right))
    before = xp.sum(xp.linalg.diagonal(xp.permute_dims(blocks, (0, 2, 1, 3))), axis=-1)
    after = xp.sum(xp.linalg.diagonal(xp.permute_dims(blocks, (1, 3, 0, 2))), axis=-1)
    weighted = xp.reshape(times_core(conj(before), core), (-1, right))
    weights = adjoint(xp.reshape(core, (-1, right))) @ weighted
    root = lower_root(after)
    vectors = xp.flip(backend.eigh(adjoint(root) @ weights @ root)[1], axis=1)
    basis = backend.qr(xp.linalg.solve(adjoint(root), vectors))[0]

    rows = as_rows(xp.permute_dims(core_times(core, basis), (2, 1, 0)))
    blocks = xp.reshape(xp.permute_dims(blocks, (1, 0, 2, 3)), (right, -1, right))
    blocks = xp.reshape(core_times(times_core(adjoint(basis), blocks), basis), (-1, left, right))
    return basis, rows, xp.reshape(xp.matrix_transpose(blocks), gram.shape)


def grow(
    fit: F,
    refit: Callable[[Cores], F],
    goes_on: Callable[[F], bool],
    share: float,
    limits: Sequence[float],
    rng: np.random.Generator,
) -> F:
    """Widen every bond of a fit by a share and refit, in turn, up to limits on the ranks."""
    bonds = range(len(limits))
    while goes_on(fit):
        if (ranks := wider_ranks(fit.cores, bonds, share, limits)) == ranks_of(fit.cores):
            break
        fit = refit(widened(fit.cores, ranks, rng))
    return fit
