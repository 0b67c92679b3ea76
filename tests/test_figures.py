"""The storage figures of the manual are those that the code gives, for the quick inputs."""

from pathlib import Path

import pytest

import graphs
import trring as tr
import workloads
from graph_workloads import RTOL

ROOT = Path(__file__).parents[1]


def figures(page, *keys):
    """Return the whole numbers of the first row of a table that begins with these cells."""
    lines = (ROOT / page).read_text("utf-8").splitlines()
    row = next(line for line in lines if line.startswith(f"| {' | '.join(keys)} |"))
    cells = (cell.strip().replace(",", "") for cell in row.split("|")[1 + len(keys) :])
    return [int(cell) for cell in cells if cell.isdigit()]


@pytest.mark.parametrize("name", ["f1", "park", "f4", "pines", "kinetic", "faces", "waves", "cat"])
def test_dense_storage(name):
    x, rtol = workloads.load(name)
    searched = [tr.decompose(x, rtol=rtol, method=m) for m in ("heuristic", "exhaustive", "auto")]
    storage = [ring.storage for ring in (tr.tr_svd(x, rtol=rtol), *searched)]
    assert figures("docs/benchmarks/dense.md", name) == storage


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("Hyperspectral cube, 3% error", "pines"),
        ("Photograph as 16×32×16×32×3, 10% error", "astronaut"),
        ("A true ring of rank 4", "planted"),
    ],
)
def test_the_readme_repeats_the_benchmarks(label, name):
    train, _, paper, auto = figures("docs/benchmarks/dense.md", name)
    fitted = figures("docs/benchmarks/fitting.md", name)
    network = figures("docs/benchmarks/compress.md", name)
    assert (fitted[:2], network[:2]) == ([paper, auto], [train, auto])
    assert figures("README.md", label) == [train, paper, auto, fitted[2], network[2]]


@pytest.mark.parametrize("name", ["ring of 10", "complete on 4"])
def test_rounded_networks(name):
    net = graphs.decaying_network(*graphs.GRAPHS[name])
    rounded = [net.round(0.01, method=method).storage for method in ("messages", "cycles")]
    assert figures("docs/benchmarks/graphs.md", name) == [net.storage, *rounded]


def test_selected_graphs():
    factors, family, _ = graphs.FUNCTIONS["g"]
    train = tr.from_cp(factors(5), r0=1, shift=0)
    options = {"method": "greedy", "allowed": family(5)}, {"allowed": family(5)}, {}
    storage = [tr.select_graph(train, rtol=RTOL, **each).storage for each in options]
    assert figures("docs/benchmarks/graphs.md", "g", "5")[2:] == storage
