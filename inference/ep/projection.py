"""The messages that give a factor's two variables the moments of its tilted distribution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions import constraints

from fgraph.distributions import log_density
from fgraph.inference.ep.pairs import Pairs, Rule
from fgraph.inference.ep.ring import ring_moments
from fgraph.inference.ep.tempering import tempered_moments
from fgraph.moments import closed_form_moments, limits
from fgraph.numerics import small
from fgraph.numerics.small import matmul, matvec

# Outside a noise's support, its density falls off over this share of its sd.
_SOFT_EDGE = 1e-6


class Natural(NamedTuple):
    """The function exp(shift @ x - x @ precision @ x / 2). Both are zero on constant entries."""

    precision: jax.Array
    shift: jax.Array

    def moments(self) -> tuple[jax.Array, jax.Array]:
        cov = small.inverse(self.precision)
        return matvec(cov, self.shift), cov

    def is_proper(self, unknown: jax.Array) -> jax.Array:
        """Whether it is a Gaussian in the entries that `unknown` marks."""
        pivots = small.diagonal(small.cholesky(self.precision)) ** 2
        diagonal = small.diagonal(self.precision)
        positive = (diagonal > 0) & (pivots > 2 * small.LEAST_PIVOT * diagonal)
        return jnp.all(positive & jnp.isfinite(self.shift) | ~unknown)


def messages(pairs: Pairs, cavities: Natural, unknown: jax.Array, wanted: jax.Array) -> Natural:
    """For a batch of factors, each end's projection (equations 6 and 10) over its cavity.

    `cavities`, `unknown` and the result have the leading axes (batch, 2). The result is
    arbitrary where `wanted` (batch,) is false.
    """
    if pairs.rule is Rule.EXACT:
        return jax.vmap(_exact_messages)(pairs, cavities, unknown)
    means, covs = jax.vmap(jax.vmap(Natural.moments))(cavities)
    mean, cov = jax.vmap(_cavity_of_coordinates)(pairs.maps, means, covs)
    shift, tilted = tilted_moments(pairs, mean, cov, wanted)
    lift = jax.vmap(_message, in_axes=(0, 0, 0, 0, None, None, None))
    return jax.vmap(lift)(pairs.maps, cavities, means, covs, cov, shift, tilted)


def tilted_moments(
    pairs: Pairs, mean: jax.Array, cov: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """How far each factor moves the mean of its coordinates, and the covariance that it leaves."""
    if pairs.rule is Rule.RING and mean.shape[1] == 2:
        return jax.vmap(_on_ring)(pairs, mean, cov)
    rule = _on_ring if pairs.rule is Rule.RING else _in_general

    # Thousands of nodes each: one factor at a time stays in the cache, and padding costs nothing.
    def of_row(row: tuple[Pairs, jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return jax.lax.cond(row[3], rule, lambda _, mean, cov: (mean, cov), *row[:3])

    return jax.lax.map(of_row, (pairs, mean, cov, wanted))


def _cavity_of_coordinates(
    maps: jax.Array, means: jax.Array, covs: jax.Array
) -> tuple[jax.Array, jax.Array]:
    mean = matvec(maps[0], means[0]) + matvec(maps[1], means[1])
    return mean, small.total(matmul(matmul(maps[end], covs[end]), maps[end].T) for end in (0, 1))


def _on_ring(pair: Pairs, mean: jax.Array, cov: jax.Array) -> tuple[jax.Array, jax.Array]:
    assert pair.ring is not None
    gap = (pair.origin[0] - pair.origin[1])[: len(mean)] + mean
    return ring_moments(pair.factors, pair.ring, list(pair.origin), gap, cov)


def _in_general(pair: Pairs, mean: jax.Array, cov: jax.Array) -> tuple[jax.Array, jax.Array]:
    root, factor = small.cholesky(cov), pair.factors

    def log_likelihood(white: jax.Array) -> jax.Array:
        arguments = pair.arguments(mean + matvec(root, white))
        if factor.kind.is_potential:
            return factor.log_density(arguments)
        shape, residual = factor.kind.value_shape, factor.residual(arguments)
        noise = factor.noise()
        if noise.support is constraints.real:
            return log_density(noise, residual.reshape(shape))
        # A steep slope in place of a hard edge leads the points in from outside the support.
        edge = _SOFT_EDGE * jnp.sqrt(jnp.diag(closed_form_moments(noise, shape).cov))
        edge = jnp.where(jnp.isfinite(edge), edge, _SOFT_EDGE)
        low, high = limits(noise, shape)
        inside = jnp.clip(residual, low + edge, high - edge)
        beyond = small.total(((residual - inside) / edge) ** 2)
        return log_density(noise, inside.reshape(shape)) - beyond

    shift, tilted = tempered_moments(log_likelihood, len(mean))
    return matvec(root, shift), matmul(matmul(root, tilted), root.T)


def _message(
    reads: jax.Array,
    cavity: Natural,
    mean: jax.Array,
    cov: jax.Array,
    before: jax.Array,
    shift: jax.Array,
    after: jax.Array,
) -> Natural:
    """One end's message. Given the coordinates, the factor leaves the variable as it was."""
    cross = matmul(reads, cov)
    gain = small.solve(before, cross).T
    projected = cov - matmul(gain, cross) + matmul(matmul(gain, after), gain.T)
    precision = small.inverse(projected)
    precision = (precision + precision.T) / 2
    return Natural(
        precision - cavity.precision, matvec(precision, mean + matvec(gain, shift)) - cavity.shift
    )


def _exact_messages(pair: Pairs, cavities: Natural, unknown: jax.Array) -> Natural:
    """A Gaussian factor needs no projection: these are belief propagation's messages."""
    gradient = jax.grad(lambda u: pair.factors.log_density(pair.arguments(u)))
    zero = jnp.zeros(pair.maps.shape[1])
    own = Natural(-jax.jacfwd(gradient)(zero), gradient(zero))

    def to_end(reads: jax.Array, other: jax.Array, cavity: Natural) -> Natural:
        cross = matmul(other.T, own.precision)
        gain = small.solve(cavity.precision + matmul(cross, other), cross).T
        precision = own.precision - matmul(gain, cross)
        shift = own.shift - matvec(gain, cavity.shift + matvec(other.T, own.shift))
        return Natural(matmul(matmul(reads.T, precision), reads), matvec(reads.T, shift))

    return jax.vmap(to_end)(pair.maps, pair.maps[::-1], jax.tree.map(lambda x: x[::-1], cavities))
