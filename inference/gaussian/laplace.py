"""One joint Gaussian at the posterior's peak, as nonlinear least-squares libraries give it."""

from dataclasses import dataclass

import jax
import numpy as np

from fgraph.flat import FlatGraph
from fgraph.inference.backend import Beliefs, learned_noise_refusal
from fgraph.inference.gaussian.engine import GaussianBackend
from fgraph.inference.geometry.layout import starting_beliefs
from fgraph.inference.linear.factorization import marginal_covs
from fgraph.inference.linear.least_squares import Descent, damped_step, descent_from, unwound
from fgraph.inference.linear.system import normal_equations
from fgraph.inference.poses.ties import pose_ties


@dataclass(frozen=True, kw_only=True)
class Laplace(GaussianBackend):
    """Levenberg-Marquardt from the starting layout, then the exact marginals of its Gaussian.

    It is exact on every linear-Gaussian graph, loopy or not.
    """

    name = "laplace"
    joins_nodes = False
    usual_iterations = 100

    def default_tolerance(self, graph: FlatGraph) -> float:
        return 1e-7 if graph.is_linear else 0.002

    def refusal(self, graph: FlatGraph) -> str | None:
        return learned_noise_refusal(graph, any_prior=True)

    def init(self, graph: FlatGraph, key: jax.Array) -> Descent:
        has_poses = graph.derived(pose_ties) is not None
        return descent_from(graph, graph.derived(starting_beliefs)[0], is_bold=has_poses)

    def step(self, graph: FlatGraph, state: Descent) -> tuple[Descent, np.ndarray]:
        return damped_step(graph, unwound(graph, state))

    def moments(self, graph: FlatGraph, state: Descent) -> tuple[np.ndarray, np.ndarray]:
        return state.table, marginal_covs(graph, normal_equations(graph, state.table).precision)

    def finish(self, graph: FlatGraph, state: Descent) -> Beliefs:
        return self.concluded(graph, state)
