"""Small problems with known answers, which every backend is given.

To add one, write a function under `@problem` that returns a graph and the exact marginals of its
variables. The marginals come from NumPy and SciPy alone. Problems that differ only in their
numbers share compiled code, so reuse `ranged` or `linear` where they fit.
"""

from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

from fgraph import FactorGraph
from fgraph.models import Area, NlosExcess, distance, relative_position

DRAWS = 20_000
PROBLEMS = {}
# Each of these compiles code of its own in every backend.
SLOW_PROBLEMS = set()


class Marginal(NamedTuple):
    """One variable's exact posterior: draws (DRAWS, size), and a log density up to a constant."""

    draws: np.ndarray
    log_density: Callable[[np.ndarray], np.ndarray]


def problem(build):
    PROBLEMS[build.__name__] = cache(build)
    return build


def slow_problem(build):
    SLOW_PROBLEMS.add(build.__name__)
    return problem(build)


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


def in_room(points):
    """A room of 10 x 9 m, less the corner beyond (4, 3)."""
    within = ((points > 0) & (points < [10, 9])).all(axis=-1)
    return within & ~(points > [4, 3]).all(axis=-1)


@slow_problem
def l_shaped_room():
    """The ranges point just behind the inner corner, so the posterior bends round it."""
    room = Area([(0, 0), (10, 0), (10, 3), (4, 3), (4, 9), (0, 9)])
    exact = SimpleNamespace(logpdf=lambda x: np.where(in_room(x), 0.0, -np.inf)[..., None])
    return ranged(AROUND, (4, 3.2), prior=(room, exact))


@problem
def skewed_noise():
    """Ranges that are too long, by an exponential excess with a mean of 1."""
    noise = NlosExcess(0.2, 1.0), stats.exponnorm(1.0 / 0.2, scale=0.2)
    return ranged(AROUND, (4, 3), noise=noise, errors=(0.1, 2.0, 0.3))


@slow_problem
def switched_links():
    """Each range may be blocked, which makes it long and noisy. The last one is."""
    anchors = np.array([*AROUND, [-2, 6], [11, 7]])
    lengths = np.linalg.norm(anchors - (4, 3), axis=1)
    values = np.add(lengths, [0.1, -0.2, 0.15, -0.1, 2.5])

    def reading(x, anchor, blocked):
        return dist.Normal(distance(x, anchor) + 2.0 * blocked, jnp.where(blocked, 1.0, 0.3))

    graph = FactorGraph()
    x, blocked = (
        graph.variable("x", BROAD[0]),
        graph.variables("k", dist.Bernoulli(np.full(5, 0.2))),
    )
    graph.observe(reading, x, graph.constants("a", anchors), blocked, value=values)

    def log_density(points):
        errors = values - np.linalg.norm(points[:, None] - anchors, axis=-1)
        mixed = 0.8 * stats.norm.pdf(errors, 0, 0.3) + 0.2 * stats.norm.pdf(errors, 2, 1)
        return BROAD[1].logpdf(points).sum(-1) + np.log(mixed + 1e-300).sum(-1)

    return graph, {"x": on_a_grid(log_density, (-5, -10), (15, 10))}


@slow_problem
def unknown_beacon():
    """An offset was measured from one of three beacons. The prior leaves two of them likely."""
    beacons, value = np.array([[0.0, 0], [4, 1], [30, 0]]), np.array([2.0, 2.5])
    weights = np.array([0.5, 0.3, 0.2])
    graph = FactorGraph()
    x, k = graph.variable("x", BROAD[0]), graph.variable("k", dist.Categorical(weights))
    graph.observe(lambda x, k: x - jnp.asarray(beacons)[k], x, k, value=value, noise=NOISE[0])

    def log_density(points):
        terms = NOISE[1].logpdf(value - points[:, None] + beacons).sum(-1)
        return BROAD[1].logpdf(points).sum(-1) + special.logsumexp(terms, axis=1, b=weights)

    return graph, {"x": on_a_grid(log_density, (-1, -1), (9, 7))}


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


@slow_problem
def likelihoods():
    """One point, seen by counts, detections, and censored ranges whose sd grows with distance."""
    anchors = np.array([*AROUND, [-6.0, 9]])
    counts, seen, ranges = np.array([40, 15, 22, 0]), np.array([1, 1, 0, 0]), [5.2, 6.5, 6.3, 9.0]

    def ranged(p, q, censored):
        length = distance(p, q)
        return dist.RightCensoredDistribution(dist.Normal(length, 0.1 + 0.04 * length), censored)

    graph = FactorGraph()
    x, a = graph.variable("x", BROAD[0]), graph.constants("a", anchors)
    graph.observe(lambda p, q: dist.Poisson(500 * jnp.exp(-distance(p, q) / 2)), x, a, value=counts)
    graph.observe(lambda p, q: dist.Bernoulli(logits=6 - distance(p, q)), x, a, value=seen)
    graph.observe(ranged, x, a, data=[np.equal(ranges, 9)], value=ranges)

    def log_density(points):
        lengths = np.linalg.norm(points[:, None] - anchors, axis=-1)
        read = stats.norm(lengths, 0.1 + 0.04 * lengths)
        logs = np.where(np.equal(ranges, 9), read.logsf(ranges), read.logpdf(ranges))
        logs += stats.poisson.logpmf(counts, 500 * np.exp(-lengths / 2))
        logs += stats.bernoulli.logpmf(seen, special.expit(6 - lengths))
        return logs.sum(-1) + BROAD[1].logpdf(points).sum(-1)

    return graph, {"x": on_a_grid(log_density, (1, 0), (7, 6), cells=200)}


def hierarchy():
    """A Gaussian hierarchy, with the posterior means and variances of its closed form."""
    values = np.array([1.0, 2.0, 0.5])
    graph = FactorGraph()
    mu = graph.variable("mu", dist.Normal(0.0, 2.0))
    p = graph.variables("p", lambda mu: dist.Normal(mu, 1.0).expand([3]), given=[mu])
    graph.observe(lambda p: p, p, value=values, noise=dist.Normal(0.0, 0.5))

    prior = 4 + np.diag([0.0, 1, 1, 1])
    gain = prior[:, 1:] @ np.linalg.inv(prior[1:, 1:] + 0.25 * np.eye(3))
    return graph, gain @ values, np.diag(prior - gain @ prior[1:])


@slow_problem
def gaussian_hierarchy():
    graph, means, variances = hierarchy()
    names = "mu", "p[0]", "p[1]", "p[2]"
    return graph, dict(zip(names, map(gaussian, means, variances), strict=True))


def schools(shrink=1.0):
    """The eight schools, centred, with their errors times `shrink`."""
    values = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = shrink * np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    graph = FactorGraph()
    mu, tau = (
        graph.variable("mu", dist.Normal(0.0, 5.0)),
        graph.variable("tau", dist.HalfCauchy(5.0)),
    )
    theta = graph.variables("theta", lambda m, t: dist.Normal(m, t).expand([8]), given=[mu, tau])
    graph.observe(lambda x: x, theta, value=values, noise=dist.Normal(0.0, errors))

    def log_density(points):
        mu, tau = points[:, :1], points[:, 1:]
        priors = stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(tau, 0, 5)
        return priors[:, 0] + stats.norm.logpdf(values, mu, np.hypot(tau, errors)).sum(-1)

    mu, tau = on_a_grid(log_density, (-15, 0), (25, 60)).draws.T[:, :, None]
    return graph, {"mu": Marginal(mu, np.zeros_like), "tau": Marginal(tau, stats.expon.logpdf)}


@slow_problem
def funnel():
    return schools()


@slow_problem
def bounded_hierarchy():
    """A rate whose Gamma prior has an unknown scale, which integrates out."""
    graph = FactorGraph()
    beta = graph.variable("beta", dist.Gamma(3.0, 3.0))
    rate = graph.variable("rate", lambda beta: dist.Gamma(2.0, beta), given=[beta])
    graph.observe(lambda rate: dist.Poisson(rate), rate, value=[9, 12, 7])

    def log_density(rate):
        return (29 * np.log(rate) - 5 * np.log(3 + rate) - 3 * rate)[:, 0]

    return graph, {"rate": on_a_grid(log_density, (0,), (25,))}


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


@slow_problem
def clock_bias():
    """Off centre, so that the bias and the place are correlated."""
    return pseudoranges([[0.0, 0], [10, 0], [10, 10], [0, 10]], (2, 3), (0.1, -0.2, 0.15, 0.0))
