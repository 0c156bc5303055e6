"""The posterior of discrete variables, against closed forms and grids."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from fgraph import FactorGraph, InferenceError, LearnedNoise, ModelError, Posterior
from fgraph.inference import check_calibration, compare, cramer_rao_bound, infer
from fgraph.models import distance

WET = np.array([[0.01, 0.8], [0.9, 0.99]])


@cache
def lawn():
    graph = FactorGraph()
    rain = graph.variable("rain", dist.Bernoulli(0.2))
    hose = graph.variable("hose", lambda rain: dist.Bernoulli(0.4 - 0.39 * rain), given=[rain])
    graph.observe(lambda r, h: dist.Bernoulli(jnp.asarray(WET)[r, h]), rain, hose, value=1)
    graph.variable("die", dist.Categorical(np.array([0.97, 0.0, 0.03])))
    return graph, infer(graph)


def test_a_graph_of_discrete_variables_alone_is_solved_exactly():
    posterior, joint = lawn()[1], np.array([[0.8], [0.2]]) * [[0.6, 0.4], [0.99, 0.01]] * WET
    joint /= joint.sum()
    assert np.allclose(posterior.probabilities(["rain", "hose"]), [joint.sum(1), joint.sum(0)])
    assert np.allclose(posterior.probabilities("die"), [0.97, 0, 0.03])
    assert posterior.mean("rain") == pytest.approx(joint[1].sum())
    drawn = posterior.sample(["rain", "hose"], 4000)
    assert np.allclose(np.bincount(drawn @ [2, 1], minlength=4) / 4000, joint.ravel(), atol=0.03)
    assert [posterior.status(name) for name in posterior.names] == ["ambiguous", "ambiguous", "ok"]
    assert [mode.mean for mode in posterior.modes("die")] == [0, 2]
    assert posterior.diagnostics.trusted


def test_probabilities_survive_a_file(tmp_path):
    posterior = lawn()[1]
    posterior.save(tmp_path / "lawn.nc")
    loaded = Posterior.load(tmp_path / "lawn.nc")
    assert loaded.to_dataframe().equals(posterior.to_dataframe())
    assert np.array_equal(loaded.probabilities("rain"), posterior.probabilities("rain"))
    assert np.array_equal(loaded.sample("hose", 9), posterior.sample("hose", 9))


def test_what_needs_a_continuous_variable_says_so():
    graph, posterior = lawn()
    with pytest.raises(ModelError, match="'rain' is discrete"):
        posterior.region("rain")
    with pytest.raises(ModelError, match="no Cramer-Rao bound with discrete variables: 'rain'"):
        cramer_rao_bound(graph)
    with pytest.raises(ModelError, match="continuous"):
        compare(graph, [posterior], reference=None)


def test_data_that_no_value_allows_are_refused():
    graph = FactorGraph()
    k = graph.variable("k", dist.Bernoulli(0.5))
    graph.observe(lambda k: k, k, value=5.0, noise=dist.Uniform(-1.0, 1.0))
    with pytest.raises(InferenceError, match="found no values of 'k'"):
        infer(graph)


def shifted(gap, values=(0.0,)):
    """Readings of x with an sd of 1, all of which are `gap` too high if k is 1."""
    graph = FactorGraph()
    x, k = graph.variable("x", dist.Normal(0.0, 10.0)), graph.variable("k", dist.Bernoulli(0.5))
    for value in values:
        graph.observe(
            lambda x, k, gap: x + gap * k, x, k, data=[gap], value=value, noise=dist.Normal()
        )
    return graph


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "status"), [(0.5, "ok"), (3.0, "ambiguous"), (15.0, "ambiguous")])
def test_one_gaussian_is_flagged_where_the_values_lie_apart(gap, status):
    posterior = infer(shifted(gap), "laplace", history=True)
    assert posterior.status("x") == status
    assert posterior.history.means.shape[1] == 2
    if status == "ok":
        odds = stats.norm.pdf([0, gap], 0, 101**0.5)
        assert np.allclose(posterior.probabilities("k"), odds / odds.sum(), atol=0.01)
        assert set(posterior.sample("k", 50)) == {0, 1}


@pytest.mark.slow
def test_readings_that_fit_under_no_value_are_inconsistent():
    posterior = infer(shifted(0.5, (-6.0, 0.0, 6.0)), "laplace")
    assert posterior.status("x") == posterior.status("k") == "inconsistent"


@pytest.mark.long
def test_auto_weighs_a_rare_floor_and_learns_a_share():
    values, levels = np.array([29.3, 29.7, 33.0, 29.5, 28.9, 21.0]), np.array([0.0, 3.0, 60.0])
    weights = np.array([0.6, 0.39, 0.01])
    graph = FactorGraph()
    floor = graph.variable("floor", dist.Categorical(weights))
    z = graph.variable("z", lambda k: dist.Normal(jnp.asarray(levels)[k], 0.5), given=[floor])
    share = graph.variable("share", dist.Beta(2.0, 2.0))
    bad = graph.variables("bad", lambda p: dist.Bernoulli(p).expand([6]), given=[share])
    graph.observe(
        lambda z, bad: dist.Normal(abs(z - 31.0), 0.4 + 4 * bad), z, bad, value=values, name="up"
    )
    posterior = infer(graph)

    zs, shares = np.linspace(-5, 65, 3501)[:, None], np.linspace(0.005, 0.995, 100)
    errors = (values - abs(zs - 31))[:, None]
    blocked = shares[:, None] * stats.norm.pdf(errors, 0, 4.4)
    either = blocked + (1 - shares[:, None]) * stats.norm.pdf(errors, 0, 0.4)
    joint = (either.prod(2) * stats.beta.pdf(shares, 2, 2))[..., None]
    joint = joint * (weights * stats.norm.pdf(zs, levels, 0.5))[:, None]
    joint /= joint.sum()
    assert 0.15 < joint.sum((0, 1))[2] < 0.85
    assert np.allclose(posterior.probabilities(floor), joint.sum((0, 1)), atol=0.05)
    exact = np.einsum("zsf,zsi->i", joint, blocked / either)
    assert np.allclose(posterior.probabilities(bad)[:, 1], exact, atol=0.03)
    assert posterior.mean(share) == pytest.approx(joint.sum((0, 2)) @ shares, abs=0.02)
    assert posterior.diagnostics.trusted

    data = posterior.to_arviz()
    drawn = data.posterior
    assert drawn["floor"].dtype.kind == "i"
    assert np.abs(drawn["z"] - levels[drawn["floor"].values]).max() < 3
    sds, means = 0.4 + 4 * drawn["bad"].values, np.abs(drawn["z"].values[..., None] - 31)
    assert np.allclose(data.log_likelihood["up"], stats.norm.logpdf(values, means, sds))
    assert data.posterior_predictive["up"].shape == sds.shape


@pytest.mark.long
def test_auto_lays_out_a_network_with_a_switch_on_every_link():
    rng = np.random.default_rng(0)
    truth = np.vstack([[[0, 0], [30, 0], [0, 30], [30, 30]], rng.uniform(0, 30, (20, 2))])
    lengths = np.linalg.norm(truth[:, None] - truth, axis=-1)
    a, b = np.nonzero(np.triu(lengths < 20, 1))
    is_blocked = rng.random(len(a)) < 0.2
    values = lengths[a, b] + rng.normal(3.0 * is_blocked, 0.1 + is_blocked)

    graph = FactorGraph()
    graph.constants("anchor", truth[:4])
    x = graph.variables("x", dist.Normal(15.0, 30.0).expand([20, 2]))
    blocked = graph.variables("blocked", dist.Bernoulli(0.2).expand([len(a)]))
    noise = LearnedNoise(lambda k: dist.Normal(3.0 * k, 0.1 + k), blocked)
    graph.observe(distance, graph.at_rows(a), graph.at_rows(b), value=values, noise=noise)
    posterior = infer(graph)
    assert "layout" in posterior.diagnostics["route"]
    assert posterior.diagnostics.trusted
    assert np.linalg.norm(posterior.mean(x) - truth[4:], axis=1).max() < 0.3
    assert np.mean(posterior.probabilities(blocked).argmax(axis=1) == is_blocked) > 0.97


@pytest.mark.slow
def test_the_ranks_of_discrete_truths_are_uniform():
    assert check_calibration(lawn()[0], runs=30).passed


@pytest.mark.slow
def test_a_measurement_that_no_value_explains_is_inconsistent():
    graph = FactorGraph()
    floors = graph.variables("floor", dist.Bernoulli(0.5).expand([2]))
    graph.observe(lambda k: 3.0 * k, floors, value=[3.2, 50.0], noise=dist.Normal(0.0, 0.5))
    posterior = infer(graph)
    assert [posterior.status(name) for name in floors.names] == ["ok", "inconsistent"]
    assert "floor[1]" in posterior.diagnostics.warnings[0]


@pytest.mark.slow
def test_a_table_of_counts_does_not_weigh_the_variable_that_picks_its_row():
    graph, counts = FactorGraph(), np.array([[1.0, 1.0], [1.0, 9.0]])
    k = graph.variable("k", dist.Bernoulli(0.5))
    graph.variable("j", lambda k: dist.Categorical(jnp.asarray(counts)[k]), given=[k])
    assert graph.log_density({"k": 1, "j": 1}) == pytest.approx(np.log(0.5 * 0.9))
