import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import spatial, stats

from fgraph import InputError, ModelError
from fgraph.inference import infer
from fgraph.models import Network, cooperative_scenario, distance
from fgraph.models.assumptions import Assumptions
from fgraph.models.detection import heard_pairs, unlinked_pairs

ANCHORS = {"A": (0.0, 0.0), "B": (6.0, 0.0), "C": (0.0, 8.0)}
ROWS = [("A", "007", 5.1), ("B", "007", 4.9), ("C", "007", 5.0), ("007", "7", 2.0)]
RANGES = pd.DataFrame(ROWS, columns=["a", "b", "range"])
AT = {"007": [3.0, 4.0], "7": [5.0, 4.0]}
STATED = {"sigma": 0.1, "area": (0, 0, 10, 10)}
PRIORS = 2 * np.log(1 / 100)


def from_files(folder):
    RANGES.to_csv(folder / "ranges.csv", index=False)
    (folder / "anchors.csv").write_text("id,x,y\nA,0,0\nB,6,0\nC,0,8\n")
    return Network.from_files(folder / "ranges.csv", folder / "anchors.csv")


def as_networkx():
    graph = nx.from_pandas_edgelist(RANGES, "a", "b", "range")
    nx.set_node_attributes(graph, ANCHORS, "position")
    return graph


def as_matrix():
    return nx.to_pandas_adjacency(as_networkx(), weight="range")


@pytest.mark.parametrize(
    "source",
    [
        from_files,
        lambda _: Network.from_frames(RANGES, ANCHORS),
        lambda _: Network.from_networkx(as_networkx()),
        lambda _: Network.from_matrix(as_matrix(), ANCHORS),
        lambda _: Network.from_matrix(as_matrix().iloc[:, ::-1], ANCHORS),
        lambda _: Network.from_matrix(as_matrix().reset_index(drop=True), ANCHORS),
        lambda _: Network.from_matrix(np.triu(as_matrix()), ANCHORS, ids=as_matrix().index),
    ],
)
def test_every_source_gives_the_same_graph(source, tmp_path):
    network = source(tmp_path)
    assert sorted(network.agents) == ["007", "7"]
    assert repr(network) == "Network(2-D, 2 agents, 3 exact anchors, 4 range rows)"
    expected = PRIORS + stats.norm.logpdf([0.1, -0.1, 0, 0], 0, 0.1).sum()
    assert network.graph(**STATED).log_density(AT) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Network.from_matrix(np.ones((2, 3)), ANCHORS), "square"),
        (lambda: Network.from_matrix(np.ones((2, 2)), ANCHORS, ids=[1, "1"]), "2 different ids"),
        (lambda: Network.from_matrix(np.zeros((2, 2)), ANCHORS), "no distance"),
        (lambda: Network.from_networkx(nx.path_graph(3), ANCHORS), "range"),
        (lambda: Network.from_networkx(nx.empty_graph(3), ANCHORS), "no edges"),
        (lambda: Network.from_networkx(nx.Graph([(1, "1", {"range": 1})]), ANCHORS), "same id"),
        (lambda: Network.from_frames(RANGES, {"A": (0, 0), "B": (1, 2, 3)}), "2 coordinates"),
        (lambda: Network.from_files(RANGES).graph(), "anchors"),
        (lambda: Network.from_frames(RANGES, ANCHORS).graph(sigma=0), "sigma must be"),
        (lambda: Network.from_frames(RANGES, ANCHORS).graph(sd=1), "'sd'.*sigma"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((InputError, ModelError), match=message):
        mistake()


def test_rough_anchors_heights_and_nlos_rows_enter_the_density():
    anchors = pd.DataFrame({"id": ["A", "B"], "x": [0, 6], "y": 0, "z": 13, "sd": [0, 2]})
    ranges = pd.DataFrame({"a": "x", "b": ["A", "B"], "range": [13.1, 15.0], "nlos": [0, 1]})
    graph = Network.from_frames(ranges, anchors).graph(**STATED, height=1, nlos_mean=3)
    expected = (
        PRIORS / 2
        + stats.norm.logpdf([0, 0], 0, 2).sum()
        + stats.norm.logpdf(0.1, 0, 0.1)
        + stats.exponnorm.logpdf(2, 3 / 0.1, scale=0.1)
    )
    assert graph.log_density({"x": [3, 4], "B": [6, 0]}) == pytest.approx(expected)


def test_detection_weighs_links_and_missing_links():
    network = Network.from_frames(RANGES, ANCHORS)

    def evidence(**detection):
        graphs = network.graph(**STATED, **detection), network.graph(**STATED)
        return graphs[0].log_density(AT) - graphs[1].log_density(AT)

    linked, unlinked = np.array([25, 25, 25, 4]), np.array([41, 17, 41])
    expected = -linked.sum() / 72 + np.log1p(-np.exp(-unlinked / 72)).sum()
    assert evidence(radio_range=6, detection="gaussian") == pytest.approx(expected)
    # Node 7 is within range of B alone, and did not hear it.
    expected = 6 * np.log(0.9) + np.log(0.1)
    assert evidence(radio_range=6, miss_probability=0.1) == pytest.approx(expected, abs=1e-4)


def test_missing_links_follow_the_near_pairs_and_not_all_pairs():
    scenario = cooperative_scenario(tiles=3)
    network = scenario.network
    linked = heard_pairs(network)
    unlinked = unlinked_pairs(linked, Assumptions(radio_range=20)).toarray()
    truth = scenario.truth.set_index("id").loc[network.ids]
    near = (spatial.distance.cdist(truth, truth) < 22) & (linked.toarray() == 0)
    np.fill_diagonal(near, False)
    assert unlinked[near].mean() > 0.95
    assert unlinked.sum() < 3 * linked.sum()


def located(scale=1.0, shift=(0.0, 0.0), rows=ROWS[:3]):
    anchors = {name: scale * np.array(place) + shift for name, place in ANCHORS.items()}
    ranges = pd.DataFrame([(a, b, scale * value) for a, b, value in rows], columns=RANGES.columns)
    return infer(Network.from_frames(ranges, anchors).graph(sigma=0.1 * scale), "gbp")


@pytest.mark.parametrize(("scale", "shift"), [(1.0, (412345, 5572094)), (1000.0, (0, 0))])
def test_a_moved_or_scaled_scene_has_the_same_answer(scale, shift):
    plain, other = located(), located(scale, shift)
    np.testing.assert_allclose(plain.mean("007"), [3, 4], atol=0.2)
    np.testing.assert_allclose((other.mean("007") - shift) / scale, plain.mean("007"), atol=1e-6)
    np.testing.assert_allclose(other.cov("007") / scale**2, plain.cov("007"), rtol=1e-4)


def test_one_more_link_compiles_nothing(caplog):
    located()
    with jax.log_compiles():
        located(rows=ROWS)
    assert "Compiling" not in caplog.text


def test_nodes_on_top_of_each_other_have_a_finite_density_and_gradient():
    anchors = pd.DataFrame({"id": ["A", "x", "y"], "x": 1.0, "y": 2.0, "sd": [0, 1, 1]})
    ranges = pd.DataFrame({"a": "x", "b": ["A", "y"], "range": [0.0, 1.0]})
    graph = Network.from_frames(ranges, anchors).graph(sigma=0.1)
    flat = graph.flatten()
    with jax.enable_x64(True):
        value, slope = jax.jit(jax.value_and_grad(flat.arrays.log_density))(flat.prior_mean)
    assert value == pytest.approx(
        stats.norm.logpdf([0, 1, 0, 0, 0, 0], 0, [0.1] * 2 + [1] * 4).sum()
    )
    assert np.isfinite(slope).all()


def test_a_networks_graph_can_be_extended():
    graph = Network.from_frames(RANGES, ANCHORS).graph(**STATED)
    before = graph.log_density(AT)
    graph.observe(distance, "7", "007", value=2.0, noise=dist.Normal(0.0, 1.0))
    assert graph.log_density(AT) - before == pytest.approx(stats.norm.logpdf(0))
