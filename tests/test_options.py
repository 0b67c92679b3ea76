"""The common options are taken, and mean the same, everywhere."""

import inspect
import typing

import numpy as np
import pytest

import trring as tr
from stress_inputs import expanded
from support import decaying, error, gaussian
from trring._linalg import truncation

COMMON = {"max_rank", "seed", "progress", "backend", "device", "return_info"}
X = decaying((5, 6, 5), ratio=0.5)
RING = tr.tr_svd(X, r0=2)
FACTORS = [gaussian((n, 6), seed=n) * 0.7 ** np.arange(6) for n in X.shape]
MATRIX = X.reshape(5, 2, 3, 5).transpose(0, 2, 1, 3).reshape(15, 10)
OP = tr.RingOperator.from_dense(MATRIX, (5, 3), (2, 5))
RING4 = tr.tr_svd(X4 := decaying((4, 5, 4, 5), ratio=0.5), r0=2)
NET = tr.TensorNetwork.from_ring(RING)
SQUARE = tr.identity(X.shape) - 0.1 * tr.laplacian(X.shape)
BRIEFLY = {"max_time": 0.05}
#: For each call, its arguments and the dense array that it should approximate.
CALLS = {
    "decompose": (tr.decompose, [X], {}, X),
    "tr_svd": (tr.tr_svd, [X], {}, X),
    "compress": (tr.compress, [X], BRIEFLY, X),
    "select_graph": (tr.select_graph, [X], BRIEFLY, X),
    "from_cp": (tr.from_cp, [FACTORS], {}, np.einsum("ir,jr,kr->ijk", *FACTORS)),
    "from_tt": (tr.from_tt, [tr.tr_svd(X).cores], {}, X),
    "from_tucker": (tr.from_tucker, [X, list(map(np.eye, X.shape))], {}, X),
    "from_dense": (tr.RingOperator.from_dense, [MATRIX, (5, 3), (2, 5)], {}, MATRIX),
    "ring": (RING.round, [], {}, X),
    "reshape": (RING.reshape, [(5, 2, 3, 5)], {}, X.reshape(5, 2, 3, 5)),
    "merge": (RING4.reshape, [(20, 4, 5)], {}, X4.reshape(20, 4, 5)),
    "reflect": (RING.transpose, [], {}, X.T),
    "transpose": (RING4.transpose, [(0, 2, 1, 3)], {}, X4.transpose(0, 2, 1, 3)),
    "to_tt": (RING.to_tt, [], {}, X),
    "delete_edge": (RING.delete_edge, [1], {}, X),
    "insert_edge": (RING.insert_edge, [2], {}, X),
    "multiply": (tr.multiply, [RING, RING], {}, X * X),
    "apply": (SQUARE.apply, [RING], {}, (SQUARE.full() @ X.ravel()).reshape(X.shape)),
    "gate": (RING.apply_gate, [np.eye(5)[::-1], 0], {}, X[::-1]),
    "network": (NET.round, [], {}, X),
    "network, delete_edge": (NET.delete_edge, [0, 1], {}, X),
    "network, insert_edge": (NET.insert_edge, [0, 1], {}, X),
    "to_graph": (NET.to_graph, [[(0, 3), (1, 3), (2, 3)]], {}, X),
    "to_ring": (NET.to_ring, [], {}, X),
    "operator": (OP.round, [], {}, MATRIX),
    "batch": (tr.decompose_batch(X[None]).round, [], {}, X[None]),
}


def call(name, **options):
    function, arguments, extra, _ = CALLS[name]
    return function(*arguments, **extra, **options)


def largest_rank(value):
    return max(value.edges.values(), default=1) if hasattr(value, "edges") else np.max(value.ranks)


@pytest.mark.parametrize("name", CALLS)
def test_place_progress_and_info(on, name, capsys):
    place = {"backend": on.backend, "device": on.device}
    result, info = call(name, rtol=0.2, progress=True, return_info=True, **place)
    assert on.holds(result, "float64")
    assert "steps" in capsys.readouterr().err
    reached = error(expanded(result), CALLS[name][-1])
    if name == "transpose":
        assert reached <= info.rel_error <= 0.2
    else:
        assert info.rel_error == pytest.approx(reached, rel=1e-2, abs=1e-14)
    assert info.stop_reason in ("finished", "max_time")


@pytest.mark.parametrize("name", CALLS)
def test_max_rank_wins_and_warns_only_against_an_rtol(name):
    assert largest_rank(call(name, rtol=None, max_rank=2)) <= 2
    with pytest.warns(tr.ToleranceWarning, match="ranks are limited"):
        assert largest_rank(call(name, rtol=1e-6, max_rank=2)) <= 2
    assert error(expanded(call(name, rtol=1e-6, max_rank=99)), CALLS[name][-1]) <= 1e-6


@pytest.mark.parametrize("name", sorted(CALLS.keys() - {"batch", "reflect"}))
def test_the_seed_reaches_the_truncations(name, monkeypatch):
    seeds, certified = set(), truncation.Certified
    monkeypatch.setattr(
        truncation,
        "Certified",
        lambda matrix, limit, *rest: seeds.add(limit.seed) or certified(matrix, limit, *rest),
    )
    call(name, rtol=0.2, seed=7)
    assert seeds == {7}
    with pytest.raises(ValueError, match="seed"):
        call(name, rtol=0.2, seed=-1)


@pytest.mark.parametrize("name", CALLS)
def test_an_unknown_keyword_is_refused(name):
    with pytest.raises(TypeError, match="unexpected keyword argument 'rtoll'"):
        call(name, rtol=0.2, rtoll=0.2)


def test_a_common_keyword_is_refused_where_it_means_nothing():
    with pytest.raises(
        TypeError, match=r"tr_svd\(\) got an unexpected keyword argument 'max_time'"
    ):
        tr.tr_svd(X, max_time=1)


@pytest.mark.parametrize("order", ["sequential", "interleaved"])
def test_the_fourier_transform_takes_the_common_options(order):
    grid = tr.QuanticsGrid([(0, 1)] * 2, (6, 3), order=order)
    with pytest.warns(tr.ToleranceWarning, match="ranks are limited"):
        op, info = grid.fourier(rtol=1e-9, max_rank=4, return_info=True)
    assert max(op.ranks) == 4
    assert info.rel_error / 2 <= error(op.full(), grid.fourier().full()) <= info.rel_error


def test_every_call_with_a_tolerance_can_report():
    takers = [call for call in public_calls() if "rtol" in inspect.signature(call).parameters]
    assert set(takers) - set(informing_calls()) == {tr.encode, tr.interaction_ranks}


def test_the_solvers_take_the_common_options(on):
    op, rhs = tr.identity((3, 4)) - tr.laplacian((3, 4)), tr.random_ring((3, 4), 1)
    options = {"rtol": 1e-6, "seed": 3, "backend": on.backend, "device": on.device}
    x, info = tr.solve(op, rhs, return_info=True, **options)
    assert on.holds(x, "float64")
    assert on.holds(tr.inverse(op, **options), "float64")
    assert error(op.full() @ expanded(x).ravel(), rhs.full().ravel()) <= 1e-6
    assert info.stop_reason == "rtol"


def test_info_says_why_a_fit_stopped():
    def reason(**options):
        return tr.tr_als(X, 2, return_info=True, **options)[1].stop_reason

    assert (reason(rtol=0.9), reason(max_sweeps=1), reason(tol=0.1)) == (
        "rtol",
        "max_sweeps",
        "stalled",
    )


def public_calls():
    owners = [tr, tr.TensorRing, tr.TensorNetwork, tr.RingOperator, tr.RingBatch, tr.QuanticsGrid]
    members = (m for owner in owners for m in inspect.getmembers(owner, inspect.isroutine))
    calls = {getattr(call, "__func__", call) for name, call in members if not name.startswith("_")}
    return sorted(calls, key=lambda call: call.__qualname__)


def informing_calls():
    return [call for call in public_calls() if "return_info" in inspect.signature(call).parameters]


def keywords(function):
    names = set()
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            names |= typing.get_args(parameter.annotation)[0].__annotations__.keys()
        else:
            names.add(parameter.name)
    return names


@pytest.mark.parametrize("function", informing_calls(), ids=lambda call: call.__qualname__)
def test_type_checkers_see_every_keyword(function):
    overloads = [getattr(each, "__func__", each) for each in typing.get_overloads(function)]
    assert len(overloads) >= 3
    assert all(keywords(each) == keywords(function) for each in overloads)
    if function is not tr.tr_als:
        assert keywords(function) >= COMMON
