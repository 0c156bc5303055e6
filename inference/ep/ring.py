"""The moments of a 2-D or 3-D Gaussian times a likelihood of the distance from the origin.

The integral runs in polar coordinates, over windows that are fitted to the integrand, so its
accuracy does not depend on how thin the ring is, how wide the Gaussian, or how far apart they lie.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.distributions import log_density
from fgraph.factors import Factors
from fgraph.inference.ep.ellipsoid import DROP, TINY, Ellipsoid, in_own_axes, other_leg
from fgraph.moments import Moments, is_gaussian, limits
from fgraph.numerics.small import total

_ANGLES = _SLICES = 16
_RADII_GAUSSIAN, _RADII_OTHER = 16, 32
_ZOOMS, _ZOOM_POINTS = 3, 16


class Ring(NamedTuple):
    """Where a likelihood of the distance has its peak, how sharp that is, and its hard limits."""

    radius: jax.Array
    width: jax.Array
    low: jax.Array
    high: jax.Array


def ring_moments(
    factor: Factors, ring: Ring, arguments: list[jax.Array], mean: jax.Array, cov: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The tilted distribution's mean, less `mean`, and its covariance."""

    def log_likelihood(radius: jax.Array) -> jax.Array:
        origin = jnp.zeros_like(arguments[0])
        return factor.log_density([origin.at[0].set(radius), origin, *arguments[2:]])

    gaussian, axes = in_own_axes(mean, cov)
    start, stop = _radial_window(jax.vmap(log_likelihood), ring, gaussian)
    assert factor.kind.noise is not None
    places, weights = legendre(_RADII_GAUSSIAN if is_gaussian(factor.kind.noise) else _RADII_OTHER)
    radius, stretch = _radius_at(ring, start + (stop - start) * places)
    summits = gaussian.summit(radius)[0]
    height = jax.vmap(log_likelihood)(radius)
    height -= jnp.max(height + gaussian.log_density(summits))
    weight = weights * radius * stretch
    # Sums about a point inside the windows lose no digits when the variances are tiny.
    about = [each[len(places) // 2] for each in summits]

    levels = []
    if len(axes) == 3:  # slices of a sphere that are equally thick have equal areas
        low, high = gaussian.last_coordinate(radius)
        places, weights = (each[:, None] for each in legendre(_SLICES))
        levels = [(low + (high - low) * places).ravel()]
        weight = (weight * weights * (high - low)).ravel()
        radius = jnp.maximum(other_leg(jnp.tile(radius, _SLICES), levels[0]), TINY)
        height = jnp.tile(height, _SLICES)
    moved, second = _over_circles(gaussian, radius, levels, weight, height, about)

    entries = range(len(axes))
    shift = total((about[i] - gaussian.mean[i] + moved[i]) * axes[i] for i in entries)
    return shift, total(
        (second[max(i, j), min(i, j)] - moved[i] * moved[j]) * jnp.outer(axes[i], axes[j])
        for i in entries
        for j in entries
    )


def _over_circles(
    gaussian: Ellipsoid,
    radius: jax.Array,
    levels: list[jax.Array],
    weight: jax.Array,
    log_weight: jax.Array,
    about: list[jax.Array],
) -> tuple[list[jax.Array], dict[tuple[int, int], jax.Array]]:
    """The first and second moments about a point, of the Gaussian on weighted circles.

    The circles lie in the plane of its first two axes or, in 3-D, at `levels` along the third.
    """
    low, high = Ellipsoid(gaussian.mean[:2], gaussian.precision[:2]).arc(radius)
    places, weights = (each[:, None] for each in legendre(_ANGLES))
    tangent = low + (high - low) * places
    shrink = 1 / (1 + tangent**2)
    x, y = radius * (2 * shrink - 1), 2 * radius * tangent * shrink
    density = _exp(log_weight + gaussian.log_density([x, y, *levels]))
    near = weight * (high - low) * weights * shrink * density
    # Each half of a circle has one peak at most, and the far half mirrors the near one's nodes.
    far = near * _exp(-2 * gaussian.precision[0] * gaussian.mean[0] * x)
    offsets = [each - centre for each, centre in zip([x, y, *levels], about, strict=True)]
    mass, far_x = near + far, -x - about[0]
    first = [near * offsets[0] + far * far_x, *(mass * each for each in offsets[1:])]
    second = {(0, 0): near * offsets[0] ** 2 + far * far_x**2}
    second |= {(i, j): first[j] * offsets[i] for i in range(1, len(about)) for j in range(i + 1)}
    sums = jnp.stack([total(each) for each in (mass, *first, *second.values())]).sum(axis=1)
    moments = list(sums[1:] / sums[0])
    return moments[: len(first)], dict(zip(second, moments[len(first) :], strict=True))


def _radial_window(
    log_likelihood: Callable[[jax.Array], jax.Array], ring: Ring, gaussian: Ellipsoid
) -> tuple[jax.Array, jax.Array]:
    """The radii that matter, as the arguments of `_radius_at`."""

    def profile(radius: jax.Array) -> jax.Array:
        return log_likelihood(radius) + gaussian.log_density(gaussian.summit(radius)[0])

    # The integrand's top is no lower than its value at the Gaussian's mean or on the ring.
    distance = jnp.sqrt(total(each**2 for each in gaussian.mean))
    at_mean, peak = log_likelihood(jnp.stack([distance, ring.radius]))
    on_ring = 0.5 * gaussian.precision[-1] * (ring.radius - distance) ** 2
    deficit = jnp.fmin(jnp.maximum(peak - at_mean, 0.0), on_ring)
    reach = jnp.sqrt(2 * (deficit + DROP) / gaussian.precision[0])
    bounds = jnp.clip(distance + jnp.array([-1.0, 1.0]) * reach, ring.low, ring.high)
    places = np.linspace(0, 1, _ZOOM_POINTS * 2 + 1)[1::2]

    def zoom(_: jax.Array, window: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        start, stop = window
        heights = profile(_radius_at(ring, start + (stop - start) * places)[0])
        matters = heights >= heights.max() - DROP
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
    return jnp.maximum(radius, TINY), grown + 1 / grown


@jax.jit
@jax.vmap
def rings(factor: Factors, noise: Moments, arguments: jax.Array) -> Ring:
    """The ring of each radial factor, from its noise's moments and its arguments."""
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
    radius, *others = jnp.maximum(distances, 0.0)
    reach = jnp.abs(jnp.stack(others[:2]) - radius).max()
    low, high = jnp.minimum(*others[2:]), jnp.maximum(*others[2:])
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


def _exp(exponent: jax.Array) -> jax.Array:
    """Weights need only seven digits, and the short exponential is several times as fast."""
    return jnp.exp(exponent.astype(jnp.float32)).astype(float)
