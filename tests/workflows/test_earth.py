"""Ranges over many kilometres, against the textbook formula for Earth-centred coordinates."""

import numpy as np
import pandas as pd
import pytest

from fgraph.models import Network
from fgraph.workflows import locate, track

# Most of these compile a program of their own.
pytestmark = pytest.mark.slow

ANCHORS = pd.DataFrame(
    {
        "id": list("ABCDE"),
        "lat": [-33.0, -34.4, -33.2, -34.6, -33.7],
        "lon": [-71.2, -71.0, -69.4, -69.6, -70.2],
        "height": [
            20.0,
            300.0,
            2500.0,
            1400.0,
            40_000.0,
        ],  # a balloon, so that no mirror image fits
    }
)
SEA = ANCHORS.drop(columns="height")
SIGMA = 0.02


def centred(lat, lon, height):
    lat, lon, eccentricity2 = np.radians(lat), np.radians(lon), 6.69437999014e-3
    normal = 6378137.0 / np.sqrt(1 - eccentricity2 * np.sin(lat) ** 2)
    across, along = (normal + height) * np.cos(lat), normal * (1 - eccentricity2) + height
    return np.stack([across * np.cos(lon), across * np.sin(lon), along * np.sin(lat)], axis=-1)


def places(table, height="height", prefix=""):
    return centred(table[f"{prefix}lat"], table[f"{prefix}lon"], table.get(height, 0.0))


def ranges_from(place, anchors, name="craft"):
    distances = np.linalg.norm(places(anchors) - centred(*place), axis=1)
    return pd.DataFrame({"a": name, "b": anchors["id"], "range": distances})


@pytest.mark.parametrize(
    ("anchors", "height", "stated"),
    [(ANCHORS, 9000.0, None), (ANCHORS, 9000.0, 9000.0), (SEA, 0.0, None), (SEA, 800.0, 800.0)],
    ids=["3-D", "stated height", "2-D", "stated height over 2-D anchors"],
)
def test_a_distant_node_is_where_straight_lines_put_it(anchors, height, stated):
    place = (-33.1, -70.0, height)
    location = locate(
        ranges_from(place, anchors), anchors, sigma=SIGMA, height=stated, method="plbp"
    )
    assert location.table["status"].tolist() == ["ok"]
    for found in (places(location.table, "z"), places(location.table, "best_z", "best_")):
        assert np.linalg.norm(found - centred(*place)) < SIGMA
    truth = pd.DataFrame([("craft", *place)], columns=ANCHORS.columns)
    assert location.score(truth).rmse < SIGMA


def test_the_variance_of_z_is_that_of_the_height():
    place = np.array([-32.5, -69.0, 9000.0])
    location = locate(ranges_from(place, ANCHORS), ANCHORS, sigma=SIGMA, method="plbp")
    sights = centred(*place) - places(ANCHORS)
    sights /= np.linalg.norm(sights, axis=1, keepdims=True)
    up = centred(*place[:2], 1.0) - centred(*place[:2], 0.0)
    variance = SIGMA**2 * up @ np.linalg.inv(sights.T @ sights) @ up
    assert location.table["cov_zz"][0] == pytest.approx(variance, rel=1e-3)


def test_a_wild_range_and_a_second_hop_leave_the_other_ranges_true():
    nodes = pd.DataFrame({"id": list("pqrs"), "lat": [-33.1, -33.9, -34.3, -33.5], "height": 700.0})
    nodes["lon"] = [-70.0, -70.9, -69.8, -69.0]
    spots = dict(zip(nodes["id"], nodes[["lat", "lon", "height"]].to_numpy(), strict=True))
    rows = [ranges_from(spots[it], nodes[:3] if it == "s" else ANCHORS, it) for it in spots]
    wild = pd.DataFrame({"a": ["lost"] * 3, "b": list("ABC"), "range": [5e4, 9e4, 3e6]})
    network = Network.from_frames(pd.concat([*rows, wild]), ANCHORS)
    links, everyone = network.links(sigma=SIGMA, height=700.0), pd.concat([ANCHORS, nodes])
    on_map = np.column_stack(
        [*network.local_frame.to_local(everyone["lat"], everyone["lon"]), everyone["height"]]
    )
    at = pd.DataFrame(on_map, everyone["id"]).reindex(network.ids).to_numpy()
    errors = links.value - np.linalg.norm(at[links.a] - at[links.b], axis=1)
    assert np.isfinite(errors).sum() == 18
    assert np.nanmax(np.abs(errors)) < SIGMA
    assert np.abs(links.value[np.isnan(errors)] / wild["range"] - 1).max() < 1e-3


@pytest.mark.parametrize("stated", [None, 9000.0])
def test_a_level_flight_stays_level(stated):
    path = [(-33.1 - 0.002 * time, -70.0, 9000.0) for time in range(40)]
    log = pd.concat(ranges_from(it, ANCHORS).assign(time_s=time) for time, it in enumerate(path))
    table = track(log, ANCHORS, sigma=SIGMA, height=stated, smooth=True).table
    assert np.abs(places(table, "z") - centred(*np.transpose(path))).max() < 0.2
    if stated is None:
        assert np.abs(table["vz"]).max() < 0.1


def test_both_mirror_images_come_back_to_the_map():
    masts = pd.DataFrame({"id": list("ABCD"), "lat": [60, 60, 60.1, 60.1], "lon": [9, 9.2] * 2})
    masts["height"], place = 500.0, (60.08, 9.16, 2500.0)
    location = locate(ranges_from(place, masts), masts, sigma=0.5)
    assert location.table["status"].tolist() == ["ambiguous"]
    below, above = places(location.modes.sort_values("z"), "z")
    assert np.linalg.norm(above - centred(*place)) < 0.5
    assert np.linalg.norm((above + below) / 2 - centred(*place[:2], 500.0)) < 10


def test_wide_anchors_without_heights_are_noted():
    rows = ranges_from((-33.1, -70.0, 0.0), SEA)
    assert any("sea level" in note for note in Network.from_frames(rows, SEA).notes)
    assert not any("sea level" in note for note in Network.from_frames(rows, ANCHORS).notes)
