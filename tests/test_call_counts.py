"""Array calls and reads by the host set the time on a GPU, so they must not grow unnoticed."""

import collections

import pytest

import trring as tr
from support import Place
from workloads import f4, sample

READS = {"numpy", "item", "tolist", "__bool__", "__float__", "__int__", "__complex__", "__index__"}
#: Each call, on an array of shape 30⁴ or a ring of six cores, with its most array calls and reads.
CALLS = {
    "tr_svd": (lambda x, ring: tr.tr_svd(x, rtol=1e-6), 380, 7),
    "decompose": (lambda x, ring: tr.decompose(x, rtol=1e-6), 940, 29),
    "round": (lambda x, ring: ring.round(1e-6), 680, 8),
    "norm": (lambda x, ring: ring.norm(), 360, 0),
    "batch": (lambda x, ring: tr.decompose_batch(x, rtol=1e-6, shift=0, r0=1), 200, 8),
    "batch at ranks": (lambda x, ring: tr.decompose_batch(x, ranks=(1, 3, 3)), 110, 3),
}
#: The same for the fits, on shape 12⁴. Rounding steers them, so their limits leave more room.
FITS = {
    "optimize": (lambda x, ring: tr.decompose(x, rtol=1e-6, method="optimize"), 170_000, 1300),
    "compress": (lambda x, ring: tr.compress(x, rtol=1e-6), 100_000, 3800),
}


@pytest.mark.only("torch")
@pytest.mark.parametrize("name", CALLS | FITS)
def test_array_calls_and_host_reads(name, portable):
    import torch

    # The limits are for a CPU, even where a GPU is under test.
    on, counts = Place.named("torch", "cpu"), collections.Counter()

    class Counting(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            counts[function.__name__] += 1
            return function(*args, **kwargs or {})

    call, most_calls, most_reads = (CALLS | FITS)[name]
    x = on.array(sample(f4, 4, points=30 if name in CALLS else 12))
    ring = on.ring((8,) * 6, (1, 4, 4, 4, 4, 4))
    ring = ring + ring
    with Counting():
        call(x, ring)
    del counts["__get__"]  # Such as the shape.
    assert 0 < counts.total() <= most_calls
    assert sum(counts[read] for read in READS) <= most_reads
