"""A quick slice of the stress test, and checks that it covers what it should."""

import inspect

import pytest

import stress
import trring as tr
from stress_calls import CASES


@pytest.mark.parametrize("name", CASES)
def test_no_violation(on, name):
    # JAX compiles every operation anew for every shape.
    weight = CASES[name][1]
    count = {"jax": 1, "numpy": 4 + weight // 2}.get(on.name, 2 + weight // 16)
    outcomes = [stress.run(seed, on, name) for seed in range(count)]
    assert not [text for _, text in outcomes if text]


@pytest.mark.only("numpy")
@pytest.mark.parametrize(
    ("seed", "name", "outcome"),
    [
        pytest.param(8112407, "tr_als", "missed, with a warning", id="a fit to noise"),
        pytest.param(
            8329314, "solve", "refused as documented", id="a right-hand side that cancels"
        ),
    ],
)
def test_cancellation_that_hides_from_a_plain_check(on, seed, name, outcome):
    assert stress.run(seed, on, name) == (outcome, None)


@pytest.mark.only("numpy")
def test_a_product_whose_factors_both_cancel_warns(on):
    """Its error is all rounding, so whether it misses depends on the kernels."""
    outcomes = [(f"{outcome}, with a warning", None) for outcome in ("missed", "met")]
    assert stress.run(8101793, on, "multiply") in outcomes


@pytest.mark.only("numpy")
def test_an_error_far_above_its_bound_is_not_silent(on):
    """Whether this case misses at all depends on the BLAS's rounding."""
    assert stress.run(8130401, on, "TensorRing.round") in [
        ("missed, with a warning", None),
        ("met", None),
    ]


@pytest.mark.only("numpy")
def test_a_sum_whose_shared_bond_is_lopsided_by_a_few_bits(on):
    assert stress.run(8511653, on, "TensorRing.round") == ("met", None)


def test_every_public_call_that_takes_a_tolerance_has_a_case():
    calls = {name: getattr(tr, name) for name in tr.__all__}
    for name, kind in list(calls.items()):
        members = inspect.getmembers(kind, inspect.isroutine) if inspect.isclass(kind) else []
        calls |= {f"{name}.{key}": member for key, member in members if not key.startswith("_")}
    takes_rtol = {
        name
        for name, call in calls.items()
        if inspect.isfunction(getattr(call, "__func__", call))
        and "rtol" in inspect.signature(call).parameters
    }
    assert takes_rtol == set(CASES) - {"in blocks", "hidden features"}


def test_a_silent_miss_is_reported(on, monkeypatch):
    honest = tr.TensorRing.to_tt
    monkeypatch.setattr(tr.TensorRing, "to_tt", lambda *given, **more: -honest(*given, **more))
    assert "a silent error of 2 " in stress.run(0, on, "TensorRing.to_tt")[1]
