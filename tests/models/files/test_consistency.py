import numpy as np
import pandas as pd
import pytest

from fgraph.errors import InputError
from fgraph.models.files import check_consistency, read_anchors, read_truth
from fgraph.models.kinds.registry import read_measurements

CORNERS = np.array([[0.0, 0], [10, 0], [10, 8], [0, 8]])
RANGES = np.linalg.norm(CORNERS - [3, 2], axis=1)


def check(places, ranges, sd=0.0, ids="ABCD", used="ABCD"):
    places = np.array(places, float)
    anchors = pd.DataFrame(places, columns=list("xyz"[: places.shape[1]]))
    anchors = anchors.assign(id=list(ids[: len(places)]), sd=sd)
    links = pd.DataFrame({"a": "tag", "b": list(used[: len(ranges)]), "range": ranges})
    return check_consistency(read_measurements(links), read_anchors(anchors))


@pytest.mark.parametrize(
    "scene",
    [
        (CORNERS, RANGES),
        (CORNERS * 1000, RANGES * 1000),
        (CORNERS / 1000 + 5, RANGES / 1000),
        (CORNERS + np.array([412345, 5572094]), RANGES),
        ([[0, 0], [6, 0]], [5, 5]),
        ([[0, 0, 0], [4, 0, 0], [4, 8, 0], [0, 8, 0]], [5.385] * 4),
        ([[47.3, 8.5]], [5]),
        (CORNERS, [0, 10, 12.8, 8]),
        (CORNERS, [*RANGES[:3], 65535]),
        (CORNERS, [*RANGES[:3], -4500]),
        ([[0, 0], [0, 0], [0, 0], [0, 0]], RANGES, 100),
        (CORNERS, RANGES, [0, 1e-8, 100, 100]),
    ],
)
def test_valid_scenes_pass_in_silence(scene):
    assert check(*scene) == []


@pytest.mark.parametrize(
    "scene",
    [
        (CORNERS / 100, [50.0, 51.2, 49.1, 50.5]),
        ([[0, 0], [6, 0]], [5000, 5000]),
        ([[0, 0], [6, 0]], [3.2, 65535]),
    ],
)
def test_the_merely_unlikely_gets_a_warning(scene):
    assert "too long" in check(*scene)[0]


@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        ((CORNERS, RANGES * 1000), "ranges are probably in millimetres"),
        ((CORNERS, RANGES * 100), "ranges are probably in centimetres"),
        ((CORNERS * 1000, RANGES), "anchors are probably in millimetres"),
        ((CORNERS * 100, RANGES), "anchors are probably in centimetres"),
        ((CORNERS / 1e5 + [8.54, 47.37], RANGES), "look like degrees"),
        ((CORNERS / 1e5 + [-122.4, 37.8], RANGES, 1.0), "look like degrees"),
    ],
)
def test_a_wrong_unit_is_refused(scene, cause):
    with pytest.raises(InputError, match=cause):
        check(*scene)


@pytest.mark.parametrize(
    ("ours", "theirs", "cause"),
    [
        ("7", "007", "leading zeros"),
        ("1E3", "1000", "number format"),
        ("ap", "AP", "letter case"),
        ("0x1A2B", "1a2b", "spelling"),
        ("A7", "7", "prefix"),
    ],
)
def test_an_unused_anchor_is_explained(ours, theirs, cause):
    with pytest.raises(InputError, match=f"{theirs!r}.*{ours!r}.*{cause}"):
        check(CORNERS[:1], RANGES[:1], ids=[ours], used=[theirs])
    (warning,) = check(CORNERS, RANGES, ids=[ours, *"BCD"], used=[theirs, *"BCD"])
    assert cause in warning


def test_one_bad_link_between_anchors_is_no_wrong_unit():
    anchors = read_anchors(pd.DataFrame({"id": ["A", "B"], "x": [0, 6], "y": 0}))
    for outlier in (0.01, 65535):
        links = pd.DataFrame({"a": ["A", "n", "n"], "b": ["B", "A", "m"], "range": [outlier, 3, 4]})
        check_consistency(read_measurements(links), anchors)


def test_a_tag_that_passes_distant_anchors_one_by_one():
    anchors = read_anchors(pd.DataFrame({"id": ["A", "B", "C"], "x": [0, 500, 1000], "y": 0}))
    links = pd.DataFrame({"time": [0, 300, 600], "a": "tag", "b": ["A", "B", "C"], "range": 5.0})
    assert check_consistency(read_measurements(links), anchors) == []


@pytest.mark.parametrize(
    "name",
    [
        "ghent_uwb",
        "michigan_uwb",
        "patwari_rss",
        "plaza_track",
        "plbp_term_paper",
        "tak_six_sensors",
        "wifi_rtt",
    ],
)
def test_public_data(data, name):
    folder = data / name
    ranges, anchors = read_measurements(folder / "ranges.csv"), read_anchors(folder / "anchors.csv")
    plain = pd.read_csv(folder / "ranges.csv", dtype={"a": str, "b": str})
    pd.testing.assert_frame_equal(ranges[plain.columns].astype(plain.dtypes), plain)
    assert check_consistency(ranges, anchors) == []
    assert len(read_truth(folder / "truth.csv"))
    if "range" in ranges:
        with pytest.raises(InputError, match="too long"):
            check_consistency(read_measurements(folder / "ranges.csv", unit="km"), anchors)


def with_one_row_from(usual, other, to="A"):
    links = pd.DataFrame({"a": [usual] * 4 + [other], "b": [*"ABCD", to], "range": [*RANGES, 3.6]})
    anchors = pd.DataFrame(CORNERS, columns=["x", "y"]).assign(id=list("ABCD"))
    return check_consistency(read_measurements(links), read_anchors(anchors))


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        *(("fork", it) for it in ("FORK", "fork.", "'fork'", "fo rk", "fork\u200b", "förk")),
        ("tag_1", "Tag 01"),
        ("Тележка", "тележка"),
    ],
)
def test_ids_that_look_alike_are_named(usual, other):
    (note,) = with_one_row_from(usual, other)
    assert f"{other!r} (1 of the rows) and {usual!r} (4)" in note


@pytest.mark.parametrize(
    "ids",
    [("t1", "t2"), ("1.1", "11"), ("1-12", "11-2"), ("1", "-1"), ("北1", "南1"), ("n", "N", "n")],
)
def test_ids_that_differ_on_purpose_are_not(ids):
    assert with_one_row_from(*ids) == []
