"""Deciding, once, whether an input is an array in memory or is read in blocks."""

from typing import Any

from trring._base.arguments import as_amount
from trring._base.inputs import as_dense, is_chunked
from trring._chunked.blocks import Blocks
from trring._chunked.source import as_blocks
from trring_backends import Array, Device


def as_source(
    x: Any, backend: Any = None, device: Device = None, max_memory: Any = None
) -> Blocks | Array:
    """Return the `Blocks` of a Dask array or a large stored one, and otherwise a dense array."""
    if max_memory is not None and not (max_memory := as_amount(max_memory, "max_memory", "2e9")):
        raise ValueError("max_memory is 0, which leaves no room to work in. Try 2e9.")
    return (
        as_blocks(x, backend, device, max_memory) if is_chunked(x) else as_dense(x, backend, device)
    )


def home_of(source: Blocks | Array) -> Array:
    """Return an array with the library, device and dtype that a result gets."""
    return source.home if isinstance(source, Blocks) else source
