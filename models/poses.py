"""What a robot measures in its own axes, and how it drives. See `fgraph.Pose2` and `Pose3`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.models.measurements import bearing, offering
from fgraph.numerics.rotations import composed, namespace, rotated, turn
from fgraph.spaces import pose_space


def _step(value: jax.Array, predicted: jax.Array) -> jax.Array:
    return pose_space(len(value)).difference(value, predicted)


@offering(positions=(1,))
def seen_from(pose: Any, point: Any) -> jax.Array:
    """Where a landmark is in the axes of a pose: x ahead, and y to the left."""
    space = pose_space(pose.shape[-1])
    return rotated(-space.rotation(pose), point - space.position(pose))


@offering(residual=_step)
def relative_pose(a: Any, b: Any) -> jax.Array:
    """The pose `b` in the axes of `a`. Its position's noise is in those axes too."""
    space = pose_space(a.shape[-1])
    parts = [seen_from(a, space.position(b)), composed(-space.rotation(a), space.rotation(b))]
    return namespace(a, b).concatenate(parts, axis=-1)


@offering(residual=turn, positions=(1,))
def relative_bearing(pose: Any, point: Any) -> jax.Array:
    """The direction to a point from a pose's own heading; in 3-D (azimuth, elevation)."""
    return bearing(jnp.zeros_like(point), seen_from(pose, point))


@offering(residual=turn)
def heading(value: Any) -> jax.Array:
    """An `Angle`, or the heading of a `Pose2`, as a compass reads it."""
    if value.shape not in ((), (3,)):
        raise ValueError("only an Angle and a Pose2 have a heading")
    return jnp.ravel(value)[-1]


def mounted(pose: Any, lever_arm: Any) -> Any:
    """Where a point is that a pose carries at `lever_arm`, in its own axes."""
    space = pose_space(pose.shape[-1])
    return space.position(pose) + rotated(space.rotation(pose), lever_arm)


def compose(a: Any, b: Any) -> Any:
    """The pose that is `b` in the axes of `a`."""
    space = pose_space(a.shape[-1])
    parts = [mounted(a, space.position(b)), composed(space.rotation(a), space.rotation(b))]
    return namespace(a, b).concatenate(parts, axis=-1)


def unicycle(speed: Any, turn_rate: Any, duration: Any) -> Any:
    """The relative pose (..., 3) after driving an arc, which is what odometry measures."""
    length, angle = speed * duration, turn_rate * duration
    xp = jnp if any(isinstance(each, jax.Array) for each in (length, angle)) else np
    length, angle = xp.broadcast_arrays(length, angle)
    chord = length * xp.sinc(angle / (2 * np.pi))
    return xp.stack([chord * xp.cos(angle / 2), chord * xp.sin(angle / 2), angle], axis=-1)
