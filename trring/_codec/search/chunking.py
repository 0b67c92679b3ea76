"""Choosing the blocks of an array."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

from trring._base.arguments import as_positive
from trring._base.integers import ceil_divide
from trring._codec.format.layout import Chunks, regular_chunks

# By default, one index of the first axis costs about so many entries to read, though the blocks
# keep this length along it. Shorter ones would lose what neighbouring steps have in common.
_ROW_ENTRIES, _FEWEST_STEPS = 2**25, 32


def by_position(chunks: Any, dims: Sequence[str] | None, ndim: int) -> Any:
    """Turn chunks that are given by name or by number into a tuple. Other names are ignored."""
    if not isinstance(chunks, Mapping):
        return chunks
    named = [chunks.get(dim, "auto") for dim in dims] if dims else ["auto"] * ndim
    return tuple(chunks.get(k, chunks.get(k - ndim, own)) for k, own in enumerate(named))


def require_axes(chunks: Any, dims: Sequence[str], ndim: int) -> None:
    """Refuse chunks for an axis that does not exist."""
    for axis in chunks if isinstance(chunks, Mapping) else ():
        if axis not in dims and axis not in range(-ndim, ndim):
            known = ", ".join(dims) or f"numbers below {ndim}"
            raise ValueError(f"chunks names the axis {axis!r}, but the axes are {known}.")


def chunks_for(shape: Sequence[int], wanted: Any, limit: int) -> Chunks:
    """Cut the axes as a user wants, and the others so that a block has at most so many entries."""
    require_axes(wanted, (), len(shape))
    wanted = by_position("auto" if wanted is None else wanted, None, len(shape))
    wanted = wanted if isinstance(wanted, tuple | list) else [wanted] * len(shape)
    if len(wanted) != len(shape):
        raise ValueError(f"chunks has {len(wanted)} entries, for an array of shape {tuple(shape)}.")
    fixed = {k: _lengths(own, shape[k]) for k, own in enumerate(wanted) if not _is_auto(own)}
    counts, block = [1] * len(shape), [max(fixed.get(k, [n])) for k, n in enumerate(shape)]
    if math.prod(shape) > _ROW_ENTRIES and 0 not in fixed:
        counts[0] = max(shape[0] // max(_ROW_ENTRIES // math.prod(shape[1:]), _FEWEST_STEPS), 1)
        block[0] = ceil_divide(shape[0], counts[0])
    free = [k for k in range(len(shape)) if k not in fixed]
    while math.prod(block) > limit and any(block[k] > 1 for k in free):
        axis = max(free, key=block.__getitem__)
        counts[axis] += max(counts[axis] // 8, 1)
        block[axis] = ceil_divide(shape[axis], counts[axis])
    chunks = regular_chunks(shape, block)
    return chunks if 0 in shape else tuple(fixed.get(k, own) for k, own in enumerate(chunks))


def _is_auto(wanted: Any) -> bool:
    return isinstance(wanted, str) and wanted == "auto"


def _lengths(wanted: Any, length: int) -> tuple[int, ...]:
    if wanted is None or wanted == -1:
        return (length,)
    if not isinstance(wanted, tuple | list):
        return regular_chunks([length], [as_positive(wanted, "Each length of chunks")])[0]
    if sum(lengths := tuple(map(operator.index, wanted))) != length or min(lengths) < min(
        length, 1
    ):
        raise ValueError(f"The chunks {lengths} do not divide an axis of length {length}.")
    return lengths
