"""Uniform priors as factors of their own, with a site for each entry.

The Gaussian with a box's moments would pull every variable toward the middle, which is enough to
fold the rim of a network inward. A projected box acts only on beliefs that reach its walls.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.flat import FlatGraph
from fgraph.inference.ep.projection import Natural
from fgraph.inference.ep.ring import legendre
from fgraph.moments import is_uniform

# The share of a box's moment-matched precision that stays in the prior, to keep cavities proper.
_KEPT = 1e-3
_DROP = 20.0
_NODES = 32


class Boxes(NamedTuple):
    """Each is (rows, width): half of the box's side or 0, if it is vague, and its site."""

    reach: jax.Array
    vague: jax.Array
    precision: jax.Array
    shift: jax.Array


def first_beliefs(graph: FlatGraph, informed: np.ndarray) -> tuple[Natural, Boxes | None]:
    """The priors as Gaussians, and the boxes if there are any. Those not `informed` start flat."""
    mask = graph.unknown[:, :, None] & graph.unknown[:, None]
    precision = mask * np.linalg.inv(np.where(mask, graph.prior_cov, np.eye(graph.width)))
    zero, boxed = np.zeros(graph.unknown.shape), np.zeros_like(graph.free)
    for group in graph.arrays.priors:
        boxed[np.asarray(group.variables)] = is_uniform(group.family)
    if not boxed.any():
        return Natural(*jax.device_put((precision, zero))), None
    reach = boxed[:, None] * np.sqrt(3 * np.einsum("nii->ni", graph.prior_cov))
    site = (boxed & informed)[:, None] * (1 - _KEPT) * np.einsum("nii->ni", precision)
    precision[boxed & ~informed] *= _KEPT
    boxes = Boxes(*jax.device_put((reach, graph.unknown & ~informed[:, None], site, zero)))
    return Natural(*jax.device_put((precision, zero))), boxes


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, None))
def project_boxes(belief: Natural, box: Boxes, vague_too: bool) -> tuple[Natural, Boxes]:
    """Update each row's sites. A box is log-concave, and needs no damping."""

    def of_entry(k: jax.Array, carry: tuple[Natural, Boxes]) -> tuple[Natural, Boxes]:
        belief, box = carry
        mean, cov = belief.moments()
        own = 1 / cov[k, k], mean[k] / cov[k, k]
        precision, shift = own[0] - box.precision[k], own[1] - box.shift[k]
        centre, variance = _truncated(shift / precision, 1 / precision, box.reach[k])
        due = (box.reach[k] > 0) & (vague_too | ~box.vague[k])
        usable = due & (precision > 0) & (variance > 0)
        entry = jnp.arange(len(mean)) == k
        gain = jnp.where(usable & entry, 1 / variance - own[0], 0.0)
        more = jnp.where(usable & entry, centre / variance - own[1], 0.0)
        belief = Natural(belief.precision + jnp.diag(gain), belief.shift + more)
        return belief, box._replace(precision=box.precision + gain, shift=box.shift + more)

    return jax.lax.fori_loop(0, len(box.reach), of_entry, (belief, box))


def _truncated(
    mean: jax.Array, variance: jax.Array, reach: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A Gaussian's moments from `-reach` to `reach`; the closed form fails deep in a tail."""
    top = jnp.clip(mean, -reach, reach)
    extent = jnp.sqrt((top - mean) ** 2 + 2 * _DROP * variance)
    low, high = jnp.maximum(mean - extent, -reach), jnp.minimum(mean + extent, reach)
    places, weights = legendre(_NODES)
    offset = low - top + (high - low) * places
    mass = weights * jnp.exp(-offset * (offset / 2 + top - mean) / variance)
    moved = (mass * offset).sum() / mass.sum()
    return top + moved, (mass * (offset - moved) ** 2).sum() / mass.sum()
