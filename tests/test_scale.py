"""A diagonal gauge or lopsided cores cost no digits, and cause no overflow."""

import numpy as np
import pytest

import trring as tr
from networks import error
from rings import pair, placed
from support import dense, host, rounding

as_network = tr.TensorNetwork.from_ring


def scaled(on, ring, *factors):
    return placed(on, [host(core) * f for core, f in zip(ring.cores, factors, strict=True)])


@pytest.mark.parametrize("factor", [1e9, 1e16, 1e150])
def test_terms_that_keep_their_scale_in_different_cores(on, factor):
    a, b = pair(on, (3, 3, 3), 3)
    net, truth = as_network(a + scaled(on, b, factor, 1, 1 / factor)), dense(a) + dense(b)
    assert error(net.to_graph([(0, 3), (1, 3), (2, 3)], rtol=1e-12), truth) <= 1e-12
    assert error(net.delete_edge(0, 1), truth) <= rounding("float64")


def test_a_long_network_with_its_scale_at_both_ends():
    a, b = (tr.random_ring((2,) * 24, (1, *[2] * 23), seed=seed) for seed in (0, 1))
    first, *middle, last = b.cores
    net = as_network(a + tr.TensorRing([1e30 * first, *middle, 1e-30 * last]))
    assert tr.relative_error(net.insert_edge(3, 9, rank=2, rtol=1e-12), a + b) <= 1e-12


@pytest.mark.parametrize("c", [30, 1e8, 1e100])
def test_a_sum_in_opposite_diagonal_gauges(on, c):
    def in_gauge(ring, gauge):
        first, middle, last = map(host, ring.cores)
        return placed(on, [first * gauge[:, None, None], middle, last / gauge])

    a, b = pair(on, (4, 5, 6), 2)
    total = in_gauge(a, np.array([c, 1 / c])) + in_gauge(b, np.array([1 / c, c]))
    for result in total.round(), total.insert_edge(2), as_network(total).round():
        assert error(result, dense(a) + dense(b)) <= rounding("float64")


@pytest.mark.parametrize("order", [1, -1], ids=["overflow", "underflow"])
@pytest.mark.parametrize(("dtype", "big"), [("float32", 1e25), ("float64", 1e200)])
def test_lopsided_cores_do_not_leave_the_range(on, dtype, big, order):
    values = (big, big, 1 / big, 1 / big)[::order]
    ring = placed(on, [np.full((1, 2, 1), value) for value in values], dtype)
    op = tr.RingOperator.from_kronecker(on.array(value * np.eye(2), dtype) for value in values)
    net, index = as_network(ring), np.array([[0, 1, 0, 1]])
    rings = [ring, net, ring * ring, op @ ring, op.apply(ring), ring.to_tt(), ring[0, 0]]
    rings += [ring.mean((0, 1)), ring.mode_product(on.array(big * np.eye(2), dtype), 0) / big]
    arrays = [ring.entries(index), net.entries(index), ring.sum() / 16, ring[0, 1, 0, 1]]
    for array in *arrays, net.norm() / 4, *(value.full() for value in rings):
        np.testing.assert_allclose(host(array), 1, rtol=rounding(dtype))
    assert error(op.full(), np.eye(16)) < rounding(dtype)
    assert tr.relative_error(ring, on.array(np.ones((2,) * 4), dtype)) < rounding(dtype)


def test_terms_whose_scales_differ_by_more_than_the_range(on):
    a, b = pair(on, (3,) * 4, 2, "float32")
    factors = np.float32([1e25, 1e25, 1e-25, 1e-25])
    total, truth = scaled(on, a, *factors) + scaled(on, b, *factors[::-1]), dense(a) + dense(b)
    for value in total, as_network(total), total.round():
        assert error(value.full(), truth) < rounding("float32")
    assert error((total * total).full(), truth**2) < rounding("float32")


def test_entries_of_a_long_ring_that_drifts_out_of_range_and_back():
    ring = tr.TensorRing([np.full((1, 2, 1), v, "f4") for v in [0.5] * 200 + [2] * 200])
    assert ring.entries(np.zeros((1, 400), int)) == ring[(0,) * 400] == 1


@pytest.mark.only("jax")
def test_lopsided_cores_under_jit(on):
    import jax

    ring = placed(on, [np.full((1, 2, 1), v) for v in (1e25, 1e25, 1e-25, 1e-25)], "float32")
    values = jax.jit(lambda r: (r.full(), (r * r).mean(), as_network(r).full()))(ring)
    for value in values:
        np.testing.assert_allclose(value, 1, rtol=1e-5)


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_a_result_that_the_dtype_cannot_hold_is_warned_about(size):
    cores = [np.full((3, 2), size, "f4"), np.full(2, size, "f4")]
    with pytest.warns(tr.ToleranceWarning, match="float32 cannot hold"):
        tr.TensorNetwork(cores, [(0, 1)], ndim=1).to_ring(1e-3)


@pytest.mark.parametrize("factor", [1e8, 1e100])
def test_inner_products_of_lopsided_sums(on, factor):
    a, b = pair(on, (3, 4, 5), 2)
    lopsided, truth = a + scaled(on, b, factor, 1, 1 / factor), dense(a) + dense(b)
    for value in tr.vdot(lopsided, lopsided), lopsided.norm() ** 2:
        np.testing.assert_allclose(host(value), np.vdot(truth, truth), rtol=rounding("float64"))


def test_a_huge_bond_index_that_leads_only_to_zeros(on):
    first, last = np.ones((1, 3, 2)) * [1e-30, 1e30], np.ones((2, 4, 1)) * [[[1e-5]], [[0]]]
    ring = tr.from_tt([on.array(core, "float32") for core in (first, last)], rtol=1e-4)
    assert error(ring, np.full((3, 4), 1e-35)) <= 1e-4


@pytest.mark.parametrize("length", [511, 512])
def test_a_long_axis_is_shortened_and_restored(on, length):
    net = as_network(ring := on.ring((3, length, 4), 2))
    results = [tr.select_graph(net, rtol=1e-10, method=method) for method in ("moves", "greedy")]
    results += [(2 * net - net).round(1e-10, method=method) for method in ("messages", "cycles")]
    for result in *results, net.to_graph([(0, 3), (1, 3), (2, 3)], rtol=1e-10):
        assert error(result, dense(ring)) <= 1e-10
    assert max(result.storage for result in results[:3]) <= net.storage
