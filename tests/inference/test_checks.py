"""The driver's check: an answer that is impossible, contradicted or one of two is not `ok`."""

import re

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import stats

from benchmarks.random_problems import random_problem
from fgraph import FactorGraph, Measurement
from fgraph.inference import PLBP, Laplace, infer
from fgraph.models import distance, tdoa

# Most of these compile a program of their own.
pytestmark = pytest.mark.slow

GAUSSIAN = ["laplace", "gbp", "plbp"]
CORNERS = np.array([[0.0, 0], [10, 0], [10, 8], [0, 8], [5, -2], [4, 11]])


def identity(x):
    return x


def tags(truths, errors=0.0, anchors=CORNERS, noise=None, prior=None):
    """Tags t[0], t[1], ... with a range to each anchor."""
    graph, truths = FactorGraph(), np.array(truths, float)
    t = graph.variables("t", prior or dist.Normal(np.full(truths.shape, 5.0), 6.0))
    a = graph.constants("a", anchors)
    values = np.linalg.norm(truths[:, None] - anchors, axis=2) + errors
    tag, anchor = np.indices(values.shape).reshape(2, -1)
    noise = noise or dist.Normal(0.0, 0.1)
    graph.observe(distance, t[tag], a[anchor], value=values.ravel(), noise=noise)
    return graph


def walled(wall):
    graph = FactorGraph()
    x = graph.variable("x", dist.Normal(np.zeros(2), 8.0))
    graph.observe(identity, x, value=[wall + 0.7, 2.0], noise=dist.Normal(0.0, 1.5))
    graph.factor(lambda x, wall: jnp.where(x[0] < wall, 0.0, -jnp.inf), x, data=[wall])
    variance = 1 / (8.0**-2 + 1.5**-2)
    mean, sd = variance * (wall + 0.7) / 1.5**2, variance**0.5
    return graph, stats.truncnorm(-np.inf, (wall - mean) / sd, mean, sd)


@pytest.mark.parametrize("method", ["auto", *GAUSSIAN])
@pytest.mark.parametrize("wall", [0.0, 33.0], ids=["within the prior", "in its far tail"])
def test_a_wall_on_a_linear_graph_is_kept(method, wall):
    graph, exact = walled(wall)
    draws = infer(graph, method).sample("x", 2000)[:, 0]
    assert draws.max() < wall
    assert (draws.mean(), draws.std()) == pytest.approx((exact.mean(), exact.std()), abs=0.12)


def test_a_wall_that_parts_a_gaussian_makes_it_ambiguous():
    graph = FactorGraph()
    x = graph.variable("x", dist.Normal(np.zeros(2), 8.0))
    graph.observe(identity, x, value=[0.2, 2.0], noise=dist.Normal(0.0, 1.5))
    graph.factor(lambda x: jnp.where(jnp.abs(x[0]) > 2, 0.0, -jnp.inf), x)
    posterior = infer(graph, "laplace")
    assert (posterior.status("x"), len(posterior.modes("x"))) == ("ambiguous", 2)


def ordered(gap, prior=None, measured_apart=False):
    """`a` must lie below `b`. Each is known to 1, and their difference maybe far better."""
    graph, prior = FactorGraph(), prior or dist.Normal(0.0, 50.0)
    a, b = graph.variable("a", prior), graph.variable("b", prior)
    graph.observe(identity, [a, b], value=[10.0, 10 + gap], noise=dist.Normal(0.0, 1.0))
    if measured_apart:
        graph.observe(jnp.subtract, b, a, value=gap, noise=dist.Normal(0.0, 0.02))
    graph.factor(lambda a, b: jnp.where(a < b, 0.0, -jnp.inf), a, b)
    return graph


@pytest.mark.parametrize(
    ("method", "prior"), [("laplace", None), ("gbp", None), ("laplace", dist.LogNormal(2.0, 2.0))]
)
def test_a_wall_between_variables_that_rules_out_much_is_named(method, prior):
    diagnostics = infer(ordered(0.2, prior), method).diagnostics
    assert diagnostics.flagged() == {"a": "inconsistent", "b": "inconsistent"}
    (warning,) = diagnostics.warnings
    assert "factor 2" in warning and "auto or mcmc" in warning
    share = int(re.search(r"(\d+)%", warning)[1]) / 100
    assert share == pytest.approx(stats.norm.cdf(-0.2 / 2**0.5), abs=0.06)


@pytest.mark.parametrize(
    ("gap", "measured_apart", "trusted"), [(1.8, False, False), (5, False, True), (0.2, True, True)]
)
def test_a_wall_between_variables_that_rules_out_little_leaves_them_ok(
    gap, measured_apart, trusted
):
    diagnostics = infer(ordered(gap, measured_apart=measured_apart), "laplace").diagnostics
    assert (diagnostics.flagged(), diagnostics.trusted) == ({}, trusted)


LUMPS = dist.MixtureSameFamily(dist.Categorical(np.ones(2) / 2), dist.Normal(np.array([-30.0, 30])))


@pytest.mark.parametrize(
    ("prior", "plausible", "absurd"),
    [
        (dist.LogNormal(0.0, 0.3), np.exp([-1.6, 1.6]), np.exp([-9, 2.4, 9])),
        (dist.Exponential(1.0), [1e-11, 19], [30]),
        (dist.StudentT(3.0), [300], [1e5]),
        (dist.VonMises(0.0, 50.0), [0.7], [2.0]),
        (LUMPS, [25, -35], [10]),
    ],
    ids=["log-normal", "exponential", "student", "angle", "mixture"],
)
def test_a_prior_is_contradicted_only_in_its_own_far_tail(prior, plausible, absurd):
    graph, values = FactorGraph(), np.array([*plausible, *absurd], float)
    x = graph.variables("x", prior.expand([len(values)]))
    graph.observe(identity, x, value=values, noise=dist.Normal(0.0, 1e-6 * abs(values) + 1e-14))
    diagnostics = infer(graph, Laplace(iterations=5)).diagnostics
    assert diagnostics.inconsistent == tuple(f"x[{i}]" for i in range(len(plausible), len(values)))
    assert "prior may be too narrow" in diagnostics.warnings[-1]


def test_a_prior_of_several_entries_has_a_tail_too():
    graph, values = FactorGraph(), np.array([[30.0, -30], [3e3, 0]])
    prior = dist.MultivariateStudentT(4.0, np.zeros(2), np.eye(2))
    x = [graph.variable(name, prior) for name in ("near", "far")]
    graph.observe(identity, x, value=values, noise=dist.Normal(0.0, 1e-3))
    assert infer(graph, "laplace").diagnostics.inconsistent == ("far",)


def saturating():
    """Linear wherever the prior reaches, and flat beyond 60, where the measurement points."""
    graph = FactorGraph()
    x = graph.variable("x", dist.Normal(np.zeros(1), 10.0))
    graph.observe(identity, x, value=[61.0], noise=dist.Normal(0.0, 1.0))
    graph.observe(lambda x: jnp.minimum(x, 60.0), x, value=[60.0], noise=dist.Normal(0.0, 0.2))
    return graph


def test_auto_takes_another_route_where_a_probed_ability_fails():
    grid = np.linspace(50, 70, 4001)
    logs = -(grid**2) / 200 - (grid - 61) ** 2 / 2 - (np.minimum(grid, 60) - 60) ** 2 / 0.08
    weights = np.exp(logs - logs.max())
    posterior = infer(saturating())
    assert "NUTS" in posterior.diagnostics["route"]
    assert posterior.mean("x") == pytest.approx(np.average(grid, weights=weights), abs=0.1)


@pytest.mark.parametrize("method", GAUSSIAN)
def test_a_scale_stays_positive(method):
    values = np.array([2.5, -1.5, 0.5, -3.5, 1.0, 2.0, -2.5, 0.0, 3.0])
    graph = FactorGraph()
    scale = graph.variable("scale", dist.HalfNormal(4.0))
    effects = graph.variables("effect", dist.Normal(0.0, 50.0).expand([len(values)]))
    graph.observe(identity, effects, value=values, noise=dist.Normal(0.0, 0.4))
    graph.factor(lambda effect, scale: norm.logpdf(effect, 0.0, scale), effects, scale)
    grid = np.linspace(0.01, 16, 2000)
    logs = stats.norm.logpdf(values[:, None], 0, np.hypot(grid, 0.4)).sum(0) - grid**2 / 32
    draws = infer(graph, method).sample("scale", 2000)
    assert draws.min() > 0
    assert draws.mean() == pytest.approx(np.average(grid, weights=np.exp(logs)), rel=0.2)


@pytest.mark.parametrize("heading", [-3.1, 2.9])
def test_an_angle_may_lie_across_the_seam_of_its_prior(heading):
    graph = FactorGraph()
    angle = graph.variable("angle", dist.VonMises(3.1, 4.0))
    compass = lambda angle: jnp.stack([jnp.cos(angle), jnp.sin(angle)])  # noqa: E731
    graph.observe(compass, angle, value=compass(heading), noise=dist.Normal(0.0, 0.1))
    posterior = infer(graph, "laplace")
    assert posterior.status("angle") == "ok"
    assert posterior.mean("angle") == pytest.approx(heading, abs=0.02)
    assert posterior.cov("angle").item() == pytest.approx(1 / (100 + 4), rel=0.05)


@pytest.mark.parametrize("method", ["auto", *GAUSSIAN, "nbp"])
def test_a_wild_link_makes_its_node_inconsistent_and_is_named(method):
    errors = np.zeros((2, 6))
    errors[1, 2] = 3.0
    posterior = infer(tags([[3, 3], [7, 5]], errors), method)
    assert posterior.diagnostics.flagged() == {"t[1]": "inconsistent"}
    assert not posterior.diagnostics.trusted
    assert any("a[2]" in each and "too small" in each for each in posterior.diagnostics.warnings)


def test_a_wild_link_is_no_fault_under_a_noise_that_expects_it():
    errors = np.zeros((2, 6))
    errors[1, 2] = 3.0
    posterior = infer(tags([[3, 3], [7, 5]], errors, noise=dist.Cauchy(0.0, 0.1)), "laplace")
    assert not posterior.diagnostics.flagged()


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1), st.floats(6, 100))
def test_noise_stated_far_too_small_is_inconsistent(seed, ratio):
    rng = np.random.default_rng(seed)
    errors = rng.permutation(np.resize([-0.1, 0.1], 12)).reshape(2, 6) * ratio
    posterior = infer(tags(rng.uniform(2, 7, (2, 2)), errors), "laplace")
    assert posterior.diagnostics.flagged()


def test_sound_problems_are_seldom_inconsistent():
    rng = np.random.default_rng(0)
    graphs = [tags(rng.uniform(1, 8, (2, 2)), rng.normal(0, 0.1, (2, 6))) for _ in range(150)]
    assert sum(len(infer(each, "laplace").diagnostics.inconsistent) for each in graphs) <= 3


def test_a_strain_too_thin_for_any_one_variable_is_found():
    """Each step of a loop is 1.6 sds off, which is likely alone and absurd 200 times over."""
    graph = FactorGraph()
    x = [graph.constant("x0", 0.0), *graph.variables("x", dist.Normal(0.0, 1e3).expand([199]))]
    steps = np.full(200, 0.16)
    graph.observe(lambda a, b: b - a, x, [*x[1:], x[0]], value=steps, noise=dist.Normal(0.0, 0.1))
    assert len(infer(graph).diagnostics.inconsistent) == 199


@pytest.mark.parametrize("has_start", [True, False])
def test_a_loop_of_poses_is_right_or_flagged(has_start):
    def step(a, b):
        turned = (b[0] - a[0] + 1j * (b[1] - a[1])) * jnp.exp(-1j * a[2])
        return jnp.stack([turned.real, turned.imag, b[2] - a[2]])

    def residual(value, predicted):
        gap = value - predicted
        return gap.at[2].set((gap[2] + np.pi) % (2 * np.pi) - np.pi)

    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    truth = np.column_stack([8 * np.sin(angles), 8 - 8 * np.cos(angles), angles])
    graph, prior = FactorGraph(), dist.Normal(np.zeros((39, 3)), 20.0)
    poses = [graph.constant("p0", truth[0])]
    poses += graph.variables("p", prior, start=truth[1:] + 0.05 if has_start else None)
    odometry, values = Measurement(step, residual=residual), np.tile(truth[1], (40, 1))
    graph.observe(odometry, poses, [*poses[1:], poses[0]], value=values, noise=dist.Normal(0, 0.03))
    posterior = infer(graph, "laplace")
    off = np.linalg.norm(posterior.mean("p")[:, :2] - truth[1:, :2], axis=1) > 1
    flagged = np.array([posterior.status(pose) != "ok" for pose in poses[1:]])
    assert flagged[off].all()
    assert not (has_start and flagged.any())


@pytest.mark.parametrize("method", [*GAUSSIAN, "nbp"])
def test_a_second_mode_is_found_without_distances(method):
    receivers, source = np.array([[0.0, 0], [0, 8], [0, 19], [0, 25]]), np.array([7.0, 11])
    lengths, graph = np.linalg.norm(receivers - source, axis=1), FactorGraph()
    r = graph.constants("r", receivers)
    x = graph.variable("x", dist.Uniform(np.array([-40.0, -30]), np.array([50.0, 50])))
    graph.observe(tdoa, x, r[1:], r[0], value=lengths[1:] - lengths[0], noise=dist.Normal(0, 0.05))
    assert infer(graph, method).status("x") != "ok"


@pytest.mark.parametrize(("second", "status"), [(7.0, "ambiguous"), (1.1, "ok")])
def test_readings_that_disagree_under_a_heavy_tail_make_two_modes(second, status):
    graph = FactorGraph()
    x = graph.variable("x", dist.Normal(0.0, 100.0))
    graph.observe(identity, [x, x], value=[1.0, second], noise=dist.Cauchy(0.0, 0.2))
    assert infer(graph, "laplace").status("x") == status


def test_where_modes_cannot_be_searched_the_diagnostics_say_so():
    graph = FactorGraph()
    x = graph.variable("x", dist.Normal(np.ones(20), 1.0))
    graph.observe(jnp.square, x, value=np.ones(20), noise=dist.Normal(0.0, 0.1))
    notes = infer(graph, "laplace").diagnostics.approximations
    assert any("modes were not checked" in each for each in notes)


def product_of_equals(centre, followers=1):
    """x = y = ±2, and neither can change its sign alone."""
    graph, prior = FactorGraph(), dist.Normal(centre, 2.0)
    x, y = (graph.variable(name, prior, start=1.0) for name in "xy")
    z = graph.variables("z", dist.Normal(0.0, 50.0).expand([followers]))
    graph.observe(jnp.multiply, x, y, value=4.0, noise=dist.Normal(0.0, 0.1))
    graph.observe(
        jnp.subtract, x, [y, *z], value=np.zeros(1 + followers), noise=dist.Normal(0, 0.1)
    )
    return graph


def test_a_mode_that_variables_reach_only_together_is_found():
    diagnostics = infer(product_of_equals(0.0), "laplace").diagnostics
    assert diagnostics.ambiguous == ("x", "y", "z[0]")
    assert diagnostics["other_modes"]["y"] == pytest.approx([-2], abs=0.05)
    # These priors leave the other mode odds of exp(-8).
    assert not infer(product_of_equals(4.0), "laplace").diagnostics.flagged()


def test_where_variables_are_too_many_to_search_together_the_diagnostics_say_so():
    notes = infer(product_of_equals(0.0, followers=12), "laplace").diagnostics.approximations
    assert any("only together were not checked" in each for each in notes)


def test_a_group_under_a_nearly_flat_ceiling_is_right_or_flagged():
    """These have no fault, and their layouts start on the wrong side of the anchors."""
    for problem in map(random_problem, [161, 1, 41, 81]):
        posterior = infer(problem.graph, "laplace")
        for name, truth in problem.truth.items():
            assert posterior.status(name) != "ok" or posterior.credible_level(name, truth) < 0.999


def test_a_region_as_large_as_the_site_is_not_ok():
    sharp, vague = (infer(tags([[3, 3]], noise=dist.Normal(0.0, sd)), "laplace") for sd in (1, 8))
    assert (sharp.status("t[0]"), vague.status("t[0]")) == ("ok", "unconstrained")


@pytest.mark.parametrize(("sd", "status"), [(1.0, "ok"), (20.0, "unconstrained")])
def test_two_nodes_mark_out_no_site(sd, status):
    def bearing(a, b):
        return jnp.arctan2(b[1] - a[1], b[0] - a[0])

    graph = FactorGraph()
    nodes = graph.variables("n", dist.Normal(np.array([[0.0, 0], [3, 0]]), sd))
    graph.observe(bearing, nodes[0], nodes[1], value=0.05, noise=dist.Normal(0.0, 0.1))
    posterior = infer(graph, "laplace")
    assert [posterior.status(node) for node in nodes] == [status] * 2


@pytest.mark.parametrize("backend", [Laplace, PLBP])
def test_the_check_can_be_turned_off_and_then_says_so(backend):
    diagnostics = infer(tags([[3, 3]], np.eye(1, 6) * 3), backend(check=False)).diagnostics
    assert not diagnostics.inconsistent
    assert any("not checked" in each for each in diagnostics.approximations)
