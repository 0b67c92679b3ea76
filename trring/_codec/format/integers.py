"""A tensor of integers as bytes, without loss."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format import tables
from trring._codec.format.contexts import CONTEXTS, Grid, Model, contexts_of, positions_of
from trring._codec.format.fields import FieldReader, FieldWriter, require


class Sparse(NamedTuple):
    """A tensor of integers, by the ascending row-major positions of those that are not zero."""

    shape: tuple[int, ...]
    positions: HostArray
    values: HostArray

    @classmethod
    def of(cls, integers: HostArray) -> "Sparse":
        positions = positions_of(integers)
        return cls(integers.shape, positions, integers.ravel()[positions].astype(np.int64))

    def dense(self, values: HostArray | None = None) -> HostArray:
        """Return the tensor, or one with other values in the same positions."""
        values = self.values if values is None else values
        result = np.zeros(math.prod(self.shape), values.dtype)
        result[self.positions] = values
        return result.reshape(self.shape)

    def tokens(self) -> HostArray:
        return self.dense(tables.tokens_of(np.abs(self.values))).reshape(squeezed(self.shape))

    def trimmed(self, axes: int) -> "Sparse":
        """Drop the trailing slices that are zero, along so many of the first axes."""
        is_nonzero = self.dense(np.ones(len(self.values), bool))
        for axis in range(axes):
            others = tuple(k for k in range(is_nonzero.ndim) if k != axis)
            length = np.flatnonzero(is_nonzero.any(axis=others)).max(initial=0) + 1
            is_nonzero = is_nonzero[(*[slice(None)] * axis, slice(length))]
        return Sparse(is_nonzero.shape, positions_of(is_nonzero), self.values)


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the shape that the contexts see: no axis of length 1, and at most seven axes."""
    lengths = [length for length in shape if length > 1] or [1]
    while len(lengths) > 7:
        k = min(range(len(lengths) - 1), key=lambda k: lengths[k] * lengths[k + 1])
        lengths[k : k + 2] = [lengths[k] * lengths[k + 1]]
    return tuple(lengths)


class Coding(NamedTuple):
    """An encoder's choices for a tensor of tokens.

    Each of the model's ``passes`` has its entries' positions, tokens and contexts. The contexts
    from ``first`` on each have one of the ``tables``.
    """

    model: Model
    passes: list[tuple[HostArray, HostArray, HostArray]]
    first: int
    tables: list[int]


#: Given tokens, and which of them can be nonzero, chooses their coding.
ChooseCoding = Callable[[HostArray, HostArray | None], Coding]


class TensorWriter(FieldWriter):
    """Fields among which are tensors, and the encoder's way to choose how each is coded."""

    def __init__(self, choose: ChooseCoding) -> None:
        self.choose = choose


def write_integers(fields: TensorWriter, tensor: Sparse, is_used: HostArray | None = None) -> None:
    """Append a tensor. The reader has to know its shape, and which entries can be nonzero."""
    from constriction import stream

    if not len(tensor.values):
        fields.integers(0)
        return
    tokens = tensor.tokens()
    coding = fields.choose(tokens, None if is_used is None else is_used.reshape(tokens.shape))
    fields.integers(len(coding.tables), coding.first)
    fields.signed(np.diff(coding.tables, prepend=0))
    coding.model.write(fields)

    coder = stream.stack.AnsCoder()
    for _, own, contexts in reversed(coding.passes):
        order, spans = _grouped(contexts)
        symbols = own.take(order).astype(np.int32)
        for context, span in reversed(list(spans)):
            coder.encode_reverse(symbols[span], tables.model(coding.tables[context - coding.first]))
    del coding
    words = coder.get_compressed()
    fields.integers(len(words))
    fields.extend(words.astype("<u4").tobytes())

    magnitudes, planes = np.abs(tensor.values), [tensor.values < 0]
    for bit, longer in _bit_planes(tokens.ravel()[tensor.positions]):
        planes.append(magnitudes[longer] >> bit & 1 == 1)
    fields.extend(np.packbits(np.concatenate(planes)).tobytes())


def read_integers(
    fields: FieldReader, shape: tuple[int, ...], is_used: HostArray | None = None
) -> Sparse:
    """Read what `write_integers` appended."""
    from constriction import stream

    if not (count := fields.integer(0, CONTEXTS)):
        return Sparse(shape, np.zeros(0, np.intp), np.zeros(0, np.int64))
    first, most = fields.integer(0, CONTEXTS - count), tables.SCALES * tables.SHAPES
    chosen = np.cumsum(fields.signed(count, most)).tolist()
    require(all(0 <= table < most for table in chosen), "a table of frequencies does not exist")
    grid = Grid(squeezed(shape))
    model = Model.read(fields, grid.shape)
    require(len(model.weights) in (0, 1, 3, 7), "a tensor has an invalid number of passes")
    coder = stream.stack.AnsCoder(
        np.frombuffer(fields.take(4 * fields.integer()), "<u4").astype("u4")
    )

    priors, tokens = grid.priors(model), np.zeros(math.prod(shape), np.uint8)
    is_coded = (
        priors >= model.floor if is_used is None else (priors >= model.floor) & is_used.ravel()
    )
    passes = grid.passes(len(model.weights) + 1, is_coded)
    for positions, weights in zip(passes, [[], *model.weights], strict=True):
        places = grid.places(positions)
        features = list(grid.features(places)) if weights else []
        order, spans = _grouped(contexts_of(priors.take(positions), features, weights))
        symbols = np.empty(len(order), np.uint8)
        for context, span in spans:
            require(first <= context < first + count, "a context has no table")
            symbols[span] = coder.decode(
                tables.model(chosen[context - first]), span.stop - span.start
            )
        nonzero = order.take(found := np.flatnonzero(symbols))
        tokens[positions.take(nonzero)] = own = symbols.take(found)
        grid.learn(places.take(nonzero), own)
    require(coder.is_empty(), "a tensor's code is longer than its entries")

    own = tokens.take(positions := np.flatnonzero(tokens))
    leading, shifts = tables.leading_bits(own)
    length = len(own) + int(shifts.sum(dtype=np.int64))
    bits = np.unpackbits(np.frombuffer(fields.take(-(-length // 8)), np.uint8))
    magnitudes, start = leading.astype(np.int64) << shifts, len(own)
    for bit, longer in _bit_planes(own):
        magnitudes[longer] += bits[start : (start := start + len(longer))].astype(np.int64) << bit
    return Sparse(shape, positions, magnitudes * (1 - 2 * bits[: len(own)].view(np.int8)))


def _grouped(contexts: HostArray) -> tuple[HostArray, Iterator[tuple[int, slice]]]:
    """Return the stable order that sorts by context, and the span of each context in it."""
    order = np.argsort(contexts, kind="stable")
    ends = np.searchsorted(contexts.take(order), np.arange(CONTEXTS + 1, dtype=np.uint8)).tolist()
    spans = ((k, slice(ends[k], ends[k + 1])) for k in range(CONTEXTS) if ends[k] < ends[k + 1])
    return order, spans


def _bit_planes(tokens: HostArray) -> Iterator[tuple[int, HostArray]]:
    """Yield each low bit, with the entries whose tokens leave it open."""
    bit, longer = 0, positions_of(tokens >= 8)
    while len(longer):
        yield bit, longer
        bit += 1
        longer = longer[tokens[longer] >= 8 + 4 * bit]
