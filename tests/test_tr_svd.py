"""TR-SVD and the searches over its shift and first rank."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trring as tr
import workloads
from support import decaying, dense, dtypes, eager, error, gaussian, rounding, seeds, shapes
from trring._svd import trials

METHODS = ["auto", "exhaustive", "heuristic"]
tolerances = st.sampled_from([0.5, 0.05, 1e-3, None, 0])


@given(shapes(), dtypes, seeds, tolerances, st.sampled_from([1, 2, 3, 7, "balanced"]), seeds)
def test_tr_svd_meets_the_tolerance(on, shape, dtype, seed, rtol, r0, shift):
    x = decaying(shape, dtype, seed)
    ring, info = tr.tr_svd(on.array(x), rtol=rtol, r0=r0, shift=shift, return_info=True)
    assert on.holds(ring, dtype)
    assert error(ring, x) <= (rtol or rounding(dtype))
    assert info.rel_error == pytest.approx(error(ring, x), abs=rounding(dtype))
    assert info.shift == shift % len(shape)
    assert info.r0 == ring.ranks[info.shift]
    assert r0 == "balanced" or len(shape) == 1 or info.r0 == r0


@eager
@given(shapes(), dtypes, seeds, tolerances)
def test_searches_meet_the_tolerance_in_order_of_storage(on, shape, dtype, seed, rtol):
    x = decaying(shape, dtype, seed)
    rings = [tr.decompose(on.array(x), rtol=rtol, method=method) for method in METHODS]
    for ring in rings:
        assert on.holds(ring, dtype)
        assert error(ring, x) <= (rtol or rounding(dtype))
    assert rings[0].storage <= rings[1].storage <= rings[2].storage


@pytest.mark.parametrize("method", METHODS)
def test_searches_find_a_rotated_train(on, method):
    x = dense(tr.random_ring((9, 12, 10, 32), (3, 3, 1, 3), dtype="complex128"))
    ring, info = tr.decompose(on.array(x), rtol=1e-9, method=method, return_info=True)
    assert on.holds(ring, "complex128")
    assert (info.method, error(ring, x) <= 1e-9) == (method, True)
    assert ring.ranks == (3, 3, 1, 3) or method == "heuristic"


def svd_ranks(x, rtol):
    """TT-SVD by plain SVDs."""
    allowed, ranks = (rtol * np.linalg.norm(x)) ** 2 / (x.ndim - 1), [1]
    for length in x.shape[:-1]:
        _, values, rows = np.linalg.svd(x.reshape(ranks[-1] * length, -1), full_matrices=False)
        ranks.append(int(np.sum(np.cumsum(values[::-1] ** 2) > allowed)))
        x = values[: ranks[-1], None] * rows[: ranks[-1]]
    return tuple(ranks)


@pytest.mark.parametrize("rtol", [1e-2, 1e-7, 1e-11])
@eager
def test_the_defaults_are_tt_svd(on, rtol):
    x = decaying((12, 10, 11, 9), ratio=0.1)
    assert tr.tr_svd(on.array(x), rtol=rtol).ranks == svd_ranks(x, rtol)


def test_balanced_takes_the_divisor_nearest_the_root():
    assert tr.tr_svd(gaussian((12, 5, 5)), r0="balanced").ranks[:2] == (3, 4)


@pytest.mark.parametrize("shift", range(4))
@eager
def test_fixed_ranks_land_on_their_bonds(on, shift):
    x = decaying((2, 3, 4, 5), ratio=0.01)
    ring = tr.tr_svd(on.array(x), ranks=(2, 3, 4, 5), shift=shift)
    assert on.holds(ring, "float64")
    assert ring.ranks == (2, 3, 4, 5)
    assert error(ring, x) < 1e-3


def test_impossible_ranks_are_padded(on):
    x = decaying((2,) * 6, ratio=0.01)
    ring = tr.tr_svd(on.array(x), ranks=3)
    assert on.holds(ring, "float64")
    assert (ring.ranks, error(ring, x) < 1e-4) == ((3,) * 6, True)


@pytest.mark.parametrize("method", METHODS)
def test_a_cap_wins_with_a_warning(method):
    x = gaussian((6, 6, 6))
    with pytest.warns(tr.ToleranceWarning, match="ranks are limited") as caught:
        ring = tr.decompose(x, rtol=0.01, max_rank=2, method=method)
    assert max(ring.ranks) == 2
    assert f"{error(ring, x):.3g}" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert max(tr.decompose(x, max_rank=2, method=method).ranks) == 2


def test_fixed_ranks_check_a_tolerance():
    x = decaying((6, 6, 6), ratio=0.01)
    assert error(tr.tr_svd(x, ranks=(1, 3, 3), rtol=1e-4), x) <= 1e-4
    with pytest.warns(tr.ToleranceWarning, match="ranks are limited"):
        tr.tr_svd(x, ranks=1, rtol=1e-4)


def test_a_cap_uses_both_bonds_of_the_first_axis():
    x = gaussian((9, 40))
    assert error(tr.decompose(x, max_rank=3), x) < 1e-14


def test_the_budget_moves_to_the_bond_that_a_cap_binds():
    x = decaying((12, 12, 12, 12), ratio=0.7)
    best = error(tr.tr_svd(x, ranks=(1, 6, 6, 6)), x)
    assert error(tr.decompose(x, rtol=1.01 * best, max_rank=6), x) <= 1.01 * best


@pytest.mark.parametrize(("function", "ndim"), [(workloads.park, 4), (workloads.f4, 5)])
def test_pruning_on_a_sketch_changes_no_rank(function, ndim, monkeypatch):
    ranks = tr.decompose(x := workloads.sample(function, ndim, 12, 0.01), rtol=1e-10).ranks
    monkeypatch.setattr(trials, "sketched_floor", lambda *arguments: 0.0)
    assert tr.decompose(x, rtol=1e-10).ranks == ranks


def test_interaction_ranks(on):
    x = dense(tr.random_ring((5, 5, 5, 5, 5), (1, 2, 3, 2, 1)))
    unfoldings = [x.transpose(np.roll(range(5), -k)).reshape(25, -1) for k in range(5)]
    expected = tuple(np.linalg.matrix_rank(unfolding) for unfolding in unfoldings)
    assert tr.interaction_ranks(on.array(x)) == expected
    assert tr.interaction_ranks(on.array(x + 1e-6 * gaussian(x.shape)), rtol=1e-4) == expected


def test_calls_are_repeatable_and_show_progress(capsys):
    x = decaying((60, 30, 30), ratio=0.2)
    first, second = (tr.decompose(x, rtol=1e-10, progress=shown) for shown in (False, True))
    assert all(map(np.array_equal, first.cores, second.cores))
    assert f"storage {first.storage:,}" in capsys.readouterr().err


# What the authors' own code stores: as a train, by Algorithm 3, and by Algorithm 2.
AUTHORS = {
    "f1": (119_280, 8_380, 8_380),
    "f2": (100_520, 29_980, 29_980),
    "park": (43_200, 9_720, 9_720),
    "f4": (4_820, 4_820, 4_820),
    "f5": (57_960, 57_960, 44_480),
    "pines": (141_400, None, 105_080),
    "kinetic": (12_786, None, 7_648),
    "astronaut": (74_262, None, 43_002),
    "faces": (18_175, None, 11_025),
    "planted": (16_000, None, 16_000),
}


@pytest.mark.parametrize("name", AUTHORS)
@pytest.mark.broad
def test_storage_against_the_authors_code(name):
    x, rtol = workloads.load(name)
    train, heuristic, exhaustive = AUTHORS[name]
    search = functools.partial(tr.decompose, x, rtol=rtol)
    assert tr.tr_svd(x, rtol=rtol).storage == pytest.approx(train, rel=0.03)
    if heuristic:
        assert search(method="heuristic").storage == pytest.approx(heuristic, rel=0.03)
        assert search(method="exhaustive").storage == pytest.approx(exhaustive, rel=0.03)
    ring = search()
    assert ring.storage <= exhaustive
    assert error(ring.full(), x) <= rtol


def test_a_real_cube(on):
    x, rtol = workloads.load("pines")
    ring = tr.decompose(on.array(x), rtol=rtol)
    assert on.holds(ring, "float64")
    assert ring.storage <= AUTHORS["pines"][2]
    assert error(ring.full(), x) <= rtol
