"""Quantics grids, against plain grids, dense differences and NumPy's FFT."""

import functools
import itertools
import math
import pickle

import numpy as np
import poisson
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trring as tr
from rings import matrix_of, placed, uncompiled
from support import error, host, rounding

BOUNDS = [(-1.0, 2.0), (0.5, 0.75), (0.0, 7.0)]


@st.composite
def grids(draw):
    bits = draw(st.lists(st.integers(1, 4), min_size=1, max_size=3).filter(lambda b: sum(b) <= 7))
    order = draw(st.sampled_from(["sequential", "interleaved"]))
    return tr.QuanticsGrid(BOUNDS[: len(bits)], bits, order=order, interior=draw(st.booleans()))


def every_index(grid):
    return np.array([*itertools.product([0, 1], repeat=len(grid.shape))])


def positions(grid, *, is_reversed=False):
    """Return, for every index, its row-major position in the plain grid."""
    owners = [k for k, count in enumerate(grid.bits) for _ in range(count)]
    if grid.order == "interleaved":
        owners = [k for bit in range(4) for k, count in enumerate(grid.bits) if bit < count]
    step = -1 if is_reversed else 1
    digits = [every_index(grid)[:, np.equal(owners, k)][:, ::step] for k in range(len(grid.bits))]
    return np.ravel_multi_index(np.hstack(digits).T, grid.shape)


def lines(grid):
    pairs = zip(BOUNDS, (2**bits for bits in grid.bits), strict=False)
    if grid.interior:
        return [np.linspace(*ends, n + 2)[1:-1] for ends, n in pairs]
    return [np.linspace(*ends, n, endpoint=False) for ends, n in pairs]


def stencil(grid, axis, weights, boundary, power):
    """Return the matrix of a three-point stencil along one axis, in the grid's order."""
    factors, line = [np.eye(2**bits) for bits in grid.bits], lines(grid)[axis]
    after = np.roll(factors[axis], 1, axis=1) if boundary == "periodic" else np.eye(len(line), k=1)
    factors[axis] = np.tensordot(weights, [after.T, factors[axis], after], 1)
    matrix = functools.reduce(np.kron, factors) / (line[1] - line[0]) ** power
    return matrix[np.ix_(positions(grid), positions(grid))]


@given(grids())
def test_points_indices_and_frequencies(on, grid):
    def listed(axes):
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    indices, expected = on.array(every_index(grid)), listed(lines(grid))[positions(grid)]
    assert on.holds(grid.points(indices), "float64")
    assert error(grid.points(indices), expected) < 1e-15
    found = grid.indices(on.array(expected + 0.4 * np.array(grid.spacing)))
    assert on.holds(found, "int64")
    assert np.array_equal(host(found), every_index(grid))
    frequencies = listed([np.fft.fftfreq(len(x), x[1] - x[0]) for x in lines(grid)])
    assert error(grid.frequencies(indices), frequencies[positions(grid, is_reversed=True)]) < 1e-14


def test_a_single_pair_of_bounds_and_the_finest_grid():
    grid, indices = tr.QuanticsGrid((0, 1), 52), np.random.default_rng(0).integers(2, size=(99, 52))
    assert np.array_equal(grid.points(indices), indices @ 0.5 ** np.arange(1, 53))
    assert np.array_equal(grid.indices(grid.points(indices)), indices)
    assert grid.indices([0, 1]).tolist() == [[0] * 52, [1] * 52]
    assert {pickle.loads(pickle.dumps(grid))} == {grid}


@given(grids(), st.sampled_from(["zero", "periodic"]))
def test_differences(grid, boundary):
    axes = range(len(grid.bits))
    expected = sum(stencil(grid, axis, [1, -2, 1], boundary, 2) for axis in axes)
    laplacian = grid.laplacian(boundary=boundary)
    assert error(matrix_of(laplacian), expected) < 1e-14
    assert max(laplacian.ranks) <= (2 + 2 * len(axes) if grid.order == "interleaved" else 4)
    schemes = {"central": [-0.5, 0, 0.5], "forward": [0, -1, 1], "backward": [-1, 1, 0]}
    for axis, (scheme, weights) in itertools.product(axes, schemes.items()):
        op = grid.derivative(axis, scheme=scheme, boundary=boundary)
        assert error(matrix_of(op), stencil(grid, axis, weights, boundary, 1)) < 1e-14
        assert max(op.ranks) <= 3


@given(grids(), st.sampled_from([None, 1e-10, 1e-3, 0.2]))
def test_fourier_meets_its_tolerance(grid, rtol):
    factors = (np.fft.fft(np.eye(2**bits), norm="ortho") for bits in grid.bits)
    order = np.ix_(positions(grid, is_reversed=True), positions(grid))
    expected = functools.reduce(np.kron, factors)[order]
    assert error(matrix_of(grid.fourier(rtol=rtol)), expected) <= (rtol or rounding("float64"))


def test_operators_go_where_they_are_asked(on):
    grid, place = tr.QuanticsGrid((0, 1), 3), {"backend": on.backend, "device": on.device}
    for make, dtype in [(grid.laplacian, "float32"), (grid.derivative, "float32")]:
        assert on.holds(make(dtype=dtype, **place), dtype)
    assert on.holds(op := grid.fourier(dtype="complex64", **place), "complex64")
    assert error(matrix_of(op), matrix_of(grid.fourier())) < rounding("complex64")


def test_fourier_warns_below_the_precision():
    with pytest.warns(tr.ToleranceWarning):
        tr.QuanticsGrid((0, 1), 10).fourier(rtol=1e-12, dtype="complex64")


@uncompiled
def test_the_transform_of_a_damped_wave_on_a_billion_points(on):
    grid, rate = tr.QuanticsGrid((0, 1), 30), -2 + 2j * np.pi * 77.7
    wave = placed(on, [np.exp(rate * np.array([[[0], [0.5**k]]])) for k in range(1, 31)])
    op = grid.fourier(rtol=1e-12, dtype="complex128", backend=on.backend, device=on.device)
    spectrum = op.apply(wave, rtol=1e-12)

    numbers = np.array([*range(-300, 300), 10**6, -(2**29), 123456789])
    exact = np.expm1(rate) / np.expm1((rate - 2j * np.pi * numbers) / 2**30) / math.sqrt(2**30)
    assert max(op.ranks) <= 13
    assert error(spectrum.entries(on.array(numbers[:, None] >> np.arange(30) & 1)), exact) < 1e-11
    assert tr.relative_error(op.adjoint().apply(spectrum, rtol=1e-12), wave) < 1e-11


def test_the_poisson_example_is_as_accurate_as_its_differences(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["poisson.py"])
    poisson.main()
    size, residual, distance = capsys.readouterr().out.splitlines()
    assert size.startswith("1024² points")
    assert float(residual.split()[-1]) <= 1e-6
    assert float(distance.split()[-1]) <= 2 / 1025**2


@pytest.mark.parametrize(
    ("expression", "kind", "message"),
    [
        ("Grid((1, 0), 3)", ValueError, "low below high"),
        ("Grid((0, float('inf')), 3)", ValueError, "finite"),
        ("Grid((0, 1, 2), 3)", ValueError, "pairs"),
        ("Grid((0, 1j), 3)", TypeError, "real"),
        ("Grid((0, 1), 0)", ValueError, "bits"),
        ("Grid((0, 1), 53)", ValueError, "up to 52"),
        ("Grid((0, 1), (2, 2))", ValueError, "each of 1"),
        ("Grid((0, 1), 3, order='fused')", ValueError, "order"),
        ("Grid((0, 1e-200), 3).laplacian()", ValueError, "range"),
        ("Grid((0, 1e-15), 40).laplacian(dtype='float32')", ValueError, "single precision"),
        ("grid.points([[0, 2, 0, 0]])", IndexError, "2"),
        ("grid.points([[0, 1]])", (ValueError, IndexError), "4"),
        ("grid.indices([[0.5, 1.5]])", ValueError, "outside"),
        ("grid.indices([[0.5, float('nan')]])", ValueError, "outside"),
        ("grid.indices([0.5, 0.5])", ValueError, r"\(m, 2\)"),
        ("grid.laplacian(boundary='free')", ValueError, "boundary"),
        ("grid.derivative(2)", (ValueError, IndexError), "2"),
        ("grid.derivative(scheme='upwind')", ValueError, "scheme"),
        ("grid.fourier(dtype='float64')", TypeError, "complex"),
        ("tr.laplacian((2**24,))", MemoryError, "QuanticsGrid"),
    ],
)
def test_bad_arguments(expression, kind, message):
    names = {"tr": tr, "Grid": tr.QuanticsGrid, "grid": tr.QuanticsGrid([(0, 1)] * 2, 2)}
    with pytest.raises(kind, match=message):
        eval(expression, names)


@pytest.mark.parametrize("interior", [False, True])
def test_the_finest_grids_give_back_their_indices_or_refuse(interior):
    indices = np.random.default_rng(0).integers(0, 2, (5000, 51))
    grid = tr.QuanticsGrid((-3.7, 11.3), 51, interior=interior)
    assert np.array_equal(grid.indices(grid.points(indices)), indices)
    with pytest.raises(ValueError, match="fewer bits"):
        tr.QuanticsGrid((1e6, 1e6 + 1), 40, interior=interior).indices([1e6 + 0.3])


def test_a_tolerance_that_the_condition_number_rules_out_is_given_up_early():
    grid = tr.QuanticsGrid((0, 1), 18, interior=True)
    with pytest.raises(RuntimeError, match="condition number is at least") as caught:
        tr.solve(-grid.laplacian(), tr.TensorRing([np.ones((1, 2, 1))] * 18), rtol=1e-10)
    assert caught.value.best.entries(grid.indices([0.5]))[0] == pytest.approx(0.125, rel=1e-3)


def test_a_right_side_whose_terms_cancel_is_solved_in_single_precision():
    a, b = (tr.random_ring((5, 6, 7), (1, 2, 2), seed=seed, dtype="float32") for seed in (0, 1))
    op, rhs = -tr.laplacian((5, 6, 7), dtype="float32"), a + 1e-4 * b - a
    solution = tr.solve(op, rhs, rtol=1e-4).to(dtype="float64")
    assert tr.relative_error(op @ solution, rhs.to(dtype="float64")) <= 1e-4
