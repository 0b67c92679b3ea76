"""``trring demo``: a train against a ring, on a function whose first and last axes are coupled."""

import time
from collections.abc import Callable

import numpy as np

from trring._api.decompose import decompose
from trring._api.error import relative_error
from trring._api.tr_svd import tr_svd
from trring._ring.ring import TensorRing

_POINTS = 20
_RTOL = 1e-10


def demo() -> None:
    """Compress the function both ways, and print the ranks, storage, measured error and time."""
    a, b, c, d, e = np.meshgrid(*[np.linspace(0, 1, _POINTS)] * 5, indexing="ij", sparse=True)
    x = np.exp(np.cos(a * e + b + c + d))
    print(
        f"exp(cos(ae + b + c + d)) on a grid of {_POINTS}^5 = {x.size:,} points, rtol {_RTOL:g}\n"
    )
    print(f"{'':6}{'ranks':24}{'storage':>9}{'error':>10}{'time':>9}")

    storage = {}
    methods: dict[str, Callable[..., TensorRing]] = {"train": tr_svd, "ring": decompose}
    for name, compress in methods.items():
        start = time.perf_counter()
        ring = compress(x, rtol=_RTOL)
        seconds = time.perf_counter() - start
        storage[name], error = ring.storage, relative_error(ring, x)
        print(f"{name:6}{ring.ranks!s:24}{ring.storage:>9,}{error:>10.1e}{seconds:>7.2f} s")
    print(
        f"\nThe ring is {storage['train'] / storage['ring']:.0f} times smaller than the train, "
        f"and {x.size / storage['ring']:,.0f} times smaller than the array."
    )
