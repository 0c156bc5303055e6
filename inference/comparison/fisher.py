"""The Fisher information of priors and of measurements: the mean outer product of the score."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from fgraph.distributions import log_density, unwrapped
from fgraph.factors import Factors, Priors
from fgraph.moments import Moments, closed_form_moments, is_gaussian, limits
from fgraph.numerics import small
from fgraph.simulation import draw_noise, draw_prior, draw_value
from fgraph.variables import Shape

# Simulations for a group of rows. Many rows get fewer each, since their errors average out.
_SIMULATIONS = 1 << 19
_LEAST_SIMULATIONS = 2048
_AT_ONCE = 64
# A smooth density has fallen this far, in logarithms, at a millionth of an sd from an edge.
_FALL = 16.0


def of_priors(group: Priors, key: jax.Array) -> jax.Array:
    """(rows, size, size); zero for an improper prior."""
    try:
        return _of_priors(group, key)
    except NotImplementedError:
        return jnp.zeros((len(group.active), group.size, group.size))


@jax.jit
def _of_priors(group: Priors, key: jax.Array) -> jax.Array:
    def of_row(row: Priors, key: jax.Array) -> jax.Array:
        if is_gaussian(row.family):
            return small.inverse(closed_form_moments(row.distribution(), row.shape).cov)
        score = jax.grad(row.log_density)
        return _mean_outer(lambda key: score(draw_prior(row, key)), key, _simulations(group))

    return jax.vmap(of_row)(group, jax.random.split(key, len(group.active)))


@jax.jit
def of_factors(group: Factors, tables: jax.Array, key: jax.Array) -> jax.Array:
    """(rows, slots * width, slots * width): the mean over `tables` of the variables' values."""
    kind = group.kind
    keys = jax.random.split(key, len(group.active))

    def mean_over_tables(at_table: Callable[..., jax.Array], by_row: jax.Array) -> jax.Array:
        def add(total: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            point = jnp.stack(group.gather(step[0]), axis=1)
            return total + jax.vmap(at_table, (0, 0, None, 0))(group, point, step[1], by_row), None

        size = len(group.ends) * tables.shape[2]
        start = jnp.zeros((len(keys), size, size))
        return jax.lax.scan(add, start, (tables, jnp.arange(len(tables))))[0] / len(tables)

    if kind.is_prior:
        return mean_over_tables(_curvature, keys)
    if kind.noise_program is None and kind.likelihood is None:
        noises = jax.vmap(lambda row, key: _of_noise(row, key, _simulations(group)))(group, keys)
        return mean_over_tables(_through_jacobian, noises)
    count = math.ceil(_simulations(group) / len(tables))

    def by_simulation(row: Factors, point: jax.Array, step: jax.Array, key: jax.Array) -> jax.Array:
        return _mean_outer(lambda k: _score(row, point, k), jax.random.fold_in(key, step), count)

    return mean_over_tables(by_simulation, keys)


def _simulations(group: Priors | Factors) -> int:
    return max(_SIMULATIONS // len(group.active), _LEAST_SIMULATIONS)


def _of_noise(row: Factors, key: jax.Array, count: int) -> jax.Array:
    """What a known noise tells about its location."""
    assert row.kind.noise is not None
    if is_gaussian(row.kind.noise):
        return small.inverse(closed_form_moments(row.noise(), row.kind.value_shape).cov)
    score = jax.grad(lambda error: log_density(row.noise(), error))
    return _mean_outer(lambda key: score(draw_noise(row, (), key)).ravel(), key, count)


def _curvature(row: Factors, point: jax.Array, *_: jax.Array) -> jax.Array:
    """What a linear-Gaussian prior adds to the information of its stand-in."""
    return -jax.hessian(lambda at: row.log_density(list(at)))(point).reshape(point.size, -1)


def _through_jacobian(row: Factors, point: jax.Array, _: jax.Array, noise: jax.Array) -> jax.Array:
    jacobian = jax.jacfwd(lambda at: row.predict(list(at)))(point).reshape(len(noise), -1)
    return small.matmul(jacobian.T, small.matmul(noise, jacobian))


def _score(row: Factors, point: jax.Array, key: jax.Array) -> jax.Array:
    """For a value simulated at `point`. A learned noise tells about its own variables too."""
    if row.kind.likelihood:
        drawn = dataclasses.replace(row, value=draw_value(row, list(point), key))
        return jax.grad(lambda at: drawn.log_density(list(at)))(point).ravel()
    error, predicted = draw_noise(row, list(point), key), row.predict(list(point))

    def log_likelihood(at: jax.Array) -> jax.Array:
        moved = (row.predict(list(at)) - predicted).reshape(error.shape)
        return log_density(row.noise(list(at)), error - moved)

    return jax.grad(log_likelihood)(point).ravel()


def _mean_outer(score: Callable[[jax.Array], jax.Array], key: jax.Array, count: int) -> jax.Array:
    def of_batch(keys: jax.Array) -> jax.Array:
        scores = jax.vmap(score)(keys)
        return scores.T @ scores / len(keys)

    batches = jax.random.split(key, (math.ceil(count / _AT_ONCE), min(count, _AT_ONCE)))
    start = jnp.zeros(jax.eval_shape(of_batch, batches[0]).shape)
    total, _ = jax.lax.scan(lambda total, keys: (total + of_batch(keys), None), start, batches)
    return total / len(batches)


@jax.jit
@partial(jax.vmap, in_axes=(0, None, None))
def smooth_priors(row: Priors, means: jax.Array, covs: jax.Array) -> jax.Array:
    mean, sd = means[row.variables], jnp.sqrt(jnp.diag(covs[row.variables]))
    return _is_smooth(row.distribution(), row.shape, mean[: row.size], sd[: row.size])


@jax.jit
def smooth_noises(group: Factors, moments: Moments, table: jax.Array) -> jax.Array:
    def of_row(row: Factors, own: Moments, vectors: Sequence[jax.Array]) -> jax.Array:
        sd = jnp.sqrt(jnp.diag(own.cov))
        return _is_smooth(row.noise(vectors), row.kind.value_shape, own.mean, sd)

    return jax.vmap(of_row)(group, moments, group.gather(table))


@jax.jit
def fixed_supports(group: Factors, table: jax.Array) -> jax.Array:
    """For each likelihood, whether the limits of its values stay put as the variables move."""

    def of_row(row: Factors, vectors: list[jax.Array]) -> jax.Array:
        jacobians = jax.jacfwd(lambda at: limits(row.likelihood(at), row.kind.value_shape))(vectors)
        return ~jnp.stack([jnp.any(abs(each) > 0) for each in jax.tree.leaves(jacobians)]).any()

    return jax.vmap(of_row)(group, group.gather(table))


def _is_smooth(
    distribution: Distribution, shape: Shape, mean: jax.Array, sd: jax.Array
) -> jax.Array:
    """Whether the density is proper, has no constraint but limits, and fades toward them."""
    if isinstance(unwrapped(distribution), dist.ImproperUniform):
        return jnp.array(False)
    peak = log_density(distribution, mean.reshape(shape))

    def with_entry(entry: jax.Array, value: jax.Array) -> jax.Array:
        return log_density(distribution, mean.at[entry].set(value).reshape(shape))

    low, high, entries = *limits(distribution, shape), jnp.arange(len(mean))
    fades = [
        jnp.isinf(edge) | (jax.vmap(with_entry)(entries, edge + step * sd) < peak - _FALL)
        for edge, step in ((low, 1e-6), (high, -1e-6))
    ]
    # An entry of a simplex, for one, cannot move alone.
    moves = jax.vmap(with_entry)(entries, mean + 1e-3 * sd) > -jnp.inf
    return (fades[0] & fades[1] & moves).all()
