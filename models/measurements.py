"""What radios measure, in 2-D and 3-D. Lengths are in any one unit, and angles in radians."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from fgraph.measurement import Measurement
from fgraph.numerics.rotations import turn

# The path-loss law has a pole at distance 0.
_NEAREST = 1e-9


def offering(**abilities: Any) -> Callable[[Callable[..., Any]], Measurement]:
    """Declare the decorated function a `Measurement` with these abilities."""
    return lambda function: Measurement(function, **abilities)


def root(square: ArrayLike) -> jax.Array:
    """A square root that is 0, with slope 0, from 0 down."""
    positive = jnp.asarray(square) > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, square, 1.0)), 0.0)


def squared_distance(a: ArrayLike, b: ArrayLike) -> jax.Array:
    gap = jnp.atleast_1d(jnp.subtract(a, b))
    # Written out, since XLA does not fuse a reduction over so short an axis.
    return sum((gap[..., k] ** 2 for k in range(1, gap.shape[-1])), start=gap[..., 0] ** 2)


def _unbiased(predicted: Any, offset: Any = 0.0, scale: Any = 1.0) -> Any:
    return (predicted - offset) / scale


@offering(implied_distance=_unbiased)
def distance(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """The distance between two positions."""
    return root(squared_distance(a, b))


@offering(implied_distance=_unbiased)
def biased_distance(
    a: ArrayLike, b: ArrayLike, offset: ArrayLike, scale: ArrayLike = 1.0
) -> jax.Array:
    """`scale * distance + offset`. Pass the two as variables to learn them, or as data."""
    return scale * distance(a, b) + offset


def path_loss(length: ArrayLike, power: ArrayLike, exponent: ArrayLike) -> jax.Array:
    return jnp.log10(jnp.maximum(length, _NEAREST)) * (-10 * exponent) + power


def length_of_loss(received: Any, power: ArrayLike, exponent: ArrayLike) -> Any:
    return 10 ** ((power - received) / (10 * exponent))


@offering(implied_distance=length_of_loss)
def rss(a: ArrayLike, b: ArrayLike, power: ArrayLike, exponent: ArrayLike) -> jax.Array:
    """Received strength in dB, from the `power` at distance 1 and the path-loss `exponent`.

    With Gaussian noise this is the log-normal channel. The two may be variables or data.
    """
    return path_loss(distance(a, b), power, exponent)


@offering(residual=turn, of_difference=True, positions=(0, 1))
def bearing(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """The direction from `a` to `b`, from the x axis toward y; in 3-D (azimuth, elevation)."""
    gap = jnp.subtract(b, a)
    if gap.shape not in ((2,), (3,)):
        raise ValueError("a bearing needs positions with 2 or 3 coordinates")
    azimuth = angle_of(gap[1], gap[0])
    if len(gap) == 2:
        return azimuth
    return jnp.stack([azimuth, angle_of(gap[2], root(gap[0] ** 2 + gap[1] ** 2))])


def angle_of(rise: jax.Array, run: jax.Array) -> jax.Array:
    return jnp.arctan2(rise, jnp.where((rise == 0) & (run == 0), 1.0, run))


@offering(positions=(0, 1, 2))
def tdoa(source: ArrayLike, a: ArrayLike, b: ArrayLike) -> jax.Array:
    """The time difference of arrival as a length: how much farther `a` is than `b`."""
    return distance(source, a) - distance(source, b)


@offering(of_difference=True, linear=True, positions=(0, 1))
def relative_position(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """`b - a`."""
    return jnp.subtract(b, a)


def level_distance(slant: ArrayLike, rise: ArrayLike) -> jax.Array:
    """The inverse of `slant_distance`."""
    return root(jnp.maximum(slant, 0) ** 2 - jnp.square(rise))


@offering(implied_distance=level_distance)
def slant_distance(a: ArrayLike, b: ArrayLike, rise: ArrayLike) -> jax.Array:
    """The distance between two places on a map whose heights differ by `rise`."""
    return root(squared_distance(a, b) + jnp.square(rise))


def _level_length_of_loss(predicted: Any, power: Any, exponent: Any, rise: Any) -> jax.Array:
    return level_distance(length_of_loss(predicted, power, exponent), rise)


@offering(implied_distance=_level_length_of_loss)
def slant_rss(
    a: ArrayLike, b: ArrayLike, power: ArrayLike, exponent: ArrayLike, rise: ArrayLike
) -> jax.Array:
    return path_loss(slant_distance(a, b, rise), power, exponent)
