"""Rings and networks broadcast, keep axes and give spreads as NumPy's arrays do."""

import operator

import numpy as np
import pytest

import trring as tr
from support import eager, error, gaussian, host
from trring._base.thresholds import THRESHOLDS

SHAPE = (4, 5, 6)
kinds = pytest.mark.parametrize(
    "kind", [lambda ring: ring, tr.TensorNetwork.from_ring], ids=["ring", "network"]
)


@kinds
@pytest.mark.parametrize("shape", [(5, 6), (4, 1, 6), (1,), (2, 1, 5, 1)])
@pytest.mark.broad
def test_operands_broadcast(on, kind, shape):
    a, b = kind(on.ring(SHAPE, (2, 3, 2))), on.ring(shape, (2,) * len(shape))
    x, y = host(a.full()), host(b.full())
    for combine in operator.add, operator.sub, operator.mul:
        assert error(combine(a, b).full(), combine(x, y)) < 1e-12
        assert error(combine(b, a).full(), combine(y, x)) < 1e-12
        assert error(combine(a, on.array(y)).full(), combine(x, y)) < 1e-12
        assert error(combine(y, a).full(), combine(y, x)) < 1e-12


@kinds
def test_anomalies_and_weighted_means_take_one_line(on, dtype, kind):
    a, weights = kind(on.ring(SHAPE, (2, 3, 2), dtype)), np.cos(np.linspace(-1, 1, 5))[:, None]
    x = host(a.full())
    assert error((a - a.mean(1, keepdims=True)).full(), x - x.mean(1, keepdims=True)) < 1e-5
    assert on.holds(means := (a * weights).sum((1, 2)), dtype)
    assert error(means.full(), (x * weights).sum((1, 2))) < 1e-5
    assert np.sum(a, keepdims=True).shape == (1, 1, 1)


@kinds
def test_shapes_that_do_not_broadcast_are_refused(kind):
    a = kind(tr.random_ring(SHAPE, 2))
    for other in tr.random_ring((5, 5), 2), np.ones(5):
        with pytest.raises(ValueError, match=r"\(4, 5, 6\).*broadcast"):
            a + other
    with pytest.raises(ValueError, match=r"finite|NaN"):
        a * np.full(6, np.nan)


@eager
@kinds
@pytest.mark.parametrize("limits", [{}, {"tile_entries": 6}, {"expanded_entries": 1}], ids=str)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_spreads_along_axes(on, monkeypatch, dtype, kind, limits):
    for name, value in limits.items():
        monkeypatch.setattr(THRESHOLDS, name, value)
    a = kind(on.ring(SHAPE, (2, 3, 2), dtype))
    x, a = host(a.full()), a + 1e6
    for name, axis, keepdims in ("std", 0, False), ("var", (0, -1), True), ("std", None, True):
        result = getattr(a, name)(axis, ddof=1, keepdims=keepdims)
        assert on.holds(result, "float64")
        assert error(result.full(), getattr(x, name)(axis, ddof=1, keepdims=keepdims)) < 1e-6
    assert float(np.var(a)) == pytest.approx(x.var())


def test_the_variance_of_a_huge_ring_stays_compressed():
    ring, index = tr.random_ring((10,) * 12, 2), (3,) * 11
    assert float(ring.var(0)[index]) == pytest.approx(ring[(slice(None), *index)].full().var())


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_deviations_at_the_ends_of_the_range(scale):
    x = gaussian((1, 7, 1))
    ring = tr.TensorRing([x * scale, np.ones((1, 3, 1))])
    np.testing.assert_allclose(ring.std(0).full(), x.std() * scale)
