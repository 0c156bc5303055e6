"""Flagging the points that one Gaussian cannot describe."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from scipy import special
from scipy.sparse import csgraph

from fgraph.factors import GraphArrays
from fgraph.flat import FlatGraph
from fgraph.inference.backend import Beliefs
from fgraph.inference.geometry.layout import exact_folds, resection
from fgraph.inference.geometry.links import LinkGraph, link_graph
from fgraph.inference.geometry.rigidity import unconstrained_rows
from fgraph.modes import LEAST_WEIGHT

# In nats: how much worse a place may fit and still be a mode, and the ridge between two modes.
_PLAUSIBLE = float(-np.log(LEAST_WEIGHT))
_RIDGE = 1.6
# A place this many standard deviations from the mean is one that the belief does not hold.
_FAR = 3.0

OtherCost = Callable[[np.ndarray, np.ndarray], float]


def flagged(graph: FlatGraph, beliefs: Beliefs, *, widen: bool = True) -> Beliefs:
    """Gaussian beliefs with their `ambiguous` and `unconstrained` rows marked.

    With `widen`, the covariance of such a point also spans the places that its links allow.
    """
    means, covs = np.asarray(beliefs.means), np.array(beliefs.covs)
    if not (np.isfinite(means).all() and np.isfinite(covs).all()):  # the driver names them
        return beliefs
    loose = unconstrained_rows(graph, means, covs)
    ambiguous, links = np.zeros_like(loose), graph.derived(link_graph)
    if links is not None and links.movable.any():
        at, own = means[:, : links.dim], covs[:, : links.dim, : links.dim]
        extra, other_cost = np.zeros_like(own), _other_cost(graph, links, means)
        ambiguous |= _mirrored_points(graph, links, at, own, other_cost, extra)
        ambiguous |= _folded_groups(graph, links, at, own, other_cost, extra)
        if (swinging := loose & links.points).any():
            extra[swinging] = _swing(graph, links, at, own, swinging)
        if widen:
            own += extra
    if beliefs.ambiguous is not None:
        ambiguous |= beliefs.ambiguous
    if beliefs.unconstrained is not None:
        loose |= beliefs.unconstrained
    return dataclasses.replace(
        beliefs, means=means, covs=covs, ambiguous=ambiguous, unconstrained=loose
    )


def _mirrored_points(
    graph: FlatGraph,
    links: LinkGraph,
    at: np.ndarray,
    covs: np.ndarray,
    other_cost: OtherCost | None,
    extra: np.ndarray,
) -> np.ndarray:
    """Points with a second good place, or with a far better one. Adds their spread to `extra`."""
    places = graph.derived(resection)(at, covs)
    best, worst = places.costs.min(axis=0), places.costs.max(axis=0)
    two = (worst - best < _PLAUSIBLE) & (places.between > worst + _RIDGE)
    rows = np.flatnonzero(links.movable & (two | (places.here - best > _PLAUSIBLE)))
    moves, costs, here = (
        places.positions[:, rows] - at[rows],
        places.costs[:, rows],
        places.here[rows],
    )
    if other_cost is not None:
        for side, column in np.ndindex(costs.shape):
            row = rows[column : column + 1]
            costs[side, column] += other_cost(row, places.positions[side, row])
    plausible = costs < np.minimum(costs.min(axis=0), here) + _PLAUSIBLE
    far = np.stack([_is_far(side, covs[rows]) for side in moves])
    chosen = (plausible & far).any(axis=0) | (two[rows] & plausible.all(axis=0))
    weights = special.softmax(-np.where(plausible, costs, 1e6), axis=0) * chosen
    extra[rows] += np.einsum("kn,kni,knj->nij", weights, moves, moves)
    found = np.zeros_like(links.movable)
    found[rows] = chosen
    return found


def _folded_groups(
    graph: FlatGraph,
    links: LinkGraph,
    at: np.ndarray,
    covs: np.ndarray,
    other_cost: OtherCost | None,
    extra: np.ndarray,
) -> np.ndarray:
    """Points that a plausible fold of their group moves far. Adds their spread to `extra`."""
    found, doubt = np.zeros_like(links.movable), np.einsum("nii->n", covs) / links.dim
    for fold in graph.derived(exact_folds):
        here, there = at[fold.group], fold.mirrored(at)
        gap = fold.cost(links, at, there, doubt) - fold.cost(links, at, here, doubt)
        if gap < _PLAUSIBLE and other_cost is not None:
            gap += other_cost(fold.group, there)
        if gap < _PLAUSIBLE:
            far = _is_far(there - here, covs[fold.group])
            rows, moves = fold.group[far], (there - here)[far]
            spread = special.expit(-gap) * moves[:, :, None] * moves[:, None, :]
            wider = np.einsum("nii->n", spread - extra[rows]) > 0
            extra[rows[wider]], found[rows] = spread[wider], True
    return found


def _is_far(moves: np.ndarray, covs: np.ndarray) -> np.ndarray:
    floor = (1e-12 * np.einsum("nii->n", covs) + 1e-200)[:, None, None] * np.eye(covs.shape[1])
    scaled = np.linalg.solve(covs + floor, moves[:, :, None])[:, :, 0]
    return np.einsum("ni,ni->n", moves, scaled) > _FAR**2


def _swing(
    graph: FlatGraph, links: LinkGraph, at: np.ndarray, covs: np.ndarray, loose: np.ndarray
) -> np.ndarray:
    """What loose points lack of a spread as wide as their tether is long, or as their prior."""
    dim, rows = links.dim, np.flatnonzero(loose)
    around = np.union1d(rows, links.lengths[rows].indices)
    held, tether = np.flatnonzero(~loose[around]), np.full(len(rows), np.inf)
    if len(held):
        paths = csgraph.dijkstra(links.lengths[around][:, around], indices=held, min_only=True)
        tether = paths[loose[around]]
    prior = np.einsum("nii->ni", graph.prior_cov[rows])[:, :dim] + (at - links.mean)[rows] ** 2
    wanted = np.minimum(tether[:, None] ** 2, prior)[:, :, None] * np.eye(dim)
    lacking, axes = np.linalg.eigh(wanted - covs[rows])
    return (axes * np.maximum(lacking, 0)[:, None]) @ axes.mT


def _other_cost(graph: FlatGraph, links: LinkGraph, means: np.ndarray) -> OtherCost | None:
    """What moving some rows costs in the factors that are not links; None without any."""
    others = [each for i, each in enumerate(graph.arrays.factors) if i not in links.groups]
    if not others:
        return None
    arrays = dataclasses.replace(graph.arrays, priors=(), factors=tuple(others))
    before = float(_soft_cost(arrays, means))

    def cost(rows: np.ndarray, places: np.ndarray) -> float:
        moved = means.copy()
        moved[rows, : links.dim] = places
        return float(_soft_cost(arrays, moved)) - before

    return cost


@jax.jit
def _soft_cost(arrays: GraphArrays, table: jax.Array) -> jax.Array:
    terms = (
        jax.numpy.nan_to_num(each, nan=-1e6, neginf=-1e6) for each in arrays.log_factors(table)
    )
    return -sum((each.sum() for each in terms), start=jax.numpy.zeros(()))
