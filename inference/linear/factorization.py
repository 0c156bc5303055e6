"""Factorizing a sparse precision: to solve with it, and for exact marginal covariances."""

import contextlib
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

_BLOCK = 48
# Shares of the diagonal. Each is tried only if a pivot is rounding error without it.
_RIDGES = (0.0, LEAST_PIVOT, 1e-12, 1e-9, 1e-6)
_SLIGHT = 1e-12


def solver(matrix: sparse.sparray) -> Callable[[np.ndarray], np.ndarray]:
    """What multiplies by the inverse of a positive definite matrix, which needs no pivoting."""
    return _factorized(matrix).solve


def log_determinant(matrix: sparse.sparray) -> float:
    """Of a positive semidefinite matrix. What it leaves free counts as held by a slight ridge."""
    ridge = sparse.diags_array(_SLIGHT * matrix.diagonal())
    return float(np.log(np.abs(_factorized(matrix + ridge).U.diagonal())).sum())


def _factorized(matrix: sparse.sparray, order: str = "MMD_AT_PLUS_A") -> sparse_linalg.SuperLU:
    # SuperLU's defaults suit unsymmetric matrices, and take several times as long on a pose graph.
    options = {"SymmetricMode": True, "Equil": False}
    return sparse_linalg.splu(matrix.tocsc(), order, 0.0, relax=1, panel_size=4, options=options)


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

    They follow from its factor by Takahashi's recursion, from the last block of columns back to
    the first. A block needs the inverse only among the later rows that its columns reach.
    """
    size, scale = matrix.shape[0], 1 / np.sqrt(matrix.diagonal())
    scaling = sparse.diags_array(scale)
    if (factored := _in_subtrees((scaling @ matrix @ scaling).tocsr())) is None:
        return np.full(len(first), np.nan)
    place, low, pivots = factored
    column, row = np.sort([place[first], place[second]], axis=0)
    order = np.argsort(column)
    starts = np.arange(0, size, _BLOCK)
    asked = np.split(order, np.searchsorted(column[order], starts[1:]))
    fronts, children = _fronts(low, [row[each] for each in asked])
    require_memory("laplace", 8 * 4 * max(map(len, fronts)) ** 2 + 24 * low.nnz)

    entries, handed = np.zeros(len(first)), dict[int, np.ndarray]()
    for block in reversed(range(len(starts))):
        start, front, own = starts[block], fronts[block], asked[block]
        width = min(_BLOCK, size - start)
        bounds = low.indptr[start : start + width + 1]
        stored, factor = slice(bounds[0], bounds[-1]), np.zeros((len(front), width))
        at = np.searchsorted(front, low.indices[stored]), np.arange(width).repeat(np.diff(bounds))
        factor[at] = low.data[stored]
        inverse = linalg.lapack.dtrtri(factor[:width], lower=True)[0]
        gain, later = factor[width:] @ inverse, handed.pop(block, np.zeros((0, 0)))
        cross = -later @ gain
        here = inverse.T @ (inverse / pivots[start : start + width, None]) - gain.T @ cross
        whole = np.block([[here, cross.T], [cross, later]])
        entries[own] = whole[np.searchsorted(front, row[own]), column[own] - start]
        for child in children[block]:
            shared = np.searchsorted(front, fronts[child][_BLOCK:])
            handed[child] = whole[shared[:, None], shared]
    return entries * scale[first] * scale[second]


def _in_subtrees(matrix: sparse.csr_array) -> tuple[np.ndarray, Any, np.ndarray] | None:
    """Each row's place, L and D of L D L', ordered so that neighbours share their later rows."""
    size = matrix.shape[0]
    with contextlib.suppress(RuntimeError):  # SciPy's word for a singular matrix
        rough = _factorized(matrix + _RIDGES[-1] * sparse.eye_array(size))
        low = rough.L
        own = np.arange(size).repeat(np.diff(low.indptr))
        parent = np.minimum.reduceat(
            np.where(low.indices > own, low.indices, size), low.indptr[:-1]
        )
        tree = sparse.csr_array((np.ones(size), (parent, np.arange(size))), (size + 1, size + 1))
        order = np.argsort(rough.perm_c)[csgraph.depth_first_order(tree, size)[0][:0:-1]]
        matrix = matrix[order][:, order]
        for ridge in _RIDGES:
            with contextlib.suppress(RuntimeError):
                found = _factorized(matrix + ridge * sparse.eye_array(size), "NATURAL")
                pivots = found.U.diagonal()
                if pivots.min() > LEAST_PIVOT / 2 and (found.perm_r == found.perm_c).all():
                    return found.perm_c[np.argsort(order)], found.L, pivots
    return None


def _fronts(low: Any, asked: list[np.ndarray]) -> tuple[list[np.ndarray], list[list[int]]]:
    """For each block its own rows and the later ones that it needs; and the blocks that need it."""
    fronts, children = list[np.ndarray](), [list[int]() for _ in asked]
    for block, rows in enumerate(asked):
        start, stop = low.indptr[[_BLOCK * block, min(_BLOCK * (block + 1), low.shape[0])]]
        inherited = (fronts[child][_BLOCK:] for child in children[block])
        fronts.append(np.unique(np.concatenate([low.indices[start:stop], rows, *inherited])))
        if len(fronts[block]) > _BLOCK:
            children[fronts[block][_BLOCK] // _BLOCK].append(block)
    return fronts, children
