"""Rough positions from the lengths of the shortest paths through the links."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from fgraph.inference.geometry.links import LinkGraph

_ALL_LANDMARKS_UP_TO = 300
_LANDMARKS = 48
_NEAR_ANCHORS = 8
# With this many anchors, the nearest few place a point better than one global embedding does.
_MANY_ANCHORS = 40
# How far a path's length errs, as a share of it.
PATH_ERROR = 0.15


class Paths(NamedTuple):
    """Pairs of rows and the length of the shortest path between them."""

    first: np.ndarray
    second: np.ndarray
    length: np.ndarray


def embed(links: LinkGraph, rng: np.random.Generator) -> tuple[np.ndarray, Paths]:
    """Positions (rows, dim) for every point, and the paths that they were fitted to."""
    positions, found = links.mean.copy(), []
    labels = csgraph.connected_components(links.lengths, directed=False)[1]
    points = np.flatnonzero(links.points)
    points = points[np.argsort(labels[points], kind="stable")]
    for rows in np.split(points, np.flatnonzero(np.diff(labels[points])) + 1):
        lengths, anchors = links.lengths[rows][:, rows], np.flatnonzero(links.pinned[rows])
        if len(rows) > _ALL_LANDMARKS_UP_TO and len(anchors) >= _MANY_ANCHORS:
            positions[rows], paths = _from_near_anchors(lengths, anchors, links.mean[rows], rng)
        else:
            shape, paths = _scaled(lengths, anchors, links.mean[rows])
            positions[rows] = _fitted(shape, links.mean[rows], links.spread[rows], links.length)
        found.append((rows[paths.first], rows[paths.second], paths.length))
    positions += 0.01 * links.length * rng.normal(size=positions.shape)  # off any line of symmetry
    positions[~links.movable] = links.mean[~links.movable]
    return positions, Paths(*map(np.concatenate, zip(*found, strict=True)))


def _scaled(
    lengths: sparse.csr_array, anchors: np.ndarray, mean: np.ndarray
) -> tuple[np.ndarray, Paths]:
    """Multidimensional scaling (MDS) of some landmarks, and the rest triangulated from them."""
    count, dim = mean.shape
    if len(anchors) > 1:  # the anchors' distances are known, linked or not
        first, second = (anchors[end] for end in np.triu_indices(len(anchors), 1))
        gaps = np.linalg.norm(mean[first] - mean[second], axis=1)
        known = sparse.csr_array((gaps, (first, second)), shape=lengths.shape)
        lengths = lengths.maximum(known + known.T)
    if count <= _ALL_LANDMARKS_UP_TO:
        marks, paths = np.arange(count), csgraph.dijkstra(lengths)
    else:
        marks, paths = _spread_landmarks(lengths, anchors)
    squares = paths**2
    among = squares[:, marks]
    centred = among - among.mean(axis=0) - among.mean(axis=1)[:, None] + among.mean()
    kept = min(dim, len(marks))
    values, vectors = linalg.eigh(-centred / 2, subset_by_index=[len(marks) - kept, len(marks) - 1])
    solid = values > 1e-9 * values[-1]
    axes = vectors[:, solid] / np.sqrt(values[solid])
    shape = np.zeros((count, dim))
    shape[:, : solid.sum()] = -(squares.T - among.mean(axis=1)) @ axes / 2
    mark, point = np.nonzero((marks[:, None] < np.arange(count)) | (len(marks) < count))
    apart = marks[mark] != point
    return shape, Paths(marks[mark][apart], point[apart], paths[mark, point][apart])


def _spread_landmarks(lengths: sparse.csr_array, anchors: np.ndarray) -> tuple[np.ndarray, ...]:
    """The anchors, then each time the point that is farthest from those chosen."""
    marks = anchors.tolist() or [0]
    paths = list(csgraph.dijkstra(lengths, indices=marks))
    nearest = np.min(paths, axis=0)
    while len(marks) < _LANDMARKS:
        marks.append(int(nearest.argmax()))
        paths.append(csgraph.dijkstra(lengths, indices=marks[-1]))
        nearest = np.minimum(nearest, paths[-1])
    return np.array(marks), np.array(paths)


def _fitted(shape: np.ndarray, mean: np.ndarray, spread: np.ndarray, length: float) -> np.ndarray:
    """The shape moved, turned and maybe mirrored onto the priors, the narrow ones above all."""
    weights = 1 / (spread**2 + (PATH_ERROR * length) ** 2)
    weights /= weights.sum()
    shape, centre = shape - weights @ shape, weights @ mean
    turn = linalg.orthogonal_procrustes(weights[:, None] * shape, mean - centre)[0]
    return shape @ turn + centre


def _from_near_anchors(
    lengths: sparse.csr_array, anchors: np.ndarray, mean: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, Paths]:
    """Each point's nearest anchor of each of a few random classes: a search for each class."""
    searches = [
        csgraph.dijkstra(lengths, indices=each, min_only=True, return_predecessors=True)
        for each in np.array_split(rng.permutation(anchors), _NEAR_ANCHORS)
    ]
    paths, sources = (np.array([search[part] for search in searches]) for part in (0, 2))
    weights = (paths + 0.5 * np.median(lengths.data)) ** -2.0
    weights /= weights.sum(axis=0)
    positions = np.einsum("kn,knd->nd", weights, mean[sources])
    points = np.tile(np.arange(len(mean)), _NEAR_ANCHORS)
    apart = points != sources.ravel()
    return positions, Paths(sources.ravel()[apart], points[apart], paths.ravel()[apart])
