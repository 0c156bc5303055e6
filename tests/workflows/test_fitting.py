"""The graph that a method gets, and the verdict on each link."""

from dataclasses import dataclass

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats

from fgraph.inference import MCMC, Laplace
from fgraph.models import Calibration, Network, survey
from fgraph.models.link_noise import RangeNoise, judged
from fgraph.workflows import locate
from fgraph.workflows.locating.fitting import graph_for

ANCHORS = {"A": (0, 0), "B": (10, 0), "C": (10, 8), "D": (0, 8)}
LENGTHS = np.linalg.norm(np.array(list(ANCHORS.values())) - [3, 4], axis=1)


def network(ranges=LENGTHS):
    return Network.from_frames(
        pd.DataFrame({"a": "t", "b": list(ANCHORS), "range": ranges}), ANCHORS
    )


def test_a_backend_gets_the_graph_that_it_states_it_can_treat():
    @dataclass(frozen=True, kw_only=True)
    class Sampler(MCMC):
        name = "mine"

    @dataclass(frozen=True, kw_only=True)
    class Told(Sampler):
        learns_noise = False

    assert "noise.sigma" in graph_for(network(), Sampler())
    assert "noise.sigma" not in graph_for(network(), Told())


def test_one_locate_cleans_the_links_once(monkeypatch, tmp_path):
    calls, merged_links = [], survey.merged_links
    monkeypatch.setattr(survey, "merged_links", lambda *x: calls.append(x) or merged_links(*x))
    locate(network(), method=Laplace()).save(tmp_path / "report.html")
    assert len(calls) == 1


def test_links_are_judged_under_the_calibration_that_was_fitted():
    known = Calibration(sigma=0.02, offset=0.7, scale=1.1)
    links = locate(network(1.1 * LENGTHS + 0.7), method=Laplace(), calibration=known).links
    assert links["residual"].abs().max() < 1e-3
    assert not links["distrusted"].any()


@pytest.mark.parametrize("share", [0.001, 0.2])
def test_the_learned_share_of_outliers_decides(share):
    noise = RangeNoise(0.3, 0.1, 0.5, 1e-9, share, 5.0)
    wild, clear = share * stats.cauchy.pdf(-0.4, scale=5), stats.norm.pdf(-0.4, scale=0.1)
    expected = wild / (wild + (1 - share) * clear)
    assert judged(noise, -0.1, False, 5.0) == pytest.approx((0.3, 0.1, expected), rel=1e-3)


@pytest.mark.parametrize("error", [1.0, 5.0, 9.0])
def test_a_student_t_link_is_wild_as_often_as_its_own_sd_is_large(error):
    def joint(precision):
        return stats.gamma.pdf(precision, 4, scale=1 / 4) * stats.norm.pdf(
            error, 0, precision**-0.5
        )

    expected = integrate.quad(joint, 0, 2.5**-2)[0] / stats.t.pdf(error, 8)
    verdict = judged(dist.StudentT(8.0, 2.0, 3.0), 2 + 3 * error, False, 20.0)
    assert verdict.outlier_probability == pytest.approx(expected, rel=1e-3)
