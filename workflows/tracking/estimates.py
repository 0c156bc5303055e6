"""A group's positions at each node's measurement times, with their status."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fgraph.inference.filtering.mixtures import AMBIGUOUS, OK, UNCONSTRAINED
from fgraph.numerics.gaussians import mahalanobis
from fgraph.workflows.tracking.fitting import Fit, filtered_path
from fgraph.workflows.tracking.search import Found
from fgraph.workflows.tracking.visits import is_folded, is_loose

_FAR_SDS = 5.0


class Positions(NamedTuple):
    """A row for each node and time. `node` is a place in the network's ids, `status` a code."""

    time: np.ndarray
    node: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    best: np.ndarray
    velocity: np.ndarray
    status: np.ndarray


def positions(fitted: Fit, smooth: bool) -> Positions:
    """The joint Gaussian where the search found one mode, and else the search's own moments."""
    group = fitted.joint.group
    keys = pd.DataFrame({"node": group.ends.ravel(), "time": np.repeat(group.time, 2)})
    wanted = group.ends.ravel() < group.movers + group.rough
    first, last = (
        np.divmod(keys[wanted].drop_duplicates(keep=keep).sort_values(["time", "node"]).index, 2)
        for keep in ("first", "last")
    )
    path = fitted.path if smooth else filtered_path(fitted)
    mean, cov, velocity = (each[last] for each in path[:3])
    node, found = group.ends[last], Found(*(each[last] for each in fitted.forward))
    moves = node < group.movers
    if smooth:
        found = _surer(found, Found(*(each[first] for each in fitted.backward)))
    status, replaced = found.status.copy(), found.status != OK
    if not smooth:  # after a jump, the joint filter lags behind the search
        apart = mahalanobis((found.best - mean)[:, None], found.best_cov + cov)[:, 0]
        replaced |= moves & (apart > _FAR_SDS)
    best = np.where(replaced[:, None], found.best, mean)
    mean = np.where(replaced[:, None], found.mean, mean)
    own_cov = np.where(replaced[:, None, None], found.best_cov, cov)
    cov = np.where(replaced[:, None, None], found.cov, cov)

    status[is_loose(fitted.joint, fitted.noise, own_cov)] = UNCONSTRAINED
    if is_folded(fitted.joint, fitted.noise):
        point, normal, _ = group.plane
        off = ((mean - point) @ normal * moves)[:, None] * normal
        across = np.einsum("i,nij,j->n", normal, cov, normal)
        status[(status == OK) & ((off**2).sum(axis=1) > 4 * across)] = AMBIGUOUS
        mirror = np.eye(group.dim) - 2 * np.outer(normal, normal)
        both = (cov + mirror @ cov @ mirror) / 2 + off[:, :, None] * off[:, None]
        mean, cov = mean - off, np.where(moves[:, None, None], both, cov)
    if not group.plane[1].any():  # too few anchors to stop the whole group from turning
        status[moves & (group.spread[: group.movers] >= group.radius).all()] = UNCONSTRAINED
    velocity = np.where(replaced[:, None], np.nan, velocity)
    time, origin = group.time[last[0]], group.origin
    return Positions(time, group.nodes[node], origin + mean, cov, origin + best, velocity, status)


def _surer(one: Found, other: Found) -> Found:
    spreads = [each.cov.trace(0, 1, 2) for each in (one, other)]
    better = (other.status < one.status) | (
        (other.status == one.status) & (spreads[1] < spreads[0])
    )
    return Found(*(np.where(better, b.T, a.T).T for a, b in zip(one, other, strict=True)))
