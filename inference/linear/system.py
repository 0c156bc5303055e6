"""A whole graph's linearization, as sparse matrices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import sparse

from fgraph.factors import Factors
from fgraph.flat import FlatGraph
from fgraph.inference.linear.linearization import Around, Quadratic, information_of, linearized
from fgraph.moments import Moments
from fgraph.numerics import small
from fgraph.numerics.compiling import quick_jit
from fgraph.numerics.shapes import Table


class NormalEquations(NamedTuple):
    """The Gauss-Newton step solves `precision @ step = information_vector`, over the unknowns."""

    precision: sparse.csr_array
    information_vector: Float[np.ndarray, " unknowns"]


def whitened_jacobian(graph: FlatGraph, table: Table, group: int) -> sparse.csr_array:
    """J with a column for each entry of `table`, so that J'J is the group's information."""
    blocks = _information(graph, table, group)[:, :, :-1]
    values, axes = np.linalg.eigh(blocks)
    values = np.where(values > 1e-12 * values[:, -1:], values, 0.0)
    rows = (axes * np.sqrt(values)[:, None]).mT
    columns = np.broadcast_to(_columns(graph, graph.ends(group))[:, None], rows.shape)
    starts = rows.shape[2] * np.arange(rows.shape[0] * rows.shape[1] + 1)
    return sparse.csr_array((rows.ravel(), columns.ravel(), starts), (len(starts) - 1, table.size))


def normal_equations(graph: FlatGraph, table: Table) -> NormalEquations:
    """Of the priors and all factors, linearized at `table`."""
    (rows, width), moving = table.shape, np.asarray(graph.unknown.any(axis=1))
    prior = np.asarray(information_of(graph.prior_mean - table, graph.prior_cov))
    parts = [(prior, np.arange(rows)[:, None])]
    for index, group in enumerate(graph.arrays.factors):
        ends = np.column_stack(graph.ends(index))
        used = np.asarray(group.active)[: len(ends)] & moving[ends].any(axis=1)
        if used.any():
            parts.append((_information(graph, table, index)[used], ends[used]))
    # Summing a block for each pair of rows is several times as quick as summing entries.
    vector, pairs, blocks = np.zeros(table.size), [], []
    for information, ends in parts:
        count, slots = ends.shape
        columns = _columns(graph, list(ends.T)).ravel()
        vector += np.bincount(columns, information[:, :, -1].ravel(), table.size)
        pairs.append((ends[:, :, None].astype(np.int64) * rows + ends[:, None]).ravel())
        by_slot = information[:, :, :-1].reshape(count, slots, width, slots, width)
        blocks.append(by_slot.swapaxes(2, 3).reshape(-1, width * width))
    pair, place = np.unique(np.concatenate(pairs), return_inverse=True)
    adding = sparse.csc_array((np.ones(len(place)), place, np.arange(len(place) + 1)))
    sums = (adding @ np.concatenate(blocks)).reshape(-1, width, width)
    starts = np.searchsorted(pair, rows * np.arange(rows + 1))
    indices = (each.astype(np.int32) for each in (pair % rows, starts))
    matrix = sparse.bsr_array((sums, *indices), (table.size, table.size)).tocsr()
    matrix.eliminate_zeros()
    unknown = np.flatnonzero(graph.unknown)
    return NormalEquations(matrix[unknown][:, unknown], vector[unknown])


def _columns(graph: FlatGraph, ends: Sequence[np.ndarray]) -> np.ndarray:
    return np.hstack([end[:, None] * graph.width + np.arange(graph.width) for end in ends])


def _information(graph: FlatGraph, table: Table, group: int) -> np.ndarray:
    blocks = _blocks(graph.arrays.factors[group], graph.noise_moments[group], table, graph.unknown)
    return np.asarray(blocks)[: len(graph.factor_numbers(group))]


@quick_jit
def _blocks(
    group: Factors, noise: Moments | None, table: jax.Array, unknown: jax.Array
) -> jax.Array:
    """Each factor's information about a step from `table`, over all of its slots."""

    def of_row(factor: Factors, noise: Moments | None, at: Any, unknown: Any) -> jax.Array:
        # A variance too small to matter tells the unknown entries from the constants.
        slots = [Around(x, 0 * x, jnp.diag(1e-200 * u)) for x, u in zip(at, unknown, strict=True)]
        stand_in = linearized(factor, noise, slots, "taylor")
        if isinstance(stand_in, Quadratic):
            return stand_in.information
        jacobian = jnp.hstack(stand_in.jacobians)
        wanted = jnp.column_stack([jacobian, stand_in.target])
        return small.matmul(jacobian.T, small.solve(stand_in.cov, wanted))

    return jax.vmap(of_row)(group, noise, group.gather(table), group.gather(unknown))
