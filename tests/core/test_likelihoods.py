"""Observations whose function returns the distribution of the value."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from fgraph import FactorGraph, FGraphWarning, ModelError, Posterior
from fgraph.diagnostics import Diagnostics
from fgraph.inference import cramer_rao_bound, infer
from fgraph.marginals import Draws


def scalar():
    graph = FactorGraph()
    return graph, graph.variable("x", dist.Normal(0.0, 1.0))


@pytest.mark.slow
def test_log_densities_are_scipys():
    graph, x = scalar()
    graph.observe(lambda x: dist.Poisson(jnp.exp(x)), x, value=[4, 0])
    graph.observe(lambda x: dist.Bernoulli(logits=x), x, value=True)
    graph.observe(lambda x: dist.Categorical(logits=jnp.stack([x, 0.0])), x, value=1)
    graph.observe(lambda x, n: dist.Binomial(n, logits=x), x, data=[5], value=2)
    chance = 1 / (1 + np.exp(-0.3))
    expected = stats.norm.logpdf(0.3) + stats.poisson.logpmf([4, 0], np.exp(0.3)).sum()
    expected += np.log(chance * (1 - chance)) + stats.binom.logpmf(2, 5, chance)
    assert graph.log_density({"x": 0.3}) == pytest.approx(expected)
    assert infer(graph, "laplace").diagnostics.trusted


def test_mistakes_are_named():
    graph, x = scalar()
    for value in (2.5, -1):
        with pytest.raises(ModelError, match="cannot give"):
            graph.observe(lambda x: dist.Poisson(x), x, value=value)
    with pytest.raises(ModelError, match="no noise="):
        graph.observe(lambda x: x, x, value=1.0)
    with pytest.raises(ModelError, match="without noise="):
        graph.observe(lambda x: dist.Poisson(x), x, value=1.0, noise=dist.Normal())
    graph.observe(lambda x: dist.Poisson(x), x, value=0)
    assert graph.log_density({"x": -1.0}) == -np.inf


@pytest.mark.slow
def test_ranges_whose_sd_grows_hold_a_point_beside_a_plain_range():
    def gap(p, q):
        return jnp.linalg.norm(p - q)

    graph, places = FactorGraph(), np.array([[0.0, 0], [10, 0], [0, 10], [10, 10]])
    anchors = graph.constants("a", places)
    x = graph.variable("x", dist.Normal(np.array([5.0, 5.0]), 5.0))
    ranges = np.linalg.norm(places - [3, 4], axis=1)
    graph.observe(gap, x, anchors[0], value=ranges[0], noise=dist.Normal(0.0, 0.1))
    graph.observe(
        lambda p, q: dist.Normal(gap(p, q), 0.02 * gap(p, q)), x, anchors[1:], value=ranges[1:]
    )
    posterior = infer(graph, "laplace")
    np.testing.assert_allclose(posterior.mean("x"), [3, 4], atol=0.03)
    assert posterior.status("x") == "ok"


def test_the_bound_has_the_information_of_a_detection():
    graph, x = scalar()
    graph.observe(lambda x: dist.Bernoulli(logits=4 * x), x, value=1)
    bound = cramer_rao_bound(graph, at={"x": 0.0})
    assert bound.cov("x").item() == pytest.approx(1 / (1 + 16 / 4), rel=0.02)


def test_arviz_keeps_lambdas_apart_and_names_a_factor_that_it_leaves_out():
    graph, x = scalar()
    graph.observe(lambda x: x, x, value=0.3, noise=dist.Normal())
    graph.observe(lambda x: dist.Poisson(jnp.exp(x)), x, value=2)
    graph.factor(lambda x: -(x**4), x, name="quartic")
    draws = Draws(np.ones((2, 500, 1, 1)), np.array([0]), True)
    moments = np.ones((1, 1)), np.ones((1, 1, 1))
    posterior = Posterior(
        ["x"], [()], *moments, Diagnostics("mcmc", True), draws=draws, graph=graph.flatten()
    )
    with pytest.warns(FGraphWarning, match="quartic.* is left out of log_likelihood"):
        data = posterior.to_arviz()
    np.testing.assert_allclose(data.log_likelihood["lambda"], stats.norm.logpdf(0.7))
    np.testing.assert_allclose(data.log_likelihood["lambda_2"], stats.poisson.logpmf(2, np.e))
    assert float(data.posterior_predictive["lambda_2"].mean()) == pytest.approx(np.e, abs=0.2)
