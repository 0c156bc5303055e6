"""Tuples of arrays with a row each. Chunks of one length let one program serve any log."""

from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np

from fgraph.numerics.padding import padded

T = TypeVar("T")

CHUNK = 256


def chunks(rows: T, length: int = CHUNK) -> Iterator[T]:
    """Zeros pad the last."""
    arrays, tree = jax.tree.flatten(rows)
    for start in range(0, len(arrays[0]), length):
        parts = [padded(each[start : start + length], length, 0) for each in arrays]
        yield jax.tree.unflatten(tree, parts)


def joined(parts: list[T]) -> T:
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def taken(rows: T, chosen: slice | np.ndarray) -> T:
    return jax.tree.map(lambda column: column[chosen], rows)
