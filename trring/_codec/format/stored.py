"""Values without loss: as they are, or deflated if that is smaller."""

import zlib
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format.fields import FieldReader, FieldWriter, require

# Shuffling deflates the first bytes of all values, then their second bytes, and so on. A palette
# lists the distinct values, and gives each entry one byte.
_PLAIN, _DEFLATED, _SHUFFLED, _PALETTE = range(4)
# The methods are compared on so many runs of so many values.
_RUNS, _RUN = 8, 512


def write_stored(fields: FieldWriter, values: HostArray) -> None:
    """Append values, in row-major order. They take at most a few bytes more than in memory."""
    method, _ = _best_method(values)
    if method == _PALETTE:
        if option := _with_palette(values):
            fields += option
            return
        method = _DEFLATED
    plain = _as_bytes(values)
    data = _deflated(plain, method, 6) if method else b""
    fields.integers(method := method if len(data) < plain.size else _PLAIN)
    fields.string(data if method else plain.tobytes())


def read_stored(fields: FieldReader, count: int, dtype: np.dtype[Any]) -> HostArray:
    """Read so many values."""
    method = fields.integer(0, _PALETTE if dtype.itemsize > 1 else _SHUFFLED)
    data = fields.string()
    if method == _PALETTE:
        palette = np.frombuffer(data, dtype.newbyteorder("<")).astype(dtype)
        return np.asarray(palette[read_stored(fields, count, np.dtype(np.uint8))])
    if method:
        inflater = zlib.decompressobj()
        data = inflater.decompress(data, count * dtype.itemsize + 1)
        require(inflater.eof and not inflater.unused_data, "deflated values do not end in place")
    require(len(data) == count * dtype.itemsize, "it stores the wrong number of values")
    plain = np.frombuffer(data, np.uint8)
    if method == _SHUFFLED:
        plain = plain.reshape(dtype.itemsize, count).T.ravel()
    return plain != 0 if dtype.kind == "b" else plain.view(dtype.newbyteorder("<")).astype(dtype)


def estimated_bytes(values: HostArray) -> float:
    """Estimate from a sample what `write_stored` would append."""
    return _best_method(values)[1] * values.nbytes


def _best_method(values: HostArray) -> tuple[int, float]:
    """Return the method that suits a sample, and the share of the bytes that it leaves."""
    starts = range(0, values.size, max(values.size // _RUNS, _RUN))
    sample = np.concatenate([values.flat[k : k + _RUN] for k in starts or [0]])
    plain = _as_bytes(sample)
    sizes = [plain.size, *(len(_deflated(plain, m, 1)) for m in (_DEFLATED, _SHUFFLED))]
    sizes += [len(option)] if (option := _with_palette(sample)) else []
    return int(np.argmin(sizes)), min(sizes) / max(plain.size, 1)


def _with_palette(values: HostArray) -> FieldWriter | None:
    """Store values by a palette, if they are few enough and that takes fewer bytes than they do."""
    if not 1 < values.itemsize <= 8:
        return None
    patterns = _as_bytes(values).view(f"<u{values.itemsize}").ravel()
    if len(palette := np.unique(patterns)) > 256:
        return None
    fields = FieldWriter([_PALETTE])
    fields.string(palette.tobytes())
    write_stored(fields, np.searchsorted(palette, patterns).astype(np.uint8))
    return fields if len(fields) < values.nbytes else None


def _as_bytes(values: HostArray) -> HostArray:
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return little.reshape(-1, 1).view(np.uint8)


def _deflated(plain: HostArray, method: int, level: int) -> bytes:
    return zlib.compress((plain.T if method == _SHUFFLED else plain).tobytes(), level)
