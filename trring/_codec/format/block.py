"""One block of an array as a file holds it, and how it is decoded."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from trring._base.arrays import HostArray, spans
from trring._base.scaling import times_power_of_two
from trring._base.tiles import Tile
from trring._codec.format.fields import FieldReader, require, require_room
from trring._codec.format.gaps import Gaps, read_place, write_place
from trring._codec.format.integers import ChooseCoding, TensorWriter
from trring._codec.format.network import Network
from trring._codec.format.predicted import Predicted
from trring._codec.format.quantised import Quantised
from trring._codec.format.stored import read_stored, write_stored
from trring._codec.format.tree import Tree

#: The dtypes that a file can hold, by their numbers in it.
DTYPES = (
    *("float64", "float32", "float16", "complex128", "complex64", "bool"),
    *("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
)
#: Integers up to this size are exact in double precision. Larger ones are stored.
LARGEST_INTEGER = 2**53

_STORED, _TREE, _NETWORK, _PREDICTED = range(4)
_KINDS = {Tree: _TREE, Network: _NETWORK, Predicted: _PREDICTED}
_IS_SINGLE, _IS_CORRECTED, _NEEDS_CORRECTIONS, _HAS_LOW, _HAS_HIGH, _HAS_SIGNS = 1, 2, 4, 8, 16, 32
_NO_LIMITS = -math.inf, math.inf


def working_dtype(dtype: np.dtype[Any], is_single: bool) -> np.dtype[Any]:
    """Return the dtype in which an array's coefficients are computed."""
    real = np.float32 if is_single else np.float64
    return np.result_type(real, np.complex64) if dtype.kind == "c" else np.dtype(real)


@dataclass(frozen=True)
class Coded:
    """Values as ``2**exponent`` times a tree, a network or predictions, plus any corrections.

    Attributes
    ----------
    is_single : bool
        Whether single precision is enough to decode them.
    limits : tuple of two numbers
        What real values are clipped to.
    needs_corrections : bool
        Whether the tree alone may miss ``rtol`` or ``rmse``.
    signs : host array or None
        If there is one, the values are logarithms, and this is the place of the negative entries.
    """

    value: Tree | Network | Predicted
    exponent: int
    is_single: bool = False
    limits: tuple[float, float] = _NO_LIMITS
    corrections: Quantised | None = None
    needs_corrections: bool = False
    signs: HostArray | None = None

    def scaled(self, dtype: np.dtype[Any], tile: Tile = ()) -> HostArray:
        """Return the values over ``2**exponent``, with their corrections."""
        working = working_dtype(dtype, self.is_single)
        scaled = self.value.expand(working, tile)
        if self.corrections:
            scaled += self.corrections.values(working, tile)
        require(isinstance(self.value, Network) or np.isfinite(scaled).all(), "its values overflow")
        return scaled

    def rounded(
        self, scaled: HostArray, dtype: np.dtype[Any], is_negative: HostArray | bool = False
    ) -> HostArray:
        """Undo the scaling, and round to the nearest value that the array could hold."""
        result, flat = np.empty(scaled.shape, dtype), scaled.ravel()
        wide = np.result_type(scaled, dtype, np.float32 if self.signs is None else np.float64)
        signs = (
            np.ravel(np.broadcast_to(is_negative, scaled.shape)) if np.any(is_negative) else None
        )
        for span in spans(flat.size, 2**15):
            values = times_power_of_two(flat[span].astype(wide), self.exponent)
            if self.signs is not None:
                np.exp(values, out=values)
            if signs is not None:
                np.negative(values, out=values, where=signs[span])
            result.reshape(-1)[span] = self._clipped(values, dtype)
        return result

    def _clipped(self, values: HostArray, dtype: np.dtype[Any]) -> HostArray:
        if dtype.kind in "biu":
            return np.asarray(np.rint(values, out=values).clip(*self.limits, out=values))
        # Near the end of the range, a tree's error may overflow. A network's entries truly may.
        largest = math.inf if isinstance(self.value, Network) else float(np.finfo(dtype).max)
        parts, (low, high) = values.view(values.real.dtype), self.limits
        parts.clip(max(low, -largest), min(high, largest), out=parts)
        return values

    def values(self, dtype: np.dtype[Any], shape: tuple[int, ...], tile: Tile = ()) -> HostArray:
        signs = False if self.signs is None else np.broadcast_to(self.signs, shape)[tile]
        return self.rounded(self.scaled(dtype, tile), dtype, signs)

    def write(self, fields: TensorWriter, dtype: np.dtype[Any]) -> None:
        has_ends = [dtype.kind == "f" and math.isfinite(end) for end in self.limits]
        is_corrected, has_signs = self.corrections is not None, self.signs is not None
        flags = self.is_single, is_corrected, self.needs_corrections, *has_ends, has_signs
        fields.integers(_KINDS[type(self.value)], sum(bool(f) << k for k, f in enumerate(flags)))
        fields.signed([self.exponent, *map(int, self.limits if dtype.kind in "biu" else ())])
        fields.extend(np.array(self.limits)[has_ends].astype(dtype.newbyteorder("<")).tobytes())
        if self.signs is not None:
            write_place(fields, self.signs)
        self.value.write(fields)
        if self.corrections:
            self.corrections.write(fields)

    @classmethod
    def read(cls, fields: FieldReader, kind: int, gaps: Gaps, dtype: np.dtype[Any]) -> "Coded":
        shape, is_complex = gaps.shape, dtype.kind == "c"
        flags, (exponent,) = fields.integer(0, 63), fields.signed(1, 2**30)
        is_single, limits = bool(flags & _IS_SINGLE), _read_limits(fields, flags, dtype)
        value: Tree | Network | Predicted
        if kind == _NETWORK:
            require(not flags & (_IS_CORRECTED | _HAS_SIGNS), "a network has corrections or signs")
        else:
            fields.require_workspace(math.prod(shape) * working_dtype(dtype, is_single).itemsize)
        signs = read_place(fields, shape) if flags & _HAS_SIGNS else None
        if kind == _PREDICTED:
            require(not is_complex, "complex values are predicted")
            value = Predicted.read(fields, shape, gaps.is_known)
        elif kind == _TREE:
            value = Tree.read(fields, shape, is_complex)
        else:
            value = Network.read(fields, shape, dtype)
        corrections = Quantised.read(fields, shape, is_complex) if flags & _IS_CORRECTED else None
        needs_corrections = bool(flags & _NEEDS_CORRECTIONS)
        return cls(value, exponent, is_single, limits, corrections, needs_corrections, signs)


def _read_limits(fields: FieldReader, flags: int, dtype: np.dtype[Any]) -> tuple[float, float]:
    require(dtype.kind == "f" or not flags & (_HAS_LOW | _HAS_HIGH), "its limits are no floats")
    low, high = fields.signed(2, LARGEST_INTEGER) if dtype.kind in "biu" else _NO_LIMITS
    low, high = (
        np.frombuffer(fields.take(dtype.itemsize), dtype.newbyteorder("<")).item()
        if flags & flag
        else end
        for flag, end in ((_HAS_LOW, low), (_HAS_HIGH, high))
    )
    require(low <= high, "its limits are out of order")
    return low, high


@dataclass(frozen=True)
class Block:
    """The gaps of a block, and its other entries: coded, or stored in row-major order."""

    dtype: np.dtype[Any]
    gaps: Gaps
    body: Coded | HostArray

    def values(self, tile: Tile = (), max_bytes: float = math.inf) -> HostArray:
        """Decode the block, or a part of it. It is masked if any of its entries is."""
        if isinstance(self.body, Coded):
            if isinstance(network := self.body.value, Network):
                require_room(
                    network.workspace(self.gaps.shape, tile) * self.dtype.itemsize, max_bytes
                )
            return self.gaps.restore(self.body.values(self.dtype, self.gaps.shape, tile), tile)
        return self.gaps.restore(np.array(self.stored()[tile]), tile)

    def stored(self) -> HostArray:
        """Return the entries of a block that is stored, with zeros in its gaps."""
        if self.gaps.is_known is None:
            return np.reshape(np.asarray(self.body), self.gaps.shape)
        values = np.zeros(self.gaps.shape, self.dtype)
        values[self.gaps.is_known] = self.body
        return values

    def to_bytes(self, choose: ChooseCoding) -> bytes:
        fields = TensorWriter(choose)
        self.gaps.write(fields)
        if isinstance(self.body, Coded):
            self.body.write(fields, self.dtype)
        else:
            fields.integers(_STORED)
            write_stored(fields, self.body)
        return bytes(fields)

    @classmethod
    def from_bytes(
        cls, data: bytes, shape: tuple[int, ...], dtype: np.dtype[Any], max_bytes: float = math.inf
    ) -> "Block":
        """Read a block. Nothing in it may have more entries than would fill ``max_bytes``."""
        fields = FieldReader(data, max_bytes)
        # Only a network without gaps is read without anything of the block's own size.
        if data[:2] != bytes([0, _NETWORK]):
            fields.require_room(math.prod(shape) * dtype.itemsize)
        gaps = Gaps.read(fields, shape, dtype)
        body: Coded | HostArray
        if kind := fields.integer(0, _PREDICTED):
            require(shape, "a scalar is coded")
            body = Coded.read(fields, kind, gaps, dtype)
        else:
            count = math.prod(shape) if gaps.is_known is None else np.count_nonzero(gaps.is_known)
            body = read_stored(fields, int(count), dtype)
        fields.finish()
        return cls(dtype, gaps, body)
