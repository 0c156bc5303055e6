"""Placing each point from its neighbours, once on each side of the line or plane they lie near."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.inference import _small
from fgraph.inference.geometry.links import LinkGraph

# Links count as Student-t here, so that one wild range cannot decide between two places.
DEGREES = 8.0
_STEPS = 8


class Places(NamedTuple):
    """Two local optima for each row, which coincide where it has only one.

    Attributes:
        positions: (2, rows, dim).
        costs: (2, rows), minus the log density, with the neighbours' uncertainty allowed for.
        between: (rows,), that cost halfway between the two.
        here: (rows,), that cost at the point's own position.
    """

    positions: np.ndarray
    costs: np.ndarray
    between: np.ndarray
    here: np.ndarray


def link_cost(squared_sds: jax.typing.ArrayLike, log1p: np.ufunc = np.log1p) -> np.ndarray:
    return (DEGREES + 1) / 2 * log1p(squared_sds / DEGREES)


def plane_normal(scatter: jax.Array) -> jax.Array:
    """The direction in which points with this scatter matrix (dim, dim) spread least."""
    if len(scatter) == 2:
        half, cross = (scatter[0, 0] - scatter[1, 1]) / 2, scatter[0, 1]
        longer = jnp.sqrt(half**2 + cross**2) + jnp.abs(half) + 1e-150
        x, y = jnp.where(half > 0, -cross, longer), jnp.where(half > 0, longer, -cross)
        return jnp.stack([x, y]) / jnp.sqrt(longer**2 + cross**2)
    return jnp.linalg.eigh(scatter)[1][:, 0]


class Resection:
    """Resects the movable points of a link graph, as often as asked."""

    def __init__(self, links: LinkGraph) -> None:
        precision = 1 / np.where(links.variance > 0, links.variance, np.inf)
        priors = links.mean, precision, links.low, links.high
        self._arrays = jax.device_put((links.seen_from(links.movable), priors))

    def __call__(self, positions: np.ndarray, covs: np.ndarray) -> Places:
        return Places(*map(np.asarray, _resect(*self._arrays, positions, covs)))


@jax.jit
def _resect(
    links: tuple[jax.Array, ...], priors: tuple[jax.Array, ...], at: jax.Array, covs: jax.Array
) -> tuple[jax.Array, ...]:
    own, other, distance, variance = links
    mean, precision, low, high = priors
    dim, dot = at.shape[1], jax.vmap(_small.dot)
    # Everything is relative to the point itself, which keeps the digits of far-off coordinates.
    neighbour, their_cov = at[other] - at[own], covs[other]
    mean, low, high = mean - at, low - at, high - at

    def by_point(terms: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(terms, own, len(at))

    def outer(vectors: jax.Array, weights: jax.Array) -> jax.Array:
        return weights[:, None, None] * vectors[:, :, None] * vectors[:, None, :]

    def assess(place: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The cost, and the place after one damped Gauss-Newton step."""
        gap = place[own] - neighbour
        length = jnp.sqrt(dot(gap, gap))
        unit, error = gap / jnp.maximum(length, 1e-150)[:, None], distance - length
        doubt = variance + dot(unit, jax.vmap(_small.matvec)(their_cov, unit))
        weight = (DEGREES + 1) / (DEGREES * doubt + error**2)
        # The misfit adds curvature across a link, without which steps near the line overshoot.
        across = weight * jnp.abs(error) / jnp.maximum(jnp.maximum(length, distance), 1e-150)
        curvature = outer(unit, weight) + (across + 1e-9 * weight)[:, None, None] * jnp.eye(dim)
        slope = (weight * error)[:, None] * unit
        terms = [curvature.reshape(-1, dim * dim), slope, link_cost(error**2 / doubt, jnp.log1p)]
        sums = by_point(jnp.column_stack(terms))
        pull = precision * (mean - place)
        curvature = sums[:, : dim * dim].reshape(-1, dim, dim) + jax.vmap(jnp.diag)(precision)
        step = jax.vmap(_small.solve)(curvature, sums[:, dim * dim : -1] + pull)
        return sums[:, -1] + dot(pull, mean - place) / 2, jnp.clip(place + step, low, high)

    weight = 1 / (variance + jnp.trace(their_cov, axis1=1, axis2=2) / dim)
    weight = weight / jnp.maximum(by_point(weight), 1e-300)[own]
    centre = by_point(weight[:, None] * neighbour)
    normal = jax.vmap(plane_normal)(by_point(outer(neighbour - centre[own], weight)))
    offset = dot(centre, normal)
    foot = offset[:, None] * normal
    along = foot[own] - neighbour
    height = jnp.sqrt(jnp.maximum(by_point(weight * (distance**2 - dot(along, along))), offset**2))

    def descend(task: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        def improve(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            return carry[2], *assess(carry[2])

        place, steps = task
        return jax.lax.fori_loop(0, steps + 1, improve, (place, offset, place))[:2]

    def visit(found: jax.Array, task: tuple[jax.Array, ...]) -> tuple[jax.Array, tuple]:
        side, steps, share = task
        start = (side != 0) * (foot + side * height[:, None] * normal) + share * found
        place, cost = descend((jnp.clip(start, low, high), steps))
        return found + side**2 * place, (place, cost)

    # One loop visits both sides, their midpoint and the point itself, so `assess` compiles once.
    tasks = jnp.array([1, -1, 0, 0]), jnp.array([_STEPS, _STEPS, 0, 0]), jnp.array([0, 0, 0.5, 0])
    places, costs = jax.lax.scan(visit, jnp.zeros_like(at), tasks)[1]
    return at + places[:2], costs[:2], costs[2], costs[3]
