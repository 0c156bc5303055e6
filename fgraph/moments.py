"""The Gaussian that stands in for a prior or a noise."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from fgraph.distributions import Family, unwrapped

_GAUSSIANS = (dist.Normal, dist.MultivariateNormal, dist.LowRankMultivariateNormal)
_FLAT_VARIANCE = 1e12
_ONE_SIGMA_QUANTILES = (0.158655, 0.5, 0.841345)


class Moments(NamedTuple):
    """Mean (m,) and covariance (m, m) of a flattened value.

    For Student-t and Cauchy, which may have neither, they are the location and the squared
    scale, and `degrees` is finite.
    """

    mean: jax.Array
    cov: jax.Array
    degrees: jax.Array


def core_kind(family: Family) -> type:
    """The class of the distribution under any `expand` and `to_event`."""
    while issubclass(family.kind, dist.ExpandedDistribution | dist.Independent):
        family = dict(family.fields)["base_dist"]
    return family.kind


def is_gaussian(family: Family) -> bool:
    return issubclass(core_kind(family), _GAUSSIANS)


def is_uniform(family: Family) -> bool:
    return issubclass(core_kind(family), dist.Uniform)


def is_mixture(family: Family) -> bool:
    return issubclass(core_kind(family), (dist.MixtureSameFamily, dist.MixtureGeneral))


def is_heavy_tailed(family: Family) -> bool:
    return issubclass(core_kind(family), dist.StudentT | dist.Cauchy | dist.MultivariateStudentT)


def closed_form_moments(distribution: Distribution, shape: tuple[int, ...]) -> Moments:
    """The moments of a value of `shape`; not finite where the distribution states none."""
    core = unwrapped(distribution)
    if isinstance(core, dist.StudentT | dist.Cauchy):
        return _diagonal(core.loc, core.scale**2, shape, jnp.min(getattr(core, "df", 1.0)))
    if isinstance(core, dist.MultivariateStudentT):
        return _blocks(core.loc, core.scale_tril @ core.scale_tril.mT, shape, jnp.min(core.df))
    if isinstance(core, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        return _blocks(core.mean, core.covariance_matrix, shape, jnp.inf)
    try:
        return _diagonal(core.mean, core.variance, shape)
    except NotImplementedError:
        return _diagonal(jnp.nan, jnp.nan, shape)


def quantile_moments(distribution: Distribution, shape: tuple[int, ...]) -> Moments:
    """The median and the central 68% of fixed draws, for want of closed-form moments."""
    try:
        draws = distribution.sample(jax.random.key(0), (2048,))
    except NotImplementedError:  # an improper prior
        inside = dist.biject_to(distribution.support)(jnp.zeros(shape))
        return _diagonal(inside, _FLAT_VARIANCE, shape)
    low, median, high = jnp.quantile(draws, jnp.array(_ONE_SIGMA_QUANTILES), axis=0)
    return _diagonal(median, ((high - low) / 2) ** 2, shape)


def limits(distribution: Distribution, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """The lowest and highest value of each entry; infinite where the support states none."""
    support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    low, high = getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)
    return jnp.full(shape, low, float).ravel(), jnp.full(shape, high, float).ravel()


def _diagonal(
    mean: jax.typing.ArrayLike,
    variance: jax.typing.ArrayLike,
    shape: tuple[int, ...],
    degrees: jax.typing.ArrayLike = jnp.inf,
) -> Moments:
    flat_mean, flat_variance = (jnp.broadcast_to(each, shape).ravel() for each in (mean, variance))
    return Moments(flat_mean, jnp.diag(flat_variance), jnp.asarray(degrees, float))


def _blocks(
    mean: jax.Array, cov: jax.Array, shape: tuple[int, ...], degrees: jax.typing.ArrayLike
) -> Moments:
    count, size = math.prod(shape[:-1]), shape[-1]
    blocks = jnp.broadcast_to(cov, (*shape, size)).reshape(count, size, size)
    return Moments(
        jnp.broadcast_to(mean, shape).ravel(),
        jax.scipy.linalg.block_diag(*blocks),
        jnp.asarray(degrees, float),
    )
