"""Pictures of rings and networks."""

import sys
from collections import Counter

import matplotlib.pyplot as plt
import numpy as np
import plot_networks
import pytest
from matplotlib.figure import Figure

import trring as tr
from networks import GRAPHS, random_network
from trring._plot import save_plot


def labels(ax):
    return Counter(text.get_text() for text in ax.texts)


@pytest.mark.parametrize("graph", GRAPHS)
def test_every_node_axis_and_rank_is_written_apart(graph):
    net, ax = random_network(graph), Figure().add_subplot()
    assert net.plot(ax) is ax
    assert labels(ax) == Counter(
        map(str, [*range(len(net.cores)), *net.shape, *net.edges.values()])
    )
    spots = np.array([complex(*text.get_position()) for text in ax.texts])
    assert np.abs(spots[:, None] - spots)[np.triu_indices(len(spots), 1)].min() > 0.15


@pytest.mark.parametrize(
    ("shape", "ranks", "written"),
    [((9,), (7,), ["7"]), ((8, 9), (6, 7), ["6×7"]), ((7, 8, 9), (1, 5, 6), ["1", "5", "6"])],
)
def test_a_ring_shows_every_bond_in_a_new_figure(shape, ranks, written):
    plt.switch_backend("agg")
    ax = tr.random_ring(shape, ranks).plot()
    plt.close(ax.figure)
    assert labels(ax) == Counter([*written, *map(str, [*shape, *range(len(shape))])])


def test_a_file_shows_a_picture(tmp_path):
    save_plot(random_network("hubs"), tmp_path / "net.png")
    assert plt.imread(tmp_path / "net.png").std() > 0.01


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.patches", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        random_network("tree").plot()


def test_the_example_draws_the_picture_of_the_manual(tmp_path):
    plot_networks.main(tmp_path / "networks.png")
    assert plt.imread(tmp_path / "networks.png").std() > 0.01
