"""`multiply`."""

from typing import Any, Literal, Unpack, overload

import trring_backends as backends
from trring._base.info import Info, with_info
from trring._base.options import CommonOptions
from trring._base.progress import progress_bar
from trring._base.tracing import eager_if_needed
from trring._cores import product
from trring._cores.factored import Goal
from trring._ring.ring import TensorRing, require_ring
from trring_backends import Device


class _Options(CommonOptions, total=False):
    rtol: float | None


@overload
def multiply(
    a: TensorRing,
    b: TensorRing,
    *,
    return_info: Literal[False] = False,
    **options: Unpack[_Options],
) -> TensorRing: ...
@overload
def multiply(
    a: TensorRing, b: TensorRing, *, return_info: Literal[True], **options: Unpack[_Options]
) -> tuple[TensorRing, Info]: ...
@overload
def multiply(
    a: TensorRing, b: TensorRing, *, return_info: bool, **options: Unpack[_Options]
) -> TensorRing | tuple[TensorRing, Info]: ...
@eager_if_needed
def multiply(
    a: TensorRing,
    b: TensorRing,
    *,
    rtol: float | None = None,
    max_rank: int | None = None,
    seed: int = 0,
    progress: bool = False,
    backend: Any = None,
    device: Device = None,
    return_info: bool = False,
) -> TensorRing | tuple[TensorRing, Info]:
    """Multiply entry by entry and round, so that ``‖result − a * b‖ ≤ rtol · ‖a * b‖``.

    It never forms the cores of ``a * b``, whose ranks are the products of the factors'. For trains
    of rank r whose product needs rank s, it costs O(d n r² s (r + s)), in O(n r² s) of memory.
    Only under tracing or with a gradient is it ``(a * b).round(...)``.

    Parameters
    ----------
    a, b : TensorRing
        Of one shape, library and device.
    rtol : float, optional
        The relative error allowed. The default is just above the dtype's rounding noise.
    max_rank : int, optional
        A cap on every rank. It wins over ``rtol``, with a `ToleranceWarning`.
    seed, progress, backend, device, return_info : optional
        As for `decompose`.

    Examples
    --------
    >>> wave = tr.tr_svd(np.sin(np.arange(2**12) / 50).reshape((2,) * 12))
    >>> max((wave * wave).ranks), max(tr.multiply(wave, wave, rtol=1e-10).ranks)
    (4, 3)
    """
    goal = Goal.of(rtol, max_rank, seed)
    a, b = (require_ring(x, name)._moved(backend, device) for x, name in ((a, "a"), (b, "b")))
    a, b = a._aligned(b)
    with backends.get(a.cores[0]).scope(a.cores[0]), progress_bar(progress, "multiply") as report:
        rounded = product.multiply(a.cores, b.cores, goal, return_info, report)
    info = Info(rounded.relative_error, "multiply")
    return with_info(TensorRing._of(rounded.cores), info, return_info)
