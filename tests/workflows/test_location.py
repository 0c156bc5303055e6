import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

from fgraph import InputError, ModelError, Posterior
from fgraph.workflows import locate

PAIR = {"A": (0, 0), "B": (6, 0)}
LINKS = [("n", "A", 5.0), ("n", "B", 5.0)]
TIGHT = 0.01 * np.eye(2)


def truth(**points):
    rows = [{"id": id, **dict(zip("xyz", at, strict=False))} for id, at in points.items()]
    return pd.DataFrame(rows)


def test_the_table_holds_the_mean_beside_the_modes(believed, mirrored):
    location = believed(LINKS, PAIR, {"n": mirrored}, ambiguous=("n",))
    row = location.table.iloc[0]
    assert list(row.index[:7]) == ["id", "x", "y", "cov_xx", "cov_xy", "cov_yy", "status"]
    assert row[["x", "y", "best_x", "best_y"]].tolist() == pytest.approx([3, 1.6, 3, 4], abs=0.01)
    assert row["cov_yy"] == pytest.approx(0.7 * 0.3 * 64, rel=0.01)
    assert row[["status", "modes", "best_weight"]].tolist() == ["ambiguous", 2, 0.7]
    weight, _, *other = row["other_modes"].split()
    assert list(map(float, [weight, *other])) == pytest.approx([0.3, 3, -4], abs=0.01)
    assert location.modes["weight"].tolist() == [0.7, 0.3]
    assert location.modes["cov_yy"].tolist() == pytest.approx([0.0025] * 2, rel=0.2)


def test_the_best_place_of_a_ring_is_on_it(believed):
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 1000)
    ring = 5 * np.column_stack([np.cos(angles), np.sin(angles)])
    row = believed(LINKS[:1], PAIR, {"n": ring}, unconstrained=("n",)).table.iloc[0]
    assert np.hypot(row["best_x"], row["best_y"]) == pytest.approx(5)


def test_covariance_columns_in_three_dimensions(believed):
    cov = np.array([[4, 1, 2], [1, 5, 3], [2, 3, 6]])
    table = believed(LINKS, {"A": (0, 0, 0), "B": (6, 0, 0)}, {"n": ([3, 4, 0], cov)}).table
    expected = {"cov_xx": 4, "cov_xy": 1, "cov_yy": 5, "cov_xz": 2, "cov_yz": 3, "cov_zz": 6}
    assert list(table.iloc[0, 4:10].items()) == list(expected.items())


def test_a_stated_height_is_reported_and_scored(believed):
    anchors = {"A": (0, 0, 3), "B": (6, 0, 3)}
    location = believed(LINKS, anchors, {"n": ([3, 3.7], TIGHT)}, height=1.5)
    assert location.table.loc[0, ["z", "best_z", "cov_xz"]].tolist() == [1.5, 1.5, 0]
    assert 0 < location.table.loc[0, "cov_zz"] < 1e-8
    score = location.score(truth(n=(3, 3.7, 1.6)))
    assert (score.rmse, score.coverage) == (pytest.approx(0.1), 1)


def test_degrees_come_back_as_degrees(believed, tmp_path):
    anchors = pd.DataFrame({"id": ["A", "B"], "lat": 47.0, "lon": [8.0, 8.00008]})
    location = believed(LINKS, anchors, {"n": ([0, 4], TIGHT)})
    north = 47 + 4 / 111_171  # the length of a degree at this latitude
    assert location.table.loc[0, ["lat", "lon"]].tolist() == pytest.approx([north, 8.00004], 1e-10)
    location.save(tmp_path / "out.geojson")
    (feature,) = json.loads((tmp_path / "out.geojson").read_text())["features"]
    assert feature["geometry"]["coordinates"] == pytest.approx([8.00004, north], 1e-10)
    assert location.score(pd.DataFrame({"id": ["n"], "lat": north, "lon": 8.00004})).rmse < 1e-3


def test_only_doubtful_nodes_are_searched_for_modes(believed, mirrored, monkeypatch):
    asked, region = [], Posterior.region
    monkeypatch.setattr(
        Posterior, "region", lambda self, id, level: asked.append(id) or region(self, id, level)
    )
    beliefs = {"n": mirrored, "m": np.abs(mirrored), "k": ([3, 4], TIGHT)}
    links = [(id, "A", 5.0) for id in beliefs]
    assert believed(links, PAIR, beliefs, ambiguous=("n",)).table["modes"].tolist() == [2, 1, 1]
    assert asked == ["n"]


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_a_truth_is_covered_where_the_posterior_says_so(believed, seed, sampled):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(2, 2))
    belief = rng.laplace(size=(500, 2)) @ root.T if sampled else ([0, 0], root @ root.T)
    location, point = believed(LINKS, PAIR, {"n": belief}), 2.5 * root @ rng.normal(size=2)
    score = location.score(truth(n=point, A=(9, 9), stranger=(0, 0)))
    assert score.coverage == location.posterior.region("n").contains(point)
    assert score.rmse == pytest.approx(np.linalg.norm(location.posterior.mean("n") - point))


def test_the_region_of_two_modes_leaves_out_their_mean(believed, mirrored):
    location = believed(LINKS, PAIR, {"n": mirrored}, ambiguous=("n",))
    covered = [location.score(truth(n=(3, y))).coverage for y in (4, -4, 1.6)]
    assert covered == [1, 1, 0]


def test_a_truth_that_cannot_score_is_refused(believed):
    location = believed(LINKS, PAIR, {"n": ([3, 4], TIGHT)})
    with pytest.raises(InputError, match="none of the nodes to locate"):
        location.score(truth(A=(0, 0)))
    with pytest.raises(InputError, match="several positions"):
        location.score(pd.DataFrame({"id": "n", "x": [0, 1], "y": 0, "time": [0, 1]}))


@pytest.mark.parametrize("is_gaussian", [False, True])
def test_the_suggested_anchor_is_the_one_that_tells_the_modes_apart(
    believed, mirrored, is_gaussian
):
    belief = ([3, 4], np.diag([0.01, 32])) if is_gaussian else mirrored
    anchors = PAIR | {"in line": (8, 0), "aside": (7, 2), "far": (3, 40)}
    location = believed(LINKS, anchors, {"n": belief}, ambiguous=("n",), reach=10)
    (row,) = location.suggestions().itertuples()
    assert (row.id, row.measure_to, row.chance) == ("n", "aside", 1)
    assert row.sd_after < 0.2
    assert 0.8 < row.bits < 1.7  # the choice of a mode, and a little within it


def test_without_a_useful_node_a_new_anchor_is_suggested(believed, mirrored):
    anchors = PAIR | {"in line": (8, 0), "far": (3, 40)}
    location = believed(LINKS, anchors, {"n": mirrored}, ambiguous=("n",), reach=10)
    (row,) = location.suggestions().itertuples()
    assert row.measure_to is None
    assert abs(np.hypot(row.x - 3, row.y - 4) - np.hypot(row.x - 3, row.y + 4)) > 1
    assert row.sd_after < 0.2


def test_the_gain_matches_the_gaussian_closed_form(believed):
    belief, anchors = ([3, 4], np.diag([0.4**2, 1e-6])), PAIR | {"east": (50, 4)}
    location = believed(LINKS, anchors, {"n": belief}, unconstrained=("n",), reach=99)
    (row,) = location.suggestions().itertuples()
    assert row.bits == pytest.approx(np.log2(1 + 0.4**2 / 0.1**2) / 2, abs=0.2)
    assert row.sd_after == pytest.approx((0.4**-2 + 0.1**-2) ** -0.5, rel=0.15)


def test_the_plot_draws_each_mode_s_region(believed, mirrored):
    links, cov = [*LINKS, ("$m$^", "A", 2.0)], [[0.05, 0.04], [0.04, 0.05]]
    location = believed(links, PAIR, {"n": mirrored, "$m$^": ([0, 2], cov)}, ambiguous=("n",))
    ax = location.plot(truth(n=(3, 4)), ax=Figure().subplots())
    plain, split = (each for each in ax.collections if isinstance(each, EllipseCollection))
    sizes = [plain.get_widths()[0], plain.get_heights()[0], plain.get_angles()[0]]
    assert sizes == pytest.approx([2 * 2.4477 * 0.3, 2 * 2.4477 * 0.1, 45], rel=1e-4)
    np.testing.assert_allclose(split.get_offsets(), [[3, 4], [3, -4]], atol=0.01)
    assert ax.get_ylim()[0] < -4
    assert not any(label.get_parse_math() for label in ax.texts)


@pytest.mark.parametrize(
    ("name", "start"),
    [("a.csv", b"id,x,y"), ("a.JSON", b'{"nodes"'), ("a.png", b"\x89PNG"), ("a.nc", b"\x89HDF")],
)
def test_the_ending_chooses_what_is_saved(believed, tmp_path, name, start):
    believed(LINKS, PAIR, {"n": ([3, 4], TIGHT)}).save(tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)
    assert [each.name for each in tmp_path.iterdir()] == [name]


def test_json_values_hold_no_nan(believed, mirrored):
    links, noise = [*LINKS, ("n", "A", np.nan)], {"sigma": (0.2, np.nan)}
    location = believed(links, PAIR, {"n": mirrored}, ambiguous=("n",), noise=noise, outliers=[1])
    values = json.loads(json.dumps(location.to_dict(), allow_nan=False))
    assert values["noise"] == {"sigma": {"estimate": 0.2, "sd": None}}
    assert values["set_aside"] == {"empty": [2]}
    assert [(link["b"], link["residual"]) for link in values["distrusted_links"]] == [("B", 2)]


def test_mistaken_calls_are_named():
    ranges = pd.DataFrame(LINKS, columns=["a", "b", "range"])
    with pytest.raises(ModelError, match="no option 'sd'"):
        locate(ranges, PAIR, sd=0.1)
    with pytest.raises(ModelError, match="nothing to locate"):
        locate(ranges, PAIR | {"n": (3, 4)})
