"""The CuPy adapter's calls, held against the real library. No GPU is needed, and none is used."""

import ast
import inspect

import cupy
import numpy as np
import pytest

import trring as tr
from support import gaussian
from trring_backends import _cupy as adapter

LIBRARY_NAMES = {"cupy", "cupyx", "matmul_settings"}


def is_library_name(node):
    while isinstance(node, ast.Attribute):
        node = node.value
    return isinstance(node, ast.Name) and node.id in LIBRARY_NAMES


NODES = list(ast.walk(ast.parse(inspect.getsource(adapter))))
NAMES = [node for node in NODES if isinstance(node, ast.Attribute) and is_library_name(node)]
CALLS = [node for node in NODES if isinstance(node, ast.Call) and is_library_name(node.func)]


def resolve(node):
    return eval(ast.unparse(node), vars(adapter))


def signature_of(function):
    """Compiled functions state their signature in the first line of their docstring."""
    try:
        return inspect.signature(function)
    except ValueError:
        parameters = function.__doc__.partition("(")[2].partition(")")[0].split(",")
        names = [p.partition("=")[0].split()[-1] + "=0" * ("=" in p) for p in parameters if p]
        return inspect.signature(eval(f"lambda {', '.join(names)}: None"))


@pytest.mark.parametrize("node", NAMES, ids=ast.unparse)
def test_every_name_exists(node):
    assert resolve(node) is not None


@pytest.mark.parametrize("call", CALLS, ids=ast.unparse)
def test_every_call_fits_its_signature(call):
    arguments = signature_of(resolve(call.func)).bind(
        *call.args, **{k.arg: k for k in call.keywords}
    )
    assert len(arguments.args) + len(arguments.kwargs) == len(call.args) + len(call.keywords)


def test_the_inherited_calls_fit_too():
    linalg = adapter.CuPyBackend("cupy", adapter.xp).xp.linalg
    assert "full_matrices" in inspect.signature(linalg.svd).parameters
    assert all(map(callable, [linalg.qr, linalg.eigh, linalg.cholesky, linalg.solve]))
    assert {"__enter__", "synchronize"} <= set(dir(cupy.cuda.Device))
    assert hasattr(cupy.cuda.MemoryPool, "free_bytes")
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)


def test_an_installed_cupy_is_available_only_with_a_gpu():
    try:
        has_gpu = cupy.cuda.runtime.getDeviceCount() > 0
    except cupy.cuda.runtime.CUDARuntimeError:
        has_gpu = False
    assert ("cupy" in tr.backends.available()) == has_gpu
    if not has_gpu:
        with pytest.raises(RuntimeError, match="finds no GPU"):
            tr.decompose([1.0], backend="cupy")


def test_a_gpu_without_the_solver_libraries_gets_the_remedy(monkeypatch):
    def missing(*_):
        raise ImportError("libcusolver.so.11: cannot open shared object file")

    monkeypatch.setattr(cupy, "is_available", lambda: True)
    monkeypatch.setattr(cupy, "eye", missing)
    with pytest.raises(RuntimeError, match=r"libcusolver.*\[ctk\]"):
        adapter.load()


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_the_mended_vecdot_on_host_arrays(dtype):
    a, b = (gaussian((3, 4), dtype, seed) for seed in range(2))
    np.testing.assert_allclose(adapter._vecdot(a, b), np.vecdot(a, b), rtol=1e-5)
