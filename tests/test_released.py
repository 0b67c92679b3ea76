"""Programs and pickles that were written against a release keep working."""

import inspect
import json
import operator
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import trring as tr
from stress_inputs import expanded

SAMPLES = Path(__file__).parent / "samples"
#: For each released name, its parameters as [name, kind, default], or null for an attribute.
SIGNATURES = [
    pytest.param(name, parameters, id=f"{path.stem}:{name}")
    for path in sorted(SAMPLES.glob("signatures-*.json"))
    for name, parameters in json.loads(path.read_text("utf-8")).items()
]


@pytest.mark.only("numpy", "torch")
@pytest.mark.parametrize(("name", "released"), SIGNATURES)
def test_every_released_call_still_binds_alike(name, released, on):
    if name.startswith("nn."):
        pytest.importorskip("trring.nn", exc_type=ImportError)
    value = operator.attrgetter(name)(tr)
    if released is None:
        return
    now = inspect.signature(value).parameters
    for position, (parameter, kind, default) in enumerate(released):
        if kind == "POSITIONAL_OR_KEYWORD" and parameter != "self":
            assert list(now).index(parameter) == position
        if kind in ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY") and parameter != "self":
            assert now[parameter].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
            assert default in (None, repr(now[parameter].default))
    known = {parameter for parameter, *_ in released} | {"self"}
    added = [p for p in now.values() if p.name not in known and "VAR" not in p.kind.name]
    assert all(parameter.default is not parameter.empty for parameter in added)


def test_every_public_name_is_pinned():
    pinned = {case.values[0] for case in SIGNATURES}
    public = {*tr.__all__, *(f"backends.{name}" for name in tr.backends.__all__)} - {"backends"}
    assert public <= pinned


@pytest.mark.parametrize("kind", ["ring", "network", "operator", "batch"])
def test_a_released_pickle_loads_whole(kind):
    value, dense = pickle.loads((SAMPLES / f"{kind}-0.1.pickle").read_bytes())
    np.testing.assert_allclose(expanded(value), dense, atol=1e-13)
    np.testing.assert_allclose(value.round(1e-10).full(), dense, atol=1e-9)
    if kind == "batch":
        assert value.ranks.tolist() == [[1, 1, 1], [1, 2, 2]]
        assert value.errors.shape == (2,)


def test_a_released_pickle_of_info_and_of_a_warning_loads():
    info, warning = pickle.loads((SAMPLES / "info-0.1.pickle").read_bytes())
    assert info == tr.Info(0.25, "auto", 1, 2)
    assert (info.stop_reason, info.held_out_error) == ("finished", None)
    assert type(warning) is tr.ToleranceWarning


@pytest.mark.parametrize("module", ["_kernels.info", "_svd.result"])
def test_info_is_found_wherever_a_release_has_had_it(module):
    program = f"import pickle; print(pickle.loads(b'ctrring.{module}\\nInfo\\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "Info"
