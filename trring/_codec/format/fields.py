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

    def __init__(self, data: bytes) -> None:
        self._data, self.position = data, 0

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
        values = (self.integer(0, 2 * most) for _ in range(count))
        return [-((value + 1) // 2) if value % 2 else value // 2 for value in values]

    def counted(self, most: float, low: int = 0, high: float = 2**63) -> tuple[int, ...]:
        return tuple(self.integer(low, high) for _ in range(self.integer(0, most)))

    def real(self) -> float:
        return float(struct.unpack("<d", self.take(8))[0])

    def string(self) -> bytes:
        return self.take(self.integer())

    def finish(self) -> None:
        require(not self.remaining, "a record has bytes to spare")
