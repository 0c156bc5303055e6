"""Factorizing a sparse precision: to solve with it, and for exact marginal covariances."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from fgraph.flat import FlatGraph
from fgraph.inference.linear.cholesky import Cholesky
from fgraph.inference.linear.elimination import Elimination, widest_level
from fgraph.inference.linear.system import sparsity, structure
from fgraph.inference.memory import usable_bytes
from fgraph.numerics.shapes import CovTable

_SLIGHT = 1e-12
# With fewer entries, SuperLU solves about as soon, and needs no symbolic work in Python.
_LEAST_FOR_FRONTS = 200_000
# What one factorization may take.
_MOST_SECONDS, _MOST_BYTES = 30.0, 4e9
# In unknowns.
_SURELY_AFFORDABLE, _SURELY_ORDERED = 4_000, 100_000
# About the least that each entry of a factor's information comes to, in all.
_BYTES_AN_ENTRY = 40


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
    sizes, kept = _sizes(graph), graph.derived(structure)
    if not ((last := kept.elimination) and last.suits(matrix, sizes)):
        last = kept.elimination = Elimination(matrix, sizes)
    return last


def damped_solution(
    graph: FlatGraph, precision: sparse.csr_array, damping: float, vector: np.ndarray
) -> np.ndarray:
    """With `damping` times its diagonal added to a precision of the unknowns."""
    if precision.nnz < _LEAST_FOR_FRONTS:
        return solver(precision + sparse.diags_array(damping * precision.diagonal()))(vector)
    return Cholesky(elimination(graph, precision), precision, damping).solve(vector)


def is_affordable(graph: FlatGraph) -> bool:
    """Whether exact marginals are predicted to take little enough time and memory."""
    if (unknowns := graph.unknown.sum()) <= _SURELY_AFFORDABLE:
        return True
    most = min(_MOST_BYTES, usable_bytes() / 2)
    groups = map(graph.ends, range(len(graph.arrays.factors)))
    if _BYTES_AN_ENTRY * sum(len(x[0]) * (len(x) * graph.width) ** 2 for x in groups) > most:
        return False
    matrix = sparsity(graph)
    # Finding the order takes minutes where a large graph has no narrow cuts.
    if unknowns > _SURELY_ORDERED and 8 * widest_level(matrix, _sizes(graph)) ** 2 > most:
        return False
    plan = elimination(graph, matrix)
    return plan.seconds <= _MOST_SECONDS and plan.bytes <= most


def _sizes(graph: FlatGraph) -> np.ndarray:
    sizes = graph.unknown.sum(axis=1)
    return sizes[sizes > 0]


def marginal_covs(graph: FlatGraph, matrix: sparse.sparray) -> CovTable:
    """Each variable's block of the inverse of a precision of the unknowns."""
    row, first, second = np.nonzero(graph.unknown[:, :, None] & graph.unknown[:, None, :])
    place = np.cumsum(graph.unknown).reshape(graph.unknown.shape) - 1
    covs, matrix = np.zeros_like(graph.prior_cov), matrix.tocsr()
    matrix.sum_duplicates()
    factor = Cholesky(elimination(graph, matrix), matrix)
    covs[row, first, second] = factor.inverse_entries(place[row, first], place[row, second])
    return covs
