"""The stress test's cases for eigenpairs and the Fourier transform."""

import functools
import math

import numpy as np

import trring as tr
from stress_calls import case, system
from stress_inputs import expanded, frobenius, precise


@case("eigsh", 5)
def eigsh(draw):
    """Return a pair of arrays whose relative distance is the worst residual or error of a value."""
    half = system(draw)
    matrix = expanded(op := half + half.adjoint())
    # The sum may cancel, and a vector of the dtype cannot have a residual of a few units.
    draw.is_well_conditioned &= frobenius(matrix) > 0.5 * frobenius(expanded(half))
    k, which = min(draw.label(1, 1, 2, 4), len(matrix)), draw.label("SA", "LA")
    values, vectors = tr.eigsh(op, k, rtol=draw.rtol, which=which, max_rank=draw.cap())

    values, columns = precise(values), np.stack([expanded(x).ravel() for x in vectors], axis=1)
    scale = max(frobenius(matrix) / math.sqrt(len(matrix)), np.abs(values).max()) or 1
    exact = np.linalg.eigvalsh((matrix / scale).astype(complex))
    errors = [
        *map(frobenius, (matrix @ columns - columns * values).T / scale),
        *np.abs(values / scale - (exact[:k] if which == "SA" else exact[-k:])),
        *np.abs(columns.conj().T @ columns - np.eye(k)).ravel(),
    ]
    return np.array([1, np.max(errors)]), np.array([1, 0])


@case("QuanticsGrid.fourier", 5)
def fourier(draw):
    bits = draw.label((1,), (4,), (7,), (8,), (3, 4), (2, 2, 3))
    draw.shape, draw.dtype = (2,) * sum(bits), np.result_type(draw.dtype, np.complex64)
    place = {"dtype": draw.dtype.name, "backend": draw.on.backend, "device": draw.on.device}
    grid = tr.QuanticsGrid([(0, 1)] * len(bits), bits)
    op = grid.fourier(rtol=draw.rtol, max_rank=draw.cap(), **place)
    factors = []
    for count in bits:
        reversal = np.arange(2**count).reshape((2,) * count).transpose().ravel()
        factors.append(np.fft.fft(np.eye(2**count), norm="ortho")[reversal])
    return op, functools.reduce(np.kron, factors)
