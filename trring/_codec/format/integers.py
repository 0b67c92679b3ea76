"""A tensor of integers as bytes, without loss."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format import tables
from trring._codec.format.contexts import CONTEXTS, Grid, Model, contexts_of
from trring._codec.format.fields import FieldReader, FieldWriter, require
from trring._kernels.rans import pop_tokens, push_tokens
from trring._kernels.tokens import integer_dtype, join_low_bits, leading_bits, low_bits, tokens_of


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the shape that the contexts see: no axis of length 1, and at most seven axes."""
    lengths = [length for length in shape if length > 1] or [1]
    while len(lengths) > 7:
        k = min(range(len(lengths) - 1), key=lambda k: lengths[k] * lengths[k + 1])
        lengths[k : k + 2] = [lengths[k] * lengths[k + 1]]
    return tuple(lengths)


class Coding(NamedTuple):
    """An encoder's choices for a tensor of tokens.

    Each of the model's ``passes`` has its entries' tokens and contexts. The contexts
    from ``first`` on each have one of the ``tables``.
    """

    model: Model
    passes: list[tuple[HostArray, HostArray]]
    first: int
    tables: list[int]


#: Given tokens, and which of them can be nonzero, chooses their coding.
ChooseCoding = Callable[[HostArray, HostArray | None], Coding]


class TensorWriter(FieldWriter):
    """Fields among which are tensors, and the encoder's way to choose how each is coded."""

    def __init__(self, choose: ChooseCoding) -> None:
        self.choose = choose


def as_tokens(integers: HostArray) -> HostArray:
    """Return a tensor's tokens, in the shape that the contexts see."""
    return tokens_of(integers.ravel()).reshape(squeezed(integers.shape))


def as_integers(whole: HostArray) -> HostArray:
    """Convert whole numbers to the narrowest dtype that can be coded."""
    largest = max(-float(whole.min(initial=0)), float(whole.max(initial=0)))
    return whole.astype(integer_dtype(largest), order="C", copy=False)


def write_integers(
    fields: TensorWriter, integers: HostArray, is_used: HostArray | None = None
) -> None:
    """Append a tensor. The reader has to know its shape, and which entries can be nonzero."""
    if not (tokens := as_tokens(integers)).any():
        fields.integers(0)
        return
    coding = fields.choose(tokens, None if is_used is None else is_used.reshape(tokens.shape))
    fields.integers(len(coding.tables), coding.first)
    fields.signed(np.diff(coding.tables, prepend=0))
    coding.model.write(fields)
    words, frequencies = np.zeros(0, np.uint32), tables.cumulative(coding.tables)
    for own, contexts in reversed(coding.passes):
        words = push_tokens(words, own, contexts - np.uint8(coding.first), frequencies)
    fields.integers(len(words))
    fields.extend(words.astype("<u4").tobytes())
    fields.extend(low_bits(integers.ravel(), tokens.ravel()).tobytes())


def read_integers(
    fields: FieldReader, shape: tuple[int, ...], is_used: HostArray | None = None
) -> HostArray:
    """Read what `write_integers` appended."""
    if not (count := fields.integer(0, CONTEXTS)):
        return np.zeros(shape, np.int16)
    tokens = _read_tokens(fields, count, squeezed(shape), is_used).ravel()
    leading, shift = map(int, leading_bits(tokens.max()))
    integers = np.empty(len(tokens), integer_dtype((leading + 1 << shift) - 1))
    fields.take(join_low_bits(tokens, np.frombuffer(fields.ahead, np.uint8), integers))
    return integers.reshape(shape)


def _read_tokens(
    fields: FieldReader, count: int, shape: tuple[int, ...], is_used: HostArray | None
) -> HostArray:
    first, most = fields.integer(0, CONTEXTS - count), tables.SCALES * tables.SHAPES
    chosen = np.cumsum(fields.signed(count, most)).tolist()
    require(all(0 <= table < most for table in chosen), "a table of frequencies does not exist")
    fields.require_workspace(math.prod(n + 1 for n in shape))
    grid, model, frequencies = Grid(shape), Model.read(fields, shape), tables.cumulative(chosen)
    words = np.frombuffer(fields.take(4 * fields.integer()), "<u4").astype(np.uint32)
    passes = grid.passes(model, len(model.weights) + 1, is_used)
    for (places, priors), weights in zip(passes, [[], *model.weights], strict=True):
        features = grid.features(places) if weights else None
        contexts = contexts_of(priors, features, weights) - np.uint8(first)
        require(contexts.max(initial=0) < count, "a context has no table")
        words, grid.inner[places] = pop_tokens(words, contexts, frequencies)
    require(not len(words), "a tensor's code is longer than its entries")
    return grid.entries
