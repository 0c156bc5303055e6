"""Finding the variables that have locked onto a wrong mode.

Such a belief is narrow, and yet its own measurements contradict it. The geometry's flags miss it
when a whole group has folded, since no single member then has a better place to go.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from fgraph.distributions import log_density
from fgraph.errors import name_some
from fgraph.factors import Factors
from fgraph.flat import FlatGraph
from fgraph.inference.backend import Beliefs
from fgraph.inference.geometry.links import link_graph
from fgraph.moments import Moments
from fgraph.numerics import small

# How seldom chance alone may flag a variable whose belief is right.
_FALSE_ALARMS = 1e-4
# One measurement's squared misfit counts up to this, so that a neighbour's fault does not spread.
_MOST_BLAME = 30.0
# A fold moves a point several times as far as it strains the point's worst link.
_LEVERAGE = 4.0
_SHARES = np.append(0.0, 0.7 ** np.arange(24))


def with_locked(graph: FlatGraph, beliefs: Beliefs) -> Beliefs:
    """Mark as ambiguous, and widen, the beliefs that their measurements contradict."""
    rows = len(graph.free)
    blame, degrees, worst = np.zeros((3, rows))
    for index, (group, noise) in enumerate(
        zip(graph.arrays.factors, graph.noise_moments, strict=True)
    ):
        if noise is None or group.kind.linear:  # neither has modes to choose from
            continue
        ends = graph.ends(index)
        misfit = np.asarray(_misfits(group, noise, beliefs.means, beliefs.covs))[: len(ends[0])]
        misfit, size = np.nan_to_num(misfit, nan=0.0, posinf=1e6), group.value.shape[1]
        for end in ends:
            blame += np.bincount(end, np.minimum(misfit, _MOST_BLAME * size), rows)
            degrees += size * np.bincount(end, minlength=rows)
            np.maximum.at(worst, end, misfit)
    locked = graph.free & (special.chdtrc(np.maximum(degrees, 1), blame) < _FALSE_ALARMS)
    if not locked.any():
        return beliefs
    warning = (
        f"the measurements of {name_some(graph.names_of(locked))} contradict their beliefs, which "
        "have been widened: they may have locked onto a wrong mode, or the noise is stated too "
        "small. Try more damping, another seed, or mcmc"
    )
    return dataclasses.replace(
        beliefs,
        covs=_widened(graph, beliefs, locked, worst),
        ambiguous=locked,
        warnings=[*beliefs.warnings, warning],
        details=beliefs.details | {"locked": graph.names_of(locked)},
    )


def _widened(
    graph: FlatGraph, beliefs: Beliefs, locked: np.ndarray, worst: np.ndarray
) -> np.ndarray:
    """A point widens with the strain in its links, and another variable with its worst misfit."""
    covs, links = beliefs.covs.copy(), graph.derived(link_graph)
    points = locked & (links is not None and links.points)
    covs[locked & ~points] *= worst[locked & ~points, None, None]
    if links is not None:
        at, strain = beliefs.means[:, : links.dim], np.zeros(len(locked))
        gaps = np.abs(np.linalg.norm(at[links.first] - at[links.second], axis=1) - links.distance)
        for end in (links.first, links.second):
            np.maximum.at(strain, end, gaps - links.sd)
        reach = np.minimum(_LEVERAGE * strain, np.minimum(links.spread, links.length))[points]
        covs[points, : links.dim, : links.dim] += reach[:, None, None] ** 2 * np.eye(links.dim)
    return covs


@jax.jit
def _misfits(group: Factors, noise: Moments, means: jax.Array, covs: jax.Array) -> jax.Array:
    """Twice the least cost, to the beliefs and the noise together, of explaining each value.

    With Gaussian noise that is the squared residual over its variance. Others keep their shape,
    so a long NLOS range costs little and a short one much.
    """

    def of_row(
        factor: Factors, noise: Moments, means: list[jax.Array], covs: list[jax.Array]
    ) -> jax.Array:
        spread = 1e-12 * noise.cov
        # Steps of one sd, since at the centre of a ring a slope would show no spread at all.
        for slot, cov in enumerate(covs):
            steps = small.cholesky(cov).T
            moved = jax.vmap(partial(_change, factor, means, slot))(steps)
            spread += small.matmul(moved.T, moved)
        excess = factor.residual(means) - noise.mean
        moving = small.dot(excess, small.matvec(small.inverse(spread), excess))

        def cost(share: jax.Array) -> jax.Array:
            left = (noise.mean + (1 - share) * excess).reshape(factor.kind.value_shape)
            return share**2 * moving - 2 * log_density(factor.noise(), left)

        costs = jax.vmap(cost)(jnp.asarray(_SHARES))
        typical = -2 * log_density(factor.noise(), noise.mean.reshape(factor.kind.value_shape))
        return jnp.maximum(costs.min() - typical, 0.0)

    return jax.vmap(of_row)(group, noise, group.gather(means), group.gather(covs))


def _change(factor: Factors, means: list[jax.Array], slot: int, step: jax.Array) -> jax.Array:
    moved = [mean + step if each == slot else mean for each, mean in enumerate(means)]
    return factor.subtract(factor.predict(moved), factor.predict(means))
