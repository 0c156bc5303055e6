"""Small problems with known answers, which every backend is given.

To add one, write a function under `@problem` that returns a graph and the exact marginals of its
variables. The marginals come from NumPy and SciPy alone. Problems that differ only in their
numbers share compiled code, so reuse `ranged` or `linear` where they fit.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

from fgraph import FactorGraph
from fgraph.models import NlosExcess, distance, relative_position

DRAWS = 20_000
PROBLEMS = {}


class Marginal(NamedTuple):
    """One variable's exact posterior: draws (DRAWS, size), and a log density up to a constant."""

    draws: np.ndarray
    log_density: Callable[[np.ndarray], np.ndarray]


def problem(build):
    PROBLEMS[build.__name__] = cache(build)
    return build


def gaussian(mean, cov):
    exact = stats.multivariate_normal(mean, cov)
    return Marginal(exact.rvs(DRAWS, random_state=0).reshape(DRAWS, -1), exact.logpdf)


def on_a_grid(log_density, low, high, cells=600):
    """By the midpoint rule, over a box that holds all of the mass. Points are (count, size)."""
    step = np.subtract(high, low) / cells
    points = low + step * (np.indices([cells] * len(low)).reshape(len(low), -1).T + 0.5)
    logs = log_density(points)
    weights = np.exp(logs - logs.max())
    rng = np.random.default_rng(0)
    draws = rng.choice(points, DRAWS, p=weights / weights.sum())
    return Marginal(draws + step * rng.uniform(-0.5, 0.5, draws.shape), log_density)


def linear(edges):
    """Four points with Gaussian priors, and measured differences of sd 0.5 along `edges`."""
    rng = np.random.default_rng(1)
    prior_mean, prior_sd = np.array([[0.0, 0], [6, 0], [6, 6], [0, 6]]), np.array([1.0, 3, 3, 3])
    truth = rng.normal(prior_mean, prior_sd[:, None])
    a, b = np.transpose(edges)
    values = rng.normal(truth[b] - truth[a], 0.5)

    graph = FactorGraph()
    x = graph.variables("x", dist.Normal(prior_mean, np.outer(prior_sd, np.ones(2))))
    graph.observe(relative_position, x[a], x[b], value=values, noise=dist.Normal(0.0, 0.5))

    jacobian = np.eye(4)[b] - np.eye(4)[a]
    cov = np.linalg.inv(np.diag(prior_sd**-2) + jacobian.T @ jacobian / 0.5**2)
    mean = cov @ (prior_mean / prior_sd[:, None] ** 2 + jacobian.T @ values / 0.5**2)
    return graph, {f"x[{k}]": gaussian(mean[k], cov[k, k] * np.eye(2)) for k in range(4)}


def normal(mean, sd):
    """A prior or a noise is a pair: NumPyro's distribution for the graph, and SciPy's."""
    return dist.Normal(np.asarray(mean, float), sd), stats.norm(mean, sd)


BROAD, NOISE = normal([5, 3], 4.0), normal(0, 0.3)
AROUND, IN_LINE = [[0.0, 0], [10, 0], [5, 9]], [[0.0, 0], [10, 0], [3, 0]]


def ranged(anchors, truth, prior=BROAD, noise=NOISE, errors=(0.1, -0.2, 0.15)):
    """One point in the plane, with a range to each of three anchors."""

    def lengths(points):
        return np.linalg.norm(np.asarray(points)[..., None, :] - anchors, axis=-1)

    values = lengths(truth) + errors
    graph = FactorGraph()
    x = graph.variable("x", prior[0])
    graph.observe(distance, x, graph.constants("a", anchors), value=values, noise=noise[0])

    def log_density(points):
        return prior[1].logpdf(points).sum(-1) + noise[1].logpdf(values - lengths(points)).sum(-1)

    return graph, {"x": on_a_grid(log_density, (-5, -10), (15, 10))}


@problem
def linear_tree():
    return linear([(0, 1), (1, 2), (1, 3)])


@problem
def linear_loop():
    return linear([(0, 1), (1, 2), (2, 3), (3, 0)])


@problem
def trilateration():
    return ranged(AROUND, (4, 3))


@problem
def mirror_pair():
    """Anchors on a line. The prior gives the two images about 60% and 40%."""
    return ranged(IN_LINE, (6, 4), prior=normal([5, 0.8], 4.0))


@problem
def bounded_prior():
    """The ranges point to a spot on the room's wall, which cuts the posterior in half."""
    low, size = np.array([0.0, 3.0]), np.array([10.0, 6.0])
    return ranged(AROUND, (4, 3), prior=(dist.Uniform(low, low + size), stats.uniform(low, size)))


@problem
def skewed_noise():
    """Ranges that are too long, by an exponential excess with a mean of 1."""
    noise = NlosExcess(0.2, 1.0), stats.exponnorm(1.0 / 0.2, scale=0.2)
    return ranged(AROUND, (4, 3), noise=noise, errors=(0.1, 2.0, 0.3))


@problem
def users_function():
    """A plain function that is neither linear nor a distance: a field with two components."""

    def field(x, xp=jnp):
        return xp.stack([xp.exp(x[..., 0] / 4), x[..., 1] + xp.sin(x[..., 0] / 2)], axis=-1)

    graph, value = FactorGraph(), np.array([2.8, 3.9])
    graph.observe(field, graph.variable("x", BROAD[0]), value=value, noise=NOISE[0])

    def log_density(points):
        return (BROAD[1].logpdf(points) + NOISE[1].logpdf(value - field(points, np))).sum(-1)

    return graph, {"x": on_a_grid(log_density, (0, 0), (8, 8))}


def pseudoranges(anchors, truth, errors):
    """A tag whose clock adds 40 to each range. Given its place, the bias has a closed form."""
    sd, bias_sd, count = 0.3, 50.0, len(anchors)

    def excess(points):
        return values - np.linalg.norm(points[..., None, :] - anchors, axis=-1)

    values = np.linalg.norm(np.subtract(truth, anchors), axis=1) + 40.0 + errors
    graph = FactorGraph()
    x = graph.variable("x", dist.Uniform(np.full(2, -10.0), np.full(2, 20.0)))
    bias, known = graph.variable("bias", dist.Normal(0.0, bias_sd)), graph.constants("a", anchors)
    noise = dist.Normal(0.0, sd)
    graph.observe(lambda x, a, b: distance(x, a) + b, x, known, bias, value=values, noise=noise)

    errors = stats.multivariate_normal(np.zeros(count), sd**2 * np.eye(count) + bias_sd**2)
    place = on_a_grid(lambda points: errors.logpdf(excess(points)), (-10, -10), (20, 20), 900)
    variance = 1 / (count / sd**2 + bias_sd**-2)
    means = variance * excess(place.draws).sum(axis=1, keepdims=True) / sd**2
    draws = np.random.default_rng(0).normal(means, np.sqrt(variance))
    return graph, {"x": place, "bias": Marginal(draws, stats.norm(0, bias_sd).logpdf)}


@problem
def clock_bias():
    """Off centre, so that the bias and the place are correlated."""
    return pseudoranges([[0.0, 0], [10, 0], [10, 10], [0, 10]], (2, 3), (0.1, -0.2, 0.15, 0.0))
