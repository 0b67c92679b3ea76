"""Damage the saved files under valid checksums. Run as `python tests/fuzz.py SECONDS [SEED]`."""

import contextlib
import io
import struct
import sys
import time
import warnings
import zlib
from pathlib import Path

import numpy as np

import trring as tr
from reference_decoder import Fields
from trring._codec.format.fields import FieldWriter
from trring._files.native import coded

LIMIT = {"max_bytes": 2**20}


def _string(payload):
    (fields := FieldWriter()).string(payload)
    return bytes(fields)


def _records(data):
    file = Fields(data[5:])
    while tag := file.read(1):
        yield tag, file.string()
        file.read(4)


def parts_of(data):
    """Return what the checksums cover: the records of version 2, or the blocks and the index."""
    if data[4] == 2:
        return [payload for _, payload in _records(data)]
    with coded.reading(io.BytesIO(data)) as reader:
        records = [record for array in reader.arrays.values() for record in array.records]
        index = Fields(data[int.from_bytes(data[5:11], "little") :]).string()
        return [*map(reader.payload, records), index]


def resealed(data, parts):
    """Make a file like another one from new parts, with checksums that hold."""
    if data[4] == 2:
        pairs = zip(_records(data), parts, strict=True)
        records = (tag + _string(part) for (tag, _), part in pairs)
        return data[:5] + b"".join(r + struct.pack("<I", zlib.crc32(r)) for r in records)

    def listed(block):
        return _string(block)[: -len(block) or None] + struct.pack("<I", zlib.crc32(block))

    *blocks, index = map(bytes, parts)
    for old, new in zip(parts_of(data), blocks, strict=False):
        index = index.replace(listed(old), listed(new))
    head = data[:5] + (11 + sum(map(len, blocks))).to_bytes(6, "little")
    checksum = struct.pack("<I", zlib.crc32(head + _string(index)))
    return head + b"".join(blocks) + _string(index) + checksum


def fuzz(data, rng, trials):
    """Read damaged copies, and count those that are refused. Any other failure is raised."""
    whole, decoded = parts_of(data), 0
    for trial in range(trials):
        parts = list(map(bytearray, whole))
        part = parts[rng.integers(len(parts))]
        for _ in range(rng.geometric(0.7)):
            k = int(len(part) * rng.random() ** rng.choice([1, 3]))
            part[k : k + 1] = [rng.bytes(1), b"", b"\xff\xff\xff\x7f", b"\0"][rng.integers(4)]
        damaged = resealed(data, parts)
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            if trial % 2:
                tr.load(io.BytesIO(damaged), **LIMIT)
            else:
                tr.decode(damaged, labels=False, **LIMIT)
            decoded += 1
    return trials - decoded


def main(seconds, seed=0):
    files = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("samples/*/*.trr"))]
    rng, end, trials, refused = np.random.default_rng(seed), time.monotonic() + seconds, 0, 0
    while time.monotonic() < end:
        refused += sum(fuzz(data, rng, 10) for data in files)
        trials += 10 * len(files)
    print(f"{trials:,} damaged files: {refused:,} were refused, and the others were read.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
