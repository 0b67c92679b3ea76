"""The stress cases of sampled functions, products and changes of shape."""

import math

import numpy as np

import trring as tr
from families import FAMILIES
from stress_calls import case
from stress_inputs import expanded, precise
from support import host


def sampling_options(draw):
    return {"rtol": draw.rtol, "method": draw.label("auto", "train"), "max_rank": draw.cap()}


@case("cross", 12)
def cross(draw):
    if draw.rng.random() < 0.4:
        draw.shape = draw.label((32, 16, 16), (30, 40, 50), (2,) * 16, (200, 300), (8,) * 5)
        # Samples cannot promise to find the few entries of a sparse array, or the norm of noise.
        x = expanded(tr.TensorRing(draw.cores(draw.shape, 2)))
    else:
        x = draw.dense()
    x = x.astype(draw.dtype)
    place = {"backend": draw.on.backend, "device": draw.on.device}
    ring = tr.cross(lambda i: draw.array(x[*host(i).T]), x.shape, **sampling_options(draw), **place)
    return ring, precise(x)


@case("elementwise", 8)
def elementwise(draw):
    a, b = draw.ring(most=2), draw.ring(most=2)
    ring = tr.elementwise(lambda x, y: x * x + 2 * y, a, b, **sampling_options(draw))
    return ring, expanded(a) ** 2 + 2 * expanded(b)


@case("integrate", 2)
def integrate(draw):
    """Given rules make the integral a sum, which has to be well conditioned."""
    x = np.abs(draw.dense())
    x = x.astype(draw.dtype).reshape(*x.shape, 1)
    rules = [(np.arange(n), draw.rng.random(n) + 0.1) for n in x.shape[:-1]]
    place = {"backend": draw.on.backend, "device": draw.on.device}
    value = tr.integrate(
        lambda p: draw.array(x[*host(p).astype(int).T]), rules, rtol=draw.rtol, **place
    )
    truth = precise(x)
    for _, weights in rules:
        truth = np.tensordot(weights, truth, 1)
    return precise(value), truth


@case("hidden features", 1)
def hidden_features(draw):
    problem = FAMILIES[draw.label("mixture", "mixture", "quantics_mixture", "double_well")](
        draw.rng
    )
    draw.rtol, draw.dtype = problem.rtol, "float64"
    ring = tr.cross(problem.function, problem.shape, rtol=problem.rtol, method="train")
    return np.array([1 + problem.error(ring)]), np.ones(1)


@case("multiply", 50)
def multiply(draw):
    is_wide = draw.rng.random() < 0.1
    draw.shape = draw.label((2,) * 13, (5,) * 5, (30, 4, 30)) if is_wide else draw.shape
    a, b = (draw.ring(most=7 if is_wide else 3, is_train=is_wide) for _ in range(2))
    return tr.multiply(a, b, rtol=draw.rtol, max_rank=draw.cap()), expanded(a) * expanded(b)


@case("TensorRing.reshape", 30)
def reshape(draw):
    ring, shape = draw.ring(), [1] * draw.label(1, 2, 3, 5)
    for prime in (2, 3, 5):
        while ring.size % (prime * math.prod(shape)) == 0:
            shape[draw.rng.integers(len(shape))] *= prime
    return ring.reshape(shape, rtol=draw.rtol, max_rank=draw.cap()), expanded(ring).reshape(shape)


@case("TensorRing.transpose", 30)
def transpose(draw):
    # Every order of three axes is a rotation or a reflection.
    draw.shape = (*draw.shape, 3, 2, 2)[: max(len(draw.shape), 4)]
    ring = draw.ring(most=3)
    axes = list(range(ring.ndim))
    # Those only reorder the cores, and so are more exact than the reference.
    while {*np.diff(axes) % ring.ndim} in ({1}, {ring.ndim - 1}):
        axes = draw.rng.permutation(ring.ndim).tolist()
    moved = ring.transpose(axes, rtol=draw.rtol, max_rank=draw.cap())
    return moved, np.transpose(expanded(ring), axes)
