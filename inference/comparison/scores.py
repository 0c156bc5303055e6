"""How far beliefs are from the truth."""

import numpy as np
from numpy.typing import ArrayLike

from fgraph.numerics.gaussians import squared_mahalanobis
from fgraph.posterior import Posterior
from fgraph.spaces import difference_in

# The probability in the regions that are drawn and scored.
LEVEL = 0.95


def scores(posterior: Posterior, name: str, truth: np.ndarray) -> dict[str, float]:
    """The error of the mean, its square in the belief's sds per entry, and the truth's level."""
    error = difference_in(posterior.spaces.get(name), posterior.mean(name).ravel(), truth)
    return {
        "error": float(np.linalg.norm(error)),
        "nees": float(squared_mahalanobis(error[None], posterior.cov(name))[0] / error.size),
        "level": posterior.credible_level(name, truth),
    }


def rmse(errors: ArrayLike) -> float:
    """The root mean square. A pandas Series leaves its missing values out."""
    return float(np.sqrt(np.mean(np.square(errors))))
