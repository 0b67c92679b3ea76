"""The seam between a portable function and its twin, and the choice of an instruction set."""

import sys

import numpy as np
import pytest

import trring as tr
import trring_backends
from support import decaying, error, gaussian, kernels_at
from trring._kernels import dispatch, factorizations, products
from trring_backends import _native

compiled = pytest.mark.skipif(not _native.usable_levels(), reason="The kernels were not built.")


@pytest.fixture
def called():
    """The names of the twins that have run, whatever TRRING_NATIVE says."""
    names = []
    with kernels_at(""), pytest.MonkeyPatch.context() as patch:
        for name, twin in vars(kernels := trring_backends.compiled_kernels()).items():
            if callable(twin):
                patch.setattr(kernels, name, lambda *a, n=name, f=twin: names.append(n) or f(*a))
        yield names


@compiled
@pytest.mark.only("numpy", "torch", "jax")
def test_the_main_calls_run_on_the_twins_and_come_back(on, dtype, called):
    if not dispatch.has_twins(x := on.array(decaying((30, 28, 32), dtype))):
        pytest.skip("The device is no CPU.")
    ring = on.ring((5, 6, 7), 3, dtype)
    for call, expected, twin in [
        (lambda: tr.tr_svd(x, rtol=0.01), x, "eigenpairs"),
        (lambda: tr.decompose(x, rtol=0.01), x, "gram"),
        (lambda: tr.decompose_batch(x, rtol=0.01), x, "cut_within"),
        (lambda: tr.decompose_batch(x, ranks=(1, 9)), x, "cut_at_rank"),
        (lambda: ring.round(0.01), ring, "triangle"),
    ]:
        called.clear()
        assert on.holds(result := call(), dtype)
        assert twin in called
        assert error(result.full(), expected) <= 0.01


@compiled
@pytest.mark.only("numpy", "torch", "jax")
def test_a_twin_reads_without_a_copy_and_answers_in_the_same_library(on, called):
    matrix = on.array(gaussian((6, 40)))
    if not dispatch.has_twins(matrix):
        pytest.skip("The device is no CPU.")
    assert np.shares_memory(dispatch.hosted(matrix), dispatch.hosted(matrix))
    leading, values = factorizations.singular_pairs(matrix)
    assert called == ["singular_pairs"]
    assert on.holds(leading(2), "float64")
    assert type(values) is np.ndarray


@compiled
def test_the_portable_body_takes_over_from_a_twin_that_declines(monkeypatch):
    with kernels_at(""):
        kernels = trring_backends.compiled_kernels()
        for name in "eigenpairs", "singular_pairs", "cut_within":
            twin = getattr(kernels, name)
            monkeypatch.setattr(kernels, name, lambda *a, twin=twin: twin(*a, most_sweeps=0))
        x = decaying((30, 28, 32))
        for rtol in 1e-2, 1e-9:
            assert error(tr.tr_svd(x, rtol=rtol), x) <= rtol
            assert error(tr.decompose_batch(x, rtol=rtol).full(), x) <= rtol


@compiled
def test_the_exact_path_is_lapacks(called):
    x = decaying((30, 28, 32))
    with pytest.MonkeyPatch.context() as patch:
        for name in "triangle", "gram", "project", "product":
            twin = getattr(kernels := trring_backends.compiled_kernels(), name)
            patch.setattr(kernels, name, lambda *a, twin=twin: np.roll(twin(*a), 1, axis=0))
        assert error(tr.tr_svd(x, rtol=1e-9), x) <= 1e-9
        ring = tr.random_ring((9, 9, 9), (1, 4, 4))
        assert error((ring + ring).round(1e-9), 2 * ring) <= 1e-9
    assert "triangle" in called


@compiled
@pytest.mark.only("torch")
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_no_twin_runs_where_pytorch_follows_the_operations(on, called):
    import torch
    from torch.autograd import forward_ad
    from torch.fx.experimental.proxy_tensor import make_fx

    def squared(matrix):
        return products.gram(matrix, False)

    a, b = (torch.from_numpy(gaussian((3, 9), seed=seed)) for seed in (0, 1))
    assert squared(a.clone().requires_grad_()).requires_grad
    assert torch.allclose(make_fx(squared)(a)(b), b @ b.T)
    assert torch.allclose(torch.vmap(squared)(b[None])[0], b @ b.T)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(squared(forward_ad.make_dual(a, b))).tangent
    assert torch.allclose(tangent, a @ b.T + b @ a.T)
    assert not called
    assert torch.allclose(squared(owned := (1j * a).conj().clone()), 1j * a @ (1j * a).mH)
    assert torch.allclose(squared((a + 1j * b).conj()), (a - 1j * b) @ (a - 1j * b).mH)
    assert owned.resize_(100).shape == (100,)
    assert called == ["gram", "gram"]


@pytest.mark.parametrize("cap", _native.LEVELS)
def test_the_environment_caps_the_instruction_set(cap):
    order = _native.LEVELS.index
    allowed = [level for level in _native.usable_levels() if order(level) <= order(cap)]
    with kernels_at(cap):
        kernels, text = trring_backends.compiled_kernels(), trring_backends.describe_kernels()
    assert kernels is (_native.build_for(allowed[-1]) if allowed else None)
    assert (
        f"kernels for {allowed[-1]} are in use" if allowed else "portable path is in use"
    ) in text
    assert ("TRRING_NATIVE" in text) == (allowed != _native.usable_levels())


def test_an_unknown_cap_is_refused():
    with kernels_at("sse9"), pytest.raises(ValueError, match=r"TRRING_NATIVE is 'sse9'.* avx2"):
        tr.tr_svd(decaying((9, 9, 9)))


def test_without_a_build_everything_works_and_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "trring_backends._baseline", None)
    _native.build_for.cache_clear()
    with kernels_at(""):
        assert error(tr.decompose(x := decaying((9, 9, 9)), rtol=1e-6), x) <= 1e-6
        assert "were not built" in trring_backends.describe_kernels()
