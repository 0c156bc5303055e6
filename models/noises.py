"""Range noise without a line of sight (NLOS), where a signal's detour makes ranges too long.

NumPyro has the rest: `Normal`, `StudentT`, and `Exponential` for an excess with a hard edge.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

_LOG_SQRT_TAU = 0.5 * float(np.log(2 * np.pi))
# Below this, erfc underflows, and the Gaussian tail's asymptote is as good.
_DEEP_TAIL = -12.0


def log_normal_density(error: ArrayLike, sd: ArrayLike) -> jax.Array:
    return -0.5 * jnp.square(jnp.divide(error, sd)) - jnp.log(sd) - _LOG_SQRT_TAU


def log_excess_density(error: Any, sd: Any, excess: Any) -> jax.Array:
    """The log density of a Gaussian plus an exponential of mean `excess`."""
    ratio = sd / excess
    z = error / sd - ratio
    near, deep = jnp.maximum(z, _DEEP_TAIL), jnp.minimum(z, _DEEP_TAIL)
    # One logarithm serves both cases: this runs in the samplers' innermost loop.
    in_tail = z < _DEEP_TAIL
    mills = (1 - 1 / deep**2 + 3 / deep**4) / (-deep * np.sqrt(2 * np.pi))
    factor = jnp.where(in_tail, mills, 0.5 * jax.lax.erfc(-near * np.sqrt(0.5)))
    exponent = jnp.where(in_tail, -0.5 * (error / sd) ** 2, -ratio * (z + 0.5 * ratio))
    return exponent + jnp.log(factor / excess)


class NlosExcess(Distribution):
    """Gaussian noise of standard deviation `sd`, plus an exponential with mean `excess`."""

    arg_constraints: ClassVar = {"sd": constraints.positive, "excess": constraints.positive}
    support = constraints.real

    def __init__(self, sd: ArrayLike, excess: ArrayLike) -> None:
        self.sd, self.excess = sd, excess
        super().__init__(np.broadcast_shapes(np.shape(sd), np.shape(excess)))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return _draw(key, self.shape(sample_shape), self.sd, self.excess, 1.0)

    def log_prob(self, value: ArrayLike) -> jax.Array:
        return log_excess_density(value, self.sd, self.excess)

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(self.excess, self.batch_shape)

    @property
    def variance(self) -> jax.Array:
        return jnp.square(self.sd) + jnp.square(self.excess)


class LosNlos(Distribution):
    """Gaussian noise that, with probability `share`, also has an exponential excess."""

    arg_constraints: ClassVar = NlosExcess.arg_constraints | {"share": constraints.unit_interval}
    support = constraints.real

    def __init__(self, sd: ArrayLike, excess: ArrayLike, share: ArrayLike) -> None:
        self.sd, self.excess, self.share = sd, excess, share
        super().__init__(np.broadcast_shapes(*map(np.shape, (sd, excess, share))))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return _draw(key, self.shape(sample_shape), self.sd, self.excess, self.share)

    def log_prob(self, value: ArrayLike) -> jax.Array:
        clear = jnp.log1p(jnp.negative(self.share)) + log_normal_density(value, self.sd)
        blocked = jnp.log(self.share) + log_excess_density(value, self.sd, self.excess)
        return jnp.logaddexp(clear, blocked)

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(jnp.multiply(self.share, self.excess), self.batch_shape)

    @property
    def variance(self) -> jax.Array:
        return jnp.square(self.sd) + self.mean * (2 * self.excess - self.mean)


def _draw(
    key: jax.Array, shape: tuple[int, ...], sd: ArrayLike, excess: ArrayLike, share: ArrayLike
) -> jax.Array:
    gaussian, exponential, choice = jax.random.split(key, 3)
    detour = excess * jax.random.exponential(exponential, shape)
    blocked = jax.random.uniform(choice, shape) < share
    return sd * jax.random.normal(gaussian, shape) + jnp.where(blocked, detour, 0.0)
