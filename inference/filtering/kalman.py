"""The Kalman filter's parts, on one Gaussian. Callers `vmap`, `scan` and compile them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fgraph.inference.linear.rules import RuleName, sigma_points
from fgraph.numerics import small
from fgraph.numerics.gaussians import mixture_moments, nonsingular, square_root
from fgraph.numerics.shapes import AnyArray

Function = Callable[[Float[Array, " size"]], Float[Array, " values"]]


class Gaussian(NamedTuple):
    mean: Float[AnyArray, "*batch size"]
    cov: Float[AnyArray, "*batch size size"]


class Innovation(NamedTuple):
    """A measurement less its prediction, e; the covariance of that, S; and C, with the state."""

    residual: Float[Array, " values"]
    cov: Float[Array, "values values"]
    cross: Float[Array, "size values"]

    @property
    def gain(self) -> Float[Array, "size values"]:
        """K = C S⁻¹. A measurement of infinite variance has none."""
        return small.solve(self.cov, self.cross.T).T

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        square = small.dot(self.residual, small.solve(self.cov, self.residual))
        return -square / 2 - jnp.log(small.diagonal(small.cholesky(2 * np.pi * self.cov))).sum()


class Moments(NamedTuple):
    """Of a function of the state. `cross` is the covariance of the state with it."""

    mean: Float[Array, " values"]
    cov: Float[Array, "values values"]
    cross: Float[Array, "size values"]

    def innovation(self, value: AnyArray, noise: ArrayLike) -> Innovation:
        """If the function was measured as `value`, with a noise of that covariance."""
        return Innovation(value - self.mean, self.cov + noise, self.cross)


def propagate(state: Gaussian, function: Function, rule: RuleName = "taylor") -> Moments:
    """Every rule is exact for a linear function. "taylor" makes the extended Kalman filter."""
    if rule == "taylor":
        # The Jacobian is applied and never formed, so a sparse one costs size², not size³.
        mean, jacobian = jax.linearize(function, state.mean)
        cross = jax.vmap(jacobian)(state.cov)
        return Moments(mean, jax.vmap(jacobian, 1, 1)(cross), cross)
    scores, weights = sigma_points(rule, len(state.mean))
    offsets = scores @ square_root(state.cov).T
    values = jax.vmap(function)(state.mean + offsets)
    mean, cov = mixture_moments(weights, values)
    return Moments(mean, cov, (offsets.T * weights) @ (values - mean))


def update(state: Gaussian, innovation: Innovation, probability: ArrayLike = 1.0) -> Gaussian:
    """m + K e, and P - K S Kᵀ.

    For a measurement that is sound only with some `probability`, these are the moments of using
    it or not, as in probabilistic data association.
    """
    gain = innovation.gain
    shift = small.matvec(gain, innovation.residual)
    if len(innovation.residual) == 1:  # symmetric as it stands
        precision, cross = small.reciprocal(innovation.cov[0, 0]), innovation.cross[:, 0]
        share = precision - (1 - probability) * (precision * innovation.residual[0]) ** 2
        cov = state.cov - probability * share * jnp.outer(cross, cross)
        return Gaussian(state.mean + probability * shift, cov)
    shrink = small.matmul(gain, innovation.cross.T) - (1 - probability) * jnp.outer(shift, shift)
    cov = state.cov - probability * shrink
    return Gaussian(state.mean + probability * shift, (cov + cov.T) / 2)


def condition(state: Gaussian, head: Gaussian) -> tuple[Gaussian, Float[Array, ""]]:
    """The state once its first entries have the posterior `head`; the log prior at that mean."""
    size = len(head.mean)
    expected = propagate(state, lambda entries: entries[:size])
    innovation = expected._replace(cov=nonsingular(expected.cov)).innovation(head.mean, 0.0)
    mean, cov = update(state, innovation)
    # The head is copied, since a very wide prior would round it away.
    gain = innovation.gain.at[:size].set(jnp.eye(size))
    cov = jnp.pad(cov[size:, size:], (size, 0)) + gain @ head.cov @ gain.T
    return Gaussian(jnp.concatenate([head.mean, mean[size:]]), cov), innovation.log_likelihood
