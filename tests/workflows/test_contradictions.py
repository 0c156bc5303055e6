"""Logs that contradict their model, from the file to the advice."""

import json

import numpy as np
import pandas as pd
import pytest

from fgraph.workflows import locate
from fgraph.workflows.locating.advice import doubtful_nodes
from fgraph.workflows.locating.location import solution_of

# Most of these compile a program of their own.
pytestmark = pytest.mark.slow

ANCHORS = {"A": (0, 0), "B": (9, 0), "C": (9, 7), "D": (0, 7), "E": (4, 8), "F": (5, -1)}
TAG = np.array([3.0, 2.0])
CEILING = {"A": (0, 0, 3), "B": (12, 0, 3), "C": (12, 9, 3), "D": (0, 9, 3)}


def log_of(path=(TAG,), noise=0.03):
    lengths = np.linalg.norm(np.array(path)[:, None] - list(ANCHORS.values()), axis=2).ravel()
    lengths += np.random.default_rng(0).normal(0, noise, len(lengths))
    return pd.DataFrame({"a": "t", "b": list(ANCHORS) * len(path), "range": lengths})


def wild_log():
    log = log_of().assign(std=0.03)
    log.loc[2, "range"] += 40
    return log


def advice_on(location):
    (finding,) = doubtful_nodes(solution_of(location), 5)
    return f"{finding.problem} {finding.remedy}"


@pytest.mark.parametrize("method", ["laplace", pytest.param("auto", marks=pytest.mark.slow)])
def test_a_contradicted_sd_column_gives_way_to_the_learned_noise(method):
    location = locate(wild_log(), ANCHORS, method=method)
    assert location.posterior.mean("t") == pytest.approx(TAG, abs=0.1)
    assert location.posterior.status("t") == "ok"
    assert location.links.loc[location.links["distrusted"], "b"].tolist() == ["C"]
    assert any("sd column" in note for note in location.to_dict()["notes"])


@pytest.mark.parametrize("anchor", ["A", "C", "E"])
def test_a_wild_link_that_claims_to_be_the_surest_does_not_pin_its_node(anchor):
    log = log_of([TAG] * 10).assign(std=0.03)
    log.loc[log["b"] == anchor, "range"] += 2.5
    log.loc[log["b"] == anchor, "std"] = 0.001
    posterior = locate(log, ANCHORS, method="laplace").posterior
    assert posterior.mean("t") == pytest.approx(TAG, abs=0.3)
    assert posterior.credible_level("t", TAG) < 0.999


def test_a_sound_sd_column_stands():
    location = locate(log_of().assign(std=0.03), ANCHORS, method="laplace")
    assert not (location.noise or location.notes or location.warnings)


def test_a_stated_sigma_stands_and_the_node_is_inconsistent():
    location = locate(wild_log(), ANCHORS, method="laplace", sigma=0.03)
    assert location.table["status"].tolist() == ["inconsistent"]
    assert "leave out --sigma" in advice_on(location)


def test_repeats_that_scatter_beyond_sigma_are_inconsistent_though_their_means_fit():
    log = log_of([TAG] * 10, noise=0.0)
    log["range"] += np.repeat([0.1, -0.1] * 5, len(ANCHORS))
    location = locate(log, ANCHORS, method="laplace", sigma=0.03)
    assert location.posterior.status("t") == "inconsistent"
    assert "repeats differ" in location.warnings[0]


@pytest.mark.parametrize("method", ["laplace", pytest.param("auto", marks=pytest.mark.slow)])
@pytest.mark.parametrize("offset", [-5.0, 1.2])
def test_a_shared_offset_is_learned(offset, method):
    log = log_of([(11, 2)] * 10)
    location = locate(log.assign(range=log["range"] + offset), ANCHORS, method=method)
    assert location.posterior.mean("t") == pytest.approx([11, 2], abs=0.15)
    assert location.noise["offset"][0] == pytest.approx(offset, abs=0.15)
    assert not (location.set_aside or location.warnings)


def test_under_a_stated_sigma_the_advice_names_the_offset():
    log = log_of(noise=0.0)
    location = locate(log.assign(range=log["range"] + 1.5), ANCHORS, method="laplace", sigma=0.03)
    assert "--offset 1.5" in advice_on(location)


@pytest.mark.parametrize(
    "options",
    [
        ["--method", "laplace", "--sigma", 0.03],
        ["--method", "laplace"],
        pytest.param([], marks=pytest.mark.slow),
    ],
)
def test_the_command_line_states_offset_and_scale(fgraph, tmp_path, options):
    log = log_of()
    log.assign(range=1.2 * log["range"] - 5).to_csv("ranges.csv", index=False)
    pd.DataFrame(ANCHORS, ["x", "y"]).T.to_csv("anchors.csv", index_label="id")
    stated = ["--offset", -5, "--scale", 1.2, *options]
    outcome = fgraph("locate", "ranges.csv", "--anchors", "anchors.csv", "--json", *stated)
    result = json.loads(outcome.out)
    assert [result["nodes"][0][axis] for axis in "xy"] == pytest.approx(TAG, abs=0.1)
    assert not (result["set_aside"] or result["distrusted_links"] or "offset" in result["noise"])


@pytest.mark.parametrize(
    ("scale", "offset", "options", "doubted"),
    [
        (1, 500, [], False),
        (1, 500, ["--offset", 500], False),
        (1, 500, ["--offset", 1], True),
        (0.3048, 0, ["--scale", 0.3048], False),
        (0.3048, 0, [], True),
    ],
)
def test_the_unit_is_doubted_unless_the_model_explains_the_ranges(
    fgraph, tmp_path, scale, offset, options, doubted
):
    log = log_of()
    log.assign(range=scale * log["range"] + offset).to_csv("ranges.csv", index=False)
    pd.DataFrame(ANCHORS, ["x", "y"]).T.to_csv("anchors.csv", index_label="id")
    options = [*options, "--method=laplace", "--json", "--report", "report.html"]
    outcome = fgraph("locate", "ranges.csv", "--anchors", "anchors.csv", *options)
    texts = outcome.err, outcome.out, (tmp_path / "report.html").read_text("utf-8")
    assert [text.count("ranges seem too") for text in texts] == [doubted] * 3


def test_the_local_frame_is_noted_once(fgraph):
    log_of().to_csv("ranges.csv", index=False)
    for name, points in (("anchors", ANCHORS), ("truth", {"t": TAG})):
        degrees = pd.DataFrame(points, ["lon", "lat"]).T / [111_319.5, 110_574.3]
        degrees.to_csv(f"{name}.csv", index_label="id")
    files = "ranges.csv", "--anchors", "anchors.csv", "--truth", "truth.csv"
    assert fgraph("locate", *files, "--method=laplace").err.count("became metres") == 1


def test_a_node_that_moved_is_inconsistent_in_every_output(fgraph, tmp_path):
    log_of([TAG] * 14 + [TAG + 3] * 6).to_csv("ranges.csv", index=False)
    degrees = pd.DataFrame(ANCHORS, ["lon", "lat"]).T / [111_319.5, 110_574.3]
    degrees.to_csv("anchors.csv", index_label="id")
    files = ["--out", "out.geojson", "--report", "report.html", "--plot", "map.svg"]
    outcome = fgraph("locate", "ranges.csv", "--anchors", "anchors.csv", "--method=laplace", *files)
    assert outcome.code == 0
    assert "fgraph track" in outcome.err
    assert "1 inconsistent" in outcome.out
    assert "impossible" not in outcome.out
    (feature,) = json.loads((tmp_path / "out.geojson").read_text())["features"]
    assert feature["properties"]["status"] == "inconsistent"
    assert "inconsistent: its readings drift" in (tmp_path / "report.html").read_text("utf-8")
    assert "inconsistent" in (tmp_path / "map.svg").read_text("utf-8")


@pytest.mark.parametrize(("outliers", "status"), [([0, 1], "ok"), ([0, 1, 2, 3], "inconsistent")])
def test_a_node_most_of_whose_links_are_distrusted_is_not_ok(believed, outliers, status):
    beliefs = {"t": (TAG, 0.01 * np.eye(2))}
    location = believed(log_of().to_numpy(), ANCHORS, beliefs, outliers=outliers)
    assert location.table["status"][0] == location.posterior.status("t") == status
    assert location.posterior.diagnostics.trusted == (status == "ok")
    assert location.suggestions().empty


@pytest.mark.parametrize(("ceiling", "height"), [(3, 1), (3, 0), (403, 401), (0, 1.5)])
def test_a_mirror_in_height_gets_the_hint_and_an_anchor_within_the_room(believed, ceiling, height):
    anchors = {name: (x, y, ceiling) for name, (x, y, _) in CEILING.items()}
    images = np.array([[4, 3, height], [4, 3, 2 * ceiling - height]])
    draws = np.repeat(images, 500, axis=0) + np.random.default_rng(0).normal(0, 0.05, (1000, 3))
    links = [("t", name, np.linalg.norm(images[0] - at)) for name, at in anchors.items()]
    location = believed(links, anchors, {"t": draws}, ambiguous=("t",))
    (spot,) = location.suggestions().itertuples()
    assert min(ceiling, height) - 0.2 < spot.z < max(ceiling, height) + 0.2
    assert spot.sd_after < spot.sd_now / 3
    assert "--height" in advice_on(location)


def test_a_region_as_large_as_the_site_comes_with_advice():
    log = pd.DataFrame({"a": "t", "b": list("ABCD"), "rssi": [-70, -91, -74, -88]})
    location = locate(log, {name: ANCHORS[name] for name in "ABCD"})
    assert location.posterior.status("t") == "unconstrained"
    assert all(each in advice_on(location) for each in ("anchors", "--area", "--channel"))
    (spot,) = location.suggestions().itertuples()
    assert 0 <= spot.x <= 9 and 0 <= spot.y <= 7
