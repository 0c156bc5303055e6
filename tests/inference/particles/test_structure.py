"""Thin graphs and clique trees, against networkx."""

import itertools

import matplotlib.pyplot as plt
import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgraph.errors import ModelError
from fgraph.inference import pseudo_junction_tree, thin_graph
from fgraph.inference.particles.structure import junction_tree

graphs = st.builds(nx.gnp_random_graph, st.integers(1, 14), st.floats(0, 1), st.integers(0, 999))


def parts(graph):
    return set(map(frozenset, nx.connected_components(graph)))


def holds_every_edge(cliques, graph):
    return all(any({a, b} <= set(clique) for clique in cliques) for a, b in graph.edges)


def disconnected_nodes(result):
    holders = {node: [each for each in result.tree if node in each] for node in result.graph}
    return {node for node in holders if not nx.is_connected(result.tree.subgraph(holders[node]))}


@given(graphs)
def test_a_thin_graph_spans_its_graph_with_under_two_edges_a_node(graph):
    thin = thin_graph(graph)
    cliques = thin.graph["cliques"]
    assert all(graph.has_edge(*edge) for edge in thin.edges)
    assert parts(thin) == parts(graph)
    assert len(thin.edges) <= 2 * (len(graph) - len(parts(graph)))
    assert holds_every_edge(cliques, thin)
    triangles = {frozenset(each) for each in nx.enumerate_all_cliques(thin) if len(each) == 3}
    assert {frozenset(each) for each in cliques if len(each) > 2} == triangles


@given(graphs)
def test_a_pseudo_junction_tree_has_the_largest_separators(graph):
    result = pseudo_junction_tree(graph)
    clusters = nx.Graph()
    for a, b in itertools.combinations(result.cliques, 2):
        clusters.add_edge(a, b, weight=len(set(a) & set(b)))
    total = sum(len(shared) for *_, shared in result.tree.edges(data="separator"))
    assert nx.is_forest(result.tree)
    assert total == nx.maximum_spanning_tree(clusters).size("weight")
    assert set(result.broken) == disconnected_nodes(result)
    assert result.running_intersection_share == 1 - len(result.broken) / len(graph)


@given(graphs)
def test_a_junction_tree_is_exact(graph):
    result = junction_tree(graph, 14)
    assert nx.is_forest(result.tree)
    assert holds_every_edge(result.cliques, graph)
    assert not disconnected_nodes(result)
    assert junction_tree(graph, max(map(len, result.cliques)) - 1) is None


def test_the_last_node_gets_its_second_visit():
    assert thin_graph(nx.complete_graph(3)).graph["cliques"] == [(0, 1, 2)]
    assert pseudo_junction_tree(nx.cycle_graph(4)).running_intersection_share == 0.75


def test_anchors_keep_their_links_and_join_no_clique():
    graph = nx.Graph([("A", "x"), ("A", "y"), ("A", "z"), ("B", "z")])
    graph.add_edge("x", "y", range=3.0)
    thin = thin_graph(graph, anchors=["A", "B"])
    assert nx.utils.edges_equal(thin.edges(data=True), graph.edges(data=True))
    assert thin.graph["cliques"] == [("x", "y"), ("z",)]
    assert "cliques" not in graph.graph


def test_the_search_begins_at_the_root():
    assert thin_graph(nx.complete_graph(8), root=5).degree[5] == 7


def test_the_drawing_marks_the_nodes_without_running_intersection():
    result = pseudo_junction_tree(nx.cycle_graph(4))
    positions = {0: (0, 0), 1: (1, 0), 2: (1, 1), 3: (0, 1)}
    drawn = {each.get_label(): each for each in result.draw(positions).collections}
    plt.close()
    assert tuple(drawn["no running intersection"].get_offsets()[0]) == positions[result.broken[0]]
    assert len(drawn["tree"].get_segments()) == 3
    with pytest.raises(ModelError, match="no position is given for '3'"):
        result.draw({0: (0, 0), 1: (1, 0), 2: (1, 1)})


@pytest.mark.parametrize(
    "call",
    [
        lambda: thin_graph([(0, 1)]),
        lambda: thin_graph(nx.path_graph(3), root=7),
        lambda: thin_graph(nx.path_graph(3), anchors=[7]),
    ],
)
def test_bad_input_is_refused(call):
    with pytest.raises(ModelError):
        call()
