"""`laplace` with every marginal covariance on large graphs, beside GTSAM."""

import resource
import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from benchmarks.common import publish, seconds
from benchmarks.scale import PAGE, apart, workload
from fgraph import FactorGraph
from fgraph.inference import infer
from fgraph.inference.comparison.scores import LEVEL, rmse
from fgraph.models import Scenario, distance
from fgraph.models.scenarios import AGENTS_PER_TILE

TILES = 10, 32
DIRECTION_SD = 0.1


def direction(a: Any, b: Any) -> Any:
    return (b - a) / jnp.sqrt(jnp.sum((b - a) ** 2) + 1.0)


def with_directions(scenario: Scenario) -> FactorGraph:
    """The same network, where every other link measures a direction by a user's own function."""
    graph, nodes, links = FactorGraph(), scenario.anchors, scenario.ranges
    prior = dist.Normal(nodes[["x", "y"]].to_numpy(), nodes[["sd", "sd"]].to_numpy())
    points = graph.variables(nodes["id"].tolist(), prior)
    a, b = (pd.Index(nodes["id"]).get_indexer(links[end]) for end in "ab")
    ranges, noise = links["range"].to_numpy(), dist.Normal(0.0, 1.0)
    graph.observe(distance, points[a[::2]], points[b[::2]], value=ranges[::2], noise=noise)
    truth, a, b = scenario.truth[["x", "y"]].to_numpy(), a[1::2], b[1::2]
    gaps = truth[b] - truth[a]
    seen = gaps / np.sqrt(np.sum(gaps**2, axis=1, keepdims=True) + 1.0)
    seen += np.random.default_rng(0).normal(0.0, DIRECTION_SD, seen.shape)
    noise = dist.Normal(np.zeros(2), DIRECTION_SD)
    graph.observe(direction, points[a], points[b], value=seen, noise=noise)
    return graph
