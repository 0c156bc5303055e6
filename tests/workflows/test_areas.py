"""An area as GeoJSON, in `locate` and `track`."""

import json

import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

from benchmarks.tracking_logs import SQUARE, simulated_log
from fgraph import InputError
from fgraph.models import Network
from fgraph.models.assumptions import Assumptions
from fgraph.models.survey import Survey
from fgraph.workflows import Tracker, track
from tests.models.test_areas import polygon, ring

ANCHORS = pd.DataFrame({"id": ["A", "B"], "x": [0.0, 6], "y": [0.0, 0]})
RANGES = pd.DataFrame({"a": "tag", "b": ["A", "B"], "range": 5.0})
# Its box holds both images of the tag, (3, 4) and (3, -4), but the first lies in its hole.
YARD = polygon([[-2, -6], [8, -6], [9, 7], [-2, 6], [-2, -6]], ring(1, 2, 5, 5))


def in_degrees(points):
    x, y = np.transpose(points).astype(float)
    start = np.full_like(x, 4.9), np.full_like(x, 52.4)
    found = Geod(ellps="WGS84").fwd(*start, np.degrees(np.arctan2(x, y)), np.hypot(x, y))
    return np.column_stack(found[:2])


ON_EARTH = pd.DataFrame(in_degrees(ANCHORS[["x", "y"]].to_numpy()), columns=["lon", "lat"]).assign(
    id=["A", "B"]
)
YARD_ON_EARTH = polygon(*(in_degrees(each).tolist() for each in YARD["coordinates"]))


def surveyed(anchors, area):
    return Survey.of(Network.from_frames(RANGES, anchors), Assumptions(sigma=0.1, area=area))


@pytest.mark.slow
def test_a_hole_settles_a_mirror_image_and_is_drawn(fgraph, tmp_path):
    RANGES.to_csv("r.csv", index=False)
    ON_EARTH.to_csv("a.csv", index=False)
    (tmp_path / "yard.geojson").write_text(json.dumps(YARD_ON_EARTH), "utf-8-sig")
    given = "locate", "r.csv", "--anchors", "a.csv", "--sigma", 0.1, "--area", "yard.geojson"
    done = fgraph(*given, "--json", "--report", "r.html", "--plot", "p.svg")
    tag = next(each for each in json.loads(done.out)["nodes"] if each["id"] == "tag")
    assert tag["status"] == "ok" and np.allclose([tag["x"], tag["y"]], [0, -4], atol=0.03)
    assert "#8c6d31" in (tmp_path / "p.svg").read_text()
    assert '"outline":[[[' in (tmp_path / "r.html").read_text().replace(" ", "")
    assert fgraph(*given, "--out", "yard.geojson").code
    assert "cannot read no.geojson" in fgraph(*given[:-1], "no.geojson").err


def test_in_three_dimensions_an_area_bounds_x_and_y():
    graph = surveyed(ON_EARTH.assign(z=900.0), YARD_ON_EARTH).graph()
    assert np.isfinite(graph.log_density({"tag": [0, 1.99, 905]}))
    assert np.isneginf(graph.log_density({"tag": [0, 2.01, 905]}))


@pytest.mark.parametrize(
    ("anchors", "area", "message"),
    [
        (ANCHORS, YARD_ON_EARTH, "seems to be in degrees"),
        (ON_EARTH, YARD, "seem to be metres"),
        (ON_EARTH, polygon(ring(5e5, 5e6, 6e5, 6e6)), "seem to be metres"),
        (ON_EARTH, polygon(ring(52.39, 4.89, 52.41, 4.91)), "latitude first"),
    ],
)
def test_an_area_in_other_coordinates_is_refused(anchors, area, message):
    with pytest.raises(InputError, match=message):
        surveyed(anchors, area).graph()


def test_an_area_far_from_the_anchors_gets_a_note():
    far = polygon(ring(100, 100, 110, 110))
    for notes in (surveyed(ANCHORS, far).notes, Tracker.live(ANCHORS, area=far).notes):
        assert "No anchor is in or near" in notes[0]
    assert not surveyed(ANCHORS, polygon(ring(0, 2, 6, 8))).notes


@pytest.mark.slow
def test_a_polygon_settles_the_mirror_image_of_a_track():
    """A wing of the area reaches across the anchors' line, so its box would settle nothing."""
    log = simulated_log(0, layout=SQUARE[:2], seconds=40)
    for side in (1, -1):
        corners = np.array([[0, 0], [40, 0], [40, -20], [45, -20], [45, 25], [0, 20], [0, 0]])
        area = polygon(corners * [1, side])
        truth = log.truth.assign(y=side * log.truth["y"])
        whole = track(log.ranges, log.anchors, smooth=True, area=area)
        assert whole.score(truth).rmse < 0.5 and not whole.warnings and len(whole.outline) == 6
        live = Tracker.live(log.anchors, area=area).feed(log.ranges)
        placed = live[live["status"] == "ok"]
        assert len(placed) > 0.8 * len(live) and (side * placed["y"] > 0).all()
