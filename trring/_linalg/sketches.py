"""Cheap guesses at the column space and rank of a matrix. No error bound rests on them."""

import math

import numpy as np

import trring_backends as backends
from trring._base.arrays import (
    adjoint,
    fused,
    like,
    namespace,
    smallest_rank,
    spans,
    tails,
    take,
    to_host,
)
from trring._kernels.factorizations import singular_pairs, triangle
from trring._kernels.products import product, project
from trring._linalg.spectrum import exact_spectrum
from trring_backends import Array, Backend

_SAMPLES_PER_ROW = 8
_FIRST_SKETCH = 24
# Columns of a sketch over which its error is averaged. They also serve as its oversampling.
_WINDOW = 4
# Past this share of the rows, a sketch costs more than the Gram matrix that it avoids.
_WIDEST_SKETCH = 0.6
# Below this share it is cheap enough to go on in the hope that a flat spectrum ends in a cliff.
_CHEAP_SKETCH = 1 / 8


def sampled_columns(matrix: Array, rng: np.random.Generator) -> Array:
    """Draw a few columns for each row."""
    rows, columns = matrix.shape
    chosen = rng.choice(columns, min(_SAMPLES_PER_ROW * rows, columns), replace=False)
    return take(matrix, np.sort(chosen), axis=1)


def sketched_frame(
    matrix: Array, goal: float, allowed: float, max_width: float, rng: np.random.Generator
) -> Array | None:
    """Return a narrow frame that probably misses less energy than ``goal``, or None.

    The frame spans random combinations of the columns. What each one adds to those before it, a
    diagonal entry of their QR factorisation, is an unbiased estimate of what those miss. If that
    levels off above the goal but within what is ``allowed``, the rest is taken for noise.
    """
    rows = matrix.shape[0]
    max_width = int(min(max_width, _WIDEST_SKETCH * rows))
    sketches: list[Array] = []
    width, wanted = 0, min(_FIRST_SKETCH, max_width)
    while width + _WINDOW < wanted:
        sketches.append(_random_combinations(matrix, wanted - width, rng))
        sketch = namespace(matrix).concat(sketches, axis=1)
        gains = _gains(triangle(namespace(sketch).matrix_transpose(sketch)))
        missed = np.convolve(to_host(gains) ** 2, np.full(_WINDOW, 1 / _WINDOW), mode="valid")
        if missed[-1] <= goal:
            return _range(sketch, goal)
        width = wanted

        # Extrapolate the decay over the later half of the sketch.
        half = len(missed) // 2
        decay = math.log(max(missed[half - 1] / missed[-1], 1.001)) / max(half, 1)
        forecast = width + math.log(missed[-1] / goal) / decay
        if forecast > 2 * max_width and missed[-1] < allowed:
            return _sharpen(matrix, sketch)
        if forecast > 2 * max_width and width >= _CHEAP_SKETCH * rows:
            break
        wanted = int(min(1.15 * forecast + 2 * _WINDOW, 3 * width, max_width))
    return None


def sketched_floor(matrix: Array, rank: int, seed: int) -> float:
    """Return what is almost surely less than the squared error of any matrix of this rank.

    On average, random combinations of the columns leave as much outside the matrix's best subspace
    as the columns do. Outside their own best subspace, a few more than ``rank`` leave far less.
    """
    wide, count = adjoint(matrix) if matrix.shape[0] > matrix.shape[1] else matrix, rank + _WINDOW
    sketch = _random_combinations(wide, count, np.random.default_rng(seed))
    return float(exact_spectrum(sketch).floors[rank]) / count


def _random_combinations(matrix: Array, count: int, rng: np.random.Generator) -> Array:
    step = max(backends.get(matrix).block_size(matrix) // max(count, 128), 1)
    total = 0
    for span in spans(matrix.shape[1], step):
        # Uniform bytes are far cheaper to draw than Gaussians, and mix as well.
        draws = np.frombuffer(rng.bytes((span.stop - span.start) * count), dtype=np.int8)
        total = total + product(matrix[:, span], like(matrix, draws.reshape(-1, count)))
    deviation_of_a_byte = 256 / math.sqrt(12)
    return total / deviation_of_a_byte


def _range(sketch: Array, goal: float) -> Array:
    """Return the leading vectors of a sketch, short of those that add less than ``goal``."""
    leading, values = singular_pairs(sketch)
    return leading(int(smallest_rank(tails(values**2), goal * sketch.shape[1])))


def _sharpen(matrix: Array, sketch: Array) -> Array:
    """Take one step of subspace iteration, which removes most of the noise from a sketch."""
    rows = _range(adjoint(project(_range(sketch, 0.0), matrix)), 0.0)
    return _range(product(matrix, rows), 0.0)


@fused
def _gains(backend: Backend, triangle: Array) -> Array:
    return backend.xp.abs(backend.xp.linalg.diagonal(triangle))
