"""How NumPy's functions meet a compressed value: a few work on the cores, and the rest refuse."""

import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

# These only read the shape or the dtype.
_DESCRIPTIVE = {
    np.shape,
    np.ndim,
    np.size,
    np.iscomplexobj,
    np.isrealobj,
    np.result_type,
    np.can_cast,
}
# A value that has an attribute of the same name answers these, with the keywords that both know.
_ATTRIBUTES: dict[Callable[..., Any], tuple[str, ...] | None] = {
    np.real: None,
    np.imag: None,
    np.var: ("axis", "ddof", "keepdims"),
    np.std: ("axis", "ddof", "keepdims"),
    np.reshape: ("shape",),
    np.transpose: ("axes",),
}
# Each operator's method, and its method for the operands in reverse.
_OPERATORS: dict[np.ufunc, tuple[str, ...]] = {
    np.add: ("__add__", "__radd__"),
    np.subtract: ("__sub__", "__rsub__"),
    np.multiply: ("__mul__", "__rmul__"),
    np.divide: ("__truediv__",),
    np.negative: ("__neg__",),
    np.positive: ("__pos__",),
    np.conjugate: ("conj",),
    np.power: ("__pow__",),
}


def array(self: Any, dtype: Any = None, copy: Any = None) -> NoReturn:
    raise TypeError(
        f"A {type(self).__name__} does not become a dense array by itself. Call .full()."
    )


def array_function(
    self: Any, function: Callable[..., Any], types: Any, arguments: Any, options: Any
) -> Any:
    if function in _DESCRIPTIVE:
        return function.__wrapped__(*arguments, **options)  # type: ignore[attr-defined]
    if function in _ATTRIBUTES and hasattr(type(self), function.__name__):
        given, known = _by_name(function, arguments, options), _ATTRIBUTES[function]
        keywords = {name: given.pop(name) for name in known or () if name in given}
        if all(v is self or v is None or v is False for v in given.values()):
            attribute = getattr(self, function.__name__)
            return attribute(**keywords) if known else attribute
    if function in (np.sum, np.mean, np.linalg.norm):
        given = _by_name(function, arguments, options)
        axis = None if function is np.linalg.norm else given.pop("axis", None)
        keepdims = function is not np.linalg.norm and given.pop("keepdims", False)
        others = [v for v in given.values() if not (v is self or v is None or v is False)]
        if not others or (function is np.linalg.norm and others == ["fro"]):
            result = self._reduced_whole(function.__name__, axis, keepdims)
            if result is not NotImplemented:
                return result
    raise _refusal(self, function.__name__)


def array_ufunc(self: Any, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
    if method == "__call__" and not options:
        for k, name in enumerate(_OPERATORS.get(ufunc, ())):
            if hasattr(operands[k], "cores") and hasattr(operands[k], name):
                result = getattr(operands[k], name)(*operands[:k], *operands[k + 1 :])
                if result is not NotImplemented:
                    return result
    raise _refusal(self, ufunc.__name__)


def _by_name(function: Callable[..., Any], arguments: Any, options: Any) -> dict[str, Any]:
    return dict(zip(inspect.signature(function).parameters, arguments, strict=False), **options)


def _refusal(value: Any, name: str) -> TypeError:
    return TypeError(
        f"NumPy's {name} cannot do this on a {type(value).__name__} without expanding it. "
        "Call .full() first."
    )
