"""`cross` and `elementwise`: rings from samples of a function."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack, overload

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_choice, as_positive, as_shape
from trring._base.arrays import HostArray, like
from trring._base.call import Call, front_door
from trring._base.goal import Goal
from trring._base.info import Info
from trring._base.inputs import as_array, in_dtype_of, place, require_together
from trring._base.options import CommonOptions
from trring._base.progress import Report
from trring._base.scaling import is_in_range, largest_magnitude
from trring._base.tracing import require_untraced
from trring._check.tolerance import Tolerance, warn
from trring._convert.search import cheapest_closure
from trring._cores.contraction import Cores, ranks_of
from trring._cores.extrema import beam
from trring._cores.factored import Rounded
from trring._cores.precision import rounded_from_double, to_double, underflow, with_noise
from trring._cores.rounding import round_cores
from trring._cores.sampling import Marginals
from trring._cross.arguments import as_weights, require_callable
from trring._cross.black_box import BlackBox
from trring._cross.cache import Cache
from trring._cross.search import Sampled, Search
from trring._fitting.optimize_rounding import refit
from trring._ring.ring import TensorRing, require_ring
from trring._values.indices import as_indices
from trring_backends import Array

# The sampled error counts this many times when the tolerance is shared out, since an estimate from
# samples tends to be low.
_ESTIMATE_MARGIN = 2
# The share of the tolerance that is left unspent, so that a user's own samples seldom exceed it.
_UNSPENT_SHARE = 0.05
# The most bonds to which the train's end is moved. Each costs a sweep, so a longer train tries only
# those near its ends and its thinnest, and the time stays linear in its length.
_MOST_ENDS = 12
# Above this rank, which only a whole grid gives, the search for a cheaper ring takes minutes.
_MOST_CLOSED_RANK = 512
# The indices that `elementwise` starts from, for each ring: of large entries, and drawn by size.
_START_POINTS = 16

_SUBJECT = "The estimated relative error"
_CAUSES = {
    "max_evaluations": "max_evaluations ended the run. Allow more",
    "effort": "the error stopped falling as the ranks grew, as it does on noise. Loosen rtol, or "
    "pass max_evaluations to go on",
    "stalled": "more sweeps found no better pivots. Loosen rtol, or pass the indices of the "
    "function's narrow features as start",
}


class _Options(CommonOptions, total=False):
    max_evaluations: int | None
    start: Array | None
    method: str


class _CrossOptions(_Options, total=False):
    weights: Sequence[Array] | None


@overload
def cross(
    function: Callable[[Array], Array],
    shape: Sequence[int],
    *,
    rtol: float | None,
    return_info: Literal[False] = False,
    **options: Unpack[_CrossOptions],
) -> TensorRing: ...
@overload
def cross(
    function: Callable[[Array], Array],
    shape: Sequence[int],
    *,
    rtol: float | None,
    return_info: Literal[True],
    **options: Unpack[_CrossOptions],
) -> tuple[TensorRing, Info]: ...
@overload
def cross(
    function: Callable[[Array], Array],
    shape: Sequence[int],
    *,
    rtol: float | None,
    return_info: bool,
    **options: Unpack[_CrossOptions],
) -> TensorRing | tuple[TensorRing, Info]: ...
@front_door
def cross(
    function: Callable[[Array], Array],
    shape: Sequence[int],
    *,
    rtol: float | None,
    max_evaluations: int | None = None,
    start: Array | None = None,
    weights: Sequence[Array] | None = None,
    method: str = "auto",
    return_info: bool = False,
    **options: Unpack[CommonOptions],
) -> TensorRing | tuple[TensorRing, Info]:
    """Make a ring from a function of its indices, by sampling a small part of the grid.

    The error is an **estimate** from fresh samples. A feature that no sample comes near can be
    missed without a warning; ``start`` is the remedy. For a train of rank r, it takes O(d n r²)
    evaluations and O(d n r³) operations.

    Parameters
    ----------
    function : callable
        Takes integer indices of shape ``(m, d)``, and returns ``m`` finite values. Unless it
        raises, it never gets an index twice. The ring has the library, device and dtype of its
        values.
    shape : sequence of int
    rtol : float or None
        The relative error to reach, in the Frobenius norm. An estimate above it gets a
        `ToleranceWarning`. None is just above the dtype's rounding noise.
    max_rank : int, optional
        A cap on every rank. The sampled train is held to twice that, or for ``"optimize"`` to
        its square.
    max_evaluations : int, optional
        The most indices to evaluate, those of the estimate included. If that ends the run, the
        best ring so far is returned with a warning. By default, a run ends once about a million
        evaluations have not lowered the error.
    start : integer array of shape (m, d), optional
        Indices that are known to matter, such as those of narrow peaks.
    weights : sequence of arrays, optional
        A vector for each axis, such as the weights of a quadrature rule. ``rtol`` then holds in the
        norm that weighs each squared entry by their product. Where a weight is 0, so is the ring.
    method : {"auto", "optimize", "train"}, optional
        ``"train"`` rounds the sampled train. ``"auto"`` searches for a cheaper ring, as `from_tt`
        does. ``"optimize"`` goes on to fit a ring to it, which takes some seconds.
    backend, device : optional
        Where the function gets its indices, and where the ring goes. By default the indices are
        NumPy's.
    seed, progress : optional
        As for `decompose`.
    return_info : bool, optional
        Return ``(ring, info)``, with the estimated error and the count of evaluations.

    Raises
    ------
    ValueError, RuntimeError
        If the function returns a wrong shape or a value that is not finite, or if it raises. The
        message names the index.

    Examples
    --------
    >>> def function(indices):
    ...     return 1 / (1 + indices.sum(axis=1) / 31)
    >>> ring, info = tr.cross(function, (32,) * 10, rtol=1e-6, return_info=True)
    >>> info.rel_error <= 1e-6, info.evaluations < 50_000
    (True, True)
    >>> print(f"{ring[(10, 21) * 5]:.4f}")
    0.1667
    """
    require_callable(function)
    call = Call("cross", return_info, rtol=rtol, **options)
    shape = as_shape(shape)
    roots = [] if weights is None else _roots_of(as_weights(weights, shape))
    box = BlackBox(Cache(function, shape, call.backend, call.device), roots)
    cores, error, facts = _sampled(box, call, _as_start(start, shape), max_evaluations, method)
    if roots:
        inverses = (np.divide(1, own, out=np.zeros(len(own)), where=own > 0) for own in roots)
        with call.running(cores[0]):
            cores = [
                core * like(core, own[:, None]) for core, own in zip(cores, inverses, strict=True)
            ]
    return call.result(TensorRing._of(cores), error, method, **facts)


def _roots_of(weights: list[HostArray]) -> list[HostArray]:
    """Scale each axis so that the weighted function stays of about its own size."""
    return [np.sqrt(own / own.max() / (own / own.max()).mean()) for own in weights]


def _sampled(
    box: BlackBox,
    call: Call,
    start: HostArray,
    max_evaluations: int | None,
    method: str,
    is_cheap: bool = False,
) -> tuple[Cores, float, dict[str, Any]]:
    """Return the cores, their estimated error, and what else `Info` says."""
    goal, method = call.goal, as_choice(method, "method", ["auto", "optimize", "train"])
    if max_evaluations is not None:
        max_evaluations = as_positive(max_evaluations, "max_evaluations")
    cap = goal.max_rank and goal.max_rank * max(2, goal.max_rank * (method == "optimize"))
    search = Search(box, replace(goal, max_rank=cap), start, max_evaluations, is_cheap=is_cheap)
    with call.running(box.like):
        sampled, tolerance = search.run(call.report), replace(search.tolerance, subject=_SUBJECT)
        cores, error = _finished(sampled, goal, method, tolerance, call.report)
    return cores, error, {"stop_reason": sampled.stop_reason, "evaluations": box.cache.evaluations}


@overload
def elementwise(
    function: Callable[..., Array],
    *rings: TensorRing,
    rtol: float | None,
    return_info: Literal[False] = False,
    **options: Unpack[_Options],
) -> TensorRing: ...
@overload
def elementwise(
    function: Callable[..., Array],
    *rings: TensorRing,
    rtol: float | None,
    return_info: Literal[True],
    **options: Unpack[_Options],
) -> tuple[TensorRing, Info]: ...
@overload
def elementwise(
    function: Callable[..., Array],
    *rings: TensorRing,
    rtol: float | None,
    return_info: bool,
    **options: Unpack[_Options],
) -> TensorRing | tuple[TensorRing, Info]: ...
@front_door
def elementwise(
    function: Callable[..., Array],
    *rings: TensorRing,
    rtol: float | None,
    max_evaluations: int | None = None,
    start: Array | None = None,
    method: str = "auto",
    return_info: bool = False,
    **options: Unpack[CommonOptions],
) -> TensorRing | tuple[TensorRing, Info]:
    """Apply a function to the entries of one or more rings, by `cross`.

    Up to four million entries, all are evaluated. Beyond, the error is an **estimate**, and
    sampling starts from the largest entries of each ring. For a product, `multiply` has a
    guarantee. No gradient flows through it.

    Parameters
    ----------
    function : callable
        Takes one array of shape ``(m,)`` for each ring, in their library, and returns ``m`` values.
    *rings : TensorRing
        Of one shape, library and device.
    rtol, max_rank, max_evaluations, start, method, seed, progress, return_info
        As for `cross`.
    backend, device : optional
        Move the rings there first.

    Examples
    --------
    >>> x = tr.cross(lambda indices: indices.mean(axis=1), (10,) * 12, rtol=1e-10)
    >>> y = tr.elementwise(np.hypot, x, x + 1, rtol=1e-8)
    >>> print(f"{y[(3,) * 12]:.4f}")
    5.0000
    """
    require_callable(function)
    if not rings:
        raise TypeError("elementwise needs at least one ring, after the function.")
    call = Call("elementwise", return_info, rtol=rtol, **options)
    moved = [require_ring(x, f"Ring {k}")._placed(call) for k, x in enumerate(rings)]
    first, rng = moved[0], np.random.default_rng(call.goal.seed)
    points, plans, noises, underflows = [_as_start(start, first.shape)], [], [], []
    for k, ring in enumerate(moved):
        first._require_same_shape(ring)
        require_together(first.cores[0], ring.cores[0], ("Ring 0", f"ring {k}"))
        require_untraced(ring.cores, "elementwise")
        wide = to_double(ring.cores)
        with backends.get(wide[0]).scope(wide[0]):
            cores, noise = with_noise(wide)
            plans.append(cores)
            noises.append(noise)
            points += [beam(cores, _START_POINTS // 2), Marginals(cores).draw(_START_POINTS, rng)]
            typical = place(TensorRing._of(cores).entries(points[-1]), ring.cores[0])
            underflows.append(underflow(cores, typical))

    def composed(indices: Array) -> Array:
        return function(*(_entries(c, indices, x) for c, x in zip(plans, moved, strict=True)))

    box = BlackBox(Cache(composed, first.shape, backends.get(first.cores[0]), first.device))
    result, error, facts = _sampled(
        box, call, np.concatenate(points), max_evaluations, method, True
    )
    # No sample can show that the entries themselves are off.
    tolerance = Tolerance(call.goal.rtol, result[0], len(result), _SUBJECT)
    noise, lost = sum(noises), sum(underflows)
    if noise + lost > tolerance.rounding and error <= tolerance.limit:
        tolerance.warn_if_missed(error := error + noise + lost, noise=noise, is_in_range=False)
    return call.result(TensorRing._of(result), error, method, **facts)


def _entries(cores: Cores, indices: Array, ring: TensorRing) -> Array:
    """Form a ring's entries in double precision, lest their rounding be taken for rank."""
    with np.errstate(over="ignore"):
        return in_dtype_of(ring.cores[0], TensorRing._of(cores).entries(indices))


def _as_start(start: Any, shape: tuple[int, ...]) -> HostArray:
    none = np.empty((0, len(shape)), dtype=np.int64)
    if start is None or (table := as_array(start, "start")).shape[:1] == (0,):
        return none
    return np.asarray(as_indices(table[None, :] if table.ndim == 1 else table, shape, none))


def _finished(
    sampled: Sampled, goal: Goal, method: str, tolerance: Tolerance, report: Report
) -> tuple[Cores, float]:
    """Round the train with what is left of the tolerance. Return the cores and their error."""
    rtol, estimate = min(goal.rtol or tolerance.rounding, 1.0), sampled.relative_error
    left = (1 - _UNSPENT_SHARE) * rtol - min(_ESTIMATE_MARGIN * estimate, (rtol + estimate) / 2)
    # After a miss there is no tolerance to keep, and no point in keeping the train's own errors.
    left = max(left, 0.0) if estimate <= rtol else min(estimate, 1.0) / 4
    close = partial(_closed, method=method, report=report)
    ring = rounded_from_double(sampled.cores, close, replace(goal, rtol=left), tolerance)
    error = estimate + ring.relative_error
    is_zero = not all(map(largest_magnitude, sampled.cores))
    fits = is_zero or all(map(is_in_range, ring.cores))
    _warn_if_missed(sampled, error, ring.is_capped, tolerance, fits)
    return ring.cores, error


def _closed(train: Cores, goal: Goal, method: str, report: Report) -> Rounded:
    """Return the smallest ring that a method finds near the train."""
    if (
        method == "train"
        or len(train) < 3
        or (method == "auto" and max(ranks_of(train)) > _MOST_CLOSED_RANK)
    ):
        return round_cores(train, goal, 0)
    ranks, d = ranks_of(train), len(train)
    ends = sorted(range(d), key=lambda k: (min(k, d - k, _MOST_ENDS // 4), ranks[k]))[:_MOST_ENDS]
    ring = cheapest_closure(train, goal, report, ends)
    return ring if method == "auto" else min(ring, refit(train, goal, report), key=Rounded.sort_key)


def _warn_if_missed(
    sampled: Sampled, error: float, is_capped: bool, tolerance: Tolerance, is_in_range: bool
) -> None:
    reason = sampled.stop_reason
    if sampled.is_blind:
        warn(
            "Every sample of the function was zero, so the result is zero. If the function is not, "
            "pass indices at which it is not zero as start."
        )
    elif sampled.is_unsettled and error > tolerance.limit and not is_capped:
        warn(
            "The function has jumps or kinks along which samples kept finding new errors, so a "
            f"relative error of about {error:.1g} may remain, above the tolerance. Use a coarser "
            "grid, smooth the function, or loosen rtol."
        )
    elif reason == "max_evaluations" and (error <= tolerance.limit or tolerance.rtol is None):
        warn(
            f"max_evaluations ended the run before a sweep could confirm the result. {_SUBJECT} is "
            f"{error:.3g}. Allow more evaluations."
        )
    elif is_capped and reason != "max_evaluations":
        tolerance.warn_if_missed(error, is_capped=True)
    elif reason in _CAUSES and error > tolerance.limit and is_in_range:
        held = replace(tolerance, rtol=tolerance.limit)
        held.warn_if_missed(error, is_capped=True, cause=_CAUSES[reason])
    else:
        tolerance.warn_if_missed(error, is_in_range=is_in_range)
