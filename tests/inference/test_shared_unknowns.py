"""Factors that tie points to other variables, against SciPy's least squares and a grid."""

from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize

from fgraph import FactorGraph, UnsupportedError
from fgraph.inference import infer
from fgraph.inference.geometry.joint_fit import started
from fgraph.inference.joining import joined
from fgraph.models import Network, distance
from tests.inference.problems import pseudoranges
from tests.inference.test_every_backend import faults

pytestmark = pytest.mark.slow
AGENTS, SD = 8, 0.1
CORNERS = 30.0 * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


@cache
def network(kind):
    """The graph, and the peak and sds of its points by SciPy, from the truth."""
    rng = np.random.default_rng(1)
    truth = np.vstack([rng.uniform(2, 28, (AGENTS, 2)), CORNERS])
    near = np.linalg.norm(truth[:, None] - truth, axis=2) < 22
    i, j = np.nonzero(near & ~np.eye(len(truth), dtype=bool))
    graph = FactorGraph()
    names = graph.variables("p", dist.Uniform(np.zeros((AGENTS, 2)), 30.0)).names
    p = graph[names + graph.constants("a", CORNERS).names]

    def predicted(unknowns):
        at, rest = (
            np.vstack([unknowns[: 2 * AGENTS].reshape(-1, 2), CORNERS]),
            unknowns[2 * AGENTS :],
        )
        lengths, biases = np.linalg.norm(at[i] - at[j], axis=1), np.append(rest, np.zeros(4))
        return lengths / rest if kind == "speed" else lengths + biases[j] - biases[i]

    shared = [0.343] if kind == "speed" else rng.normal(0, 1e4, AGENTS)
    unknowns = np.append(truth[:AGENTS], shared)
    values = rng.normal(predicted(unknowns), SD)
    given = {"value": values, "noise": dist.Normal(0.0, SD)}
    if kind == "speed":
        speed = graph.variable("speed", dist.LogNormal(0.0, 1.0))
        graph.observe(lambda p, q, c: distance(p, q) / c, p[i], p[j], speed, **given)
    else:
        names = graph.variables("b", dist.Normal(np.zeros(AGENTS), 1e4)).names
        b = graph[names + graph.constants("zero", np.zeros(4)).names]
        graph.observe(lambda p, q, a, b: distance(p, q) + b - a, p[i], p[j], b[i], b[j], **given)
    fit = optimize.least_squares(lambda x: (predicted(x) - values) / SD, unknowns, xtol=1e-14)
    sds = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    return graph, *(each[: 2 * AGENTS].reshape(-1, 2) for each in (fit.x, sds))


@pytest.mark.parametrize(
    ("kind", "method", "most_off"),
    [
        ("clocks", "laplace", 0.02),
        ("clocks", "auto", 0.2),
        ("clocks", "plbp", 0.3),
        ("clocks", "nbp", 1.0),
        ("speed", "auto", 0.2),
    ],
)
def test_a_network_is_solved_and_no_node_is_flagged(kind, method, most_off):
    graph, peak, sds = network(kind)
    posterior, names = infer(graph, method), [f"p[{k}]" for k in range(AGENTS)]
    assert posterior.diagnostics.trusted, posterior.diagnostics
    assert {posterior.status(name) for name in posterior.names} == {"ok"}
    assert np.abs((posterior.mean(names) - peak) / sds).max() < most_off
    assert np.sqrt(np.einsum("nii->ni", posterior.cov(names))) == pytest.approx(sds, rel=0.3)


@pytest.mark.parametrize("method", ["laplace", "plbp", "auto"])
@pytest.mark.parametrize(
    ("anchors", "truth", "bias_status"),
    [
        pytest.param([[0.0, 0], [4, 0], [9, 0], [15, 0]], (6, 5), "ok", id="mirror image"),
        pytest.param([[0.0, 0], [10, 0], [0, 10]], (-6, -6), "ambiguous", id="with another bias"),
    ],
)
def test_a_true_second_place_is_flagged(anchors, truth, bias_status, method):
    graph, exact = pseudoranges(anchors, truth, 0.0)
    assert 0.02 < np.mean(exact["x"].draws[:, 1] > -1) < 0.98
    posterior = infer(graph, method)
    assert posterior.status("x") != "ok"
    if method == "auto":  # its draws hold both places
        assert not faults(posterior.sample("bias", 4000)[:, None], exact["bias"])
    else:
        assert (posterior.status("bias") == "ok") == (bias_status == "ok")


def test_two_ranges_do_not_hold_a_point_with_a_bias():
    graph, _ = pseudoranges([[0.0, 0], [10, 0]], (3, 4), 0.0)
    assert infer(graph, "laplace").status("x") == "unconstrained"


def test_joining_keeps_the_density():
    flat = network("clocks")[0].flatten()
    table = flat.prior_mean + flat.unknown * np.random.default_rng(0).normal(size=flat.start.shape)
    with jax.enable_x64():
        nodes, density = joined(flat), jax.jit(type(flat.arrays).log_density)
        both = density(flat.arrays, table), density(nodes.arrays, nodes.merged(table))
    assert nodes.free.sum() == AGENTS
    assert float(both[0]) == pytest.approx(float(both[1]), rel=1e-12)
    assert np.array_equal(nodes.split(nodes.merged(table)), table)


@pytest.mark.parametrize("method", ["nbp", "ngbp-jt", "sleep"])
def test_an_unknown_of_all_links_is_refused_by_name(method):
    with pytest.raises(UnsupportedError, match=rf"{method}.*more than two.*speed.*auto"):
        infer(network("speed")[0], method)


@pytest.mark.parametrize("kind", ["range", "rss"])
def test_a_network_with_a_learned_noise_needs_no_joint_fit(kind):
    """Its offset, scale, channel and size of site are variables too."""
    at, (i, j) = np.random.default_rng(0).uniform(0, 30, (14, 2)), np.triu_indices(14, 1)
    lengths, ids = np.linalg.norm(at[i] - at[j], axis=1), np.array(list("abcdefghijklmn"))
    values = lengths if kind == "range" else -40 - 25 * np.log10(lengths)
    log = pd.DataFrame({"a": ids[i], "b": ids[j], kind: values})
    flat = Network.from_frames(log, dict(zip("abcd", at, strict=False))).graph().flatten()
    with jax.enable_x64():
        assert started(flat) is None
