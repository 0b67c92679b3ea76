"""`solve` and `inverse`, against dense solutions."""

import itertools
import pickle
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import wave_equation
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

import trring as tr
from rings import (
    applied,
    here,
    kronecker_sum,
    layouts,
    matrix_of,
    placed,
    random_operator,
    second_difference,
    uncompiled,
)
from support import dense, error, gaussian, seeds, thresholds
from trring._base import effort


@uncompiled
@pytest.mark.parametrize("factor", [0, 1, 1e-30, -1e30, 1j])
def test_solve_takes_any_guess(on, factor):
    op, rhs = -tr.laplacian((4, 5, 3), **here(on)), on.ring((4, 5, 3), (2, 1, 2))
    x = tr.solve(op, rhs, rtol=1e-8, x0=factor * on.ring(rhs.shape, 2, seed=1))
    assert error(applied(matrix_of(op), x, rhs.shape), rhs) <= 1e-8


def test_a_good_guess_saves_sweeps():
    op, rhs = -tr.laplacian((10,) * 5), tr.random_ring((10,) * 5, (1, 2, 2, 2, 2))
    rough = tr.solve(op, rhs, rtol=1e-5)
    x = tr.solve(op, rhs, rtol=1e-6, x0=rough, max_sweeps=2)
    assert error(op @ x, rhs) <= 1e-6
    with pytest.raises(RuntimeError):
        tr.solve(op, rhs, rtol=1e-6, max_sweeps=2)


def system(on, kind, shape, dtype="float64"):
    """Return an operator, and the same as a sparse matrix."""
    drift, shift = {"poisson": (0, 0), "convection": (0.8, 0), "helmholtz": (0, 2 + 0.3j)}[kind]
    op = tr.laplacian(shape, **here(on, dtype)) + shift * tr.identity(shape, **here(on, dtype))
    matrices = [second_difference(n) for n in shape]
    if drift:
        slope = drift * (np.eye(shape[1], k=1) - np.eye(shape[1], k=-1))
        factors = [slope if axis == 1 else np.eye(n) for axis, n in enumerate(shape)]
        op = op + tr.RingOperator.from_kronecker(on.array(factor, dtype) for factor in factors)
        matrices[1] = matrices[1] + sparse.csc_array(slope)
    return op, (kronecker_sum(matrices) + shift * sparse.eye_array(op.shape[0])).tocsc()


@pytest.mark.parametrize("kind", ["poisson", "convection", "helmholtz"])
@pytest.mark.parametrize("ranks", [(2, 1, 2), 2])
def test_solve_agrees_with_scipy(on, kind, ranks):
    shape = (8, 9, 7)
    (op, matrix), rhs = system(on, kind, shape), on.ring(shape, ranks)
    x = tr.solve(op, rhs, rtol=1e-9)
    assert on.holds(x, matrix.dtype)
    assert error(applied(matrix, x, shape), rhs) <= 1e-9
    assert error(x, spsolve(matrix, dense(rhs).ravel().astype(matrix.dtype)).reshape(shape)) < 1e-7


@uncompiled
@pytest.mark.parametrize("kind", ["poisson", "convection", "helmholtz"])
@thresholds(small_system=0, large_system=0)
def test_the_iteration_alone_solves_local_systems(kind, on):
    (op, matrix), rhs = system(on, kind, (5, 6, 4)), on.ring((5, 6, 4), 1)
    assert error(applied(matrix, tr.solve(op, rhs, rtol=1e-8), rhs.shape), rhs) <= 1e-8


@pytest.mark.parametrize("kind", ["poisson", "convection", "helmholtz"])
def test_inverse_agrees_with_the_dense_one(on, kind):
    op, matrix = system(on, kind, (3, 4, 3))
    result = tr.inverse(op, rtol=1e-10)
    assert on.holds(result, matrix.dtype)
    assert error(matrix @ matrix_of(result), np.eye(36)) <= 1e-10
    assert error(matrix_of(result), np.linalg.inv(matrix.toarray())) < 1e-8


@uncompiled
@given(layouts(2, max_rank=2, max_axes=3, max_length=4), seeds, st.sampled_from([1e-2, 1e-8]))
def test_any_regular_operator_is_solved(on, layout, seed, rtol):
    shape, first, second = layout
    op = random_operator(on, shape, shape, first, "complex128", seed)
    rhs = on.ring(shape, second, seed=seed)
    assert error(applied(matrix_of(op), tr.solve(op, rhs, rtol=rtol), shape), rhs) <= rtol


@uncompiled
def test_an_operator_that_every_projection_misses(on):
    op = tr.RingOperator.from_kronecker([on.array(np.roll(np.eye(8), 1, axis=0))] * 6)
    rhs = placed(on, [np.eye(8)[None, :, :1]] * 6)
    assert error(tr.solve(op, rhs, rtol=1e-10), op.adjoint() @ rhs) < 1e-10


@uncompiled
@pytest.mark.parametrize("scale", [1e25, 1e-25])
def test_the_normal_equations_do_not_square_the_scale(on, scale):
    shift = on.array(scale * np.roll(np.eye(8), 1, axis=0), "float32")
    op = tr.RingOperator.from_kronecker([shift] * 6)
    rhs = tr.TensorRing([on.array(np.eye(8)[None, :, :1], "float32")] * 6)
    assert tr.relative_error(op @ tr.solve(op, rhs, rtol=1e-4), rhs) <= 1e-4


@uncompiled
def test_single_precision_and_extreme_scales(on):
    (op, matrix), rhs = (
        system(on, "poisson", (4, 5, 3), "float32"),
        on.ring((4, 5, 3), 2, "float32"),
    )
    x = tr.solve(1e25 * op, 1e-25 * rhs, rtol=1e-4)
    assert on.holds(x, "float32")
    assert error(applied(1e50 * matrix, x, rhs.shape), rhs) <= 1e-4
    assert not dense(tr.solve(op, 0 * rhs, rtol=1e-4)).any()


def test_many_axes_keep_low_ranks(capsys):
    shape = (4,) * 60
    op, rhs = tr.laplacian(shape), tr.TensorRing([np.ones((1, 4, 1))] * 60)
    x = tr.solve(op, rhs, rtol=1e-6, progress=True)
    assert tr.relative_error(op @ x, rhs) <= 1e-6
    assert max(x.ranks) <= 5
    assert "storage" in capsys.readouterr().err


@uncompiled
def test_failure_gives_the_residual(on):
    op, rhs = tr.laplacian((4, 5, 3), **here(on)), on.ring((4, 5, 3), 2)
    singular = tr.RingOperator.from_kronecker(on.array(np.ones((n, n))) for n in rhs.shape)
    for call in (
        lambda: tr.solve(op, rhs, rtol=1e-8, max_rank=1),
        lambda: tr.solve(op, rhs, rtol=1e-20, max_sweeps=2),
        lambda: tr.solve(singular, rhs, rtol=1e-8),
        lambda: tr.inverse(0 * op, rtol=1e-8),
    ):
        with pytest.raises(RuntimeError, match=r"relative residual of [\d.e-]+, above rtol"):
            call()


def heisenberg(on, spins, dtype="float64"):
    """The open chain of spins 1/2. Its largest eigenvalue is (spins - 1) / 4."""
    up, z, core = np.eye(2, k=1), np.diag([0.5, -0.5]), np.zeros((5, 2, 2, 5))
    core[0, :, :, 0] = core[4, :, :, 4] = np.eye(2)
    for k, (left, right) in enumerate([(up, up.T / 2), (up.T, up / 2), (z, z)], 1):
        core[0, :, :, k], core[k, :, :, 4] = left, right
    cores = [core[:1], *[core] * (spins - 2), core[..., 4:]]
    return tr.RingOperator(on.array(core, dtype) for core in cores)


@uncompiled
@pytest.mark.parametrize(
    ("spins", "shift", "rank", "dtype", "rtol"),
    [
        (12, 0, 2, "float64", 1e-6),
        (9, 0, 3, "complex64", 1e-3),
        (10, 2.25 - 1e-7, 2, "float64", 1e-6),
        (20, 0, 2, "complex128", 1e-8),
    ],
)
@pytest.mark.broad
def test_a_solution_of_low_rank_is_found(on, spins, shift, rank, dtype, rtol):
    op = heisenberg(on, spins, dtype) - shift * tr.identity((2,) * spins, **here(on, dtype))
    rhs = op @ on.ring((2,) * spins, (1, *[rank] * (spins - 1)), dtype)
    x = tr.solve(op, rhs, rtol=rtol)
    assert on.holds(x, dtype)
    assert max(x.ranks) == rank
    assert tr.relative_error(op @ x, rhs) <= rtol


@uncompiled
def test_info_and_failure_carry_the_true_residual(on):
    (op, matrix), rhs = system(on, "poisson", (4, 5, 3)), on.ring((4, 5, 3), (2, 1, 2))
    x, info = tr.solve(op, rhs, rtol=1e-2, return_info=True)
    assert (info.method, info.stop_reason) == ("amen", "rtol")
    assert info.rel_error == pytest.approx(error(applied(matrix, x, rhs.shape), rhs))
    x, info = tr.inverse(op, rtol=1e-2, return_info=True)
    assert info.rel_error == pytest.approx(error(matrix @ matrix_of(x), np.eye(60)))

    with pytest.raises(RuntimeError) as caught:
        tr.solve(op, rhs, rtol=1e-8, max_rank=1)
    failure = pickle.loads(pickle.dumps(caught.value))
    assert type(failure) is RuntimeError
    assert on.holds(caught.value.best, "float64")
    assert failure.residual == pytest.approx(error(applied(matrix, failure.best, rhs.shape), rhs))
    assert failure.residual < 1
    with pytest.raises(RuntimeError) as caught:
        tr.inverse(op, rtol=1e-8, max_rank=1)
    product = matrix @ matrix_of(caught.value.best)
    assert caught.value.residual == pytest.approx(error(product, np.eye(60)))


def test_max_time_fails_before_rtol_is_met_and_only_ends_the_search_after(monkeypatch):
    op, rhs = tr.laplacian((6,) * 4), tr.random_ring((6,) * 4, (1, 3, 3, 3))
    ticks, outcomes = itertools.count(), []
    monkeypatch.setattr(effort, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    for max_time in (*range(0, 36, 2), 1000):
        start = next(ticks)
        try:
            x, info = tr.solve(op, rhs, rtol=1e-4, max_time=max_time, return_info=True)
        except RuntimeError as failure:
            outcomes.append("max_time" in str(failure) and "failed")
        else:
            assert tr.relative_error(op @ x, rhs) <= 1e-4
            outcomes.append(info.stop_reason)
        assert next(ticks) - start <= max_time + 3
    assert [key for key, _ in itertools.groupby(outcomes)] == ["failed", "max_time", "rtol"]
    with pytest.raises(RuntimeError, match="max_time"):
        tr.inverse(op, rtol=1e-4, max_time=0)


@pytest.mark.parametrize(("dtype", "condition"), [("float32", 1e5), ("float64", 1e13)])
def test_rounding_noise_is_not_taken_for_a_small_residual(dtype, condition):
    exact, outcomes = np.vectorize(lambda v: Fraction(float(v)), otypes=[object]), set()
    for seed, rtol in itertools.product(range(12), (1e-1, 1e-3, 1e-4)):
        u, _, v = np.linalg.svd(gaussian((2, 2), seed=seed))
        matrix, b = (u * [1, 1 / condition] @ v).astype(dtype), np.ones(2, dtype)
        op, rhs = tr.RingOperator.from_kronecker([matrix]), tr.TensorRing([b[None, :, None]])
        try:
            x = tr.solve(op, rhs, rtol=rtol)
        except RuntimeError:
            outcomes.add("failed")
        else:
            residual = (exact(matrix) @ exact(x.full()) - exact(b)).astype(float)
            assert np.linalg.norm(residual) <= rtol * np.linalg.norm(b)
            outcomes.add("solved")
    assert outcomes == {"failed", "solved"}


@pytest.mark.parametrize(
    ("start", "train"), [("sines", False), ("linear", False), ("linear", True)]
)
def test_the_wave_agrees_with_a_dense_run(start, train):
    x, y, z = np.meshgrid(*[np.linspace(0, 1, 32)] * 3, indexing="ij")
    u = x * z + y if start == "linear" else sum(np.sin(k * x) * np.sin(k * z) for k in range(1, 21))
    previous = u = np.pad(u[1:-1, 1:-1, 1:-1], 1).ravel()
    change = 1e-6 * kronecker_sum([second_difference(32, 1 / 31)] * 3)
    for _ in range(100):
        previous, u = u, (target := 2 * u - previous)
        for _ in range(8):  # Each pass of this fixed-point iteration gains two digits.
            u = target + change @ u

    initial = wave_equation.initial_state(getattr(wave_equation, start)(3), train=train)
    ring = next(itertools.islice(wave_equation.evolve(initial), 99, None))
    assert error(ring, u.reshape(ring.shape)) < 1e-8


def test_the_wave_example_runs(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["wave_equation.py", "--ndim", "5", "--steps", "3"])
    wave_equation.main()
    step, ring, train, difference = capsys.readouterr().out.replace(",", "").split()[-4:]
    assert (step, int(ring) < int(train), float(difference) < 1e-10) == ("3", True, True)
