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
    options = {"which": which, "method": draw.label("train", "train", "ring")}
    values, vectors = tr.eigsh(op, k, rtol=draw.rtol, max_rank=draw.cap(), **options)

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


def scaled_flow(matrix, vector):
    """Return ``exp(matrix) @ vector``, in steps so short that none overflows or loses digits."""
    steps = int(np.abs(matrix).sum(axis=0).max()) + 1
    term = step = np.eye(len(matrix), dtype=matrix.dtype)
    for order in range(1, 24):
        step = step + (term := term @ matrix / (steps * order))
    for _ in range(steps):
        vector = step @ vector
    return vector


@case("evolve", 4)
def evolve(draw):
    draw.shape = draw.label((3,), (2, 3), (2, 1, 3), (2, 3, 2, 2), (2,) * 5)
    kind, count = draw.label("open", "periodic", "periodic", "far"), len(draw.shape)
    pairs = [(k, (k + 1 + (kind == "far")) % count) for k in range(count - (kind == "open"))]
    matrices = [[draw.gaussian(n, n) / n for n in draw.shape] for _ in range(3)]
    terms = [(1, {k: matrices[0][k], j: matrices[1][j]}) for k, j in pairs if k != j]
    terms += [(draw.choice([0, 1, 3]), {k: matrices[2][k]}) for k in range(count)]
    if draw.label("general", "Hermitian") == "Hermitian":
        terms += [(c, {k: a.conj().T for k, a in factors.items()}) for c, factors in terms]
    op = tr.RingOperator(map(draw.array, tr.RingOperator.from_terms(draw.shape, terms).cores))
    t = draw.label(0.1, 1.0) * draw.label(
        *[-1, 1j, 1j, 0.6 - 0.8j][: 4 if draw.dtype.kind == "c" else 1]
    )
    # Below these, steps of fourth order take long, and rounding adds up over them.
    draw.rtol = max(draw.rtol or 1e-3, 1e-7, 100 * draw.eps)
    x, method = draw.ring(most=2), draw.label("auto", "auto", "tdvp")
    result = tr.evolve(op, x, t, rtol=draw.rtol, method=method, max_rank=draw.cap())
    return result, scaled_flow(t * expanded(op), expanded(x).ravel()).reshape(draw.shape)


@case("TensorRing.apply_gate", 30)
def apply_gate(draw):
    ring = draw.ring(most=3)
    axes = draw.rng.permutation(ring.ndim)[: draw.label(1, 2, 2, 3)].tolist()
    lengths = [draw.shape[k] for k in axes]
    gate = draw.array(draw.gaussian(math.prod(lengths), math.prod(lengths)))
    result = ring.apply_gate(gate, axes, rtol=draw.rtol, max_rank=draw.cap())
    image = np.tensordot(
        precise(gate).reshape(lengths * 2), expanded(ring), (range(len(axes), 2 * len(axes)), axes)
    )
    return result, np.moveaxis(image, range(len(axes)), axes)
