"""Seeded inputs of the stress test, and their dense values by none of trring's code."""

import functools
import itertools
import math

import numpy as np

import trring as tr
from support import DTYPES, host

#: Shapes whose unfoldings lie just below and just above each size at which a kernel changes method.
THRESHOLD_SHAPES = [
    *[(32, 32), (25, 41), (48, 700), (49, 700), (32, 1024), (33, 1000), (8, 4100)],
    *[(680, 12), (700, 12), (820, 40), (1024, 16), (1025, 17), (3000, 6), (2, 9000)],
    *[(299, 310), (301, 320), (768, 770), (769, 772), (127, 130), (128, 129)],
    *[(31, 32, 33), (32, 32, 33), (1100, 3, 4), (4, 1100, 5), (5, 4, 1700), (2,) * 15, (6,) * 6],
]


def precise(array):
    """Widen an array: beyond double precision too, where the platform can and it is small."""
    array = host(array)
    is_small_double = np.finfo(array.dtype).bits > 32 and array.size < 5000
    return array * (np.longdouble(1) if is_small_double else np.float64(1))


def frobenius(array):
    scale = np.abs(array).max() or 1
    return scale * np.sqrt(np.sum(np.abs(array / scale) ** 2))


def contracted(tensors, output):
    """Contract (array, labels) pairs, always the two whose product is the smallest."""
    tensors = list(tensors)

    def product_size(pair):
        (a, one), (b, other) = (tensors[k] for k in pair)
        lengths = dict(zip([*one, *other], a.shape + b.shape, strict=True))
        return math.prod(lengths[label] for label in {*one} ^ {*other})

    while len(tensors) > 1:
        i, j = min(itertools.combinations(range(len(tensors)), 2), key=product_size)
        (b, other), (a, one) = tensors.pop(j), tensors.pop(i)
        shared = [label for label in one if label in other]
        axes = [one.index(s) for s in shared], [other.index(s) for s in shared]
        tensors.append((np.tensordot(a, b, axes), [s for s in one + other if s not in shared]))
    array, labels = tensors[0]
    return array.transpose([labels.index(label) for label in output])


def expanded(value):
    """Return the dense array of a ring, network, operator or batch."""
    if isinstance(value, tr.RingBatch):
        return np.stack([expanded(item) for item in value])
    cores = list(map(precise, value.cores))
    d = len(cores)
    if isinstance(value, tr.TensorNetwork):
        labels = [[k, *(pair for pair in value.edges if k in pair)] for k in range(d)]
        return contracted(zip(cores, labels, strict=True), range(d)).reshape(value.shape)
    modes = [[(side, k) for side in range(core.ndim - 2)] for k, core in enumerate(cores)]
    tensors = [(core, [k, *modes[k], k + 1]) for k, core in enumerate(cores)]
    array = contracted([*tensors, (np.eye(len(cores[0])), [0, d])], sorted(itertools.chain(*modes)))
    return array.reshape(value.shape)


class Inputs:
    """All random choices of one case. ``is_well_conditioned`` holds until one of them spoils it."""

    def __init__(self, seed, on):
        self.rng, self.on, self.labels = np.random.default_rng(seed), on, []
        self.dtype = np.dtype(self.choice(DTYPES))
        self.eps, self.bits = float(np.finfo(self.dtype).eps), np.finfo(self.dtype).maxexp
        self.rtol = float(f"{self.eps ** self.rng.uniform(0.02, 1):.2g}")
        self.rtol = self.choice([None, None, 0.0, *[self.rtol] * 17])
        self.shape = tuple(
            self.rng.choice([1, 2, 3, 3, 4, 5, 6], self.choice([1, 2, 3, 3, 4, 4, 5])).tolist()
        )
        self.is_well_conditioned, self.is_capped = True, False

    def choice(self, options):
        return options[self.rng.integers(len(options))]

    def label(self, *options):
        self.labels.append(chosen := self.choice(options))
        return chosen

    def array(self, values):
        return self.on.array(values, self.dtype)

    def gaussian(self, *shape):
        parts = self.rng.standard_normal((2, *shape))
        return parts[0] + 1j * parts[1] if self.dtype.kind == "c" else parts[0]

    def powers(self, count, share):
        """Draw numbers from a share of the dtype's range."""
        return 2.0 ** (self.bits * share * self.rng.uniform(-1, 1, count))

    def weights(self, count):
        """Draw singular values that fall steadily, drop off, or lie flat about the tolerance."""
        level = self.rtol or self.eps
        return self.choice(
            [
                np.ones(count),
                self.rng.uniform(0.01, 0.8) ** np.arange(count),
                np.geomspace(1, level / 10, count),
                np.append(1, level * self.rng.uniform(0.1, 1.1, count - 1)),
            ]
        )

    def cap(self):
        """Now and then, draw a limit on the ranks."""
        self.is_capped = bool(self.rtol) and self.rng.random() < 0.12
        return self.label(1, 2, 4) if self.is_capped else None

    def dense(self, *, large=0.0):
        """Draw an array of low rank along one axis, a ring, or a function, with some noise."""
        if self.rng.random() < large:
            self.shape = self.label(*THRESHOLD_SHAPES)
        shape, kind = self.shape, self.label("matrix", "matrix", "ring", "function", "sparse")
        if kind == "matrix":
            axis, rank = int(np.argmax(shape)), self.choice([1, 2, 5, 11, 14])
            rest = self.gaussian(rank, *np.delete(shape, axis))
            x = np.tensordot(self.gaussian(shape[axis], rank) * self.weights(rank), rest, 1)
            x = np.moveaxis(x, 0, axis)
        elif kind == "ring":
            x = expanded(tr.TensorRing(self.cores(shape))).astype(self.gaussian().dtype)
        elif kind == "function":
            total = sum(np.ix_(*(np.linspace(0, self.choice([1, 9]), n) for n in shape)))
            x = self.choice([np.cos(total**2), np.sqrt(total + 0.01), 0 * total + 0.3])
        else:
            x = self.gaussian(*shape) * (self.rng.random(shape) < 0.1)
        noise = self.choice([0, 0, 0.01, 0.5, 0.95, 1.5]) * (self.rtol or self.eps)
        x = x + noise * float(frobenius(x)) * self.gaussian(*shape) / math.sqrt(x.size)
        return x * self.choice([1, 1, self.powers(1, 0.8)[0]])

    def cores(self, shape, most=4, *, is_train=False):
        ranks = self.rng.integers(1, most + 1, len(shape)).tolist()
        ranks[0] = 1 if is_train else ranks[0]
        forms = zip(ranks, shape, np.roll(ranks, -1), strict=True)
        cores = [self.gaussian(*form) for form in forms]
        # One heavy index of every bond keeps the ring's terms from being small for its cores.
        return [core * self.weights(core.shape[2]) for core in cores]

    def regauged(self, cores, kind):
        """Put a matrix and its inverse on every bond."""
        for k, core in enumerate(cores):
            rank = len(core)
            if kind == "skew":
                left, right = (np.linalg.qr(self.gaussian(rank, rank))[0] for _ in range(2))
                gauge = left * np.geomspace(1, self.eps ** self.rng.uniform(0, 0.35), rank) @ right
            else:
                gauge = np.diag(
                    self.powers(rank, 0.15)
                    if kind == "diagonal"
                    else [self.powers(1, 0.3)[0]] * rank
                )
            cores[k] = np.tensordot(gauge, cores[k], 1)
            cores[k - 1] = cores[k - 1] @ np.linalg.inv(gauge)
        return cores

    def ring(self, shape=None, most=4, **options):
        """Draw a ring in some gauge, a sum of two, or a difference whose terms cancel."""

        def term(kind):
            cores = self.cores(shape or self.shape, most, **options)
            return tr.TensorRing(map(self.array, self.regauged(cores, kind) if kind else cores))

        gauge = self.label(None, None, None, "scalar", "diagonal", "diagonal", "skew")
        form = self.label("one", "one", "sum", "twice", "cancelling")
        # A ring of a few entries may cancel by chance.
        is_tiny = math.prod(shape or self.shape) < 8
        self.is_well_conditioned &= not (gauge == "skew" or form == "cancelling" or is_tiny)
        first = term(gauge)
        if form == "cancelling":
            return first + self.eps ** self.rng.uniform(0.1, 1) * term(None) - first
        return {"one": first, "sum": first + term(gauge), "twice": first + first}[form]

    def network(self):
        """Draw a ring as a network, or a random graph, perhaps with a node that has no axis."""
        if self.label("ring", "graph") == "ring":
            return tr.TensorNetwork.from_ring(self.ring(most=3))
        lengths = [*self.shape, *[1] * self.choice([0, 1])]
        pairs = itertools.combinations(range(len(lengths)), 2)
        ranks = {p: self.choice([2, 3]) for p in pairs if self.rng.random() < 2.2 / len(lengths)}
        gauges = {p: self.powers(r, self.choice([0, 0.08])) for p, r in ranks.items()}
        cores = []
        for k, length in enumerate(lengths):
            ends = [
                gauges[p] if k == p[0] else self.weights(r) / gauges[p]
                for p, r in ranks.items()
                if k in p
            ]
            pattern = functools.reduce(np.multiply.outer, ends, np.ones(length))
            cores.append(self.array(self.gaussian(*pattern.shape) * pattern))
        self.is_well_conditioned &= math.prod(self.shape) >= 8
        return tr.TensorNetwork(cores, list(ranks), ndim=len(self.shape))

    def operator(self):
        flat = self.ring([n * n for n in self.shape], most=2)
        xp, pairs = self.on.backend.xp, zip(flat.cores, self.shape, strict=True)
        return tr.RingOperator(xp.reshape(core, (core.shape[0], n, n, -1)) for core, n in pairs)
