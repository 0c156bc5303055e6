"""A factor graph as a networkx graph, and its picture."""

from typing import TYPE_CHECKING

import networkx as nx

from fgraph.errors import ModelError
from fgraph.flat import FlatGraph

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 3000
_MOST_LABELLED = 80
_STYLES = {
    "variable": {"node_shape": "o", "node_color": "#bcd7f0", "node_size": 600},
    "constant": {"node_shape": "^", "node_color": "#f3cf9e", "node_size": 700},
    "factor": {"node_shape": "s", "node_color": "#333333", "node_size": 70},
}


def bipartite(flat: FlatGraph) -> nx.Graph:
    graph = nx.Graph()
    for name, shape, free in zip(flat.names, flat.shapes, flat.free, strict=False):
        graph.add_node(name, kind="variable" if free else "constant", shape=shape)
    for group in range(len(flat.arrays.factors)):
        ends = flat.ends(group)
        for row, number in enumerate(flat.factor_numbers(group).tolist()):
            graph.add_node(number, kind="factor", function=flat.function_name(group, row))
            graph.add_edges_from((number, flat.names[end[row]]) for end in ends)
    return graph


def draw(graph: nx.Graph, ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt

    if len(graph) > _MOST_DRAWN:
        raise ModelError(
            f"{len(graph):,} nodes are too many to draw; draw a part of to_networkx() instead"
        )
    ax = ax or plt.subplots(figsize=(6, 4.5), layout="constrained")[1]
    labelled = len(graph) <= _MOST_LABELLED
    places = nx.spring_layout(graph, seed=0, iterations=200)
    nx.draw_networkx_edges(graph, places, ax=ax, edge_color="#999999")
    for kind, style in _STYLES.items():
        nodes = [node for node, its_kind in graph.nodes(data="kind") if its_kind == kind]
        drawn = nx.draw_networkx_nodes(graph, places, nodes, ax=ax, **style)
        if not labelled:
            drawn.set_sizes(drawn.get_sizes() / 12)
            continue
        for node in nodes:
            is_factor = kind == "factor"
            ax.annotate(
                graph.nodes[node]["function"] if is_factor else node,
                places[node],
                xytext=(0, 11 if is_factor else 0),
                textcoords="offset points",
                fontsize=7 if is_factor else 10,
                ha="center",
                va="center",
                parse_math=False,
            )
    ax.margins(0.08)
    ax.set_axis_off()
    return ax
