"""A starting layout from the distances alone, so that nobody has to supply a guess."""

import numpy as np
from scipy import optimize, sparse

from fgraph.flat import FlatGraph
from fgraph.inference.geometry.embedding import PATH_ERROR, embed
from fgraph.inference.geometry.folds import Fold, find_folds
from fgraph.inference.geometry.links import LinkGraph, link_graph
from fgraph.inference.geometry.resection import DEGREES, Resection, link_cost

_REPAIRS = 4
# How far off a layout is taken to be, as a share of a typical link.
_LAYOUT_SD = 0.1


def starting_beliefs(graph: FlatGraph) -> tuple[np.ndarray, np.ndarray]:
    """Means and covariances to start from: the user's start, else the prior, else the layout.

    A prior gives no start if it is wider than the links are long, or if a neighbour has the
    same mean. Use `graph.derived(starting_beliefs)`.
    """
    means, covs = graph.prior_mean.copy(), graph.prior_cov.copy()
    given, links = ~np.isnan(graph.start), graph.derived(link_graph)
    if links is not None:
        lost = links.spread > np.quantile(links.distance, 0.9)
        together = (links.mean[links.first] == links.mean[links.second]).all(axis=1)
        lost[links.first[together]] = lost[links.second[together]] = True
        lost = links.movable & (lost | np.isinf(links.variance).any(axis=1))
        dim = links.dim
        if (lost & ~given[:, 0]).any():
            means[lost, :dim] = graph.derived(layout)[lost]
        covs[lost, :dim, :dim] = (_LAYOUT_SD * links.length) ** 2 * np.eye(dim)
    means[given] = graph.start[given]
    return means, covs


def layout(graph: FlatGraph) -> np.ndarray:
    """Positions (rows, dim) for a graph that has links. Use `graph.derived(layout)`."""
    links = graph.derived(link_graph)
    assert links is not None
    return layout_of(links, graph.derived(exact_folds), graph.derived(resection))


def exact_folds(graph: FlatGraph) -> list[Fold]:
    links = graph.derived(link_graph)
    return [] if links is None else find_folds(links)


def resection(graph: FlatGraph) -> Resection:
    links = graph.derived(link_graph)
    assert links is not None
    return Resection(links)


def layout_of(links: LinkGraph, folds: list[Fold], resect: Resection, seed: int = 0) -> np.ndarray:
    """Embed by path lengths, fit the links, and mend the points that lie on the wrong side.

    Paths go first because they keep far points apart: fitting the links alone leaves folds.
    """
    positions, paths = embed(links, np.random.default_rng(seed))
    loose_sd = np.hypot(links.sd, 0.05 * links.length)
    # A node's many paths err together, so all of them weigh about as much as a few links.
    paths_each = len(paths.first) / links.points.sum()
    path_sd = PATH_ERROR * (paths.length + links.length / 4) * np.sqrt(max(paths_each / 16, 1))
    with_paths = zip((*paths, path_sd), _terms(links, loose_sd), strict=True)
    positions = _relaxed(links, positions, *map(np.concatenate, with_paths))
    positions = _relaxed(links, positions, *_terms(links, loose_sd))
    sd = np.hypot(links.sd, 0.005 * links.length)
    for _ in range(_REPAIRS):
        positions = _relaxed(links, positions, *_terms(links, sd))
        if not _mended(links, positions, folds, resect):
            break
    margin = 1e-6 * np.nan_to_num(links.high - links.low, posinf=links.length)
    return np.clip(positions, links.low + margin, links.high - margin)


def _terms(links: LinkGraph, sd: np.ndarray) -> tuple[np.ndarray, ...]:
    return links.first, links.second, links.distance, sd


def _mended(links: LinkGraph, positions: np.ndarray, folds: list[Fold], resect: Resection) -> bool:
    """Move points and groups to a side that fits clearly better; true if any moved."""
    doubt = np.where(links.movable, (0.01 * links.length) ** 2, 0.0)
    places = resect(positions, doubt[:, None, None] * np.eye(links.dim))
    best, rows = places.costs.argmin(axis=0), np.arange(len(positions))
    gain = np.where(links.movable, places.here - places.costs[best, rows], 0.0)
    # Of two neighbours that blame each other, only the one that gains more moves.
    rival = np.zeros(len(gain))
    np.maximum.at(rival, links.first, gain[links.second])
    np.maximum.at(rival, links.second, gain[links.first])
    moved = (gain > 1.0) & (gain >= rival)
    positions[moved] = places.positions[best, rows][moved]
    for fold in folds:
        here, there = positions[fold.group], fold.mirrored(positions)
        if fold.cost(links, positions, there, doubt) < fold.cost(links, positions, here, doubt) - 1:
            positions[fold.group], moved[fold.group] = there, True
    return bool(moved.any())


def _relaxed(
    links: LinkGraph,
    positions: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    distance: np.ndarray,
    sd: np.ndarray,
) -> np.ndarray:
    """Minimize the robust misfit of the pairs' distances, with the priors, over movable points."""
    free, count = np.flatnonzero(links.movable), len(first)
    if not len(free):
        return positions
    ends, signs = np.column_stack([first, second]).ravel(), np.tile([1.0, -1.0], count)
    difference = sparse.csr_array((signs, ends, 2 * np.arange(count + 1)), (count, len(positions)))
    start, difference = difference @ positions, difference[:, free]
    stiffness = (abs(difference).T @ sd**-2.0)[:, None]
    offset, variance = positions[free] - links.mean[free], links.variance[free]
    low, high = links.low[free] - positions[free], links.high[free] - positions[free]
    # In units of each point's own stiffness the problem is well scaled, whatever its unit.
    unit = (stiffness + 1 / variance) ** -0.5

    def cost_and_slope(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        move = scaled.reshape(unit.shape) * unit
        gaps = start + difference @ move
        lengths = np.maximum(np.sqrt(np.einsum("nd,nd->n", gaps, gaps)), 1e-100)
        errors = (lengths - distance) / sd
        gaps *= ((DEGREES + 1) * errors / ((DEGREES + errors**2) * sd * lengths))[:, None]
        pull, beyond = (offset + move) / variance, move - np.clip(move, low, high)
        cost = (pull * (offset + move) + stiffness * beyond**2).sum() / 2
        slope = difference.T @ gaps + pull + stiffness * beyond
        return cost + link_cost(errors**2).sum(), (slope * unit).ravel()

    options = {"maxiter": 150 if len(free) < 2000 else 40, "maxcor": 6, "gtol": 1e-3, "ftol": 1e-7}
    fit = optimize.minimize(
        cost_and_slope, np.zeros(unit.size), jac=True, method="L-BFGS-B", options=options
    )
    positions = positions.copy()
    positions[free] += fit.x.reshape(unit.shape) * unit
    return positions
