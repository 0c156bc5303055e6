import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fgraph.errors import ModelError
from fgraph.models import Network
from fgraph.workflows import locate
from tests.workflows.radios import ROOM, SDS, log, readings, table


def grid_moments(kind, rows, anchors, centre, reach):
    axes = [np.linspace(each - reach, each + reach, 301) for each in centre]
    places = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    expected = readings(kind, places, anchors)
    if kind == "tdoa":
        errors = rows["tdoa"].to_numpy() - (expected[:, 1:] - expected[:, :1])
        precision = np.linalg.inv(SDS[kind] ** 2 * (np.eye(len(rows)) + 1) / 2)
        squares = (errors @ precision * errors).sum(axis=1)
    else:
        errors = rows.filter(like=kind).to_numpy()[:, 0] - expected
        errors = np.angle(np.exp(1j * errors)) if kind == "azimuth" else errors
        errors = errors - errors.mean(axis=1, keepdims=True) * (kind == "toa")
        squares = (errors**2).sum(axis=1) / SDS[kind] ** 2
    weights = np.exp(-(squares - squares.min()) / 2)
    return np.average(places, 0, weights), np.cov(places.T, aweights=weights, bias=True)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        *(pytest.param(x, "laplace", marks=pytest.mark.slow) for x in ("tdoa", "toa", "azimuth")),
        *(
            pytest.param(kind, method, marks=pytest.mark.long)
            for kind in ("tdoa", "azimuth")
            for method in ("auto", "plbp", "nbp")
        ),
    ],
)
def test_one_node_agrees_with_a_grid(kind, method):
    place = np.array([[4.0, 0.1]])  # due west of an anchor, where an azimuth wraps
    rows = log(kind, place, ROOM, np.random.default_rng(1))
    mean, cov = grid_moments(kind, rows, ROOM, place[0], 1.5)
    found = locate(rows, table("A", ROOM), method=method, sigma=SDS[kind]).posterior
    slack = 0.8 if method == "nbp" else 0.2
    assert found.status("t0") == "ok"
    assert np.all(np.abs(found.mean("t0") - mean) < slack * np.sqrt(np.diag(cov)))
    assert np.abs(found.cov("t0") - cov).max() < slack * cov.max()


@pytest.mark.parametrize(
    ("sigma", "tags"),
    [pytest.param(0.02, 1, marks=pytest.mark.slow), pytest.param(0.02, 40, marks=pytest.mark.long)],
)
def test_both_crossings_of_the_hyperbolas_are_reported(sigma, tags):
    anchors = np.array([[0.0, 0.0], [10.0, 0.0], [0.0, 10.0]])
    rows = log("tdoa", np.tile([-1.5, -1.5], (tags, 1)), anchors, np.random.default_rng(0), sd=0.0)
    location = locate(rows, table("A", anchors), sigma=sigma)
    assert (location.table["status"] == "ambiguous").all()
    # Each crossing weighs as the inverse of the differences' Jacobian there.
    line = np.linspace(0, 3, 30_001)[1:, None] * np.ones(2)
    misses = np.diff(readings("range", line, anchors[:2]))[:, 0] - rows["tdoa"].iloc[0]
    places = np.array([[-1.5, -1.5], line[np.abs(misses).argmin()]])
    gaps = places[:, None] - anchors
    units = gaps / np.linalg.norm(gaps, axis=2, keepdims=True)
    weights = 1 / np.abs(np.linalg.det(units[:, 1:] - units[:, :1]))
    modes = location.modes[location.modes["id"] == "t0"]
    assert np.allclose(modes[["x", "y"]], places, atol=0.05)
    assert np.allclose(modes["weight"], weights / weights.sum(), atol=0.05)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["tdoa", "azimuth"])
def test_regions_hold_95_percent_under_a_stated_noise(kind):
    rng = np.random.default_rng(2)
    places = rng.uniform([1, 1], [19, 14], (400, 2))
    rows, anchors = log(kind, places, ROOM, rng), table("A", ROOM)
    location = locate(rows, anchors, method="laplace", sigma=SDS[kind])
    print(kind, location.score(table("t", places)), location)
    assert 0.92 <= location.score(table("t", places)).coverage <= 0.98


@pytest.mark.long
@pytest.mark.parametrize(("kind", "spread"), [("tdoa", 1.0), ("azimuth", 0.15)])
def test_anchors_offsets_are_learned(kind, spread):
    rng = np.random.default_rng(2)
    places, offsets = rng.uniform([1, 1], [19, 14], (30, 2)), rng.normal(0, spread, len(ROOM))
    location = locate(log(kind, places, ROOM, rng, offsets), table("A", ROOM))
    score = location.score(table("t", places))
    assert score.coverage > 0.85
    name, sign = ("clock_offset", 1) if kind == "tdoa" else ("orientation_error", -1)
    errors = sign * np.array([location.noise[f"{name}[A{k}]"][0] for k in range(6)]) - offsets
    assert np.ptp(errors) < 0.3 * spread


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_one_array_with_range_and_both_angles_places_nodes_in_space(method):
    rng, array = np.random.default_rng(3), np.array([[0.0, 0.0, 3.0]])
    places = rng.uniform([-8, -8, 0], [8, 8, 1.5], (60, 3))
    parts = [log(kind, places, array, rng) for kind in ("range", "azimuth", "elevation")]
    sds = {"range_sd": 0.1}, {"azimuth_sd": 0.03}, {"elevation_sd": 0.03}
    parts = [part.assign(**sd) for part, sd in zip(parts, sds, strict=True)]
    location = locate(parts, table("A", array), method=method)
    score = location.score(table("t", places))
    assert (location.table["status"] == "ok").all()
    assert score.rmse < 0.4
    assert score.coverage > 0.85


@pytest.mark.long
def test_a_mixed_log_learns_a_noise_for_each_kind_and_names_a_wild_link(tmp_path):
    rng = np.random.default_rng(4)
    places = rng.uniform([1, 1], [19, 14], (20, 2))
    parts = [log(kind, places, ROOM[:4], rng) for kind in ("range", "azimuth")]
    parts[1].loc[5, "azimuth_rad"] += 1.0
    location = locate(parts, table("A", ROOM[:4]))
    assert location.noise["sigma"][0] == pytest.approx(0.1, rel=0.35)
    assert location.noise["azimuth_sigma"][0] == pytest.approx(0.03, rel=0.35)
    wild = location.links[location.links["distrusted"]]
    assert wild[["a", "b", "kind"]].to_numpy().tolist() == [["A1", "t1", "azimuth"]]
    location.save(tmp_path / "report.html")


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=12))
def test_any_differences_become_arrivals_with_the_same_differences(pairs):
    lengths = readings("range", np.array([[3.0, 4.0]]), ROOM)[0]
    pairs = [(0, 1), *((b, c) for b, c in pairs if b != c)]
    rows = [("t", f"A{b}", f"A{c}", lengths[b] - lengths[c]) for b, c in pairs]
    frame = pd.DataFrame(rows, columns=["a", "b", "c", "tdoa_m"])
    links = Network.from_frames(frame, table("A", ROOM)).links()
    assert set(links.b) == set(np.ravel(pairs))
    assert np.allclose(links.value, lengths[links.b] - lengths[links.c], atol=1e-6)


def test_repeated_angles_merge_across_the_wrap():
    rows = pd.DataFrame({"a": "A0", "b": "t", "azimuth_deg": [179.0, -179.0, 178.0, -178.0]})
    links = Network.from_frames(rows, {"A0": (0, 0)}).links(sigma=0.05)
    assert np.cos(links.value) == pytest.approx([-1.0])
    assert links.count.tolist() == [4]


def test_angles_give_a_start_despite_a_wild_one():
    rng = np.random.default_rng(5)
    places = rng.uniform([-5, -5], [25, 20], (10, 2))
    rows = log("azimuth", places, ROOM, rng, sd=0.001)
    rows.loc[::6, "azimuth_rad"] += 0.8
    flat = Network.from_frames(rows, table("A", ROOM)).graph(sigma=0.01).flatten()
    starts = flat.start[[flat.names.index(f"t{k}") for k in range(10)]]
    assert np.median(np.linalg.norm(starts - places, axis=1)) < 0.3


def test_one_sigma_cannot_serve_lengths_and_angles():
    rows = pd.DataFrame({"a": "A0", "b": ["t"], "range": 3.0, "azimuth_deg": 20.0})
    with pytest.raises(ModelError, match="one sigma cannot serve range and azimuth"):
        Network.from_frames(rows, {"A0": (0, 0)}).graph(sigma=0.1)


def test_elevations_without_heights_are_set_aside():
    rows = pd.DataFrame({"a": ["A0", "A1"], "b": "t", "azimuth_deg": [45, 135], "elevation_deg": 9})
    links = Network.from_frames(rows, table("A", ROOM[:2])).links()
    assert list(links.set_aside) == ["elevations without heights"]
    assert len(links) == 2


@pytest.mark.slow
def test_a_ray_may_cross_a_ring_at_places_two_pi_metres_apart():
    ray = pd.DataFrame({"a": ["A"], "b": "t", "azimuth_rad": 0.0, "sd": 0.02})
    ring = pd.DataFrame({"a": ["B"], "b": "t", "range": np.hypot(np.pi, 3.0), "sd": 0.1})
    found = locate([ray, ring], {"A": (-6, 0), "B": (np.pi, 3)}, method="laplace")
    assert found.table["status"].tolist() == ["ambiguous"]
