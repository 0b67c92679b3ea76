"""Matrices of the kinds, sizes and layouts on which a compiled kernel might go wrong."""

import numpy as np

from support import gaussian

#: On both sides of every vector width, from two doubles to sixteen floats.
SIZES = [1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 33]


def with_values(values, rows, columns, dtype="float64", seed=0):
    left, right = (
        np.linalg.qr(gaussian((n, len(values)), np.result_type(dtype, "f8"), (seed, k)))[0]
        for k, n in enumerate((rows, columns))
    )
    return (left * values @ right.T).astype(dtype)


def _of_spectrum(values):
    return lambda rows, columns, dtype, seed: with_values(
        values(min(rows, columns), np.finfo(dtype)), rows, columns, dtype, seed
    )


def _scaled(power):
    def make(rows, columns, dtype, seed):
        return gaussian((rows, columns), dtype, seed) * 2.0 ** int(power * np.finfo(dtype).maxexp)

    return make


def _graded_rows(rows, columns, dtype, seed):
    weights = np.finfo(dtype).eps ** np.linspace(0, -2, rows, dtype=np.finfo(dtype).dtype)
    return gaussian((rows, columns), dtype, seed) * weights[:, None]


def _sparse(rows, columns, dtype, seed):
    matrix = gaussian((rows, columns), dtype, seed)
    return matrix * (np.random.default_rng(seed).random(matrix.shape) < 1.5 / max(rows, columns))


#: Each takes the rows, the columns, the dtype and a seed.
MODERATE = {
    "gaussian": _scaled(0),
    "zero": lambda rows, columns, dtype, seed: np.zeros((rows, columns), dtype),
    "constant": lambda rows, columns, dtype, seed: np.full((rows, columns), 0.7, dtype),
    "identity": lambda rows, columns, dtype, seed: np.eye(rows, columns, dtype=dtype),
    "shift": lambda rows, columns, dtype, seed: np.eye(rows, columns, 1, dtype=dtype),
    "sparse": _sparse,
    "deficient": _of_spectrum(lambda n, limits: np.arange(n) < (n + 2) // 3),
    "graded": _of_spectrum(lambda n, limits: float(limits.eps) ** np.linspace(0, 1.5, n)),
    "graded rows": _graded_rows,
    "clustered": _of_spectrum(lambda n, limits: 1 + np.arange(n) % 2 + np.arange(n) * limits.eps),
}
KINDS = MODERATE | {"tiny": _scaled(-0.75), "huge": _scaled(0.9)}


def _unaligned(array):
    memory = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    memory[...] = array
    return memory


def _strided(array):
    memory = np.full([3 * length for length in array.shape], np.nan, array.dtype)
    (view := memory[(slice(1, None, 3),) * array.ndim])[...] = array
    return view


def _padded(array):
    memory = np.pad(array, 1, constant_values=np.nan)
    return memory[(slice(1, -1),) * array.ndim]


#: Each returns the same values, laid out otherwise. Whatever lies between them is NaN.
LAYOUTS = [
    np.ascontiguousarray,
    np.asfortranarray,
    lambda array: np.flip(np.flip(array).copy()),
    _unaligned,
    _strided,
    _padded,
    lambda array: _padded(array.mT).mT if array.ndim > 1 else array,
]


def cases(shapes, dtype, kinds=KINDS):
    """Yield a matrix of each shape and kind. The layouts take turns."""
    for seed, shape in enumerate(shapes):
        for turn, make in enumerate(kinds.values(), seed):
            yield LAYOUTS[turn % len(LAYOUTS)](make(*shape, dtype, seed))


def unit(matrix):
    """Return a matrix in double precision with entries up to 1, and what it was divided by."""
    wide = np.array(matrix, np.result_type(matrix.dtype, "f8"))
    scale = np.abs(wide).max() or 1.0
    return wide / scale, scale
