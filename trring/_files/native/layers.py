"""A chunk of a Zarr array, which is written in parts, as layers of which none is coded twice.

Each layer is an array of a coded file. It has the entries of one write, in the box that holds them,
and is masked where that write left them alone. Its name says where the box starts.
"""

import io
import math
from dataclasses import replace
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.scaling import times_two_to
from trring._base.tiles import Tile
from trring._check.tally import Tally
from trring._check.tolerance import warn
from trring._codec.format.fields import require
from trring._codec.search.bounds import Request
from trring._codec.search.source import Source
from trring._codec.search.special import Special
from trring._files.native import coded
from trring._files.native.coded import CodedArray
from trring._files.native.streams import MAX_BYTES
from trring._files.native.writer import Writer, writing


def decode_chunk(data: bytes, shape: tuple[int, ...] | None = None, dtype: Any = None) -> HostArray:
    """Put a chunk's layers on top of each other. The first has the chunk's shape."""
    room = max(MAX_BYTES, 16 * math.prod(shape or ()))
    with coded.reading(io.BytesIO(data), room) as reader:
        base, others = reader.arrays.get(""), [a for a in reader.arrays.values() if a.name]
        if not base or (shape is not None and (base.shape, base.dtype.name) != (shape, dtype.name)):
            raise ValueError(
                f"A chunk does not hold {dtype or 'numbers'} of shape {shape or 'any'}."
            )
        first = base[()]
        chunk: HostArray = np.ma.getdata(first)
        for layer in others:
            values = layer[()]
            with reader.blaming():
                if layer.name == "masked":  # In version 2, these are the entries that were kept.
                    chunk[np.ma.getmaskarray(first)] = values
                else:
                    np.copyto(
                        chunk[_box(layer)], np.ma.getdata(values), where=~np.ma.getmaskarray(values)
                    )
        return chunk


def encode_chunk(chunk: HostArray, request: Request, is_exact: HostArray) -> bytes:
    """Code a chunk that has no past. Some of its entries are kept exactly, and count in no norm."""
    with writing(file := io.BytesIO()) as writer:
        writer.add("", np.ma.array(chunk, mask=is_exact) if is_exact.any() else chunk, request)
        if is_exact.any():
            _add_layer(writer, 1, chunk, is_exact, _exact(chunk[is_exact]))
    return file.getvalue()


def patch_chunk(data: bytes, chunk: HostArray, is_new: HostArray, request: Request) -> bytes:
    """Add a layer with some entries of ``chunk``, within what the others leave of the bounds."""
    with (
        coded.reading(io.BytesIO(data), max(MAX_BYTES, 16 * chunk.size)) as reader,
        writing(file := io.BytesIO()) as writer,
    ):
        is_hidden, kept = is_new.copy(), list[tuple[CodedArray, Tally]]()
        for layer in reversed(reader.arrays.values()):
            if layer.name != "masked" and (tally := _visible_tally(layer, is_hidden)) is not None:
                kept.insert(0, (layer, tally))
        base = reader.arrays[""]
        if not kept or kept[0][0] is not base:
            writer.add("", np.ma.array(chunk, mask=True), Request(rtol=0))
        for number, (layer, tally) in enumerate(kept, 1):
            writer.copy(layer, layer.name and _name(number, _box(layer)), tally)
        if (
            "masked" in reader.arrays
            and (is_old := np.ma.getmaskarray(base[()]) & ~is_hidden).any()
        ):
            _add_layer(
                writer,
                len(kept) + 1,
                old_chunk := decode_chunk(data),
                is_old,
                _exact(old_chunk[is_old]),
            )
        old = Tally.total(tally for _, tally in kept)
        new = Source(chunk[is_new], request.special).tally
        _add_layer(
            writer, len(kept) + 2, chunk, is_new, _within_what_is_left(request, old, new, len(kept))
        )
    return file.getvalue()


def _exact(values: HostArray) -> Request:
    """Keep some entries as they are. Padding, which is the most of them, counts in no norm."""
    distinct, counts = np.unique(values, return_counts=True)
    return Request(rtol=0, special=Special(marks=(distinct[counts.argmax()],)))


def is_coded_throughout(data: bytes) -> bool:
    """Tell whether a chunk was coded with loss in one piece, with no padding."""
    with coded.reading(io.BytesIO(data)) as reader:
        base = reader.arrays[""]
        # Its two extremes may have been set aside.
        is_whole = base.tally is not None and base.tally.entries >= math.prod(base.shape) - 2
        return len(reader.arrays) == 1 and is_whole and bool(base.errors.rms)


def _add_layer(
    writer: Writer, number: int, chunk: HostArray, is_own: HostArray, request: Request
) -> None:
    axes = range(chunk.ndim)
    used = (np.flatnonzero(is_own.any(tuple(k for k in axes if k != axis))) for axis in axes)
    box = tuple(slice(int(own[0]), int(own[-1]) + 1) for own in used)
    values, is_own = np.asarray(chunk[box]), np.asarray(is_own[box])
    writer.add(
        _name(number, box), values if is_own.all() else np.ma.array(values, mask=~is_own), request
    )


def _name(number: int, box: Tile) -> str:
    return " ".join(map(str, [number, *(span.start for span in box)]))


def _box(layer: CodedArray) -> Any:
    starts = list(map(int, layer.name.split()[1:])) or [0] * len(layer.shape)
    require(min(starts, default=0) >= 0, "a layer starts outside its chunk")
    return tuple(slice(k, k + n) for k, n in zip(starts, layer.shape, strict=True)) or (...,)


def _visible_tally(layer: CodedArray, is_hidden: HostArray) -> Tally | None:
    """Bound the tally of what still shows of a layer, if any. It then hides those below."""
    hidden, tally = is_hidden[_box(layer)], layer.full_tally()
    if not layer.layout.is_masked and not hidden.any():
        hidden[...] = True
        return tally
    values, is_coded = layer[()], np.ones(layer.shape, bool)
    for number in range(layer.layout.count):
        if (is_known := layer.block(number).gaps.is_known) is not None:
            is_coded[layer.layout.tile(number)] = is_known
    is_own, is_covered = ~np.ma.getmaskarray(values), hidden.copy()
    hidden |= is_own
    if not (is_own & ~is_covered).any():
        return None
    # Values that were kept exactly count in the tally too, and marks do not.
    if not (is_covered & (is_coded if tally.entries == is_coded.sum() else is_own)).any():
        return tally
    # All of the error may lie in what is left.
    shown = Source(np.ma.getdata(values)[is_coded & ~is_covered]).tally
    error = min(
        tally.error, times_two_to(tally.largest * math.sqrt(shown.entries), -tally.exponent)
    )
    norm = times_two_to(shown.norm, shown.exponent - tally.exponent) - error
    return tally._replace(entries=shown.entries, norm=max(norm, 0), error=error)


def _within_what_is_left(request: Request, old: Tally, new: Tally, layers: int) -> Request:
    """Overwriting may take away entries whose norm, or whose number, allowed the others' error."""
    whole = Tally.total([old, new])
    allowed, spent = request.allowed(whole) * (1 + 1e-12), whole.error
    # Each layer may have set aside its two extremes, which were entries all the same.
    if (
        max(allowed, request.allowed(whole._replace(entries=whole.entries + 2 * layers + 2)))
        < spent
    ):
        warn(
            "A part of a chunk was overwritten, and the rest may now miss rtol or rmse, since its "
            "error was spread over the whole chunk. Write whole chunks, or use max_error."
        )
    if allowed == math.inf or not new.entries:
        return request
    left = times_two_to(math.sqrt(max(allowed**2 - spent**2, 0) / new.entries), whole.exponent)
    return replace(request, rmse=min(left, math.inf if request.rmse is None else request.rmse))
