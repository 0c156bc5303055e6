"""Groups of points that hang on so few others that they may fold over as a whole."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from fgraph.inference.geometry.links import LinkGraph
from fgraph.inference.geometry.relaxation import Pairs, relaxed
from fgraph.inference.geometry.resection import link_cost
from fgraph.inference.ordering import entries_of, stable_order

_LARGEST_GROWN = 24
_FEW_SEEDS, _MOST_SEEDS = 200, 50_000
_NEARLY_FLAT = 0.15
# What a point outside its prior's limits costs, in nats: much, yet two layouts still compare.
_OUTSIDE = 10.0


class Fold(NamedTuple):
    """A group of points, and the links that tie it to the rest.

    Attributes:
        group, hinge: the rows of the group, ascending, and those of its neighbours.
        links, inner, outer: for each link between the two, its number, the place in `group` of
            one end, and the row of the other.
    """

    group: np.ndarray
    hinge: np.ndarray
    links: np.ndarray
    inner: np.ndarray
    outer: np.ndarray

    def mirrored(self, positions: np.ndarray) -> np.ndarray:
        """The group's positions, mirrored about the line or plane nearest to the hinge."""
        return self.mirrored_with_thickness(positions)[0]

    def mirrored_with_thickness(self, positions: np.ndarray) -> tuple[np.ndarray, float]:
        """The hinge's thickness is a share of its length."""
        hinge, group = positions.take(self.hinge, axis=0), positions.take(self.group, axis=0)
        centre = hinge.sum(axis=0) / len(hinge)
        spokes = hinge - centre
        squares, axes = np.linalg.eigh(spokes.T @ spokes)
        normal, thickness = axes[:, 0], math.sqrt(abs(squares[0]) / (squares[-1] or 1.0))
        return group - 2 * ((group - centre) @ normal)[:, None] * normal, thickness

    def gap(self, links: LinkGraph, at: np.ndarray, there: np.ndarray, variances: Any) -> float:
        """How much worse the group fits `there`, in nats, given each row's variance on one axis."""
        rows = self.group
        sides = np.array([there, at.take(rows, axis=0)])
        gaps = sides.take(self.inner, axis=1) - at.take(self.outer, axis=0)
        errors = np.sqrt(np.square(gaps).sum(axis=2)) - links.distance[self.links]
        variance = links.sd[self.links] ** 2 + variances[self.outer]
        priors = (
            (sides - links.mean.take(rows, axis=0)) ** 2 / links.variance.take(rows, axis=0) / 2
        )
        if links.is_bounded:
            beyond = np.maximum(links.low[rows] - sides, sides - links.high[rows])
            outside = np.maximum(beyond, 0.0) ** 2 * (len(variance) / variance.sum() / 2)
            priors += np.minimum(outside, _OUTSIDE)
        costs = link_cost(errors**2 / variance).sum(axis=1) + priors.sum(axis=(1, 2))
        return float(costs[0] - costs[1])


def other_sides(
    links: LinkGraph, folds: list[Fold], at: np.ndarray, variances: np.ndarray
) -> Iterator[tuple[Fold, np.ndarray, float]]:
    """Each fold, with its group's positions on the other side and how much worse they fit."""
    bent, moved = [], at.copy()
    for fold in folds:
        there, thickness = fold.mirrored_with_thickness(at)
        yield fold, there, fold.gap(links, at, there, variances)
        if len(fold.hinge) > links.dim and 1e-9 < thickness < _NEARLY_FLAT:
            bent.append(fold)
            moved[fold.group] = there
    if not bent:
        return
    # A hinge that is not quite flat has the other mode near the mirror image, and not at it.
    moved = relaxed(links, moved, Pairs.of_links(links, slack=0.0), steps=300, settled=2e-4)
    lengths = (np.linalg.norm(x[links.first] - x[links.second], axis=1) for x in (at, moved))
    before, after = (link_cost(((x - links.distance) / links.sd) ** 2) for x in lengths)
    inner = links.movable[links.first] & links.movable[links.second]
    rises = np.bincount(links.first, (after - before) * inner, len(at))
    for fold in bent:
        there = moved[fold.group]
        yield fold, there, fold.gap(links, at, there, variances) + rises[fold.group].sum()


def placed_in_turn(links: LinkGraph, needed: int) -> np.ndarray:
    """The rows reached from the pinned ones by adding those with `needed` reached neighbours."""
    reached, counts = links.pinned.copy(), np.zeros(len(links.pinned), dtype=int)
    newest = np.flatnonzero(reached & links.points)
    while len(newest):
        rows = links.lengths.indices[entries_of(links.lengths.indptr, newest)[0]]
        rows = rows[~reached[rows]]
        np.add.at(counts, rows, 1)
        rows = np.sort(rows[counts[rows] >= needed])
        newest = np.concatenate([rows[:1], rows[1:][rows[1:] != rows[:-1]]])
        reached[newest] = True
    return reached


def find_folds(links: LinkGraph, slack: int = 0) -> list[Fold]:
    """Groups of two or more points with at most `dim + slack` neighbours, and whole components.

    With `dim` neighbours a fold changes no distance. With a few more, or with any number of
    anchors, it changes them little if these lie near one line or plane.
    """
    most = links.dim + slack
    seeds = np.flatnonzero(links.points & ~placed_in_turn(links, most + 1))
    if len(seeds) > _FEW_SEEDS:  # a group with few neighbours has a member with few
        entries, owner = entries_of(links.lengths.indptr, seeds)
        sparser = links.degree[links.lengths.indices[entries]] < links.degree[seeds][owner]
        seeds = seeds[np.bincount(owner, sparser) <= links.degree[seeds] / 4]
    seeds = seeds[np.argsort(links.degree[seeds], kind="stable")][:_MOST_SEEDS]
    groups = {*_grown(links, seeds.tolist(), most), *_components(links)}
    folds = (_fold(links, np.array(each)) for each in sorted(groups, key=lambda x: (len(x), x)))
    return [fold for fold in folds if len(fold.hinge) >= links.dim]


def _fold(links: LinkGraph, group: np.ndarray) -> Fold:
    spokes, inner = entries_of(links.spokes.starts, group)
    outer = links.spokes.other[spokes]
    if len(group) > _LARGEST_GROWN:  # a whole component, whose neighbours are all pinned
        crossing = links.pinned[outer]
    else:
        crossing = (outer != group[:, None]).all(axis=0)
    spokes, inner, outer = spokes[crossing], inner[crossing], outer[crossing]
    return Fold(group, np.unique(outer), links.spokes.link[spokes], inner, outer)


def _components(links: LinkGraph) -> list[tuple[int, ...]]:
    """The groups of movable points that only pinned ones join to each other."""
    matrix = links.lengths
    # Led back to its own row, a link to a pinned point joins nothing.
    own = np.arange(len(links.points), dtype=np.int32).repeat(links.degree)
    onward = np.where(links.movable[matrix.indices], matrix.indices, own)
    onward = sparse.csr_array((matrix.data, onward, matrix.indptr), matrix.shape, copy=True)
    onward.sum_duplicates()
    rows = np.flatnonzero(links.movable)
    labels = csgraph.connected_components(onward, connection="strong")[1][rows]
    order = stable_order(labels)
    parts = np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)
    return [tuple(part.tolist()) for part in parts if len(part) > 1]


def _grown(links: LinkGraph, seeds: list[int], most: int) -> Iterator[tuple[int, ...]]:
    """Grow each seed by the neighbour that brings the fewest new ones; yield it when it has few."""
    around = functools.cache(lambda row: frozenset(links.neighbours(row).tolist()))
    movable, rows = links.movable.tobytes(), len(links.movable)
    for seed in seeds:
        group, touched, brought = [seed], {seed}, around(seed) - {seed}
        ranks: dict[int, int] = {}  # of each option, (how many it would bring, its row) as one int
        while len(group) < _LARGEST_GROWN and len(touched) + len(brought) <= _LARGEST_GROWN + most:
            touched |= brought
            for row in brought if ranks else ():
                for option in around(row):
                    if option in ranks:
                        ranks[option] -= rows
            for row in brought:
                if movable[row]:
                    ranks[row] = len(around(row) - touched) * rows + row
            if not ranks:
                break
            group.append(best := min(ranks.values()) % rows)
            del ranks[best]
            brought = around(best) - touched
            if len(touched) + len(brought) - len(group) <= most:
                yield tuple(sorted(group))
