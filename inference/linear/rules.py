"""Sigma-point rules: weighted points that stand in for a standard Gaussian."""

import itertools
from typing import Literal, get_args

import numpy as np
from jaxtyping import Float

from fgraph.errors import UnsupportedError

RuleName = Literal["unscented", "cubature", "gauss-hermite", "taylor"]
RULES = get_args(RuleName)

_CENTRE_WEIGHT = 1 / 3
_MOST_GRID_DIMENSIONS = 8


def sigma_points(
    rule: RuleName, dim: int
) -> tuple[Float[np.ndarray, "count dim"], Float[np.ndarray, " count"]]:
    """The points and their weights."""
    if rule == "taylor":
        return np.zeros((1, dim)), np.ones(1)
    if rule == "gauss-hermite":
        return _grid(dim)
    axes = np.vstack([np.eye(dim), -np.eye(dim)])
    if rule == "cubature":
        return np.sqrt(dim) * axes, np.full(2 * dim, 0.5 / dim)
    points = np.vstack([np.zeros(dim), np.sqrt(dim / (1 - _CENTRE_WEIGHT)) * axes])
    return points, np.array([_CENTRE_WEIGHT, *[(1 - _CENTRE_WEIGHT) / (2 * dim)] * 2 * dim])


def _grid(dim: int) -> tuple[np.ndarray, np.ndarray]:
    if dim > _MOST_GRID_DIMENSIONS:
        raise UnsupportedError(
            f"the Gauss-Hermite rule needs 3^{dim} points for a factor of {dim} dimensions; "
            'use rule="unscented"'
        )
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    grid = np.array(list(itertools.product(range(3), repeat=dim)))
    return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)
