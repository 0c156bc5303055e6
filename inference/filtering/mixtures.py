"""What a Gaussian-sum filter does between its Kalman steps: merge, prune and count modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fgraph.inference.filtering.kalman import Gaussian
from fgraph.numerics.gaussians import mixture_moments
from fgraph.numerics.shapes import AnyArray
from fgraph.numerics.small import dot, solve

# The places of the members of `Status`.
OK, AMBIGUOUS, UNCONSTRAINED = range(3)

# Gaussians share a mode within this squared Mahalanobis length, and this ratio of variances.
_SAME_MODE, _ALIKE = 3.5**2, 25.0
# The weight that the heaviest mode needs to stand alone, and that the heaviest two need.
_ONE_MODE, _TWO_MODES = 0.95, 0.75
_LEAST_WEIGHT = 1e-200


class Mixture(NamedTuple):
    """Weighted Gaussians; or just one, without the first axis."""

    weight: Float[AnyArray, "*pieces"]
    mean: Float[AnyArray, "*pieces size"]
    cov: Float[AnyArray, "*pieces size size"]

    @property
    def gaussians(self) -> Gaussian:
        return Gaussian(self.mean, self.cov)

    def head(self, size: int) -> "Mixture":
        """Over the first `size` entries."""
        return Mixture(self.weight, self.mean[..., :size], self.cov[..., :size, :size])

    def merged(self) -> "Mixture":
        """One Gaussian with the total weight and the moments."""
        weight = self.weight + _LEAST_WEIGHT
        return Mixture(weight.sum(), *mixture_moments(weight / weight.sum(), self.mean, self.cov))

    def plus(self, other: "Mixture") -> "Mixture":
        """With the other's Gaussians, or its only one, after its own."""
        return jax.tree.map(lambda a, b: jnp.append(a, b.reshape(-1, *a.shape[1:]), 0), self, other)

    def pruned(self, count: int) -> "Mixture":
        heaviest = jax.lax.top_k(self.weight, count)[1]
        return jax.tree.map(lambda each: each[heaviest], self)

    def split(self) -> tuple["Mixture", "Mixture"]:
        """The heaviest mode, which is the Gaussians that overlap the heaviest, and the others."""
        top = jax.tree.map(lambda each: each[self.weight.argmax()], self)

        def overlaps(mean: jax.Array, cov: jax.Array) -> jax.Array:
            gap, is_alike = mean - top.mean, jnp.trace(cov) < _ALIKE * jnp.trace(top.cov)
            return is_alike & (dot(gap, solve(cov + top.cov, gap)) < _SAME_MODE)

        near = jax.vmap(overlaps)(self.mean, self.cov)
        return self._replace(weight=self.weight * near), self._replace(weight=self.weight * ~near)

    def summary(self) -> tuple[Gaussian, Gaussian, Int[Array, ""]]:
        """The moments, the heaviest mode's, and the status. The weights must sum to 1."""
        first, rest = self.split()
        best = first.merged()
        has_two = best.weight + rest.split()[0].weight.sum() > _TWO_MODES
        status = jnp.select([best.weight > _ONE_MODE, has_two], [OK, AMBIGUOUS], UNCONSTRAINED)
        return self.merged().gaussians, best.gaussians, status
