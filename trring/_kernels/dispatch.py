"""The seam between a portable function and its compiled twin for the CPU.

The portable body is the reference. It runs on accelerators, under tracing, with gradients, where
nothing was compiled, and whenever the twin declines. A twin has the same name, arguments and
contract, and its source is in ``backends/native``.
"""

import functools
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, TypeVar

import numpy as np

import trring_backends as backends
from trring_backends import Array

P = ParamSpec("P")
T = TypeVar("T")

_DTYPES = frozenset(map(np.dtype, "fdFD"))
_CONSTANTS = int, float, bool, str


def compiled(
    serves: Callable[..., bool], *, on_host: Collection[int] = ()
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Let a function's twin take the calls that it ``serves``, if their arrays are in host memory.

    Arguments are positional, and the first is an array. Results go back to its library, but for
    those at the places ``on_host``.
    """

    def decorate(portable: Callable[P, T]) -> Callable[P, T]:
        name = portable.__name__

        @functools.wraps(portable)
        def call(*arguments: Any) -> Any:
            # Small calls on NumPy are many, and are turned down before anything else is asked.
            is_home = type(arguments[0]) is np.ndarray
            views = (not is_home or serves(*arguments)) and _views(arguments)
            if views and (is_home or serves(*views)):
                # A twin returns None for entries that are not finite, or if it does not converge.
                result = getattr(backends.compiled_kernels(), name)(*views)
                if result is not None:
                    return result if is_home else _returned(result, arguments[0], on_host)
            return portable(*arguments)  # type: ignore[call-arg]

        return call  # type: ignore[return-value]

    return decorate


def compiled_for_numpy(portable: Callable[P, T]) -> Callable[P, T]:
    """Let a function's twin take every call. Its arrays, of any dtype, are always NumPy's."""

    @functools.wraps(portable)
    def call(*arguments: Any) -> Any:
        kernels = backends.compiled_kernels()
        function: Any = getattr(kernels, portable.__name__) if kernels else portable
        return function(*arguments)

    return call  # type: ignore[return-value]


def has_twins(array: Array) -> bool:
    """Tell whether the compiled kernels can read an array."""
    return _views([array]) is not None


def beside_twins(array: Array) -> AbstractContextManager[None]:
    """Keep small work with BLAS on one thread, if twins run before or after it.

    BLAS's threads spin for tens of milliseconds after a call, on the cores that the twins need.
    """
    return backends.one_blas_thread() if has_twins(array) else nullcontext()


def hosted(array: Array) -> Array:
    """Return a NumPy view if the twins can read the array, and otherwise the array itself.

    Between twins lie many small operations, which are far cheaper in NumPy than elsewhere.
    """
    return (_views([array]) or [array])[0]


def unhosted(arrays: Sequence[Array], like: Array) -> list[Array]:
    """Bring what was computed from ``hosted(like)`` back to its library and device."""
    backend = backends.get(like)
    with backend.scope(like):
        return [a if backends.get(a) is backend else _returned(a, like) for a in arrays]


def _views(arguments: Sequence[Any]) -> list[Any] | None:
    """Replace each array by a NumPy view, or return None if a twin could not read one."""
    if backends.is_compiling() or not backends.compiled_kernels():
        return None
    views = []
    for view in arguments:
        if (kind := type(view)) is list:
            view = _views(view)
        elif kind not in _CONSTANTS:
            view = view if kind is np.ndarray else backends.get(view).host_view(view)
            view = view if view is not None and view.size and view.dtype in _DTYPES else None
        if view is None:
            return None
        views.append(view)
    return views


def _returned(result: Any, like: Array, on_host: Collection[int] = ()) -> Any:
    if isinstance(result, tuple):
        return tuple(r if k in on_host else _returned(r, like) for k, r in enumerate(result))
    if callable(result):
        return lambda *arguments: _returned(result(*arguments), like)
    if not isinstance(result, np.ndarray):
        return result
    backend = backends.get(like)
    return backend.asarray(result, device=backend.device(like))
