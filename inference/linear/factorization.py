"""Factorizing a sparse precision: to solve with it, and for exact marginal covariances."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from fgraph.flat import FlatGraph
from fgraph.inference.linear.cholesky import Cholesky
from fgraph.inference.linear.elimination import Elimination
from fgraph.numerics.shapes import CovTable

_SLIGHT = 1e-12


def solver(matrix: sparse.sparray) -> Callable[[np.ndarray], np.ndarray]:
    """What multiplies by the inverse of a positive definite matrix, which needs no pivoting."""
    return _factorized(matrix).solve


def log_determinant(matrix: sparse.sparray) -> float:
    """Of a positive semidefinite matrix. What it leaves free counts as held by a slight ridge."""
    ridge = sparse.diags_array(_SLIGHT * matrix.diagonal())
    return float(np.log(np.abs(_factorized(matrix + ridge).U.diagonal())).sum())


def _factorized(matrix: sparse.sparray) -> sparse_linalg.SuperLU:
    # SuperLU's defaults suit unsymmetric matrices, and take several times as long on a pose graph.
    options = {"SymmetricMode": True, "Equil": False}
    order = "MMD_AT_PLUS_A"
    return sparse_linalg.splu(matrix.tocsc(), order, 0.0, relax=1, panel_size=4, options=options)


def elimination(graph: FlatGraph, matrix: sparse.csr_array) -> Elimination:
    """For a precision of the unknowns. The graph keeps the last, which as a rule suits the next."""
    sizes, kept = graph.unknown.sum(axis=1), graph.derived(_kept)
    if not (kept and kept[0].suits(matrix, sizes[sizes > 0])):
        kept[:] = [Elimination(matrix, sizes[sizes > 0])]
    return kept[0]


def _kept(graph: FlatGraph) -> list[Elimination]:
    return []


def marginal_covs(graph: FlatGraph, matrix: sparse.sparray) -> CovTable:
    """Each variable's block of the inverse of a precision of the unknowns."""
    row, first, second = np.nonzero(graph.unknown[:, :, None] & graph.unknown[:, None, :])
    place = np.cumsum(graph.unknown).reshape(graph.unknown.shape) - 1
    covs, matrix = np.zeros_like(graph.prior_cov), matrix.tocsr()
    matrix.sum_duplicates()
    factor = Cholesky(elimination(graph, matrix), matrix)
    covs[row, first, second] = factor.inverse_entries(place[row, first], place[row, second])
    return covs
