"""A group's positions at each node's measurement times, with their status."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from fgraph.diagnostics import Status
from fgraph.inference.filtering.scans import chunks, joined, taken
from fgraph.models.motion import Motion
from fgraph.numerics.compiling import quick_jit
from fgraph.workflows.tracking.filter import DOUBTFUL, LOST, UNWELL, Trace
from fgraph.workflows.tracking.group import Group
from fgraph.workflows.tracking.joint import Rows
from fgraph.workflows.tracking.noise import Noise
from fgraph.workflows.tracking.search import mirrored

OK, AMBIGUOUS, UNCONSTRAINED, INCONSISTENT = range(len(Status))
# The unseen shift over the lasting errors that show: in any direction, and at most along the way.
SHIFT, LATE_SHIFT = 0.8, 4.0
# Lasting errors below this share of the white noise cannot be told from none.
_FAINT = 0.25
# In seconds: how far the clock of a log may be from that of its user.
_LATENESS = 0.15
# How far an error in a fitted path-loss exponent stretches a track, as a share.
_STRETCH = 0.1


class Positions(NamedTuple):
    """A row for each node and time.

    Attributes:
        node, status, row: places in the network's ids, in `Status`, and among the rows.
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
    row: np.ndarray


def positions(group: Group, rows: Rows, noise: Noise, trace: Trace) -> Positions:
    """For each unknown end of each row."""
    nodes, dim = group.site.links.node[rows.link], group.dim
    at = np.nonzero(nodes < group.unknown)
    node, states, cov = nodes[at], group.model.states(trace.local)[at], trace.covs[at]
    stage, health, point, normal, *_ = (column[at] for column in trace.standing)
    best, moves = states[:, :dim], node < group.movers
    velocity = joined([_velocities(group.motion, x) for x in chunks(states, 1024)])[: len(states)]
    cov = cov + moves[:, None, None] * _unseen(group, noise, best, velocity)

    normal = normal * (stage == DOUBTFUL)[:, None]
    other = mirrored(best, point, normal)
    half, across = (other - best) / 2, np.einsum("ni,nij,nj->n", normal, cov, normal)
    mirror = np.eye(dim) - 2 * normal[:, :, None] * normal[:, None]
    cov = (cov + mirror @ cov @ mirror) / 2 + half[:, :, None] * half[:, None]
    is_split = np.abs(normal @ group.plane[1]) < 1 - 1e-9  # by a search, and not by flat anchors
    is_apart = (half**2).sum(axis=1) > 2 * across * ~is_split
    flags = [stage == LOST, health < UNWELL, is_apart]
    status = np.select(flags, [UNCONSTRAINED, INCONSISTENT, AMBIGUOUS], OK)
    velocity = np.where((stage == LOST)[:, None], np.nan, velocity * moves[:, None])
    other = np.where(is_apart[:, None], other, np.nan)
    time, (best, other) = rows.time[at[0]], np.array([best, other]) + group.origin
    return Positions(
        time, group.nodes[node], best + half, cov, best, other, velocity, status, at[0]
    )


def latest(found: Positions, moments: np.ndarray) -> Positions:
    """Each node's last position at each of these moments."""
    keys = pd.DataFrame({"node": found.node, "moment": moments})
    return taken(found, ~keys.duplicated(keep="last").to_numpy())


def visible(lasting: float, white_sd: float) -> float:
    """The sd of the lasting errors of that variance, less what cannot be told from none."""
    return float(np.sqrt(max(lasting - (_FAINT * white_sd) ** 2, 0)))


def _unseen(group: Group, noise: Noise, places: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """The covariance of the errors that look just like a shift of the node.

    No residual shows them, so they are taken to be about as large as the lasting errors that do
    show. Time stamps that are late shift a node along its way. Near the anchors' plane, a small
    shift of every range is a large one in height.
    """
    seen = visible(noise.lasting, noise.white[0]) / group.gain
    point, normal, _ = group.plane
    speed = np.linalg.norm(velocity, axis=1, keepdims=True)
    late = velocity * np.minimum(_LATENESS, LATE_SHIFT * seen / (speed + 1e-300))
    height = np.abs((places - point) @ normal)
    across = (np.sqrt(height**2 + 2 * group.scene.length * seen) - height)[:, None] * normal / 2
    is_held = group.kind.has_unknowns(group.assumptions)
    stretch = is_held * _STRETCH * (places - group.scene.centre)
    shifts = np.stack([late, across, stretch], axis=2)
    return (SHIFT * seen) ** 2 * np.eye(group.dim) + shifts @ shifts.mT


@partial(quick_jit, static_argnums=0)
def _velocities(motion: Motion, states: jax.Array) -> jax.Array:
    rate = jax.jacfwd(motion.function, 1)
    return jax.vmap(rate, (0, None))(states, 0.0)[:, : motion.dim]
