"""The checks on likelihoods, and on priors that depend on variables."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from fgraph import FactorGraph
from fgraph.inference import infer
from fgraph.inference.checks.surprises import surprises
from fgraph.numerics.precision import in_float64
from tests.inference.problems import PROBLEMS, schools
from tests.inference.test_every_backend import solved

pytestmark = pytest.mark.slow


def measured(function, values):
    graph = FactorGraph()
    x = graph.variable("x", dist.Normal(0.0, 1.0))
    for value in values:
        graph.observe(function, x, value=value)
    return graph


@in_float64
def squares(function, values):
    flat = measured(function, values).flatten()
    group = flat.arrays.factors[0]
    found = surprises(group, [flat.prior_mean[None, group.ends[0]]], thorough=True)
    return found[0, : len(values)]


def test_a_value_is_as_rare_as_its_tail():
    found = squares(lambda x: dist.Cauchy(x, 1.0), [300.0])
    assert found == pytest.approx(stats.chi2.isf(2 * stats.cauchy.sf(300), 1), abs=2.5)
    found = squares(lambda x: dist.Bernoulli(logits=x - 12), [0, 1])
    assert found == pytest.approx([0, stats.chi2.isf(np.exp(-12), 1)], abs=0.01)
    found = squares(lambda x: dist.MultivariateNormal(x + jnp.zeros(2), jnp.eye(2)), [[6.0, 0.0]])
    assert found == pytest.approx(36, rel=0.3)
    assert squares(lambda x: dist.Exponential(jnp.exp(x)), [1e-12]) < 0.1


def test_counts_that_disagree_are_flagged_and_simulated_ones_are_not():
    def counted(x):
        return dist.Poisson(20 * jnp.exp(x))

    graph = measured(counted, [20, 25, 17, 22, 70])
    posterior = infer(graph, "laplace")
    assert posterior.status("x") == "inconsistent"
    assert "factor 4, counted(x)" in posterior.diagnostics.warnings[0]
    assert all(infer(graph.simulate(seed)[0], "laplace").diagnostics.trusted for seed in range(30))


def test_a_variable_far_from_its_given_prior_is_flagged():
    def status(value):
        graph = FactorGraph()
        mu = graph.variable("mu", dist.Normal(0.0, 10.0))
        p = graph.variables("p", lambda mu: dist.Normal(mu, 0.1).expand([3]), given=[mu])
        graph.observe(lambda p: p, p, value=[5.0, 5.1, value], noise=dist.Normal(0.0, 0.001))
        return infer(graph, "laplace").status("p[2]")

    assert (status(5.2), status(7.0)) == ("ok", "inconsistent")


def test_auto_reaches_the_neck_of_a_funnel():
    tau, exact = solved("auto", "funnel").draws_of("tau"), PROBLEMS["funnel"]()[1]["tau"].draws
    assert tau.mean() == pytest.approx(exact.mean(), abs=0.25)
    assert np.mean(tau < 0.5) == pytest.approx(np.mean(exact < 0.5), abs=0.025)


def test_laplace_warns_of_a_funnel_unless_the_data_close_it():
    assert "funnel" in solved("laplace", "funnel").diagnostics.warnings[-1]
    graph, exact = schools(shrink=0.05)
    posterior = infer(graph, "laplace")
    assert posterior.diagnostics.trusted
    tau = exact["tau"].draws
    assert posterior.mean("tau") == pytest.approx(tau.mean(), abs=0.4 * tau.std())
