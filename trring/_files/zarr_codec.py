"""The codec named "trring", for Zarr 3 and 2. They find it by its entry points."""

import asyncio
import json
import math
import threading
import weakref
from collections import deque
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from numcodecs.abc import Codec
from zarr.abc.codec import ArrayBytesCodec, ArrayBytesCodecPartialEncodeMixin

from trring._base.arrays import HostArray
from trring._codec.format.block import DTYPES
from trring._codec.search.bounds import Request
from trring._codec.search.special import MUCH_REPEATED, Extremes
from trring._files.contents import Labels, Variable
from trring._files.foreign import cf
from trring._files.native.layers import decode_chunk, encode_chunk, is_coded_throughout, patch_chunk

# The decoded chunks that are remembered after their last use take at most so many bytes.
_REMEMBERED_BYTES = 2**26


class _Decoded:
    """The chunks that were decoded of late, with their bytes and their codec's settings.

    Unless this is an array's only codec, Zarr writes a part of a chunk by decoding it, changing it
    and handing it back. Whatever entries it then shares with one of these have been coded already.
    Taking another chunk for its origin would cost bytes or a warning, and no accuracy.
    """

    def __init__(self) -> None:
        self._alive = weakref.WeakValueDictionary[tuple[str, bytes], HostArray]()
        self._recent, self._lock = deque[HostArray](), threading.Lock()

    def remember(self, settings: str, data: bytes, chunk: HostArray) -> HostArray:
        # Views keep their base alive, so the chunk has to be its own.
        chunk = chunk if chunk.base is None and chunk.flags.c_contiguous else chunk.copy()
        chunk.flags.writeable = False
        with self._lock:
            chunk = self._alive.setdefault((settings, data), chunk)
            self._recent.append(chunk)
            while len(self._recent) > min(64, _REMEMBERED_BYTES / (chunk.nbytes or 1)):
                self._recent.popleft()
        return chunk

    def origin_of(self, settings: str, chunk: HostArray) -> tuple[bytes | None, HostArray]:
        """Return the bytes that a chunk was made from, if that is clear, and what it shares.

        If it is not, the entries are those that seem to have been coded before.
        """
        with self._lock:
            known = [(key[1], old) for key, old in self._alive.items() if key[0] == settings]
        alike = [
            (d, old) for d, old in known if (old.shape, old.dtype) == (chunk.shape, chunk.dtype)
        ]
        most, is_doubtful = 0, np.zeros(chunk.shape, bool)
        best: tuple[bytes | None, HostArray] = None, is_doubtful
        for data, old in alike:
            is_same = np.asarray((old == chunk) | ((old != old) & (chunk != chunk)))
            # Any chunk may share another's padding, which is its last entry, or zero.
            is_telling = np.asarray(np.isfinite(old) & (old != 0) & (old != old.flat[-1]))
            if is_coded_throughout(data):
                is_telling = np.asarray(np.isfinite(old))
            shared, count = is_same & is_telling, int(np.count_nonzero(is_same))
            if 2 * shared.sum() > is_telling.sum() or (_in_whole_slices(is_same) & shared).any():
                best, most = ((data, is_same), count) if count >= most else (best, most)
            elif chunk.dtype.kind in "fc":  # Integers are often equal by chance.
                is_doubtful |= shared & (old != 0)
        return best


def _in_whole_slices(is_set: HostArray) -> HostArray:
    found, axes = np.zeros(is_set.shape, bool), range(is_set.ndim)
    for axis in axes:
        found |= is_set.all(tuple(k for k in axes if k != axis), keepdims=True)
    return found


@dataclass(frozen=True)
class _Settings:
    """``missing_value`` stands for a missing entry. The others are as in `encode`."""

    rtol: float | None = None
    rmse: float | None = None
    max_error: float | None = None
    effort: str = "default"
    missing_value: float | None = None
    max_rel_error: float | None = None
    keep: Any = None

    def __post_init__(self) -> None:
        kept = self._request().special.kept
        object.__setattr__(self, "keep", kept or None)

    def _configuration(self) -> dict[str, Any]:
        given = ((name, value) for name, value in asdict(self).items() if value is not None)
        return {name: np.asarray(value).tolist() for name, value in given}

    def _request(self) -> Request:
        bounds = self.rtol, self.rmse, self.max_error, self.max_rel_error
        return Request.of(*bounds, effort=self.effort, keep=self.keep)

    def _request_for(self, values: HostArray, fill: Any, attrs: dict[str, Any] | None) -> Request:
        """Add all that may mark a missing entry. Without attributes, either extreme may."""
        request = self._request()
        marks = [mark for mark in (self.missing_value, fill or None) if mark is not None]
        special = request.special
        if attrs is not None:
            variable = cf.described(Variable.of(values, Labels(attrs=attrs)))
            marks += np.array(variable.labels.missing, variable.dtype).astype(values.dtype).tolist()
            special = (
                replace(special, valid=variable.special().valid)
                if variable.dtype == values.dtype
                else special
            )
        known = values[~(special := special.marking(marks)).is_missing(values)]
        special = special.marking(Extremes.of(known).far(MUCH_REPEATED if attrs is not None else 1))
        if attrs is None and known.dtype.kind in "iuf" and known.size:
            special = special.marking(filter(None, (known.min().item(), known.max().item())))
        return replace(request, special=special)

    def _encoded(self, chunk: HostArray, fill: Any) -> bytes:
        """Code a chunk of which nothing is known but its values."""
        data, is_old = _DECODED.origin_of(repr(self), chunk)
        if data is not None:
            if is_old.all():
                return data
            return patch_chunk(data, chunk, ~is_old, self._request_for(chunk[~is_old], fill, None))
        # Zarr pads with the fill value. Zeros are common, so only whole slices of them count.
        is_padding = _in_whole_slices(np.asarray(chunk == (fill if fill is not None else 0)))
        return encode_chunk(
            chunk, self._request_for(chunk[~is_padding], fill, None), is_padding | is_old
        )


_DECODED = _Decoded()


@dataclass(frozen=True)
class ZarrCodec(_Settings, ArrayBytesCodec, ArrayBytesCodecPartialEncodeMixin):  # type: ignore[misc]
    """Stores each chunk as a coded file. Bounds that hold on every chunk hold on the array."""

    is_fixed_size = False

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(**data.get("configuration", {}))

    def to_dict(self) -> dict[str, Any]:
        return {"name": "trring", "configuration": self._configuration()}

    def validate(self, *, shape: Any, dtype: Any, chunk_grid: Any) -> None:
        if (name := dtype.to_native_dtype().name) not in DTYPES:
            raise TypeError(f"The trring codec takes numbers, not {name}. Use Zarr's default.")

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("The size of a coded chunk depends on its values.")

    async def _decode_single(self, data: Any, spec: Any) -> Any:
        dtype, data = spec.dtype.to_native_dtype(), data.to_bytes()
        chunk = await asyncio.to_thread(decode_chunk, data, tuple(spec.shape), dtype)
        chunk = _DECODED.remember(repr(self), data, chunk.astype(dtype, copy=False))
        return spec.prototype.nd_buffer.from_numpy_array(chunk)

    async def _encode_single(self, chunk: Any, spec: Any) -> Any:
        data = await asyncio.to_thread(self._encoded, chunk.as_numpy_array(), spec.fill_value)
        return spec.prototype.buffer.from_bytes(data)

    async def _encode_partial_single(
        self, place: Any, values: Any, selection: Any, spec: Any
    ) -> None:
        """As an array's only codec, this is told which entries are written."""
        chunk = np.full(spec.shape, spec.fill_value, spec.dtype.to_native_dtype())
        is_new, given = np.zeros(spec.shape, bool), values.as_numpy_array()
        is_new[selection] = True
        shape = np.shape(is_new[selection])
        chunk[selection] = given.reshape(shape) if given.size == math.prod(shape) else given
        old = None if is_new.all() else await place.get(prototype=spec.prototype)
        is_empty = np.array_equal(chunk, np.full_like(chunk, spec.fill_value), equal_nan=True)
        if old is None and is_empty and not spec.config.write_empty_chunks:
            await place.delete()
            return
        attrs = await _attributes(place, spec)

        def encoded() -> bytes:
            request = self._request_for(chunk[is_new], spec.fill_value, attrs)
            if old is None:
                return encode_chunk(chunk, request, ~is_new)
            return patch_chunk(old.to_bytes(), chunk, is_new, request)

        await place.set(spec.prototype.buffer.from_bytes(await asyncio.to_thread(encoded)))


async def _attributes(place: Any, spec: Any) -> dict[str, Any] | None:
    """Read the attributes of the array that a chunk belongs to. A shard does not say which."""
    if not hasattr(place, "store"):
        return None
    parts, axes = place.path.split("/"), len(spec.shape)
    for depth in dict.fromkeys(d for d in (axes + 1, 1, axes) if 0 < d <= len(parts)):
        found = await place.store.get("/".join([*parts[:-depth], "zarr.json"]), spec.prototype)
        with suppress(AttributeError, ValueError):
            if (metadata := json.loads(found.to_bytes())).get("node_type") == "array":
                return dict(metadata.get("attributes", {}))
    return None


@dataclass(frozen=True)
class Zarr2Codec(_Settings, Codec):  # type: ignore[misc]
    """The same as a compressor of numcodecs, which is told neither fill values nor attributes."""

    codec_id = "trring"

    def get_config(self) -> dict[str, Any]:
        return {"id": "trring", **self._configuration()}

    def encode(self, buf: Any) -> bytes:
        if (
            not isinstance(buf, np.ndarray)
            or buf.dtype.name not in DTYPES
            or not buf.dtype.isnative
        ):
            raise TypeError(
                "The trring codec takes an array of numbers in this machine's byte order. "
                "Put no other codec before it."
            )
        # Zarr takes what is decoded for the chunk's memory, which may be in column-major order.
        return self._encoded(
            buf if buf.flags.c_contiguous or not buf.flags.f_contiguous else buf.T, None
        )

    def decode(self, buf: Any, out: Any = None) -> Any:
        from numcodecs.compat import ensure_bytes, ndarray_copy

        data = ensure_bytes(buf)
        return ndarray_copy(_DECODED.remember(repr(self), data, decode_chunk(data)), out)
