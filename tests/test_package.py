"""The public names, and the direction of imports."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import trring as tr
import trring_backends

ROOT = Path(tr.__file__).parent
MODULES = [path for path in sorted(ROOT.rglob("*.py")) if path.parent != ROOT]
# Each subpackage may import only from those after it.
LAYERS = """
    nn _cli _api _files _codec _chunked _batch _graph_search _graph _evolution _operator _sweeps
    _convert _ring _fitting _cross _svd _cores _plot _linalg _values _check _kernels _base
"""
LAYERS = LAYERS.split()
OPTIONAL = {
    "torch",
    "jax",
    "cupy",
    "dask",
    "h5py",
    "zarr",
    "matplotlib",
    "PIL",
    "netCDF4",
    "xarray",
}


def layer_of(path):
    return path.relative_to(ROOT).parts[0]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_the_public_names():
    released = """
        Info QuanticsGrid RingBatch RingOperator TensorNetwork TensorRing ToleranceWarning backends
        complete compress concatenate cross decode decompose decompose_batch diag eigsh elementwise
        encode evolve from_cp from_tt from_tucker identity integrate interaction_ranks inverse
        laplacian load multiply open_array outer random_ring read relative_error save
        select_graph solve tr_als tr_svd vdot
    """
    assert tr.__all__ == released.split()
    # Another test may have imported trring.nn.
    assert sorted(name for name in {*vars(tr)} - {"nn"} if not name.startswith("_")) == tr.__all__
    assert tr.backends.__all__ == ["Backend", "available", "get", "register"]


@pytest.mark.parametrize("name", tr.__all__)
def test_every_public_name_is_documented(name):
    value = getattr(tr, name)
    members = [member for key, member in vars(value).items() if not key.startswith("_")]
    described = [value, *filter(callable, members if inspect.isclass(value) else [])]
    assert all(map(inspect.getdoc, described))
    pages = (Path(__file__).parents[1] / "docs" / "reference").glob("*.md")
    assert sum(f"::: trring.{name}\n" in page.read_text("utf-8") for page in pages) == 1


def test_imports_point_one_way():
    upward = [
        (str(path.relative_to(ROOT)), ".".join(name))
        for path in MODULES
        for name in imports(path)
        if name[0] == "trring"
        and layer_of(path) != "_cli"  # It comes first, and uses the public names too.
        and (len(name) < 2 or name[1] not in LAYERS[LAYERS.index(layer_of(path)) :])
    ]
    assert not upward


def test_the_format_of_coded_files_depends_on_no_search():
    frozen = (ROOT / "_codec" / "format").glob("*.py")
    assert {name[2] for path in frozen for name in imports(path) if "_codec" in name} == {"format"}


def test_the_mathematics_and_the_adapters_know_nothing_of_each_other():
    adapters = Path(trring_backends.__file__).parent.glob("*.py")
    assert "trring" not in {name[0] for path in adapters for name in imports(path)}
    mathematics = [path for path in MODULES if layer_of(path) != "nn"]
    assert not {"torch", "jax", "cupy"} & {n[0] for path in mathematics for n in imports(path)}


def test_a_plain_call_imports_no_optional_or_slow_library():
    program = "import sys, trring; trring.decompose([[1, 2], [3, 4]]); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "trring" in loaded
    assert not loaded & {*OPTIONAL, "scipy", "networkx", "tqdm"}
