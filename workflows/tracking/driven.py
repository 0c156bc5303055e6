"""Sampling a log's states by way of the noise that drives them.

Neighbouring states are tied so closely, and under a singular process noise so exactly, that a
sampler can hardly move one of them. The first states and the driving noise are free of such ties.
They are sampled as one vector, scaled by the posterior's curvature at its peak.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import optimize

from fgraph.distributions import checked_parts, log_density
from fgraph.errors import UnsupportedError
from fgraph.graph import FactorGraph
from fgraph.inference.driver import infer
from fgraph.inference.sampling.mcmc import MCMC
from fgraph.marginals import Draws
from fgraph.numerics.gaussians import draw_moments, square_root
from fgraph.numerics.precision import in_float64
from fgraph.posterior import Posterior
from fgraph.workflows.tracking.history import EXACT_SLACK, History, Stay

_MOST_UNKNOWNS = 2000


@in_float64
def sampled_states(history: History, sampler: MCMC, seed: int) -> Posterior:
    flat, peak = history.graph(None).flatten(), infer(history.graph(EXACT_SLACK), "laplace")
    chains = [_Chain(stay, peak) for stay in history.stays]
    start = np.concatenate([chain.start for chain in chains])
    if len(start) > _MOST_UNKNOWNS:
        raise UnsupportedError(
            f"the log has {len(start):,} unknowns, and mcmc smooths {_MOST_UNKNOWNS:,} at most. "
            'Use "laplace", or a shorter log'
        )
    cuts = np.cumsum([len(chain.start) for chain in chains])[:-1]

    def states(vector: jax.Array) -> jax.Array:
        parts = map(_Chain.states, chains, jnp.split(vector, cuts))
        return jnp.concatenate([jnp.pad(x, [(0, 0), (0, flat.width - x.shape[1])]) for x in parts])

    def cost(vector: jax.Array) -> Any:
        table = jnp.concatenate([states(vector), flat.arrays.constants[len(peak.names) :]])
        priors = sum(map(_Chain.log_prior, chains, jnp.split(vector, cuts)))
        return -priors - sum(each.sum() for each in flat.arrays.log_factors(table))

    centre, scaling = _peak(cost, start, np.concatenate([chain.scale for chain in chains]))
    graph, wide = FactorGraph(), dist.Normal(np.zeros(len(start)), 1.0)
    scores = graph.variable("driving noise", wide, start=np.zeros(len(start)))
    # The potential takes the stand-in prior out again.
    graph.factor(lambda z: z @ z / 2 - cost(centre + scaling @ z), scores, name="log")
    drawn = infer(graph, dataclasses.replace(sampler, kernel="nuts"), seed=seed)

    assert drawn.draws is not None
    vectors = centre + drawn.draws.values[:, :, 0] @ scaling.T
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(states)))(vectors))
    draws = Draws(values, np.arange(len(peak.names)), True, drawn.draws.stats)
    verdict = dataclasses.replace(drawn.diagnostics, ambiguous=(), unconstrained=())
    moments = draw_moments(np.concatenate(values))
    return Posterior(peak.names, peak.shapes, *moments, verdict, draws)


class _Chain:
    """One stay as a vector: its first state, then each step's standard Gaussian noise."""

    def __init__(self, stay: Stay, peak: Posterior) -> None:
        self._function, self._size = stay.motion.function, stay.motion.size
        family, parameters = checked_parts(stay.prior, "a prior")
        self._prior, self._steps = family.build([x[0] for x in parameters]), np.diff(stay.times)
        roots = square_root(stay.noises())
        self._roots = roots[:, :, roots.any(axis=(0, 1))]
        means = peak.mean(stay.names)
        pushes = means[1:] - jax.vmap(self._function)(*jax.device_put((means[:-1], self._steps)))
        noise = (np.linalg.pinv(self._roots) @ pushes[..., None]).ravel()
        self.start = np.concatenate([means[0], noise])
        self.scale = np.concatenate(
            [np.sqrt(np.diag(peak.cov(stay.names[0]))), np.ones(len(noise))]
        )

    def states(self, vector: jax.Array) -> jax.Array:
        first, noise = jnp.split(vector, [self._size])
        pushes = (self._roots * noise.reshape(len(self._steps), 1, self._roots.shape[2])).sum(
            axis=2
        )

        def advance(state: jax.Array, step: Any) -> tuple[jax.Array, jax.Array]:
            later = self._function(state, step[0]) + step[1]
            return later, later

        return jnp.vstack([first, jax.lax.scan(advance, first, (self._steps, pushes))[1]])

    def log_prior(self, vector: jax.Array) -> jax.Array:
        first, noise = jnp.split(vector, [self._size])
        return log_density(self._prior, first) - noise @ noise / 2


def _peak(
    cost: Callable[[jax.Array], jax.Array], start: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A place near the peak, and a matrix that turns standard scores into steps from it."""
    slope = jax.jit(jax.value_and_grad(cost))

    def scaled(steps: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = slope(start + scale * steps)
        return float(value), scale * np.asarray(gradient)

    steps = optimize.minimize(scaled, 0 * start, jac=True, method="L-BFGS-B").x
    hessian = optimize.approx_fprime(steps, lambda at: scaled(at)[1], 1e-4)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return start + scale * steps, scale[:, None] * axes / np.sqrt(np.maximum(curvatures, 0.1))
