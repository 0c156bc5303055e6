"""Graphs, posteriors and backends whose right answers are known in closed form."""

from dataclasses import dataclass

import numpy as np
import numpyro.distributions as dist

from fgraph import Diagnostics, FactorGraph, Posterior
from fgraph.inference import Backend, Beliefs
from fgraph.marginals import Draws


def identity(x):
    return x


def seen_directly(count=3):
    """Points with unit priors, each measured once with unit noise."""
    graph = FactorGraph()
    points = graph.variables("p", dist.Normal(0.0, 1.0).expand([count, 2]))
    graph.observe(identity, points, value=np.ones((count, 2)), noise=dist.Normal(0.0, 1.0))
    return graph


@dataclass(frozen=True, kw_only=True)
class Exact(Backend):
    """The posterior of `seen_directly`, N(value / 2, 1 / 2), unless its options spoil it."""

    name = "exact"
    spread: float = 1.0
    shift: float = 0.0
    gain: float = 0.5

    def init(self, graph, key):
        return None

    def step(self, graph, state):
        return None, np.zeros(len(graph.free))

    def finish(self, graph, state):
        (rows,), means = graph.ends(0), np.zeros(graph.unknown.shape)
        means[rows] = self.gain * np.asarray(graph.arrays.factors[0].value)[: len(rows)]
        cov = self.spread**2 * (1 - self.gain) * np.eye(2)
        return Beliefs(means + self.shift, np.tile(cov, (len(means), 1, 1)))


class Broken(Exact):
    name = "broken"

    def init(self, graph, key):
        raise ZeroDivisionError("<oops>\nand more")


def gaussian(mean, cov, name="p[0]"):
    mean, cov = np.array([mean], dtype=float), np.array([cov], dtype=float)
    return Posterior([name], [mean.shape[1:]], mean, cov, Diagnostics("gaussian", True))


def sampled(values, names=("p[0]",), converged=True, **details):
    """The posterior of draws (chains, draws, variables, size)."""
    pooled = values.reshape(-1, *values.shape[2:])
    covs = np.array([np.cov(each.T) for each in pooled.swapaxes(0, 1)])
    diagnostics = Diagnostics("sampler", converged, details=details)
    draws = Draws(values, np.arange(len(names)), joint=True)
    shapes = [values.shape[3:]] * len(names)
    return Posterior(list(names), shapes, pooled.mean(axis=0), covs, diagnostics, draws)


def mirrored(seed=0, share=0.5):
    """Draws around (3, 4) and, with probability `share`, around (3, -4)."""
    rng = np.random.default_rng(seed)
    values = rng.normal([3.0, 4.0], 0.1, (4, 500, 1, 2))
    values[..., 1] *= np.where(rng.random((4, 500, 1)) < share, -1, 1)
    return values
