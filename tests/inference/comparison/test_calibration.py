from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

from benchmarks.calibration import SHORT, Overconfident, folding_network
from fgraph import FactorGraph, InferenceError, LearnedNoise, ModelError
from fgraph.inference import MCMC, check_calibration
from fgraph.inference.comparison.simulation import simulator_of
from fgraph.inference.comparison.uniformity import overall_p_value, quantity_p_values
from fgraph.models import Area, distance
from tests.inference.comparison.cases import Exact, identity, seen_directly

UNIT = dist.Normal(0.0, 1.0)


@pytest.fixture(scope="module")
def graph():
    return seen_directly()


def test_the_exact_posterior_passes(graph):
    check = check_calibration(graph, Exact(), runs=120)
    assert check.passed
    assert check.coverage == pytest.approx(0.95, abs=0.025)
    assert check.ranks.shape == (120, 9)
    assert "look uniform" in repr(check)


@pytest.mark.parametrize("spoiled", [{"spread": 0.7}, {"spread": 1.4}, {"shift": 0.4}])
def test_a_wrong_spread_or_a_bias_is_caught(graph, spoiled):
    check = check_calibration(graph, Exact(**spoiled), runs=60)
    assert not check.passed
    assert "NOT uniform" in repr(check)


def test_a_method_that_ignores_the_data_is_caught_by_the_fit_alone(graph):
    check = check_calibration(graph, Exact(gain=0.0))
    p_values = check.by_quantity["p_value"].unstack()
    assert p_values[["0", "1"]].min(axis=None) > 0.005
    assert p_values["fit"].max() < 1e-4
    assert not check.passed


def test_false_alarms_are_rare_though_a_runs_ranks_depend_on_each_other():
    rng = np.random.default_rng(0)
    columns = pd.MultiIndex.from_product([["a", "b"], ["0", "fit"]], names=["variable", "quantity"])
    found = []
    for _ in range(100):
        scores = 0.95 * rng.normal(size=(20, 1)) + np.sqrt(1 - 0.95**2) * rng.normal(size=(20, 4))
        ranks = pd.DataFrame(stats.norm.cdf(scores), columns=columns)
        found.append(overall_p_value(ranks, quantity_p_values(ranks)))
    assert np.mean(np.array(found) < 0.1) <= 0.1


def test_simulated_data_follow_the_priors_and_the_noises():
    graph = FactorGraph()
    x, sd = (
        graph.variable("x", dist.Uniform(np.zeros(2), 4.0)),
        graph.variable("sd", dist.Exponential(1.0)),
    )
    graph.observe(identity, x, value=[0, 0], noise=LearnedNoise(lambda sd: dist.Laplace(1, sd), sd))
    runs = list(map(simulator_of(graph), range(400)))
    points, scales = (np.array([truth[name] for _, truth in runs]) for name in ("x", "sd"))
    values = np.array([np.asarray(each.flatten().arrays.factors[0].value)[0] for each, _ in runs])
    errors = (values - points - 1) / scales[:, None]
    assert stats.kstest(points.ravel(), stats.uniform(0, 4).cdf).pvalue > 0.01
    assert stats.kstest(scales.ravel(), "expon").pvalue > 0.01
    assert stats.kstest(errors.ravel(), "laplace").pvalue > 0.01
    assert abs(np.corrcoef(errors.T)[0, 1]) < 0.15
    assert not np.any(graph.flatten().arrays.factors[0].value)


def test_more_runs_compile_nothing_and_the_seed_fixes_the_result(graph, caplog):
    first = check_calibration(graph, "gbp", runs=10)
    with jax.log_compiles():
        again, other = (check_calibration(graph, "gbp", runs=10, seed=seed) for seed in (0, 1))
    assert "Compiling" not in caplog.text
    assert first.ranks.equals(again.ranks)
    assert not first.ranks.equals(other.ranks)


@pytest.mark.slow
def test_a_log_potential_is_refused_by_name_but_works_through_a_simulator():
    def simulate(seed):
        rng, graph = np.random.default_rng(seed), FactorGraph()
        truth = rng.normal(size=2)
        x = graph.variable("x", UNIT.expand([2]))
        graph.factor(pull, x, data=[rng.normal(truth)])
        return graph, {x: truth}

    def pull(x, value):
        return -0.5 * jnp.sum((x - value) ** 2)

    with pytest.raises(ModelError, match=r"factor 0, pull\(x\) is a log potential.*seed"):
        check_calibration(simulate(0)[0], "gbp")
    assert check_calibration(simulate, "gbp", runs=30).passed


@dataclass(frozen=True, kw_only=True)
class Fragile(Exact):
    limit: float = 1.5

    def init(self, graph, key):
        if np.asarray(graph.arrays.factors[0].value)[0, 0] > self.limit:
            raise InferenceError("too large")


def test_failed_runs_are_counted_and_fail_the_check(graph):
    check = check_calibration(graph, Fragile(), runs=30)
    assert 0 < len(check.failures) == 30 - len(check.ranks)
    assert not check.passed
    assert "FAILED, the first with: too large" in repr(check)
    with pytest.raises(InferenceError, match="every run"):
        check_calibration(graph, Fragile(limit=-np.inf), runs=10)


def test_mistakes_are_named(graph):
    improper = FactorGraph()
    improper.variable("x", dist.ImproperUniform(dist.constraints.real, (), ()))
    for model, options, message in [
        (improper, {}, "the prior of 'x' cannot be drawn"),
        (graph, {"runs": 3}, "runs must be"),
        (lambda seed: graph, {}, "two things"),
        ("graph", {}, "needs a FactorGraph"),
    ]:
        with pytest.raises(ModelError, match=message):
            check_calibration(model, Exact(), **options)


@pytest.mark.long
def test_the_sampler_passes_on_a_multimodal_network_and_an_overconfident_one_does_not():
    graph = folding_network()
    assert check_calibration(graph, MCMC(**SHORT), runs=15).passed
    assert not check_calibration(graph, Overconfident(**SHORT, spread=0.3), runs=10).passed


@pytest.mark.long
def test_the_sampler_passes_on_a_model_that_uses_the_whole_language():
    """A map, a clock bias, a hierarchy, a switch on each link, counts and censored ranges."""
    graph = FactorGraph()
    anchors = graph.constants("anchor", [[0.0, 0.0], [10, 0], [10, 9], [0, 9], [5, 4]])
    tag = graph.variable("tag", Area([(0, 0), (10, 0), (10, 3), (4, 3), (4, 9), (0, 9)]))
    drift = graph.variable("drift", dist.LogNormal(0.0, 0.5))
    bias = graph.variable("bias", lambda drift: dist.Normal(0.0, drift), given=[drift])
    share = graph.variable("share", dist.Beta(2.0, 6.0))
    nlos = graph.variables("nlos", lambda share: dist.Bernoulli(share).expand([5]), given=[share])

    def arrival(tag, anchor, bias, nlos):
        return dist.Normal(distance(tag, anchor) + bias + 2.0 * nlos, 0.4 + 0.6 * nlos)

    def ranged(tag, anchor, censored):
        length = distance(tag, anchor)
        return dist.RightCensoredDistribution(dist.Normal(length, 1 + 0.1 * length), censored)

    graph.observe(arrival, tag, anchors, bias, nlos, value=np.full(5, 6.0))
    graph.observe(ranged, tag, anchors[:2], data=[np.array([False, True])], value=[3.0, 6.0])
    graph.observe(lambda p, q: dist.Poisson(20 / (1 + distance(p, q))), tag, anchors[2], value=2)
    check = check_calibration(graph, MCMC(**SHORT, temperatures=1), runs=15)
    assert check.passed, check
