"""`infer_many` against `infer` on each graph, and against a grid."""

import copy
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from fgraph import FactorGraph, LearnedNoise
from fgraph.errors import ModelError, UnsupportedError
from fgraph.inference import GBP, PLBP, infer, infer_many
from fgraph.models import distance
from fgraph.workflows import study

SQUARE = np.array([[0.0, 0.0], [10.0, 0.0], [10.0, 10.0], [0.0, 10.0]])
LINE = np.array([[0.0, 5.0], [3.0, 5.0], [6.0, 5.0], [10.0, 5.0]])
SD, MIRRORED, WRONG = 0.3, 3, 7


def tag(seed, anchors=SQUARE, error=0.0, prior=None, truth=None, function=distance, name="tag"):
    rng, graph = np.random.default_rng(seed), FactorGraph()
    truth = rng.uniform(1, 9, 2) if truth is None else truth
    ranges = rng.normal(np.linalg.norm(anchors - truth, axis=1), SD) + np.eye(4)[0] * error
    point = graph.variable(name, prior or dist.Normal(np.full(2, 5.0), 3.0))
    places = graph.constants("anchor", anchors)
    graph.observe(function, point, places, value=ranges, noise=dist.Normal(0.0, SD))
    return graph, {name: truth}


def with_faults(count, **options):
    graphs = [tag(seed, **options)[0] for seed in range(count)]
    graphs[MIRRORED] = tag(0, LINE, truth=np.array([4.0, 8.0]), **options)[0]
    graphs[WRONG] = tag(0, error=6.0, **options)[0]
    return graphs


def assert_as_alone(graphs, method, tolerance=1e-9, **options):
    posteriors = infer_many(iter(graphs), method, **options)
    for seed, (graph, found) in enumerate(zip(graphs, posteriors, strict=True)):
        alone = infer(graph, method, seed=seed, **options)
        assert found.names == alone.names
        assert np.allclose(found.means, alone.means, rtol=0, atol=tolerance)
        assert np.allclose(found.covs, alone.covs, rtol=0, atol=tolerance)
        assert found.diagnostics.flagged() == alone.diagnostics.flagged()
        for name in ("converged", "warnings", "approximations"):
            assert found.diagnostics[name] == alone.diagnostics[name]
        if tolerance < 1e-6:
            assert found.diagnostics["traffic"] == alone.diagnostics["traffic"]
            assert np.allclose(found.diagnostics["change"], alone.diagnostics["change"])
        if alone.history:
            assert np.allclose(found.history.means, alone.history.means)
    return posteriors


def batched(posteriors):
    return sum("batch" in each.diagnostics for each in posteriors)


@pytest.mark.slow
def test_a_union_answers_as_infer_does():
    graphs = with_faults(16)
    graphs += [graphs[0].simulate(seed)[0] for seed in range(4)]
    graphs += [tag(1, error=1e9)[0], tag(1, SQUARE * 100, truth=np.array([4.0, 6.0]))[0]]
    graphs += [tag(2, name="other")[0]]
    posteriors = assert_as_alone(graphs, "plbp", history=True)
    assert posteriors[MIRRORED].status("tag") == "ambiguous"
    assert posteriors[WRONG].status("tag") == "inconsistent"
    assert batched(posteriors) >= 18
    # Each stops by its own test, and one that runs out of iterations says so.
    hurried = assert_as_alone(graphs[:20], PLBP(iterations=4))
    assert {each.diagnostics.converged for each in hurried} == {True, False}

    graphs[1].variable("later", dist.Normal(0.0, 1.0))
    kept = copy.copy(posteriors[1].graph)
    assert kept.names == posteriors[0].graph.names
    assert np.array_equal(kept.arrays.factors[0].value, tag(1)[0].flatten().arrays.factors[0].value)


@pytest.mark.slow
def test_a_union_lays_out_points_without_a_start_and_keeps_their_walls():
    prior = dist.Uniform(np.zeros(2), 10.0)
    graphs = with_faults(18, prior=prior, function=lambda a, b: jnp.linalg.norm(a - b))
    graphs[1] = tag(
        1,
        prior=prior,
        truth=np.array([0.1, 5.0]),
        function=lambda a, b: jnp.linalg.norm(a - b),
        name="edge",
    )[0]
    posteriors = assert_as_alone(graphs, "plbp", tolerance=0.02)
    assert batched(posteriors) >= 15
    assert "batch" in posteriors[1].diagnostics
    assert posteriors[1].sample("edge", 500).min() >= 0


def on_a_grid(graph):
    flat, axis = graph.flatten(), np.arange(-5, 15, 0.04)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    lengths = np.linalg.norm(points[:, None] - flat.prior_mean[1:5], axis=2)
    errors = (lengths - np.asarray(flat.arrays.factors[0].value)[:4, 0]) / SD
    logs = -((errors**2).sum(axis=1) + ((points - 5) ** 2).sum(axis=1) / 9) / 2
    weights = np.exp(logs - logs.max())
    return weights @ points / weights.sum(), np.diag(np.cov(points.T, aweights=weights)) ** 0.5


@pytest.mark.slow
def test_samplers_in_lanes_match_a_grid_and_keep_apart():
    graphs = with_faults(16)
    posteriors = infer_many(graphs, seed=5)
    assert batched(posteriors) == 16
    flagged = {i: x.status("tag") for i, x in enumerate(posteriors) if x.diagnostics.flagged()}
    assert flagged == {MIRRORED: "ambiguous", WRONG: "inconsistent"}
    for graph, posterior in zip(graphs, posteriors, strict=True):
        mean, sd = on_a_grid(graph)
        assert np.allclose(posterior.mean("tag"), mean, atol=0.15 * sd)
        assert np.allclose(np.diag(posterior.cov("tag")) ** 0.5, sd, rtol=0.1)
    again = infer_many(graphs[::-1], seed=range(20, 4, -1))[::-1]
    for first, second in zip(posteriors, again, strict=True):
        assert np.array_equal(first.draws.values, second.draws.values)


def test_a_backend_that_runs_in_its_own_way_sees_each_graph():
    seen = []

    @dataclass(frozen=True, kw_only=True)
    class Watched(GBP):
        def init(self, graph, key):
            seen.append(len(graph.names))
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError) as caught:
        infer_many([tag(seed)[0] for seed in range(16)], Watched())
    assert seen == [5]
    assert caught.value.__notes__ == ["while solving graph 0"]


def test_bad_input_is_named():
    graph, learned = tag(0)[0], FactorGraph()
    x, sd = (learned.variable(name, dist.HalfNormal(1.0)) for name in "xs")
    learned.observe(lambda x: x, x, value=1.0, noise=LearnedNoise(lambda s: dist.Normal(0, s), sd))
    assert infer_many([]) == []
    with pytest.raises(UnsupportedError, match="graph 2: plbp cannot treat"):
        infer_many([graph, graph, learned], "plbp")
    with pytest.raises(ModelError, match=r"graph 1: .* not a tuple"):
        infer_many([graph, tag(0)])
    with pytest.raises(ModelError, match="needs a list of graphs"):
        infer_many(graph)
    with pytest.raises(ModelError, match="2 seeds are given for 1 graphs"):
        infer_many([graph], seed=[1, 2])


@pytest.mark.slow
def test_a_study_in_batches_resumes_to_the_same_results(tmp_path):
    def scenario(seed):
        if seed == 2:
            raise ValueError("no data")
        return tag(
            seed,
            prior=dist.Uniform(np.zeros(2), 10.0),
            function=lambda a, b: jnp.linalg.norm(a - b),
        )

    whole = study(scenario, "plbp", seeds=21, batch=19, folder=tmp_path)
    assert whole.runs["reason"].eq("ValueError: no data").tolist() == [
        seed == 2 for seed in range(21)
    ]
    assert whole.runs["seconds"][:19].nunique() == 1
    for seed in (5, 20):
        (tmp_path / "runs" / f"0-0-{seed}.json").unlink()
    resumed = study(scenario, "plbp", seeds=21, batch=19, folder=tmp_path)
    assert resumed.errors.equals(whole.errors)
    assert resumed.runs["seconds"][4] == whole.runs["seconds"][4]
    with pytest.raises(ValueError, match="batch is given only there"):
        study(scenario, "plbp", seeds=21, folder=tmp_path)


@pytest.mark.slow
def test_a_node_with_a_narrow_clock_is_joined_as_it_is_alone():
    graph, noise = FactorGraph(), dist.Normal(0.0, SD)
    point = graph.variable("tag", dist.Normal(np.array([1.0, 2.0]), 1.0))
    ends = point, graph.constants("anchor", SQUARE), graph.variable("bias", dist.Normal(0.0, 0.5))
    graph.observe(lambda p, q, b: distance(p, q) + b, *ends, value=np.ones(4), noise=noise)
    assert_as_alone([graph.simulate(seed)[0] for seed in range(16)], "plbp")
