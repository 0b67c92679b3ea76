"""`encode` and `decode`: an array in few bytes."""

import io
from typing import Any

from trring._codec.bounds import Request
from trring._files.native import coded
from trring._files.native.streams import MAX_BYTES
from trring._kernels.progress import progress_bar


def encode(
    x: Any,
    *,
    rtol: float | None = None,
    rmse: float | None = None,
    max_error: float | None = None,
    effort: str = "default",
    max_time: float | None = None,
    max_memory: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> bytes:
    """Code an array in as few bytes as we can, within every bound that is given."""
    request = Request.of(rtol, rmse, max_error, effort, max_time, max_memory, seed)
    file = io.BytesIO()
    with progress_bar(progress, "encode") as report, coded.writing(file) as writer:
        writer.add("", x, request, report)
    return file.getvalue()


def decode(data: bytes, *, max_bytes: float = MAX_BYTES) -> Any:
    """Return the dense array that `encode` coded."""
    with coded.reading(io.BytesIO(data), max_bytes) as reader:
        (array,) = reader.arrays.values()
        return array[()]
