"""Double precision that leaves the user's JAX settings alone."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.errors import FGraphWarning, ModelError

P = ParamSpec("P")
R = TypeVar("R")

# From here up, neighbouring float32 numbers are more than 0.005 apart.
_FLOAT32_LIMIT = 2.0**16


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with JAX's 64-bit types switched on."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def differentiable_in_float64(
    function: Callable[[jax.Array], jax.Array],
) -> Callable[[jax.Array], jax.Array]:
    """A scalar function for callers who trace in any precision. It answers in its argument's.

    Factors were traced in float64, so a float32 caller needs their gradient taken there too.
    """

    @in_float64
    def exact(point: jax.Array) -> jax.Array:
        return function(point.astype(float)).astype(point.dtype)

    guarded = jax.custom_jvp(exact)

    @guarded.defjvp
    def tangent(points: tuple[jax.Array], steps: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        value, gradient = in_float64(jax.value_and_grad(exact))(*points)
        return value, jnp.sum(gradient * steps[0])

    return guarded


def finite_array(value: Any, what: str) -> np.ndarray:
    """Copy `value` to float64, or say why `what` is no array of finite numbers."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must be a number or an array of numbers: {error}") from None
    if not np.isfinite(array).all():
        where = f" at index {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise ModelError(f"{what} is not finite{where}")
    warn_if_rounded(value, what)
    return array


def warn_if_rounded(value: Any, what: str, advice: str = "Pass NumPy float64 arrays") -> bool:
    """Warn about float32 numbers too large to have kept their decimals; true if it did."""
    if getattr(value, "dtype", None) != np.float32:
        return False
    sizes = np.abs(np.asarray(value))
    largest = sizes.max(initial=0, where=np.isfinite(sizes))
    if largest < _FLOAT32_LIMIT:
        return False
    warnings.warn(
        f"{what} is float32, which holds {largest:.7g} only to the nearest "
        f"{np.spacing(largest):.2g}. {advice}.",
        FGraphWarning,
        stacklevel=2,
    )
    return True
