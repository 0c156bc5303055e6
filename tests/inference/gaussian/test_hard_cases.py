"""Geometry and numbers that trip Gaussian methods. Most graphs share one compiled shape."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fgraph import FactorGraph, ModelError
from fgraph.inference import GBP, PLBP, infer
from fgraph.models import Network, bearing, distance

METHODS = ["plbp", "gbp", "laplace"]
CORNERS = {"A": (0, 0), "B": (10, 0), "C": (10, 10), "D": (0, 10)}


def ranging(anchors, agents, links, *, sd=0.1, priors=None, prior_sd=30.0, errors=0.0, noise=None):
    """Exact ranges between the nodes that each word of `links` names."""
    places = {name: np.array(at, float) for name, at in (anchors | agents).items()}
    graph, (first, second) = FactorGraph(), zip(*links.split(), strict=True)
    graph.constants(list(anchors), [places[name] for name in anchors])
    centre = np.mean([places[name] for name in anchors], axis=0)
    means = np.array([centre] * len(agents) if priors is None else priors, float)
    graph.variables(list(agents), dist.Normal(means, prior_sd))
    values = np.array([np.linalg.norm(places[a] - places[b]) for a, b in links.split()]) + errors
    graph.observe(distance, first, second, value=values, noise=noise or dist.Normal(0.0, sd))
    return graph


def statuses(posterior):
    return {name: posterior.status(name) for name in posterior.names}


@contextlib.contextmanager
def traces():
    """A list that gets an entry whenever JAX compiles, or loads what it compiled before."""
    seen = []

    def note(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("method", METHODS)
def test_two_anchors_leave_a_mirror_image(method):
    posterior = infer(ranging({"A": (0, 0), "B": (6, 0)}, {"x": (3, 4)}, "xA xB"), method)
    assert posterior.status("x") == "ambiguous"
    assert max(posterior.credible_level("x", at) for at in [(3, 4), (3, -4)]) < 0.95


def test_coplanar_anchors_give_no_confident_height():
    anchors = {"A": (0, 0, 0), "B": (4, 0, 0), "C": (4, 8, 0), "D": (0, 8, 0)}
    posterior = infer(ranging(anchors, {"x": (2, 4, 3)}, "xA xB xC xD"), "plbp")
    assert posterior.status("x") == "ambiguous"
    np.testing.assert_allclose(np.abs(posterior.mean("x")), [2, 4, 3], atol=0.1)
    assert posterior.cov("x")[2, 2] > 4


@pytest.mark.parametrize("method", METHODS)
def test_one_range_leaves_a_ring(method):
    posterior = infer(ranging({"A": (0, 0)}, {"x": (5, 0)}, "xA"), method)
    assert posterior.status("x") == "unconstrained"
    assert max(posterior.credible_level("x", at) for at in [(5, 0), (-5, 0), (0, 5)]) < 0.95


def hinged():
    agents = {"u": (3, 8), "v": (7, 8), "p": (2, 12), "q": (8, 13), "r": (5, 15)}
    return ranging(CORNERS, agents, "uA uB uC vA vB vD pq qr rp pu pv qu qv ru rv")


@pytest.mark.parametrize("method", METHODS)
def test_a_triangle_on_two_nodes_may_fold(method):
    wanted = dict.fromkeys("uv", "ok") | dict.fromkeys("pqr", "ambiguous")
    assert statuses(infer(hinged(), method)) == wanted


def test_another_factor_can_settle_a_mirror_image():
    graph = ranging({"A": (0, 0), "B": (6, 0)}, {"x": (3, 4)}, "xA xB", priors=[(3, 2)], prior_sd=4)
    assert infer(graph, "plbp").status("x") == "ambiguous"
    graph.observe(lambda x: x[1], "x", value=4.0, noise=dist.Normal(0.0, 1.0))
    assert infer(graph, "plbp").status("x") == "ok"


@pytest.mark.parametrize("method", METHODS)
def test_a_group_without_anchors_is_named_and_the_rest_is_solved(method):
    agents = {"x": (3, 4), "p": (20, 20), "q": (24, 20), "r": (22, 23)}
    posterior = infer(ranging(CORNERS, agents, "xA xB xC pq qr rp"), method)
    assert statuses(posterior) == {"x": "ok"} | dict.fromkeys("pqr", "unconstrained")
    np.testing.assert_allclose(posterior.mean("x"), [3, 4], atol=0.01)


@pytest.mark.parametrize("method", [*METHODS, "spbp"])
def test_nodes_that_coincide(method):
    agents, priors = {"x": (0, 0), "y": (3, 3), "z": (3, 3)}, [(0, 0), (3.2, 3), (3.2, 3)]
    links = "xA xB xD yA yB yC zA zB zC yz"
    posterior = infer(ranging(CORNERS, agents, links, priors=priors, prior_sd=0.3), method)
    np.testing.assert_allclose(posterior.means, list(agents.values()), atol=0.15)
    assert (np.linalg.eigvalsh(posterior.covs) > 0).all()


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=6)
@given(shift=st.sampled_from([(0, 0), (412345, 5572094)]), unit=st.sampled_from([1e-3, 1, 1e3]))
def test_place_and_unit_do_not_matter(method, shift, unit):
    def solved(shift, unit):
        anchors, agents = (
            {name: (np.array(at) + shift) * unit for name, at in nodes.items()}
            for nodes in (CORNERS, {"x": (3, 4), "y": (7, 5)})
        )
        options = {"sd": 0.1 * unit, "prior_sd": 30.0 * unit, "errors": np.sin(range(7)) * unit / 9}
        return infer(ranging(anchors, agents, "xA xB xD yB yC yD xy", **options), method)

    plain, other = solved((0, 0), 1), solved(shift, unit)
    np.testing.assert_allclose(other.means / unit - shift, plain.means, atol=1e-6)
    np.testing.assert_allclose(other.covs / unit**2, plain.covs, atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_extreme_ratios_of_sds(method):
    agents = {"a": (5, -3), "x": (3, 4), "y": (7, 5), "t": (9, 5)}
    priors, sds = [(5, -3), *[(5, 5)] * 3], np.array([[1e-8], [100], [100], [100]])
    links = "xA xa xD yB yC yD xy ty"
    posterior = infer(ranging(CORNERS, agents, links, sd=1e-4, priors=priors, prior_sd=sds), method)
    assert (np.linalg.eigvalsh(posterior.covs) > 0).all()
    np.testing.assert_allclose(posterior.mean(["x", "y"]), [(3, 4), (7, 5)], atol=1e-3)
    assert 1e-9 < posterior.cov("y").trace() < 1e-7  # the dangling `t` tells it nothing


def test_garbage_among_repeats_does_not_move_the_answer():
    repeats = [3.19, 3.2, 3.21, 3.2, 3.2, -0.2, 0, -4500, 65535, np.nan]
    values = [*repeats, 6.8, np.hypot(3.2, 10), np.hypot(6.8, 10)]
    ranges = pd.DataFrame({"a": "x", "b": ["A"] * len(repeats) + list("BDC"), "range": values})
    graph = Network.from_frames(ranges, CORNERS).graph(sigma=0.1)
    np.testing.assert_allclose(infer(graph, "plbp").mean("x"), [3.2, 0], atol=0.03)


@pytest.mark.parametrize(
    ("method", "noise"),
    [
        (GBP(huber=1.345), None),
        (PLBP(), dist.StudentT(4.0, 0.0, 0.1)),
        ("laplace", dist.StudentT(4.0, 0.0, 0.1)),
    ],
)
def test_robust_noise_resists_an_outlier(method, noise):
    def error(method, noise):
        anchors, errors = CORNERS | {"E": (5, -3), "F": (-4, 5)}, np.eye(6)[0] * 4
        graph = ranging(anchors, {"x": (3, 4)}, "xA xB xC xD xE xF", errors=errors, noise=noise)
        return np.linalg.norm(infer(graph, method).mean("x") - [3, 4])

    assert error(method, noise) < 0.1 and error("plbp", None) > 1


def test_steadying_ends_an_oscillation_at_the_peak():
    anchors = {"A": (0, 0), "B": (10, 0), "C": (5, 0.1)}
    graph = ranging(anchors, {"x": (3, 0)}, "xA xB xC", errors=-0.1, priors=[(3, 1)], prior_sd=2.0)
    assert not infer(graph, GBP(steady=False, iterations=100)).diagnostics.converged
    steadied = infer(graph, GBP(iterations=100))
    assert steadied.diagnostics.converged
    np.testing.assert_allclose(steadied.means, infer(graph, "laplace").means, atol=0.03)


def test_spbp_reports_failure_under_a_wide_prior():
    diagnostics = infer(ranging(CORNERS, {"x": (3, 4)}, "xA xB xC"), "spbp").diagnostics
    assert not diagnostics.converged and diagnostics["failed"] == ["x"]


def test_new_values_a_new_seed_and_one_more_link_compile_nothing():
    agents = {"x": (3, 4), "y": (7, 5)}
    graph = ranging(CORNERS, agents, "xA xB xD yB yC yD")
    before = infer(graph, "plbp")
    with traces() as seen:
        graph.observe(distance, "x", "y", value=4.1, noise=dist.Normal(0.0, 0.1))
        after = infer(graph, PLBP(sweeps=5, iterations=9), seed=7, history=True)
        infer(hinged(), "plbp")
        assert not seen
        jax.jit(lambda: 1)()
        assert seen, "the counter must count"
    assert after.cov("x").trace() < before.cov("x").trace()


@pytest.mark.slow
def test_thousands_of_lambdas_are_one_kind_of_factor():
    graph, slopes = FactorGraph(), np.linspace(1, 2, 3000)
    x = graph.variable("x", dist.Normal(0.0, 1.0))
    noise = dist.Normal(0.0, 10.0)
    for slope in slopes.tolist():
        graph.observe(lambda x, slope=slope: jax.lax.mul(x, slope), x, value=slope, noise=noise)
    precision = slopes @ slopes / 100
    assert len(graph.flatten().arrays.factors) == 1
    assert infer(graph, "plbp").mean(x) == pytest.approx(precision / (1 + precision))


@pytest.mark.parametrize("method", ["plbp", "spbp"])
def test_a_bearing_wraps(method):
    graph, turn = FactorGraph(), np.radians(179)
    prior = dist.Normal(10 * np.array([np.cos(turn), -np.sin(turn)]), 0.3)
    ends = graph.constant("a", [0.0, 0.0]), graph.variable("x", prior)
    graph.observe(bearing, *ends, value=turn, noise=dist.Normal(0.0, 0.03))
    np.testing.assert_allclose(infer(graph, method).mean("x"), [-10, 0], atol=0.02)


def test_a_scalar_variable_in_a_vector_measurement():
    graph = FactorGraph()
    angle = graph.variable("angle", dist.Normal(0.3, 0.3))
    value, noise = [np.cos(0.5), np.sin(0.5)], dist.Normal(0.0, 0.01)
    graph.observe(lambda a: jnp.stack([jnp.cos(a), jnp.sin(a)]), angle, value=value, noise=noise)
    posterior = infer(graph, PLBP(rule="gauss-hermite"))
    assert posterior.mean(angle) == pytest.approx(0.5, abs=1e-3)
    assert posterior.cov(angle)[0, 0] == pytest.approx(1e-4, rel=0.02)


def test_a_function_that_returns_nan_is_named():
    graph = FactorGraph()
    x = graph.variable("x", dist.Normal(-9.0, 1.0))
    graph.observe(jnp.sqrt, x, value=1.0, noise=dist.Normal(0.0, 1.0), name="root")
    with pytest.raises(ModelError, match=r"root\(x\) returns NaN"):
        infer(graph, "plbp")
