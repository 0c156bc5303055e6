"""A belief with several modes, as weighted Gaussians."""

from typing import NamedTuple

from jaxtyping import Float

from fgraph.inference.filtering.kalman import Gaussian
from fgraph.numerics.gaussians import mixture_moments
from fgraph.numerics.shapes import AnyArray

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
