import numpy as np
import pandas as pd
import pytest

from fgraph.inference import infer
from fgraph.workflows import Tracker, track
from tests.workflows.radios import ROOM, SDS, log, table, walk

ANCHORS = table("A", ROOM)


def walked(kinds, count=400, offsets=0.0, anchors=ROOM, seed=0):
    rng = np.random.default_rng(seed)
    times, places, truth = walk(rng, count)
    return [log(kind, places, anchors, rng, offsets, times) for kind in kinds], truth


@pytest.mark.long
@pytest.mark.parametrize("kind", ["tdoa", "toa", "azimuth", "rss"])
def test_regions_hold_95_percent_under_a_stated_noise(kind):
    logs, truth = walked([kind], 2500)
    if kind == "rss":  # as its motion assumes: a random walk, which the walls reflect
        rng, size = np.random.default_rng(0), np.array([20.0, 15.0])
        places = np.abs(np.cumsum(rng.normal(0, 0.3, (2500, 2)), axis=0) % (2 * size) - size)
        truth[["x", "y"]], logs = places, log(kind, places, ROOM, rng, times=truth["time"].values)
    score = track(logs, ANCHORS, sigma=SDS[kind]).score(truth, after=3)
    print(kind, score)
    assert 0.92 <= score.coverage <= 0.98


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "spread", "name", "most"),
    [
        ("tdoa", 1.0, "clock_offset", 0.15),
        ("azimuth", -0.15, "orientation_error", 0.25),
        ("rss", 3.0, "gain_error", 2.5),
    ],
)
def test_each_anchors_offset_is_learned(kind, spread, name, most):
    offsets = np.random.default_rng(1).normal(0, 1, 6)
    logs, truth = walked([kind], 1000, spread * offsets)
    found = track(logs, ANCHORS, smooth=True)
    learned = found.noise[[f"{name}[A{k}]" for k in range(6)]].to_numpy()[0]
    score = found.score(truth)
    print(kind, score, learned, abs(spread) * offsets)
    assert np.corrcoef(learned, offsets)[0, 1] > 0.8
    assert score.rmse < most
    assert score.coverage > 0.9


@pytest.mark.slow
def test_one_anchor_with_ranges_and_angles_follows_a_tag_live_and_whole(tmp_path):
    array = np.array([[22.0, 7.0]])  # the tag is due west of it, where an azimuth wraps
    logs, truth = walked(["range", "azimuth"], 150, anchors=array)
    found = track(logs, table("A", array), smooth=True)
    assert found.score(truth).rmse < 0.35
    assert found.noise["azimuth_sigma"][0] == pytest.approx(0.03, rel=0.4)
    found.save(tmp_path / "report.html", truth)
    rows = pd.concat(logs).rename(columns={"azimuth_rad": "azimuth"}).sort_values("time")
    live = Tracker.live(table("A", array)).feed(rows).drop_duplicates("time", keep="last")
    assert (live["status"][10:] == "ok").all()
    errors = np.hypot(*(live[["x", "y"]].to_numpy() - truth[["x", "y"]].to_numpy()).T)
    assert np.median(errors) < 0.4


@pytest.mark.long
@pytest.mark.parametrize(("kind", "most"), [("tdoa", 0.2), ("rss", 3.0)])
def test_live(kind, most):
    (rows,), truth = walked([kind], 200)
    found = Tracker.live(ANCHORS).feed(rows).drop_duplicates("time", keep="last")
    errors = np.hypot(*(found[["x", "y"]].to_numpy() - truth[["x", "y"]].to_numpy()).T)
    assert np.sqrt(np.mean(errors[20:] ** 2)) < most


@pytest.mark.long
def test_the_smoother_of_differences_agrees_with_their_graph():
    logs, _ = walked(["tdoa"], 12)
    found = track(logs, ANCHORS, smooth=True, sigma=0.14, acceleration=0.3)
    exact = infer(found.graph(), "laplace")
    row = found.table.iloc[6]
    assert np.allclose(exact.mean("t0[6]")[:2], row[["x", "y"]].to_numpy(float), atol=0.01)
    assert exact.cov("t0[6]")[0, 0] == pytest.approx(row["cov_xx"], rel=0.15)


@pytest.mark.long
def test_a_brief_stay_at_a_phantom_is_not_ok():
    rng = np.random.default_rng(2)
    times, places, truth = walk(rng, 600)
    places[300:330] += [8.0, -7.0]
    found = track(log("tdoa", places, ROOM, rng, times=times), ANCHORS, smooth=True)
    nodes = found.score(truth).nodes
    assert nodes["error"][nodes["status"] == "ok"].max() < 1.5
    assert (nodes["status"] == "ok").mean() > 0.9
