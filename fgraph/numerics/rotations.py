"""Rotations as angles (..., 1) in the plane and as rotation vectors (..., 3) in space.

They work on NumPy and JAX arrays, and their derivatives are finite at no rotation.
"""

from typing import Any

import numpy as np

_SMALL = 1e-10


def turn(value: Any, predicted: Any) -> Any:
    """The angle from `predicted` to `value`, the short way round."""
    return (value - predicted + np.pi) % (2 * np.pi) - np.pi


def composed(first: Any, second: Any) -> Any:
    """`first`, and then `second` about the axes that it leaves. At most half a turn."""
    if first.shape[-1] == 1:
        return turn(first, -second)
    (w, v), (x, u), xp = quaternion(first), quaternion(second), namespace(first, second)
    return rotation_vector(w * x - _dot(v, u), w * u + x * v + xp.cross(v, u))


def rotated(rotation: Any, vector: Any) -> Any:
    xp = namespace(rotation, vector)
    if rotation.shape[-1] == 1:
        across = xp.stack([-vector[..., 1], vector[..., 0]], axis=-1)
        return xp.cos(rotation) * vector + xp.sin(rotation) * across
    w, v = quaternion(rotation)
    return vector + 2 * xp.cross(v, w * vector + xp.cross(v, vector))


def quaternion(rotation: Any) -> tuple[Any, Any]:
    """Its scalar part (..., 1) and its vector part."""
    xp, square = namespace(rotation), _dot(rotation, rotation)
    is_small = square < _SMALL
    angle = xp.sqrt(xp.where(is_small, 1.0, square))
    sine = xp.where(is_small, 1 / 2 - square / 48, xp.sin(angle / 2) / angle)
    return xp.where(is_small, 1 - square / 8, xp.cos(angle / 2)), sine * rotation


def rotation_vector(scalar: Any, vector: Any) -> Any:
    """Of a unit quaternion."""
    xp, square = namespace(scalar, vector), _dot(vector, vector)
    is_small, sign = square < _SMALL, xp.where(scalar < 0, -1.0, 1.0)
    sine = xp.sqrt(xp.where(is_small, 1.0, square))
    ratio = xp.where(is_small, 1 + square / 6, xp.arctan2(sine, sign * scalar) / sine)
    return 2 * sign * ratio * vector


def namespace(*arrays: Any) -> Any:
    """JAX's NumPy if any of the arrays is JAX's."""
    spaces = [each.__array_namespace__() for each in arrays]
    return next((each for each in spaces if each is not np), np)


def _dot(a: Any, b: Any) -> Any:
    return (a * b).sum(axis=-1, keepdims=True)
