"""One block of an array as a file holds it, and how it is decoded."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.scaling import times_power_of_two
from trring._base.tiles import Tile
from trring._codec.format.fields import FieldReader, require, require_room
from trring._codec.format.gaps import Gaps
from trring._codec.format.integers import ChooseCoding, TensorWriter
from trring._codec.format.network import Network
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

_STORED, _TREE, _NETWORK = range(3)
_IS_SINGLE, _IS_CORRECTED, _NEEDS_CORRECTIONS = 1, 2, 4


def working_dtype(dtype: np.dtype[Any], is_single: bool) -> np.dtype[Any]:
    """Return the dtype in which an array's coefficients are computed."""
    real = np.float32 if is_single else np.float64
    return np.result_type(real, np.complex64) if dtype.kind == "c" else np.dtype(real)


@dataclass(frozen=True)
class Coded:
    """Values as ``2**exponent`` times a tree or a network, plus any corrections.

    Attributes
    ----------
    is_single : bool
        Whether single precision is enough to decode them.
    limits : tuple of int
        For an array of integers, its least and its largest.
    needs_corrections : bool
        Whether the tree alone may miss ``rtol`` or ``rmse``.
    """

    value: Tree | Network
    exponent: int
    is_single: bool = False
    limits: tuple[int, ...] = ()
    corrections: Quantised | None = None
    needs_corrections: bool = False

    def values(self, dtype: np.dtype[Any], tile: Tile = ()) -> HostArray:
        working = working_dtype(dtype, self.is_single)
        scaled = self.value.expand(working, tile)
        if self.corrections:
            scaled = scaled + self.corrections.values(working)[tile]
        require(isinstance(self.value, Network) or np.isfinite(scaled).all(), "its values overflow")
        return self.rounded(scaled, dtype)

    def rounded(self, scaled: HostArray, dtype: np.dtype[Any]) -> HostArray:
        """Undo the scaling, and round to the nearest value that the array could hold."""
        wide: HostArray = scaled.astype(np.result_type(scaled, dtype), order="C")
        wide = times_power_of_two(wide, self.exponent)
        if self.limits:
            return np.asarray(np.rint(wide, out=wide).clip(*self.limits, out=wide), dtype)
        parts, largest = wide.view(wide.real.dtype), float(np.finfo(dtype).max)
        # Near the end of the range, a tree's error may overflow. A network's entries truly may.
        if isinstance(self.value, Tree) and self.exponent > math.log2(largest) - 8:
            parts.clip(-largest, largest, out=parts)
        return np.asarray(wide, dtype)

    def write(self, fields: TensorWriter) -> None:
        flags = self.is_single, self.corrections is not None, self.needs_corrections
        fields.integers(np.dot(flags, [_IS_SINGLE, _IS_CORRECTED, _NEEDS_CORRECTIONS]))
        fields.signed([self.exponent, *self.limits])
        self.value.write(fields)
        if self.corrections:
            self.corrections.write(fields)

    @classmethod
    def read(
        cls, fields: FieldReader, kind: int, shape: tuple[int, ...], dtype: Any, max_bytes: float
    ) -> "Coded":
        flags, (exponent,), is_complex = (
            fields.integer(0, 7),
            fields.signed(1, 2**30),
            dtype.kind == "c",
        )
        limits = tuple(fields.signed(2 * (dtype.kind in "biu"), LARGEST_INTEGER))
        value: Tree | Network
        if kind == _TREE:
            value = Tree.read(fields, shape, is_complex)
        else:
            require(not flags & _IS_CORRECTED, "a network has corrections")
            value = Network.read(fields, shape, dtype, max_bytes)
        corrections = Quantised.read(fields, shape, is_complex) if flags & _IS_CORRECTED else None
        is_single, needs_corrections = bool(flags & _IS_SINGLE), bool(flags & _NEEDS_CORRECTIONS)
        return cls(value, exponent, is_single, limits, corrections, needs_corrections)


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
            return self.gaps.restore(self.body.values(self.dtype, tile), tile)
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
            fields.integers(_TREE if isinstance(self.body.value, Tree) else _NETWORK)
            self.body.write(fields)
        else:
            fields.integers(_STORED)
            write_stored(fields, self.body)
        return bytes(fields)

    @classmethod
    def from_bytes(
        cls, data: bytes, shape: tuple[int, ...], dtype: np.dtype[Any], max_bytes: float = math.inf
    ) -> "Block":
        """Read a block. Nothing in it may have more entries than would fill ``max_bytes``."""
        fields = FieldReader(data)
        # Only a network without gaps is read without anything of the block's own size.
        if data[:2] != bytes([0, _NETWORK]):
            require_room(math.prod(shape) * dtype.itemsize, max_bytes)
        gaps = Gaps.read(fields, shape, dtype)
        body: Coded | HostArray
        if kind := fields.integer(0, _NETWORK):
            require(shape, "a scalar is coded")
            body = Coded.read(fields, kind, shape, dtype, max_bytes)
        else:
            count = math.prod(shape) if gaps.is_known is None else np.count_nonzero(gaps.is_known)
            body = read_stored(fields, int(count), dtype)
        fields.finish()
        return cls(dtype, gaps, body)
