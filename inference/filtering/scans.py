"""Tuples of arrays with a row each. Chunks of one length let one program serve any log."""

from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np

from fgraph.numerics.padding import padded

T = TypeVar("T")

CHUNK = 256


def chunks(rows: T) -> Iterator[T]:
    """Zeros pad the last."""
    arrays, tree = jax.tree.flatten(rows)
    for start in range(0, len(arrays[0]), CHUNK):
        yield jax.tree.unflatten(tree, [padded(x[start : start + CHUNK], CHUNK, 0) for x in arrays])


def joined(parts: list[T]) -> T:
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def taken(rows: T, chosen: slice | np.ndarray) -> T:
    return jax.tree.map(lambda column: column[chosen], rows)
