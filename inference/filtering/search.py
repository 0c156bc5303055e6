"""Finding a state with no starting point: robust least squares from many starts, and its modes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from fgraph.inference.filtering.kalman import Gaussian
from fgraph.inference.filtering.mixtures import Mixture
from fgraph.numerics import small

_DEGREES = 4.0
_STEPS = 24
# The extra spread of a far start shrinks by this factor in each step (graduated non-convexity).
_COOLING = 0.55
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
    cov: Float[Array, "size size"]
    cost: Float[Array, ""]
    squares: Float[Array, " rows"]


def descended(
    residuals: Callable[[jax.Array], Residuals],
    prior: Callable[[jax.Array], Gaussian],
    start: jax.Array,
    spread: jax.Array,
    dim: int,
) -> Fit:
    """Gauss-Newton under Student-t errors, from a start that may be `spread` off.

    `prior(state)` is a diagonal Gaussian, with its variances as a vector, that may depend on the
    state as a wall does. The first `dim` entries are the position.
    """
    is_position = np.arange(len(start)) < dim

    def normal_equations(state: jax.Array, spread: jax.Array) -> tuple[jax.Array, ...]:
        found, (mean, variances) = residuals(state), prior(state)
        slopes = (found.jacobian**2 * is_position).sum(axis=1)
        variance = found.variance + slopes * spread**2
        squares = found.error**2 / variance
        weight = found.weight * (_DEGREES + 1) / (_DEGREES + squares) / variance
        # Where the Jacobians vanish, as across the anchors' plane, curvature still confines.
        bend = (weight * found.curvature * jnp.sqrt(found.error**2 + found.variance)).sum() / 4
        weighted = weight[:, None] * found.jacobian
        hessian = (weighted[:, :, None] * found.jacobian[:, None]).sum(axis=0)
        hessian += jnp.diag(1 / variances + bend * is_position)
        gradient = (weighted * found.error[:, None]).sum(axis=0) + (mean - state) / variances
        costs = found.weight * (_DEGREES + 1) / 2 * jnp.log1p(squares / _DEGREES)
        return hessian, gradient, costs.sum() + ((mean - state) ** 2 / variances).sum() / 2, squares

    def step(number: jax.Array, carry: tuple[jax.Array, Fit]) -> tuple[jax.Array, Fit]:
        state, _ = carry
        hessian, gradient, cost, squares = normal_equations(state, spread * _COOLING**number)
        moved = state + small.solve(hessian, gradient)
        return moved, Fit(state, hessian, cost, squares)

    shapes = jax.eval_shape(normal_equations, start, spread)
    blank = Fit(start, *(jnp.zeros(shapes[k].shape) for k in (0, 2, 3)))
    fit = jax.lax.fori_loop(0, _STEPS, step, (start, blank))[1]
    return fit._replace(cov=small.inverse(fit.cov))


def modes_of(fits: Fit, dim: int, temperature: float) -> tuple[Mixture, np.ndarray]:
    """The distinct modes among a stack of fits, best first, and each fit's mode (or -1).

    Costs are divided by `temperature`, and covariances multiplied.
    """
    means, covs, costs = (
        np.asarray(fits.mean),
        temperature * np.asarray(fits.cov),
        np.asarray(fits.cost),
    )
    is_sound = np.isfinite(costs + covs.sum(axis=(1, 2)) + means.sum(axis=1))
    costs = np.where(is_sound, costs, np.inf) / temperature
    labels = np.full(len(costs), -1)
    leaders: list[int] = []
    for fit in np.argsort(costs)[: np.isfinite(costs).sum()]:
        if labels[fit] < 0:
            gaps = means[:, :dim] - means[fit, :dim]
            squares = (gaps * np.linalg.solve(covs[fit, :dim, :dim], gaps.T).T).sum(axis=1)
            labels[is_sound & (labels < 0) & (squares < _SAME_MODE)] = len(leaders)
            leaders.append(fit)
    weights = special.softmax(-costs[leaders]) if leaders else np.zeros(0)
    return Mixture(weights, means[leaders], covs[leaders]), labels
