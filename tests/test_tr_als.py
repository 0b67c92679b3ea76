"""Alternating least squares at given ranks."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import trring as tr
from support import decaying, dense, dtypes, eager, error, gaussian, host, rounding, seeds, shapes
from trring._fitting import resizing
from trring._fitting.als import sweeps
from trring._fitting.convergence import StoppingRule, converge
from trring._fitting.dense_target import DenseTarget
from trring._fitting.environments import grams
from trring._fitting.ring_target import RingTarget
from trring._linalg.normal_equations import lower_root


def design_matrix(cores, axis):
    """Form by brute force the matrix that the library never forms."""
    left, _, right = cores[axis].shape
    units = np.eye(left * right).reshape(-1, left, right).transpose(1, 0, 2)
    ring = tr.TensorRing([*cores[:axis], units, *cores[axis + 1 :]])
    return np.moveaxis(dense(ring), axis, 0).reshape(left * right, -1)


@pytest.mark.parametrize("kind", ["dense", "ring"])
@pytest.mark.parametrize("shift", range(4))
def test_normal_equations_equal_those_of_the_design_matrix(kind, shift):
    x = tr.random_ring((2, 3, 4, 5), (2, 3, 2, 4), dtype="complex128", seed=1)
    target = RingTarget(x.cores) if kind == "ring" else DenseTarget(dense(x), 1.0)
    values = dense(tr.TensorRing(target.cores) if kind == "ring" else x)
    cores = list(tr.random_ring(x.shape, (2, 3, 4, 5), dtype="complex128").roll(shift).cores)
    equations = zip(grams(cores), target.projections(cores, shift), strict=True)
    for k, (gram, projection) in enumerate(equations):
        design = design_matrix(cores, k)
        unfolding = np.moveaxis(values.transpose(np.roll(range(4), -shift)), k, 0)
        assert error(gram, design @ design.conj().T) < 1e-13
        assert error(projection, unfolding.reshape(len(unfolding), -1) @ design.conj().T) < 1e-13
        cores[k] = gaussian(cores[k].shape, "complex128", k)


@given(shapes(2, 5, 4), st.integers(1, 3), st.sampled_from(["float64", "complex128"]), seeds)
@example((1, 3, 3), 3, "float64", 0)  # The ranks are too high, so the ring's terms cancel.
@example((1, 3, 3, 1), 3, "float64", 0)
@example((3, 3, 1, 3, 1), 3, "complex128", 331)
def test_each_sweep_lowers_the_error_and_reports_it(shape, rank, dtype, seed):
    x = gaussian(shape, dtype, seed)
    x /= np.linalg.norm(x)
    start = tr.random_ring(shape, rank, dtype=dtype, seed=seed)
    previous = math.inf
    for fit in itertools.islice(sweeps(DenseTarget(x, 1.0), start.cores), 6):
        actual = error(tr.TensorRing(fit.cores), x)
        assert math.sqrt(fit.squared_error) == pytest.approx(actual, rel=1e-2, abs=1e-13)
        assert actual <= previous + 1e-13
        previous = actual


@given(st.integers(2, 5), st.sampled_from(["float64", "complex128"]), seeds)
def test_resizing_costs_what_it_says(ndim, dtype, seed):
    rng = np.random.default_rng(seed)
    ranks = rng.integers(2, 4, ndim)
    ring = tr.random_ring((4,) * ndim, ranks, dtype=dtype, seed=seed)
    wide = tr.TensorRing(resizing.widened(ring.cores, (ranks + 1).tolist(), rng))
    assert wide.ranks == tuple(ranks + 1)
    assert error(wide, ring) < 1e-14

    bond = seed % ndim
    ranks[bond] -= 1
    narrow = tr.TensorRing(resizing.narrowed(ring.cores, ranks.tolist()))
    assert narrow.ranks == tuple(ranks)
    losses, norm = resizing.narrowing_losses(ring.cores)[bond], np.linalg.norm(dense(ring))
    assert losses[0] == pytest.approx(norm**2)
    assert 0 < losses[-2] <= (error(narrow, ring) * norm) ** 2 + 1e-9


def test_narrowing_a_train_is_its_svd():
    train = tr.random_ring((4, 5, 6, 4), (1, 4, 5, 3), dtype="complex128")
    values = np.linalg.svd(dense(train).reshape(20, 24), compute_uv=False)
    tails = [np.sum(values[rank:] ** 2) for rank in range(6)]
    assert resizing.narrowing_losses(train.cores)[2] == pytest.approx(tails, abs=1e-9)


def test_a_gram_matrix_that_rounding_made_indefinite_has_a_root(on):
    gram = np.ones((3, 3)) - 1e-11 * np.eye(3)
    root = host(lower_root(on.array(gram)))
    assert np.array_equal(root, np.tril(root))
    assert error(root @ root.T, gram) < 1e-10


@pytest.mark.parametrize("kind", ["dense", "ring"])
def test_recovers_a_ring(on, dtype, kind):
    ring = on.ring((6, 6, 6, 6), 2, dtype, seed=1)
    x = ring if kind == "ring" else on.array(dense(ring), dtype)
    fitted, info = tr.tr_als(x, 2, return_info=True)
    assert on.holds(fitted, dtype)
    assert fitted.ranks == (2, 2, 2, 2)
    assert error(fitted, ring) < rounding(dtype)
    assert info == tr.Info(pytest.approx(error(fitted, ring), abs=rounding(dtype) / 4), "tr_als")


@pytest.mark.parametrize("shift", range(4))
def test_unequal_ranks_land_on_their_bonds(shift):
    ring = tr.random_ring((7, 8, 9, 10), (2, 3, 4, 5), dtype="complex128", seed=1).roll(shift)
    fitted = tr.tr_als(dense(ring), ring.ranks)
    assert fitted.ranks == ring.ranks
    assert error(fitted, ring) < 1e-12


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("ranks", [3, (2, 3, 4, 3)])
def test_spare_ranks_do_no_harm(ranks, seed):
    x = dense(tr.random_ring((7, 7, 7, 7), ranks, seed=seed + 1))
    fitted = tr.tr_als(x, 5)
    assert fitted.ranks == (5, 5, 5, 5)
    assert error(fitted, x) < 1e-12


def test_weak_directions_are_resolved():
    cores = tr.random_ring((7, 7, 7, 7), 3, seed=1).cores
    x = dense(tr.TensorRing([core * [1, 0.3, 0.1] for core in cores]))
    assert error(tr.tr_als(x, 3), x) < 1e-12
    smooth = 1 / (1 + sum(np.meshgrid(*[np.linspace(0, 1, 12)] * 4)))
    assert error(tr.tr_als(smooth, (1, 10, 10, 10)), smooth) < 1e-12


def test_a_matrix_gets_its_best_approximation():
    x = decaying((12, 10))
    values = np.linalg.svd(x, compute_uv=False)
    best = np.linalg.norm(values[4:]) / np.linalg.norm(values)
    assert error(tr.tr_als(x, 2, tol=1e-10), x) == pytest.approx(best, rel=1e-6)


@eager
@pytest.mark.parametrize(
    ("shape", "ranks"),
    [
        ((5,), (3,)),
        ((2, 2), (2, 2)),
        ((1, 4, 1), (2, 3, 2)),
        ((2,) * 6, (9,) * 6),
        ((2, 3), (1, 40)),
    ],
)
@pytest.mark.parametrize("kind", ["dense", "ring"])
def test_few_axes_and_impossible_ranks(on, shape, ranks, kind):
    ring = on.ring(shape, 2, seed=1)
    fitted = tr.tr_als(ring if kind == "ring" else ring.full(), ranks)
    assert on.holds(fitted, "float64")
    assert fitted.ranks == ranks
    assert error(fitted, ring) < 1e-12


@given(shapes(1, 4, 4), st.integers(1, 4), dtypes, seeds)
def test_any_input_gets_a_finite_ring_and_its_true_error(shape, rank, dtype, seed):
    x = gaussian(shape, dtype, seed)
    fitted, info = tr.tr_als(x, rank, max_sweeps=3, seed=seed, return_info=True)
    assert fitted.ranks == (rank,) * len(shape)
    assert fitted.dtype == dtype
    assert info.rel_error == pytest.approx(error(fitted, x), abs=rounding(dtype))
    assert info.rel_error < 1


@pytest.mark.parametrize("kind", ["dense", "ring"])
def test_zeros(on, kind):
    zero = 0 * on.ring((6, 6, 6, 6), 2)
    fitted = tr.tr_als(zero if kind == "ring" else zero.full(), 1)
    assert on.holds(fitted, "float64")
    assert fitted.ranks == (1, 1, 1, 1)
    assert not dense(fitted).any()


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("float64", 1e200), ("float64", 1e-200), ("float32", 1e25), ("float32", 1e-25)],
)
def test_scale_changes_nothing(dtype, scale):
    ring = scale * tr.random_ring((5, 5, 5, 5), 2, dtype=dtype, seed=1)
    for x in (ring, ring.full()):
        assert error(tr.tr_als(x, 2), ring) < rounding(dtype)


def test_a_long_ring_is_never_expanded_and_does_not_underflow():
    dtype = "float32"
    ring = tr.random_ring((4,) * 200, 2, dtype=dtype, seed=1)
    fitted = tr.tr_als(ring, 2)
    indices = np.random.default_rng(0).integers(4, size=(200, 200))
    assert error(fitted.entries(indices), ring.entries(indices)) < 100 * rounding(dtype)


def test_integers_and_layouts_are_read_as_their_float_copy():
    x = np.random.default_rng(0).integers(250, 256, (4, 5, 6), dtype=np.uint8)
    expected = tr.tr_als(x.astype(float), 2, max_sweeps=2)
    for view in (x, x.tolist(), np.asfortranarray(x, ">f8")):
        assert all(map(np.array_equal, tr.tr_als(view, 2, max_sweeps=2).cores, expected.cores))


@pytest.mark.only("numpy", "torch")
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_init_is_resized_and_improved(on, rank):
    x = on.array(decaying((6, 6, 6, 6)))
    start = tr.tr_svd(x, ranks=2)
    fitted = tr.tr_als(x, rank, init=1e100 * start, max_sweeps=5)
    assert fitted.ranks == (rank,) * 4
    assert error(fitted, x) <= error(tr.tr_svd(x, ranks=min(rank, 2)), x)


def test_an_exact_init_needs_one_sweep_and_a_zero_one_is_replaced():
    ring = tr.random_ring((5, 5, 5, 5), 3, seed=1)
    assert error(tr.tr_als(dense(ring), 3, init=ring, max_sweeps=1), ring) < 1e-13
    assert error(tr.tr_als(dense(ring), 3, init=0 * ring), ring) < 1e-12


def test_max_sweeps_and_tol_end_the_fit():
    x = gaussian((6, 6, 6))
    one, loose, tight = (
        error(tr.tr_als(x, 2, **limit), x)
        for limit in ({"max_sweeps": 1}, {"tol": 1e-3}, {"tol": 0})
    )
    assert one > loose > tight


def test_rtol_ends_the_fit_or_is_reported_as_missed():
    x = decaying((6, 6, 6, 6))
    assert 1e-3 < error(tr.tr_als(x, 6, rtol=0.05), x) <= 0.05
    with pytest.warns(tr.ToleranceWarning) as caught:
        fitted = tr.tr_als(x, 1, rtol=0.05)
    assert f"{error(fitted, x):.3g}" in str(caught[0].message)


def test_backend_moves_the_input(on):
    ring = tr.random_ring((6, 6, 6, 6), 2, seed=1)
    for x in (ring, ring.full()):
        fitted = tr.tr_als(x, 2, init=ring, backend=on.backend, device=on.device)
        assert on.holds(fitted, "float64")
        assert error(fitted, ring) < 1e-13


def test_progress_shows_storage_and_error(capsys):
    tr.tr_als(gaussian((4, 4, 4)), 2, max_sweeps=2, progress=True)
    assert "storage 48, error 0." in capsys.readouterr().err


@pytest.mark.only("jax")
def test_tracing_is_refused(on):
    import jax

    with pytest.raises(TypeError, match="tracing"):
        jax.jit(lambda x: tr.tr_als(x, 2))(on.array(np.ones((3, 3))))


@pytest.mark.only("torch")
def test_a_tensor_that_requires_a_gradient_is_read_as_a_constant(on):
    ring = on.ring((4, 4, 4), 2, seed=1)
    fitted = tr.tr_als(ring.full().requires_grad_(), 2)
    assert not any(core.requires_grad for core in fitted.cores)
    assert error(fitted, ring) < 1e-12


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"ranks": 0}, ValueError, "at least 1"),
        ({"ranks": (2, 2)}, ValueError, "3 bonds"),
        ({"ranks": 10**6}, MemoryError, "lower ranks"),
        ({"max_sweeps": 0}, ValueError, "max_sweeps"),
        ({"tol": -1}, ValueError, "tol must"),
        ({"init": "svd"}, TypeError, "init"),
        ({"init": tr.random_ring((3, 3), 2)}, ValueError, r"\(3, 3\).*\(3, 3, 3\)"),
        ({"init": tr.random_ring((3, 3, 3), 2, dtype="complex128")}, TypeError, "imaginary"),
        ({"x": np.full((3, 3, 3), np.nan)}, ValueError, "27 non-finite.*complete"),
        ({"x": np.ones((3, 0))}, ValueError, "empty axis"),
    ],
)
def test_bad_arguments(options, kind, message):
    with pytest.raises(kind, match=message):
        tr.tr_als(**{"x": np.ones((3, 3, 3)), "ranks": 2, **options})


@pytest.mark.parametrize(
    ("errors", "options", "count", "reason"),
    [
        ([8, 4, 1, 0.5], {}, 3, "rtol"),
        ([8, 4, 3.9, 1], {}, 3, "stalled"),
        ([8, 4, 3.9, 1], {"min_sweeps": 4}, 4, "rtol"),
        ([8, 4, 3.9, 1], {"horizon": 20}, 4, "rtol"),
        ([8, 4, 3.9, 1], {"horizon": 20, "max_rate": 0.9}, 3, "stalled"),
        ([8, 4, 3.9, 1], {"horizon": 20, "max_slow_sweeps": 3}, 3, "stalled"),
        ([4, 8, 6, 1], {"max_increases": 1}, 3, "stalled"),
        ([8, 8, 7.9, 1], {"ceiling": 8}, 4, "rtol"),
        ([8, 4, 2, 1], {"max_sweeps": 2}, 2, "max_sweeps"),
        ([8, 4], {}, 2, "max_time"),
        ([], {}, 0, "max_time"),
    ],
)
def test_sweeps_stop_by_their_rule(errors, options, count, reason):
    outcome = converge(0, enumerate(errors, 1), StoppingRule(0.1, **options), goal=1, aim=3)
    assert outcome == (count, [np.inf, *errors][count], reason)
