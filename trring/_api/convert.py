"""`from_tt`, `from_cp` and `from_tucker`."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Literal, Unpack, overload

import trring_backends as backends
from trring._base.arguments import as_integer, as_positive
from trring._base.arrays import detached, zeros
from trring._base.call import Call, front_door
from trring._base.goal import Goal
from trring._base.info import Info
from trring._base.inputs import as_array, convert, promoted, require_together
from trring._base.integers import divisors
from trring._base.options import SearchOptions
from trring._base.progress import Report
from trring._base.scaling import require_finite
from trring._base.tracing import require_untraced
from trring._convert.canonical import Terms, cheapest_grouping
from trring._convert.search import cheapest_closure
from trring._convert.tucker import Tucker, search_on_core
from trring._cores.contraction import Cores, ranks_of
from trring._cores.factored import RingCores, Rounded, Sequential, checked_ring
from trring._ring.ring import TensorRing, require_closed_chain
from trring._values.container import adopt
from trring_backends import Array


@overload
def from_tt(
    cores: Iterable[Array], *, return_info: Literal[False] = False, **options: Unpack[SearchOptions]
) -> TensorRing: ...
@overload
def from_tt(
    cores: Iterable[Array], *, return_info: Literal[True], **options: Unpack[SearchOptions]
) -> tuple[TensorRing, Info]: ...
@overload
def from_tt(
    cores: Iterable[Array], *, return_info: bool, **options: Unpack[SearchOptions]
) -> TensorRing | tuple[TensorRing, Info]: ...
@front_door
def from_tt(
    cores: Iterable[Array], *, return_info: bool = False, **options: Unpack[SearchOptions]
) -> TensorRing | tuple[TensorRing, Info]:
    """Convert a train to the smallest ring that we can find.

    The search tries the train itself, the train with its end moved to each other bond, and every
    edge that `TensorRing.insert_edge` can add without padding. To take the cores as they are, call
    ``TensorRing(cores)``.

    Parameters
    ----------
    cores : sequence of arrays
        Core ``k`` has shape ``(left rank, shape[k], right rank)``. The two end cores may leave out
        their outer rank, which is 1.
    rtol : float, optional
        The relative error allowed. The default is just above the dtype's rounding noise.
    max_rank, max_time, seed, progress, backend, device, return_info : optional
        As for `decompose`.

    Examples
    --------
    >>> train = tr.random_ring((6, 6, 6, 6), ranks=(4, 1, 1, 1)).to_tt()
    >>> train.ranks, tr.from_tt(train.cores).ranks
    ((1, 4, 4, 4), (4, 1, 1, 1))
    """
    call = Call("from_tt", return_info, **options)
    given = cores.cores if isinstance(cores, TensorRing) else cores
    cores = adopt(given, "core", call.backend, call.device)
    if cores[0].ndim in (1, 2):
        cores[0] = cores[0][None, ...]
    if cores[-1].ndim == 2:
        cores[-1] = cores[-1][..., None]
    require_closed_chain(cores, ("left rank", "mode size", "right rank"))
    if (ranks := ranks_of(cores))[0] != 1:
        raise ValueError(
            f"A train begins and ends with rank 1, not {ranks[0]}. "
            "For the cores of a ring, call trring.TensorRing."
        )
    return _converted(call, RingCores(cores), partial(cheapest_closure, ends=range(len(cores))))


class _Options(SearchOptions, total=False):
    r0: int | None
    shift: int | None


@overload
def from_cp(
    factors: Sequence[Array],
    weights: Array = None,
    *,
    return_info: Literal[False] = False,
    **options: Unpack[_Options],
) -> TensorRing: ...
@overload
def from_cp(
    factors: Sequence[Array],
    weights: Array = None,
    *,
    return_info: Literal[True],
    **options: Unpack[_Options],
) -> tuple[TensorRing, Info]: ...
@overload
def from_cp(
    factors: Sequence[Array],
    weights: Array = None,
    *,
    return_info: bool,
    **options: Unpack[_Options],
) -> TensorRing | tuple[TensorRing, Info]: ...
@front_door
def from_cp(
    factors: Sequence[Array],
    weights: Array = None,
    *,
    r0: int | None = None,
    shift: int | None = None,
    return_info: bool = False,
    **options: Unpack[SearchOptions],
) -> TensorRing | tuple[TensorRing, Info]:
    """Convert a sum of outer products to the smallest ring that we can find.

    The terms are dealt into ``r0`` groups of consecutive terms. The group's index travels on bond
    ``shift``, the index within the group on the next bond, and both on all others. Rounding then
    removes what the terms share. Each choice of ``shift`` and ``r0`` costs O(d n r³).

    Parameters
    ----------
    factors : sequence of arrays
        Factor ``k`` has shape ``(shape[k], r)``, with one column for each term.
    weights : array of shape (r,), optional
    rtol : float, optional
        The relative error allowed. The default is just above the dtype's rounding noise.
    r0 : int, optional
        The number of groups. By default, every divisor of ``r`` is tried.
    shift : int, optional
        By default, every bond is tried. ``r0=1, shift=0`` gives the train.
    max_rank, max_time, seed, progress, backend, device, return_info : optional
        As for `decompose`.

    Examples
    --------
    Only the first and last axes of this array are coupled:

    >>> x = np.linspace(0, 1, 10)[:, None]
    >>> powers, ones = x ** np.arange(4), np.ones((10, 4))
    >>> factors = [powers, ones, ones, powers]
    >>> tr.from_cp(factors, r0=1, shift=0).ranks, tr.from_cp(factors).ranks
    ((1, 4, 4, 4), (4, 1, 1, 1))

    References
    ----------
    Section 4.3.2 of Mickelin and Karaman, arXiv:1807.02513.
    """
    call = Call("from_cp", return_info, **options)
    factors = adopt(factors, "factor", call.backend, call.device)
    for k, factor in enumerate(factors):
        if factor.ndim != 2 or factor.shape[1] != factors[0].shape[-1]:
            raise ValueError(
                f"Factor {k} has shape {tuple(factor.shape)}, and factor 0 has shape "
                f"{tuple(factors[0].shape)}. Factors are matrices with one column for each term."
            )
    ndim, count = len(factors), factors[0].shape[1]
    shifts = range(ndim) if shift is None else [as_integer(shift, "shift") % ndim]
    groups = divisors(count) if r0 is None else [min(as_positive(r0, "r0"), count)]
    if shift is None and len(groups) > 1:
        groups.pop()  # One term in each group is the train of the next shift.
    choices = [(shift, r0) for r0 in groups for shift in shifts]
    is_moved = (
        isinstance(weights, list | tuple) or call.backend is not None or call.device is not None
    )
    with backends.get(factors[0]).scope(factors[0]):
        terms = Terms(_with_weights(factors, weights, is_moved))
    return _converted(call, terms, partial(cheapest_grouping, choices=choices))


@overload
def from_tucker(
    core: Array,
    factors: Iterable[Array],
    *,
    return_info: Literal[False] = False,
    **options: Unpack[SearchOptions],
) -> TensorRing: ...
@overload
def from_tucker(
    core: Array,
    factors: Iterable[Array],
    *,
    return_info: Literal[True],
    **options: Unpack[SearchOptions],
) -> tuple[TensorRing, Info]: ...
@overload
def from_tucker(
    core: Array, factors: Iterable[Array], *, return_info: bool, **options: Unpack[SearchOptions]
) -> TensorRing | tuple[TensorRing, Info]: ...
@front_door
def from_tucker(
    core: Array,
    factors: Iterable[Array],
    *,
    return_info: bool = False,
    **options: Unpack[SearchOptions],
) -> TensorRing | tuple[TensorRing, Info]:
    """Convert a core with a matrix on each axis to the smallest ring that we can find.

    The matrices are orthogonalised, and the search of `decompose` runs on the core alone.

    Parameters
    ----------
    core : array of shape (m₀, m₁, ...)
    factors : sequence of arrays
        Factor ``k`` has shape ``(shape[k], mₖ)``. It need not be orthonormal.
    rtol : float, optional
        The relative error allowed. The default is just above the dtype's rounding noise.
    max_rank, max_time, seed, progress, backend, device, return_info : optional
        As for `decompose`.

    Examples
    --------
    >>> factors = [np.vander(np.linspace(0, 1, 100), 3)] * 4
    >>> tr.from_tucker(np.ones((3, 3, 3, 3)), factors).storage
    400
    """
    call = Call("from_tucker", return_info, **options)
    core, factors = call.dense(core, "core"), adopt(factors, "factor", call.backend, call.device)
    require_together(core, factors[0], ("The core", "factor 0"))
    shapes = [tuple(factor.shape) for factor in factors]
    if [shape[1:] for shape in shapes] != [(length,) for length in core.shape]:
        raise ValueError(
            f"The core has shape {tuple(core.shape)} but the factors have shapes {shapes}. "
            "Factor k is a matrix with one column for each index of the core's axis k."
        )
    require_untraced([core, *factors], "from_tucker")
    with backends.get(core).scope(core):
        require_finite(core, "The core")
        (core,), factors = promoted(detached([core]), detached(factors))
    return _converted(call, Tucker([core, *factors]), search_on_core)


def _converted(
    call: Call, source: Sequential, search: Callable[[Cores, Goal, Report], Rounded]
) -> TensorRing | tuple[TensorRing, Info]:
    """Search on the arrays of a source, under the guarantee."""

    def compute(arrays: Cores, goal: Goal) -> Rounded:
        return search(arrays, goal, call.report)

    require_untraced(source.arrays, call.name)
    with call.running(source.arrays[0]):
        ring = checked_ring(source, compute, call.goal, measure=call.measures)
    return call.result(TensorRing._of(ring.cores), ring.relative_error)


def _with_weights(factors: list[Array], weights: Any, is_moved: bool) -> list[Array]:
    backend = backends.get(factors[0])
    if weights is None:
        return [*factors, zeros(factors[0], (1, factors[0].shape[1])) + 1]
    if is_moved:
        weights = convert(as_array(weights, "weights"), backend, backend.device(factors[0]))
    weights = convert(as_array(weights, "weights"))
    require_together(factors[0], weights, ("Factor 0", "weights"))
    if tuple(weights.shape) != (count := factors[0].shape[1],):
        raise ValueError(
            f"weights has shape {tuple(weights.shape)}, but {count} terms need ({count},)."
        )
    if not backend.is_traced(weights):
        require_finite(weights, "weights")
    factors, (weights,) = promoted(factors, [weights])
    return [*factors, weights[None, :]]
