"""A whole graph's linearization as sparse matrices, and marginal covariances from them."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from fgraph.factors import Factors
from fgraph.flat import FlatGraph
from fgraph.inference.gaussian.linearization import Around, Quadratic, linearized
from fgraph.inference.gaussian.sweeps import information_of
from fgraph.inference.memory import require_memory
from fgraph.moments import Moments
from fgraph.numerics import small
from fgraph.numerics.compiling import quick_jit

_LEAST_BLOCK = 96
# A variable with this many times the usual number of neighbours would widen the band.
_HUB = 20


def whitened_jacobian(graph: FlatGraph, table: np.ndarray, group: int) -> sparse.csr_array:
    """J with a column for each entry of `table`, so that J'J is the group's information."""
    blocks = _information(graph, table, group)[:, :, :-1]
    values, axes = np.linalg.eigh(blocks)
    values = np.where(values > 1e-12 * values[:, -1:], values, 0.0)
    rows = (axes * np.sqrt(values)[:, None]).mT
    columns = np.broadcast_to(_columns(graph, graph.ends(group))[:, None], rows.shape)
    starts = rows.shape[2] * np.arange(rows.shape[0] * rows.shape[1] + 1)
    return sparse.csr_array((rows.ravel(), columns.ravel(), starts), (len(starts) - 1, table.size))


def normal_equations(graph: FlatGraph, table: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The Gauss-Newton precision and gradient at `table`, over the unknown entries."""
    prior = np.asarray(information_of(graph.prior_mean - table, graph.prior_cov))
    parts = [(prior, _columns(graph, [np.arange(len(table))]))]
    for group in range(len(graph.arrays.factors)):
        parts.append((_information(graph, table, group), _columns(graph, graph.ends(group))))
    matrix, gradient = sparse.csr_array((table.size, table.size)), np.zeros(table.size)
    for blocks, columns in parts:
        at = (each.ravel() for each in np.broadcast_arrays(columns[:, :, None], columns[:, None]))
        matrix += sparse.coo_array((blocks[:, :, :-1].ravel(), tuple(at)), matrix.shape).tocsr()
        gradient += np.bincount(columns.ravel(), blocks[:, :, -1].ravel(), table.size)
    unknown = np.flatnonzero(graph.unknown)
    return matrix[unknown][:, unknown], gradient[unknown]


def information_matrix(graph: FlatGraph, table: np.ndarray) -> sparse.csr_array:
    """The Gauss-Newton precision at `table`, priors included, over the unknown entries."""
    return normal_equations(graph, table)[0]


def marginal_covs(graph: FlatGraph, matrix: sparse.sparray) -> np.ndarray:
    """Each variable's block (rows, width, width) of the inverse of a precision of the unknowns."""
    row, first, second = np.nonzero(graph.unknown[:, :, None] & graph.unknown[:, None, :])
    place = np.cumsum(graph.unknown).reshape(graph.unknown.shape) - 1
    covs = np.zeros_like(graph.prior_cov)
    covs[row, first, second] = inverse_entries(matrix, place[row, first], place[row, second])
    return covs


def inverse_entries(matrix: Any, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Entries of the inverse of a sparse positive definite matrix.

    Reordered, the matrix is block tridiagonal with a border for the hubs. The inverse then follows
    from one pass forth and one back, as in a Kalman smoother.
    """
    size, scale = matrix.shape[0], 1 / np.sqrt(matrix.diagonal())
    scaling = sparse.diags_array(scale)
    matrix = (scaling @ matrix @ scaling + 1e-14 * sparse.eye_array(size)).tocsr()
    pattern = abs(matrix) + sparse.csr_array((np.ones(len(first)), (first, second)), matrix.shape)
    degree = np.diff(pattern.indptr)
    is_hub = degree > _HUB * np.median(degree)
    hubs, rest = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    rest = rest[csgraph.reverse_cuthill_mckee(pattern[rest][:, rest], symmetric_mode=True)]
    edges = _block_edges(pattern[rest][:, rest])
    require_memory("laplace", 8 * (3 * np.square(np.diff(edges)).sum() + 3 * size * len(hubs)))
    place = np.full(size, -1)
    place[rest] = np.arange(len(rest))
    low, high = np.minimum(place[first], place[second]), np.maximum(place[first], place[second])
    border = matrix[rest][:, hubs].toarray()
    entries, solved = _banded_inverse(matrix[rest][:, rest], edges, low, high, border)
    if len(hubs):
        reach = np.zeros((size, len(hubs)))
        reach[rest], reach[hubs] = -solved, np.eye(len(hubs))
        through = reach @ linalg.inv(matrix[hubs][:, hubs].toarray() - border.T @ solved)
        entries += np.einsum("nh,nh->n", through[first], reach[second])
    return entries * scale[first] * scale[second]


def _block_edges(pattern: sparse.csr_array) -> np.ndarray:
    """Cuts such that each block touches only the two beside it."""
    size = pattern.shape[0]
    reach = np.maximum.accumulate(np.maximum.reduceat(pattern.indices, pattern.indptr[:-1]))
    edges = [0, min(_LEAST_BLOCK, size)]
    while edges[-1] < size:
        edges.append(min(max(reach[edges[-1] - 1] + 1, edges[-1] + _LEAST_BLOCK), size))
    return np.array(edges)


def _banded_inverse(
    matrix: sparse.csr_array,
    edges: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    right: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse's entries (0 where `low` is -1), and the inverse times `right`."""
    spans = [slice(*each) for each in zip(edges, [*edges[1:], edges[-1]], strict=True)]
    steps, carried, right = [], 0.0, right.copy()
    for here, following in itertools.pairwise(spans):
        inverse = _inverse(matrix[here, here].toarray() - carried)
        coupling = matrix[following, here]
        gain = (coupling @ inverse).T
        carried = coupling @ gain
        right[following] -= gain.T @ right[here]
        steps.append((here, following, inverse, gain))
    order = np.argsort(low)
    entries, later, sorted_low = np.zeros(len(low)), np.zeros((0, 0)), low[order]
    for here, following, inverse, gain in reversed(steps):
        cross = -gain @ later
        later = inverse - cross @ gain.T
        right[here] = inverse @ right[here] - gain @ right[following]
        asked = order[slice(*np.searchsorted(sorted_low, [here.start, here.stop]))]
        entries[asked] = np.hstack([later, cross])[
            low[asked] - here.start, high[asked] - here.start
        ]
    return entries, right


def _inverse(matrix: np.ndarray) -> np.ndarray:
    for ridge in (0.0, 1e-12, 1e-9, 1e-6):  # the diagonal is about 1
        low, failed = linalg.lapack.dpotrf(matrix + ridge * np.eye(len(matrix)), lower=True)
        if not failed:
            half = linalg.lapack.dpotri(low, lower=True)[0]
            return half + np.tril(half, -1).T
    return np.full_like(matrix, np.nan)


def _columns(graph: FlatGraph, ends: Sequence[np.ndarray]) -> np.ndarray:
    return np.hstack([end[:, None] * graph.width + np.arange(graph.width) for end in ends])


def _information(graph: FlatGraph, table: np.ndarray, group: int) -> np.ndarray:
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
        slope = jnp.hstack(stand_in.slopes)
        wanted = jnp.column_stack([slope, stand_in.target])
        return small.matmul(slope.T, small.solve(stand_in.cov, wanted))

    return jax.vmap(of_row)(group, noise, group.gather(table), group.gather(unknown))
