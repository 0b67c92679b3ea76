"""The container of a coded file, format version 2: named arrays in blocks, and notes on them."""

import itertools
import json
import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np

from trring._base.arguments import as_amount
from trring._base.arrays import HostArray
from trring._base.progress import Report, silent
from trring._base.tiles import Tile
from trring._check.tally import Errors, Tally
from trring._codec.format.block import DTYPES, Block
from trring._codec.format.fields import FieldReader, FieldWriter, TooLarge, require, require_room
from trring._codec.format.layout import BLOCK_ENTRIES, Layout
from trring._codec.search.arrays import encode_array
from trring._codec.search.bounds import Request
from trring._files.native.streams import MAX_BYTES, FilePath, blaming, for_reading, for_writing

SIGNATURE, VERSION = b"\x89TRR", 2

_BLOCK, _ARRAY, _NOTES, _LAST = 1, 2, 3, 128
_MAX_NOTES_BYTES = 2**26
# A record's tag and length take at most this many bytes.
_HEAD_BYTES = 11


@dataclass(frozen=True)
class Entry:
    """What a file says about one of its arrays. ``nbytes`` is what its blocks take in the file."""

    name: str
    layout: Layout
    errors: Errors
    nbytes: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.layout.dtype)


class Writer:
    """Adds arrays to a coded file. Any JSON that is put in ``notes`` is written at the end."""

    def __init__(self, file: BinaryIO) -> None:
        self.notes: dict[str, Any] = {}
        self._file, self._names = file, set[str]()
        self._pending: tuple[int, bytes] | None = None
        file.write(SIGNATURE + bytes([VERSION]))

    def add(self, name: str, x: Any, request: Request, report: Report = silent) -> Entry:
        """Code what `encode` takes, but for labels. ``Request(rtol=0)`` keeps it exactly."""
        if name in self._names:
            raise ValueError(f"The file has an array named {name!r} already.")
        self._names.add(name)
        layout, blocks = encode_array(x, request, report)
        nbytes, parts = 0, []
        for data, tally in blocks:
            self._record(_BLOCK, data)
            nbytes += len(data)
            parts.append(tally)
            report(nbytes, Tally.total(parts).errors.relative if len(parts) < 64 else math.nan)
        errors = Tally.total(parts).errors
        fields = FieldWriter()
        fields.string(name.encode("utf-8", "surrogatepass"))
        fields.integers(DTYPES.index(layout.dtype), layout.is_masked + 2 * layout.is_ring)
        fields.counted(layout.shape)
        fields.integers(
            *(0 if b == n else b for b, n in zip(layout.block, layout.shape, strict=True))
        )
        for error in errors:
            fields.real(error)
        self._record(_ARRAY, bytes(fields))
        return Entry(name, layout, errors, nbytes)

    def close(self) -> None:
        if self.notes or not self._pending:
            text = json.dumps(self.notes, separators=(",", ":"), allow_nan=False).encode()
            if len(text) > _MAX_NOTES_BYTES:
                raise ValueError(f"The labels take {len(text):,} bytes, above the limit of 64 MiB.")
            self._record(_NOTES, zlib.compress(text, 9))
        self._flush(_LAST)

    def _record(self, tag: int, payload: bytes) -> None:
        self._flush(0)
        self._pending = tag, payload

    def _flush(self, flag: int) -> None:
        if self._pending:
            record = FieldWriter([self._pending[0] + flag])
            record.string(self._pending[1])
            self._file.write(record + struct.pack("<I", zlib.crc32(record)))


@contextmanager
def writing(path: FilePath) -> Iterator[Writer]:
    """Write a coded file. A named one appears whole or not at all."""
    with for_writing(path) as file:
        yield (writer := Writer(file))
        writer.close()


@dataclass(frozen=True)
class CodedArray(Entry):
    """An array in an open file. Slicing it decodes the blocks that the slices meet."""

    reader: "Reader"
    records: Sequence[slice]
    _latest: dict[int, Block | HostArray] = field(default_factory=dict, repr=False, compare=False)

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.layout.block

    def __array__(self, dtype: Any = None, copy: Any = None) -> HostArray:
        return np.asarray(self[()], dtype)

    def __getitem__(self, tile: Tile) -> HostArray:
        """Decode a part, given by slices of step 1 for the first axes. It is masked if x was."""
        spans = itertools.zip_longest(tile, self.shape, fillvalue=slice(None))
        wanted = [range(n)[span] for span, n in spans]  # type: ignore[arg-type]
        shape = tuple(map(len, wanted))
        with self.reader.blaming():
            require_room(math.prod(shape) * self.dtype.itemsize, self.reader.max_bytes)
        if len(self.records) == 1 and shape == self.shape:
            result = self._decoded(self.block(0), ())
            return np.ma.asarray(result) if self.layout.is_masked else np.asarray(result)
        result = (np.ma.zeros if self.layout.is_masked else np.empty)(shape, self.dtype)
        for number, source, target in self.layout.overlaps(wanted):
            result[target] = self._part(number, source)
        return result

    def block(self, number: int) -> Block:
        """Read a block, having verified its checksum."""
        with self.reader.blaming():
            data, shape = self.reader.payload(self.records[number]), self.layout.block_shape(number)
            return Block.from_bytes(data, shape, self.dtype, self.reader.max_bytes)

    def _part(self, number: int, tile: Tile) -> HostArray:
        """Form a part of a block alone. One that is asked for again is formed whole, and kept."""
        if number not in self._latest:
            self._latest.clear()
            self._latest[number] = block = self.block(number)
            return self._decoded(block, tile)
        latest = self._latest[number]
        if isinstance(latest, Block):
            if math.prod(latest.gaps.shape) > BLOCK_ENTRIES:
                return self._decoded(latest, tile)
            self._latest[number] = latest = self._decoded(latest, ())
        return latest[tile]

    def _decoded(self, block: Block, tile: Tile) -> HostArray:
        with self.reader.blaming():
            return block.values(tile, self.reader.max_bytes)


class Reader:
    """An open coded file: its ``arrays`` by name, and its ``notes``, which are any JSON object."""

    def __init__(self, file: BinaryIO, name: str, max_bytes: float) -> None:
        self._file, self.name, self.max_bytes = file, name, max_bytes
        self.arrays: dict[str, CodedArray] = {}
        self.notes: dict[str, Any] = {}
        blocks: list[slice] = []
        for tag, record in self._records():
            with self.blaming():
                require(tag in (_BLOCK, _ARRAY, _NOTES), f"a record has the unknown tag {tag}")
                if tag == _BLOCK:
                    blocks.append(record)
                elif tag == _ARRAY:
                    self._add_array(FieldReader(self.payload(record)), blocks)
                    blocks = []
                else:
                    self.notes = _notes(self.payload(record))
        with self.blaming():
            require(not blocks, "its last blocks belong to no array")

    @contextmanager
    def blaming(self) -> Iterator[None]:
        """Report any failure as damage to this file."""
        try:
            with blaming(self.name), np.errstate(all="ignore"):
                yield
        except ValueError as error:
            if not isinstance(cause := error.__cause__, TooLarge):
                raise
            remedy = "If you trust the file, raise max_bytes. Or slice the value that load returns"
            raise ValueError(f"{self.name} is too large: {cause}. {remedy}.") from None

    def payload(self, record: slice) -> bytes:
        self._file.seek(record.start)
        data = self._file.read(record.stop - record.start)
        require(data[-4:] == struct.pack("<I", zlib.crc32(data[:-4])), "a checksum fails")
        return FieldReader(data[1:]).string()

    def _records(self) -> Iterator[tuple[int, slice]]:
        start = self._file.tell()
        head, end = self._file.read(len(SIGNATURE) + 1), self._file.seek(0, 2)
        if not SIGNATURE.startswith(head[: len(SIGNATURE)]):
            raise ValueError(f"{self.name} is not a trring file: it lacks the signature.")
        if head[len(SIGNATURE) :] > bytes([VERSION]):
            raise ValueError(
                f"{self.name} is newer than this trring: it has format version {head[-1]}, and "
                f"versions up to {VERSION} can be read. Upgrade trring."
            )
        position, tag = start + len(SIGNATURE) + 1, 0
        while tag < _LAST:
            self._file.seek(position)
            fields = FieldReader(self._file.read(_HEAD_BYTES).ljust(_HEAD_BYTES, b"\0"))
            with self.blaming():
                require(position > end or head[-1] == VERSION, "its version is invalid")
                (tag,), length = fields.take(1), fields.integer()
            record = slice(position, position := position + fields.position + length + 4)
            if position > end:
                raise ValueError(
                    f"{self.name} is truncated: it ends after {end - start:,} bytes, within a "
                    "record. Copy or download it again."
                )
            yield tag % _LAST, record
        with self.blaming():
            require(position == end, "it goes on after its last record")

    def _add_array(self, fields: FieldReader, blocks: list[slice]) -> None:
        name = fields.string().decode("utf-8", "surrogatepass")
        dtype, flags = DTYPES[fields.integer(0, len(DTYPES) - 1)], fields.integer(0, 3)
        shape = fields.counted(fields.remaining)
        block = tuple(fields.integer(0, length) or length for length in shape)
        layout = Layout(shape, block, dtype, is_masked=flags % 2 == 1, is_ring=flags > 1)
        errors = Errors(fields.real(), fields.real(), fields.real())
        fields.finish()
        require(layout.count == len(blocks), "an array has the wrong number of blocks")
        require(name not in self.arrays, "two arrays have one name")
        nbytes = sum(record.stop - record.start for record in blocks)
        self.arrays[name] = CodedArray(name, layout, errors, nbytes, self, blocks)


def _notes(payload: bytes) -> dict[str, Any]:
    inflater = zlib.decompressobj()
    text = inflater.decompress(payload, _MAX_NOTES_BYTES)
    require(inflater.eof, "its notes are too long, or do not end")
    notes = json.loads(text)
    require(isinstance(notes, dict), "its notes are no JSON object")
    return dict(notes)


@contextmanager
def reading(path: FilePath, max_bytes: float = MAX_BYTES) -> Iterator[Reader]:
    """Open a coded file. Every failure is a ValueError that says what is wrong with it."""
    name, opening = for_reading(path)
    with opening as file:
        yield Reader(file, str(name), as_amount(max_bytes, "max_bytes", "2e10"))
