"""Finding a state with no starting point: robust least squares from many starts, and its modes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgraph.inference.filtering.kalman import Gaussian
from fgraph.inference.filtering.mixtures import Mixture
from fgraph.numerics import small

_DEGREES = 4.0
_STEPS = 24
# The extra spread of a far start shrinks by this factor in each step (graduated non-convexity).
_COOLING = 0.55
# It is dropped below this share of every variance. A fit then ends at this squared step, in sds.
_COLD, _SETTLED = 0.05, 1e-4
# Fits share a mode within this squared Mahalanobis length.
_SAME_MODE = 2.0**2


class Residuals(NamedTuple):
    """Readings less their predictions from one state.

    Attributes:
        jacobian: of the predictions.
        weight: the share of an independent reading that each is worth.
        curvature: how fast each prediction's gradient turns, for each unit of position.
    """

    error: Float[Array, " rows"]
    jacobian: Float[Array, "rows size"]
    variance: Float[Array, " rows"]
    weight: Float[Array, " rows"]
    curvature: Float[Array, " rows"]


class Fit(NamedTuple):
    """`cost` is minus the log posterior, and `squares` are the errors in their variances."""

    mean: Float[Array, " size"]
    hessian: Float[Array, "size size"]
    cost: Float[Array, ""]
    squares: Float[Array, " rows"]


class _Descent(NamedTuple):
    """`left` counts steps. The fields after `move` are those of `state`, before it moves."""

    left: Any
    spread: jax.Array
    state: jax.Array
    move: jax.Array
    hessian: jax.Array
    prior_square: Any
    weight: jax.Array
    squares: jax.Array


def descended(
    residuals: Callable[[jax.Array], Residuals],
    prior: Callable[[jax.Array], Gaussian],
    start: jax.Array,
    spread: jax.Array,
    dim: int,
    count: int,
) -> Fit:
    """Gauss-Newton under Student-t errors, from a start that may be `spread` off.

    `prior(state)` is a diagonal Gaussian, with its variances as a vector, that may depend on the
    state as a wall does. The first `dim` entries are the position, and there are `count` rows.
    """
    is_position = np.arange(len(start)) < dim

    def step(now: _Descent) -> _Descent:
        state = now.state + now.move
        found, (mean, variances) = residuals(state), prior(state)
        jacobian = found.jacobian.T
        extra = small.total(jacobian[:dim] ** 2) * now.spread**2
        variance = found.variance + extra
        squares = found.error**2 / variance
        weight = found.weight * (_DEGREES + 1) / (_DEGREES + squares) / variance
        # Where the Jacobians vanish, as across the anchors' plane, curvature still confines.
        bend = (weight * found.curvature * jnp.sqrt(found.error**2 + found.variance)).sum() / 4
        weighted = jacobian * weight
        hessian = weighted @ jacobian.T + jnp.diag(1 / variances + bend * is_position)
        gradient = weighted @ found.error + (mean - state) / variances
        move = _solved(hessian, gradient)
        is_settled = (now.spread == 0) & ~((move * gradient).sum() > _SETTLED)
        left = jnp.where(is_settled, 0, now.left - 1)
        spread = now.spread * _COOLING * (extra > _COLD * variance).any()
        fit = hessian, ((mean - state) ** 2 / variances).sum(), found.weight, squares
        return _Descent(left, spread, state, move, *fit)

    rows, size = jnp.zeros(count), len(start)
    first = _Descent(_STEPS, spread, start, 0 * start, jnp.zeros((size, size)), 0.0, rows, rows)
    last = jax.lax.while_loop(lambda now: now.left > 0, step, first)
    costs = last.weight * (_DEGREES + 1) * jnp.log1p(last.squares / _DEGREES)
    return Fit(last.state, last.hessian, (costs.sum() + last.prior_square) / 2, last.squares)


def _solved(hessian: jax.Array, gradient: jax.Array) -> jax.Array:
    """Gauss-Jordan as a loop, which compiles much sooner than `small.solve`."""

    def eliminate(k: jax.Array, system: jax.Array) -> jax.Array:
        pivot = jnp.maximum(system[k, k], small.LEAST_PIVOT * hessian[k, k])
        row = system[k] * small.reciprocal(pivot)
        return jnp.where(jnp.arange(size)[:, None] == k, row, system - system[:, k, None] * row)

    size = len(gradient)
    return jax.lax.fori_loop(0, size, eliminate, jnp.column_stack([hessian, gradient]))[:, -1]


def modes_of(fits: Fit, dim: int, temperature: float) -> tuple[Mixture, np.ndarray]:
    """The distinct modes among a stack of fits, best first, and each fit's mode (or -1).

    Costs are divided by `temperature`, and covariances multiplied.
    """
    means, hessians, costs = map(np.asarray, fits[:3])
    is_sound = np.isfinite(costs + hessians.sum(axis=(1, 2)) + means.sum(axis=1))
    costs, covs = np.where(is_sound, costs, np.inf) / temperature, np.zeros(hessians.shape)
    labels = np.full(len(costs), -1)
    leaders: list[int] = []
    for fit in np.argsort(costs)[: np.isfinite(costs).sum()]:
        if labels[fit] < 0:
            covs[fit] = temperature * _inverse(hessians[fit])
            gaps = means[:, :dim] - means[fit, :dim]
            squares = (gaps * np.linalg.solve(covs[fit, :dim, :dim], gaps.T).T).sum(axis=1)
            labels[is_sound & (labels < 0) & (squares < _SAME_MODE)] = len(leaders)
            leaders.append(fit)
    weights = np.exp(costs.min() - costs[leaders])
    return Mixture(weights / weights.sum(), means[leaders], covs[leaders]), labels


def _inverse(hessian: np.ndarray) -> np.ndarray:
    """Scaled first, since a position and a velocity may be known to very different sizes."""
    scale = np.outer(*2 * [hessian.diagonal() ** -0.5])
    inverse = np.linalg.inv(hessian * scale + small.LEAST_PIVOT * np.eye(len(scale))) * scale
    return np.asarray(inverse + inverse.T) / 2
