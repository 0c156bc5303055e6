"""Declaring discrete variables and summing them out, against sums written out in SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

from fgraph import FactorGraph, LearnedNoise, ModelError
from fgraph.models import distance

LEVELS, FLOORS = np.array([0.0, 3.0, 7.0]), np.array([0.5, 0.3, 0.2])
STEP = np.array([[0.8, 0.2, 0.0], [0.1, 0.8, 0.1], [0.0, 0.3, 0.7]])
AT = {"share": 0.3, "x": 2.5, "y": -0.5}
DISCRETE = ["floor", "next", "bad[0]", "bad[1]", "idle"]


def tangle():
    """Priors given each sort of variable, a shared discrete, and one that nothing touches."""
    graph = FactorGraph()
    share = graph.variable("share", dist.Beta(2.0, 3.0))
    floor = graph.variable("floor", dist.Categorical(FLOORS))
    later = graph.variable("next", lambda k: dist.Categorical(jnp.asarray(STEP)[k]), given=[floor])
    x = graph.variable("x", lambda k: dist.Normal(jnp.asarray(LEVELS)[k], 1.0), given=[floor])
    y = graph.variable("y", dist.Normal(0.0, 2.0))
    bad = graph.variables("bad", lambda p: dist.Bernoulli(p).expand([2]), given=[share])
    graph.variable("idle", dist.Bernoulli(logits=0.4))
    noise = LearnedNoise(lambda bad: dist.Normal(0.0, 0.5 + bad), bad)
    graph.observe(lambda v: v, [x, y], value=[3.0, 0.2], noise=noise)
    offsets = graph.constants("c", [0.1, 0.2, 0.3, 0.4, 0.5])
    graph.observe(
        lambda v, c, k: dist.Normal(v + c + k, 1.0),
        [x, y, y, x, y],
        offsets,
        later,
        value=np.ones(5),
    )
    return graph


def exact_joint(floor, later, bad_x, bad_y, idle):
    share, x, y = AT.values()
    with np.errstate(divide="ignore"):
        total = np.log(FLOORS[floor] * STEP[floor, later]) + stats.beta.logpdf(share, 2, 3)
    total += stats.bernoulli.logpmf([bad_x, bad_y, idle], [share, share, special.expit(0.4)]).sum()
    total += stats.norm.logpdf([x, y], [LEVELS[floor], 0], [1, 2]).sum()
    total += stats.norm.logpdf([3.0, 0.2], [x, y], 0.5 + np.array([bad_x, bad_y])).sum()
    return total + stats.norm.logpdf(1, [x, y, y, x, y] + np.arange(1, 6) / 10 + later).sum()


@pytest.mark.slow
def test_the_density_is_the_joint_or_the_sum_over_it():
    graph, values = tangle(), (1, 2, 0, 1, 1)
    joint = graph.log_density(AT | dict(zip(DISCRETE, values, strict=True)))
    assert joint == pytest.approx(exact_joint(*values))
    every = itertools.product(range(3), range(3), range(2), range(2), range(2))
    summed = special.logsumexp([exact_joint(*each) for each in every])
    assert graph.log_density(AT) == pytest.approx(summed)
    model = graph.to_numpyro()
    exported = jax.jit(lambda at: log_density(model, (), {}, at)[0])(AT)
    assert exported == pytest.approx(summed, rel=1e-5)
    slope = jax.jit(jax.grad(lambda x: graph.log_density(AT | {"x": x})))(2.5)
    assert slope == pytest.approx((graph.log_density(AT | {"x": 2.5001}) - summed) / 1e-4, rel=1e-2)
    with pytest.raises(ModelError, match="no value is given for 'next'"):
        graph.log_density(AT | {"floor": 1})


def test_hundreds_of_switches_are_one_group():
    graph = FactorGraph()
    x = graph.variables("x", dist.Normal(0.0, 10.0).expand([301, 2]))
    blocked = graph.variables("blocked", dist.Bernoulli(np.linspace(0.1, 0.3, 300)))
    noise = LearnedNoise(lambda k: dist.Normal(2.0 * k, 0.1 + k), blocked)
    graph.observe(distance, x[:-1], x[1:], value=np.full(300, 5.0), noise=noise)
    (group,) = graph.flatten().arrays.factors
    assert group.kind.isotropic
    assert graph.flatten().free.sum() == 301


@pytest.mark.slow
def test_simulation_draws_whole_numbers_that_the_data_follow():
    graph = FactorGraph()
    k = graph.variables("k", dist.Categorical(FLOORS).expand([2000]))
    noise = dist.Normal(0.0, 0.01)
    graph.observe(lambda k: jnp.asarray(LEVELS)[k], k, value=np.zeros(2000), noise=noise)
    other, truth = graph.simulate(0)
    drawn = np.array(list(truth.values()))
    assert np.allclose(np.bincount(drawn) / 2000, FLOORS, atol=0.03)
    read = other.flatten().whole.arrays.factors[0].value[:2000, 0]
    assert np.allclose(read, LEVELS[drawn], atol=0.06)


def chained(graph):
    k = graph.variables("c", dist.Bernoulli(0.5).expand([40]))
    graph.factor(lambda a, b: 1.0 * (a == b), k[:-1], k[1:])
    graph.flatten()


def shared_by_all(graph):
    x = graph.variables("p", dist.Normal(0.0, 1.0).expand([50]))
    graph.factor(lambda x, k: -k * x**2, x, "k")
    graph.flatten()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (chained, r"cannot sum out 'c\[0\]'.* and 32 more: the sum has about 10\^12 terms"),
        (shared_by_all, "cannot sum out 'k': that ties 50 other variables"),
        (lambda g: g.variable("n", dist.Binomial(3, 0.5)), "'n' must be continuous, a Bernoulli"),
        (lambda g: g.variable("n", dist.Bernoulli(np.full(3, 0.5))), "graph.variables declares"),
        (lambda g: g.variable("n", dist.Bernoulli(0.5), start=1), "takes no start"),
        (
            lambda g: g.variable("n", dist.CategoricalProbs(np.ones(2), validate_args=False)),
            "'n' needs probabilities",
        ),
        (lambda g: g.factor(lambda k: LEVELS[k], "k"), r"jnp.asarray\(array\)\[k\]"),
        (lambda g: g.factor(lambda k: k, ["k", "x"]), "cannot mix discrete"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    graph = FactorGraph()
    graph.variable("k", dist.Bernoulli(0.5))
    graph.variable("x", dist.Normal(0.0, 1.0))
    with pytest.raises(ModelError, match=message):
        mistake(graph)
