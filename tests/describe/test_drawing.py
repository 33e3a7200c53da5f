import matplotlib
import networkx as nx
import numpy as np
from defusedxml import ElementTree

import marl_zoo as mz
from marl_zoo.analysis.drawing import draw
from marl_zoo.analysis.figures import save


def test_nine_shows_every_edge_and_keeps_each_clusters_colour():
    graph = mz.Graph(mz.nine())
    panels = draw(graph).axes
    assert [len(panel.patches) for panel in panels] == [12, 26, 3]
    coordination, learning, clusters = (panel.collections[0].get_facecolor() for panel in panels)
    assert len(np.unique(clusters, axis=0)) == 4
    np.testing.assert_array_equal(coordination, clusters[graph.clusters])
    np.testing.assert_array_equal(learning, coordination)


def test_a_dense_learning_graph_is_a_matrix_with_upstream_clusters_first():
    network = mz.ring(30)
    network.add_edge("plant", 1)
    _, learning, clusters = draw(mz.Graph(network)).axes
    cells = learning.images[0].get_array()[-31:, -31:]
    expected = ~np.eye(31, dtype=bool)
    expected[0] = False  # Everyone reports to the plant, and the plant to no one.
    np.testing.assert_array_equal((cells < 1).any(-1), expected)
    assert learning.get_yticklabels()[0].get_text() == "plant"
    np.testing.assert_array_equal(cells[1, 0], clusters.collections[0].get_facecolor()[0, :3])


def test_a_single_agent_is_one_dot_in_each_panel():
    panels = draw(mz.Graph(mz.chain(1))).axes
    assert [panel.collections[0].get_offsets().tolist() for panel in panels] == [[[0.5, 0.5]]] * 3


def test_names_stay_text(tmp_path):
    names = ["$a$", "<b>x</b>", "${x}", r"$\nope$"]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        save(draw(mz.Graph(nx.path_graph(names, nx.DiGraph))), tmp_path / "g.svg")
    shown = [text.text for text in ElementTree.parse(tmp_path / "g.svg").iterfind(".//{*}text")]
    assert [shown.count(name) for name in names] == [3] * len(names)
