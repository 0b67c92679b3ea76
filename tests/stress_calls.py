"""One case for each public call that takes a tolerance. Each returns the result and its truth."""

import functools
import io
import math

import numpy as np

import trring as tr
from stress_inputs import contracted, expanded, frobenius, precise
from trring._codec.search.bounds import BOUNDS

#: By the name of the call, each case and how often it runs. Slow calls run less often.
CASES = {}
# The seconds that a search gets. It is the check that is under test, not the storage.
BRIEFLY = 0.02


def case(name, weight):
    return lambda function: CASES.setdefault(name, (function, weight))[0]


class Sliced:
    """An array that is read in blocks."""

    def __init__(self, values):
        self.shape, self.dtype, self._values = values.shape, values.dtype, values

    def __getitem__(self, tile):
        return self._values[tile]

    def __array__(self, dtype=None, copy=None):
        return self._values


def from_dense(draw, call, large=0.0, **options):
    x = draw.array(draw.dense(large=large))
    return call(x, rtol=draw.rtol, **options), precise(x)


@case("tr_svd", 160)
def tr_svd(draw):
    start = {"r0": draw.label(1, 1, 2, "balanced"), "shift": draw.label(0, 1, 2)}
    cap = draw.cap()
    return from_dense(draw, tr.tr_svd, 0.04, **start, max_rank=cap and max(cap, 2))


@case("decompose", 100)
def decompose(draw):
    method = draw.label(*["auto"] * 14, *["heuristic"] * 6, *["exhaustive"] * 3, "optimize")
    limit = BRIEFLY if method in ("optimize", "exhaustive") else None
    return from_dense(draw, tr.decompose, 0.05, method=method, max_rank=draw.cap(), max_time=limit)


@case("in blocks", 4)
def in_blocks(draw):
    draw.shape = draw.label((20, 18, 22), (2,) * 13, (90, 70), (9, 9, 9, 9))
    x, call = draw.dense().astype(draw.dtype), getattr(tr, draw.label("tr_svd", "decompose"))
    place = {"backend": draw.on.backend, "device": draw.on.device}
    memory = draw.label(1, 2, 5) * x.nbytes
    return call(Sliced(x), rtol=draw.rtol, max_memory=memory, **place), precise(x)


@case("compress", 6)
def compress(draw):
    return from_dense(draw, tr.compress, 0.05, max_rank=draw.cap(), max_time=2 * BRIEFLY)


@case("tr_als", 8)
def tr_als(draw):
    draw.rtol, draw.is_capped = draw.rtol or 0.1, True
    if draw.label("dense", "ring") == "dense":
        return from_dense(draw, functools.partial(tr.tr_als, ranks=2), max_sweeps=3)
    return tr.tr_als(ring := draw.ring(most=2), 2, rtol=draw.rtol, max_sweeps=3), expanded(ring)


@case("complete", 3)
def complete(draw):
    draw.rtol, draw.is_capped = draw.rtol or 0.1, True
    x, seen = draw.array(draw.dense()), draw.rng.random(draw.shape) < 0.9
    seen.flat[0] = True
    ring = tr.complete(x, seen, rtol=draw.rtol, max_time=BRIEFLY)
    return expanded(ring) * seen, precise(x) * seen


@case("interaction_ranks", 10)
def interaction_ranks(draw):
    """The best approximation of the first pair's unfolding, at its rank, meets the tolerance."""
    x = draw.array(draw.dense(large=0.02))
    matrix = precise(x).astype(complex).reshape(math.prod(draw.shape[:2]), -1)
    matrix = matrix / (frobenius(matrix) or 1)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    rank = tr.interaction_ranks(x, rtol=draw.rtol)[0]
    return matrix - left[:, rank:] * values[rank:] @ right[rank:], matrix


@case("decompose_batch", 30)
def decompose_batch(draw):
    xs = draw.array([draw.dense() for _ in range(draw.label(1, 3))])
    cap = draw.cap()
    start = {"r0": draw.label(1, 1, 2, None) if cap is None else 1, "shift": draw.label(0, 1)}
    return tr.decompose_batch(xs, rtol=draw.rtol, max_rank=cap, **start), precise(xs)


def batch_of(draw):
    xs = draw.array([draw.dense() for _ in range(draw.label(1, 3))])
    return tr.decompose_batch(xs, r0=draw.label(1, 2), shift=0)


@case("RingBatch.round", 25)
def round_batch(draw):
    return (batch := batch_of(draw)).round(draw.rtol, max_rank=draw.cap()), expanded(batch)


@case("RingBatch.delete_edge", 8)
def delete_batch_edge(draw):
    batch = batch_of(draw)
    bond = draw.label(*range(len(batch.cores)))
    return batch.delete_edge(bond, rtol=draw.rtol, max_rank=draw.cap()), expanded(batch)


@case("RingBatch.insert_edge", 8)
def insert_batch_edge(draw):
    batch, rank = batch_of(draw), draw.label(2, 3)
    return batch.insert_edge(rank, rtol=draw.rtol, max_rank=draw.cap()), expanded(batch)


@case("RingBatch.to_tt", 4)
def batch_to_tt(draw):
    return (batch := batch_of(draw)).to_tt(draw.rtol, max_rank=draw.cap()), expanded(batch)


@case("TensorRing.round", 200)
def round_ring(draw):
    is_wide = draw.rng.random() < 0.04
    draw.shape = draw.label((9, 10, 11), (40, 5, 6), (1100, 3)) if is_wide else draw.shape
    ring = draw.ring(most=14 if is_wide else 4)
    if draw.label(*["sweep"] * 40, "optimize") == "sweep":
        return ring.round(draw.rtol, max_rank=draw.cap()), expanded(ring)
    return ring.round(draw.rtol, method="optimize", max_time=BRIEFLY), expanded(ring)


@case("TensorRing.delete_edge", 45)
def delete_ring_edge(draw):
    ring = draw.ring()
    bond = draw.label(*range(ring.ndim))
    return ring.delete_edge(bond, rtol=draw.rtol, max_rank=draw.cap()), expanded(ring)


@case("TensorRing.insert_edge", 45)
def insert_ring_edge(draw):
    ring, rank = draw.ring(), draw.label(2, 3)
    return ring.insert_edge(rank, rtol=draw.rtol, max_rank=draw.cap()), expanded(ring)


@case("TensorRing.to_tt", 30)
def to_tt(draw):
    return (ring := draw.ring()).to_tt(draw.rtol, max_rank=draw.cap()), expanded(ring)


@case("from_tt", 25)
def from_tt(draw):
    return tr.from_tt((train := draw.ring(is_train=True)).cores, rtol=draw.rtol), expanded(train)


def columns(draw, count):
    """Draw a matrix for each axis, and weights. Its columns may be lopsided, or nearly equal."""
    kind = draw.label("plain", "plain", "lopsided", "collinear")
    draw.is_well_conditioned &= kind != "collinear" and math.prod(draw.shape) >= 8
    factors = [draw.gaussian(n, count) for n in draw.shape]
    if kind == "collinear":
        gap = draw.eps ** draw.rng.uniform(0.1, 0.8)
        return [f[:, :1] + gap * f for f in factors], (-1.0) ** np.arange(count)
    scales = draw.powers(count, 0.3 * (kind == "lopsided"))
    return [factors[0] * scales, *factors[1:]], draw.weights(count) / scales


@case("from_cp", 25)
def from_cp(draw):
    factors, weights = columns(draw, count := draw.label(*[1, 2, 3, 4, 6] * 4, 34))
    factors, weights = list(map(draw.array, factors)), draw.array(weights)
    terms = (
        functools.reduce(
            np.multiply.outer, (precise(f)[:, k] for f in factors), precise(weights)[k]
        )
        for k in range(count)
    )
    return tr.from_cp(factors, weights, rtol=draw.rtol, shift=draw.label(0, 1, None)), sum(terms)


@case("from_tucker", 25)
def from_tucker(draw):
    factors, weights = columns(draw, count := draw.label(1, 2, 3))
    d = len(factors)
    others = draw.gaussian(*[count] * (d - 1)) + draw.choice([0, 1]) * draw.gaussian(*[count] * d)
    core = draw.array(weights.reshape(-1, *[1] * (d - 1)) * others)
    factors = list(map(draw.array, factors))
    tensors = [(precise(factor), [k, d + k]) for k, factor in enumerate(factors)]
    truth = contracted([(precise(core), list(range(d, 2 * d))), *tensors], range(d))
    return tr.from_tucker(core, factors, rtol=draw.rtol), truth


@case("TensorNetwork.round", 30)
def round_network(draw):
    net, method = draw.network(), draw.label("messages", "cycles")
    return net.round(draw.rtol, method=method, max_rank=draw.cap()), expanded(net)


@case("TensorNetwork.insert_edge", 8)
def insert_network_edge(draw):
    draw.shape += (2,) * (len(draw.shape) == 1)
    net, pair = draw.network(), draw.rng.permutation(len(draw.shape))[:2].tolist()
    rank = draw.label(None, 2)
    return net.insert_edge(*pair, rank=rank, rtol=draw.rtol, max_rank=draw.cap()), expanded(net)


@case("TensorNetwork.delete_edge", 8)
def delete_network_edge(draw):
    draw.shape += (2,) * (len(draw.shape) == 1)
    net = draw.network()
    pair = draw.choice([*net.edges] or [(0, 1)])
    return net.delete_edge(*pair, rtol=draw.rtol, max_rank=draw.cap()), expanded(net)


@case("TensorNetwork.to_graph", 5)
def to_graph(draw):
    net, order = draw.network(), draw.rng.permutation(len(draw.shape) + 1).tolist()
    tree = [(node, draw.choice(order[:k])) for k, node in enumerate(order) if k]
    return net.to_graph(tree, rtol=draw.rtol, max_rank=draw.cap()), expanded(net)


@case("TensorNetwork.to_ring", 6)
def to_ring(draw):
    return (net := draw.network()).to_ring(draw.rtol, max_rank=draw.cap()), expanded(net)


@case("select_graph", 6)
def select_graph(draw):
    method = draw.label("moves", "greedy")
    options = {"method": method, "max_rank": draw.cap(), "max_time": 2 * BRIEFLY}
    if draw.label("dense", "network") == "dense":
        return from_dense(draw, tr.select_graph, 0.05, **options)
    net = draw.network()
    return tr.select_graph(net, rtol=draw.rtol, **options), expanded(net)


def small_operator(draw):
    draw.shape = tuple(min(n, 4) for n in draw.shape[:3])
    return draw.operator()


@case("RingOperator.round", 25)
def round_operator(draw):
    return (op := small_operator(draw)).round(draw.rtol, max_rank=draw.cap()), expanded(op)


@case("RingOperator.apply", 50)
def apply(draw):
    if draw.label("random", "random", "differences") == "random":
        op, x = small_operator(draw), draw.ring(most=2)
        draw.is_well_conditioned &= math.prod(draw.shape) >= 16
    else:
        shape, draw.is_well_conditioned = (draw.label(10, 60), 3), False
        op = tr.RingOperator(map(draw.array, tr.laplacian(shape, (1, 1e3)).cores))
        waves = (np.sin(np.linspace(0, np.pi, n + 2)[None, 1:-1, None]) for n in shape)
        x = tr.TensorRing(map(draw.array, waves))
    truth = (expanded(op) @ expanded(x).ravel()).reshape(x.shape)
    return op.apply(x, rtol=draw.rtol, max_rank=draw.cap()), truth


@case("RingOperator.from_dense", 15)
def operator_from_dense(draw):
    matrix = draw.array(expanded(small_operator(draw)))
    op = tr.RingOperator.from_dense(matrix, draw.shape, rtol=draw.rtol, max_rank=draw.cap())
    return op, precise(matrix)


def system(draw):
    draw.rtol, draw.shape = draw.rtol or 1e-3, tuple(min(n, 4) for n in draw.shape[:3])
    if draw.label("random", "shifted") == "random":
        return draw.operator()
    op = tr.laplacian(draw.shape) + draw.label(0, 1.5, -1) * tr.identity(draw.shape)
    return tr.RingOperator(map(draw.array, op.cores))


@case("solve", 5)
def solve(draw):
    op, rhs = system(draw), draw.ring(most=2)
    x = tr.solve(op, rhs, rtol=draw.rtol, max_sweeps=4)
    return expanded(op) @ expanded(x).ravel(), expanded(rhs).ravel()


@case("inverse", 3)
def inverse(draw):
    matrix = expanded(op := system(draw))
    return matrix @ expanded(tr.inverse(op, rtol=draw.rtol, max_sweeps=4)), np.eye(len(matrix))


@case("encode", 12)
def encode(draw):
    """The other bounds are set so that they imply the relative one."""
    draw.rtol, source = draw.rtol or 0.0, draw.label("dense", "dense", "blocks", "ring", "network")
    draw.shape = draw.label((20, 18, 22), (2,) * 13, (90, 70)) if source == "blocks" else draw.shape
    is_dense = source in ("dense", "blocks")
    x = draw.array(draw.dense(large=0.02)) if is_dense else getattr(draw, source)()
    truth, bound = precise(x) if is_dense else expanded(x), draw.label(*BOUNDS[: 3 + is_dense])
    rms = float(frobenius(truth)) / math.sqrt(truth.size)
    options = {
        bound: draw.rtol * (rms if bound in ("rmse", "max_error") else 1),
        "max_time": BRIEFLY,
    }
    options |= {"effort": draw.label(*["default"] * 7, "high"), "max_memory": 1e5}
    options |= draw.label({}, {}, {"keep": [0]}, {"chunks": {0: 7}}) if is_dense else {}
    data = tr.encode(x, **options)
    if draw.label("decode", "load") == "load":
        return tr.load(io.BytesIO(data), backend=draw.on.backend, device=draw.on.device), truth
    return precise(tr.decode(data)), truth
