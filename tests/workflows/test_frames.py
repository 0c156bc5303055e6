"""Surveys with no anchors, or too few to fix a frame."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from fgraph.errors import InputError, ModelError
from fgraph.models import Network
from fgraph.models.files import read_anchors
from fgraph.workflows import locate, track

SD = 0.05
FLAT = np.array([[0, 0], [12, 0], [11, 9], [5, 13], [-2, 8], [5, 4.0]])
SOLID = np.column_stack([FLAT, [0, 0, 0, 6, 4, -3]])
IDS = list("ABCDEF")
PAIRS = np.array(list(itertools.combinations(range(6), 2)))


def lengths(points):
    return np.linalg.norm(np.subtract(*points[PAIRS.T]), axis=1)


def ranges(points=FLAT, seed=0, more=()):
    read = lengths(points) + np.random.default_rng(seed).normal(0, SD, len(PAIRS))
    rows = [(IDS[a], IDS[b], value) for (a, b), value in zip(PAIRS, read, strict=True)]
    return pd.DataFrame([*rows, *more], columns=["a", "b", "range"])


def table(points):
    return pd.DataFrame(dict(zip("xyz", points.T, strict=False))).assign(id=IDS)


def survey(rows, anchors=None, **options):
    return locate(rows, anchors, **{"method": "laplace", "sigma": SD} | options)


def places(location):
    return location.table.set_index("id").loc[IDS].filter(["x", "y", "z"]).to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("points", [FLAT, SOLID])
def test_a_named_frame_agrees_with_least_squares(points):
    dim, rows = points.shape[1], ranges(points)
    free = np.tri(*points.shape, -1, dtype=bool)

    def filled(values):
        whole = np.zeros_like(points)
        whole[free] = values
        return whole

    fit = least_squares(lambda x: (lengths(filled(x)) - rows["range"]) / SD, points[free])
    location = survey(rows, frame=IDS[: dim + 1], dim=dim)
    sd = np.sqrt(location.table[[f"cov_{x}{x}" for x in "xyz"[:dim]]].to_numpy())
    np.testing.assert_allclose(places(location), filled(fit.x), atol=SD / 10)
    expected = filled(np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac))))
    np.testing.assert_allclose(sd, expected, atol=SD / 15)
    assert set(location.table["status"]) == {"ok"}
    assert location.to_dict()["frame"] == IDS[: dim + 1]
    assert "'B' at y = 0" in location.notes[-1]


@pytest.mark.long
def test_regions_cover_in_the_frame_and_after_alignment():
    inside, aligned = [], []
    for seed in range(100):
        location = survey(ranges(seed=seed), frame="A,B,C")
        inside += [location.posterior.credible_level(IDS[k], FLAT[k]) < 0.95 for k in range(2, 6)]
        aligned.append(location.score(table(FLAT[:, ::-1] + 50)).coverage)
    print(f"coverage: {np.mean(inside):.3f} in the frame, {np.mean(aligned):.3f} after alignment")
    assert 0.92 < np.mean(inside) < 0.98
    assert 0.92 < np.mean(aligned) < 0.98


def test_the_default_frame_avoids_a_short_lever():
    points = FLAT.copy()
    points[1] = 0.5, 0
    location = survey(ranges(points))
    assert location.to_dict()["frame"][1] != "B"
    assert location.table[["cov_xx", "cov_yy"]].max(axis=None) < (3 * SD) ** 2


def test_alignment_takes_only_the_chosen_freedoms():
    turned = FLAT[:, ::-1] @ Rotation.from_rotvec([0, 0, 2.0]).as_matrix()[:2, :2]
    free, pivoted = survey(ranges()), survey(ranges(), {"A": (100, 200)})
    assert free.score(table(turned + 30)).rmse < SD
    assert "after alignment" in repr(free.score(table(turned)))
    assert free.score(table(1.1 * turned)).rmse > 0.5
    assert free.score(table(1.1 * turned)).coverage < 0.5
    assert pivoted.score(table(turned + np.array([100, 200]))).rmse < 2 * SD
    assert pivoted.score(table(turned + np.array([100, 230]))).rmse > 10


@pytest.mark.slow
@pytest.mark.parametrize("known", ["heights", "two anchors", "a coordinate"])
def test_given_coordinates_are_kept(known):
    points = SOLID @ Rotation.from_rotvec([0.2, 0.3, 1.0]).as_matrix() + 40
    anchors = table(points)
    if known == "heights":
        anchors[["x", "y"]] = np.nan
    else:
        anchors = anchors[:2].copy()
    if known == "a coordinate":
        anchors.loc[1, ["x", "z"]] = np.nan
    location = survey(ranges(points), anchors)
    given = anchors[["x", "y", "z"]].to_numpy()
    found = places(location)
    np.testing.assert_allclose(found[: len(given)][~np.isnan(given)], given[~np.isnan(given)])
    np.testing.assert_allclose(lengths(found), lengths(points), atol=3 * SD)
    assert set(location.table["status"]) == {"ok"}
    assert location.score(table(points)).rmse < 4 * SD


@pytest.mark.slow
def test_doubtful_nodes_keep_their_flags_and_are_no_anchors_later(tmp_path):
    more = [("two", "A", 7.2), ("two", "B", 7.2), ("one", "C", 4), ("far", "off", 3)]
    location = survey(ranges(more=more))
    status = location.table.set_index("id")["status"]
    assert set(status[IDS]) == {"ok"}
    assert status["two"] == "ambiguous"
    assert set(status[["one", "far", "off"]]) == {"unconstrained"}
    location.save(tmp_path / "anchors.csv")
    anchors = read_anchors(tmp_path / "anchors.csv").set_index("id")
    assert sorted(anchors.index) == IDS
    widest = [np.linalg.eigvalsh(location.posterior.cov(name))[-1] for name in IDS[1:]]
    np.testing.assert_allclose(anchors["sd"][IDS], np.sqrt([0, *widest]))


@pytest.mark.slow
def test_a_learned_noise_allows_for_the_scale_and_a_stated_height_is_kept():
    wide = survey(ranges(10 * FLAT), frame="A,B,C", sigma=None, height=2.5).table.set_index("id")
    sure = survey(ranges(10 * FLAT), frame="A,B,C", sigma=None, scale=1.0).table.set_index("id")
    assert wide["cov_xx"]["B"] - sure["cov_xx"]["B"] == pytest.approx(1.2**2, rel=0.1)
    assert set(wide["z"]) == {2.5}


def test_a_lone_range_is_no_survey():
    ring = survey(pd.DataFrame({"a": ["t"], "b": ["A"], "range": [5.0]}), {"A": (0, 0)})
    assert ring.table["status"].tolist() == ["unconstrained"]
    assert "None was chosen" in ring.notes[-1]


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        (ranges(), {"frame": "A,Z"}, "names 'Z'"),
        (ranges(), {"frame": "A,B,C,D"}, "--dim 3"),
        (ranges(), {"dim": 4}, "2 or 3"),
        (ranges(), {"area": (0, 0, 9, 9)}, "--area needs a known frame"),
        (ranges(), {"frame": "A,B", "anchors": {"A": (0, 0), "B": (12, 0)}}, "already"),
        (ranges(), {"frame": "B,A", "anchors": {"A": (0, 0)}}, "start with the anchors"),
        (ranges(more=[("t", "A", 3)]), {"frame": "A,t"}, "too few ranges tie 't'"),
        (ranges().query("a == 'A'"), {}, "positions are needed"),
        (ranges().rename(columns={"range": "rss"}).eval("rss = -40 - rss"), {}, "holds rss"),
    ],
)
def test_what_gives_no_frame_is_refused(rows, options, cause):
    with pytest.raises((InputError, ModelError), match=cause):
        survey(rows, **options)


def test_track_says_how_to_get_anchors():
    rows = ranges().assign(time=np.arange(len(PAIRS)))
    with pytest.raises(InputError, match="fgraph locate"):
        track(rows)
    with pytest.raises(InputError, match="every coordinate of 'B'"):
        track(Network.from_frames(rows, {"A": (0, 0), "B": (None, 0)}))
