"""`multiply`."""

from typing import Literal, Unpack, overload

from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.options import RtolOptions
from trring._cores import product
from trring._ring.ring import TensorRing, require_ring


@overload
def multiply(
    a: TensorRing,
    b: TensorRing,
    *,
    return_info: Literal[False] = False,
    **options: Unpack[RtolOptions],
) -> TensorRing: ...
@overload
def multiply(
    a: TensorRing, b: TensorRing, *, return_info: Literal[True], **options: Unpack[RtolOptions]
) -> tuple[TensorRing, Info]: ...
@overload
def multiply(
    a: TensorRing, b: TensorRing, *, return_info: bool, **options: Unpack[RtolOptions]
) -> TensorRing | tuple[TensorRing, Info]: ...
@front_door
def multiply(
    a: TensorRing, b: TensorRing, *, return_info: bool = False, **options: Unpack[RtolOptions]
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
    call = Call("multiply", return_info, **options)
    a, b = require_ring(a, "a")._placed(call)._aligned(require_ring(b, "b")._placed(call))
    with call.running(a.cores[0]):
        rounded = product.multiply(a.cores, b.cores, call)
    return call.result(TensorRing._of(rounded.cores), rounded.relative_error)
