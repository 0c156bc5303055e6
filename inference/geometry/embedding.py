"""Rough positions from the lengths of the shortest paths through the links.

Paths keep far points apart, where fitting the links alone leaves folds.
"""

import dataclasses

import numpy as np
import scipy
from scipy import linalg, sparse
from scipy.sparse import csgraph

from fgraph.inference.geometry.links import LinkGraph
from fgraph.inference.geometry.relaxation import Pairs, relaxed
from fgraph.inference.ordering import stable_order

_ALL_LANDMARKS_UP_TO = 300
_LANDMARKS = 32
# So many components of one size, up to so many points, are placed all at once.
_MANY_PARTS, _SMALL_PART = 16, 32
_NEAR_ANCHORS = 6
# Where nearly every point is this few links from an anchor, the nearest ones place it well.
_NEAR_LINKS = 4.0
# How far a path's length errs, as a share of it.
_PATH_ERROR = 0.15
# While paths and folds pull at the links, these give way by this share of their length.
_SLACK = 0.05
# The ends of two links in a row are about this share of their sum apart, if not linked.
_BENT = 0.9


def embed(links: LinkGraph, rng: np.random.Generator) -> np.ndarray:
    """Positions (rows, dim) for every point."""
    positions, guides = links.mean.copy(), [Pairs.of_links(links, _SLACK)]
    labels = csgraph.connected_components(links.lengths, connection="strong")[1]
    points = np.flatnonzero(links.points)
    points = points[stable_order(labels[points])]
    sizes = np.bincount(labels)[labels[points]]
    for size in np.unique(sizes[sizes <= _SMALL_PART]):
        if len(parts := points[sizes == size].reshape(-1, size)) >= _MANY_PARTS:
            positions[parts], guide = _all_at_once(links, parts)
            guides.append(guide)
            points, sizes = points[sizes != size], sizes[sizes != size]
    for rows in np.split(points, np.flatnonzero(np.diff(labels[points])) + 1)[: len(points)]:
        lengths, anchors = _within(links.lengths, rows), np.flatnonzero(links.pinned[rows])
        if len(rows) <= _ALL_LANDMARKS_UP_TO:
            paths = csgraph.dijkstra(_with_gaps(lengths, anchors, links.mean[rows]))
            positions[rows] = _fitted(_scaled(paths, np.arange(len(rows)), links.dim), links, rows)
            first, second = np.triu_indices(len(rows), 1)
            guides.append(_paths(links, rows[first], rows[second], paths[first, second], len(rows)))
        elif _are_near(anchors, lengths, links):
            paths, sources = _near_anchors(lengths, anchors, links.mean[rows])
            positions[rows] = _triangulated(links.mean[rows[sources]], paths, links.length)
            own = rows.repeat(_NEAR_ANCHORS)
            guides.append(_paths(links, own, rows[sources].ravel(), paths.ravel(), len(rows)))
        else:
            positions[rows] = _fitted(_afloat(links.among(rows), rng), links, rows)
    positions += 0.01 * links.length * rng.normal(size=positions.shape)  # off any line of symmetry
    positions[~links.movable] = links.mean[~links.movable]
    return _unfolded(links, positions, guides, rng)


def _all_at_once(links: LinkGraph, parts: np.ndarray) -> tuple[np.ndarray, Pairs]:
    """`_scaled` and `_fitted` for components (count, size), and their paths."""
    size, mean, pinned = parts.shape[1], links.mean[parts], links.pinned[parts]
    ends = np.broadcast_arrays(parts[:, :, None], parts[:, None])
    paths = links.lengths[ends[0].ravel(), ends[1].ravel()].reshape(-1, size, size)
    gaps = np.linalg.norm(mean[:, :, None] - mean[:, None], axis=3)
    paths = np.maximum(paths, gaps * (pinned[:, :, None] & pinned[:, None]))
    paths[(paths == 0) & (ends[0] != ends[1])] = np.inf
    for via in range(size):  # Floyd and Warshall
        paths = np.minimum(paths, paths[:, :, via, None] + paths[:, None, via])
    centring, kept = np.eye(size) - 1 / size, min(links.dim, size)
    values, vectors = np.linalg.eigh(-centring @ paths**2 @ centring / 2)
    shape = np.zeros_like(mean)
    shape[:, :, :kept] = (vectors * np.sqrt(np.maximum(values, 0))[:, None])[:, :, -kept:]
    first, second = np.triu_indices(size, 1)
    columns = parts[:, first], parts[:, second], paths[:, first, second]
    first, second, lengths = map(np.ravel, columns)
    return _fitted(shape, links, parts), _paths(links, first, second, lengths, parts.size)


def _unfolded(
    links: LinkGraph, positions: np.ndarray, guides: list[Pairs], rng: np.random.Generator
) -> np.ndarray:
    """Fit the links together with the paths in `guides`, and then alone."""
    pairs = Pairs(*map(np.concatenate, zip(*guides, _two_hops(links, rng), strict=True)))
    positions = relaxed(links, positions, pairs, steps=150, settled=0.02)
    return relaxed(links, positions, guides[0], steps=300, settled=0.01)


def _paths(
    links: LinkGraph, first: np.ndarray, second: np.ndarray, length: np.ndarray, points: int
) -> Pairs:
    """A point's many paths err together, so all of them weigh about as much as a few links."""
    crowding = np.sqrt(max(len(first) / points / 16, 1))
    return Pairs(first, second, length, _PATH_ERROR * crowding * (length + links.length / 4))


def _within(lengths: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
    """The part of `lengths` for a component, at a cost that does not grow with the rest."""
    part = lengths[rows]
    columns = rows.searchsorted(part.indices).astype(np.int32)
    return sparse.csr_array((part.data, columns, part.indptr), (len(rows),) * 2)


def _with_gaps(lengths: sparse.csr_array, anchors: np.ndarray, mean: np.ndarray) -> sparse.sparray:
    """The anchors' distances are known, linked or not."""
    if len(anchors) < 2:
        return lengths
    first, second = (anchors[end] for end in np.triu_indices(len(anchors), 1))
    gaps = np.linalg.norm(mean[first] - mean[second], axis=1)
    known = sparse.csr_array((gaps, (first, second)), shape=lengths.shape)
    return lengths.maximum(known + known.T)


def _scaled(paths: np.ndarray, marks: np.ndarray, dim: int) -> np.ndarray:
    """Multidimensional scaling (MDS) of some landmarks, and the rest triangulated from them."""
    squares = paths**2
    among = squares[:, marks]
    centred = among - among.mean(axis=0) - among.mean(axis=1)[:, None] + among.mean()
    kept = min(dim, len(marks))
    values, vectors = linalg.eigh(-centred / 2, subset_by_index=[len(marks) - kept, len(marks) - 1])
    solid = values > 1e-9 * values[-1]
    axes = vectors[:, solid] / np.sqrt(values[solid])
    shape = np.zeros((paths.shape[1], dim))
    shape[:, : solid.sum()] = -(squares.T - among.mean(axis=1)) @ axes / 2
    return shape


def _fitted(shape: np.ndarray, links: LinkGraph, rows: np.ndarray) -> np.ndarray:
    """The shape moved, turned and maybe mirrored onto the priors, the narrow ones above all."""
    mean, weights = links.mean[rows], 1 / (links.spread[rows] ** 2 + links.pinning_sd**2)
    weights = (weights / weights.sum(axis=-1, keepdims=True))[..., None, :]
    shape, centre = shape - weights @ shape, weights @ mean
    left, _, right = np.linalg.svd((weights * shape.mT) @ (mean - centre))  # Procrustes
    return shape @ (left @ right) + centre


def _are_near(anchors: np.ndarray, lengths: sparse.csr_array, links: LinkGraph) -> bool:
    if len(anchors) < 6 * _NEAR_ANCHORS:
        return False
    nearest = csgraph.dijkstra(lengths, indices=anchors, min_only=True)
    return bool(np.quantile(nearest, 0.99) < _NEAR_LINKS * links.length)


def _near_anchors(
    lengths: sparse.csr_array, anchors: np.ndarray, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's path to the nearest anchor of each of a few classes, and those anchors.

    Anchors that lie together fall in different classes, and one search serves a whole class.
    """
    anchors = anchors[scipy.spatial.KDTree(mean[anchors], leafsize=1).indices]
    searches = [
        csgraph.dijkstra(
            lengths, indices=anchors[first::_NEAR_ANCHORS], min_only=True, return_predecessors=True
        )
        for first in range(_NEAR_ANCHORS)
    ]
    paths, _, sources = map(np.column_stack, zip(*searches, strict=True))
    return paths, sources


def _triangulated(anchors: np.ndarray, paths: np.ndarray, length: float) -> np.ndarray:
    """Linear least squares on the squared paths, which also reaches beyond the anchors' hull."""
    weights = (paths + length) ** -2.0
    weights /= weights.sum(axis=1, keepdims=True)
    centre = np.einsum("nk,nkd->nd", weights, anchors)
    around = anchors - centre[:, None]
    weighted = weights[:, :, None] * around
    scatter = weighted.mT @ around + (0.1 * length) ** 2 * np.eye(anchors.shape[2])
    excess = np.einsum("nkd,nkd->nk", around, around) - paths**2
    return centre + np.linalg.solve(scatter, weighted.mT @ excess[:, :, None])[:, :, 0] / 2


def _two_hops(links: LinkGraph, rng: np.random.Generator) -> Pairs:
    """For each link, a random further one; the pairs that they join and no link does."""
    matrix, rows = links.lengths, np.arange(len(links.points), dtype=np.int32)
    first, middle = rows.repeat(links.degree), matrix.indices
    onward = matrix.indptr[middle] + (rng.random(len(middle)) * links.degree[middle]).astype(int)
    second = matrix.indices[onward]
    apart = (first != second) & (matrix[first, second] == 0)
    length = (matrix.data + matrix.data[onward])[apart]
    return Pairs(first[apart], second[apart], _BENT * length, _PATH_ERROR * length)


def _afloat(links: LinkGraph, rng: np.random.Generator) -> np.ndarray:
    """The shape of a large component. Held to its few anchors too soon, it would tear there."""
    unbounded = np.full_like(links.mean, np.inf)
    links = dataclasses.replace(
        links, variance=unbounded, low=-unbounded, high=unbounded, spread=unbounded[:, 0]
    )
    marks: list[int] = []
    paths, nearest = [], unbounded[:, 0]
    while len(marks) < _LANDMARKS:  # each time the point that is farthest from those chosen
        marks.append(int(nearest.argmax()))
        paths.append(csgraph.dijkstra(links.lengths, indices=marks[-1]))
        nearest = np.minimum(nearest, paths[-1])
    shape = _scaled(np.array(paths), np.array(marks), links.dim)
    shape = _unfolded(links, shape, [Pairs.of_links(links, _SLACK)], rng)
    return relaxed(links, shape, Pairs.of_links(links, _SLACK / 3), steps=1500, settled=0.005)
