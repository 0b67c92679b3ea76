"""The storage figures of the manual are those that the code gives, for the quick inputs."""

import re
from pathlib import Path

import pytest

import graphs
import trring as tr
import workloads
from graph_workloads import RTOL

ROOT = Path(__file__).parents[1]


def figures(page, heading, *keys):
    """Return the whole numbers of the first row below a heading that begins with these cells."""
    text = (ROOT / "docs" / "benchmarks" / page).read_text("utf-8")
    lines = text.split(f"# {heading}\n")[1].splitlines()
    row = next(line for line in lines if line.startswith(f"| {' | '.join(keys)} |"))
    cells = (cell.strip().replace(",", "") for cell in row.split("|")[1 + len(keys) :])
    return [int(cell) for cell in cells if cell.isdigit()]


@pytest.mark.parametrize("name", ["f1", "park", "f4", "pines", "kinetic", "faces", "waves", "cat"])
@pytest.mark.broad
def test_dense_storage(name):
    x, rtol = workloads.load(name)
    searched = [tr.decompose(x, rtol=rtol, method=m) for m in ("heuristic", "exhaustive", "auto")]
    storage = [ring.storage for ring in (tr.tr_svd(x, rtol=rtol), *searched)]
    assert figures("speed.md", "Storage", name) == storage


def test_the_readme_repeats_only_figures_of_the_benchmarks():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "benchmarks").glob("*.md"))
    headlines = re.findall(r"\*\*(\d[\d.,]*)", (ROOT / "README.md").read_text("utf-8"))
    assert len(headlines) >= 5
    assert set(headlines) <= set(re.findall(r"\d+(?:[.,]\d+)*", pages))


@pytest.mark.parametrize("name", ["ring of 10", "complete on 4"])
def test_rounded_networks(name):
    net = graphs.decaying_network(*graphs.GRAPHS[name])
    rounded = [net.round(0.01, method=method).storage for method in ("messages", "cycles")]
    assert figures("storage.md", "Rounding on graphs with cycles", name) == [net.storage, *rounded]


def test_selected_graphs():
    factors, family, _ = graphs.FUNCTIONS["g"]
    train = tr.from_cp(factors(5), r0=1, shift=0)
    options = {"method": "greedy", "allowed": family(5)}, {"allowed": family(5)}, {}
    storage = [tr.select_graph(train, rtol=RTOL, **each).storage for each in options]
    assert figures("paper.md", "Selecting a graph", "g", "5")[2:] == storage
