"""In a union of graphs, each has a scale of its own."""

import numpy as np
from jaxtyping import Float

from fgraph.flat import FlatGraph
from fgraph.inference.geometry.folds import placed_in_turn
from fgraph.inference.geometry.links import LinkGraph, link_graph
from fgraph.numerics.gaussians import variances
from fgraph.numerics.shapes import RowMask

# The layout's tolerances suit a graph whose links are within this factor of the union's.
_MOST_RATIO = 3.0


def own_quantile(
    graph: FlatGraph, links: LinkGraph, values: Float[np.ndarray, " links"], share: float
) -> Float[np.ndarray, " rows"]:
    """For each row, a quantile over the links of its own graph. It is 0 without any."""
    if graph.copies == 1:
        return np.full(len(graph.free), np.quantile(values, share))
    owners = graph.owners[links.first]
    counts = np.bincount(owners, minlength=graph.copies)
    places = counts.cumsum() - counts + share * (counts - 1)
    found = np.interp(places, np.arange(len(values)), values[np.lexsort([values, owners])])
    return np.where(counts > 0, found, 0.0)[graph.owners]


def own_length(graph: FlatGraph, links: LinkGraph) -> Float[np.ndarray, " rows"]:
    """For each row, `links.length` as its own graph has it."""
    if graph.copies == 1:
        return np.full(len(graph.free), links.length)
    return np.maximum(*(own_quantile(graph, links, x, 0.5) for x in (links.distance, links.sd)))


def judged_only_alone(graph: FlatGraph) -> RowMask:
    """The variables whose start or flags would depend on the other graphs of a union."""
    if (links := graph.derived(link_graph)) is None:
        return np.zeros_like(graph.free)
    ratio = own_length(graph, links) / links.length
    sd = np.sqrt(variances(graph.prior_cov))
    repinned = (sd <= links.pinning_sd) != (sd <= ratio[:, None] * links.pinning_sd)
    unlike = (ratio > _MOST_RATIO) | (ratio < 1 / _MOST_RATIO) | repinned.any(axis=1)
    # The search for folds is thinned out where there are many points to begin from.
    return graph.free & (unlike | (links.movable & ~placed_in_turn(links, links.dim + 1)))
