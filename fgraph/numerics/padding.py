"""Padding arrays to a few lengths, so that a changed graph rarely recompiles."""

import math
from typing import Literal

import numpy as np
from jaxtyping import Bool, Shaped


def bucket(count: int) -> int:
    """The padded length for `count` rows.

    Small arrays double. Large ones, whose padding costs real time, grow by a quarter at most.
    """
    power = 1 << max(count - 1, 15).bit_length()
    step = power if power <= 512 else power // (4 if power <= 4096 else 8)
    return max(math.ceil(count / step), 1) * step


def padded(
    array: Shaped[np.ndarray, " count *entry"],
    length: int | None = None,
    fill: float | Literal["last"] = "last",
) -> Shaped[np.ndarray, " length *entry"]:
    """A copy with `length` rows, by default the bucket of its own.

    The new rows hold `fill`. Repeats of the last row are safe to evaluate wherever it is.
    """
    count = len(array)
    result = np.empty((bucket(count) if length is None else length, *array.shape[1:]), array.dtype)
    result[:count], result[count:] = array, array[-1] if fill == "last" else fill
    return result


def active_rows(count: int) -> Bool[np.ndarray, " length"]:
    """Which rows of a bucket are not padding."""
    return np.arange(bucket(count)) < count
