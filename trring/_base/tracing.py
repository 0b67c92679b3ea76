"""Calls that need values, when tracing or compiling hides them."""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import trring_backends as backends
from trring_backends import Array

P = ParamSpec("P")
T = TypeVar("T")


def require_untraced(arrays: Sequence[Array], what: str) -> None:
    """Refuse traced arrays, for something that depends on their values."""
    if backends.is_compiling() or any(map(backends.get(arrays[0]).is_traced, arrays)):
        raise TypeError(
            f"{what} needs values, which tracing (jit, vmap, grad) hides. Fix the ranks instead: "
            "pass ranks= and no rtol to tr_svd, decompose_batch or round. Or call it outside the "
            "traced function."
        )


def eager_if_needed(function: Callable[P, T]) -> Callable[P, T]:
    """Let a compiler that can leave a call out have it only if it needs no values."""

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        if backends.is_compiling():
            try:
                return function(*arguments, **options)
            except TypeError:
                pass
        return backends.uncompiled(function)(*arguments, **options)

    return call
