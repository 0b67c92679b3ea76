"""Sampling finds what its sweeps pass over, or says that it may have missed something."""

import numpy as np
import pytest

import trring as tr
from families import FAMILIES, drawn, solved
from support import eager, error, host
from trring._cross.settings import SETTINGS


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.broad
def test_a_function_of_each_family_meets_its_tolerance(name):
    problem = drawn(name, {"continuous": 0, "disc": 0, "double_well": 1, "steps": 2}.get(name, 1))
    assert solved(problem)[0] <= problem.rtol


@pytest.mark.parametrize("order", ["interleaved", "sequential"])
@pytest.mark.broad
def test_a_peak_where_all_bits_change_is_found_on_every_side(order):
    grid = tr.QuanticsGrid([(-30, 30)] * 3, (9, 9, 8), order=order)
    ring = tr.cross(
        lambda i: np.exp(-(grid.points(i) ** 2).sum(1)), grid.shape, rtol=1e-3, method="train"
    )
    assert ring.sum() * np.prod(grid.spacing) == pytest.approx(np.pi**1.5, rel=3e-3)


def test_a_jump_along_the_axes_is_no_cause_to_warn():
    grid = tr.QuanticsGrid([(0, 1)] * 2, 14)
    ring = tr.cross(lambda i: 1.0 * (grid.points(i) < [0.5, 0.75]).all(1), grid.shape, rtol=1e-10)
    assert ring.mean() == pytest.approx(0.375, rel=1e-9)


@pytest.mark.parametrize("is_cheap", [False, True])
def test_a_curved_jump_is_evaluated_whole_or_warned_of(monkeypatch, recwarn, is_cheap):
    monkeypatch.setitem(vars(SETTINGS), "cheap_grid", 2**18 - (not is_cheap))
    monkeypatch.setitem(vars(SETTINGS), "known_share", 2)
    grid = tr.QuanticsGrid([(-1, 1)] * 2, 9, order="interleaved")

    def disc(indices):
        return 1.0 * ((grid.points(indices) ** 2).sum(1) < 0.37)

    ring, info = tr.cross(disc, grid.shape, rtol=1e-8, method="train", return_info=True)
    reached = error(ring.full().ravel(), disc(np.indices(grid.shape).reshape(18, -1).T))
    assert (info.evaluations == 2**18) == is_cheap
    assert reached <= 1e-8 if is_cheap else reached <= 10 * info.rel_error
    assert ["jumps" in str(each.message) for each in recwarn] == [True] * (not is_cheap)


@pytest.mark.parametrize("extra", [0, 1])
def test_elementwise_evaluates_a_cheap_grid_whole(monkeypatch, extra):
    monkeypatch.setitem(vars(SETTINGS), "cheap_grid", 40 * 30 * 35 - extra)
    ring = tr.random_ring((40, 30, 35), 2)
    function = np.square if extra else lambda v: v * (abs(v) > 0.3 * abs(ring.full()).max())
    result, info = tr.elementwise(function, ring, rtol=1e-6, return_info=True)
    assert error(result.full(), function(ring.full())) <= 1e-6
    assert (info.evaluations == ring.size) == (not extra)


@pytest.mark.parametrize("seed", range(3))
def test_elementwise_takes_entries_that_underflow_in_single_precision(seed):
    bump = np.exp(-(np.linspace(-6, 6, 32) ** 2)).astype("f4")[None, :, None]
    result = tr.elementwise(np.square, tr.TensorRing([bump] * 8), rtol=1e-3, seed=seed)
    assert tr.relative_error(result, tr.TensorRing([bump**2] * 8)) <= 1e-3


@eager
def test_the_tolerance_holds_in_a_weighted_norm(on):
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    weights = [weights, weights * (nodes > -3), weights, 7 * weights]
    exact = np.exp(
        sum(np.ix_(*[nodes] * 4)) / 2 + np.multiply.outer(nodes, nodes)[..., None, None] / 8
    )
    place = {"backend": on.backend, "device": on.device}
    ring = tr.cross(
        lambda i: on.array(exact[*host(i).T]), exact.shape, rtol=1e-3, weights=weights, **place
    )
    roots = np.sqrt(np.einsum("a,b,c,d->abcd", *weights))
    assert error(roots * host(ring.full()), roots * exact) <= 1e-3
    assert not host(ring[:, 0].full()).any()


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ([[1, 1, 1]], "each of the 2 axes"),
        ([[1, 1, 1], [1, 1]], "axis 1 are 2, for 3"),
        ([[1, -1, 1], [1, 1, 1]], "axis 0.*one is -1"),
        ([[1, 1, 1], [0, 0, 0]], "axis 1.*all are zero"),
        ([[1, np.nan, 1], [1, 1, 1]], "axis 0.*finite"),
    ],
)
def test_bad_weights(weights, words):
    with pytest.raises(ValueError, match=words):
        tr.cross(lambda i: i.sum(1), (3, 3), rtol=0.1, weights=weights)


@eager
def test_draws_from_a_density(on):
    cores = [
        np.abs(np.random.default_rng(k).normal(size=form)) ** 3
        for k, form in enumerate([(3, 4, 2), (2, 3, 4), (4, 2, 3)])
    ]
    ring = tr.TensorRing(map(on.array, cores))
    counts = np.zeros(ring.shape)
    np.add.at(counts, tuple(host(ring.sample(40_000, power=1)).T), 1)
    expected = 40_000 * (dense := host(ring.full())) / dense.sum()
    assert np.abs((counts - expected) / np.sqrt(expected + 1)).max() < 4


def test_a_density_of_many_axes_and_what_is_no_density():
    long = tr.TensorRing([np.array([1e3, 3e3])[None, :, None]] * 2000)
    assert long.sample(20, power=1).mean() == pytest.approx(0.75, abs=0.01)
    for ring, power, kind in (
        (tr.random_ring((9, 9), 2), 1, ValueError),
        (long, 3, ValueError),
        (1j * long, 1, TypeError),
    ):
        with pytest.raises(kind, match=r"density|power"):
            ring.sample(5, power=power)
