"""Credible regions, as ellipsoids."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from fgraph.inference.comparison.scores import LEVEL
from fgraph.modes import Region
from fgraph.numerics.gaussians import mahalanobis, variances


class Ellipsoids(NamedTuple):
    """The nodes' modes, each with its part of the credible region.

    Attributes:
        node: ascending places among the nodes; a node's heaviest mode comes first.
        radius: the region's edge as a Mahalanobis distance.
    """

    node: Int[np.ndarray, " modes"]
    weight: Float[np.ndarray, " modes"]
    mean: Float[np.ndarray, "modes dim"]
    cov: Float[np.ndarray, "modes dim dim"]
    radius: Float[np.ndarray, " modes"]

    @staticmethod
    def single(node: np.ndarray, mean: np.ndarray, cov: np.ndarray, radius: Any) -> "Ellipsoids":
        """Of nodes with one mode each."""
        return Ellipsoids(node, np.ones(len(node)), mean, cov, np.full(len(node), radius))

    @staticmethod
    def of(region: Region, node: int = 0) -> "Ellipsoids":
        weights, means, covs = map(np.array, zip(*region.modes, strict=True))
        nodes, radii = np.full(len(weights), node), np.array(region.radii)
        return Ellipsoids(nodes, weights, means.reshape(len(weights), -1), covs, radii)

    def take(self, chosen: np.ndarray) -> "Ellipsoids":
        return Ellipsoids(*(each[chosen] for each in self))

    def seen(self, axes: list[int]) -> "Ellipsoids":
        """Their shadows on these coordinates."""
        return self._replace(mean=self.mean[:, axes], cov=self.cov[:, axes][:, :, axes])

    def hold(self, points: Float[np.ndarray, "modes size"]) -> Bool[np.ndarray, " modes"]:
        """Whether each holds its own point, in the coordinates that the points have."""
        seen = self.seen(list(range(points.shape[1])))
        return mahalanobis((points - seen.mean)[:, None], seen.cov)[:, 0] <= self.radius

    def corners(self) -> Float[np.ndarray, "corners dim"]:
        """Two opposite corners of the box around each."""
        reach = self.radius[:, None] * np.sqrt(variances(self.cov))
        return np.vstack([self.mean - reach, self.mean + reach])

    def outlines(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Seen from above: the long and the short half-axis, and the long one's angle."""
        xx, xy, yy = self.cov[:, 0, 0], self.cov[:, 0, 1], self.cov[:, 1, 1]
        middle, gap = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
        long, short = self.radius * np.sqrt(np.maximum([middle + gap, middle - gap], 0))
        return long, short, np.arctan2(2 * xy, xx - yy) / 2


def gaussian_radius(dim: int) -> float:
    """The Mahalanobis distance within which a Gaussian holds `LEVEL`."""
    return float(np.sqrt(special.chdtri(dim, 1 - LEVEL)))
