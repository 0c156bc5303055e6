"""The fast path of `linearization`, for measurements of one number on small variables.

Its arrays begin with the slots and end with the factors, so that XLA compiles each formula to one
vector loop for all slots. Functions here take a whole group, not one factor.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.factors import Factors, add_rows, take_rows
from fgraph.inference.linear.linearization import ROUNDING, robust_weight
from fgraph.inference.linear.rules import RuleName, sigma_points
from fgraph.moments import Moments
from fgraph.numerics.small import LEAST_PIVOT, total

_WIDEST = 4
_MOST_DIMENSIONS = 9


def is_scalar(group: Factors, width: int, rule: RuleName) -> bool:
    """Whether a group can take this path."""
    small = width <= _WIDEST and sum(group.kind.sizes) <= _MOST_DIMENSIONS
    one_number = not group.kind.is_potential and math.prod(group.kind.value_shape) == 1
    return small and one_number and rule != "gauss-hermite"


def gathered(group: Factors, table: jax.Array) -> jax.Array:
    """Each slot's rows of a table (rows, a, b), as (slots, a, b, factors)."""
    return jnp.moveaxis(take_rows(table, jnp.stack(group.ends)), 1, -1)


def _gathered_by_entry(group: Factors, table: jax.Array) -> jax.Array:
    """`gathered`, for a result that is read many times.

    XLA would fuse the transposition into each formula that reads it, and not vectorize those.
    """
    size = math.prod(table.shape[1:])
    entries = np.arange(size, dtype=np.int32).reshape(*table.shape[1:], 1)
    return take_rows(table.ravel(), size * jnp.stack(group.ends)[:, None, None] + entries)


def added(group: Factors, table: jax.Array, terms: jax.Array) -> jax.Array:
    """The table with terms of that shape added to their rows."""
    size = math.prod(table.shape[1:])  # XLA transposes one axis sooner than two
    rows = terms.reshape(len(terms), size, -1).mT.reshape(-1, size)
    return add_rows(table.reshape(-1, size), jnp.concatenate(group.ends), rows).reshape(table.shape)


class Scalar(NamedTuple):
    """`target = sum(jacobian @ x)` plus a noise of `variance`.

    `jacobians` (slots, width + 1, factors) are zero for a constant, and in their last row.
    """

    jacobians: jax.Array
    target: jax.Array
    variance: jax.Array

    def messages(self, beliefs: jax.Array, olds: jax.Array) -> jax.Array:
        """Information (slots, width, width + 1, factors), from beliefs that hold the old ones."""
        variances, means = map(_of_others, _along(self.jacobians, beliefs, olds))
        precision = 1 / (self.variance + variances)
        weighted_innovation = (self.target - means) / (self.variance + variances)
        is_vector = (jnp.arange(self.jacobians.shape[1]) == olds.shape[1])[:, None]
        wanted = jnp.where(
            is_vector, weighted_innovation[:, None], precision[:, None] * self.jacobians
        )
        return self.jacobians[:, :-1, None] * wanted[:, None]


def _of_others(terms: jax.Array) -> jax.Array:
    """For each slot the sum over the others. A total less its own term would lose digits."""
    if len(terms) == 2:
        return terms[::-1]
    slots = jnp.arange(len(terms))[:, None]
    return total(jnp.where(slots == slot, 0.0, term) for slot, term in enumerate(terms))


def _along(
    jacobians: jax.Array, beliefs: jax.Array, olds: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The variance and the mean of `jacobian @ x` under each cavity, by Gaussian elimination."""
    width, variances, means = olds.shape[1], [], []
    jacobian = [jacobians[:, k] for k in range(width)]
    cavity = {
        (i, j): beliefs[:, i, j] * (1 + ROUNDING * (i == j)) - olds[:, i, j]
        for i in range(width)
        for j in range(i, width + 1)
    }
    least = [LEAST_PIVOT * jnp.abs(cavity[k, k]) + 1e-200 for k in range(width)]
    for k in range(width):
        scale = 1 / jnp.maximum(cavity[k, k], least[k])
        variances.append(scale * jacobian[k] * jacobian[k])
        means.append(scale * jacobian[k] * cavity[k, width])
        for i in range(k + 1, width):
            ratio = scale * cavity[k, i]
            jacobian[i] -= ratio * jacobian[k]
            for j in range(i, width + 1):
                cavity[i, j] -= ratio * cavity[k, j]
    return total(variances), total(means)


def linearized(
    group: Factors, noise: Moments, table: jax.Array, rule: RuleName, huber: float | None
) -> Scalar:
    """`table` (rows, width, width + 2) has each variable's Cholesky factor, origin and offset."""
    rows = _gathered_by_entry(group, table)
    roots, origins, offsets = rows[:, :, :-2], list(rows[:, :, -2]), rows[:, :, -1]
    if group.kind.of_difference:  # near 0 they keep their digits
        origins[:2] = origins[0] - origins[1], jnp.zeros_like(origins[1])
    means = [origin + offset for origin, offset in zip(origins, offsets, strict=True)]
    regress = _tangent if rule == "taylor" or group.kind.linear else _regression
    jacobians, predicted, misfit, whitened = regress(group, means, roots, rule)
    residual = _subtract(group, group.value[:, 0], predicted) - noise.mean[:, 0]
    variance = noise.cov[:, 0, 0] + misfit
    if huber is not None or group.kind.is_heavy_tailed:
        explained = jnp.nan_to_num(total(total(each**2 for each in whitened)))
        variance /= robust_weight(residual**2 / (variance + explained), 1, noise.degrees, huber)
    jacobians = [jnp.where(jnp.isfinite(each), each, 0.0) for each in jacobians]
    target = residual + total(total(a * offsets[:, k] for k, a in enumerate(jacobians)))
    # An infinite variance silences a padding row, or a factor that is undefined here.
    variance = jnp.where(group.active & jnp.isfinite(residual + variance), variance, jnp.inf)
    jacobians = jnp.stack([*jacobians, jnp.zeros_like(jacobians[0])], axis=1)
    return Scalar(jacobians, jnp.where(jnp.isfinite(target), target, 0.0), variance)


def _predict(group: Factors, vectors: Sequence[jax.Array]) -> jax.Array:
    """The values (points, factors) at vectors (points, width, factors)."""
    at_point = functools.partial(jax.vmap(Factors.predict, in_axes=(0, -1)), group)
    return jax.vmap(at_point)(vectors)[:, :, 0]


def _subtract(group: Factors, value: jax.Array, predicted: jax.Array) -> jax.Array:
    if group.kind.residual is None:
        return value - predicted
    return jax.vmap(group.subtract)(value[:, None], predicted[:, None])[:, 0]


def _by_slot(group: Factors, points: np.ndarray, width: int) -> np.ndarray:
    """Points (count, dimensions) as (count, slots, width), padded with zeros."""
    padded = np.zeros((len(points), len(group.ends), width))
    padded[:, np.arange(width) < np.array(group.kind.sizes)[:, None]] = points
    return padded


def _tangent(group: Factors, means: Any, roots: jax.Array, rule: RuleName) -> tuple[Any, ...]:
    """Jacobians (slots, factors) by entry, the value, no misfit, and the rises over one sd."""
    slots, width, _, factors = roots.shape
    axes, shape = np.eye(slots * width).reshape(-1, slots, width), (slots * width, width, factors)
    at = [jnp.broadcast_to(mean, shape) for mean in means]
    directions = [jnp.broadcast_to(axes[:, slot, :, None], shape) for slot in range(slots)]
    values, rises = jax.jvp(functools.partial(_predict, group), (at,), (directions,))
    rises = rises.reshape(slots, width, factors)
    jacobians = [jnp.where(roots[:, k, k] > 0, rises[:, k], 0.0) for k in range(width)]
    whitened = [total(roots[:, i, k] * jacobians[i] for i in range(k, width)) for k in range(width)]
    return jacobians, values[0], 0.0, whitened


def _regression(group: Factors, means: Any, roots: jax.Array, rule: RuleName) -> tuple[Any, ...]:
    """As `_tangent`, by statistical linear regression on the whitened variables."""
    width, (points, weights) = roots.shape[1], sigma_points(rule, sum(group.kind.sizes))
    if points[0].any():  # values count from that at the centre, in case they wrap
        points, weights = np.vstack([0 * points[0], points]), np.append(0.0, weights)
    points, vectors = _by_slot(group, points, width), []
    for slot, mean in enumerate(means):
        steps = (roots[slot, :, k] * points[:, slot, k, None, None] for k in range(width))
        vectors.append(total([mean, *steps]))
    values = _predict(group, vectors)
    # XLA keeps a quotient, where it would evaluate the function anew for each formula below.
    middle, *others = values / jnp.where(group.active, 1.0, values)
    rises = [jnp.zeros_like(middle), *(_subtract(group, value, middle) for value in others)]
    shift = _combined(weights, rises)
    whitened = [_combined(weights * axis, rises) for axis in points.reshape(len(points), -1).T]
    line = [shift + _combined(point.ravel(), whitened) for point in points]
    misfit = _combined(weights, [(z - fit) ** 2 for z, fit in zip(rises, line, strict=True)])
    whitened = [jnp.stack(whitened[k::width]) for k in range(width)]
    jacobians = list(whitened)
    for k in reversed(range(width)):
        known = (-roots[:, i, k] * jacobians[i] for i in range(k + 1, width))
        jacobians[k] = total([jacobians[k], *known]) / jnp.where(
            roots[:, k, k] > 0, roots[:, k, k], jnp.inf
        )
    return jacobians, middle + shift, misfit, whitened


def _combined(factors: np.ndarray, terms: Sequence[jax.Array]) -> jax.Array:
    parts = [factor * term for factor, term in zip(factors.tolist(), terms, strict=True) if factor]
    return total(parts or [jnp.zeros_like(terms[0])])
