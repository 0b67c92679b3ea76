"""Fixtures through which each test is written once, for every backend."""

import hashlib
import importlib
import itertools

import pytest
from hypothesis import HealthCheck, settings

from support import Place, kernels_at
from trring_backends import _native

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
# JAX compiles every operation anew for every shape.
settings.register_profile("compiled", settings.get_profile("quick"), max_examples=3)


def requested(config):
    return config.getoption("backend") or ["numpy"]


def pytest_configure(config):
    settings.load_profile("compiled" if "jax" in requested(config) else "quick")
    for name in requested(config):
        try:
            Place.named(name, config.getoption("device"))
        except (ImportError, RuntimeError, ValueError) as error:
            raise pytest.UsageError(f"--backend {name} cannot run: {error}") from error


def pytest_ignore_collect(collection_path, config):
    """Leave out the files whose imports this environment lacks."""
    if collection_path.name in ("test_cupy_signatures.py", "test_typing.py"):
        return True  # They run only when they are named.
    if collection_path.name.startswith("test_nn_") and "torch" not in requested(config):
        return True
    needs_extras = "formats test_dask test_input_formats test_plot test_zarr_codec"
    is_skipped = collection_path.stem in needs_extras.split() and "numpy" not in requested(config)
    return is_skipped or None


def pytest_generate_tests(metafunc):
    if "on" in metafunc.fixturenames:
        metafunc.parametrize("on", requested(metafunc.config), indirect=True)


def pytest_collection_modifyitems(config, items):
    """Run a test without ``on`` with NumPy alone, and a test marked ``only`` where it says."""

    def belongs(item):
        only = item.get_closest_marker("only")
        name = item.callspec.params["on"] if "on" in getattr(item, "fixturenames", ()) else None
        if only:
            # What suits both of these eager libraries suits CuPy too.
            suited = {*only.args, "cupy"} if {"numpy", "torch"} <= {*only.args} else {*only.args}
            return not suited.isdisjoint([name] if name else requested(config))
        return name is not None or "numpy" in requested(config)

    kept = set(sampled(list(filter(belongs, items)), config.getoption("cases")))
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def sampled(items, cases):
    """Yield a fixed share of each test's cases, and at least one."""
    for _, group in itertools.groupby(items, lambda item: item.nodeid.partition("[")[0]):
        group = sorted(group, key=lambda item: hashlib.sha256(item.name.encode()).digest())
        is_broad = cases != "all" and group[0].get_closest_marker("broad")
        yield from group[:: 3 if is_broad else 2 if cases == "half" else 1]


@pytest.fixture(scope="session")
def on(request):
    """The library and device under test."""
    return Place.named(request.param, request.config.getoption("device"))


@pytest.fixture(params=["float64", "complex64"])
def dtype(request):
    """One dtype of each precision and each kind."""
    return request.param


@pytest.fixture(params=_native.usable_levels())
def twins(request):
    """The compiled kernels, for each instruction set that this processor has."""
    return _native.build_for(request.param)


@pytest.fixture
def portable():
    """Leave the compiled kernels out."""
    with kernels_at("0"):
        yield


@pytest.fixture(autouse=True)
def _run_the_lazy_graph(request):
    """PyTorch's lazy device holds every operation until it is told that a step has ended."""
    yield
    if request.config.getoption("device") == "lazy":
        importlib.import_module("torch._lazy").mark_step()
