"""The Zarr 3 codec named "trring". Zarr finds it by its entry point: nothing here imports it."""

import asyncio
import io
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from zarr.abc.codec import ArrayBytesCodec

from trring._base.arrays import HostArray
from trring._codec.format.block import DTYPES
from trring._codec.search.bounds import Request
from trring._files.native import coded
from trring._files.native.streams import MAX_BYTES


@dataclass(frozen=True)
class ZarrCodec(ArrayBytesCodec):  # type: ignore[misc]
    """Stores each chunk as a coded file. Bounds that hold on every chunk hold on the array.

    ``missing_value`` is a number that stands for a missing entry. The rest are as in `encode`.
    """

    rtol: float | None = None
    rmse: float | None = None
    max_error: float | None = None
    effort: str = "default"
    missing_value: float | None = None

    is_fixed_size = False

    def __post_init__(self) -> None:
        self._request()

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(**data.get("configuration", {}))

    def to_dict(self) -> dict[str, Any]:
        given = ((name, value) for name, value in asdict(self).items() if value is not None)
        plain = {name: np.asarray(value).item() for name, value in given}
        return {"name": "trring", "configuration": plain}

    def validate(self, *, shape: Any, dtype: Any, chunk_grid: Any) -> None:
        if (name := dtype.to_native_dtype().name) not in DTYPES:
            raise TypeError(f"The trring codec takes numbers, not {name}. Use Zarr's default.")

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("The size of a coded chunk depends on its values.")

    async def _encode_single(self, chunk: Any, spec: Any) -> Any:
        data = await asyncio.to_thread(self._encode, chunk.as_numpy_array(), spec.fill_value)
        return spec.prototype.buffer.from_bytes(data)

    async def _decode_single(self, data: Any, spec: Any) -> Any:
        dtype = spec.dtype.to_native_dtype()
        chunk = await asyncio.to_thread(_decode, data.to_bytes(), spec.shape, dtype)
        return spec.prototype.nd_buffer.from_numpy_array(chunk)

    def _request(self) -> Request:
        return Request.of(self.rtol, self.rmse, self.max_error, self.effort)

    def _encode(self, chunk: HostArray, fill: Any) -> bytes:
        """Code a chunk, less the entries that are kept exactly. Those follow as a second array."""
        is_missing = np.asarray(chunk == self.missing_value)
        is_exact = is_missing | _is_filled(chunk, fill)
        with coded.writing(file := io.BytesIO()) as writer:
            if is_exact.any():
                writer.add("", np.ma.array(chunk, mask=is_exact), self._request())
                writer.add("masked", chunk[is_exact], Request(rtol=0))
            else:
                writer.add("", chunk, self._request())
        if self.missing_value is not None:
            decoded = _decode(file.getvalue(), chunk.shape, chunk.dtype)
            if not np.array_equal(decoded == self.missing_value, is_missing):
                return ZarrCodec(rtol=0)._encode(chunk, fill)
        return file.getvalue()


def _is_filled(chunk: HostArray, fill: Any) -> HostArray:
    """Find the fill value, with which Zarr pads. Zeros are common, so only slices of them count."""
    is_fill = np.asarray(chunk == fill)
    if fill != 0:
        return is_fill
    is_padding = np.zeros(chunk.shape, bool)
    for axis in range(chunk.ndim):
        is_padding |= is_fill.all(tuple(k for k in range(chunk.ndim) if k != axis), keepdims=True)
    return is_padding


def _decode(data: bytes, shape: tuple[int, ...], dtype: np.dtype[Any]) -> HostArray:
    room = max(MAX_BYTES, np.prod(shape, dtype=float) * dtype.itemsize)
    with coded.reading(io.BytesIO(data), room) as reader:
        array, masked = reader.arrays.get(""), reader.arrays.get("masked")
        if not array or (array.shape, array.dtype.name) != (tuple(shape), dtype.name):
            raise ValueError(f"A chunk does not hold {dtype.name} of shape {tuple(shape)}.")
        chunk = array[()]
        values: HostArray = np.ma.getdata(chunk).astype(dtype, copy=False)
        if masked:
            values[np.ma.getmaskarray(chunk)] = masked[()]
        return values
