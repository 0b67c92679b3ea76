"""The path of every device that is no CPU: what it issues is counted on one that is."""

import collections
import json
import logging

import numpy as np
import pytest

import trring as tr
from support import Place, error, host
from trring._batch import checked
from trring._cli import devices, main

NO_KERNEL = "empty", "_unsafe_view", "lift", "detach", "scalar_tensor", "new_empty"


def waves(count, length, ndim, dtype):
    return devices._waves(count, length, ndim).astype(dtype)


@pytest.fixture
def accelerator(on, portable, monkeypatch):
    """The library's CPU, treated as an accelerator."""
    monkeypatch.setattr(on.backend, "is_on_cpu", lambda array: False)
    return Place.named(on.name) if on.name == "torch" else on


def issued(on, monkeypatch, call):
    """Count operations, waits for the device, and factorisations that would loop over a stack."""
    from torch.utils._python_dispatch import TorchDispatchMode

    counts, to_numpy, asarray = collections.Counter(), on.backend.to_numpy, on.backend.asarray

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            name = function.__name__.partition(".")[0]
            counts["waits"] += name in (
                "_local_scalar_dense",
                "_linalg_check_errors",
                "_linalg_eigh",
            )
            counts["operations"] += not (function.is_view or name.startswith(NO_KERNEL))
            counts["loops"] += name in ("linalg_qr", "_linalg_svd")
            return function(*args, **kwargs or {})

    def read(array):
        counts["waits"] += 1
        return to_numpy(array)

    def moved(array, **options):
        if isinstance(array, np.ndarray):
            counts.update(waits=1, bytes=array.nbytes)
        return asarray(array, **options)

    with monkeypatch.context() as patch, Counting():
        patch.setattr(on.backend, "to_numpy", read)
        patch.setattr(on.backend, "asarray", moved)
        call()
    return counts


@pytest.mark.only("torch")
@pytest.mark.parametrize("count", [16, 512])
@pytest.mark.parametrize(
    ("item", "options", "operations", "waits"),
    [
        ((16, 3, "float32"), {"ranks": (1, 3, 3)}, 80, 4),
        ((16, 3, "float32"), {"ranks": (1, 7, 7)}, 170, 14),
        ((16, 3, "float32"), {"rtol": 1e-2}, 180, 14),
        ((8, 4, "float64"), {"rtol": 1e-9, "shift": 0, "r0": 1}, 290, 16),
    ],
    ids=str,
)
def test_what_a_batch_issues(accelerator, monkeypatch, count, item, options, operations, waits):
    xs = accelerator.array(waves(count, *item))
    counts = issued(accelerator, monkeypatch, lambda: tr.decompose_batch(xs, **options))
    assert 0 < counts["operations"] <= operations
    assert 0 < counts["waits"] <= waits
    assert not counts["loops"]


@pytest.mark.only("torch")
@pytest.mark.parametrize("count", [16, 512])
@pytest.mark.parametrize(
    ("call", "operations", "waits"),
    [
        pytest.param(lambda batch: batch.round(0.03), 480, 24, id="round"),
        pytest.param(lambda batch: batch.round(ranks=(1, 3, 3)), 400, 2, id="round to ranks"),
        pytest.param(lambda batch: batch.norm(), 280, 0, id="norm"),
        pytest.param(lambda batch: 2 * batch - batch * batch, 150, 4, id="arithmetic"),
        pytest.param(lambda batch: batch.insert_edge(2, rtol=0.03), 1600, 40, id="insert_edge"),
    ],
)
def test_what_its_methods_issue(accelerator, monkeypatch, count, call, operations, waits):
    xs = accelerator.array(waves(count, 16, 3, "float32"))
    batch, passes = tr.decompose_batch(xs, rtol=1e-3, shift=0, r0=1), checked.passes

    def one_fails_by_chance(*arguments):
        verdicts = passes(*arguments)
        return verdicts & (np.arange(len(verdicts)) != 5) if len(verdicts) == count else verdicts

    monkeypatch.setattr(checked, "passes", one_fails_by_chance)
    counts = issued(accelerator, monkeypatch, lambda: call(batch))
    assert 0 < counts["operations"] <= operations
    assert counts["waits"] <= waits
    assert not counts["loops"]


@pytest.mark.only("torch")
def test_a_batch_of_several_chunks_is_uploaded_once(accelerator, monkeypatch):
    xs, options = waves(256, 16, 3, "float32"), {"backend": "torch", "max_memory": 1e7}
    counts = issued(accelerator, monkeypatch, lambda: tr.decompose_batch(xs, rtol=0.01, **options))
    assert xs.nbytes < counts["bytes"] < 1.1 * xs.nbytes


@pytest.mark.only("torch")
def test_vmap_of_tr_svd_takes_the_stacked_path(accelerator, monkeypatch):
    import torch

    xs, results = waves(5, 8, 3, "float64"), []
    mapped = torch.vmap(lambda x: tr.tr_svd(x, ranks=(1, 3, 3)).round(ranks=(1, 3, 2)).full())
    assert not issued(
        accelerator, monkeypatch, lambda: results.append(mapped(accelerator.array(xs)))
    )["loops"]
    expected = [tr.tr_svd(x, ranks=(1, 3, 3)).round(ranks=(1, 3, 2)).full() for x in xs]
    assert error(results[0], np.stack(expected)) < 1e-10


@pytest.mark.only("jax")
def test_vmap_of_tr_svd_lowers_to_no_looped_solver(accelerator):
    import jax

    mapped = jax.jit(jax.vmap(lambda x: tr.tr_svd(x, ranks=(1, 3, 3)).cores))
    shape = jax.ShapeDtypeStruct((64, 40, 41, 42), "float32")
    text = jax.export.export(mapped, platforms=["cuda"])(shape).mlir_module()
    assert "syevd" in text
    assert not any(name in text for name in ["gesvd", "geqrf", "orgqr"])


@pytest.mark.only("jax")
@pytest.mark.parametrize(("options", "most"), [({"ranks": (1, 3, 3)}, 0), ({"rtol": 3e-3}, 5)])
def test_a_second_batch_compiles_little_and_strays_nowhere(accelerator, caplog, options, most):
    import jax

    first, second = map(accelerator.array, np.split(waves(24, 12, 3, "float32"), 2))
    options = options | {"shift": 0} | ({"r0": 1} if most else {})
    tr.decompose_batch(first, **options)
    with (
        caplog.at_level(logging.WARNING),
        jax.log_compiles(),
        jax.transfer_guard_device_to_device("disallow"),
    ):
        batch = tr.decompose_batch(second, **options)
    assert caplog.text.count("Compiling") <= most
    assert accelerator.holds(batch, "float32")
    assert error(batch.full(), second) < (3e-3 if most else 0.1)


@pytest.mark.only("numpy", "torch")
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_powers_of_two_are_exact_where_the_library_is_a_rounding_off(accelerator, precision):
    limits = np.finfo(precision)
    exponents = np.arange(limits.minexp, limits.maxexp)
    exact = np.append(np.ldexp(1.0, exponents), 0).astype(precision)

    class Exponents:
        def __rpow__(self, base):
            return accelerator.array(
                np.nextafter(exact, exact * np.resize([0, 1, 1.5], len(exact)), dtype=precision)
            )

    assert np.array_equal(host(accelerator.backend.exp2(Exponents())), exact)


def test_the_check_tries_every_device(on, monkeypatch, capsys):
    monkeypatch.setattr(devices.trring_backends, "available", lambda: [on.backend])
    monkeypatch.setattr(on.backend, "devices", lambda: [on.device])
    monkeypatch.setattr(
        devices, "_waves", lambda n, m, d, full=devices._waves: full(min(n, 8), min(m, 16), d)
    )
    assert not main(["backends", "--check", "--json"])
    trials = json.loads(capsys.readouterr().out)
    assert len(trials) == 8
    assert all(trial["error"] <= 1e-3 and trial["seconds"] > 0 for trial in trials)


def test_the_check_fails_if_a_device_is_wrong(monkeypatch, capsys):
    class Coarse(tr.backends.Backend):
        def asarray(self, array, **options):
            return array.round(1)

    monkeypatch.setattr(devices.trring_backends, "available", lambda: [Coarse("coarse", np)])
    monkeypatch.setattr(
        devices, "_waves", lambda n, m, d, full=devices._waves: full(min(n, 8), min(m, 16), d)
    )
    assert main(["backends", "--check"]) == 1
    output = capsys.readouterr()
    assert "WRONG: the error is" in output.out
    assert "8 of 8 calls" in output.err


@pytest.mark.only("torch")
def test_which_versions_of_pytorch_loop_over_a_stack_in_eigh():
    from trring_backends._torch import _loops_in_eigh

    cases = [("2.9.1+cu128", 33), ("2.11.0", 64), ("2.9.1", 32), ("2.12.0", 64), ("3.0.0", 64)]
    assert [_loops_in_eigh(*case) for case in cases] == [True, True, False, False, False]
