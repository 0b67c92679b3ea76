"""The manual's commands print what it shows, and its notes are those of a real file."""

import io
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import trring as tr
from commands import call
from trring._files.native import coded

DOCS = Path(__file__).parents[2] / "docs"
# The coder's choices depend on the rounding of the machine's linear algebra.
VARYING = ("bytes out", "ratio", "measured error", "rms error", "largest error")


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def facts(text):
    return {line[:16].strip(): line[16:] for line in text.splitlines() if line != "..."}


def number(text):
    return float(text.split()[0].replace(",", ""))


def test_the_first_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = "".join(blocks("guides/getting-started.md", "console")).split("$ ")[1:]
    for command, _, shown in (step.partition("\n") for step in steps):
        program, *arguments = shlex.split(command)
        if program == "python":
            subprocess.run([sys.executable, *arguments], check=True)
            continue
        outcome = call(*arguments)
        assert (outcome.status, outcome.err) == (0, "")
        printed = facts(outcome.out)
        for name, text in facts(shown).items():
            if name in VARYING:
                assert number(printed[name]) == pytest.approx(number(text), rel=0.05), name
            else:
                assert printed[name] == text
    sst, first = (xr.load_dataset(name, decode_timedelta=False) for name in ("sst.nc", "first.nc"))
    xr.testing.assert_allclose(first, sst.isel(time=0), rtol=0, atol=0.1)


def test_the_example_of_notes():
    x = xr.DataArray(np.ones(2), {"city": ["Oslo", "Rome"]}, name="rain", attrs={"units": "mm"})
    with coded.reading(io.BytesIO(tr.encode(x, rtol=0))) as reader:
        assert [reader.notes] == list(map(json.loads, blocks("reference/formats.md", "json")))
