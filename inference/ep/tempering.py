"""The moments of a standard Gaussian times any likelihood, by adaptive importance sampling.

Fixed quasi-random points follow a Gaussian proposal, which is fitted anew as the likelihood's
exponent rises to 1. Where a curved ridge is too thin for the points, the exponent stops short of
1: the ridge is then far thinner than it is long, so its thickness hardly enters the moments.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, ndtri, softmax
from scipy.stats import qmc

from fgraph.numerics import small

_MOST_STAGES = 64
# A posterior that is far from Gaussian takes this many times the points, for a few more stages.
_REFINEMENT = 16
_MOST_FINE_STAGES = 12
_LEAST_LOG_POWER = -48.0
_BISECTIONS = 10
# Wide parts of the proposal keep small far modes; narrow ones find a spike among heavy tails.
_COARSE_WIDTHS = (1.3, 1.3, 1.3, 3.0)
_FINE_WIDTHS = (1.2, 1.2, 1.2, 1.2, 3.0, 3.0, 0.3, 0.06)
# A proposal this near the moments that it yields, in its own sds, needs no further stage.
_SETTLED = 0.15

_Search = tuple[jax.Array, jax.Array, jax.Array]


class _Stage(NamedTuple):
    mean: jax.Array
    cov: jax.Array
    log_power: jax.Array
    number: jax.Array
    found: jax.Array
    done: jax.Array


def tempered_moments(
    log_likelihood: Callable[[jax.Array], jax.Array], size: int
) -> tuple[jax.Array, jax.Array]:
    """The tilted mean (size,) and covariance; NaN if the likelihood is zero at every point."""
    count, no = {1: 512, 2: 2048}.get(size, 4096), jnp.array(False)
    lowest = jnp.array(_LEAST_LOG_POWER)
    stage = _Stage(jnp.zeros(size), jnp.eye(size), lowest, jnp.array(0), no, no)
    stage = _adapt(
        log_likelihood, stage, _rule(size, count, _COARSE_WIDTHS), count / 6, _MOST_STAGES
    )
    stage = stage._replace(number=jnp.array(0), done=stage.done & (stage.log_power == 0))
    # An exponent that stalls this near 1 has met heavy tails, which tempering only makes heavier.
    stage = stage._replace(log_power=jnp.where(stage.log_power > -2.5, 0.0, stage.log_power))
    fine = _rule(size, _REFINEMENT * count, _FINE_WIDTHS)
    stage = _adapt(log_likelihood, stage, fine, count / 6, _MOST_FINE_STAGES)
    return jnp.where(stage.found, stage.mean, jnp.nan), stage.cov


def _adapt(
    log_likelihood: Callable[[jax.Array], jax.Array],
    first: _Stage,
    rule: tuple[np.ndarray, np.ndarray],
    least_effective: float,
    most_stages: int,
) -> _Stage:
    """Refit the proposal with a rule's points until it settles."""
    size = len(first.mean)
    nodes, log_weights = rule
    identity = jnp.eye(size)

    def refit(stage: _Stage) -> _Stage:
        root = small.cholesky(stage.cov)
        points = stage.mean[:, None] + small.matmul(root, jnp.asarray(nodes))
        base = log_weights - 0.5 * small.total(points**2)
        fit = jax.vmap(log_likelihood, in_axes=1)(points)
        found = jnp.isfinite(fit).any()
        fit = jnp.where(jnp.isfinite(fit), fit, -jnp.inf)
        fit -= fit.max()

        def weigh(log_power: jax.Array) -> tuple[jax.Array, jax.Array]:
            logs = base + jnp.exp(log_power) * fit
            weights = jnp.exp((logs - logs.max()).astype(jnp.float32))
            return weights, weights.sum() ** 2 / (weights**2).sum()

        log_power = _highest_power(lambda each: weigh(each)[1] >= least_effective, stage.log_power)
        weights, effective = weigh(log_power)
        weights = weights.astype(float)
        weights /= weights.sum()
        shift = nodes @ weights
        spread = (nodes * weights) @ nodes.T - jnp.outer(shift, shift)
        # A few points say little of the spread, so part of the proposal's is kept.
        spread += identity * jnp.maximum(1 / effective - 1 / (8 * size), 0.0) / 4
        moved = jnp.maximum(jnp.abs(shift).max(), jnp.abs(spread - identity).max())
        is_last = (log_power == 0) | (log_power < stage.log_power + 0.1)
        mean = stage.mean + small.matvec(root, shift)
        cov = small.matmul(small.matmul(root, spread), root.T)
        done = found & is_last & (moved < _SETTLED) | ~found & (stage.number > 8)
        return _Stage(
            jnp.where(found, mean, stage.mean),
            jnp.where(found, cov, 4 * stage.cov),
            jnp.where(found, log_power, stage.log_power),
            stage.number + 1,
            found,
            done,
        )

    return jax.lax.while_loop(
        lambda stage: ~stage.done & (stage.number < most_stages), refit, first
    )


def _highest_power(is_enough: Callable[[jax.Array], jax.Array], least: jax.Array) -> jax.Array:
    """The log of the highest exponent that leaves enough effective points, from `least` up."""

    def halve(search: _Search) -> _Search:
        count, low, high = search
        tried = jnp.where(count == 0, high, (low + high) / 2)
        enough = is_enough(tried)
        return count + 1, jnp.where(enough, tried, low), jnp.where(enough, high, tried)

    def is_open(search: _Search) -> jax.Array:
        count, low, high = search
        return (count <= _BISECTIONS) & (high - low > 0.05) | (count == 0)

    return jax.lax.while_loop(is_open, halve, (jnp.array(0), least, jnp.array(0.0)))[1]


@functools.cache
def _rule(size: int, count: int, widths: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (size, count), and log weights for an integral over all of space.

    They come from Gaussians of several widths, and give a standard one's moments exactly.
    """
    standard = ndtri(qmc.Sobol(size, rng=np.random.default_rng(0)).random(count // 2)).T
    scales = np.array(widths) ** min(1, 2 / size)
    half = standard * np.repeat(scales, count // 2 // len(scales))
    nodes = np.hstack([half, -half])
    squares = (nodes**2).sum(axis=0)
    drawn = logsumexp(-0.5 * squares / scales[:, None] ** 2, b=scales[:, None] ** -size, axis=0)
    log_weights = -0.5 * squares - drawn
    nodes = np.linalg.solve(np.linalg.cholesky((nodes * softmax(log_weights)) @ nodes.T), nodes)
    return nodes, log_weights + 0.5 * (nodes**2).sum(axis=0)
