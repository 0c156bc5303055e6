import dataclasses

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats

from fgraph import (
    Diagnostics,
    FactorGraph,
    FGraphWarning,
    LearnedNoise,
    Measurement,
    ModelError,
    Posterior,
)
from fgraph.marginals import Draws
from fgraph.models import distance

pytestmark = pytest.mark.arviz
UNIT = dist.Normal(0.0, 1.0)


def sampled(graph):
    """A sampler's posterior with made-up draws."""
    flat, rng = graph.flatten(), np.random.default_rng(0)
    rows = np.flatnonzero(flat.free)
    values = rng.uniform(1, 2, (2, 300, len(rows), flat.width)) * flat.unknown[rows]
    draws = Draws(values, np.arange(len(rows)), True, {"diverging": rng.random((2, 300)) < 0.1})
    covs = np.tile(np.eye(flat.width), (len(rows), 1, 1))
    names, shapes = flat.names_of(flat.free), [flat.shapes[row] for row in rows]
    diagnostics = Diagnostics("sampler", True)
    return Posterior(names, shapes, values.mean((0, 1)), covs, diagnostics, draws, _graph=flat)


def group(data, name):
    return data[name].to_dataset() if isinstance(data, xr.DataTree) else data[name]


def groups(data):
    return set(data.children if isinstance(data, xr.DataTree) else data.groups())


@pytest.fixture(scope="module")
def posterior():
    graph = FactorGraph()
    graph.constant("a", [6.0, 0.0])
    graph.variable("x", UNIT.expand([2]))
    sd = graph.variable("sd", dist.HalfNormal(1.0))
    p = graph.variables("p", UNIT.expand([3, 2]))
    graph.observe(distance, "x", "a", value=5.0, noise=dist.Normal(0.0, 0.5))
    graph.observe(
        distance, p[0], "a", value=4.0, noise=LearnedNoise(lambda s: dist.Laplace(0, s), sd)
    )
    graph.observe(distance, "x", "a", value=5.5, noise=dist.Normal(0.0, 0.5))
    graph.observe(lambda p: 2 * p, p, value=np.ones((3, 2)), noise=UNIT)
    graph.factor(lambda x: -(x[0] ** 2), "x")
    return sampled(graph)


def test_a_samplers_chains_come_as_they_are(posterior):
    data, values = posterior.to_arviz(), posterior.draws.values
    assert isinstance(data, az.InferenceData if az.__version__[0] == "0" else xr.DataTree)
    draws = group(data, "posterior")
    np.testing.assert_array_equal(draws["x"], values[:, :, 0])
    np.testing.assert_array_equal(draws["sd"], values[:, :, 1, 0])
    np.testing.assert_array_equal(draws["p"].sel(p_row=2), values[:, :, 4])
    np.testing.assert_array_equal(
        data.sample_stats["diverging"], posterior.draws.stats["diverging"]
    )
    summary = az.summary(data, round_to="none")
    assert summary.loc["p[2, 1]", "mean"] == pytest.approx(posterior.mean("p[2]")[1])
    assert summary["r_hat"].max() < 1.02


def test_measurements_have_values_likelihoods_and_predictions(posterior):
    data, values = posterior.to_arviz(), posterior.draws.values
    observed = group(data, "observed_data")
    assert set(observed) == {"distance", "lambda"}
    assert observed["distance"].to_series().to_dict() == {"x, a": 5, "p[0], a": 4, "x, a #2": 5.5}

    lengths = np.linalg.norm(values - [6.0, 0.0], axis=-1)
    likelihood = group(data, "log_likelihood")
    expected = [
        stats.norm.logpdf(5.0, lengths[..., 0], 0.5),
        stats.laplace.logpdf(4.0, lengths[..., 2], values[..., 1, 0]),
        stats.norm.logpdf(5.5, lengths[..., 0], 0.5),
    ]
    np.testing.assert_allclose(likelihood["distance"], np.stack(expected, axis=-1))
    np.testing.assert_allclose(
        likelihood["lambda"], stats.norm.logpdf(1, 2 * values[:, :, 2:]).sum(-1)
    )
    assert np.isfinite(az.loo(data, var_name="distance", pointwise=True).pareto_k).all()

    predicted = group(data, "posterior_predictive")
    errors = (predicted["distance"][..., 1] - lengths[..., 2]) / values[..., 1, 0]
    assert stats.kstest(errors.values.ravel(), "laplace").pvalue > 0.01
    errors = (predicted["lambda"].values - 2 * values[:, :, 2:]).reshape(-1, 6)
    np.testing.assert_allclose(np.cov(errors.T), np.eye(6), atol=0.2)
    assert "log_likelihood" not in groups(posterior.to_arviz(pointwise=False))


def test_pointwise_groups_that_are_too_large_must_be_asked_for(posterior, monkeypatch):
    monkeypatch.setattr("fgraph.arviz_data._MOST_POINTWISE_BYTES", 1000)
    with pytest.warns(FGraphWarning, match="pointwise=True"):
        assert "log_likelihood" not in groups(posterior.to_arviz())
    assert "log_likelihood" in groups(posterior.to_arviz(pointwise=True))


def test_beliefs_become_one_chain_without_what_needs_joint_draws(posterior):
    data = dataclasses.replace(posterior, draws=None).to_arviz(["x", "sd"], draws=4000)
    assert groups(data) == {"posterior", "observed_data"}
    draws = group(data, "posterior")
    assert set(draws) == {"x", "sd"}
    assert draws["x"].shape == (1, 4000, 2)
    assert not draws.attrs["joint_draws"]
    np.testing.assert_allclose(draws["x"].mean(["chain", "draw"]), posterior.mean("x"), atol=0.06)
    with pytest.raises(ModelError, match="unknown variable 'y'"):
        posterior.to_arviz(["y"])


def test_a_loaded_posterior_gives_what_it_has(posterior, tmp_path):
    posterior.save(tmp_path / "saved.nc")
    data = Posterior.load(tmp_path / "saved.nc").to_arviz()
    assert groups(data) == {"posterior", "sample_stats"}
    assert group(data, "posterior").identical(group(posterior.to_arviz(), "posterior"))


def test_any_name_survives_a_summary_and_a_file(tmp_path):
    plain = ["007", "7", "1E3", "NA", "=1+1", "<b>", "é ü", "q", "q[0]"]
    awkward = ["a/b", "chain", "draw", "named", "entry_of_2", ".", "a/b[0]"]
    graph = FactorGraph()
    graph.variables(plain + awkward, UNIT.expand([len(plain + awkward), 2]))
    graph.variable("sample", UNIT)
    graph.observe(distance, "a/b", "chain", value=1.0, noise=UNIT, name="draw")
    posterior = sampled(graph)
    posterior.to_arviz().to_netcdf(str(tmp_path / "arviz.nc"), engine="h5netcdf")
    data = az.from_netcdf(tmp_path / "arviz.nc")
    draws = group(data, "posterior")
    for row, name in enumerate(plain + awkward):
        own = draws[name] if name in plain else draws["named"].sel(named_as=name)
        np.testing.assert_array_equal(own, posterior.draws.values[:, :, row])
    assert {"007[0]", "7[0]", "named[a/b, 1]", "named_2[sample]"} <= set(az.summary(data).index)
    assert list(data.observed_data["draw_value_of"].values) == ["a/b, chain"]


def test_a_noise_that_is_not_added_gets_no_predictions():
    graph = FactorGraph()
    x = graph.variable("x", dist.LogNormal(0.0, 1.0))
    ratio = Measurement(lambda x: x, residual=lambda value, predicted: jnp.log(value / predicted))
    graph.observe(ratio, x, value=2.0, noise=UNIT)
    found = groups(sampled(graph).to_arviz())
    assert "log_likelihood" in found
    assert "posterior_predictive" not in found
