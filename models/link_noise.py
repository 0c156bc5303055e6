"""The error of a real range: mostly small, often too long, and now and then wild."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, StudentT, constraints

from fgraph.models.noises import LosNlos, NlosExcess, clear_and_blocked

# A Student-t error is a Gaussian one with an sd of its own. From this many scales, it is wild.
_WILD_SCALES = 2.5
# A stated noise allows for no outlier, so a link is weighed against this share of wild ones.
_SUSPECTED_SHARE = 0.01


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
        clear, blocked = clear_and_blocked(error, self.sd, self.excess)
        wild = _cauchy_density(error, self.outlier_scale)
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


class Verdict(NamedTuple):
    """A link under its own noise: the centre and the sd of its error with a line of sight."""

    bias: Any
    sd: Any
    outlier_probability: Any


def judged(noise: Distribution, residual: Any, marked_nlos: Any, wild_error: Any) -> Verdict:
    """What the noise that a link was fitted with says of its residual."""
    if isinstance(noise, RangeNoise):
        clear, blocked, wild = noise.densities(residual)
        # Whatever its cause, an unlabelled link that is a whole link too long is not to be trusted.
        usual = clear + blocked * ((residual < wild_error) | marked_nlos)
        return Verdict(noise.bias, noise.sd, 1 - usual / (clear + blocked + wild))
    if isinstance(noise, StudentT):
        rate = (noise.df + ((residual - noise.loc) / noise.scale) ** 2) / 2
        wild = jax.lax.igamma((noise.df + 1) / 2, rate / _WILD_SCALES**2)
        return Verdict(noise.loc, noise.scale, wild)
    wild = _SUSPECTED_SHARE * _cauchy_density(residual, wild_error)
    probability = wild / (wild + jnp.exp(noise.log_prob(residual)))
    if isinstance(noise, NlosExcess):
        return Verdict(0.0, noise.sd, probability)
    return Verdict(noise.mean, jnp.sqrt(noise.variance), probability)


def _cauchy_density(error: Any, scale: Any) -> jax.Array:
    return scale / (np.pi * (scale**2 + error**2))
