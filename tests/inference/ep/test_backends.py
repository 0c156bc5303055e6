import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from fgraph import FactorGraph, LearnedNoise
from fgraph.errors import ModelError
from fgraph.inference import ASLEEP, SLEEP, infer
from fgraph.inference.ep import engine
from fgraph.models import distance

ANCHORS = {"a": [0.0, 0.0], "b": [6.0, 0.0], "c": [0.0, 8.0], "d": [7.0, 9.0]}


def network(ranges, sd=0.1, origin=(0.0, 0.0), unit=1.0):
    """Ranges (first, second, value) among the anchors and nodes with wide priors."""
    graph, centre = FactorGraph(), np.add(origin, 3.0 * unit)
    for name, position in ANCHORS.items():
        graph.constant(name, np.add(origin, np.multiply(position, unit)))
    first, second, values = zip(*ranges, strict=True)
    nodes = sorted({*first, *second} - set(ANCHORS))
    graph.variables(nodes, dist.Normal(np.tile(centre, (len(nodes), 1)), 100.0 * unit))
    noise, ends = dist.Normal(0.0, sd * unit), (graph[list(first)], graph[list(second)])
    graph.observe(distance, *ends, value=unit * np.array(values), noise=noise)
    return graph


def fixed_at(name, position):
    return [(name, a, np.linalg.norm(np.subtract(position, at))) for a, at in ANCHORS.items()]


PAIR = [*fixed_at("x", [3, 4]), *fixed_at("y", [5, 4]), ("x", "y", 2.0)]


def gaussian_tree():
    """Variables of three sizes, and their joint precision and shift."""
    rng, graph, sizes = np.random.default_rng(0), FactorGraph(), [2, 1, 1, 2, 1]
    entries = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    precision, shift = np.eye(sum(sizes)) / 4, np.full(sum(sizes), 0.25)
    nodes = [graph.variable(f"v{i}", dist.Normal(np.ones(n), 2.0)) for i, n in enumerate(sizes)]
    for i, j in [(0, 1), (0, 2), (3, 2), (3, 4)]:
        left, right, value = rng.normal(size=(2, 2)), rng.normal(size=(2, 1)), rng.normal(size=2)
        observed = {"value": value, "noise": dist.Normal(0.0, 0.5), "data": [left, right]}
        graph.observe(lambda x, y, a, b: a @ x + b @ y, nodes[i], nodes[j], **observed)
        rows = left @ entries[i] + right @ entries[j]
        precision, shift = precision + 4 * rows.T @ rows, shift + 4 * rows.T @ value
    return graph, entries, precision, shift


def test_sleep_is_exact_on_a_gaussian_tree():
    graph, entries, precision, shift = gaussian_tree()
    posterior, cov = infer(graph, "sleep"), np.linalg.inv(precision)
    assert posterior.diagnostics.converged
    for i, own in enumerate(entries):
        np.testing.assert_allclose(posterior.mean(f"v{i}"), own @ cov @ shift, atol=1e-9)
        np.testing.assert_allclose(posterior.cov(f"v{i}"), own @ cov @ own.T, atol=1e-9)


def test_damping_weighs_the_old_belief_and_a_box_truncates():
    graph = FactorGraph()
    x = graph.variable("x", dist.Normal(0.0, 1.0))
    y = graph.variable("y", dist.Uniform(0.0, 5.0))
    for each in (x, y):
        graph.observe(lambda v: v, each, value=0.25, noise=dist.Normal(0.0, 0.5))
    once = infer(graph, SLEEP(damping=0.7, iterations=1))
    assert 1 / once.cov("x").item() == pytest.approx(1 + 0.3 * 4)
    posterior, exact = infer(graph, "sleep"), stats.truncnorm(-0.5, 9.5, 0.25, 0.5)
    assert posterior.mean("y") == pytest.approx(exact.mean(), rel=1e-3)
    assert posterior.cov("y").item() == pytest.approx(exact.var(), rel=1e-3)
    draws = posterior.sample("y", 4000)
    assert draws.min() > 0 and draws.mean() == pytest.approx(exact.mean(), abs=0.02)
    assert "Uniform" in posterior.diagnostics.approximations[0]


@pytest.mark.parametrize(("method", "messages"), [(SLEEP, 24), (ASLEEP, 11)])
def test_traffic(method, messages):
    triangle = [*PAIR, *fixed_at("z", [4, 4]), ("z", "x", 1.0), ("z", "y", 1.0), ("y", "z", 1.0)]
    sent = infer(network(triangle), method(iterations=12, tolerance=0)).diagnostics["traffic"]
    assert (sent["messages"], sent["packets"], sent["bytes"]) == (messages, messages, 20 * messages)


def test_asleep_hears_anchors_first_and_uses_its_own_measurements():
    def run(*links):
        return infer(network([*PAIR[:-1], *links]), ASLEEP(tolerance=1e-3), history=True)

    one_way, both = run(("x", "y", 2.2)), run(("x", "y", 2.2), ("y", "x", 1.8))
    np.testing.assert_allclose(both.history.means[0], [[3, 4], [5, 4]], atol=0.01)
    assert one_way.mean("x")[0] < 2.97 and one_way.mean("y")[0] > 5.03
    assert both.mean("x")[0] < 2.97 and both.mean("y")[0] < 4.97


def test_an_anchor_with_a_prior_is_heard_once_and_counted():
    graph = FactorGraph()
    x, y = graph.variables(["x", "y"], dist.Normal(np.array([[0.0, 0.0], [50.0, 0.0]]), 0.1))
    graph.observe(distance, x, y, value=50.3, noise=dist.Normal(0.0, 0.1))
    posterior = infer(graph, ASLEEP(iterations=1, tolerance=0))
    # Against the other's prior alone, each end takes a third of the excess.
    np.testing.assert_allclose(posterior.means[:, 0], [-0.1, 50.1], atol=0.003)
    assert posterior.diagnostics["traffic"]["messages"] == 1


@pytest.mark.parametrize("method", ["sleep", "asleep"])
def test_offsets_units_and_tiny_noise_change_nothing(method):
    plain = infer(network(PAIR), method)
    moved = infer(network(PAIR, origin=(412345e3, 5572094e3), unit=1e3), method)
    np.testing.assert_allclose((moved.means - [412345e3, 5572094e3]) / 1e3, plain.means, atol=1e-5)
    exact = infer(network(PAIR, sd=1e-4), method)
    np.testing.assert_allclose(exact.means, [[3, 4], [5, 4]], atol=1e-3)
    assert (np.linalg.eigvalsh(exact.covs) > 0).all()


@pytest.mark.parametrize("method", ["sleep", "asleep"])
def test_mirror_images_rings_and_islands_are_flagged(method):
    ranges = [("x", "a", 5.0), ("x", "b", 5.0), ("y", "c", 5.0), ("p", "q", 3.0)]
    posterior = infer(network([*ranges, *fixed_at("z", [1, 2])]), method)
    assert [posterior.status(each) for each in "xypz"] == [
        "ambiguous",
        *["unconstrained"] * 2,
        "ok",
    ]
    assert max(posterior.credible_level("x", [3, y]) for y in (4, -4)) < 0.95


@pytest.mark.parametrize("method", ["sleep", "asleep"])
def test_an_outlier_that_the_belief_cannot_explain_is_flagged(method):
    posterior = infer(network([*fixed_at("x", [3, 4])[:3], ("x", "d", 33.0)]), method)
    assert posterior.diagnostics["locked"] == ["x"]
    assert posterior.status("x") == "inconsistent"
    assert np.linalg.eigvalsh(posterior.cov("x")).min() > 1


@pytest.mark.long
def test_random_networks_with_an_outlier_stay_proper_and_count_their_skips():
    rng, skipped = np.random.default_rng(0), 0
    for seed in range(200):
        places = dict(zip("uvwxyz", rng.uniform(-2, 10, (6, 2)), strict=True)) | ANCHORS
        pairs = [(a, b) for a in "uvwxyz" for b in places if a != b]
        ranges = [
            (a, b, np.linalg.norm(np.subtract(places[a], places[b])) + rng.normal(0, 0.1))
            for a, b in rng.permutation(pairs)[: rng.integers(2, 17)].tolist()
        ]
        ranges[0] = (*ranges[0][:2], rng.choice([0.0, 33.0]))
        posterior = infer(network(ranges), (SLEEP, ASLEEP)[seed % 2](iterations=12), seed=seed)
        assert np.isfinite(posterior.means).all() and (np.linalg.eigvalsh(posterior.covs) > 0).all()
        skipped += posterior.diagnostics["skipped_updates"]
    assert skipped > 0


@pytest.mark.long
def test_states_with_velocities_match_sampling_and_do_not_recompile():
    cov = np.kron([[1.0, 0.4], [0.4, 0.5]], np.eye(2))
    means = np.array([[0.0, 0.0, 1.0, 0.0], [4.0, 1.0, 0.0, 1.0], [0.0, 6.0, 0.0, 0.0]])

    def step(links, value):
        graph = FactorGraph()
        states = graph.variables("s", dist.MultivariateNormal(means, cov))
        for i, j in links:
            observed = {"value": value, "noise": dist.Normal(0.0, 0.25)}
            graph.observe(
                lambda p, q: jnp.linalg.norm(p[:2] - q[:2]), states[i], states[j], **observed
            )
        return graph

    posterior = infer(step([(0, 1)], 5.0), SLEEP(damping=0))
    draws = means[:2] + np.random.default_rng(0).multivariate_normal(np.zeros(4), cov, (300_000, 2))
    weights = stats.norm(5, 0.25).pdf(np.linalg.norm(draws[:, 0, :2] - draws[:, 1, :2], axis=1))
    np.testing.assert_allclose(posterior.means[:2], np.average(draws, 0, weights), atol=0.02)
    np.testing.assert_allclose(
        posterior.covs[0], np.cov(draws[:, 0].T, aweights=weights), atol=0.02
    )
    compiled = engine.sweep._cache_size()
    infer(step([(0, 1), (2, 1)], 4.5), "sleep", seed=3)
    assert engine.sweep._cache_size() == compiled


def test_wide_factors_learned_noise_and_bad_damping_are_refused():
    graph = FactorGraph()
    x, y, z = (graph.variable(name, dist.HalfNormal(1.0)) for name in "xyz")
    graph.factor(lambda x, y, z: -x * y * z, x, y, graph.constant("c", 1.0))
    assert SLEEP().refusal(graph.flatten()) is None
    graph.factor(lambda x, y, z: -x * y * z, x, y, z)
    assert "3 variables" in SLEEP().refusal(graph.flatten())
    graph.observe(lambda x: x, x, value=1.0, noise=LearnedNoise(lambda sd: dist.Normal(0, sd), y))
    assert "learned" in ASLEEP().refusal(graph.flatten())
    with pytest.raises(ModelError, match="damping"):
        ASLEEP(damping=1.0)
