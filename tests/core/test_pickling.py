"""Graphs and posteriors in pickles, copies and other processes."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from fgraph import FactorGraph, FGraphWarning, LearnedNoise, Measurement, ModelError
from fgraph.inference import infer
from fgraph.marginals import Draws
from fgraph.models import distance

GAIN = 2.0
AT = {"x": [3.0, 4.0], "sd": 0.4, "p[0]": 0.3, "p[1]": 0.6}


def spread(sd):
    return dist.Normal(0.0, sd)


def rates(sd):
    return dist.Gamma(2.0, sd).expand([2])


@jax.jit
def counted(p):
    return dist.Poisson(GAIN * p)


@Measurement
def first(x):
    return jnp.maximum(x[0], 0.0)


def plain(function=distance):
    graph = FactorGraph()
    x = graph.variable("x", dist.Normal(np.array([3.1, 4.1]), 0.3))
    graph.observe(function, x, graph.constant("a", [1e-9, 0.0]), value=5.0, noise=spread(0.1))
    return graph


def test_a_graph_keeps_its_density_and_the_numbers_that_it_captured(monkeypatch):
    graph = plain()
    sd = graph.variable("sd", dist.HalfNormal(1.0))
    graph.observe(counted, graph.variables("p", rates, given=[sd]), value=[1, 3])
    graph.observe(first, "x", value=3.0, noise=LearnedNoise(spread, sd))
    expected = graph.log_density(AT)
    monkeypatch.setitem(globals(), "GAIN", 5.0)
    for other in (pickle.loads(pickle.dumps(graph)), copy.deepcopy(graph)):
        assert other.log_density(AT) == expected
        other.variable("more", spread(1.0))
        assert other.log_density(AT | {"more": 0}) == pytest.approx(
            expected - np.log(2 * np.pi) / 2
        )
        assert "more" not in graph


def test_a_lambda_stops_the_graph_and_not_the_posterior():
    graph = plain(lambda x, a: distance(x, a))
    with pytest.raises(ModelError, match=r"factor <lambda>\(x, a\).*top level"):
        pickle.dumps(graph)
    posterior = infer(graph, "laplace")
    other = pickle.loads(pickle.dumps(posterior))
    np.testing.assert_array_equal(other.covs, posterior.covs)
    with pytest.warns(FGraphWarning, match="without its graph"):
        assert "x" in other.to_arviz().posterior
    assert copy.deepcopy(posterior).graph is copy.copy(posterior).graph is posterior.graph


def test_a_function_that_has_changed_is_not_taken_for_the_old_one(monkeypatch):
    graph = plain()
    graph.observe(spread, "x", value=[0.1, 0.2])
    pickled = pickle.dumps(graph)
    monkeypatch.setitem(globals(), "spread", lambda sd: dist.Normal(0.0, jnp.exp(sd)))
    with pytest.raises(ModelError, match="has changed"):
        pickle.loads(pickled)


@pytest.mark.slow
def test_a_worker_takes_a_graph_and_returns_a_posterior():
    graph = plain()
    here = infer(graph, "laplace")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = pool.submit(infer, graph, "laplace").result()
    np.testing.assert_array_equal(there.means, here.means)
    draws = Draws(here.sample("x", 8).reshape(2, 4, 1, 2), np.array([0]), True)
    ours, theirs = (replace(x, draws=draws).to_arviz().log_likelihood for x in (here, there))
    np.testing.assert_array_equal(ours["distance"], theirs["distance"])
