"""The allowance for errors that look like a shift of a node."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fgraph import Draws
from fgraph.inference import infer
from fgraph.models import Network
from fgraph.models.assumptions import Assumptions
from fgraph.models.survey import Survey
from fgraph.workflows import locate
from fgraph.workflows.locating.residuals import LinkFit
from fgraph.workflows.locating.shifts import shift_sd, shifted

TURNS = np.arange(8) * np.pi / 4
RING = 10 * np.column_stack([np.cos(TURNS), np.sin(TURNS)])
ANCHORS = {f"A{index}": tuple(place) for index, place in enumerate(RING)}


def at_the_centre(column="range", value=10.0, repeats=1, anchors=ANCHORS, **assumptions):
    log = pd.DataFrame({"a": "x", "b": list(ANCHORS) * repeats, column: value})
    return Survey.of(Network.from_frames(log, anchors), Assumptions(**assumptions))


def sd_of_x(survey, link_sd, device_sd, noise=None):
    fit = LinkFit(survey.links.value, np.full(8, link_sd), np.zeros(8), device_sd * np.sqrt(2))
    return shift_sd(survey, fit, noise or {})[list(survey.network.ids).index("x")]


def test_a_links_own_error_counts_only_if_repeats_show_that_it_lasts():
    assert sd_of_x(at_the_centre(), 0.4, 0.3) == pytest.approx(0.3 / 2)
    assert sd_of_x(at_the_centre(repeats=5), 0.4, 0.3) == pytest.approx(0.5 / 2, rel=0.01)


def test_decibels_become_a_length_by_the_learned_channel():
    channel = {"power": (-40.0, 1.0), "exponent": (2.0, 0.1)}
    metres_per_decibel = 10 * np.log(10) / 20
    found = sd_of_x(at_the_centre("rss", -60.0), 4.0, 1.0, channel)
    assert found == pytest.approx(metres_per_decibel / 2, rel=0.01)


@pytest.mark.parametrize("given_sd", [np.inf, 0.3])
def test_a_shift_weakens_the_links_and_not_the_given_position(given_sd):
    anchors = pd.DataFrame({"id": list(ANCHORS), "x": RING[:, 0], "y": RING[:, 1], "sd": 0.0})
    if given_sd < np.inf:
        anchors.loc[8] = ["x", 0.0, 0.0, given_sd]
    survey = at_the_centre(anchors=anchors, sigma=0.4)
    widened = shifted(infer(survey.graph(), "laplace"), survey, np.full(9, 0.5), seed=0)
    variance = 1 / (1 / (0.4**2 / 4 + 0.5**2) + 1 / given_sd**2)
    assert widened.cov("x") == pytest.approx(variance * np.eye(2), abs=1e-3)


def test_draws_are_widened_and_stay_in_the_area():
    survey = at_the_centre(sigma=0.01, area=(-0.1, -20, 20, 20))
    posterior = infer(survey.under(area=None).graph(), "laplace")
    draws = Draws(posterior.sample("x", 4000).reshape(4, 1000, 1, 2), np.array([0]), joint=True)
    sampled = replace(posterior, draws=draws)
    widened = shifted(sampled, survey, np.full(9, 0.5), seed=0)
    points = widened.draws_of("x")
    assert points[:, 0].min() >= -0.1
    assert points[:, 1].std() > 0.3
    assert widened.cov("x") == pytest.approx(np.cov(points.T), abs=1e-3)


@pytest.mark.long
def test_regions_hold_nodes_whose_antennas_shift_them():
    rng = np.random.default_rng(0)
    places = rng.uniform(-5, 5, (60, 2))
    seeming = places + rng.normal(0, 0.1, places.shape)
    lengths = np.linalg.norm(seeming[:, None] - RING, axis=2) + rng.normal(0, 0.2, (60, 8))
    names = [f"n{index}" for index in range(60)]
    links = {"a": np.repeat(names, 8), "b": list(ANCHORS) * 60, "range": lengths.ravel()}
    log = pd.concat([pd.DataFrame(links)] * 5)
    log["range"] += rng.normal(0, 0.02, len(log))
    posterior = locate(log, ANCHORS).posterior
    levels = np.array(list(map(posterior.credible_level, names, places)))
    assert np.mean(levels < 0.95) >= 0.9
    # Eight links around a node leave a quarter of their variance on each axis.
    assert posterior.cov(names)[:, [0, 1], [0, 1]].mean() == pytest.approx(
        0.1**2 + 0.2**2 / 4, rel=0.2
    )
