"""`complete`: a ring from some of an array's entries."""

import math
from collections.abc import Sequence
from typing import Literal, Unpack, overload

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_fixed_ranks
from trring._base.arrays import HostArray, namespace, take, zeros
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.inputs import as_array, without_mask
from trring._base.options import SearchOptions
from trring._base.scaling import count_non_finite, largest_magnitude, spread, times_power_of_two
from trring._base.tracing import require_untraced
from trring._check.tolerance import Tolerance, default_rtol, warn
from trring._cores.contraction import padded, ranks_of
from trring._fitting.completion import Completed, Completion
from trring._fitting.completion_settings import SETTINGS
from trring._fitting.fixed_ranks import useful_ranks
from trring._fitting.observations import Observations
from trring._fitting.resizing import without_spare_ranks
from trring._kernels.norms import energy
from trring._ring.ring import TensorRing
from trring._values.compressed import abridged
from trring_backends import Array


class _Options(SearchOptions, total=False):
    ranks: int | Sequence[int] | None


@overload
def complete(
    x: Array,
    mask: Array = None,
    *,
    return_info: Literal[False] = False,
    **options: Unpack[_Options],
) -> TensorRing: ...
@overload
def complete(
    x: Array, mask: Array = None, *, return_info: Literal[True], **options: Unpack[_Options]
) -> tuple[TensorRing, Info]: ...
@overload
def complete(
    x: Array, mask: Array = None, *, return_info: bool, **options: Unpack[_Options]
) -> TensorRing | tuple[TensorRing, Info]: ...
@front_door
def complete(
    x: Array,
    mask: Array = None,
    *,
    ranks: int | Sequence[int] | None = None,
    return_info: bool = False,
    **options: Unpack[SearchOptions],
) -> TensorRing | tuple[TensorRing, Info]:
    """Fit a ring to the observed entries of an array, so as to predict the others.

    A sweep costs O(m d r⁴) for ``m`` observed entries. The ring smooths noisy observations rather
    than repeat them. No bound on the unseen entries is possible.

    Parameters
    ----------
    x : array
        Missing entries are NaN, or masked in a NumPy masked array, unless ``mask`` is given.
    mask : array of booleans, optional
        True where ``x`` is observed. It may have any shape that broadcasts to that of ``x``. The
        other entries of ``x`` are ignored.
    ranks : int or sequence of int, optional
        Exactly these ranks. By default they grow for as long as that helps to predict a tenth of
        the entries, which is held out until the ranks are chosen.
    max_rank : int, optional
        A cap on the ranks that are chosen.
    rtol : float, optional
        Stop growing once the relative error is within this, both on the observed entries and by
        the held-out estimate, and return the smallest ranks found that do so. With ``ranks``, it
        ends the search for a better fit.
    max_time : float, optional
        Return the best ring so far after this many seconds. Reading ``x`` and measuring the result
        cannot be cut short. Without this or ``rtol``, a fit that already predicts to 0.1% is
        improved for a fixed amount of work only.
    seed : int, optional
        Seeds the start and the entries held out.
    progress, backend, device : optional
        As for `decompose`.
    return_info : bool, optional
        Return ``(ring, info)``. ``info.rel_error`` is measured on the observed entries.
        ``info.held_out_error`` is an estimate of the error on the missing ones, or None where
        nothing was held out: for a vector, for zeros, and for fewer than ten entries.

    Warns
    -----
    ToleranceWarning
        If ``rtol`` is missed on the observed entries, or the held-out estimate says that the ring
        cannot predict the missing ones.
    UserWarning
        If a slice has no observed entry. It is filled with the mean of the slices along its axis.

    Examples
    --------
    >>> x = tr.random_ring((10, 10, 10, 10), ranks=2).full()
    >>> seen = np.random.default_rng(0).random(x.shape) < 0.2
    >>> ring = tr.complete(np.where(seen, x, np.nan))
    >>> ring.ranks, tr.relative_error(ring, x) < 1e-10
    ((2, 2, 2, 2), True)
    """
    call = Call("complete", return_info, **options)
    rtol, max_rank = call.goal.rtol, call.goal.max_rank
    deadline = call.goal.deadline.part(SETTINGS.search_share)
    x, hidden = without_mask(x)
    x = call.dense(x)
    library, shape = backends.get(x), tuple(x.shape)
    require_untraced([x], "complete")
    ranks = as_fixed_ranks(ranks, len(shape), max_rank)
    useful = useful_ranks(x, shape, ranks) if ranks else None

    with call.running(x):
        flags = _observed(x, mask) & ~np.asarray(hidden)
        values, exponent = _scaled_values(library.detach(x), np.flatnonzero(flags))
        indices = np.argwhere(flags)
        _warn_of_empty_slices(shape, indices)
        seen, mean_square = Observations(shape, indices, values), energy(values) / len(indices)
        if len(shape) == 1:
            found = Completed([_filled_vector(values, flags)])
        elif mean_square == 0:
            found = Completed([zeros(values, (1, n, 1)) for n in shape])
        else:
            groups = _groups(flags, indices)
            search = Completion(seen, groups, rtol, deadline, call.goal.seed, call.report)
            found = search.run(useful, max_rank)
        error = math.sqrt(seen.mean_error(found.cores) / (mean_square or 1))
        cores = [library.asarray(core, device=library.device(x)) for core in found.cores]
        ring = TensorRing._of(padded(spread(cores, exponent), ranks or ranks_of(cores)))
    Tolerance(rtol, x, len(shape), "The relative error on the observed entries").warn_if_missed(
        error,
        is_capped=rtol is None or not _is_exact(found, error),
        cause=_cause_of_miss(found, ranks, max_rank),
    )
    if not flags.all():
        reason = _poor_estimate(found, error, rtol, seen.count)
        if reason := reason or _undetermined(found, error, flags):
            warn(f"The ring cannot predict {reason}.")
    return call.result(
        ring, error, stop_reason=found.stop_reason, held_out_error=found.held_out_error
    )


def _is_exact(found: Completed, error: float) -> bool:
    return error**2 <= SETTINGS.exact_margin * default_rtol(found.cores[0], len(found.cores)) ** 2


def _cause_of_miss(found: Completed, ranks: Sequence[int] | None, max_rank: int | None) -> str:
    if found.stop_reason == "max_time":
        return "max_time ran out. Allow more time"
    if ranks:
        return f"no better fit was found at ranks={ranks}. Leave them out, or loosen rtol"
    if max(ranks_of(found.cores)) == max_rank:
        return f"no better fit was found within max_rank={max_rank}. Raise it, or loosen rtol"
    return (
        "higher ranks predicted no better: the entries are too noisy or too few for that "
        "accuracy. Loosen rtol, or observe more entries"
    )


def _poor_estimate(found: Completed, error: float, rtol: float | None, count: int) -> str | None:
    """Say what the ring cannot predict and why, if the held-out error shows it."""
    estimate = found.held_out_error
    if estimate is None or estimate <= (rtol or 0):
        return None
    if all(estimate <= max(least, times * error) for least, times in SETTINGS.poor_predictions):
        return None
    cause = (
        f"The {count:,} observed entries are too few or too noisy for its ranks, or the fit is in "
        "a local minimum. Observe more entries, or try other ranks or another seed"
    )
    if found.stop_reason == "max_time":
        cause = "max_time ran out. Allow more time"
    return (
        f"the missing entries: its relative error there is an estimated {estimate:.3g}, from "
        f"held-out entries, against {error:.3g} on the observed ones. {cause}"
    )


def _undetermined(found: Completed, error: float, flags: HostArray) -> str | None:
    """Name a slice that an exact fit leaves open, which held-out entries seldom reveal."""
    if flags.ndim == 1 or not _is_exact(found, error) or max(ranks_of(found.cores)) == 1:
        return None
    for axis, core in enumerate(without_spare_ranks(found.cores, 0.0)):
        counts = np.moveaxis(flags, axis, 0).sum(axis=tuple(range(1, flags.ndim)))
        unknowns = min(core.shape[0] * core.shape[2], flags.size // len(counts))
        for index in np.flatnonzero((counts > 0) & (counts < unknowns)):
            return (
                f"the missing entries at index {index} of axis {axis}: that slice has {unknowns} "
                f"unknowns, but is observed at only {counts[index]} of its entries. Observe more"
            )
    return None


def _groups(flags: HostArray, indices: HostArray) -> HostArray:
    """Number the observed entries so that holding out a number imitates how entries go missing.

    Where whole fibres or slabs are missing, single entries would be far easier to predict than the
    missing ones, and would favour ranks that are too high.
    """
    varying = [k for k in range(flags.ndim) if np.any(flags != np.take(flags, [0], axis=k))]
    if 2 <= len(varying) < flags.ndim:
        groups = np.unique(indices[:, varying], axis=0, return_inverse=True)[1].ravel()
        if groups.max() >= SETTINGS.fewest_groups:
            return groups
    return np.arange(len(indices))


def _filled_vector(values: Array, flags: HostArray) -> Array:
    """Return the one core of a vector, whose entries say nothing about each other."""
    xp = namespace(values)
    choices = xp.concat([xp.mean(values, keepdims=True), values])
    return take(choices, np.cumsum(flags) * flags, 0)[None, :, None]


def _observed(x: Array, mask: Array) -> HostArray:
    """Return a host array of booleans with the shape of ``x``."""
    if mask is None:
        library = backends.get(x)
        return np.asarray(library.to_numpy(~library.xp.isnan(x)))
    mask = as_array(mask, "mask")
    flags = backends.get(mask).to_numpy(mask)
    if flags.dtype != bool and not np.all((flags == 0) | (flags == 1)):
        raise ValueError("mask must hold booleans, or zeros and ones: True where x is observed.")
    try:
        return np.broadcast_to(flags.astype(bool, copy=False), tuple(x.shape))
    except ValueError:
        raise ValueError(
            f"mask has shape {flags.shape}, which does not broadcast to x's {tuple(x.shape)}."
        ) from None


def _scaled_values(x: Array, positions: HostArray) -> tuple[Array, int]:
    """Return the entries at flat positions, divided by ``2**exponent``, and the exponent."""
    if not len(positions):
        raise ValueError("x has no observed entry. mask must be True where x is observed.")
    library = backends.get(x)
    values = take(library.xp.reshape(x, (-1,)), positions, 0)
    if count := count_non_finite(values):
        raise ValueError(
            f"x is NaN or infinite at {count} of the observed entries. Leave them out of mask."
        )
    exponent = math.frexp(largest_magnitude(values))[1]
    return library.for_planning(times_power_of_two(values, -exponent)), exponent


def _warn_of_empty_slices(shape: tuple[int, ...], indices: HostArray) -> None:
    places = []
    for axis, length in enumerate(shape):
        if empty := np.flatnonzero(np.bincount(indices[:, axis], minlength=length) == 0).tolist():
            named = f"index {empty[0]}" if len(empty) == 1 else f"indices {abridged(tuple(empty))}"
            places.append(f"{named} of axis {axis}")
    if places:
        warn(
            f"Nothing is observed at {' or at '.join(places)}. Each such slice is filled with the "
            "mean of the slices along its axis.",
            UserWarning,
        )
