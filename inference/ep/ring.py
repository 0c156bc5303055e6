"""The moments of a Gaussian in the plane times a likelihood of the distance from the origin.

The integral runs in polar coordinates, over windows that are fitted to the integrand, so its
accuracy does not depend on how thin the ring is, how wide the Gaussian, or how far apart they lie.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgraph._distributions import log_density
from fgraph._moments import Moments, is_gaussian, limits
from fgraph.factors import Factors

# The windows end where the log of the integrand has fallen by this much.
_DROP = 11.0
_ANGLES = 16
_RADII_GAUSSIAN, _RADII_OTHER = 16, 32
_ZOOMS, _ZOOM_POINTS = 3, 16
_TINY = 1e-30


class Ring(NamedTuple):
    """Where a likelihood of the distance has its peak, how sharp that is, and its hard limits."""

    radius: jax.Array
    width: jax.Array
    low: jax.Array
    high: jax.Array


class _Ellipse(NamedTuple):
    """A Gaussian in its own axes, turned so that `x` is the long one and the mean is positive."""

    x: jax.Array
    y: jax.Array
    x_precision: jax.Array
    y_precision: jax.Array

    def log_density(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return -0.5 * (self.x_precision * (x - self.x) ** 2 + self.y_precision * (y - self.y) ** 2)

    def summit(self, radius: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The densest point of a circle, and the precision along `x` that holds there."""
        gap = self.y_precision / self.x_precision - 1
        pull_x, pull_y = self.x / radius, self.y * (gap + 1) / radius
        # The point is radius * (pull_x / k, pull_y / (k + gap)). Newton's method rises to k, but
        # slowly where the long axis grazes the circle; a cubic gives a lower bound for that case.
        k = jnp.maximum(pull_y - gap, 1e-12)
        level = (pull_y / (k + gap)) ** 2
        grazing = _low_cube_root(pull_x**2 * (k + gap) / (4 * level + _TINY))
        crossing = pull_x / jnp.sqrt(jnp.maximum(2 - 2 * level, _TINY))
        k = jnp.maximum(jnp.maximum(k, pull_x), jnp.minimum(grazing, crossing))
        for _ in range(3):
            soft, stiff = 1 / k, 1 / (k + gap)
            xx, yy = (pull_x * soft) ** 2, (pull_y * stiff) ** 2
            excess = jnp.maximum(jnp.sqrt(xx + yy) - 1, 0.0)
            k += excess * (xx + yy) / (xx * soft + yy * stiff + _TINY)
        x, y = pull_x / k, pull_y / (k + gap)
        y *= radius / jnp.maximum(jnp.sqrt(x**2 + y**2), 1.0)
        return _other_leg(radius, y), y, k * self.x_precision

    def arc(self, radius: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The part of the half circle `x > 0` that matters, as tangents of half the angle."""
        x, y, stiffness = self.summit(radius)
        # On the circle, the log density falls from the summit by exactly this quadratic.
        x_reach = jnp.sqrt(2 * _DROP / stiffness)
        y_reach = jnp.sqrt(2 * _DROP / (stiffness + self.y_precision - self.x_precision))
        top = _other_leg(radius, jnp.maximum(x - x_reach, 0.0))
        bottom = jnp.where(x + x_reach < radius, _other_leg(radius, x + x_reach), -top)
        low, high = jnp.maximum(y - y_reach, bottom), jnp.minimum(y + y_reach, top)
        return low / (radius + _other_leg(radius, low)), high / (radius + _other_leg(radius, high))


def ring_moments(
    factor: Factors, ring: Ring, arguments: list[jax.Array], mean: jax.Array, cov: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The tilted distribution's mean, less `mean`, and its covariance."""

    def log_likelihood(radius: jax.Array) -> jax.Array:
        origin = jnp.zeros_like(arguments[0])
        return factor.log_density([origin.at[0].set(radius), origin, *arguments[2:]])

    ellipse, long_axis, short_axis = _own_axes(mean, cov)
    start, stop = _radial_window(jax.vmap(log_likelihood), ring, ellipse)
    assert factor.kind.noise is not None
    places, weights = legendre(_RADII_GAUSSIAN if is_gaussian(factor.kind.noise) else _RADII_OTHER)
    radius, stretch = _radius_at(ring, start + (stop - start) * places)
    summit_x, summit_y, _ = ellipse.summit(radius)
    height = jax.vmap(log_likelihood)(radius)
    height -= jnp.max(height + ellipse.log_density(summit_x, summit_y))
    low, high = ellipse.arc(radius)
    weight = weights * radius * stretch * (high - low)
    # Sums about a point inside the windows lose no digits when the variances are tiny.
    about_x, about_y = summit_x[len(places) // 2], summit_y[len(places) // 2]

    places, weights = legendre(_ANGLES)
    tangent = low + (high - low) * places[:, None]
    shrink = 1 / (1 + tangent**2)
    x, y = radius * (2 * shrink - 1), 2 * radius * tangent * shrink
    near = weight * weights[:, None] * shrink * _exp(height + ellipse.log_density(x, y))
    far = near * _exp(-2 * ellipse.x_precision * ellipse.x * x)  # the other half of the circle
    near_x, far_x, y = x - about_x, -x - about_x, y - about_y
    mass, x_mass = near + far, near * near_x + far * far_x
    terms = (mass, x_mass, mass * y, near * near_x**2 + far * far_x**2, x_mass * y, mass * y**2)
    total, *sums = (each.sum() for each in terms)
    x, y, xx, xy, yy = (each / total for each in sums)

    cross = (xy - x * y) * jnp.outer(long_axis, short_axis)
    tilted = (xx - x**2) * jnp.outer(long_axis, long_axis) + cross + cross.T
    tilted += (yy - y**2) * jnp.outer(short_axis, short_axis)
    return (about_x - ellipse.x + x) * long_axis + (about_y - ellipse.y + y) * short_axis, tilted


def _own_axes(mean: jax.Array, cov: jax.Array) -> tuple[_Ellipse, jax.Array, jax.Array]:
    trace = cov[0, 0] + cov[1, 1]
    a, b, c = cov[0, 0] / trace, cov[0, 1] / trace, cov[1, 1] / trace
    half = (a - c) / 2
    root = jnp.sqrt(half**2 + b**2)
    long = 0.5 + root
    short = jnp.clip((a * c - b**2) / long, 1e-16, long)
    lead = jnp.abs(half) + root + _TINY
    axis = jnp.where(half >= 0, jnp.stack([lead, b]), jnp.stack([b, lead]))
    axis /= jnp.sqrt(lead**2 + b**2)
    axes = axis, jnp.stack([-axis[1], axis[0]])
    x, y = (each[0] * mean[0] + each[1] * mean[1] for each in axes)
    ellipse = _Ellipse(jnp.abs(x), jnp.abs(y), 1 / (long * trace), 1 / (short * trace))
    return ellipse, jnp.where(x < 0, -axes[0], axes[0]), jnp.where(y < 0, -axes[1], axes[1])


def _radial_window(
    log_likelihood: Callable[[jax.Array], jax.Array], ring: Ring, ellipse: _Ellipse
) -> tuple[jax.Array, jax.Array]:
    """The radii that matter, as the arguments of `_radius_at`."""

    def profile(radius: jax.Array) -> jax.Array:
        return log_likelihood(radius) + ellipse.log_density(*ellipse.summit(radius)[:2])

    # The integrand's top is no lower than its value at the Gaussian's mean or on the ring.
    distance = jnp.sqrt(ellipse.x**2 + ellipse.y**2)
    at_mean, peak = log_likelihood(jnp.stack([distance, ring.radius]))
    on_ring = 0.5 * ellipse.y_precision * (ring.radius - distance) ** 2
    deficit = jnp.fmin(jnp.maximum(peak - at_mean, 0.0), on_ring)
    reach = jnp.sqrt(2 * (deficit + _DROP) / ellipse.x_precision)
    bounds = jnp.clip(distance + jnp.array([-1.0, 1.0]) * reach, ring.low, ring.high)
    places = np.linspace(0, 1, _ZOOM_POINTS * 2 + 1)[1::2]

    def zoom(_: jax.Array, window: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        start, stop = window
        heights = profile(_radius_at(ring, start + (stop - start) * places)[0])
        matters = heights >= heights.max() - _DROP
        first = jnp.maximum(jnp.where(matters, places, 1.0).min() - 1 / _ZOOM_POINTS, 0.0)
        last = jnp.minimum(jnp.where(matters, places, 0.0).max() + 1 / _ZOOM_POINTS, 1.0)
        return start + (stop - start) * first, start + (stop - start) * last

    window = tuple(jnp.arcsinh((bounds - ring.radius) / ring.width))
    start, stop = jax.lax.fori_loop(0, _ZOOMS, zoom, window)
    return start, stop


def _radius_at(ring: Ring, place: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A radius and its slope. Even steps are dense at the ring's peak and sparse in its tails."""
    grown = jnp.exp(place)
    radius = ring.radius + 0.5 * ring.width * (grown - 1 / grown)
    return jnp.maximum(radius, _TINY), grown + 1 / grown


@jax.jit
def rings(group: Factors, noise: Moments, arguments: jax.Array) -> Ring:
    """The ring of each radial factor, from its noise's moments and its arguments."""
    return jax.vmap(_ring)(group, noise, arguments)


def _ring(factor: Factors, noise: Moments, arguments: jax.Array) -> Ring:
    shape, mode, sd = factor.kind.value_shape, noise.mean[0], jnp.sqrt(noise.cov[0, 0])
    width = 2 * sd
    assert factor.kind.noise is not None
    if not is_gaussian(factor.kind.noise):
        density = jax.vmap(lambda error: log_density(factor.noise(), error.reshape(shape)))
        mode, width = _peak(density, mode, sd)
    least, most = (each[0] for each in limits(factor.noise(), shape))
    errors = jnp.stack([mode, mode - width, mode + width, least, most])
    distances = jax.vmap(lambda error: factor.implied_distance(error, list(arguments)))(
        factor.value[0] - jnp.clip(errors, -1e100, 1e100)
    )
    radius, *distances = jnp.maximum(distances, 0.0)
    reach = jnp.abs(jnp.stack(distances[:2]) - radius).max()
    low, high = jnp.minimum(*distances[2:]), jnp.maximum(*distances[2:])
    is_limited = (jnp.isfinite(least) | jnp.isfinite(most)) & (low < high)
    low, high = jnp.where(is_limited, low, 0.0), jnp.where(is_limited, high, jnp.inf)
    return Ring(radius, jnp.where(reach > 1e-6 * width, reach, width), low, high)


def _peak(
    density: Callable[[jax.Array], jax.Array], centre: jax.Array, sd: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A noise's mode, and how far from it the log density falls by 2 on its steeper side."""

    def closer(step: jax.Array, best: jax.Array) -> jax.Array:
        tried = best + sd * 0.25**step * np.array([0, -1, 1, -2, 2, -3, 3, -4, 4]) / 2
        return tried[jnp.nan_to_num(density(tried), nan=-jnp.inf).argmax()]

    mode = jax.lax.fori_loop(0, 8, closer, centre)
    offsets = 2 * sd * np.append(0, np.outer([-1, 1], 0.5 ** np.arange(12)))
    heights = density(mode + offsets)
    fallen = jnp.isfinite(heights) & (heights < heights[0] - 2)
    return mode, jnp.where(fallen, jnp.abs(offsets), 2 * sd).min()


def legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre places from 0 to 1, and their weights."""
    places, weights = np.polynomial.legendre.leggauss(count)
    return (places + 1) / 2, weights


def _other_leg(hypotenuse: jax.Array, leg: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.maximum((hypotenuse - leg) * (hypotenuse + leg), 0.0))


def _low_cube_root(x: jax.Array) -> jax.Array:
    """A bound within 12% below the cube root, from a third of the exponent's bits.

    `cbrt` and `log` are library calls, which keep the whole loop around them from vectorizing.
    """
    bits = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    third = (bits.astype(jnp.float32) / 3).astype(jnp.int32) + (2 * 127 << 23) // 3
    return 0.94 * jax.lax.bitcast_convert_type(third, jnp.float32).astype(float)


def _exp(exponent: jax.Array) -> jax.Array:
    """Weights need only seven digits, and the short exponential is several times as fast."""
    return jnp.exp(exponent.astype(jnp.float32)).astype(float)
