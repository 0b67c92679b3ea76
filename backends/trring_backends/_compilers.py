"""What to do under `torch.compile`, which takes over whole functions, whatever their arrays are.

PyTorch is never imported here. If its compiler is at work, it has been imported already.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def is_compiling() -> bool:
    """Tell whether a compiler is reading the calling code, so that no value is known."""
    return "torch._dynamo" in sys.modules and bool(sys.modules["torch"].compiler.is_compiling())


def uncompiled(function: Function) -> Function:
    """Return a function that runs as it is written, with all that it calls."""
    if "torch._dynamo" in sys.modules:
        torch = sys.modules["torch"]
        # No public call tells whether the compiler waits for the next function.
        if is_compiling() or torch._C._dynamo.eval_frame.get_eval_frame_callback() is not None:
            function = torch.compiler.disable(function)
    return function
