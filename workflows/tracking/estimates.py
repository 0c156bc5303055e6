"""A group's positions at each node's measurement times, with their status."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from fgraph.diagnostics import Status
from fgraph.models.motion import Motion
from fgraph.numerics.compiling import quick_jit
from fgraph.numerics.padding import padded
from fgraph.workflows.tracking.filter import DOUBTFUL, LOST, UNWELL, Trace
from fgraph.workflows.tracking.group import Group
from fgraph.workflows.tracking.joint import Rows
from fgraph.workflows.tracking.noise import Noise
from fgraph.workflows.tracking.learning import K
from fgraph.workflows.tracking.search import mirrored

OK, AMBIGUOUS, UNCONSTRAINED, INCONSISTENT = range(len(Status))


class Positions(NamedTuple):
    """A row for each node and time.

    Attributes:
        node, status: places in the network's ids, and in `Status`.
        best, other: the place that is followed, and the second one of an ambiguous node.
    """

    time: np.ndarray
    node: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    best: np.ndarray
    other: np.ndarray
    velocity: np.ndarray
    status: np.ndarray


def positions(group: Group, rows: Rows, noise: Noise, trace: Trace) -> Positions:
    """For each unknown end of each row."""
    nodes, dim = group.site.links.node[rows.link], group.dim
    at = np.nonzero(nodes < group.unknown)
    node, states, cov = nodes[at], group.model.states(trace.local)[at], trace.covs[at]
    stage, health, point, normal, *_ = (column[at] for column in trace.standing)
    best, moves = states[:, :dim], node < group.movers
    velocity = np.asarray(_velocities(group.motion, padded(states)))[: len(states)]
    cov = cov + K["shift"] ** 2 * noise.lasting / group.gain**2 * np.eye(dim)
    cov = cov + K["lat"] ** 2 * velocity[:, :, None] * velocity[:, None]

    normal = normal * (stage == DOUBTFUL)[:, None]
    other = mirrored(best, point, normal)
    half, across = (other - best) / 2, np.einsum("ni,nij,nj->n", normal, cov, normal)
    mirror = np.eye(dim) - 2 * normal[:, :, None] * normal[:, None]
    cov = (cov + mirror @ cov @ mirror) / 2 + half[:, :, None] * half[:, None]
    is_apart = (half**2).sum(axis=1) > 2 * across
    flags = [stage == LOST, health < UNWELL, is_apart]
    status = np.select(flags, [UNCONSTRAINED, INCONSISTENT, AMBIGUOUS], OK)
    velocity = np.where((stage == LOST)[:, None], np.nan, velocity * moves[:, None])
    other = np.where(is_apart[:, None], other, np.nan)
    time = rows.time[at[0]]
    return Positions(time, group.nodes[node], best + half, cov, best, other, velocity, status)


@partial(quick_jit, static_argnums=0)
def _velocities(motion: Motion, states: jax.Array) -> jax.Array:
    rate = jax.jacfwd(motion.function, 1)
    return jax.vmap(rate, (0, None))(states, 0.0)[:, : motion.dim]
