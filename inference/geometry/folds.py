"""Groups of points that hang on so few others that they may fold over as a whole."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from fgraph.inference.geometry.links import LinkGraph
from fgraph.inference.geometry.resection import link_cost

_LARGEST_GROWN = 24
_MOST_SEEDS = 20_000
# What a point outside its prior's limits costs, in nats: much, yet two layouts still compare.
_OUTSIDE = 10.0


class Fold(NamedTuple):
    """The rows of a group, those of its neighbours, and the numbers of the links between them."""

    group: np.ndarray
    hinge: np.ndarray
    links: np.ndarray

    def mirrored(self, positions: np.ndarray) -> np.ndarray:
        """The group's positions, mirrored about the line or plane nearest to the hinge."""
        centre = positions[self.hinge].mean(axis=0)
        spokes = positions[self.hinge] - centre
        normal = np.linalg.eigh(spokes.T @ spokes)[1][:, 0]
        group = positions[self.group]
        return group - 2 * ((group - centre) @ normal)[:, None] * normal

    def cost(
        self, links: LinkGraph, positions: np.ndarray, group: np.ndarray, doubt: np.ndarray
    ) -> float:
        """The part of the cost that a fold changes, with the group's points at `group`.

        `doubt` (rows,) is each point's variance along one axis.
        """
        first, second = links.first[self.links], links.second[self.links]
        inward = np.isin(first, self.group)
        inner, outer = np.where(inward, first, second), np.where(inward, second, first)
        gaps = group[np.searchsorted(self.group, inner)] - positions[outer]
        errors = np.linalg.norm(gaps, axis=1) - links.distance[self.links]
        variance = links.sd[self.links] ** 2 + doubt[outer]
        pull = (group - links.mean[self.group]) ** 2 / links.variance[self.group]
        beyond = np.abs(group - np.clip(group, links.low[self.group], links.high[self.group]))
        outside = np.minimum(beyond**2 / variance.mean() / 2, _OUTSIDE)
        return float(link_cost(errors**2 / variance).sum() + pull.sum() / 2 + outside.sum())


def placed_in_turn(links: LinkGraph, needed: int) -> np.ndarray:
    """The rows reached from the pinned ones by adding those with `needed` reached neighbours."""
    reached, counts = links.pinned.copy(), np.zeros(len(links.pinned), dtype=int)
    newest = np.flatnonzero(reached & links.points)
    while len(newest):
        rows, more = np.unique(links.lengths[newest].indices, return_counts=True)
        counts[rows] += more
        newest = rows[(counts[rows] >= needed) & ~reached[rows]]
        reached[newest] = True
    return reached


def find_folds(links: LinkGraph, slack: int = 0) -> list[Fold]:
    """Groups of two or more points with at most `dim + slack` neighbours, and whole components.

    With `dim` neighbours a fold changes no distance. With a few more, or with any number of
    anchors, it changes them little if these lie near one line or plane.
    """
    doubtful = links.points & ~placed_in_turn(links, links.dim + 1 + slack)
    seeds = np.flatnonzero(doubtful)
    seeds = seeds[np.argsort(links.degree[seeds], kind="stable")][:_MOST_SEEDS]
    known: dict[int, frozenset[int]] = {}
    groups = {group for seed in seeds.tolist() for group in _grown(links, seed, slack, known)}
    movable = np.flatnonzero(links.movable)
    labels = csgraph.connected_components(links.lengths[movable][:, movable], directed=False)[1]
    components = np.split(movable[np.argsort(labels)], np.cumsum(np.bincount(labels))[:-1])
    groups |= {tuple(np.sort(each).tolist()) for each in components if len(each) > 1}

    ends = np.concatenate([links.first, links.second])
    order, limits = np.argsort(ends), np.cumsum([0, *np.bincount(ends, minlength=len(doubtful))])
    folds = []
    for members in sorted(groups, key=lambda group: (len(group), group)):
        group = np.array(members)
        if len(group) > _LARGEST_GROWN:
            touching = np.flatnonzero(np.isin(ends, group))
        else:
            touching = np.concatenate([order[limits[row] : limits[row + 1]] for row in members])
        partners = ends[touching - len(links.first)]
        crossing = ~np.isin(partners, group)
        hinge = np.unique(partners[crossing])
        if len(hinge) >= links.dim:
            folds.append(Fold(group, hinge, touching[crossing] % len(links.first)))
    return folds


def _grown(
    links: LinkGraph, seed: int, slack: int, known: dict[int, frozenset[int]]
) -> Iterator[tuple[int, ...]]:
    """Grow a group by the neighbour that brings the fewest new ones; yield it when it has few."""

    def around(row: int) -> frozenset[int]:
        if row not in known:
            known[row] = frozenset(links.neighbours(row).tolist())
        return known[row]

    group, touched = {seed}, {seed, *around(seed)}
    while len(group) < _LARGEST_GROWN and len(touched) <= _LARGEST_GROWN + links.dim + slack:
        options = [row for row in touched - group if links.movable[row]]
        if not options:
            return
        best = min(options, key=lambda row: (len(around(row) - touched), row))
        group.add(best)
        touched |= around(best)
        if len(touched) - len(group) <= links.dim + slack:
            yield tuple(sorted(group))
