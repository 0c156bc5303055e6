"""A multifrontal Cholesky factor on LAPACK, and the diagonal blocks of its inverse."""

import functools
from typing import Any

import numpy as np
import threadpoolctl
from jaxtyping import Float, Int
from scipy import sparse
from scipy.linalg import blas, lapack

from fgraph.inference.linear.elimination import Elimination
from fgraph.inference.memory import require_memory
from fgraph.inference.ordering import places_in
from fgraph.numerics.small import LEAST_PIVOT

# Shares of the diagonal. Each is tried only if a pivot is rounding error without it.
_RIDGES = (0.0, LEAST_PIVOT, 1e-12, 1e-9, 1e-6)
# In bytes: less is not worth reading the machine's limits for.
_SURELY_FITS = 1e8


class Cholesky:
    """Of a matrix plus `damping` times its diagonal. If it has no factor, every answer is NaN."""

    def __init__(self, plan: Elimination, matrix: sparse.csr_array, damping: float = 0.0) -> None:
        if plan.bytes > _SURELY_FITS:
            require_memory("laplace", plan.bytes)
        self._plan, diagonal = plan, matrix.diagonal()[plan.order]
        self._panels: list[tuple[np.ndarray, np.ndarray]] = []
        for ridge in _RIDGES if np.isfinite(matrix.data).all() else ():
            with _one_thread():
                self._panels = _panels(plan, matrix.data, diagonal, damping + ridge)
            if self._panels:
                break

    def solve(self, vector: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, " unknowns"]:
        if not self._panels:
            return np.full_like(vector, np.nan)
        x, steps = vector[self._plan.order], list(zip(self._plan.fronts, self._panels, strict=True))
        with _one_thread():
            for (own, later, _), (top, below) in steps:
                x[own] = blas.dtrsv(top, x[own], lower=True)
                x[later] -= below @ x[own]
            for (own, later, _), (top, below) in reversed(steps):
                x[own] = blas.dtrsv(top, x[own] - x[later] @ below, lower=True, trans=True)
        return x[places_in(self._plan.order)]

    def inverse_entries(
        self, first: Int[np.ndarray, " asked"], second: Int[np.ndarray, " asked"]
    ) -> Float[np.ndarray, " asked"]:
        """Entries of the inverse, each between two unknowns of one variable.

        They follow by Takahashi's recursion, from the last front back to the first. A front needs
        the inverse only among its later rows, which its parent hands down.
        """
        plan, entries = self._plan, np.full(len(first), np.nan)
        column, row = np.sort(places_in(plan.order)[np.array([first, second])], axis=0)
        order = np.argsort(column)
        bounds = np.searchsorted(column[order], [0, *(front.own.stop for front in plan.fronts)])
        handed: dict[int, np.ndarray] = {}
        with _one_thread():
            for index in reversed(range(len(self._panels))):
                (own, later, children), (top, below) = plan.fronts[index], self._panels[index]
                inverse = lapack.dtrtri(top, lower=True)[0]
                here = inverse.T @ inverse
                if len(later):
                    gain, rest = below @ inverse, handed.pop(index)
                    cross = -(rest @ gain)
                    here -= gain.T @ cross
                asked = order[bounds[index] : bounds[index + 1]]
                entries[asked] = here[row[asked] - own.start, column[asked] - own.start]
                if children and len(later):
                    here = _symmetric(here, cross, rest)
                for child in children:
                    shared = plan.in_parent[child]
                    handed[child] = here.take(shared, axis=0).take(shared, axis=1)
        return entries


def _panels(
    plan: Elimination, data: np.ndarray, diagonal: np.ndarray, damping: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The factor's own and later rows in each front; none if a pivot is rounding error.

    Only lower triangles count, and all matrices are stored by columns, as LAPACK takes them.
    """
    panels, updates = [], dict[int, np.ndarray]()
    added, least = damping * diagonal, np.sqrt(np.abs(diagonal) * (LEAST_PIVOT / 2))
    for index, (own, later, children) in enumerate(plan.fronts):
        width, (stored, places) = own.stop - own.start, plan.entries[index]
        rows = width + len(later)
        flat = np.zeros(rows * rows)
        flat[places] = data[stored]
        flat[: width * (rows + 1) : rows + 1] += added[own]
        for child in children:
            shared = plan.in_parent[child]
            np.add.at(flat, (rows * shared[:, None] + shared).ravel(), updates.pop(child).T.ravel())
        front = flat.reshape(rows, rows).T
        top, failed = lapack.dpotrf(front[:width, :width], lower=True)
        if failed or not (top.diagonal() > least[own]).all():
            return []
        below = np.zeros((0, width))
        if len(later):
            below = blas.dtrsm(1.0, top, front[width:, :width], side=1, lower=True, trans_a=1)
            updates[index] = blas.dsyrk(-1.0, below, 1.0, front[width:, width:], lower=True)
        panels.append((top, below))
    return panels


def _symmetric(first: np.ndarray, cross: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As `np.block`, which takes longer to read its arguments than to copy small ones."""
    width, whole = len(first), np.empty((len(first) + len(second),) * 2)
    whole[:width, :width], whole[width:, width:] = first, second
    whole[width:, :width], whole[:width, width:] = cross, cross.T
    return whole


def _one_thread() -> Any:
    """Most fronts are small. On a busy machine, waking threads for each takes 20 times as long."""
    return _libraries().limit(limits=1)


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
