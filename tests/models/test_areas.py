"""Maps as distributions and as log potentials, and the GeoJSON that they are read from."""

import json
import pickle
import tracemalloc
from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib.path import Path

from fgraph import FactorGraph, InputError, ModelError
from fgraph.models import Area


def ring(x0, y0, x1, y1):
    return [[x0, y0], [x1, y0], [x1, y1], [x0, y1], [x0, y0]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


def collection(*geometries):
    features = [{"type": "Feature", "geometry": each} for each in geometries]
    return {"type": "FeatureCollection", "features": features}


# A hall with a pillar, a room that overlaps it, and a shed; and the same as cells of 1 m.
SITE = collection(
    polygon(ring(0, 0, 4, 3), ring(1, 1, 2, 2)),
    {"type": "MultiPolygon", "coordinates": [[ring(3, 2, 5, 4)], [ring(6, 0, 7, 1)]]},
)
CELLS = np.array(
    [[1, 1, 1, 1, 0, 0, 1], [1, 0, 1, 1, 0, 0, 0], [1, 1, 1, 1, 1, 0, 0], [0, 0, 0, 1, 1, 0, 0]]
)
WEIGHTS = CELLS * np.arange(1, 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("area", "weights"), [(Area(SITE), CELLS), (Area.from_grid(WEIGHTS, (0, 0, 7, 4)), WEIGHTS)]
)
def test_density_moments_draws_and_outline_match_the_cells(area, weights):
    centres = np.indices(weights.shape)[::-1].reshape(2, -1).T + 0.5
    shares = weights.ravel() / weights.sum()
    assert np.allclose(np.exp(area.log_prob(centres)), shares)
    assert np.isneginf(area.log_prob(np.array([[-1, 0.5], [0.5, 9], [np.nan, 0.5]]))).all()
    graph = FactorGraph()
    graph.variable("x", Area(pickle.loads(pickle.dumps(area)), heights=(0, 6)))
    cov = np.diag([1 / 12, 1 / 12, 3])
    cov[:2, :2] += np.cov(centres.T, aweights=shares, bias=True)
    assert np.allclose(graph.flatten().prior_mean[0], [*shares @ centres, 3])
    assert np.allclose(graph.flatten().prior_cov[0], cov)
    x, y = np.asarray(jax.jit(area.sample, static_argnums=1)(jax.random.key(0), (40_000,))).T
    counts = np.histogram2d(y, x, (8, 14), [(0, 4), (0, 7)])[0]
    assert np.allclose(
        counts / 10_000, np.kron(weights, np.ones((2, 2))) / weights.sum(), atol=0.012
    )
    assert np.abs(np.diff(area.plan.edges, axis=1)).sum() == 26


def test_a_jagged_polygon_far_from_the_origin_agrees_with_matplotlib():
    rng, turns, far = np.random.default_rng(0), np.linspace(0, 6.2, 400), np.array([5e5, 5e6])
    corners = rng.uniform(3, 10, (400, 1)) * np.column_stack([np.cos(turns), np.sin(turns)])
    points = rng.uniform(-11, 11, (4000, 2))
    area = Area(corners + far)
    area.obstacle(far)  # its tables must not stay in float32
    with jax.enable_x64():
        blocked = np.isneginf(area.obstacle(points + far))
    assert (blocked == Path(corners).contains_points(points)).all()


@pytest.mark.slow
def test_nodes_share_one_copy_of_each_map():
    cells = np.random.default_rng(0).random((3, 500, 500))
    site, *obstacles = (Area.from_grid(each, (0, 0, 50, 50)) for each in cells)
    tracemalloc.start()
    graph = FactorGraph()
    nodes = graph.variables("x", site.expand([100]))
    graph.factor(obstacles[0].obstacle, nodes[20:])
    for row in range(20):
        graph.factor(obstacles[1].obstacle, nodes[row])
    arrays, peak = graph.flatten().arrays, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * cells[0].nbytes
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(arrays)) < cells[0].nbytes
    own, first, second = cells[:, 20, 10]
    exact = 100 * np.log(100 * own / cells[0].sum()) + np.log1p([-first, -second]) @ [80, 20]
    at = {f"x[{row}]": [1.05, 2.05] for row in range(100)}
    assert graph.log_density(at) == pytest.approx(exact)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_source_gives_the_same_map(tmp_path, encoding):
    (path := tmp_path / "site.geojson").write_text(json.dumps(SITE), encoding)
    for source in (path, str(path), SimpleNamespace(__geo_interface__=SITE)):
        assert Area(source).plan == Area(SITE).plan


def test_other_geometries_are_left_out_with_a_note():
    area = Area(
        collection(polygon(ring(0, 0, 1, 1)), None, {"type": "Point", "coordinates": [5, 5]})
    )
    assert np.allclose(area.mean, 0.5) and "not its Point" in area.notes[0]


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ('{"type": "Polygon",', "not valid JSON.*line 1"),
        ("[" * 100_000, "too deep"),
        ([1, 2], 'needs a "type"'),
        ({"type": "LineString", "coordinates": ring(0, 0, 1, 1)}, "no Polygon.*LineString"),
        (collection(), "no Polygon"),
        ({"type": "Polygon"}, "needs a list"),
        (collection(polygon(ring(0, 0, 1, 1)[:-1])), "feature 1, ring 1 is not closed"),
        (polygon([[0, 0], [2, 2], [2, 0], [0, 2], [0, 0]]), r"self-intersection at \(1, 1\)"),
        (polygon(ring(0, 0, 1, 1), ring(2, 2, 3, 3)), "hole lies outside"),
        (polygon([[0, 0], [1, 1], [0, 0]]), "fewer than 3"),
        (polygon(*ring(0, 0, 1, 1)), r"\[x, y\] positions"),
        (polygon(ring(0, 0, 1, np.nan)), "finite numbers"),
        (polygon(ring(0, 0, 1, "1")), "finite numbers"),
    ],
    ids=lambda each: str(each)[:24],
)
def test_a_bad_file_is_named(tmp_path, document, message):
    path = tmp_path / "site.geojson"
    path.write_text(document if isinstance(document, str) else json.dumps(document))
    with pytest.raises(InputError, match=f"site.geojson.*{message}"):
        Area(path)


def on_a_point(potential, size):
    graph = FactorGraph()
    graph.factor(potential, graph.variable("x", dist.Normal(np.zeros(size), 1.0)))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Area.from_grid(-CELLS, (0, 0, 7, 4)), "none below 0"),
        (lambda: Area.from_grid(0 * CELLS, (0, 0, 7, 4)), "some above 0"),
        (lambda: Area.from_grid([1, 2], (0, 0, 7, 4)), "rows, columns"),
        (lambda: Area.from_grid(CELLS, (0, 7, 0, 4)), "min below max"),
        (lambda: Area(SITE, heights=(3, 0)), "lowest, highest"),
        (lambda: on_a_point(Area.from_grid(WEIGHTS, (0, 0, 7, 4)).obstacle, 2), "from 0 to 1"),
        (lambda: on_a_point(Area(SITE).obstacle, 4), "2 or 3 coordinates"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ModelError, match=message):
        mistake()
