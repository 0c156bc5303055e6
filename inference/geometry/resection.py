"""Placing each point from its neighbours, once on each side of the line or plane they lie near."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fgraph.inference.geometry.links import LinkGraph
from fgraph.inference.ordering import entries_of

# Links count as Student-t here, so that one wild range cannot decide between two places.
DEGREES = 8.0
_STEPS, _SETTLED = 8, 0.01
_ROWS_AT_ONCE = 1024
# Where the links fit, a second optimum needs a flatness of 8/9; the rest is a margin.
_FLAT = 0.7
# A link or a point this many sds from where it should be shows that the links do not fit.
_STRAINED = 3.0


class Places(NamedTuple):
    """Two local optima for each row, which coincide where it has only one.

    Attributes:
        costs: minus the log density, with the neighbours' uncertainty allowed for.
        between, here: that cost halfway between the two, and at the point's own position.
    """

    positions: Float[np.ndarray, "2 rows dim"]
    costs: Float[np.ndarray, "2 rows"]
    between: Float[np.ndarray, " rows"]
    here: Float[np.ndarray, " rows"]


class _Fit(NamedTuple):
    """Of each link. `squared` is its squared error in sds, and `weight` its robust precision."""

    direction: np.ndarray
    length: np.ndarray
    error: np.ndarray
    weight: np.ndarray
    squared: np.ndarray


def link_cost(squared_sds: np.ndarray) -> np.ndarray:
    return (DEGREES + 1) / 2 * np.log1p(squared_sds / DEGREES)


def plane_normal(scatter: jax.Array) -> jax.Array:
    """The direction in which points with this scatter matrix (dim, dim) spread least."""
    if len(scatter) == 2:
        half, cross = (scatter[0, 0] - scatter[1, 1]) / 2, scatter[0, 1]
        longer = jnp.sqrt(half**2 + cross**2) + jnp.abs(half) + 1e-150
        x, y = jnp.where(half > 0, -cross, longer), jnp.where(half > 0, longer, -cross)
        return jnp.stack([x, y]) / jnp.sqrt(longer**2 + cross**2)
    return jnp.linalg.eigh(scatter)[1][:, 0]


def resected(links: LinkGraph, positions: np.ndarray, covs: np.ndarray) -> Places:
    """The places of each movable point, given its neighbours' positions and covariances."""
    here, suspect = np.zeros(len(positions)), np.zeros(len(positions), dtype=bool)
    beliefs = np.concatenate([positions, covs.reshape(len(covs), -1)], axis=1)
    for rows in _batches(links.movable):
        here[rows], suspect[rows] = _Stars(links, beliefs, rows).screened()
    places = Places(np.array([positions] * 2), np.array([here] * 2), here.copy(), here)
    for rows in _batches(suspect):
        moves, costs, between = _Stars(links, beliefs, np.concatenate([rows, rows])).both_sides()
        places.positions[:, rows] += moves
        places.costs[:, rows], places.between[rows] = costs, between
    return places


def _batches(chosen: np.ndarray) -> list[np.ndarray]:
    rows = chosen.nonzero()[0]
    return [rows[first : first + _ROWS_AT_ONCE] for first in range(0, len(rows), _ROWS_AT_ONCE)]


class _Stars:
    """Some points, each at the origin with its links around it. Coordinates run along axis 0."""

    def __init__(self, links: LinkGraph, beliefs: np.ndarray, rows: np.ndarray) -> None:
        spokes, self.own = entries_of(links.spokes.starts, rows)
        self.firsts = self.own.searchsorted(np.arange(len(rows)))
        link, dim = links.spokes.link[spokes], links.dim
        at = beliefs.take(rows, axis=0)[:, :dim].T.copy()
        theirs = beliefs.take(links.spokes.other[spokes], axis=0).T.copy()
        self.neighbour = theirs[:dim] - at.take(self.own, axis=1)
        self.their_cov = theirs[dim:].reshape(dim, dim, -1)
        self.distance, self.variance = links.distance[link], links.sd[link] ** 2
        self.mean = links.mean.take(rows, axis=0).T.copy() - at
        self.limits = [x[rows].T - at for x in (links.low, links.high) if links.is_bounded]
        self.precision = 1 / links.variance.take(rows, axis=0).T.copy()
        self.eye = np.eye(dim)[:, :, None]

    def screened(self) -> tuple[np.ndarray, np.ndarray]:
        """The cost at the origin, and whether another place may fit as well or better."""
        unit, length, error, weight, squared = self._fit(np.zeros(self.mean.shape))
        curvature = self._sum(weight * unit * unit[:, None])
        curvature += 1e-9 * curvature.trace() * self.eye
        # The flatness is how well a plane through the neighbours explains 1 / length: at most 1.
        nearness = 1 / np.maximum(length, 1e-3 * np.sqrt(self.variance))
        lean = self._sum(weight * nearness * unit)
        flatness = _dot(lean, _solve(curvature, lean)) / self._sum(weight * nearness**2)
        information_vector = self._sum(weight * error * unit) + self.precision * self.mean
        off = _dot(
            information_vector, _solve(curvature + self.precision * self.eye, information_vector)
        )
        strained = np.maximum(np.maximum.reduceat(squared, self.firsts), 4 * off) > _STRAINED**2
        return self._cost(0.0, squared), strained | (flatness > _FLAT)

    def both_sides(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For points listed twice over: moves (2, points, dim), their costs, and that between."""
        place = self._within_limits(self._either_side())
        for _ in range(_STEPS):
            step, gain = self._step(place)
            place = self._within_limits(place + step)
            if gain.max() < _SETTLED:
                break
        sides = place.T.reshape(2, -1, len(place))
        middle = (sides + sides[::-1]).reshape(-1, len(place)).T / 2
        costs, between = (self._cost(at, self._fit(at).squared) for at in (place, middle))
        return sides, costs.reshape(2, -1), between[: len(between) // 2]

    def _either_side(self) -> np.ndarray:
        weight = 1 / (self.variance + self.their_cov.trace() / len(self.eye))
        weight /= self._sum(weight)[self.own]
        centre = self._sum(weight * self.neighbour)
        around = self.neighbour - centre[:, self.own]
        normal = np.linalg.eigh(self._sum(weight * around * around[:, None]).T)[1][:, :, 0].T
        offset = _dot(centre, normal)
        along = (offset * normal)[:, self.own] - self.neighbour
        squared = self._sum(weight * (self.distance**2 - _dot(along, along)))
        side = np.repeat([1.0, -1.0], len(offset) // 2)
        return (offset + side * np.sqrt(np.maximum(squared, offset**2))) * normal

    def _step(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A damped Gauss-Newton step, and about what it gains, in nats."""
        unit, length, error, weight, _ = self._fit(place)
        # The misfit adds curvature across a link, without which steps near the line overshoot.
        across = self._sum(weight * (np.abs(error) / np.maximum(length, self.distance) + 1e-9))
        weighted = weight * unit
        curvature = self._sum(weighted * unit[:, None]) + (across + self.precision) * self.eye
        information_vector = self._sum(error * weighted) + self.precision * (self.mean - place)
        step = _solve(curvature, information_vector)
        return step, _dot(step, information_vector) / 2

    def _fit(self, place: np.ndarray) -> _Fit:
        gap = place.take(self.own, axis=1) - self.neighbour
        length = np.sqrt(_dot(gap, gap) + 1e-200)
        unit, error = gap / length, self.distance - length
        variance = self.variance + np.einsum("in,ijn,jn->n", unit, self.their_cov, unit)
        squared = error**2 / variance
        return _Fit(unit, length, error, (DEGREES + 1) / (variance * (DEGREES + squared)), squared)

    def _cost(self, place: np.ndarray | float, squared: np.ndarray) -> np.ndarray:
        return self._sum(link_cost(squared)) + _dot(self.precision, (self.mean - place) ** 2) / 2

    def _sum(self, terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms, self.firsts, axis=-1)

    def _within_limits(self, place: np.ndarray) -> np.ndarray:
        return place.clip(*self.limits) if self.limits else place


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.add.reduce(first * second)


def _solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if len(vectors) == 2:  # LAPACK's overhead is several times this
        a, b, d = matrices[0, 0], matrices[0, 1], matrices[1, 1]
        adjugate_times = np.array([d, a]) * vectors - b * vectors[::-1]
        return adjugate_times / np.maximum(a * d - b * b, 1e-200)
    lifted = matrices.T + 1e-200 * np.eye(len(vectors))  # a point may sit on all its neighbours
    return np.linalg.solve(lifted, vectors.T[:, :, None])[:, :, 0].T
