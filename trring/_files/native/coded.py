"""Reading a coded file: named arrays in blocks, and notes on them."""

import itertools
import json
import math
import os
import threading
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_amount
from trring._base.arrays import HostArray
from trring._base.scaling import times_two_to
from trring._base.tiles import Tile
from trring._check.tally import Tally
from trring._codec.format.block import Block
from trring._codec.format.fields import TooLarge, require, require_room
from trring._codec.format.layout import BLOCK_ENTRIES
from trring._codec.format.network import Network
from trring._codec.search.source import Source
from trring._files.native import index
from trring._files.native.index import SIGNATURE, VERSION, Entry, Record
from trring._files.native.streams import MAX_BYTES, FilePath, blaming, for_reading

MAX_NOTES_BYTES = 2**26
# The cache of blocks takes the first number of bytes, or what one index of the first axis needs,
# if that is no more than this share of the free memory.
_CACHE_BYTES, _CACHE_SHARE = 2**28, 0.25


@dataclass(frozen=True)
class CodedArray(Entry):
    """An array in an open file. Slicing it decodes the blocks that the slices meet."""

    reader: "Reader"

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
        result = np.empty(shape, self.dtype)
        if self.layout.is_masked:
            result = np.ma.array(result, mask=np.zeros(shape, bool))

        def put(number: int, source: Tile, target: Tile) -> None:
            part = self._part(number, source)
            np.ma.getdata(result)[target] = np.ma.getdata(part)
            if self.layout.is_masked:
                np.ma.getmaskarray(result)[target] = np.ma.getmask(part)

        self.side_by_side(put, list(self.layout.overlaps(wanted)))
        return result

    def side_by_side(self, work: Callable[..., None], tasks: Sequence[tuple[Any, ...]]) -> None:
        """Call a function for each of some blocks, on as many threads as pay and fit."""
        entries = math.prod(self.layout.block)
        fitting = self.reader.max_bytes / (16 * entries * self.dtype.itemsize or 1)
        workers = int(min(len(tasks), os.cpu_count() or 1, fitting)) if entries >= 2**16 else 1
        if workers <= 1:
            for task in tasks:
                work(*task)
            return
        with backends.one_blas_thread(), ThreadPoolExecutor(workers) as pool:
            list(pool.map(work, *zip(*tasks, strict=True)))

    def block(self, number: int) -> Block:
        """Read a block, having verified its checksum."""
        data, shape = self.reader.payload(self.records[number]), self.layout.block_shape(number)
        with self.reader.blaming():
            return Block.from_bytes(data, shape, self.dtype, self.reader.max_bytes)

    def full_tally(self) -> Tally:
        """Return the tally. For version 2, which has only the errors, the blocks are decoded."""
        if self.tally:
            return self.tally
        blocks = (self[self.layout.tile(number)] for number in range(self.layout.count))
        tally = Tally.total(Source(block).tally for block in blocks)
        error = times_two_to(self.errors.rms, math.log2(tally.entries or 1) / 2 - tally.exponent)
        norm = error / self.errors.relative if self.errors.relative else tally.norm
        return tally._replace(norm=norm, error=error, largest=self.errors.largest)

    def _part(self, number: int, tile: Tile) -> HostArray:
        """Form a part of a block alone. One that is asked for again is formed whole, and kept."""
        shape, cache = self.layout.block_shape(number), self.reader.cache
        key, size = (self.name, number), math.prod(shape)
        kept = cache.get(key)
        if isinstance(kept, np.ndarray):
            return kept[tile]
        block = kept or self.block(number)
        if tuple(span.stop - span.start for span in tile) == shape:
            return self._decoded(block, ())
        row = math.prod(self.shape[1:]) * self.layout.block[0] * self.dtype.itemsize
        is_network = isinstance(getattr(block.body, "value", None), Network)
        if kept is None or (is_network and size > BLOCK_ENTRIES):
            nbytes = self.records[number].length if is_network else size * self.dtype.itemsize
            cache.put(key, block, nbytes, row)
            return self._decoded(block, tile)
        cache.put(key, values := self._decoded(block, ()), values.nbytes, row)
        return values[tile]

    def _decoded(self, block: Block, tile: Tile) -> HostArray:
        with self.reader.blaming():
            return block.values(tile, self.reader.max_bytes)


class _Cache:
    """The blocks that were used last, up to a number of bytes."""

    def __init__(self, max_bytes: float) -> None:
        self._items = OrderedDict[Any, tuple[Block | HostArray, int]]()
        self._lock, self._max_bytes, self._nbytes = threading.Lock(), max_bytes, 0

    def get(self, key: Any) -> Block | HostArray | None:
        with self._lock:
            if key not in self._items:
                return None
            self._items.move_to_end(key)
            return self._items[key][0]

    def put(self, key: Any, item: Block | HostArray, nbytes: int, row_bytes: int) -> None:
        room = _CACHE_BYTES
        if row_bytes > room and row_bytes < _CACHE_SHARE * backends.get("numpy").free_memory("cpu"):
            room = row_bytes
        with self._lock:
            self._nbytes += nbytes - self._items.pop(key, (None, 0))[1]
            self._items[key] = item, nbytes
            while self._nbytes > min(room, self._max_bytes) and len(self._items) > 1:
                self._nbytes -= self._items.popitem(last=False)[1][1]


class Reader:
    """An open coded file: its ``arrays`` by name, and its ``notes``, which are any JSON object."""

    def __init__(self, file: BinaryIO, name: str, max_bytes: float) -> None:
        self._file, self.name, self.max_bytes = file, name, max_bytes
        self._lock, self.cache = threading.Lock(), _Cache(max_bytes)
        start = file.tell()
        head, end = file.read(len(SIGNATURE) + 1), file.seek(0, 2)
        signature, version = head[: len(SIGNATURE)], int.from_bytes(head[len(SIGNATURE) :])
        if not SIGNATURE.startswith(signature):
            raise ValueError(f"{name} is not a trring file: it lacks the signature.")
        if version > VERSION:
            raise ValueError(
                f"{name} is newer than this trring: it has format version {version}, and "
                f"versions up to {VERSION} can be read. Upgrade trring."
            )
        self._size = end - start
        with self.blaming():
            require(version >= 2 or head == signature, "its version is invalid")
            read = index.read_version_2 if version == 2 else index.read_version_3
            entries, notes = read(file, start, end)
            self.arrays = {entry.name: CodedArray(**vars(entry), reader=self) for entry in entries}
            require(len(self.arrays) == len(entries), "two arrays have one name")
            self.notes = _notes(notes) if notes else {}

    @contextmanager
    def blaming(self) -> Iterator[None]:
        """Report any failure as damage to this file."""
        try:
            with blaming(self.name), np.errstate(all="ignore"):
                yield
        except ValueError as error:
            if isinstance(cause := error.__cause__, index.Truncated):
                raise ValueError(
                    f"{self.name} is truncated: it ends after {self._size:,} bytes, within a "
                    "record. Copy or download it again."
                ) from None
            if not isinstance(cause, TooLarge):
                raise
            remedy = "If you trust the file, raise max_bytes. Or slice the value that load returns"
            raise ValueError(f"{self.name} is too large: {cause}. {remedy}.") from None

    def payload(self, record: Record) -> bytes:
        """Read a block's bytes, and verify them."""
        with self._lock, self.blaming():
            return record.read(self._file)


def _notes(payload: bytes) -> dict[str, Any]:
    inflater = zlib.decompressobj()
    text = inflater.decompress(payload, MAX_NOTES_BYTES)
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
