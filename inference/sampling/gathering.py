"""Reading rows of a table (rows, width, replicas), with gradients that hardly scatter.

On a CPU, XLA makes a loop of each scatter, which is slow to compile and to run.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from fgraph.factors import add_rows, take_rows
from fgraph.numerics.padding import bucket
from fgraph.numerics.shapes import RowMask
from fgraph.numerics.small import total

_RUN, _LEAST_RUNS = 8, 64


class Runs(NamedTuple):
    """The reads of one size, sorted by their row and cut into runs. Padding points past the end."""

    reads: Int[Array, "run runs"]
    rows: Int[Array, " runs"]


def runs_of(reads: Sequence[np.ndarray], sizes: Sequence[int], free: RowMask) -> dict[int, Runs]:
    """What `gathered` needs for these arrays of rows. A read of row -1 gets no gradient."""
    found = {}
    for size in sorted(set(sizes)):
        rows = np.concatenate([x for x, own in zip(reads, sizes, strict=True) if own == size])
        order = np.flatnonzero((rows >= 0) & free[rows])
        order = order[np.argsort(rows[order], kind="stable")]
        rank = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
        run = np.cumsum(rank % _RUN == 0) - 1
        count = bucket(max(int(run.max(initial=0)) + 1, _LEAST_RUNS))
        places, owners = np.full((_RUN, count), len(rows), np.int32), np.zeros(count, np.int32)
        places[rank % _RUN, run], owners[run] = order, rows[order]
        found[size] = Runs(places, owners)
    return found


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def gathered(
    sizes: tuple[int, ...], table: jax.Array, reads: list[jax.Array], runs: dict[int, Runs]
) -> list[jax.Array]:
    """For each array of rows, their first `size` entries."""
    return [take_rows(table[:, :size], rows) for rows, size in zip(reads, sizes, strict=True)]


def _gathered_forward(sizes: Any, table: jax.Array, reads: Any, runs: Any) -> Any:
    return gathered.fun(sizes, table, reads, runs), (table, runs)


def _gathered_backward(sizes: Any, kept: Any, cotangents: list[jax.Array]) -> Any:
    (table, runs), parts = kept, []
    for size, (reads, rows) in runs.items():
        zero = jnp.zeros_like(table[:, :size])
        own = (x for x, each in zip(cotangents, sizes, strict=True) if each == size)
        terms = jnp.concatenate([*own, zero[:1]])
        sums = add_rows(zero, rows, total(take_rows(terms, each) for each in reads))
        parts.append(jnp.pad(sums, [(0, 0), (0, table.shape[1] - size), (0, 0)]))
    return total(parts), None, None


gathered.defvjp(_gathered_forward, _gathered_backward)


@jax.custom_vjp
def rearranged(table: jax.Array, rows: jax.Array, places: jax.Array) -> jax.Array:
    """`table[rows]`, with zeros for -1. `places` has each row's one place in `rows`, or -1."""
    return jnp.where(rows[:, None, None] < 0, 0.0, take_rows(table, jnp.maximum(rows, 0)))


rearranged.defvjp(
    lambda table, rows, places: (rearranged.fun(table, rows, places), (places, rows)),
    lambda back, cotangent: (rearranged.fun(cotangent, *back), None, None),
)
