"""Double precision that leaves the user's JAX settings alone."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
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


def warn_if_rounded(value: Any, what: str) -> None:
    """Warn about float32 numbers too large to have kept their decimals."""
    if getattr(value, "dtype", None) != np.float32 or not np.size(value):
        return
    largest = np.abs(np.asarray(value)).max()
    if _FLOAT32_LIMIT <= largest < np.inf:
        warnings.warn(
            f"{what} is float32, which holds {largest:.7g} only to the nearest "
            f"{np.spacing(largest):.2g}. Pass NumPy float64 arrays, or build it inside "
            "`with jax.enable_x64():`.",
            FGraphWarning,
            stacklevel=2,
        )
