"""How rare a value is under its likelihood, as the chi-squared value that is as rare."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution
from scipy import special

from fgraph.censoring import Censored
from fgraph.distributions import unwrapped
from fgraph.factors import Factors, Slots
from fgraph.likelihoods import draw
from fgraph.numerics import small
from fgraph.numerics.compiling import quick_jit

_REPLICATES, _RAREST, _ROWS_AT_ONCE = 128, 16, 1024
_ASCENTS, _STEPS = 6, np.append(0.0, 4 * 0.6 ** np.arange(24))
# A cdf near 1 has no digits for a smaller tail.
_LEAST_TAIL = 1e-15


def surprises(
    group: Factors, vectors: list[Float[np.ndarray, "states factors width"]], *, thorough: bool
) -> Float[np.ndarray, "states factors"]:
    """By the cdf, or else by simulation. 0 for a likelihood that has neither.

    A cdf also finds a value rare that is at the peak, on the edge of its support. `thorough` asks
    both, and takes the milder verdict.
    """
    logs = np.asarray(_log_tails(group, vectors, thorough))
    size = group.value.shape[1] / logs.shape[2]
    least = math.log(1e-300)
    squares = special.chdtri(size, np.exp(np.clip(logs, least, 0.0)))
    return (squares + 2 * np.maximum(least - logs, 0.0)).sum(axis=2)


def least_surprises(
    group: Factors, means: np.ndarray, covs: np.ndarray, *, thorough: bool
) -> Float[np.ndarray, " factors"]:
    """The least cost, to independent beliefs and the likelihood together, of each value."""
    vectors, costs = _explained(group, means, covs)
    return surprises(group, vectors, thorough=thorough)[0] + np.asarray(costs)


@quick_jit
def _explained(group: Factors, means: jax.Array, covs: jax.Array) -> tuple[Slots, jax.Array]:
    """Where each factor's variables best explain its value, and the squared sds to get there."""

    def of_row(factor: Factors, means: Slots, covs: Slots) -> tuple[Slots, jax.Array]:
        roots = [jnp.nan_to_num(small.cholesky(cov)) for cov in covs]

        def at(scores: jax.Array) -> list[jax.Array]:
            parts = zip(means, roots, jnp.split(scores, len(means)), strict=True)
            return [mean + small.matvec(root, part) for mean, root, part in parts]

        def fit(scores: jax.Array) -> jax.Array:
            return factor.log_density(at(scores)) - scores @ scores / 2

        def ascend(_: int, scores: jax.Array) -> jax.Array:
            gradient = jax.grad(fit)(scores)
            along = jnp.nan_to_num(gradient / jnp.linalg.norm(gradient))
            # At the centre of a ring there is no gradient, so the axes are tried too.
            axes = jnp.eye(len(scores))
            tried = scores + jnp.vstack([_STEPS[:, None] * along, axes, -axes])
            return tried[jnp.nan_to_num(jax.vmap(fit)(tried), nan=-jnp.inf).argmax()]

        scores = jax.lax.fori_loop(0, _ASCENTS, ascend, jnp.zeros(len(means) * len(means[0])))
        return at(scores), scores @ scores

    vectors, costs = jax.vmap(of_row)(group, group.gather(means), group.gather(covs))
    return [each[None] for each in vectors], costs


@partial(quick_jit, static_argnums=2)
def _log_tails(
    group: Factors, vectors: Slots, thorough: bool
) -> Float[Array, "states factors events"]:
    def of_row(row: tuple[Factors, Slots, jax.Array]) -> jax.Array:
        factor, at, key = row
        whole, value = factor.likelihood(at), factor.value.reshape(factor.kind.value_shape)
        core = unwrapped(whole)
        found: list[jax.Array] = []
        for tail in (_by_cdf, partial(_by_simulation, key=key)):
            try:
                found += [tail(core, value).ravel()] if thorough or not found else []
            except NotImplementedError:
                continue
        logs = jnp.nan_to_num(jnp.stack(found or [jnp.zeros(1)]).max(axis=0))
        return jnp.where(factor.log_density(at) == -jnp.inf, -jnp.inf, logs)

    keys = jax.random.split(jax.random.key(0), len(group.active))
    return jax.lax.map(
        lambda at: jax.lax.map(of_row, (group, at, keys), batch_size=_ROWS_AT_ONCE), vectors
    )


def _by_cdf(core: Distribution, value: jax.Array) -> jax.Array:
    """Twice the smaller tail, each with the value itself."""
    if core.event_dim:
        raise NotImplementedError
    base = core.base_dist if isinstance(core, Censored) else core
    below = base.cdf(value)
    above = 1 - below
    if base.support.is_discrete:
        above += jnp.exp(base.log_prob(jnp.round(value).astype(int)))
    if isinstance(core, Censored):
        below = jnp.where(value >= core.limits.high, 1.0, below)
        above = jnp.where(value <= core.limits.low, 1.0, above)
    tail = 2 * jnp.minimum(below, above)
    # Further out, the density times the distance goes on falling as the tail does.
    further = _logs(core, value) + jnp.log1p(jnp.abs(value))
    return jnp.where(tail > _LEAST_TAIL, jnp.log(tail), jnp.minimum(further, np.log(_LEAST_TAIL)))


def _by_simulation(core: Distribution, value: jax.Array, key: jax.Array) -> jax.Array:
    """The share of draws that are no likelier. Beyond them it falls as among the rarest."""
    drawn = jax.vmap(partial(draw, core, value.shape))(jax.random.split(key, _REPLICATES))
    own, others = _logs(core, value), jax.vmap(partial(_logs, core))(drawn)
    share = (1 + (others <= own + 1e-9).sum(axis=0)) / (1 + _REPLICATES)
    rarest = jnp.sort(others, axis=0)[:_RAREST]
    decay = jnp.maximum((rarest[-1] - rarest).mean(axis=0), 1.0)
    logs = jnp.log(share) + jnp.minimum(own - rarest[0], 0.0) / decay
    return jnp.maximum(logs, own) if core.support.is_discrete else logs


def _logs(core: Distribution, value: jax.Array) -> jax.Array:
    return core.log_prob(value.astype(int) if core.support.is_discrete else value)
