"""The moments of a standard Gaussian times any likelihood, by adaptive importance sampling.

Fixed quasi-random points follow a Gaussian proposal, which is fitted anew as the likelihood's
exponent rises to 1. Where a curved ridge is too thin for the points, the exponent stops short of
1: the ridge is then far thinner than it is long, so its thickness hardly enters the moments.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from fgraph.inference import _small

_MOST_STAGES = 48
_LEAST_EFFECTIVE_SHARE = 1 / 24
_LEAST_LOG_POWER = -48.0
_BISECTIONS = 7
# A proposal this near the moments that it yields, in its own sds, needs no further stage.
_SETTLED = 0.15


class _Stage(NamedTuple):
    mean: jax.Array
    cov: jax.Array
    log_power: jax.Array
    count: jax.Array
    found: jax.Array
    done: jax.Array


def tempered_moments(
    log_likelihood: Callable[[jax.Array], jax.Array], size: int
) -> tuple[jax.Array, jax.Array]:
    """The tilted mean (size,) and covariance; NaN if the likelihood is zero at every point."""
    nodes, log_weights = _rule(size)
    identity = jnp.eye(size)

    def refit(stage: _Stage) -> _Stage:
        root = _small.cholesky(stage.cov)
        points = stage.mean[:, None] + _small.matmul(root, jnp.asarray(nodes))
        base = log_weights - 0.5 * _small.total(points**2)
        fit = jax.vmap(log_likelihood, in_axes=1)(points)
        found = jnp.isfinite(fit).any()
        fit = jnp.where(jnp.isfinite(fit), fit, -jnp.inf)
        fit -= fit.max()

        def weigh(log_power: jax.Array) -> tuple[jax.Array, jax.Array]:
            logs = (base + jnp.exp(log_power) * fit).astype(float)
            weights = jnp.exp((logs - logs.max()).astype(jnp.float32))
            return weights, weights.sum() ** 2 / (weights**2).sum()

        log_power = _highest_power(lambda each: weigh(each)[1], stage.log_power, len(log_weights))
        weights, effective = weigh(log_power)
        weights = weights.astype(float)
        weights /= weights.sum()
        shift = nodes @ weights
        spread = (nodes * weights) @ nodes.T - jnp.outer(shift, shift)
        # A few points say little of the spread, so part of the proposal's is kept.
        spread += identity * jnp.maximum(1 / effective - 1 / (8 * size), 0.0)
        moved = jnp.maximum(jnp.abs(shift).max(), jnp.abs(spread - identity).max())
        is_last = (log_power == 0) | (log_power < stage.log_power + 0.3)
        mean = stage.mean + _small.matvec(root, shift)
        cov = _small.matmul(_small.matmul(root, spread), root.T)
        done = found & is_last & (moved < _SETTLED) | ~found & (stage.count > 8)
        return _Stage(
            jnp.where(found, mean, stage.mean),
            jnp.where(found, cov, 4 * stage.cov),
            jnp.where(found, log_power, stage.log_power),
            stage.count + 1,
            found,
            done,
        )

    no = jnp.array(False)
    first = _Stage(jnp.zeros(size), identity, jnp.array(_LEAST_LOG_POWER), jnp.array(0), no, no)
    last = jax.lax.while_loop(lambda stage: ~stage.done & (stage.count < _MOST_STAGES), refit, first)
    return jnp.where(last.found, last.mean, jnp.nan), last.cov


def _highest_power(
    effective_at: Callable[[jax.Array], jax.Array], least: jax.Array, points: int
) -> jax.Array:
    """The log of the highest exponent that leaves enough effective points, from `least` up."""

    def halve(search: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, low, high = search
        tried = jnp.where(count == 0, high, (low + high) / 2)
        enough = effective_at(tried) >= _LEAST_EFFECTIVE_SHARE * points
        return count + 1, jnp.where(enough, tried, low), jnp.where(enough, high, tried)

    def is_open(search: tuple[jax.Array, ...]) -> jax.Array:
        count, low, high = search
        return (count <= _BISECTIONS) & (high - low > 0.15) | (count == 0)

    return jax.lax.while_loop(is_open, halve, (jnp.array(0), least, jnp.array(0.0)))[1]


@functools.cache
def _rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (size, points), and log weights for an integral over all of space.

    They reach farther than a standard Gaussian, and give its mean and covariance exactly.
    """
    count = {1: 512, 2: 2048, 3: 4096}.get(size, 8192)
    cube = qmc.Sobol(size, rng=np.random.default_rng(0)).random(count // 2)
    half = ndtri(cube).T
    standard = np.hstack([half, -half])
    nodes = standard * math.sqrt(1 + 2 / size)
    log_weights = 0.5 * (standard**2 - nodes**2).sum(axis=0)
    weights = np.exp(log_weights) / np.exp(log_weights).sum()
    nodes = np.linalg.solve(np.linalg.cholesky((nodes * weights) @ nodes.T), nodes)
    return nodes, log_weights + 0.5 * (nodes**2).sum(axis=0)
