"""A tensor that refuses writes, for a weight that is formed anew on every read."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_WRITING_METHODS = {"__set__", "__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}


class ReadOnly(Tensor):  # type: ignore[misc]
    """Raises on a write, which would be lost. So do its views. Other results are plain tensors."""

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        # The functions of torch.nn.init pass their tensor by keyword.
        first = args[0] if args else kwargs.get("tensor")
        writes = name in _WRITING_METHODS or (name.endswith("_") and not name.endswith("__"))
        if isinstance(first if writes else kwargs.get("out"), cls):
            raise RuntimeError(
                "The weight of a ring layer is formed from its cores on every read, so a change "
                "to it would be lost. Change layer.cores, use from_module, or take weight.clone()."
            )
        with torch._C.DisableTorchFunctionSubclass():
            if name in ("__reduce_ex__", "__deepcopy__", "__repr__"):
                args = (first.detach().as_subclass(Tensor), *args[1:])  # type: ignore[union-attr]
            result = function(*args, **kwargs)
            is_view = (
                isinstance(first, cls)
                and type(result) is Tensor
                and torch._C._is_alias_of(result, first)
            )
            return result.as_subclass(cls) if is_view else result


def read_only(tensor: Tensor) -> Tensor:
    """Guard a tensor against writes, unless it is being traced."""
    is_traced = torch.compiler.is_compiling() or type(tensor) is not Tensor
    return tensor if is_traced else tensor.as_subclass(ReadOnly)
