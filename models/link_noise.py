"""The error of a real range: mostly small, often too long, and now and then wild."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from fgraph.models.noises import LosNlos


class RangeNoise(Distribution):
    """`bias` plus `LosNlos(sd, excess, share)`; or, for a share `outliers`, plus a Cauchy error.

    `mean` and `variance` leave the outliers out.
    """

    arg_constraints: ClassVar = LosNlos.arg_constraints | {
        "bias": constraints.real,
        "outliers": constraints.unit_interval,
        "outlier_scale": constraints.positive,
    }
    support = constraints.real

    def __init__(
        self, bias: Any, sd: Any, excess: Any, share: Any, outliers: Any, outlier_scale: Any
    ) -> None:
        self.bias, self.sd, self.excess, self.share = bias, sd, excess, share
        self.outliers, self.outlier_scale = outliers, outlier_scale
        shapes = (np.shape(vars(self)[name]) for name in self.arg_constraints)
        super().__init__(np.broadcast_shapes(*shapes), validate_args=False)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        usual, wild, choice = jax.random.split(key, 3)
        shape = self.shape(sample_shape)
        errors = self._usual.expand(self.batch_shape).sample(usual, sample_shape)
        is_wild = jax.random.uniform(choice, shape) < self.outliers
        return self.bias + jnp.where(
            is_wild, self.outlier_scale * jax.random.cauchy(wild, shape), errors
        )

    def densities(self, value: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The weighted densities of the clear, the NLOS and the outlying part."""
        error = value - self.bias
        z, ratio = error / self.sd, self.sd / self.excess
        clear = jnp.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * self.sd)
        # Where this underflows, the outliers' density is all that counts.
        tail = jnp.exp(jnp.minimum(ratio * (ratio / 2 - z), 500.0))
        blocked = tail * jax.lax.erfc((ratio - z) * np.sqrt(0.5)) / (2 * self.excess)
        # An excess far below the noise is no excess, and would overflow above.
        blocked = jnp.where(ratio > 25, clear, blocked)
        wild = self.outlier_scale / (np.pi * (self.outlier_scale**2 + error**2))
        usual = 1 - self.outliers
        return usual * (1 - self.share) * clear, usual * self.share * blocked, self.outliers * wild

    def log_prob(self, value: Any) -> jax.Array:
        clear, blocked, wild = self.densities(value)
        return jnp.log(clear + blocked + wild)

    @property
    def mean(self) -> jax.Array:
        return self.bias + self._usual.mean

    @property
    def variance(self) -> jax.Array:
        return self._usual.variance

    @property
    def _usual(self) -> LosNlos:
        return LosNlos(self.sd, self.excess, self.share)
