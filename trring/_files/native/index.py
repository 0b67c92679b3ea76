"""What a coded file says about its arrays, and where their blocks lie: versions 2 and 3."""

import itertools
import math
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from trring._base.integers import ceil_divide
from trring._check.tally import Errors, Tally
from trring._codec.format.block import DTYPES
from trring._codec.format.fields import FieldReader, FieldWriter, require
from trring._codec.format.layout import Layout, regular_chunks
from trring._codec.search.bounds import BOUNDS

SIGNATURE, VERSION = b"\x89TRR", 3
#: The signature, the version, and where the index starts.
HEAD_BYTES = len(SIGNATURE) + 1 + 6

_BLOCK, _ARRAY, _NOTES, _LAST = 1, 2, 3, 128
_IS_LOSSY = 64
# An integer field takes at most this many bytes.
_LONGEST_INTEGER = 10


class Truncated(Exception):
    """A file ends early."""


class Record(NamedTuple):
    """Where some bytes lie in a file, and their CRC-32 when it is started from ``seed``."""

    start: int
    length: int
    checksum: int
    seed: int = 0

    def read(self, file: BinaryIO) -> bytes:
        """Read the bytes, and verify them."""
        file.seek(self.start)
        data = file.read(self.length)
        require(zlib.crc32(data, self.seed) == self.checksum, "a checksum fails")
        return data


@dataclass(frozen=True)
class Entry:
    """An array in a file. Version 2 knows neither its ``bounds`` nor its ``tally``."""

    name: str
    layout: Layout
    records: Sequence[Record]
    errors: Errors
    bounds: Mapping[str, float]
    tally: Tally | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.layout.dtype)

    @property
    def nbytes(self) -> int:
        """What its blocks take in the file."""
        return sum(record.length for record in self.records)


def head_and_index(entries: Sequence[tuple[Entry, Tally]], notes: bytes) -> tuple[bytes, bytes]:
    """Return what comes before the blocks of some arrays, and what comes after them."""
    fields = FieldWriter()
    fields.integers(len(entries))
    for entry, tally in entries:
        _write_entry(fields, entry, tally)
    start = HEAD_BYTES + sum(entry.nbytes for entry, _ in entries)
    head, index = SIGNATURE + bytes([VERSION]) + start.to_bytes(6, "little"), FieldWriter()
    index.string(fields + notes)
    return head, bytes(index + struct.pack("<I", zlib.crc32(index, zlib.crc32(head))))


def _write_entry(fields: FieldWriter, entry: Entry, tally: Tally) -> None:
    layout = entry.layout
    has_bounds = sum(4 << k for k, name in enumerate(BOUNDS) if name in entry.bounds)
    fields.string(entry.name.encode("utf-8", "surrogatepass"))
    is_lossy = bool(tally.error or tally.largest)
    flags = layout.is_masked + 2 * layout.is_ring + has_bounds + _IS_LOSSY * is_lossy
    fields.integers(DTYPES.index(layout.dtype), flags)
    fields.counted(layout.shape)
    for lengths in layout.chunks:
        runs = ((length, len(list(run))) for length, run in itertools.groupby(lengths[:-1]))
        fields.counted(itertools.chain(*runs))
    for name in filter(entry.bounds.__contains__, BOUNDS):
        fields.string(repr(float(entry.bounds[name])).encode())
    fields.integers(math.prod(layout.shape) - tally.entries)
    fields.signed([tally.exponent])
    for number in tally.norm, *(tally.error, tally.largest) * is_lossy:
        fields.real(number)
    for record in entry.records:
        fields.integers(record.length)
        fields.extend(struct.pack("<I", record.checksum))


def read_version_3(file: BinaryIO, start: int, end: int) -> tuple[list[Entry], bytes]:
    """Return the arrays and the notes of a file that lies between two positions."""
    file.seek(start)
    if len(head := file.read(HEAD_BYTES)) < HEAD_BYTES:
        raise Truncated
    blocks_end = start + int.from_bytes(head[-6:], "little")
    index = _record_at(file, blocks_end, end, head)
    require(index.start + index.length + 4 == end, "it goes on after its index")
    fields, position, entries = FieldReader(index.read(file)), start + HEAD_BYTES, []
    for _ in range(fields.integer(0, fields.remaining)):
        entries.append(entry := _read_entry(fields, position))
        position += entry.nbytes
    require(position == blocks_end, "its blocks do not end where its index starts")
    return entries, bytes(fields.ahead)


def _read_entry(fields: FieldReader, position: int) -> Entry:
    name, dtype, flags, shape = _read_start(fields, 127)
    chunks, most = [], fields.remaining
    for length in shape:
        runs = fields.counted(most, 1)
        require(len(runs) % 2 == 0 and sum(runs[1::2]) <= most, "an array has too many blocks")
        lengths = [n for n, count in zip(runs[::2], runs[1::2], strict=True) for _ in range(count)]
        require(not lengths or sum(lengths) < length, "an array's blocks do not fit it")
        chunks.append((*lengths, length - sum(lengths)))
        most -= len(lengths)
    layout = Layout(tuple(chunks), dtype, bool(flags & 1), bool(flags & 2))
    bounds = {key: float(fields.string()) for k, key in enumerate(BOUNDS) if flags & 4 << k}
    entries = math.prod(shape) - fields.integer(0, math.prod(shape))
    (exponent,), count = fields.signed(1, 2**30), 3 if flags & _IS_LOSSY else 1
    tally = Tally(entries, exponent, *(fields.real() for _ in range(count)))
    require(tally.norm >= 0 and tally.error >= 0, "an array's norms are invalid")
    records = []
    for _ in range(layout.count):
        records.append(Record(position, fields.integer(), *struct.unpack("<I", fields.take(4))))
        position += records[-1].length
    return Entry(name, layout, records, tally.errors, bounds, tally)


def _read_start(fields: FieldReader, most_flags: int) -> tuple[str, str, int, tuple[int, ...]]:
    name = fields.string().decode("utf-8", "surrogatepass")
    dtype, flags = DTYPES[fields.integer(0, len(DTYPES) - 1)], fields.integer(0, most_flags)
    return name, dtype, flags, fields.counted(fields.remaining)


def _record_at(file: BinaryIO, position: int, end: int, covered: bytes) -> Record:
    """Find a string and its checksum, which also covers some bytes before it."""
    file.seek(min(position, end))
    fields = FieldReader(ahead := file.read(_LONGEST_INTEGER).ljust(_LONGEST_INTEGER, b"\0"))
    length, start = fields.integer(), position + fields.position
    if start + length + 4 > end:
        raise Truncated
    file.seek(start + length)
    (checksum,) = struct.unpack("<I", file.read(4))
    return Record(start, length, checksum, zlib.crc32(covered + ahead[: fields.position]))


def read_version_2(file: BinaryIO, start: int, end: int) -> tuple[list[Entry], bytes]:
    """Return the same for a file that has no index, by going through its records."""
    entries, blocks, notes = [], list[Record](), b""
    for tag, record in _records(file, start + len(SIGNATURE) + 1, end):
        require(tag in (_BLOCK, _ARRAY, _NOTES), f"a record has the unknown tag {tag}")
        if tag == _BLOCK:
            blocks.append(record)
        elif tag == _NOTES:
            notes = record.read(file)
        else:
            entries.append(_entry_of_version_2(FieldReader(record.read(file)), blocks))
            blocks = []
    require(not blocks, "its last blocks belong to no array")
    return entries, notes


def _records(file: BinaryIO, position: int, end: int) -> Iterator[tuple[int, Record]]:
    tag = b"\0"
    while tag[0] < _LAST:
        file.seek(position)
        record = _record_at(file, position + 1, end, tag := file.read(1))
        position = record.start + record.length + 4
        yield tag[0] % _LAST, record
    require(position == end, "it goes on after its last record")


def _entry_of_version_2(fields: FieldReader, blocks: list[Record]) -> Entry:
    name, dtype, flags, shape = _read_start(fields, 3)
    block = [fields.integer(0, length) or length for length in shape]
    errors = Errors(fields.real(), fields.real(), fields.real())
    fields.finish()
    count = math.prod(n and ceil_divide(n, b) for n, b in zip(shape, block, strict=True))
    require(count == len(blocks), "an array has the wrong number of blocks")
    layout = Layout(regular_chunks(shape, block), dtype, bool(flags & 1), bool(flags & 2))
    return Entry(name, layout, blocks, errors, {}, None)
