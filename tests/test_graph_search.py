"""`select_graph` and `compress`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trring as tr
import workloads
from graph_workloads import POINTS, RTOL, f_factors, f_family, g_factors, g_family
from networks import build, cycle, dense, error, random_network
from support import decaying, gaussian, seeds, shapes
from trring._graph_search import stages
from trring._graph_search.search import GraphSearch


@pytest.fixture
def short_fits(monkeypatch):
    """Give the fits of `compress` little effort. Unlike max_time, this ignores the load."""
    settings = stages.Settings(ring_work=5e8, second_ring_work=5e8, refit_work=5e8)
    monkeypatch.setattr(stages, "SETTINGS", settings)


def train(factors):
    return tr.from_cp(factors, r0=1, shift=0, rtol=1e-13)


def assert_is_canonical(net, factors):
    indices = np.random.default_rng(0).integers(len(POINTS), size=(300, net.ndim))
    terms = np.prod([factor[rows] for factor, rows in zip(factors, indices.T, strict=True)], axis=0)
    assert error(net.entries(indices), terms.sum(axis=1)) <= 2 * RTOL


@pytest.mark.parametrize(("ndim", "axes"), [(6, (0, 2)), (8, (1, 7)), (20, (8, 12))])
def test_f_comes_out_as_its_single_edge(ndim, axes):
    net = tr.select_graph(train(f_factors(ndim, axes)), rtol=RTOL)
    assert list(net.edges) == [axes]
    assert net.storage <= 32 * (2 * 11 + ndim - 2)
    assert_is_canonical(net, f_factors(ndim, axes))


def test_f_from_a_ring_in_the_papers_family():
    ring = tr.from_cp(f_factors(6), r0=2, shift=0, rtol=1e-13)
    net = tr.select_graph(ring, rtol=RTOL, allowed=f_family(6))
    assert net.storage <= 832
    assert_is_canonical(net, f_factors(6))


@pytest.mark.parametrize(("ndim", "authors"), [(5, 320), (11, 1248)])
def test_g_in_the_papers_family(ndim, authors):
    net = tr.select_graph(train(g_factors(ndim)), rtol=RTOL, allowed=g_family(ndim))
    assert net.storage <= authors
    assert g_family(ndim)(net.edges)
    assert_is_canonical(net, g_factors(ndim))


@settings(max_examples=4)
@given(
    graph=st.sampled_from(["tree", "ring", "chord", "complete", "hubs", "split"]),
    seed=seeds,
    rtol=st.sampled_from([1e-8, 0.01, 0.2]),
)
def test_all_moves_together_stay_within_the_tolerance(graph, seed, rtol):
    net = random_network(graph, "complex128", seed)
    result = tr.select_graph(net, rtol=rtol)
    assert error(result, net) <= rtol
    assert result.storage <= net.round(rtol).storage


@pytest.mark.parametrize("is_dense", [True, False])
def test_a_hidden_tree_is_found(on, dtype, is_dense):
    star = build((4, 4, 4, 4), {(0, 1): 2, (0, 2): 2, (0, 3): 2}, dtype)
    x = on.array(dense(star), dtype)
    result = tr.select_graph(x if is_dense else tr.tr_svd(x, rtol=1e-5), rtol=1e-3)
    assert result.edges == star.edges
    assert error(result, star) <= 1.01e-3
    assert on.holds(result, dtype)


def test_an_edge_that_does_not_pay_is_deleted():
    chain = tr.tr_svd(dense(build((6,) * 4, {(0, 1): 4, (1, 2): 2, (2, 3): 4})))
    ring = tr.TensorNetwork.from_ring(chain).insert_edge(0, 3, rank=2)
    assert (0, 3) in ring.edges
    assert tr.select_graph(ring, rtol=1e-10).storage == chain.storage


def test_the_cost_decides():
    star = build((4,) * 4, {(0, 1): 2, (0, 2): 2, (0, 3): 2})

    def highest_degree(net):
        return max(core.ndim for core in net.cores) - 1

    result = tr.select_graph(star, cost=highest_degree)
    assert highest_degree(result) == 2
    assert error(result, star) < 1e-13


def test_a_source_outside_the_family_is_brought_into_it():
    net, path = random_network("complete"), {(0, 1), (1, 2), (2, 3)}
    result = tr.select_graph(net, rtol=1e-6, allowed=path.issuperset)
    assert set(result.edges) == path
    assert error(result, net) <= 1e-6
    with pytest.raises(ValueError, match="No graph that the search reached is allowed"):
        tr.select_graph(net, allowed=lambda edges: len(edges) < 2)


@pytest.mark.usefixtures("short_fits")
def test_compress_keeps_library_device_and_dtype(on, dtype):
    pair = decaying((5, 6), dtype)
    x = np.einsum("ac,bd->abcd", pair, pair)
    options = {"backend": on.backend, "device": on.device}
    net, info = tr.compress(x, rtol=0.01, return_info=True, **options)
    assert error(net, x) <= 0.01
    assert info.rel_error == pytest.approx(error(net, x), rel=1e-3, abs=1e-6)
    assert on.holds(net, dtype)


@settings(max_examples=10)
@given(shape=shapes(), seed=seeds, rtol=st.sampled_from([None, 0, 1e-6, 0.03, 0.5]))
def test_compress_is_within_its_tolerance_and_no_larger_than_decompose(shape, seed, rtol):
    x = decaying(shape, "complex128", seed)
    net = tr.compress(x, rtol=rtol, max_time=0.2)
    assert error(net, x) <= (rtol or 1e-13)
    assert net.storage <= tr.decompose(x, rtol=rtol).storage


@pytest.mark.usefixtures("short_fits")
def test_compress_finds_the_order_and_the_basis_matrices():
    ranks = {(0, 5): 3, (2, 5): 3, (1, 6): 3, (4, 6): 3, (3, 7): 2, (5, 7): 4, (6, 7): 4}
    planted = build((9,) * 5, ranks)
    net = tr.compress(dense(planted), rtol=1e-9)
    assert net.storage <= planted.storage
    assert error(net, planted) <= 1e-9


@pytest.mark.usefixtures("short_fits")
def test_compress_finds_pairs_among_many_axes():
    planted = build((3,) * 10, {(k, k + 5): 2 for k in range(5)})
    net = tr.compress(dense(planted), rtol=1e-9)
    assert net.edges == planted.edges


def test_compress_finds_a_ring_with_a_chord():
    planted = build((8,) * 4, {**dict.fromkeys(cycle(4), 2), (1, 3): 2})
    net = tr.compress(dense(planted), rtol=1e-8)
    assert net.edges == planted.edges
    assert error(net, planted) <= 1e-8


def test_compress_repeats_itself():
    planted = build((6,) * 3, dict.fromkeys(cycle(3), 2))
    net, again = (tr.compress(dense(planted), rtol=1e-8) for _ in range(2))
    assert net.edges == planted.edges
    assert all(map(np.array_equal, net.cores, again.cores))


@pytest.mark.usefixtures("short_fits")
def test_compress_beats_the_best_train_with_bases_on_the_park_function():
    x, rtol = workloads.load("park")
    net = tr.compress(x, rtol=rtol)
    assert net.storage <= 7424
    assert error(net, x) <= rtol


def test_giving_up_fits_that_are_outdone_costs_no_storage(monkeypatch):
    x, answers, outdoes = workloads.sample(workloads.f4, 4, points=10), [], GraphSearch.outdoes

    def spy(*arguments):
        answers.append(outdoes(*arguments))
        return answers[-1]

    monkeypatch.setattr(GraphSearch, "outdoes", spy)
    net = tr.compress(x, rtol=1e-8)
    assert any(answers)
    assert error(net, x) <= 1e-8
    monkeypatch.setattr(GraphSearch, "outdoes", lambda *arguments: False)
    assert net.storage <= tr.compress(x, rtol=1e-8).storage


def test_no_time_gives_the_ring_of_decompose():
    x = decaying((6, 7, 6, 7))
    assert tr.compress(x, rtol=1e-3, max_time=0).storage == tr.decompose(x, rtol=1e-3).storage


@pytest.mark.parametrize("search", [tr.select_graph, tr.compress])
class TestDenseInput:
    def test_zero_and_integers(self, search):
        assert not search(np.zeros((3, 4, 5)), rtol=0.1).full().any()
        assert error(search([[[255] * 4] * 3] * 2, rtol=1e-9), np.full((2, 3, 4), 255)) < 1e-9

    @pytest.mark.usefixtures("short_fits")
    @pytest.mark.parametrize("scale", [1e200, 1e-200])
    def test_any_scale(self, search, scale):
        planted = build((3, 3, 3, 3), {(0, 2): 2, (1, 3): 2})
        net = search(scale * dense(planted), rtol=1e-9)
        assert net.edges == planted.edges
        assert error(net.full() / scale, planted) <= 1e-9

    def test_precision_that_cannot_reach_the_tolerance_warns(self, search):
        with pytest.warns(tr.ToleranceWarning, match="float32 is not precise enough"):
            search(gaussian((3, 4, 3), "float32"), rtol=1e-12)

    def test_bad_input_is_named(self, search):
        with pytest.raises(ValueError, match="1 non-finite"):
            search(np.array([[1, np.inf]]), rtol=0.1)
        with pytest.raises(ValueError, match="rtol"):
            search(np.ones((2, 2)), rtol=-1)

    def test_progress_shows_the_storage(self, search, capsys):
        net = search(decaying((4, 5)), rtol=0.1, progress=True)
        assert f"storage {net.storage}" in capsys.readouterr().err


def test_bad_options_are_named():
    with pytest.raises(TypeError, match="allowed must be a function"):
        tr.select_graph(np.ones((2, 2)), allowed=[(0, 1)])
    with pytest.raises(ValueError, match="cost returned NaN"):
        tr.select_graph(np.ones((2, 2)), cost=lambda net: np.nan)
    with pytest.raises(ValueError, match="max_time"):
        tr.compress(np.ones((2, 2)), rtol=0.1, max_time=-1)


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize(
    "family",
    [{(0, 1), (0, 2), (0, 3)}, {(0, 2), (1, 3), (0, 3)}, {(0, 2), (1, 2), (2, 3), (1, 3)}],
)
def test_the_search_starts_from_a_graph_of_the_family(family, is_dense):
    ring = tr.random_ring((4,) * 4, 2)
    net = tr.select_graph(ring.full() if is_dense else ring, rtol=0.1, allowed=family.issuperset)
    assert set(net.edges) <= family
    assert error(net, ring) <= 0.1


@pytest.mark.parametrize(("ndim", "authors"), [(5, 320), (11, 1248)])
def test_algorithm_9_reaches_the_authors_storage_on_g(ndim, authors):
    source = train(g_factors(ndim))
    net = tr.select_graph(source, rtol=RTOL, allowed=g_family(ndim), method="greedy")
    assert net.storage <= authors
    assert_is_canonical(net, g_factors(ndim))


@pytest.mark.parametrize("method", ["moves", "greedy"])
@pytest.mark.parametrize("is_dense", [True, False])
def test_the_search_begins_on_the_given_graph(on, method, is_dense):
    x, star = decaying((5, 6, 5, 4), ratio=0.3), [(k, 4) for k in range(4)]
    source = on.array(x) if is_dense else tr.tr_svd(on.array(x))
    allowed = set(star).issuperset
    net = tr.select_graph(source, rtol=0.05, method=method, start=star, allowed=allowed)
    assert set(net.edges) == set(star)
    assert error(net, x) <= 0.05


def test_a_cap_that_no_ring_meets_is_met_by_another_graph(short_fits):
    pair = np.cos(np.arange(8)[:, None] - np.arange(8))
    x = np.einsum("ac,bd->abcd", pair, pair)
    for call in tr.compress, tr.select_graph:
        assert call(x, rtol=1e-9, max_rank=2).edges == {(0, 2): 2, (1, 3): 2}
