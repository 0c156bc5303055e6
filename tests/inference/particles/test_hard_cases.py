"""Each backend on posteriors that are known in closed form or by quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from fgraph import FactorGraph
from fgraph.errors import ModelError, UnsupportedError
from fgraph.inference import NBP, NBPTG, NGBPJT, NGBPPJT, SPAWN, infer
from fgraph.models import Network, distance

every_backend = pytest.mark.parametrize(
    "backend",
    [NBP(), SPAWN(), NBPTG(), NGBPPJT(), NGBPJT(particles=400)],
    ids=lambda backend: backend.name,
)


def ranged(anchors, ranges, *, sd=0.1, centre=0.0, spread=50.0):
    graph = FactorGraph()
    x = graph.variable("x", dist.Normal(centre + np.zeros(len(anchors[0])), spread))
    known = graph.constants("a", anchors)
    graph.observe(distance, x, known, value=ranges, noise=dist.Normal(0.0, np.float64(sd)))
    return graph


def assert_modes(posterior, name, expected, within):
    modes = sorted(posterior.modes(name), key=lambda mode: mode.mean[-1])
    assert posterior.status(name) == "ambiguous"
    np.testing.assert_allclose([mode.mean for mode in modes], expected, rtol=0, atol=within)
    np.testing.assert_allclose([mode.weight for mode in modes], 0.5, atol=0.08)


@every_backend
def test_two_anchors_leave_two_equal_modes(backend):
    posterior = infer(ranged([[0, 0], [6, 0]], [5.0, 5.0]), backend)
    assert_modes(posterior, "x", [[3, -4], [3, 4]], 0.05)
    # The linearized posterior has sds 0.1 / (0.6 sqrt 2) and 0.1 / (0.8 sqrt 2).
    np.testing.assert_allclose(
        np.diag(posterior.modes("x")[0].cov) ** 0.5, [0.118, 0.088], rtol=0.2
    )
    assert posterior.diagnostics.trusted


@every_backend
def test_anchors_in_a_plane_leave_a_mode_on_each_side(backend):
    anchors = [[0, 0, 0], [4, 0, 0], [0, 8, 0], [4, 8, 0]]
    posterior = infer(ranged(anchors, [5.385] * 4), backend)
    assert_modes(posterior, "x", [[2, 4, -3], [2, 4, 3]], 0.06)


@every_backend
def test_one_range_leaves_a_ring(backend):
    posterior = infer(ranged([[0, 0]], [5.0]), backend)
    draws = posterior.sample("x", 1200)
    assert posterior.status("x") == "unconstrained"
    assert np.hypot(*draws.T).mean() == pytest.approx(5.0, abs=0.03)
    assert np.hypot(*draws.T).std() == pytest.approx(0.1, rel=0.2)
    sectors = np.histogram(np.arctan2(*draws.T), 6, (-np.pi, np.pi))[0] / len(draws)
    np.testing.assert_allclose(sectors, 1 / 6, atol=0.07)


@every_backend
@pytest.mark.slow
def test_a_measurement_of_ones_own_between_variables_of_different_sizes(backend):
    graph = FactorGraph()
    gain = graph.variable("gain", dist.Normal(1.0, 0.5))
    x = graph.variable("x", dist.Normal(np.array([1.0, -1.0]), 1.0))
    value, sd = np.array([2.4, -0.6]), 0.8
    graph.observe(lambda g, p: jnp.exp(g / 2) * p, gain, x, value=value, noise=dist.Normal(0, sd))

    # Given the gain, the model is linear and Gaussian.
    gains = np.linspace(-2, 4, 2001)[:, None]
    slope, prior = np.exp(gains / 2), np.array([1.0, -1.0])
    spread, miss = slope**2 + sd**2, value - slope * prior
    weights = np.exp(-2 * (gains[:, 0] - 1) ** 2 - 0.5 * (miss**2 / spread + np.log(spread)).sum(1))
    posterior = infer(graph, backend)
    assert posterior.mean("gain") == pytest.approx(
        np.average(gains[:, 0], weights=weights), abs=0.2
    )
    expected = np.average(prior + slope * miss / spread, axis=0, weights=weights)
    np.testing.assert_allclose(posterior.mean("x"), expected, atol=0.2)
    assert posterior.cov("gain").shape == (1, 1)


@every_backend
def test_a_group_without_anchors_is_flagged_and_the_rest_is_solved(backend):
    anchors = {"A": (0, 0), "B": (8, 0), "C": (0, 6)}
    names = [*anchors, "x", "u", "v"]
    matrix = np.zeros((6, 6))
    matrix[3, :3], matrix[4, 5] = 5.0, 2.0
    posterior = infer(Network.from_matrix(matrix, anchors, ids=names).graph(sigma=0.1), backend)
    np.testing.assert_allclose(posterior.mean("x"), [4, 3], atol=0.05)
    assert set(posterior.diagnostics.unconstrained) == {"u", "v"}


@pytest.mark.parametrize(("shift", "unit"), [((412345, 5572094), 1.0), ((0, 0), 1000.0)])
def test_a_moved_or_scaled_scene_gives_the_same_answer(shift, unit):
    anchors = unit * np.array([[0, 0], [6, 0]]) + shift
    graph = ranged(anchors, [5 * unit] * 2, sd=0.1 * unit, centre=shift, spread=50 * unit)
    assert_modes(infer(graph, "nbp"), "x", unit * np.array([[3, -4], [3, 4]]) + shift, 0.05 * unit)


def test_a_noise_a_million_times_narrower_than_the_prior():
    posterior = infer(ranged([[0, 0], [6, 0]], [5.0, 5.0], sd=1e-4, spread=100.0), "nbp")
    assert_modes(posterior, "x", [[3, -4], [3, 4]], 1e-4)


def test_a_belief_whose_weights_all_vanish_recovers_and_is_counted():
    graph = FactorGraph()
    x = graph.variable("x", dist.Normal(0.0, 1.0))
    graph.observe(jnp.sinh, x, value=0.0, noise=dist.Uniform(-5e-4, 5e-4))
    # Most first draws miss so narrow a band altogether.
    posteriors = [infer(graph, "nbp", seed=seed) for seed in range(8)]
    assert sum(each.diagnostics["recoveries"] for each in posteriors) >= 2
    for posterior in posteriors:
        assert np.abs(posterior.sample("x", 1000)).max() <= 5e-4
        assert posterior.cov("x").item() == pytest.approx(1e-3**2 / 12, rel=0.2)


@pytest.mark.parametrize("method", ["nbp", "ngbp-pjt"])
def test_a_contradiction_is_reported(method):
    graph = FactorGraph()
    x = graph.variable("x", dist.Uniform(0.0, 1.0))
    graph.observe(jnp.sinh, x, value=9.0, noise=dist.Uniform(-0.1, 0.1))
    diagnostics = infer(graph, method).diagnostics
    assert "no particle of 'x' satisfies" in diagnostics.warnings[0]
    assert diagnostics["depleted"] == ["x"]


@pytest.mark.parametrize("method", ["nbp", "ngbp-pjt"])
def test_a_function_that_returns_nan_is_named(method):
    def undefined(a, b):
        return jnp.sqrt(-1 - (a - b) ** 2)

    graph = FactorGraph()
    x = graph.variables("x", dist.Normal(np.zeros(2), 1.0))
    graph.observe(undefined, x[0], x[1], value=1.0, noise=dist.Normal(0.0, 1.0))
    with pytest.raises(ModelError, match=r"undefined\(x\[0\], x\[1\]\) returns NaN"):
        infer(graph, method)


@every_backend
def test_a_factor_on_three_variables_is_refused(backend):
    graph = FactorGraph()
    x = graph.variables("x", dist.Normal(np.zeros(3), 1.0))
    graph.factor(lambda a, b, c: -((a * b * c) ** 2), x[0], x[1], x[2], name="triple")
    with pytest.raises(UnsupportedError, match=r"triple.*more than two variables.*mcmc"):
        infer(graph, backend)


@pytest.mark.parametrize(
    "make",
    [
        lambda: NBP(particles=3),
        lambda: NBP(iterations=0),
        lambda: NBP(kernels=500),
        lambda: NBP(product="exact"),
        lambda: SPAWN(damping=1.0),
        lambda: NBPTG(bandwidth="wide"),
        lambda: NGBPPJT(jitter=-1.0),
        lambda: NGBPJT(largest_clique=0),
    ],
)
def test_bad_options_are_refused(make):
    with pytest.raises(ModelError, match="must be"):
        make()


@every_backend
def test_variables_without_factors_keep_their_priors(backend):
    graph, cov = FactorGraph(), np.array([[1.0, 0.5], [0.5, 1.0]])
    kernels = dist.MultivariateNormal(np.array([[-1.0, 0.0], [1.0, 0.0]]), cov)
    graph.variable("mixed", dist.MixtureSameFamily(dist.Categorical(np.full(2, 0.5)), kernels))
    graph.variable("matrix", dist.LogNormal(np.zeros((2, 2)), 0.3))
    posterior = infer(graph, backend)
    np.testing.assert_allclose(posterior.cov("mixed"), cov + np.diag([1, 0]), atol=0.3)
    np.testing.assert_allclose(posterior.mean("matrix"), np.exp(0.3**2 / 2), atol=0.06)
