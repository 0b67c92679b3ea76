"""Print a hash of the result of each entry point, to show that a refactoring changes no bit.

The hashes depend on the machine and its threads. Compare two runs on the same one.
"""

import hashlib
import warnings

import numpy as np

import trring as tr
from workloads import f1, planted, sample


class Sliced:
    """An array that is read in blocks."""

    def __init__(self, x):
        self.shape, self.dtype, self._x = x.shape, x.dtype, x

    def __getitem__(self, tile):
        return self._x[tile]

    def __array__(self, dtype=None, copy=None):
        return self._x


def calls(dtype):
    rng = np.random.default_rng(0)
    smooth, ring_like = sample(f1, 5, points=9).astype(dtype), planted((6,) * 4, (2, 3, 2, 3))
    noisy = (ring_like + 0.3 * rng.standard_normal(ring_like.shape)).astype(dtype)
    signal = np.sin(np.linspace(0, 9, 2**14) ** 2).reshape((2,) * 14).astype(dtype)
    a, b = (tr.random_ring((5, 6, 4, 5), (2, 3, 4, 3), seed=s, dtype=dtype) for s in (0, 1))
    total, factors = a + 0.01 * b + a, [rng.random((6, 4)).astype(dtype) for _ in range(4)]
    net, op = tr.TensorNetwork.from_ring(total), tr.laplacian(a.shape, dtype=dtype)
    seen, index = rng.random(noisy.shape) < 0.6, rng.integers(4, size=(9, 4))
    batch = tr.decompose_batch(smooth, rtol=1e-4)
    chain = tr.laplacian((3, 4, 5, 6, 7), dtype=dtype)
    methods = "auto", "exhaustive", "heuristic"
    return {
        "tr_svd": lambda: [tr.tr_svd(smooth, rtol=1e-4, r0=2), tr.tr_svd(smooth, ranks=3, shift=1)],
        "decompose": lambda: [tr.decompose(smooth, rtol=1e-4, method=m) for m in methods],
        "capped": lambda: [tr.decompose(noisy, rtol=0.1, max_rank=4), total.round(max_rank=2)],
        "optimize": lambda: [tr.decompose(noisy, rtol=0.1, method="optimize")],
        "in blocks": lambda: [
            call(Sliced(x), rtol=1e-3, max_memory=2 * x.nbytes)
            for call in (tr.decompose, tr.tr_svd)
            for x in (smooth, signal)
        ],
        "interaction_ranks": lambda: [np.array(tr.interaction_ranks(smooth, rtol=1e-3))],
        "tr_als": lambda: [tr.tr_als(noisy, 3), tr.tr_als(total, 2, init=b)],
        "complete": lambda: [tr.complete(noisy, seen), tr.complete(noisy, seen, ranks=2)],
        "evaluation": lambda: [a.full(), a.entries(index), a[1, :, 1:3], a.sum(1), a.norm()],
        "arithmetic": lambda: [a * b - 2 * a + 1, tr.vdot(a, b), a.mode_product(factors[0].T, 1)],
        "round": lambda: [total.round(0.05), total.round(), total.round(ranks=3)],
        "round, optimize": lambda: [total.round(0.05, method="optimize")],
        "edges": lambda: [total.to_tt(1e-3), total.insert_edge(2), a.to_tt().delete_edge(2)],
        "conversions": lambda: [
            tr.from_cp(factors, rtol=1e-3),
            tr.from_tt(a.to_tt().cores),
            tr.from_tucker(noisy[:4, :4, :4, :4], factors, rtol=0.1),
        ],
        "network": lambda: [net.full(), net.norm(), net.entries(index), net.round(0.05)],
        "network edges": lambda: [
            net.delete_edge(0, 1, rtol=0.05),
            net.insert_edge(0, 2, rtol=0.05),
            net.to_graph([(k, 4) for k in range(4)], rtol=0.05).to_ring(1e-3),
        ],
        "select_graph": lambda: [tr.select_graph(x, rtol=0.05) for x in (total, smooth)],
        "compress": lambda: [tr.compress(noisy[:4, :4, :4, :4], rtol=0.2)],
        "batch": lambda: [batch, batch.round(0.01), batch.round(ranks=2), batch.norm()],
        "operator": lambda: [op @ a, op.apply(a, rtol=1e-3), (op + op).round(), op.full()],
        "from_dense": lambda: [tr.RingOperator.from_dense(op.full(), a.shape, rtol=1e-3)],
        "solve": lambda: [tr.solve(op, a, rtol=1e-3), tr.inverse(op, rtol=0.05)],
        "eigsh": lambda: [tr.eigsh(-x, 2, rtol=1e-3)[1][0] for x in (op, chain)],
        "array methods": lambda: [total.reshape((10, 3, 20)), total.transpose((0, 2, 1, 3))],
        "multiply": lambda: [tr.multiply(a, b, rtol=1e-3)],
        "cross": lambda: [tr.cross(lambda at: smooth[tuple(at.T)], smooth.shape, rtol=1e-3)],
        "encode": lambda: [
            np.frombuffer(tr.encode(x, **bound), np.uint8)
            for x in (smooth, total)
            for bound in ({"rtol": 1e-3}, {"max_error": 1e-2})
        ],
        "relative_error": lambda: [np.array([tr.relative_error(x, a) for x in (b, net)])],
    }


def fingerprint(results):
    digest = hashlib.sha256()
    for result in results:
        for array in map(np.asarray, getattr(result, "cores", [result])):
            digest.update(str(array.shape).encode() + array.tobytes())
    return digest.hexdigest()[:12]


if __name__ == "__main__":
    warnings.simplefilter("ignore", tr.ToleranceWarning)
    tables = calls("float64"), calls("complex64")
    for name in tables[0]:
        print(f"{name:20}", *(fingerprint(table[name]()) for table in tables), flush=True)
