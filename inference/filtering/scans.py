"""Running a compiled scan over a log in chunks of one length, so one program serves any log."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from fgraph.numerics.padding import padded

T = TypeVar("T")

CHUNK = 256


def chunks(rows: T, length: int = CHUNK) -> Iterator[T]:
    """Slices of one length of a tuple of arrays; zeros pad the last."""
    arrays, tree = jax.tree.flatten(rows)
    for start in range(0, len(arrays[0]), length):
        yield jax.tree.unflatten(
            tree, [padded(x[start : start + length], length, 0) for x in arrays]
        )


def joined(parts: list[T], rows: Any) -> T:
    """The results for the `chunks` of `rows` as one, without the padding."""
    count = len(jax.tree.leaves(rows)[0])
    return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)


def scan(run: Callable[..., tuple[Any, T]], state: Any, rows: Any, length: int = CHUNK) -> T:
    """Each row's result, where `run(state, chunk)` gives the next state and a chunk's results."""
    parts = []
    for chunk in chunks(rows, length):
        state, part = run(state, chunk)
        parts.append(part)
    return joined(parts, rows)
