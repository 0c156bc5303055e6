"""Moving points until the distances between pairs of them fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.factors import add_rows, take_rows
from fgraph.inference.geometry.links import LinkGraph
from fgraph.inference.geometry.resection import DEGREES
from fgraph.numerics.compiling import quick_jit
from fgraph.numerics.padding import bucket, padded
from fgraph.numerics.precision import in_float64
from fgraph.numerics.small import total

_CHUNK = 512
# Small graphs are padded to one size, so that they share the compiled code.
_LEAST_ROWS, _LEAST_PAIRS = 320, 1 << 14
# With momentum, this share of the majorizing step is the most that is stable on every graph.
_STEP = 2 / 3


class Pairs(NamedTuple):
    """Pairs of rows, how far apart each should be, and how closely."""

    first: np.ndarray
    second: np.ndarray
    distance: np.ndarray
    sd: np.ndarray

    @staticmethod
    def of_links(links: LinkGraph, slack: float) -> "Pairs":
        """The links, loosened by the share `slack` of a typical one's length."""
        sd = np.sqrt(links.sd**2 + (slack * links.length) ** 2)
        return Pairs(links.first, links.second, links.distance, sd)


@in_float64
def relaxed(
    links: LinkGraph, positions: np.ndarray, pairs: Pairs, *, steps: int, settled: float
) -> np.ndarray:
    """Lower the pairs' robust misfit, with the priors, by moving the movable points.

    It stops after `steps`, or once they have about the share `settled` of a link left to go.
    """
    rows, count = max(bucket(len(positions)), _LEAST_ROWS), len(pairs.first)
    capacity = max(1 << count.bit_length(), _LEAST_PAIRS)
    free = links.movable[:, None]
    precision = np.divide(1, links.variance, out=np.zeros_like(positions), where=free)
    tables = positions, links.mean, precision, links.low, links.high, free
    columns = (*(end.astype(np.int32) for end in pairs[:2]), pairs.distance, pairs.sd**-2.0)
    found = _descend(
        [padded(table, rows, 0) for table in tables],
        [padded(column, capacity, 0).reshape(-1, _CHUNK) for column in columns],
        -(-count // _CHUNK),
        steps,
        float((settled * links.length) ** 2 * free.sum()),
    )
    return np.array(found)[: len(positions)]


@quick_jit
def _descend(
    tables: list[jax.Array], pairs: list[jax.Array], chunks: int, steps: int, settled: float
) -> jax.Array:
    """Reweighted stress majorization, sped up by Nesterov's momentum with restarts."""
    start, mean, precision, low, high, free = tables
    dim = start.shape[1]

    def forces(at: jax.Array) -> jax.Array:
        """For each point, the force on it and then its links' total weight."""

        def add(chunk: jax.Array, sums: jax.Array) -> jax.Array:
            first, second, distance, weight = (column[chunk] for column in pairs)
            gap = list((take_rows(at, first) - take_rows(at, second)).T)
            length = jnp.sqrt(total(each**2 for each in gap) + 1e-200)
            weight = (DEGREES + 1) * weight / (DEGREES + weight * (distance - length) ** 2)
            push = weight * (distance - length) / length
            for end, sign in ((first, push), (second, -push)):
                sums = add_rows(sums, end, jnp.stack([*(sign * x for x in gap), weight], axis=1))
            return sums

        return jax.lax.fori_loop(0, chunks, add, jnp.zeros((len(at), dim + 1)))

    def step(carry: Any) -> Any:
        at, velocity, run, done, _ = carry
        ahead = at + run / (run + 3) * velocity
        sums = forces(ahead)
        force = sums[:, :dim] + precision * (mean - ahead)
        goal = ahead + _STEP * force / (sums[:, dim:] + precision + 1e-200)
        goal = (goal + jnp.clip(goal, low, high)) / 2  # walls give way, to let a fold open
        velocity = jnp.where(free, goal - at, 0.0)
        run = jnp.where(jnp.sum(sums[:, dim:] * (goal - ahead) * velocity) < 0, 0.0, run + 1)
        # A slow motion of the whole network takes about as long again as it has taken.
        return at + velocity, velocity, run, done + 1, jnp.sum(velocity**2) * (done + 10) ** 2

    def unsettled(carry: Any) -> jax.Array:
        return (carry[3] < steps) & (carry[4] > settled)

    first = start, jnp.zeros_like(start), jnp.zeros(()), jnp.zeros(()), jnp.full((), jnp.inf)
    return jax.lax.while_loop(unsettled, step, first)[0]
