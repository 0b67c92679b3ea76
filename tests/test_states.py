"""Gates and measurements, against dense computations."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trring as tr
from spins import SZ, hopping, neighbours, product_state, random_terms, summed_terms
from support import dense, eager, error, gaussian, host, rounding, seeds, shapes, thresholds

SHAPE = (2, 3, 2, 2)


def mean(x, terms):
    vector = dense(x).ravel()
    return np.vdot(vector, summed_terms(x.shape, terms) @ vector) / np.vdot(vector, vector)


def matrices(shape, seed, dtype="complex128"):
    return [gaussian((n, n), dtype, (seed, k)) for k, n in enumerate(shape)]


def pair_means(x, a, b):
    def factors(i, j):
        return {i: a[i] @ b[j]} if i == j else {i: a[i], j: b[j]}

    return [[mean(x, [(1, factors(i, j))]) for j in range(x.ndim)] for i in range(x.ndim)]


def unfolding_values(x, axes):
    rows = math.prod(x.shape[k] for k in axes)
    unfolding = np.moveaxis(dense(x), axes, range(len(axes))).reshape(rows, -1)
    return np.linalg.svd(unfolding, compute_uv=False)


def test_means(on, dtype):
    x, a, b = (
        on.ring(SHAPE, (3, 2, 4, 3), dtype),
        matrices(SHAPE, 0, dtype),
        matrices(SHAPE, 1, dtype),
    )
    single = [mean(x, [(1, {k: matrix})]) for k, matrix in enumerate(a)]
    for found, truth in (x.expectations(a), single), (x.correlations(a, b), pair_means(x, a, b)):
        assert on.holds(found, dtype)
        assert error(found, np.array(truth)) <= rounding(dtype)


def test_the_mean_of_an_operator(on):
    terms, x = random_terms(SHAPE, neighbours(4), is_hermitian=False), on.ring(SHAPE, 2)
    op = tr.RingOperator.from_terms(SHAPE, terms, backend=on.backend, device=on.device)
    assert complex(op.expectation(x)) == pytest.approx(mean(x, terms), rel=1e-12)


@given(shapes(max_axes=4, max_length=3), st.integers(1, 3), seeds, st.sampled_from([1, 2**24]))
def test_correlations_of_any_ring(shape, rank, seed, entries):
    x, a = tr.random_ring(shape, rank, seed=seed, dtype="complex128"), matrices(shape, seed)
    with thresholds(environment_entries=entries):
        assert error(x.correlations(a), np.array(pair_means(x, a, a))) <= 1e-11


def test_means_of_a_state_whose_terms_cancel():
    big, small = (tr.random_ring((2,) * 5, 2, seed=seed) for seed in range(2))
    x = big + 1e-9 * small - big
    np.testing.assert_allclose(x.expectations(SZ), small.expectations(SZ), atol=1e-5)


@pytest.mark.parametrize("axes", [(1,), (1, 2), (3, 0), (0, 1, 3), (0, 1, 2, 3), ()])
def test_singular_values_and_entropy(on, axes):
    x = on.ring(SHAPE, (2, 3, 1, 2) if len(axes) == 3 else 3, "complex128")
    found, truth = host(x.singular_values(axes)), unfolding_values(x, axes)
    np.testing.assert_allclose(found, truth[: len(found)], atol=1e-13 * truth[0])
    assert np.all(truth[len(found) :] < 1e-13 * truth[0])
    weights = truth**2 / np.sum(truth**2)
    assert float(x.entropy(axes)) == pytest.approx(-weights @ np.log(weights + 1e-300), abs=1e-12)


def test_normalized(on, dtype):
    x = on.ring(SHAPE, 2, dtype)
    assert error(x.normalized(), dense(x) / np.linalg.norm(dense(x))) <= rounding(dtype)


def test_thousands_of_cores():
    """The state is (|↑…↑⟩ + |↓…↓⟩) times a factor that no float can hold."""
    core = 1e3 * np.eye(2)[:, :, None] * np.eye(2)[:, None, :]
    x = tr.TensorRing([core.astype("float32")] * 2000)
    assert x.normalized().norm() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(x.expectations(np.diag([1, 0])), 0.5, atol=1e-4)
    assert x.entropy(range(700)) == pytest.approx(np.log(2), abs=1e-4)
    assert tr.identity(x.shape, dtype="float32").expectation(x) == pytest.approx(1, abs=1e-3)
    tiny = tr.TensorRing([1e-6 * x.cores[0]] * 100)
    np.testing.assert_allclose(tiny.correlations(SZ), 0.25, atol=1e-4)


@pytest.mark.only("torch", "jax")
def test_a_mean_has_its_gradient(on):
    cores, terms = on.ring((2,) * 3, 2).cores, hopping(3, is_periodic=True)
    op = tr.RingOperator.from_terms((2,) * 3, terms, backend=on.backend, device=on.device)

    def energy(first):
        return op.expectation(tr.TensorRing([first, *cores[1:]]))

    library = __import__(on.name)
    if on.name == "jax":
        gradient = library.grad(energy)(cores[0])
    else:
        (gradient,) = library.autograd.grad(
            energy(first := cores[0].clone().requires_grad_()), first
        )
    step = 1e-6 * gaussian(cores[0].shape)
    above, below = (
        mean(tr.TensorRing([host(cores[0]) + s, *map(host, cores[1:])]), terms)
        for s in (step, -step)
    )
    assert np.sum(host(gradient) * step) == pytest.approx((above - below) / 2, rel=1e-6)


def gated(x, gate, axes):
    lengths = [x.shape[k] for k in axes]
    image = np.tensordot(gate.reshape(lengths * 2), dense(x), (range(-len(axes), 0), axes))
    return np.moveaxis(image, range(len(axes)), axes)


def test_a_gate_across_the_closing_bond(on, dtype):
    x, gate = on.ring(SHAPE, 2, dtype), gaussian((4, 4), dtype)
    y = x.apply_gate(gate, (-1, 0))
    assert on.holds(y, dtype)
    assert error(y, gated(x, gate, (3, 0))) <= rounding(dtype)


@eager
@given(st.permutations(range(5)), st.integers(1, 3), st.sampled_from([1e-10, 0.05, 0.3]), seeds)
def test_a_gate_on_any_axes_meets_rtol(on, order, count, rtol, seed):
    x, axes = on.ring((2, 3, 2, 1, 3), 2, seed=seed), order[:count]
    gate = gaussian((math.prod(x.shape[k] for k in axes),) * 2, "complex128", seed)
    assert error(x.apply_gate(gate, axes, rtol=rtol), gated(x, gate, axes)) <= rtol


def test_a_gate_on_the_ends_of_a_train_takes_the_short_way(on):
    x = product_state(on, [0] * 6).apply_gate(gaussian((4, 4)), (0, 5))
    assert x.ranks == (2, 1, 1, 1, 1, 1)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("x.apply_gate(np.eye(4), (0, 1))", r"\(4, 4\).*\(6, 6\)"),
        ("x.apply_gate(np.eye(4), (0, -4))", "twice"),
        ("x.apply_gate(np.eye(1), ())", "at least one axis"),
        ("x.apply_gate(np.full((2, 2), np.nan), 0)", "NaN|finite"),
        ("x.expectations(np.eye(2))", r"axis 1 needs.*\(3, 3\)"),
        ("x.correlations([np.eye(2)] * 3)", "3 matrices.*4 axes"),
        ("x.entropy((0, 2))", "not neighbours.*transpose"),
        ("(0 * x).normalized()", "state is zero"),
        ("(x - x).entropy(0)", "state is zero"),
        ("(x - x).expectations([np.eye(n) for n in x.shape])", "state is zero"),
        ("tr.identity(x.shape).expectation(0 * x)", "state is zero"),
    ],
)
def test_bad_input(expression, message):
    with pytest.raises(ValueError, match=message):
        eval(expression, {"x": tr.random_ring(SHAPE, 2), "np": np, "tr": tr})
