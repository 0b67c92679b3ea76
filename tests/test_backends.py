"""The registry and the adapters."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import trring as tr
from support import DTYPES, decaying, error, gaussian, host
from trring_backends import _blas, _host, _registry

X = decaying((7, 6, 5))


@pytest.fixture
def own_registry(monkeypatch):
    for table in ["_loaders", "_names_by_package", "_by_name", "_by_type"]:
        monkeypatch.setattr(_registry, table, dict(getattr(_registry, table)))


@pytest.mark.parametrize("shape", [(5, 3), (2, 3, 5)])
def test_factorisations(on, dtype, shape):
    a = gaussian(shape, dtype)
    gram = a @ a.conj().mT
    u, s, vh = map(host, on.backend.svd(on.array(a)))
    q, r = map(host, on.backend.qr(on.array(a)))
    triangle = host(on.backend.triangle(on.array(a)))
    values, vectors = map(host, on.backend.eigh(on.array(gram)))
    assert error(u * s[..., None, :] @ vh, a) < 1e-5
    assert error(q @ r, a) < 1e-5
    assert error(abs(triangle), abs(r)) < 1e-5
    assert error(vectors * values[..., None, :] @ vectors.conj().mT, gram) < 1e-5


@pytest.mark.parametrize("dtype", DTYPES)
def test_qr_of_columns_that_fade_to_subnormal(on, dtype):
    a = gaussian((9, 3), dtype) * np.array([1, np.finfo(dtype).tiny / 1000, 1], dtype)
    q, r = map(host, on.backend.qr(on.array(a)))
    assert error(q @ r, a) < 1e-5
    assert error(q.conj().T @ q, np.eye(3)) < 1e-5
    assert np.isfinite(host(on.backend.triangle(on.array(a)))).all()


@pytest.mark.parametrize("subscripts", ["aib,bjc,cka->ijk", "aa,ab->b", "xab,xbc->cx", "a,b->ba"])
def test_einsum(on, subscripts):
    terms = subscripts.split("->")[0].split(",")
    operands = [gaussian([2 + ord(c) % 3 for c in term], seed=k) for k, term in enumerate(terms)]
    result = on.backend.einsum(subscripts, *map(on.array, operands))
    assert error(result, np.einsum(subscripts, *operands)) < 1e-14


@pytest.mark.parametrize("raises", [True, False])
def test_a_failed_svd_falls_back_to_another_driver(on, portable, monkeypatch, raises):
    failures, driver = [], on.backend.svd_drivers(on.array(X))[0]

    def failing(matrix):
        failures.append(matrix.shape)
        if raises and not on.backend.is_traced(matrix):
            raise np.linalg.LinAlgError("SVD did not converge")
        return [factor * np.nan for factor in driver(matrix)]

    monkeypatch.setattr(on.backend, "svd_drivers", lambda matrix: [failing])
    x = decaying((13, 14 + raises))  # A shape of its own, since JAX keeps what it has compiled.
    ring = tr.tr_svd(on.array(x), rtol=1e-10)
    assert failures
    assert on.holds(ring, "float64")
    assert error(ring, x) <= 1e-10


def test_backend_and_device_move_the_input(on):
    assert on.holds(tr.decompose(X, rtol=0.1, backend=on.backend, device=on.device), "float64")
    assert type(tr.decompose(on.array(X), rtol=0.1, backend="numpy").cores[0]) is np.ndarray
    assert tr.backends.get(on.array(X)) is on.backend


@pytest.mark.only("strict", "torch", "jax", "cupy")
def test_mixed_libraries_are_both_named(on):
    with pytest.raises(TypeError, match=f"{on.backend.name} but .* numpy"):
        tr.relative_error(on.ring(X.shape, 2), X)
    with pytest.raises(TypeError, match=f"numpy but .* {on.backend.name}"):
        tr.TensorRing([np.ones((1, 2, 1)), on.array(np.ones((1, 2, 1)))])


@pytest.mark.only("strict", "jax")
def test_mixed_devices_are_both_named(on):
    elsewhere = tr.random_ring(X.shape, 2, backend=on.backend)
    with pytest.raises(ValueError, match="is on") as caught:
        tr.relative_error(elsewhere, on.array(X))
    assert str(on.device) in str(caught.value)
    assert str(elsewhere.device) in str(caught.value)


def test_a_third_party_adapter_loads_on_first_use(own_registry):
    class Tagged(np.ndarray):
        __module__ = "tagged.arrays"

    class Adapter(tr.backends.Backend):
        def asarray(self, array, *, dtype=None, device=None):
            return np.asarray(array, dtype).view(Tagged)

    loads = []
    tr.backends.register("tagged", lambda: loads.append(1) or Adapter("tagged", np))
    assert not loads
    assert tr.backends.get(X.view(Tagged)) is tr.backends.get("tagged")
    assert type(tr.random_ring((2, 2), 1, backend="tagged").cores[0]) is Tagged
    assert loads == [1]


@pytest.mark.parametrize(
    ("name", "extra"), [("torch", "torch"), ("jax", "jax"), ("cupy", "cuda12")]
)
def test_a_missing_library_names_its_extra(own_registry, monkeypatch, name, extra):
    monkeypatch.setitem(sys.modules, f"trring_backends._{name}", None)
    _registry._by_name.pop(name, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        tr.decompose(X, backend=name)


def test_available_lists_what_works(on):
    assert {"numpy", on.name} - {"strict"} <= set(tr.backends.available())


def test_a_backend_that_was_asked_for_must_run():
    command = [sys.executable, "-m", "pytest", "--backend", "absent", "--collect-only", __file__]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode != 0
    assert "--backend absent cannot run" in run.stderr


def test_numpys_error_settings_do_not_matter():
    with np.errstate(all="raise"):
        assert tr.decompose(X * 1e200, rtol=0.1).ranks == tr.decompose(X, rtol=0.1).ranks


@pytest.mark.parametrize(
    ("shape", "threads", "lengths"),
    [
        ((2047, 32, 32), 2, [2047]),
        ((2048, 32, 32), 1, [2048]),
        ((2048, 32, 32), 2, [1024, 1024]),
        ((4097, 32, 32), 1, [1365, 1366, 1366]),
        ((4097, 32, 32), 2, [1024, 1024, 1024, 1025]),
        ((3, 1024, 1024), 2, [3]),
    ],
)
def test_numpy_takes_a_large_stack_in_parts(monkeypatch, shape, threads, lengths):
    monkeypatch.setattr(_blas, "threads", lambda: threads)
    stack, seen = np.random.default_rng(0).random(shape, "float32"), []

    def corners(part):
        seen.append(len(part))
        return part[:, 0, 0], part[:, -1, :2]

    first, last = tr.backends.get("numpy").over_stack(corners, stack)
    assert sorted(seen) == lengths
    assert np.array_equal(first, stack[:, 0, 0])
    assert np.array_equal(last, stack[:, -1, :2])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system does not fork.")
def test_blas_gets_its_threads_back_after_threads_and_forks():
    program = """if True:
        import os, threading, threadpoolctl, trring as tr
        from trring_backends import _blas
        threadpoolctl.threadpool_limits(2)
        ring, before = tr.random_ring((30,) * 6, (1, *[40] * 5)), _blas.threads()
        for _ in range(5):
            others = [threading.Thread(target=ring.round) for _ in range(2)]
            [thread.start() for thread in others], ring.round(), [t.join() for t in others]
            assert _blas.threads() == before
        with _blas.one_thread():
            assert _blas.threads() == 1
            if not os.fork():
                os._exit(_blas.threads() != before)
        assert os.wait()[1] == 0
    """
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/a/b", ["a/memory.max", "a/memory.current", "a/memory.stat"]),
        (
            "4:memory:/a",
            [f"memory/memory.{n}" for n in ("limit_in_bytes", "usage_in_bytes", "stat")],
        ),
    ],
)
def test_free_memory_keeps_within_a_control_group(tmp_path, monkeypatch, line, files):
    texts = dict(
        zip(files, ["9000\n", "5000\n", "total_inactive_file 70\ninactive_file 70"], strict=True)
    )
    for name, text in (texts | {"self/cgroup": line, "a/b/memory.max": "max"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_host, "_PROC", tmp_path)
    monkeypatch.setattr(_host, "_CGROUPS", tmp_path)
    assert tr.backends.get("numpy").free_memory("cpu") == 4070


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux tells the address space in use.")
def test_free_memory_keeps_within_the_address_space():
    program = """if True:
        import resource, trring
        resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
        assert 0 < trring.backends.get("numpy").free_memory("cpu") < 2**31
    """
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_long_stack_that_falls_back_to_the_host_says_so(monkeypatch):
    backend, stack = tr.backends.get("numpy"), gaussian((256, 2, 2))
    monkeypatch.setattr(backend, "svd_drivers", lambda matrix: [])
    backend.svd(stack[1:])
    with pytest.warns(RuntimeWarning, match="host"):
        assert np.allclose(backend.svd(stack)[1], np.linalg.svdvals(stack))


# PyTorch 2.9 warns when these tests set the precision as older programs do.
@pytest.mark.filterwarnings("ignore:Please use the new API settings to control TF32")
@pytest.mark.only("torch")
class TestTorch:
    @pytest.fixture
    def torch(self):
        import torch

        yield torch
        torch.set_float32_matmul_precision("highest")
        torch.backends.cuda.matmul.fp32_precision = "none"
        torch.backends.mkldnn.matmul.fp32_precision = "none"

    def test_lazy_flags_gradients_and_half_precision(self, torch):
        x = torch.from_numpy(X * (1 + 2j))
        assert error(tr.decompose(x.conj()), X * (1 - 2j)) < 1e-14
        assert error(tr.decompose(x.requires_grad_(), rtol=0.1), X * (1 + 2j)) <= 0.1
        for half in [torch.bfloat16, torch.float16]:
            x = torch.from_numpy(X).to(half)
            for backend in ["torch", "numpy"]:
                ring = tr.decompose(x, rtol=1e-4, backend=backend)
                assert host(ring.cores[0]).dtype == "float32"
                assert error(ring, x.double()) <= 1e-4

    def test_reduced_precision_is_off_within_a_call_only(self, torch, portable, monkeypatch):
        backend, setting, seen = tr.backends.get("torch"), torch.backends.mkldnn.matmul, set()
        svd = backend.svd
        monkeypatch.setattr(backend, "svd", lambda a: seen.add(setting.fp32_precision) or svd(a))
        setting.fp32_precision = "tf32"
        with torch.autocast("cpu", dtype=torch.bfloat16):
            ring = tr.decompose(torch.from_numpy(X).float(), rtol=1e-5)
            assert torch.is_autocast_enabled("cpu")
        assert (seen, setting.fp32_precision) == ({"ieee"}, "tf32")
        assert error(ring, X) <= 1e-5

    def test_one_thread_leaving_does_not_lower_anothers_precision(self, torch):
        setting, x = torch.backends.mkldnn.matmul, torch.from_numpy(X).float()
        setting.fp32_precision = "tf32"
        with tr.backends.get("torch").scope(x):
            thread = threading.Thread(target=tr.tr_svd, args=[x])
            thread.start()
            thread.join()
            assert setting.fp32_precision == "ieee"
        assert setting.fp32_precision == "tf32"

    def test_the_precision_is_left_alone_where_it_does_not_matter(self, torch):
        scope, x = tr.backends.get("torch").scope, torch.from_numpy(X)
        torch.backends.cuda.matmul.allow_tf32 = True
        with scope(x.float()):
            assert torch.backends.cuda.matmul.allow_tf32
        torch.set_float32_matmul_precision("medium")
        with scope(x):
            assert torch.get_float32_matmul_precision() == "medium"

    def test_the_precision_can_be_read_and_set_during_a_call(self, torch):
        scope, x = tr.backends.get("torch").scope, torch.from_numpy(X).float()
        torch.set_float32_matmul_precision("medium")
        with scope(x):
            assert not torch.backends.cuda.matmul.allow_tf32
        assert torch.get_float32_matmul_precision() == "medium"
        with scope(x):
            torch.set_float32_matmul_precision("high")
        assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.only("jax")
class TestJax:
    @pytest.fixture
    def jax(self):
        import jax

        with jax.enable_x64(False):
            yield jax

    def test_narrowing_does_not_quietly_break_a_tolerance(self, jax):
        with pytest.warns(tr.ToleranceWarning, match="jax_enable_x64"):
            tr.tr_svd(X, rtol=1e-10, backend="jax")
        assert error(tr.tr_svd(X, rtol=1e-4, backend="jax"), X) <= 1e-4
        with pytest.raises(ValueError, match="do not fit in single precision"):
            tr.tr_svd(X * 1e-200, rtol=0.1, backend="jax")

    def test_a_double_array_stays_double(self, jax):
        with jax.enable_x64(True):
            x = jax.numpy.asarray(X)
        assert error(tr.tr_svd(x, rtol=1e-10), X) <= 1e-10

    def test_bfloat16(self, jax):
        x = jax.numpy.asarray(X, dtype="bfloat16")
        assert error(tr.tr_svd(x, rtol=1e-4), x.astype("float32")) <= 1e-4
