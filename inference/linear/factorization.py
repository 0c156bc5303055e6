"""Factorizing a sparse precision: to solve with it, and for exact marginal covariances."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from fgraph.flat import FlatGraph
from fgraph.inference.memory import require_memory
from fgraph.numerics.shapes import CovTable
from fgraph.numerics.small import LEAST_PIVOT

_LEAST_BLOCK = 96
# A variable with this many times the usual number of neighbours would widen the band.
_HUB = 20
_SLIGHT = 1e-12


def solver(matrix: sparse.sparray) -> Callable[[np.ndarray], np.ndarray]:
    """What multiplies by the inverse of a positive definite matrix, which needs no pivoting."""
    return _factorized(matrix).solve


def log_determinant(matrix: sparse.sparray) -> float:
    """Of a positive semidefinite matrix. What it leaves free counts as held by a slight ridge."""
    ridge = sparse.diags_array(_SLIGHT * matrix.diagonal())
    return float(np.log(np.abs(_factorized(matrix + ridge).U.diagonal())).sum())


def _factorized(matrix: sparse.sparray) -> sparse_linalg.SuperLU:
    return sparse_linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)


def marginal_covs(graph: FlatGraph, matrix: sparse.sparray) -> CovTable:
    """Each variable's block of the inverse of a precision of the unknowns."""
    row, first, second = np.nonzero(graph.unknown[:, :, None] & graph.unknown[:, None, :])
    place = np.cumsum(graph.unknown).reshape(graph.unknown.shape) - 1
    covs = np.zeros_like(graph.prior_cov)
    covs[row, first, second] = inverse_entries(matrix, place[row, first], place[row, second])
    return covs


def inverse_entries(
    matrix: Any, first: Int[np.ndarray, " asked"], second: Int[np.ndarray, " asked"]
) -> Float[np.ndarray, " asked"]:
    """Entries of the inverse of a sparse positive definite matrix.

    Reordered, the matrix is block tridiagonal with a border for the hubs. The inverse then follows
    from one pass forth and one back, as in a Kalman smoother.
    """
    size, scale = matrix.shape[0], 1 / np.sqrt(matrix.diagonal())
    scaling = sparse.diags_array(scale)
    matrix = (scaling @ matrix @ scaling + LEAST_PIVOT * sparse.eye_array(size)).tocsr()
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
