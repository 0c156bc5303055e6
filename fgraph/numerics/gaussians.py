"""Moments, square roots and Mahalanobis lengths, over any leading axes.

All are NumPy. JAX can also trace `nonsingular`, `square_root` and `mixture_moments`.
"""

import numpy as np
from jaxtyping import Float

from fgraph.numerics.shapes import AnyArray

Means = Float[AnyArray, "*batch size"]
Covs = Float[AnyArray, "*batch size size"]
Points = Float[AnyArray, "*batch count size"]

# As a share of a variance: well above rounding error, and far below any real spread.
_ROUNDING = 1e-12


def variances(covs: Covs) -> Means:
    return np.einsum("...ii->...i", covs)


def nonsingular(covs: Covs) -> Covs:
    """Lifted just enough to be factored. Each entry keeps its own scale."""
    return covs + (_ROUNDING * covs + 1e-100) * np.eye(covs.shape[-1])


def square_root(covs: Covs) -> Covs:
    """`root @ root.T` is the covariance. Columns beyond its rank are 0, and first."""
    # Factoring the correlations keeps a narrow entry exact beside a wide one.
    xp = covs.__array_namespace__()
    sd = xp.sqrt(xp.maximum(covs.diagonal(0, -2, -1), 0.0))[..., None]
    unit = xp.where(sd > 0, sd, 1.0)
    values, axes = xp.linalg.eigh(covs / (unit * unit.mT))
    return sd * axes * xp.sqrt(xp.where(values > _ROUNDING, values, 0.0))[..., None, :]


def squared_mahalanobis(offsets: Points, covs: Covs) -> Float[AnyArray, "*batch count"]:
    precisions = np.linalg.inv(nonsingular(covs))
    return np.maximum(np.einsum("...i,...i->...", offsets @ precisions, offsets), 0.0)


def mahalanobis(offsets: Points, covs: Covs) -> Float[AnyArray, "*batch count"]:
    """The lengths of offsets from a mean, in standard deviations."""
    return np.sqrt(squared_mahalanobis(offsets, covs))


def draw_moments(draws: Float[AnyArray, "count *batch size"]) -> tuple[Means, Covs]:
    """The mean and the unbiased covariance of equally weighted draws."""
    offsets = draws - draws[0]  # far-off coordinates keep their digits
    shift = offsets.mean(axis=0)
    centred = np.moveaxis(offsets - shift, 0, -2)
    return draws[0] + shift, centred.mT @ centred / max(len(draws) - 1, 1)


def mixture_moments(
    weights: Float[AnyArray, "*batch count"],
    means: Points,
    covs: Float[AnyArray, "*batch count size size"] | None = None,
) -> tuple[Means, Covs]:
    """The mean and covariance of a mixture whose weights sum to 1; without `covs`, of points."""
    offsets = means - means[..., :1, :]
    shift = weights[..., None, :] @ offsets
    offsets = offsets - shift
    cov = (offsets * weights[..., None]).mT @ offsets
    if covs is not None:
        cov = cov + (weights[..., None, None] * covs).sum(axis=-3)
    return means[..., 0, :] + shift[..., 0, :], cov
