"""Every public call keeps its library, device and dtype, also where there is no float64."""

import contextlib

import numpy as np
import pytest

import trring as tr
from support import Place, decaying, gaussian, host

pytestmark = pytest.mark.only("strict", "jax", "torch", "dpnp")

SHAPE = (4, 4, 4)
X = decaying(SHAPE, "float32")


@pytest.fixture(params=["no_float64", "no_x64"])
def narrow(on, request):
    """A device like Apple's MPS, or like JAX as it is installed."""
    place, context = on, None
    if on.name == "strict":
        place = Place(on.name, on.backend, on.backend.xp.Device(request.param))
    elif on.name == "jax":
        context = __import__("jax").enable_x64(False)
    elif request.param == "no_x64" or on.backend.is_on_cpu(on.array([0])):
        pytest.skip("It runs once, on a device that is no CPU.")
    with context or contextlib.nullcontext():
        yield place


def ring(on):
    return on.ring(SHAPE, 2, "float32")


def network(on):
    return tr.TensorNetwork.from_ring(ring(on))


def placement(on):
    return {"dtype": "float32", "backend": on.backend, "device": on.device}


def operator(on):
    return tr.identity(SHAPE, **placement(on)) - 0.1 * tr.laplacian(SHAPE, **placement(on))


def factors(on):
    return [on.array(gaussian((4, 2), "float32", seed)) for seed in range(3)]


def batch(on, **options):
    return tr.decompose_batch(on.array([X, 0 * X]), **options)


def saved(on, folder):
    tr.save(folder / "ring.npz", ring(on))
    return tr.load(folder / "ring.npz", backend=on.backend, device=on.device)


CALLS = {
    "decompose": lambda on: [
        tr.decompose(on.array(X), rtol=0.1, method=method, return_info=True)[0]
        for method in ["auto", "heuristic", "exhaustive", "optimize"]
    ],
    "tr_svd": lambda on: [
        tr.tr_svd(on.array(X), rtol=1e-5, r0=3),
        tr.tr_svd(on.array(0 * X), ranks=9),
    ],
    "fitting": lambda on: [
        tr.tr_als(on.array(X), 2, max_sweeps=2),
        tr.tr_als(ring(on), 2, max_sweeps=2),
        tr.complete(on.array(np.where(np.eye(4), np.nan, 2 + 0 * X), "float32"), ranks=2),
    ],
    "evaluation": lambda on: [
        ring(on).full(),
        ring(on)[1, ::-1],
        ring(on).entries([[0, 1, 2]]),
        ring(on).roll(1),
    ],
    "arithmetic": lambda on: [
        (ring(on) * ring(on) - ring(on) / 2 + 1).conj().mean(0),
        ring(on).mode_product(on.array(X[0]), 1).sum(),
        ring(on).norm(),
        ring(on).log_norm(),
        tr.vdot(ring(on), ring(on)),
    ],
    "rounding": lambda on: [
        (ring(on) + ring(on)).round(0.1),
        (ring(on) + ring(on)).round(0.1, method="optimize"),
        (0 * ring(on)).round(),
        ring(on).round(ranks=3),
        ring(on).to_tt().insert_edge(2).delete_edge(1),
    ],
    "conversions": lambda on: [
        tr.from_cp(factors(on)),
        tr.from_tucker(on.array(X[:2, :2, :2]), factors(on)),
        tr.from_tt(ring(on).to_tt().cores),
    ],
    "networks": lambda on: [
        network(on).full(),
        network(on).norm(),
        network(on).entries([[0, 1, 2]]),
        network(on).round(0.1).delete_edge(0, 1).insert_edge(0, 1).to_ring(),
        network(on).to_graph([(0, 2), (1, 2)]),
        tr.select_graph(ring(on), rtol=0.1),
        tr.compress(on.array(X), rtol=0.1),
    ],
    "batches": lambda on: [
        batch(on, rtol=1e-4, shift=0, r0=2).round(0.1)[1],
        batch(on, ranks=2).full(),
        batch(on, ranks=2).norm(),
        batch(on, ranks=2).errors,
    ],
    "states": lambda on: [
        ring(on).apply_gate(X[0], 1).normalized(),
        ring(on).correlations(X[0]),
        ring(on).entropy(0),
        operator(on).expectation(ring(on)),
        tr.evolve(operator(on), ring(on), 0.1, rtol=1e-2),
    ],
    "operators": lambda on: [
        (operator(on) @ operator(on)).round().full(),
        operator(on) @ ring(on),
        tr.solve(operator(on), ring(on), rtol=1e-2),
        tr.inverse(operator(on), rtol=1e-2),
    ],
}


@pytest.mark.parametrize("name", CALLS)
def test_results_stay_on_the_device(narrow, name):
    for result in CALLS[name](narrow):
        assert narrow.holds(result, "float32")
        assert all(np.isfinite(host(core)).all() for core in getattr(result, "cores", [result]))


def test_measurements_and_files(narrow, tmp_path):
    assert narrow.holds(loaded := saved(narrow, tmp_path), "float32")
    assert tr.relative_error(loaded, ring(narrow).full()) < 1e-6
    assert tr.relative_error(network(narrow), loaded) < 1e-5
    assert tr.interaction_ranks(narrow.array(X)) == (4, 4, 4)


@pytest.mark.only("strict", "jax")
def test_what_would_be_double_is_single(narrow):
    place = {"backend": narrow.backend, "device": narrow.device}
    for x in narrow.array(X, "int32"), X.astype("float64"):
        assert narrow.holds(tr.tr_svd(x, rtol=0.1, **place), "float32")
