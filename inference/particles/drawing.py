"""The picture of a tree of cliques."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from fgraph.errors import ModelError, name_some

_MOST_LABELLED = 80
_TREE, _LINK = "#1f5fa6", "#8c8c8c"


def draw_clique_tree(
    graph: nx.Graph,
    tree: nx.Graph,
    broken: list[Any],
    positions: Mapping[Any, Any] | None,
    ax: Axes | None,
) -> Axes:
    positions = nx.spring_layout(graph, seed=0, iterations=200) if positions is None else positions
    if missing := [node for node in graph if node not in positions]:
        raise ModelError(f"no position is given for {name_some(missing)}")
    place = {node: np.asarray(positions[node], dtype=float)[:2] for node in graph}
    centre = {clique: np.mean([place[node] for node in clique], axis=0) for clique in tree}
    members = {node for clique in tree for node in clique}
    ax = ax or plt.subplots(figsize=(7, 6.5), layout="constrained")[1]

    triangles = [[place[node] for node in clique] for clique in tree if len(clique) == 3]
    ax.add_collection(PolyCollection(triangles, facecolors=_TREE, alpha=0.1))
    links = [(place[a], place[b]) for a, b in graph.edges if a in members and b in members]
    ax.add_collection(LineCollection(links, colors=_LINK, linewidths=0.7, label="link"))
    joins = [(centre[a], centre[b]) for a, b in tree.edges]
    ax.add_collection(LineCollection(joins, colors=_TREE, linewidths=1.8, label="tree"))
    labelled = len(graph) <= _MOST_LABELLED
    size = 190 if labelled else 25
    marks = {
        "clique": (list(centre.values()), "s", _TREE, 22),
        "node": ([place[n] for n in members - set(broken)], "o", "#e4e4e4", size),
        "no running intersection": ([place[n] for n in broken], "o", "#f2a58e", size),
        "anchor": ([place[n] for n in graph if n not in members], "^", "#f3cf9e", 1.4 * size),
    }
    for label, (points, marker, colour, area) in marks.items():
        if points:
            xs, ys = np.transpose(points)
            ax.scatter(xs, ys, area, colour, marker=marker, label=label, zorder=3)
    for node, (x, y) in place.items() if labelled else ():
        ax.text(x, y, str(node), fontsize=7, ha="center", va="center", parse_math=False, zorder=4)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, markerscale=0.7)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax
