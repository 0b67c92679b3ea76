"""Rounding a network, and changing its graph."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trring as tr
from graph_workloads import f_factors
from networks import GRAPHS, build, cycle, dense, error, graphs, lattice, random_network, regauged
from support import decaying, dtypes, gaussian, rounding, seeds

tolerances = st.sampled_from([None, 0, 1e-4, 1e-2, 0.1, 0.5])
from_ring = tr.TensorNetwork.from_ring


def assert_within(result, net, rtol, dtype):
    assert error(result, net) <= (rtol or 5 * rounding(dtype))


def transforms(graph, rtol):
    """Return one call of each kind for a graph, each with a check of the edges it leaves."""
    ndim, edges = GRAPHS[graph]
    star = [(k, ndim) for k in range(ndim)]
    calls = [
        (lambda net: net.round(rtol), set(edges).issuperset),
        (lambda net: net.round(rtol, method="cycles"), set(edges).issuperset),
        (lambda net: net.insert_edge(0, 2, rtol=rtol), {*edges, (0, 2)}.issuperset),
        (lambda net: net.insert_edge(3, 0, rank=2, rtol=rtol), {*edges, (0, 3)}.issuperset),
        (lambda net: net.to_graph(star, rtol=rtol), set(star).issuperset),
        (lambda net: from_ring(net.to_ring(rtol)), set(cycle(ndim)).issuperset),
    ]
    if graph != "tree":
        calls.append((lambda net: net.delete_edge(*edges[1], rtol=rtol), {edges[1]}.isdisjoint))
    return calls


@pytest.mark.only("numpy")
@settings(max_examples=30)
@given(graph=graphs, dtype=dtypes, seed=seeds, rtol=tolerances, kind=st.integers(0, 6))
def test_every_transform_is_within_its_tolerance(on, graph, dtype, seed, rtol, kind):
    net = regauged(random_network(graph, dtype, seed, most=3 - (graph == "lattice")), seed, 3)
    calls = transforms(graph, rtol)
    call, is_right = calls[kind % len(calls)]
    result = call(net)
    assert_within(result, net, rtol, dtype)
    assert is_right(result.edges)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.broad
def test_each_graph_on_each_backend(on, graph):
    turn = list(GRAPHS).index(graph)
    dtype = ["complex128", "float32", "complex64"][turn % 3]
    net = random_network(graph, dtype, turn, on=on, most=3 - (graph == "lattice"))
    calls = transforms(graph, 0.05)
    for call, is_right in calls[0], calls[[3, 4, 1, 5, 2, 4, 5][turn]]:
        result = call(net)
        assert error(result, net) <= 0.05
        assert is_right(result.edges)
        assert on.holds(result, dtype)


@settings(max_examples=12)
@given(graph=graphs, seed=seeds, rtol=st.floats(1e-3, 0.9), spread=st.sampled_from([1, 100]))
def test_rounding_holds_in_any_gauge_and_no_rank_grows(graph, seed, rtol, spread):
    net = regauged(random_network(graph, "complex128", seed), seed, spread)
    result = net.round(rtol)
    assert error(result, net) <= rtol
    assert all(rank <= net.edges[pair] for pair, rank in result.edges.items())


def blurred(net, extra, level):
    """Widen every edge, and fill the new entries with noise."""
    cores = []
    for k, core in enumerate(net.cores):
        wide = level * gaussian((core.shape[0], *(r + extra for r in core.shape[1:])), seed=k)
        wide[tuple(map(slice, core.shape))] = core
        cores.append(wide)
    return tr.TensorNetwork(cores, net.edges, ndim=net.ndim)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("level", [0, 1e-5, 1e-2])
def test_rounding_spends_its_tolerance_in_earnest(graph, level):
    ndim, edges = GRAPHS[graph]
    clean = build((3 if graph == "lattice" else 5,) * ndim, dict.fromkeys(edges, 2))
    noisy = regauged(blurred(clean, 1, level), spread=10)
    # The clean network is known to be this close, so rounding should find one as small.
    rtol = 1.5 * error(clean, noisy) + 1e-12
    result = noisy.round(rtol)
    assert error(result, noisy) <= rtol
    assert result.storage <= clean.storage


@pytest.mark.parametrize("rtol", [1e-2, 1e-9])
def test_high_ranks_on_a_huge_array(rtol):
    """The looser tolerance is measured by inner products. The tighter one rests on the bound."""
    net = build((12,) * 9, dict.fromkeys(cycle(9), 20), decay=0.3)
    result = net.round(rtol)
    indices = np.random.default_rng(0).integers(12, size=(2000, 9))
    assert error(result.entries(indices), net.entries(indices)) <= 1.5 * rtol
    assert result.storage < (0.03 if rtol == 1e-2 else 0.3) * net.storage


def test_a_faint_term_on_a_long_cycle_is_kept():
    terms = [tr.random_ring((4,) * 7, 2, seed=seed) for seed in range(3)]
    cores = [np.zeros((6, 4, 6)) for _ in range(7)]
    for j, (term, weight) in enumerate(zip(terms, [1, 1e-3, 1e-7], strict=True)):
        for core, block in zip(cores, term.cores, strict=True):
            core[2 * j : 2 * j + 2, :, 2 * j : 2 * j + 2] = weight ** (1 / 7) * block
    net = from_ring(tr.TensorRing(cores))
    for rtol, rank in (1e-2, 2), (1e-5, 4), (1e-9, 6):
        assert error(net.round(rtol), net) <= rtol
        assert set(net.round(rtol).edges.values()) == {rank}


def test_a_train_is_rounded_as_well_as_by_svds():
    x = decaying((7, 8, 6, 7, 8), ratio=0.7)
    result = from_ring(tr.tr_svd(x)).round(0.05)
    assert error(result, x) <= 0.05
    assert result.storage <= tr.tr_svd(x, rtol=0.05).storage


def test_a_sum_rounds_back_in_single_precision(on):
    x = on.ring((4, 5, 6, 5), (2, 3, 4, 3), "float32")
    result = from_ring(x + x).round()
    assert result.edges == from_ring(x).edges
    assert on.holds(result, "float32")


def test_precision_that_cannot_reach_the_tolerance_warns():
    with pytest.warns(tr.ToleranceWarning, match="float32 is not precise enough"):
        random_network("ring", "float32").delete_edge(0, 1, rtol=1e-12)


def test_a_tolerance_of_zero_keeps_the_faintest_direction():
    net = tr.TensorNetwork([np.diag([1, 1e-30]), np.eye(2)], [(0, 1)])
    assert net.round(0).full()[1, 1] == pytest.approx(1e-30, abs=0)
    assert net.round().edges == {}


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_scale_changes_no_rank(scale):
    net = random_network("chord")
    scaled = tr.TensorNetwork([scale * net.cores[0], *net.cores[1:]], net.edges)
    result = scaled.delete_edge(1, 4, rtol=0.02)
    assert result.edges == net.delete_edge(1, 4, rtol=0.02).edges
    assert error(result.full() / scale, net) <= 0.02


def test_a_bond_scaled_far_apart_at_its_two_ends():
    net = random_network("ring")
    weights = np.geomspace(1, 1e-40, net.edges[0, 4])
    cores = [net.cores[0] * weights, *net.cores[1:4], net.cores[4] / weights[:, None]]
    skewed = tr.TensorNetwork(cores, net.edges)
    for call in lambda n: n.round(1e-2), lambda n: n.delete_edge(1, 2, rtol=1e-2):
        assert error(call(skewed), net) <= 1e-2
        assert call(skewed).storage <= 1.1 * call(net).storage


def test_zero_has_no_edges(on):
    net = from_ring(0 * on.ring((3, 4, 3, 2), 2))
    for result in (
        net.round(0.1),
        net.delete_edge(0, 1),
        net.insert_edge(0, 2),
        tr.select_graph(net),
    ):
        assert result.edges == {}
        assert not dense(result).any()
        assert on.holds(result, "float64")


def test_a_difference_that_cancels_is_no_larger_than_its_terms():
    x = tr.random_ring((5,) * 5, 3)
    result = from_ring(x - x).round()
    assert result.storage <= x.storage
    assert result.norm() <= 1e-13 * x.norm()


def test_a_long_cycle_keeps_its_ranks():
    ring = tr.TensorRing([1e3 * core for core in tr.random_ring((3,) * 110, 2).cores])
    net = from_ring(ring + ring)
    result = net.round(1e-8)
    assert result.edges == from_ring(ring).edges
    assert tr.relative_error(result, net) <= 1e-8


def test_transforms_of_a_huge_array_stay_compressed():
    train = from_ring(tr.from_cp(f_factors(30, (2, 25)), r0=1, shift=0, rtol=1e-10))
    direct = train.insert_edge(25, 2, rtol=1e-10)
    assert list(direct.edges) == [(2, 25)]
    short_way = direct.to_ring(1e-10)
    assert short_way.ranks.count(1) == 23
    indices = np.random.default_rng(0).integers(32, size=(50, 30))
    np.testing.assert_allclose(short_way.entries(indices), train.entries(indices), atol=1e-7)


@pytest.mark.parametrize(("rank", "direct", "behind"), [(3, 3, 2), (4, 4, 2), (99, 6, 1)])
def test_a_given_rank_is_split_off_padded_or_clipped(rank, direct, behind):
    net = build((9, 9, 9), {(0, 1): 6, (1, 2): 2})
    result = net.insert_edge(0, 2, rank=rank)
    assert error(result, net) < 1e-13
    assert result.edges[0, 2] <= direct
    assert result.edges.get((0, 1), 1) == behind


def test_a_searched_rank_is_the_cheapest():
    net = build((12, 5, 5, 12), {(0, 1): 6, (1, 2): 6, (2, 3): 6})
    by_rank = [net.insert_edge(0, 3, rank=rank).storage for rank in range(2, 7)]
    assert net.insert_edge(0, 3).storage == min(by_rank)


def test_edges_that_carry_nothing_change_nothing():
    net = random_network("split", decay=1)
    for result in net.insert_edge(0, 1), net.insert_edge(0, 2, rank=1), net.delete_edge(0, 3):
        assert result.edges == net.round().edges
        assert error(result, net) < 1e-13


def test_a_target_graph_gets_the_edges_that_pay():
    train = from_ring(tr.from_cp(f_factors(5, (0, 4)), r0=1, shift=0, rtol=1e-9))
    result = train.to_graph(itertools.combinations(range(5), 2), rtol=1e-9)
    assert list(result.edges) == [(0, 4)]


def test_a_lattice_becomes_a_comb_and_a_lattice_again():
    net = build((2,) * 9, dict.fromkeys(lattice(3), 2), decay=0.2)
    comb = [pair for pair in lattice(3) if pair[1] == pair[0] + 1 or pair[0] % 3 == 0]
    tree = net.to_graph(comb, rtol=1e-3)
    assert set(tree.edges) <= set(comb)
    assert error(tree.to_graph(lattice(3), rtol=1e-3), net) <= 2e-3


def test_a_missing_path_is_explained():
    tree = random_network("tree", decay=1)
    with pytest.raises(ValueError, match="no other path joins nodes 2 and 3"):
        tree.delete_edge(3, 2)
    with pytest.raises(ValueError, match="no path between nodes 2 and 3"):
        tree.to_graph([(0, 1), (1, 2), (3, 4)])


def test_an_edge_within_the_tolerance_of_nothing_needs_no_path():
    net = tr.TensorNetwork([np.diag([1, 1e-6]), np.eye(2)], [(0, 1)])
    assert error(net.to_graph([], rtol=1e-5), net) <= 1e-5


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda net: net.round(-1), ValueError, "rtol"),
        (lambda net: net.to_ring(float("nan")), ValueError, "rtol"),
        (lambda net: net.insert_edge(0, 2, rank=0), ValueError, "rank must be at least 1"),
        (lambda net: net.insert_edge(1, 1), ValueError, "loop"),
        (lambda net: net.delete_edge(0, 5), ValueError, "nodes are 0 to 4"),
        (lambda net: net.to_graph([(0, -1)]), ValueError, "node -1"),
        (lambda net: net.to_graph(3), TypeError, "pairs of nodes"),
    ],
)
def test_bad_arguments_are_named(call, kind, message):
    with pytest.raises(kind, match=message):
        call(random_network("ring"))


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_algorithm_6_removes_the_padding_of_every_edge(graph, rtol):
    net = random_network(graph, decay=1.0, most=2)
    cores = [np.pad(core, [(0, 0)] + [(0, 1)] * (core.ndim - 1)) for core in net.cores]
    padded = regauged(tr.TensorNetwork(cores, net.edges, ndim=net.ndim), spread=2)
    result = padded.round(rtol, method="cycles")
    assert result.edges == net.edges
    assert_within(result, net, rtol, "float64")


def test_algorithm_6_on_a_ring_is_algorithm_4(on):
    ring = tr.tr_svd(on.array(decaying((6, 5, 6, 5), ratio=0.4)))
    result = from_ring(ring).round(0.1, method="cycles")
    assert on.holds(result, "float64")
    assert result.edges == from_ring(ring.round(0.1)).edges != from_ring(ring).edges


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("method", ["messages", "cycles"])
def test_a_cap_holds_on_every_edge_and_its_error_is_reported(graph, method):
    net = random_network(graph, decay=0.2, most=4 - (graph == "lattice"))
    result, info = net.round(max_rank=2, method=method, return_info=True)
    assert max(result.edges.values()) == 2
    assert info.rel_error == pytest.approx(error(result, net), rel=1e-2, abs=1e-13)
    assert info.rel_error < 0.3
