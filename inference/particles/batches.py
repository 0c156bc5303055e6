"""Working in batches of a fixed size, which bounds memory and never needs a new compile."""

from collections.abc import Iterator

import numpy as np

from fgraph.numerics.padding import padded


def slices(count: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def padded_batches(items: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, int]]:
    """Batches of exactly `size` items, and how many of each are not padding."""
    size = max(size, 1)
    for part in slices(len(items), size):
        yield padded(items[part], size), part.stop - part.start


def run_starts(sorted_owners: np.ndarray, count: int) -> np.ndarray:
    return np.searchsorted(sorted_owners, np.arange(count + 1))


def add_rows(total: np.ndarray, sorted_owners: np.ndarray, values: np.ndarray) -> None:
    """`np.add.at`, which is slow for whole rows."""
    owners, starts = np.unique(sorted_owners, return_index=True)
    if len(owners):
        total[owners] += np.add.reduceat(values, starts, axis=0, dtype=float)
