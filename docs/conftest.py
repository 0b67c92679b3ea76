"""The examples of a page run in an empty folder, and must draw the pictures that it shows."""

import os
import re
import shutil

import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def _pictures(request, tmp_path, monkeypatch):
    """With TRRING_REDRAW=1, the pictures replace those of the manual."""
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
    page = request.node.path
    shown = re.findall(r"]\(([\w-]+\.png)\)", page.read_text("utf-8"))
    assert sorted(shown) == sorted(path.name for path in tmp_path.glob("*.png"))
    for name in shown if os.environ.get("TRRING_REDRAW") else ():
        shutil.copy(name, page.parent)
