"""A decoder of format versions 2 and 3, entry by entry, from docs/reference/formats.md."""

import bisect
import functools
import io
import itertools
import math
import struct
import zlib

import numpy as np

DTYPES = "f8 f4 f2 c16 c8 ? i1 i2 i4 i8 u1 u2 u4 u8".split()  # noqa: SIM905
MEANS = [(4 + k % 4) * 2 ** (k // 4) // 4 if k < 68 else (k - 60) * 2**14 for k in range(304)]
LIFTS = 0.443506852043971, 0.882911075530934, -0.052980118572961, -1.586134342059924


class Fields(io.BytesIO):
    def int(self):
        (byte,) = self.read(1)
        return byte if byte < 128 else byte - 128 + 128 * self.int()

    def ints(self, count):
        return [self.int() for _ in range(count)]

    def signed(self, count):
        return [-(n + 1) // 2 if n % 2 else n // 2 for n in self.ints(count)]

    def real(self):
        return struct.unpack("<d", self.read(8))[0]

    def packed(self, count):
        def bits():
            while True:
                yield from map(int, f"{self.read(1)[0]:08b}")

        def number(length):
            return sum(next(stream) << k for k in reversed(range(length)))

        stream, folded = bits(), []
        order = number(3) if count else 0
        for _ in range(count):
            length = order + sum(1 for _ in itertools.takewhile(lambda bit: not bit, stream))
            folded.append(2**length + number(length) - 2**order)
        return [-(n + 1) // 2 if n % 2 else n // 2 for n in folded]

    def sums(self, count):
        return list(itertools.accumulate(self.signed(count)))

    def list(self):
        return self.ints(self.int())

    def string(self):
        return self.read(self.int())

    def stored(self, dtype):
        method, data = self.int(), self.string()
        if method == 3:
            return np.frombuffer(data, dtype)[self.stored(np.dtype("u1"))]
        data = np.frombuffer(zlib.decompress(data) if method else data, np.uint8)
        return (data.reshape(dtype.itemsize, -1).T.ravel() if method == 2 else data).view(dtype)


def decode(data):
    """Return the arrays of a file by name, each as a masked array."""
    assert data[:4] == b"\x89TRR"
    arrays = {}
    for name, dtype, shape, cuts, blocks in {2: records, 3: index}[data[4]](data):
        arrays[name] = x = np.ma.zeros(shape, dtype)
        spans = (itertools.starmap(slice, itertools.pairwise(own)) for own in cuts)
        for tile in itertools.product(*spans) if x.size else ():
            x[(*tile, ...)] = block(Fields(blocks()), x.data[(*tile, ...)].shape, dtype)
    return arrays


def index(data):
    start, blocks = int.from_bytes(data[5:11], "little"), io.BytesIO(data[11:])
    assert struct.pack("<I", zlib.crc32(data[:11] + data[start:-4])) == data[-4:]
    fields = Fields(Fields(data[start:]).string())

    def next_block():
        payload = blocks.read(fields.int())
        assert struct.pack("<I", zlib.crc32(payload)) == fields.read(4)
        return payload

    for _ in range(fields.int()):
        name, dtype = fields.string().decode(), np.dtype("<" + DTYPES[fields.int()])
        flags, shape, cuts = fields.int(), fields.list(), []
        for n in shape:
            runs = fields.list()
            cuts.append([0, *np.repeat(runs[::2], runs[1::2]).cumsum(dtype=int), n])
        for _ in range((flags // 4 % 16).bit_count()):
            float(fields.string())
        fields.ints(2)
        fields.read(24 if flags & 64 else 8)
        yield name, dtype, shape, cuts, next_block


def records(data):
    file, blocks, tag = Fields(data), [], 0
    file.read(5)
    while tag < 128:
        start, (tag,), record = file.tell(), file.read(1), Fields(file.string())
        assert struct.pack("<I", zlib.crc32(data[start : file.tell()])) == file.read(4)
        if tag % 128 == 1:
            blocks.append(record.read())
        elif tag % 128 == 2:
            name, dtype = record.string().decode(), np.dtype("<" + DTYPES[record.int()])
            _, shape = record.int(), record.list()
            cuts = [[*range(0, n, record.int() or n or 1), n] for n in shape]
            yield name, dtype, shape, cuts, lambda: blocks.pop(0)


def block(fields, shape, dtype):
    has_exceptions, rest = divmod(fields.int(), 32)
    mask = place(fields, shape) if rest % 2 else np.zeros(shape, bool)
    gaps = [(value, place(fields, shape)) for value in (fields.stored(dtype) if rest > 1 else ())]
    is_known = ~np.any([mask, *(where for _, where in gaps)], axis=0)
    if has_exceptions:
        where = place(fields, shape)
        gaps.append((fields.stored(dtype), where))
    if kind := fields.int():
        flags, (exponent,) = fields.int(), fields.signed(1)
        limits = fields.signed(2) if dtype.kind in "biu" else [-np.inf, np.inf]
        for k in (k for k in (0, 1) if flags & 8 << k):
            limits[k] = float(np.frombuffer(fields.read(dtype.itemsize), dtype)[0])
        signs = 1 - 2 * place(fields, shape) if flags & 32 else None
        x = (
            predicted(fields, is_known)
            if kind == 3
            else [tree, network][kind - 1](fields, shape, dtype)
        )
        x = (x + quantised(fields, shape, dtype) if flags & 2 else x) * 2.0**exponent
        x = x if signs is None else signs * np.exp(x)
        x = np.rint(x) if dtype.kind in "biu" else x
        x = (x if dtype.kind == "c" else x.clip(*limits)).astype(dtype)
    else:
        x = np.zeros(shape, dtype)
        x[is_known] = fields.stored(dtype)
    for value, where in gaps:
        x[where] = value
    assert not fields.read()
    return np.ma.array(x, mask=mask)


def predicted(fields, is_known):
    order, top, origin, step = (
        fields.ints(is_known.ndim),
        fields.int(),
        fields.real(),
        fields.real(),
    )
    turned = is_known.transpose(order)
    planes = turned.reshape(-1, *(1, *turned.shape)[-2:])
    near = [(0, 0, -1), (0, -1, 0), (0, -1, -1), (0, -1, 1), (0, 0, -2), (0, -2, 0)]
    near += [(-1, i, j) for i in (0, -1, 1) for j in (0, -1, 1) if len(planes) > 1]
    weights = np.reshape(fields.packed(4 * len(near)), (4, -1)).tolist()
    errors = (
        np.reshape(integers(fields, is_known), is_known.shape)
        .transpose(order)
        .reshape(planes.shape)
    )
    known, x = {}, np.zeros(planes.shape)
    for a, b, c in np.argwhere(planes).tolist():
        values = [known.get((a + i, b + j, c + k)) for i, j, k in near]
        first = next((value for value in values if value is not None), top // 2)
        row = weights[(None not in values[:6]) + 2 * (None not in values[6:])]
        total = sum(w * (v - first) for w, v in zip(row, values, strict=True) if v is not None)
        guess = min(max(first + (total + 512) // 1024, 0), top)
        x[a, b, c] = known[a, b, c] = min(max(guess + int(errors[a, b, c]), 0), top)
    return origin + step * x.reshape(turned.shape).transpose(np.argsort(order))


def place(fields, shape):
    own, axis = [n if fields.int() else 1 for n in shape], fields.int()
    bits = np.unpackbits(fields.stored(np.dtype("u1")))[: math.prod(own)].reshape(own)
    return np.broadcast_to((bits.cumsum(axis - 1) % 2 if axis else bits) == 1, shape)


def network(fields, shape, dtype):
    lengths, edges = [*shape, *[1] * fields.int()], {}
    for _ in range(fields.int()):
        u, v, rank = fields.ints(3)
        edges[u, v] = 2.0 ** (-np.array(fields.sums(rank)) / 2)
    labels = {pair: len(lengths) + k for k, pair in enumerate(edges)}
    operands = [each for pair in edges for each in (edges[pair], [labels[pair]])]
    for k, length in enumerate(lengths):
        own = [pair for pair in edges if k in pair]
        form = length, *(len(edges[pair]) for pair in own)
        core = tree(fields, form, dtype) if fields.int() else fields.stored(dtype).reshape(form)
        operands += [core, [k, *map(labels.get, own)]]
    return np.einsum(*operands, range(len(shape)), optimize=("greedy", 10**7))


def tree(fields, shape, dtype):
    lengths, bases = [], []
    for length in shape:
        later = fields.list()
        lengths += [length // math.prod(later), *later]
    factors = len(lengths)
    for name in range(factors, factors + fields.int()):
        legs, (transform, kept, count) = fields.list(), fields.ints(3)
        n = math.prod(lengths[leg] for leg in legs)
        is_used = np.add.outer(range(count), range(n)) < n
        directions = numbers(fields, is_used, dtype, float) if count else []
        bases.append((name, legs, n, transform, directions))
        lengths.append(kept)
    order = fields.list()
    x = quantised(fields, [lengths[leg] for leg in order], dtype)
    for name, legs, n, transform, directions in reversed(bases):
        x = np.moveaxis(x, order.index(name), 0) if name in order else x[None]
        columns = np.pad(x.reshape(len(x), -1), ((0, n - len(x)), (0, 0)))
        for j in reversed(range(len(directions))):
            if (v := directions[j, : n - j].copy()).any():
                v[0] += np.linalg.norm(v) * (v[0] / abs(v[0]) if v[0] else 1)
                columns[j:] -= 2 * np.outer(v, v.conj() @ columns[j:]) / np.vdot(v, v)
        order = [*legs, *(leg for leg in order if leg != name)]
        x = transformed(columns, transform).reshape([lengths[leg] for leg in order])
    return x.transpose(np.argsort(order)).reshape(shape)


def transformed(x, transform):
    if transform == 1:
        k = np.arange(n := len(x))
        return np.cos(np.pi * np.outer(k + 0.5, k) / n) * np.sqrt((2 - (k == 0)) / n) @ x
    for level in reversed(range(transform - 1)):
        if (t := -(-len(x) // 2**level)) > 1:
            half, gain = (t + 1) // 2, 1.149604398860241
            x[0:t:2], x[1:t:2] = x[:half] / gain, x[half:t] * gain
            for step, factor in enumerate(LIFTS):
                for k in range(step % 2, t, 2):
                    x[k] -= factor * (x[abs(k - 1)] + x[k + 1 if k + 1 < t else t - 2])
    return x


def quantised(fields, shape, dtype):
    step, offsets = fields.real(), [0, *fields.signed(3)]

    def value(q):
        return math.copysign(abs(q) + offsets[min(abs(q), 3)] / 64, q) * step

    return numbers(fields, np.ones(shape, bool), dtype, value)


def numbers(fields, is_used, dtype, value):
    """Read integers, in pairs if the dtype is complex, and give each its value."""
    is_used = np.stack([is_used] * 2, -1) if dtype.kind == "c" else is_used
    values = np.reshape([value(q) for q in integers(fields, is_used)], is_used.shape)
    return values @ [1, 1j] if dtype.kind == "c" else values


def integers(fields, is_used):
    if not (count := fields.int()):
        return [0] * is_used.size
    shape = [n for n in is_used.shape if n > 1] or [1]
    while len(shape) > 7:
        product, k = min((a * b, k) for k, (a, b) in enumerate(itertools.pairwise(shape)))
        shape[k : k + 2] = [product]
    first, tables = fields.int(), fields.sums(count)
    flags, floor, width = fields.int(), fields.int(), len(shape) + 3
    later, is_fine = divmod(flags % 16, 2)
    starts = [band_starts(n, is_fine) for n in shape]
    changes = iter((fields.packed if flags & 16 else fields.signed)(sum(map(len, starts))))
    levels = []
    for n, own in zip(shape, starts, strict=True):
        sums = list(itertools.accumulate(next(changes) for _ in own))
        levels.append([sums[bisect.bisect(own, i) - 1] for i in range(n)])
    weights = np.reshape((fields.packed if flags & 16 else fields.ints)(later * width), (-1, width))
    weights = [None, *(weights.cumsum(axis=0) if flags & 16 else weights).tolist()]
    words, state = np.frombuffer(fields.read(4 * fields.int()), "<u4").tolist(), 0

    strides = [math.prod(n + 1 for n in shape[k + 1 :]) for k in range(len(shape))]
    longest = [strides[k] for k in sorted(range(len(shape)), key=lambda k: -shape[k])[:3]]
    box = list(map(sum, itertools.product(*((-s, 0, s) for s in longest))))
    far = [side * s + offset for side in (-3, 3) for s in longest for offset in box]
    features, known = [*((-s, s) for s in strides), box, far], {}
    entries = []
    for index, used in zip(np.ndindex(*shape), is_used.flat, strict=True):
        prior = min(max(sum(row[i] for row, i in zip(levels, index, strict=True)), 0), 303)
        lattice = int(np.dot(index, range(1, 2 * len(shape), 2))) % (later + 1)
        entries.append(
            (int(np.dot(index, strides)), prior, lattice if used and prior >= floor else None)
        )

    def context(at, prior, w):
        if w is None:
            return prior // 2
        sums = (sum(known.get(at + offset, 0) for offset in offsets) for offsets in features)
        mean = sum(f * MEANS[level] for f, level in zip(sums, w[1:], strict=True) if level)
        return bisect.bisect(MEANS[2::2], MEANS[prior] * w[0] // 64 + mean)

    lattices = sorted(range(later + 1), key=lambda lattice: f"{lattice:03b}"[::-1])
    for lattice, w in zip(lattices, weights, strict=True):
        for c, at in sorted((context(at, p, w), at) for at, p, own in entries if own == lattice):
            while state < 2**32 and words:
                state = state * 2**32 + words.pop()
            ends, (state, r) = cumulative(tables[c - first]), divmod(state, 2**24)
            known[at] = t = bisect.bisect(ends, r) - 1
            state = state * (ends[t + 1] - ends[t]) + r - ends[t]
    assert (state, words) == (0, [])

    low_bits = {at: max(t // 4 - 1, 0) for at, t in sorted(known.items()) if t}
    length = len(low_bits) + sum(low_bits.values())
    bits = iter(np.unpackbits(np.frombuffer(fields.read(-(-length // 8)), "u1")).tolist())
    signs = {at: 1 - 2 * next(bits) for at in low_bits}
    sizes = {at: known[at] - 4 * b << b for at, b in low_bits.items()}
    for bit, (at, b) in itertools.product(range(62), low_bits.items()):
        sizes[at] += next(bits) << bit if bit < b else 0
    return [signs.get(at, 0) * sizes.get(at, 0) for at, _, _ in entries]


def band_starts(n, is_fine):
    halvings = itertools.product((2, 3)[: 1 + is_fine], range(2, n.bit_length() + 2))
    starts = {*range(8 if is_fine else 2), *(-(-k * n // 2**level) for k, level in halvings)}
    return sorted(start for start in starts if start < n)


@functools.cache
def cumulative(table):
    scale, tails = table // 8, [2**24 - 244]
    a, beta = [(1, 0), (2, 0), (3, 0), (5, 0), (2, 2), (3, 2), (3, 6), (6, 5)][table % 8]
    for t in range(1, 244):
        b = max(t // 4 - 1, 0)
        y = (8 * (t - 4 * b) - 3 * (b == 0)) * 2**20 // (8 + scale % 8)
        u = min(b + 10 - scale // 8, 16)
        y = min(y << u if u > 0 else y >> -u, 2**29)
        y = 2**46 // (2**16 + (y + beta * (y * y // 2**19)) // 2**a)
        for _ in range(a):
            y = y * y // 2**30
        tails.append(y * tails[0] // 2**30)
    return [0, *itertools.accumulate(1 + g - h for g, h in itertools.pairwise([*tails, 0]))]
