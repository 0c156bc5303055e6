"""How badly each measurement fits, on the scale of a squared Gaussian residual.

A measurement's deviance is twice the log of how much likelier its noise's mean is than its
residual. For a Gaussian noise that is the squared residual in sds.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from fgraph.distributions import log_density
from fgraph.factors import Factors, Slots
from fgraph.moments import Moments, is_gaussian
from fgraph.numerics import small
from fgraph.numerics.compiling import quick_jit, rough_jit

# Of a residual, the shares that the beliefs may explain in place of the noise.
_SHARES = np.append(0.0, 0.7 ** np.arange(24))
# A noise's tail is probed at these multiples of its sd, with so many points for each.
_PROBE_SCALES, _PROBES_EACH = 2.0 ** np.arange(-4, 17), 48
_PROBED_FACTORS = 32


@rough_jit
def deviances(group: Factors, noise: Moments, tables: jax.Array) -> Float[Array, "states factors"]:
    def of_row(factor: Factors, noise: Moments, vectors: Slots) -> jax.Array:
        return _deviance(factor, noise, vectors, factor.residual(vectors))

    return jax.vmap(lambda table: jax.vmap(of_row)(group, noise, group.gather(table)))(tables)


@quick_jit
def least_deviances(
    group: Factors, noise: Moments, means: jax.Array, covs: jax.Array
) -> Float[Array, " factors"]:
    """The least cost, to independent beliefs and the noise together, of explaining each value."""

    def of_row(factor: Factors, noise: Moments, means: Slots, covs: Slots) -> jax.Array:
        spread = 1e-12 * noise.cov + small.total(spreads(factor, means, covs))
        excess = factor.residual(means) - noise.mean
        if factor.kind.noise is not None and is_gaussian(factor.kind.noise):
            return small.dot(excess, small.solve(noise.cov + spread, excess))
        moving = small.dot(excess, small.solve(spread, excess))

        def cost(share: jax.Array) -> jax.Array:
            left = noise.mean + (1 - share) * excess
            return share**2 * moving + _deviance(factor, noise, means, left)

        return jax.vmap(cost)(jnp.asarray(_SHARES)).min()

    return jax.vmap(of_row)(group, noise, group.gather(means), group.gather(covs))


def spreads(factor: Factors, means: Slots, covs: Slots) -> list[Float[Array, "size size"]]:
    """For each of the function's variables, the covariance that its belief gives the prediction.

    It takes steps of one sd, since at the centre of a ring a derivative would show none.
    """

    def change(slot: int, step: jax.Array) -> jax.Array:
        moved = [mean + step if each == slot else mean for each, mean in enumerate(means)]
        difference = factor.subtract(factor.predict(moved), factor.predict(means))
        return jnp.where(jnp.isfinite(difference), difference, 0.0)

    slots = range(factor.kind.arity)
    changes = (jax.vmap(partial(change, slot))(small.cholesky(covs[slot]).T) for slot in slots)
    return [small.matmul(each.T, each) for each in changes]


def as_chi_squared(
    group: Factors, noise: Moments, table: np.ndarray, found: np.ndarray
) -> np.ndarray:
    """Each deviance as the chi-squared value that is as rare, however heavy the noise's tail.

    How rare it is comes from importance sampling, pooled over some of the group's noises.
    """
    size = group.value.shape[1]
    scores, log_proposal = probes(size)
    rows = np.linspace(0, np.sum(group.active) - 1, _PROBED_FACTORS).astype(int)
    some = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], (group, noise))
    probed = np.asarray(_probed(*some, table, scores))
    possible = np.isfinite(probed)
    log_weights = np.where(possible, -probed / 2 - log_proposal, -1e300)
    weights = special.softmax(log_weights, axis=1)[possible] / len(rows)
    if not len(weights):
        return found
    order = np.argsort(probed[possible])
    levels, tails = probed[possible][order], weights[order][::-1].cumsum()[::-1]
    # A flat density has one level, and then all that it allows is equally plausible.
    levels, first = np.unique(levels, return_index=True)
    squares = special.chdtri(size, np.clip(tails[first], 1e-300, 1.0))
    return np.interp(found, levels, squares) + np.maximum(found - levels[-1], 0.0)


def _deviance(factor: Factors, noise: Moments, vectors: Slots, residual: jax.Array) -> jax.Array:
    distribution, shape = factor.noise(vectors), factor.kind.value_shape
    typical, found = (log_density(distribution, x.reshape(shape)) for x in (noise.mean, residual))
    # The mean of a noise with two modes may have no density at all.
    return 2 * (jnp.where(typical > -jnp.inf, typical, 0.0) - found)


@rough_jit
def _probed(group: Factors, noise: Moments, table: jax.Array, scores: jax.Array) -> jax.Array:
    def of_row(factor: Factors, noise: Moments, vectors: Slots) -> jax.Array:
        residuals = noise.mean + scores @ small.cholesky(noise.cov).T
        return jax.vmap(partial(_deviance, factor, noise, vectors))(residuals)

    return jax.vmap(of_row)(group, noise, group.gather(table))


@cache
def probes(size: int) -> tuple[Float[np.ndarray, "count size"], Float[np.ndarray, " count"]]:
    """Points from a mixture of ever wider Gaussians, and its log density there."""
    scales = np.repeat(_PROBE_SCALES, _PROBES_EACH)
    rng = np.random.default_rng(0)
    strata = rng.permuted(np.tile(np.arange(_PROBES_EACH), (size, len(_PROBE_SCALES), 1)), axis=2)
    quantiles = (strata + rng.random(strata.shape)).reshape(size, -1).T / _PROBES_EACH
    scores = scales[:, None] * special.ndtri(quantiles)
    squares = (scores**2).sum(axis=1, keepdims=True) / _PROBE_SCALES**2
    logs = -squares / 2 - size * np.log(np.sqrt(2 * np.pi) * _PROBE_SCALES)
    return scores, special.logsumexp(logs, axis=1, b=1 / len(_PROBE_SCALES))
