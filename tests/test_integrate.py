"""`integrate` holds its tolerance on the integral, or says why it cannot."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import trring as tr
from support import eager, host


def test_a_mean_over_normal_variables():
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    exact = quad(lambda t: np.exp(-t) * (1 + t / 10) ** -10, 0, np.inf, epsrel=1e-13)[0]
    rules = [(nodes, weights / weights.sum())] * 20
    assert tr.integrate(lambda x: 1 / (1 + (x * x).mean(1)), rules, rtol=1e-6) == pytest.approx(
        exact, 1e-6
    )


def test_a_peak_in_a_corner_that_holds_next_to_nothing_of_the_integral():
    value, info = tr.integrate(
        lambda x: (1 + x.sum(1)) ** -13.0, [(0, 1)] * 12, rtol=1e-8, return_info=True
    )
    assert abs(value * math.factorial(13) - 1) <= info.rel_error <= 1e-8


@eager
def test_vectors_on_every_backend(on, dtype):
    def function(points):
        x = host(points)
        phases = np.exp(1j * x.sum(1)) if "complex" in dtype else np.cos(x.sum(1))
        return on.array(np.stack([phases, x[:, 0] * x[:, -1], 0 * phases], 1).astype(dtype))

    value = tr.integrate(function, [(0, 1)] * 4, rtol=1e-4, backend=on.backend, device=on.device)
    first = ((np.exp(1j) - 1) / 1j) ** 4
    assert on.holds(value, dtype)
    assert (
        np.linalg.norm(host(value) - [first if "complex" in dtype else first.real, 0.25, 0]) < 1e-4
    )


@pytest.mark.parametrize(
    ("function", "rules", "exact"),
    [
        (
            lambda x: np.exp(-(x**2).sum(1)),
            [(-np.inf, np.inf), (0, np.inf), (-np.inf, 0)],
            np.pi**1.5 / 4,
        ),
        (lambda x: np.log(x[:, 0]) * x[:, 1] ** -0.25, [(0, 1), (0, 1)], -4 / 3),
        (lambda x: 1.0 * (x[:, 0] > 0.997) + x[:, 1], [(0, 1), ([2], [0.5])], 1.0015),
        (lambda x: np.cos(200 * x[:, 0]), [(0, 1)], np.sin(200) / 200),
        (lambda x: 1e-200 * x.prod(1), [(0, 2)] * 3, 8e-200),
    ],
    ids=["infinite", "singular", "a jump near the end", "one axis", "tiny"],
)
def test_rules_adapt(function, rules, exact):
    assert tr.integrate(function, rules, rtol=1e-7) == pytest.approx(exact, rel=1e-7, abs=0)


def test_an_integral_of_zero_needs_atol():
    with pytest.warns(tr.ToleranceWarning, match="cancel.*atol"):
        tr.integrate(lambda x: x.sum(1), [(-1, 1)] * 3, rtol=1e-6)
    assert abs(tr.integrate(lambda x: x.sum(1), [(-1, 1)] * 3, rtol=1e-6, atol=1e-9)) < 1e-9


@pytest.mark.parametrize(
    ("function", "ndim", "options", "words"),
    [
        (lambda x: 1.0 * ((x**2).sum(1) < 0.5), 2, {}, "no rule was found for axis"),
        (lambda x: 1 / (1 + x.sum(1)), 10, {"max_evaluations": 3000}, "max_evaluations"),
        (lambda x: 0 * x[:, 0], 6, {}, "Every sample"),
    ],
)
def test_a_miss_names_its_cause(function, ndim, options, words):
    with pytest.warns(tr.ToleranceWarning, match=words):
        tr.integrate(function, [(0, 1)] * ndim, rtol=1e-9, **options)


@pytest.mark.parametrize(
    ("function", "rules", "words"),
    [
        (np.sum, [], "each axis"),
        (np.sum, [(0, 1), ([], [])], "axis 1 has no nodes"),
        (np.sum, [([0, 1], [1])], "axis 0 are 1, for 2"),
        (np.sum, [([0, 1], [1, -1])], "axis 0.*one is -1"),
        (np.sum, [(0, 1), (1, 0)], "axis 1 must have low below high"),
        (np.sum, (0, 1), "axis 0 must be"),
        (lambda x: x[:, :, None], [(0, 1)], "shape"),
        (
            lambda x: np.where(x[:, 0] > 0, np.nan, 1),
            [([0, 2.5], [1, 1]), ([3], [1])],
            r"the point \(2.5, 3.0\)",
        ),
    ],
)
def test_bad_input(function, rules, words):
    with pytest.raises(ValueError, match=words):
        tr.integrate(function, rules, rtol=1e-3)


@pytest.mark.parametrize("most", [2, 3, 40, 700, 3000, 12_000])
def test_a_limit_on_evaluations_holds_and_the_estimate_stays_true(most):
    counts = []

    def function(x):
        counts.append(len(x))
        return np.cos(x.sum(axis=1))

    with pytest.warns(tr.ToleranceWarning, match="max_evaluations"):
        value, info = tr.integrate(
            function, [(0, 1)] * 20, rtol=1e-12, max_evaluations=most, return_info=True
        )
    exact = (((np.exp(1j) - 1) / 1j) ** 20).real
    assert sum(counts) == info.evaluations <= most
    assert abs(value - exact) <= info.rel_error * (abs(value) or 1)
