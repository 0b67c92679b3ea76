"""Writing a coded file: named arrays in blocks, an index of them, and notes."""

import itertools
import json
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

from trring._base.progress import Report, silent
from trring._check.tally import Tally
from trring._codec.format.layout import Layout
from trring._codec.search.arrays import Blocks, encode_array
from trring._codec.search.bounds import Request
from trring._codec.search.chunking import by_position
from trring._codec.search.source import Measured
from trring._files.native.coded import MAX_NOTES_BYTES, CodedArray
from trring._files.native.index import HEAD_BYTES, Entry, Record, head_and_index


class Added(NamedTuple):
    """What coding has learnt of an array: its errors, and the marks that nothing declares."""

    measured: Measured
    far: Mapping[Any, int]


class Writer:
    """Adds arrays to a file that can seek. Any JSON that is put in ``notes`` is written last."""

    def __init__(self, file: BinaryIO) -> None:
        self.notes: dict[str, Any] = {}
        self._file, self._start = file, file.tell()
        self._entries: dict[str, tuple[Entry, Tally]] = {}
        self._end = self._start + file.write(bytes(HEAD_BYTES))

    def add(self, name: str, x: Any, request: Request, report: Report = silent) -> Added:
        """Code what `encode` takes, but for labels. ``Request(rtol=0)`` keeps it exactly."""
        layout, blocks, far = encode_array(x, request, report)
        parts = list[Measured]()
        records = self._write(_noting(blocks, parts, report))
        whole = Measured.total(parts)
        self._list(name, layout, records, request.bounds, whole.tally)
        return Added(whole, far)

    def copy(self, array: CodedArray, name: str | None = None, tally: Tally | None = None) -> None:
        """Take over the blocks of an array in another file."""
        records = self._write(map(array.reader.payload, array.records))
        name = array.name if name is None else name
        self._list(name, array.layout, records, array.bounds, tally or array.full_tally())

    def extend(
        self, array: CodedArray, axis: int, x: Any, request: Request, report: Report = silent
    ) -> Added:
        """Take over an array's blocks, and code further entries that follow along an axis."""
        old = array.layout
        wanted = by_position(request.chunks or {}, None, len(old.chunks))
        chunks = tuple(wanted[k] if k == axis else own for k, own in enumerate(old.chunks))
        new, blocks, far = encode_array(x, replace(request, chunks=chunks), report)
        parts = list[Measured]()
        sources = map(array.reader.payload, array.records), _noting(blocks, parts, report)
        runs = [math.prod(layout.grid[axis:]) for layout in (old, new)]
        turns = list(zip(sources, runs, strict=True)) * math.prod(old.grid[:axis])
        records = self._write(itertools.chain(*itertools.starmap(itertools.islice, turns)))
        chunks = tuple(own + new.chunks[k] * (k == axis) for k, own in enumerate(old.chunks))
        layout, whole = (
            Layout(chunks, old.dtype, old.is_masked or new.is_masked),
            Measured.total(parts),
        )
        tally = Tally.total([array.full_tally(), whole.tally])
        self._list(array.name, layout, records, loosest(array.bounds, request.bounds), tally)
        return Added(whole, far)

    def close(self) -> None:
        """Write the index. This may be done again, with other notes."""
        text = json.dumps(self.notes, separators=(",", ":"), allow_nan=False).encode()
        if len(text) > MAX_NOTES_BYTES:
            raise ValueError(f"The labels take {len(text):,} bytes, above the limit of 64 MiB.")
        notes = zlib.compress(text, 9) if self.notes else b""
        head, index = head_and_index(list(self._entries.values()), notes)
        self._file.seek(self._start)
        self._file.write(head)
        self._file.seek(self._end)
        self._file.write(index)
        self._file.truncate()

    def _write(self, blocks: Iterable[bytes]) -> list[Record]:
        records = []
        for data in blocks:
            records.append(Record(self._end, len(data), zlib.crc32(data)))
            self._end += self._file.write(data)
        return records

    def _list(
        self,
        name: str,
        layout: Layout,
        records: list[Record],
        bounds: Mapping[str, float],
        tally: Tally,
    ) -> None:
        if name in self._entries:
            raise ValueError(f"The file has an array named {name!r} already.")
        self._entries[name] = Entry(name, layout, records, tally.errors, bounds, tally), tally


def loosest(first: Mapping[str, float], second: Mapping[str, float]) -> dict[str, float]:
    """Return the bounds that hold for two parts together. A part that lost nothing meets any."""
    if 0 in first.values() or 0 in second.values():
        return dict(second if 0 in first.values() else first)
    return {name: max(bound, second[name]) for name, bound in first.items() if name in second}


def _noting(blocks: Blocks, parts: list[Measured], report: Report) -> Iterator[bytes]:
    nbytes = 0
    for data, measured in blocks:
        parts.append(measured)
        error = Measured.total(parts).tally.errors.relative if len(parts) < 64 else math.nan
        report(nbytes := nbytes + len(data), error)
        yield data


@contextmanager
def writing(file: BinaryIO) -> Iterator[Writer]:
    """Write a coded file."""
    yield (writer := Writer(file))
    writer.close()
