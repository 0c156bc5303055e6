import dataclasses
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from fgraph import Diagnostics, FactorGraph, InputError, ModelError, Posterior
from fgraph.marginals import Draws, History

COV = np.array([[4.0, 1.0], [1.0, 1.0]])
NAMES = ["007", "<b>", "p[0]", "p[1]"]


@pytest.fixture
def posterior():
    """A Gaussian vector, a Gaussian scalar, and two vectors that have draws."""
    values = np.arange(24.0).reshape(2, 3, 2, 2)
    means = np.array([[412345.123456789, 5572094.0], [3.0, 0.0], [10.0, 11.0], [12.0, 13.0]])
    covs = np.array([COV, np.diag([9.0, 0.0]), COV, COV])
    diagnostics = Diagnostics(
        "sampler", False, 7, 1.5, ("slow",), (), ("<b>",), ("p[1]",), {"rhat_max": 1.5}
    )
    draws = Draws(values, np.array([2, 3]), True, {"diverging": np.eye(2, 3, dtype=bool)})
    history = History(np.array([2.0, 0.5]), np.stack([0 * means, means]), np.stack([covs, covs]))
    return Posterior(NAMES, [(2,), (), (2,), (2,)], means, covs, diagnostics, draws, history)


def assert_same(first, second):
    np.testing.assert_equal(dataclasses.asdict(first), dataclasses.asdict(second))


def test_variables_are_asked_for_singly_or_together(posterior):
    graph = FactorGraph()
    p = graph.variables("p", dist.Normal(0.0, 1.0).expand([2, 2]))
    assert posterior.mean("<b>").shape == ()
    assert posterior.cov("<b>") == [[9.0]]
    np.testing.assert_array_equal(posterior.mean(p[1]), [12, 13])
    ids = pd.Series(p.names, name="id")
    for both in (p, "p", list(p), ids, pd.Index(ids), ids.to_numpy()):
        np.testing.assert_array_equal(posterior.mean(both), [[10, 11], [12, 13]])
    assert posterior.cov(p).shape == (2, 2, 2)
    assert posterior.sample(p, 5).shape == (5, 2, 2)
    assert posterior.sample("<b>", 0).shape == (0,)
    posterior.mean("007")[:] = 0
    assert posterior.means[0].all()


def test_gaussian_draws_have_the_beliefs_moments_and_follow_the_seed(posterior):
    draws = posterior.sample("007", 20_000, seed=-1)
    np.testing.assert_allclose(draws.mean(axis=0), posterior.mean("007"), rtol=0, atol=0.05)
    np.testing.assert_allclose(np.cov(draws.T), COV, atol=0.1)
    assert abs(np.corrcoef(draws[:, 0], posterior.sample("<b>", 20_000, seed=-1))[0, 1]) < 0.03
    np.testing.assert_array_equal(draws, posterior.sample("007", 20_000, seed=-1))
    assert not np.array_equal(draws[:5], posterior.sample("007", 5))


def test_only_joint_draws_keep_their_dependence(posterior):
    def gaps(posterior):
        return posterior.sample("p[1]", 60) - posterior.sample("p[0]", 60)

    assert (gaps(posterior) == 2).all()
    particles = dataclasses.replace(posterior.draws, joint=False)
    assert gaps(dataclasses.replace(posterior, draws=particles)).std() > 1


def test_a_gaussians_region_is_the_chi_squared_ellipse(posterior):
    radius = np.sqrt(stats.chi2.ppf(0.9, 2))
    edge, mean = np.linalg.cholesky(COV) @ [0.6, 0.8] * radius, posterior.mean("007")
    region = posterior.region("007", 0.9)
    assert region.contains(mean + 0.999 * edge)
    assert not region.contains(mean + 1.001 * edge)
    assert posterior.credible_level("007", mean + edge) == pytest.approx(0.9)
    assert posterior.credible_level("<b>", 6.0) == pytest.approx(2 * stats.norm.cdf(1) - 1)


def test_the_table_and_the_reprs(posterior):
    table = posterior.to_dataframe()
    assert list(table.index) == NAMES
    assert list(table.loc["007"]) == [412345.123456789, 5572094.0, 2.0, 1.0, 1.0, "ok"]
    assert list(table["status"]) == ["ok", "ambiguous", "ok", "unconstrained"]
    assert table.loc["<b>", ["mean_1", "sd_1", "cov_0_1"]].isna().all()
    assert "did not converge" in repr(posterior)
    assert "warning: slow" in repr(posterior)
    assert "<b>" not in posterior._repr_html_()
    assert posterior.diagnostics["rhat_max"] == 1.5
    assert not posterior.diagnostics.trusted


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda p: p.mean("07"), "unknown variable '07'; did you mean '007'"),
        (lambda p: p.mean(["007", "<b>"]), "one shape"),
        (lambda p: p.modes("p"), "one variable at a time"),
        (lambda p: p.region("007", 95), "between 0 and 1"),
        (lambda p: p.region("007").contains([1.0]), "2 entries"),
        (lambda p: p.sample("007", -1), "count of draws"),
        (lambda p: p.credible_level("007", [1.0]), r"shape \(2,\)"),
        (lambda p: p.credible_level("007", [1.0, np.nan]), "not finite"),
    ],
)
def test_mistakes_are_named(posterior, mistake, message):
    with pytest.raises(ModelError, match=message):
        mistake(posterior)


def test_a_file_of_format_1_stays_readable(posterior):
    assert_same(Posterior.load(Path(__file__).with_name("posterior_format_1.nc")), posterior)


def test_a_file_of_format_2_stays_readable(posterior):
    diagnostics = dataclasses.replace(posterior.diagnostics, inconsistent=("007",))
    stored = Posterior.load(Path(__file__).with_name("posterior_format_2.nc"))
    assert_same(stored, dataclasses.replace(posterior, diagnostics=diagnostics))
    assert stored.status("007") == "inconsistent"


@settings(max_examples=15)
@given(st.lists(st.text(st.characters(codec="utf-8", min_codepoint=1), min_size=1), min_size=1))
def test_any_names_survive_a_file(tmp_path_factory, names):
    count, path = len(names), tmp_path_factory.getbasetemp() / "names.nc"
    diagnostics = Diagnostics("gbp", True, ambiguous=tuple(names))
    saved = Posterior(names, [()] * count, np.ones((count, 1)), np.ones((count, 1, 1)), diagnostics)
    saved.save(path)
    assert_same(Posterior.load(path), saved)


def test_a_failed_save_leaves_the_old_file_whole(posterior, tmp_path):
    posterior.save(tmp_path / "x.nc")
    with pytest.raises(InputError, match="NUL"):
        dataclasses.replace(posterior, names=["a\0b", *NAMES[1:]]).save(tmp_path / "x.nc")
    unwritable = dataclasses.replace(posterior.draws, stats={"a/b": np.zeros((2, 3))})
    with pytest.raises(ValueError, match="a/b"):
        dataclasses.replace(posterior, draws=unwritable).save(tmp_path / "x.nc")
    assert [each.name for each in tmp_path.iterdir()] == ["x.nc"]
    assert_same(Posterior.load(tmp_path / "x.nc"), posterior)


def test_files_that_hold_no_posterior_are_named(posterior, tmp_path):
    posterior.save(tmp_path / "good")
    stored = xr.load_dataset(tmp_path / "good", engine="h5netcdf")
    (tmp_path / "cut").write_bytes((tmp_path / "good").read_bytes()[:2000])
    (tmp_path / "text").write_text("id,x,y\n")
    for name, dataset in {
        "other": stored.drop_attrs(),
        "newer": stored.assign_attrs(fgraph_posterior_format=99),
        "partial": stored.drop_vars("cov"),
    }.items():
        dataset.to_netcdf(tmp_path / name, engine="h5netcdf")
    for name, message in {
        "absent": "does not exist",
        "cut": "damaged",
        "text": "not a netCDF file",
        "other": "not a posterior",
        "newer": "upgrade fgraph",
        "partial": "damaged",
    }.items():
        with pytest.raises(InputError, match=f"{name} .*{message}"):
            Posterior.load(tmp_path / name)
