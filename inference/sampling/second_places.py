"""How likely each point and group is to have a second place, from 0 to 1, judged on the layout.

This only shares out the effort: the moves are valid whatever it says.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from fgraph.flat import FlatGraph
from fgraph.inference.geometry.folds import find_folds
from fgraph.inference.geometry.layout import layout
from fgraph.inference.geometry.links import LinkGraph
from fgraph.inference.geometry.resection import resected
from fgraph.inference.geometry.rigidity import unconstrained_rows

_SLACK = 3
# How far off the layout may be, as a share of a link, and what a fold may then cost, in nats.
_LAYOUT_SD = 0.04
_HOPELESS = 40.0


def ties(links: LinkGraph) -> sparse.csr_array:
    """Symmetric (rows, rows): each link's precision, as a share of a good link's."""
    precision = np.minimum((np.quantile(links.sd, 0.1) / links.sd) ** 2, 1)
    one_way = sparse.csr_array((precision, (links.first, links.second)), (len(links.points),) * 2)
    return one_way + one_way.T


def point_probabilities(graph: FlatGraph, links: LinkGraph) -> np.ndarray:
    covs = _variances(links)[:, None, None] * np.eye(links.dim)
    places = resected(links, graph.derived(layout), covs)
    apart = np.linalg.norm(np.diff(places.positions, axis=0)[0], axis=1) > 0.1 * links.length
    second = apart * _probability(np.ptp(places.costs, axis=0))
    spare = ties(links).sum(axis=1) - links.dim
    loose = 0.5 / np.maximum(spare, 1) ** 2
    return np.where(links.movable, np.maximum(second, loose), np.where(links.points, 1e-3, 0.2))


def group_probabilities(graph: FlatGraph, links: LinkGraph) -> tuple[list[np.ndarray], list[float]]:
    """The groups that may fold, and those that swing on one node or on none."""
    at, variances, groups, probabilities = graph.derived(layout), _variances(links), [], []
    for fold in find_folds(links, _SLACK):
        if (gap := fold.gap(links, at, fold.mirrored(at), variances)) < _HOPELESS:
            groups.append(fold.group)
            probabilities.append(float(_probability(gap)))
    loose = unconstrained_rows(graph, graph.prior_mean, graph.prior_cov) & links.points
    rows = np.flatnonzero(loose)
    labels = csgraph.connected_components(links.lengths[rows][:, rows], directed=False)[1]
    adrift = [rows[labels == label] for label in np.flatnonzero(np.bincount(labels) > 1)]
    return groups + adrift, probabilities + [1.0] * len(adrift)


def _variances(links: LinkGraph) -> np.ndarray:
    return links.movable * (_LAYOUT_SD * links.length) ** 2


def _probability(gap: np.ndarray | float) -> np.ndarray:
    return 1 / (1 + np.maximum(gap, 0) / 8) ** 2
