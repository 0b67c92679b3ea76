"""Every search keeps its deadline. The clock here counts truncations and sweeps, not seconds."""

import time
from dataclasses import replace

import numpy as np
import pytest

import trring as tr
from networks import error
from stress_calls import Sliced
from support import decaying, gaussian, thresholds
from trring._linalg import truncation
from trring._svd import trials

X = decaying((6,) * 5, ratio=0.7)
FACTORS = [gaussian((6, 12), seed=k) for k in range(5)]
TRAIN = tr.tr_svd(X, rtol=1e-3)
RTOL = 0.05
SEARCHES = {
    "auto": lambda **o: tr.decompose(X, **o),
    "exhaustive": lambda **o: tr.decompose(X, method="exhaustive", **o),
    "heuristic": lambda **o: tr.decompose(X, method="heuristic", **o),
    "optimize": lambda **o: tr.decompose(X, method="optimize", **o),
    "in blocks": lambda **o: tr.decompose(Sliced(X), max_memory=7 * X.nbytes, **o),
    "compress": lambda **o: tr.compress(X, **o),
    "select_graph": lambda **o: tr.select_graph(X, **o),
    "select_graph of a ring": lambda **o: tr.select_graph(TRAIN, **o),
    "from_tt": lambda **o: tr.from_tt(TRAIN, **o),
    "from_tucker": lambda **o: tr.from_tucker(X, [np.eye(6)] * 5, **o),
}


@pytest.fixture
def cuts(monkeypatch):
    """The truncations so far, each of which takes one second."""
    done, start = [], truncation.Certified.__init__
    monkeypatch.setattr(truncation.Certified, "__init__", lambda *a: done.append(start(*a)))
    monkeypatch.setattr(time, "monotonic", lambda: len(done))
    monkeypatch.setattr(trials, "SETTINGS", replace(trials.SETTINGS, untimed_work=0))
    return done


@pytest.mark.parametrize("name", SEARCHES)
def test_the_first_result_is_returned_when_there_is_no_time(cuts, name):
    result = SEARCHES[name](rtol=RTOL, max_time=0)
    assert error(result, X) <= RTOL + 2e-3
    # One sweep is four cuts. A network's rounding makes several, and blocks are each cut.
    assert len(cuts) <= {"select_graph of a ring": 50, "in blocks": 40}.get(name, 4)


@pytest.mark.parametrize("name", ["auto", "exhaustive", "optimize", "compress", "select_graph"])
def test_a_search_stops_at_its_deadline(cuts, name):
    assert error(SEARCHES[name](rtol=RTOL, max_time=25), X) <= RTOL
    assert 20 <= len(cuts) <= 25


@pytest.mark.parametrize("name", ["auto", "exhaustive", "heuristic", "optimize", "compress"])
def test_info_says_that_time_ran_out(cuts, name):
    assert SEARCHES[name](rtol=RTOL, max_time=3, return_info=True)[1].stop_reason == "max_time"


def test_ample_time_changes_nothing():
    ring, info = tr.decompose(X, rtol=RTOL, max_time=1e6, return_info=True)
    assert (ring.ranks, info.stop_reason) == (tr.decompose(X, rtol=RTOL).ranks, "finished")


def test_conversions_and_batches_take_their_first_choice():
    assert tr.from_cp(FACTORS, max_time=0).ranks == tr.from_cp(FACTORS, r0=1, shift=0).ranks
    xs = tr.random_ring((6, 6, 6, 6), (4, 4, 1, 4)).full()[None]
    assert tr.decompose_batch(xs, max_time=0)[0].ranks[0] == 1 < tr.decompose_batch(xs)[0].ranks[0]


def test_a_fit_that_runs_out_of_time_says_so():
    with pytest.warns(tr.ToleranceWarning, match="max_time ran out"):
        ring, info = tr.tr_als(X, 4, rtol=1e-6, max_time=0, return_info=True)
    assert (ring.ranks, info.stop_reason) == ((4,) * 5, "max_time")
    assert info.rel_error == pytest.approx(error(ring, X))


@pytest.mark.parametrize("method", ["auto", "exhaustive"])
@thresholds(slow_cut=0)
def test_the_first_sweep_gives_up_on_an_array_that_does_not_compress(cuts, method):
    noise = gaussian((2,) * 9)
    assert error(tr.decompose(noise, rtol=1e-3, method=method, max_time=2), noise) <= 1e-3
    assert len(cuts) == 2
