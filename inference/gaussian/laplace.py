"""One joint Gaussian at the posterior's peak, as nonlinear least-squares libraries give it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from fgraph.factors import Factors
from fgraph.flat import FlatGraph
from fgraph.inference.backend import Beliefs
from fgraph.inference.gaussian.engine import GaussianBackend
from fgraph.inference.gaussian.information import (
    information_matrix,
    marginal_covs,
    normal_equations,
)
from fgraph.inference.gaussian.sweeps import information_of
from fgraph.inference.geometry.layout import starting_beliefs
from fgraph.moments import Moments
from fgraph.numerics import small

_MOST_TRIES = 12
_LEAST_DAMPING = 1e-15


class Descent(NamedTuple):
    offsets: np.ndarray
    cost: float
    damping: float


@dataclass(frozen=True, kw_only=True)
class Laplace(GaussianBackend):
    """Levenberg-Marquardt from the starting layout, then the exact marginals of its Gaussian.

    It is exact on every linear-Gaussian graph, loopy or not.
    """

    name = "laplace"
    usual_iterations = 100

    def default_tolerance(self, graph: FlatGraph) -> float:
        return 1e-7 if graph.is_linear else 0.002

    def init(self, graph: FlatGraph, key: jax.Array) -> Descent:
        offsets = np.zeros_like(graph.prior_mean)
        damping = _LEAST_DAMPING if graph.is_linear else 1e-4
        return Descent(offsets, _cost(graph, offsets), damping)

    def step(self, graph: FlatGraph, state: Descent) -> tuple[Descent, np.ndarray]:
        table = graph.derived(starting_beliefs)[0] + state.offsets
        matrix, gradient = normal_equations(graph, table)
        stiffness, damping = matrix.diagonal(), state.damping
        move, change = np.zeros_like(table), np.zeros_like(table)
        for _ in range(_MOST_TRIES):
            damped = (matrix + sparse.diags_array(damping * stiffness)).tocsc()
            factors = sparse_linalg.splu(damped, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
            move[graph.unknown] = factors.solve(gradient)
            cost = _cost(graph, state.offsets + move)
            if cost <= state.cost + 1e-12 * abs(state.cost):
                change[graph.unknown] = np.abs(move[graph.unknown]) * np.sqrt(stiffness)
                state = Descent(state.offsets + move, cost, max(damping / 5, _LEAST_DAMPING))
                break
            damping = max(8 * damping, 1e-6)
        return state, change.max(axis=1)

    def moments(self, graph: FlatGraph, state: Descent) -> tuple[np.ndarray, np.ndarray]:
        table = graph.derived(starting_beliefs)[0] + state.offsets
        return table, marginal_covs(graph, information_matrix(graph, table))

    def finish(self, graph: FlatGraph, state: Descent) -> Beliefs:
        return self.concluded(graph, state)


def _cost(graph: FlatGraph, offsets: np.ndarray) -> float:
    origin = graph.derived(starting_beliefs)[0]
    prior = information_of(graph.prior_mean - origin, graph.prior_cov)
    return float(_misfit(graph.arrays.factors, graph.noise_moments, origin, prior, offsets))


@jax.jit
def _misfit(groups: Any, noises: Any, origin: Any, prior: Any, offsets: Any) -> jax.Array:
    """Minus the log density of the Gaussian and Student-t stand-ins, up to a constant."""

    def of_factor(factor: Factors, noise: Moments | None, vectors: list[jax.Array]) -> jax.Array:
        if noise is None:
            return -factor.log_density(vectors)
        residual = factor.residual(vectors) - noise.mean
        squared = small.dot(residual, small.solve(noise.cov, residual))
        degrees = noise.degrees + len(residual)
        # The integral of `robust_weight`.
        student = degrees**2 / (degrees + 2) * jnp.log1p(squared / noise.degrees)
        return jnp.where(jnp.isfinite(degrees), student, squared) / 2

    precision, pull = prior[:, :, :-1], prior[:, :, -1]
    cost = jnp.sum(offsets * (jax.vmap(small.matvec)(precision, offsets) / 2 - pull))
    for group, noise in zip(groups, noises, strict=True):
        terms = jax.vmap(of_factor)(group, noise, group.gather(origin + offsets))
        cost += jnp.where(group.active, terms, 0.0).sum()
    return jnp.nan_to_num(cost, nan=jnp.inf, posinf=jnp.inf)
