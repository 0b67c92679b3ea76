"""The fields that a coded file is made of: integers of any length, floats and byte strings."""

import math
import struct
from collections.abc import Iterable


class Corrupt(Exception):
    """Something in a file is not as the format says. The message completes "it is corrupt:"."""


class TooLarge(Exception):
    """A file claims more than it may. The message completes "it is too large:"."""


def require_room(nbytes: int, max_bytes: float) -> None:
    """Refuse a file that would make a reader allocate more than a limit."""
    if nbytes > max_bytes:
        claim = f"{nbytes:,}" if nbytes < 10**18 else f"about 10^{math.log10(nbytes):.0f}"
        raise TooLarge(f"it claims {claim} bytes, above the limit of {max_bytes:,.0f}")


def require(condition: object, problem: str) -> None:
    """Refuse a file unless a condition holds."""
    if not condition:
        raise Corrupt(problem)


class FieldWriter(bytearray):
    """Bytes, to which fields are appended."""

    def integers(self, *values: int) -> None:
        """Append integers from 0 up, seven bits to a byte (LEB128)."""
        for value in map(int, values):
            while value >= 128:
                self.append(value % 128 + 128)
                value //= 128
            self.append(value)

    def signed(self, values: Iterable[int]) -> None:
        self.integers(*(2 * abs(int(value)) - (value < 0) for value in values))

    def packed(self, values: Iterable[int]) -> None:
        """Append small signed integers, in the exponential Golomb code that suits them best."""
        folded = [2 * abs(int(value)) - (int(value) < 0) for value in values]

        def length(order: int) -> int:
            return sum(2 * (n + (1 << order)).bit_length() - order - 1 for n in folded)

        order = min(range(8), key=length)
        codes = (f"{n + (1 << order):b}" for n in folded)
        bits = f"{order:03b}" + "".join("0" * (len(code) - order - 1) + code for code in codes)
        self.extend(int(bits + "0" * (-len(bits) % 8), 2).to_bytes(-(-len(bits) // 8)))

    def counted(self, values: Iterable[int]) -> None:
        values = list(values)
        self.integers(len(values), *values)

    def real(self, value: float) -> None:
        self.extend(struct.pack("<d", value))

    def string(self, value: bytes | bytearray) -> None:
        self.integers(len(value))
        self.extend(value)


class FieldReader:
    """Reads what a `FieldWriter` wrote, and checks the range of each field."""

    def __init__(self, data: bytes, max_bytes: float = math.inf) -> None:
        self._data, self.position, self._max_bytes = data, 0, max_bytes

    @property
    def ahead(self) -> memoryview:
        """The bytes that are yet to be read."""
        return memoryview(self._data)[self.position :]

    def require_room(self, nbytes: int) -> None:
        """Refuse fields that would unpack to more than the limit."""
        require_room(nbytes, self._max_bytes)

    def require_workspace(self, nbytes: int) -> None:
        """Likewise refuse an array that decoding works in, unless it is too small to matter."""
        if nbytes > 2**22:
            self.require_room(nbytes)

    @property
    def remaining(self) -> int:
        return len(self._data) - self.position

    def take(self, count: int) -> bytes:
        require(count <= self.remaining, "a field runs past the end of its record")
        self.position += count
        return self._data[self.position - count : self.position]

    def integer(self, low: int = 0, high: float = 2**63) -> int:
        value = 0
        for shift in range(0, 70, 7):
            (byte,) = self.take(1)
            value += byte % 128 << shift
            if byte < 128:
                require(low <= value <= high, f"a field is {value}, not from {low} to {high}")
                return value
        raise Corrupt("an integer does not end")

    def signed(self, count: int, most: int) -> list[int]:
        return [_unfolded(self.integer(0, 2 * most)) for _ in range(count)]

    def packed(self, count: int, most: int) -> list[int]:
        """Read so many packed integers. None at all take no bytes."""
        if not count:
            return []
        ahead = self._data[self.position : self.position + 1 + count * most.bit_length()]
        bits = f"{int.from_bytes(ahead):0{8 * len(ahead)}b}"
        order, start, values = int(bits[:3], 2), 3, []
        for _ in range(count):
            first = bits.find("1", start)
            start += 2 * (first - start) + order + 1
            require(first >= 0 and start <= len(bits), "packed integers do not end")
            values.append(_unfolded(int(bits[first:start], 2) - (1 << order)))
        require(max(map(abs, values)) <= most, "a packed integer is out of range")
        self.take(-(-start // 8))
        return values

    def counted(self, most: float, low: int = 0, high: float = 2**63) -> tuple[int, ...]:
        return tuple(self.integer(low, high) for _ in range(self.integer(0, most)))

    def real(self) -> float:
        return float(struct.unpack("<d", self.take(8))[0])

    def string(self) -> bytes:
        return self.take(self.integer())

    def finish(self) -> None:
        require(not self.remaining, "a record has bytes to spare")


def _unfolded(number: int) -> int:
    return -((number + 1) // 2) if number % 2 else number // 2
