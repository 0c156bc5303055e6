"""Where a Gaussian in two or three dimensions has its mass on a circle or a sphere."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgraph.numerics.small import dot, total

# The windows end where the log density has fallen by this much.
DROP = 11.0
TINY = 1e-30


class Ellipsoid(NamedTuple):
    """A Gaussian in its own axes, the longest first, turned so that its mean is positive."""

    mean: tuple[jax.Array, ...]
    precision: tuple[jax.Array, ...]

    def log_density(self, point: Sequence[jax.Array]) -> jax.Array:
        terms = zip(point, self.mean, self.precision, strict=True)
        return -0.5 * total(precision * (at - mean) ** 2 for at, mean, precision in terms)

    def summit(self, radius: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
        """The densest point at a distance from the origin, and a precision for each axis.

        At that distance, the log density is exactly the quadratic with this top and precisions.
        """
        gaps = [each / self.precision[0] - 1 for each in self.precision]
        leads = [mean * (gap + 1) / radius for mean, gap in zip(self.mean, gaps, strict=True)]
        axes = list(zip(leads, gaps, strict=True))
        # The point is radius * lead / (k + gap). Newton's method rises to the Lagrange multiplier
        # k, but slowly where the long axis grazes the circle: a cubic bounds that case from below.
        k = jnp.full_like(radius, 1e-12)
        for lead, gap in axes[1:]:
            k = jnp.maximum(k, lead - gap)
        level = total((lead / (k + gap)) ** 2 for lead, gap in axes[1:])
        slope = total(lead**2 / (k + gap) ** 3 for lead, gap in axes[1:])
        grazing = _low_cube_root(leads[0] ** 2 / (4 * slope + TINY))
        crossing = leads[0] / jnp.sqrt(jnp.maximum(2 - 2 * level, TINY))
        k = jnp.maximum(jnp.maximum(k, leads[0]), jnp.minimum(grazing, crossing))
        for _ in range(2 * len(axes) - 1):
            square = total((lead / (k + gap)) ** 2 for lead, gap in axes)
            slope = total((lead / (k + gap)) ** 2 / (k + gap) for lead, gap in axes)
            k += jnp.maximum(jnp.sqrt(square) - 1, 0.0) * square / (slope + TINY)
        point = [lead / (k + gap) for lead, gap in axes]
        scale = radius / jnp.sqrt(jnp.maximum(total(each**2 for each in point), 1.0))
        rest = [scale * each for each in point[1:]]
        first = jnp.sqrt(jnp.maximum(radius**2 - total(each**2 for each in rest), 0.0))
        return [first, *rest], [(k + gap) * self.precision[0] for gap in gaps]

    def arc(self, radius: jax.Array) -> tuple[jax.Array, jax.Array]:
        """In 2-D, the part of the half circle `x > 0` that matters: tangents of half its angles."""
        low, high = self.last_coordinate(radius)
        return low / (radius + other_leg(radius, low)), high / (radius + other_leg(radius, high))

    def last_coordinate(self, radius: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The least and the most that matter of the last coordinate, at a distance."""
        point, precisions = self.summit(radius)
        reach = [jnp.sqrt(2 * DROP / each) for each in precisions]
        others = list(zip(point[:-1], reach[:-1], strict=True))
        nearest = total(jnp.maximum(at - step, 0.0) ** 2 for at, step in others)
        farthest = total((at + step) ** 2 for at, step in others)
        top = jnp.sqrt(jnp.maximum(radius**2 - nearest, 0.0))
        bottom = jnp.where(farthest < radius**2, jnp.sqrt(radius**2 - farthest), -top)
        return jnp.maximum(point[-1] - reach[-1], bottom), jnp.minimum(point[-1] + reach[-1], top)


def in_own_axes(mean: jax.Array, cov: jax.Array) -> tuple[Ellipsoid, list[jax.Array]]:
    """A Gaussian as an `Ellipsoid`, and the direction of each of its axes."""
    if len(mean) == 2:
        variances, axes = _planar_axes(cov)
    else:
        values, vectors = jnp.linalg.eigh(cov)
        variances, axes = list(values[::-1]), list(vectors.T[::-1])
    along = [dot(axis, mean) for axis in axes]
    precision = tuple(1 / jnp.clip(each, 1e-16 * variances[0], variances[0]) for each in variances)
    turned = [jnp.where(at < 0, -axis, axis) for at, axis in zip(along, axes, strict=True)]
    return Ellipsoid(tuple(map(jnp.abs, along)), precision), turned


def other_leg(hypotenuse: jax.Array, leg: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.maximum((hypotenuse - leg) * (hypotenuse + leg), 0.0))


def _planar_axes(cov: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
    a, b, c = cov[0, 0], cov[0, 1], cov[1, 1]
    half = (a - c) / 2
    root = jnp.sqrt(half**2 + b**2)
    long = (a + c) / 2 + root
    lead = jnp.abs(half) + root + TINY * long
    axis = jnp.where(half >= 0, jnp.stack([lead, b]), jnp.stack([b, lead]))
    axis /= jnp.sqrt(lead**2 + b**2)
    return [long, (a * c - b**2) / long], [axis, jnp.stack([-axis[1], axis[0]])]


def _low_cube_root(x: jax.Array) -> jax.Array:
    """A bound within 12% below the cube root, from a third of the exponent's bits.

    `cbrt` and `log` are library calls, which keep the whole loop around them from vectorizing.
    """
    bits = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    third = (bits.astype(jnp.float32) / 3).astype(jnp.int32) + (2 * 127 << 23) // 3
    return 0.94 * jax.lax.bitcast_convert_type(third, jnp.float32).astype(float)
