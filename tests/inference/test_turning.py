"""Angles and poses on every backend."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from fgraph import Angle, FactorGraph, Measurement, ModelError, Pose2, Pose3, UnsupportedError
from fgraph.inference import infer, methods
from fgraph.models import distance, heading, relative_pose
from fgraph.spaces import compose

IN_SPACE = ("auto", "mcmc", "laplace", "gbp", "plbp", "spbp")


def each_method(names=None, slow=("laplace",)):
    marks = {name: pytest.mark.slow if name in slow else pytest.mark.long for name in methods()}
    return [pytest.param(name, marks=marks[name]) for name in names or methods()]


@pytest.mark.parametrize("method", each_method(slow=("auto", "plbp", "nbp")))
def test_a_heading_at_the_seam(method):
    graph = FactorGraph()
    angle = graph.variable("t", dist.VonMises(0.0, 0.01))
    graph.observe(heading, angle, value=3.137, noise=dist.Normal(0.0, 0.025))
    posterior = infer(graph, method)
    assert abs(Angle.difference(posterior.mean(["t"]), np.array([3.137]))) < 0.008
    assert np.sqrt(posterior.cov("t")[0, 0]) == pytest.approx(0.025, rel=0.2)
    assert len(posterior.modes("t")) == 1
    assert posterior.status("t") == "ok"
    assert posterior.diagnostics.trusted


def two_steps(space, first, step):
    """A chain from a known pose, and draws of its end by simulation."""
    graph, rng = FactorGraph(), np.random.default_rng(0)
    known, poses = graph.constant("a", first, space=space), graph.variables(list("bc"), space=space)
    sd = np.where(np.arange(space.size) < space.dim, 0.1, 0.04)
    draws = np.array(first)
    for a, b in ((known, poses[0]), (poses[0], poses[1])):
        graph.observe(relative_pose, a, b, value=step, noise=dist.Normal(0.0, sd))
        draws = compose(draws, space.retract(np.array(step), rng.normal(0, sd, (8000, len(sd)))))
    return graph, draws


def assert_like(posterior, space, draws, slack):
    centre = space.centre(draws)
    cov = np.cov(space.difference(draws, centre).T)
    sd = np.sqrt(np.diag(cov))
    print(space.difference(posterior.mean("c"), centre) / sd, np.diag(posterior.cov("c")) / sd**2)
    assert posterior.status("c") == "ok", posterior
    assert np.all(np.abs(space.difference(posterior.mean("c"), centre)) < 2 * slack * sd)
    assert np.all(np.abs(posterior.cov("c") - cov) < 2 * slack * np.outer(sd, sd))


@pytest.mark.parametrize("method", each_method())
def test_poses_in_the_plane_need_no_prior(method):
    graph, draws = two_steps(Pose2, [1.0, 2.0, 2.14], [2.0, 0.0, 0.5])
    assert_like(infer(graph, method), Pose2, draws, 0.1 if method in IN_SPACE else 0.3)


@pytest.mark.parametrize("method", each_method(IN_SPACE, slow=()))
def test_poses_in_space_at_half_a_turn(method):
    graph, draws = two_steps(Pose3, [1.0, 2.0, 0.0, 1.2, 1.2, 1.2], [2.0, 0.0, 0.3, 0.3, 0.3, 0.3])
    assert_like(infer(graph, method), Pose3, draws, 0.1)


@pytest.mark.parametrize("method", sorted(set(methods()) - set(IN_SPACE)))
def test_the_others_refuse_a_pose_in_space_by_name(method):
    graph = FactorGraph()
    graph.variable("drone", space=Pose3)
    with pytest.raises(UnsupportedError, match=f"{method} cannot treat 'drone'.*Pose3.*laplace"):
        infer(graph, method)


@pytest.mark.long
def test_mcmc_finds_the_banana_of_a_short_drive():
    graph, step, sd = FactorGraph(), np.array([5.0, 0.0, 0.0]), np.array([0.2, 0.2, 0.05])
    first = graph.variable(
        "a", dist.Normal(np.array([0, 0, 3.0]), np.array([0.01, 0.01, 0.5])), space=Pose2
    )
    last, beacon = graph.variable("b", space=Pose2), graph.constant("beacon", [-3.0, 9.0])
    graph.observe(relative_pose, first, last, value=step, noise=dist.Normal(0.0, sd))
    graph.observe(distance, last, beacon, value=9.0, noise=dist.Normal(0.0, 3.0))

    cells = np.stack(np.meshgrid(*[np.linspace(-6.5, 6.5, 131)] * 2, indexing="ij"), axis=-1)
    turns = np.linspace(0.5, 5.5, 250)
    ends = 5 * np.column_stack([np.cos(turns), np.sin(turns)])
    near = np.exp(-((cells[:, :, None] - ends) ** 2).sum(axis=-1) / (2 * 0.2**2))
    weights = near @ stats.norm.pdf(turns, 3.0, 0.5)
    weights *= stats.norm.pdf(np.linalg.norm(cells - [-3, 9], axis=-1), 9.0, 3.0)
    exact = np.random.default_rng(0).choice(
        cells.reshape(-1, 2), 8000, p=weights.ravel() / weights.sum()
    )

    posterior = infer(graph, "mcmc")
    draws = posterior.draws_of("b")[:, :2]
    assert posterior.diagnostics.converged
    for view in (lambda x: x[:, 0], lambda x: x[:, 1], lambda x: np.hypot(*x.T)):
        assert stats.wasserstein_distance(view(draws), view(exact)) < 0.12 * view(exact).std()


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_a_pose_with_two_ranges_keeps_its_mirror_image(method):
    graph = FactorGraph()
    pose = graph.variable(
        "x", dist.Uniform(np.array([-9, -9, -np.pi]), np.array([9, 9, np.pi])), space=Pose2
    )
    anchors = graph.constants("anchor", [[0.0, 0.0], [6.0, 0.0]])
    graph.observe(distance, pose, anchors, value=[5.0, 5.0], noise=dist.Normal(0.0, 0.1))
    graph.observe(heading, pose, value=-3.13, noise=dist.Normal(0.0, 0.05))
    posterior = infer(graph, method)
    assert posterior.status("x") == "ambiguous"
    assert posterior.cov("x")[2, 2] == pytest.approx(0.05**2, rel=0.25)
    if method == "auto":
        assert sorted(round(mode.mean[1]) for mode in posterior.modes("x")) == [-4, 4]


@pytest.mark.long
@pytest.mark.parametrize("is_known", [False, True])
def test_a_ring_of_angles_winds_as_it_was_measured(is_known):
    graph, count = FactorGraph(), 100
    names, truth = [f"t{i}" for i in range(count)], 2.0 + 2 * np.pi * np.arange(count) / count
    if is_known:
        graph.constant(names[0], 2.0)
    graph.variables(names[is_known:], space=Angle)
    graph.observe(heading, "t50", value=truth[50], noise=dist.Normal(0.0, 0.1))
    # Unwound, each step would be off by less than its sd.
    step = Measurement(lambda a, b: b - a, residual=heading.residual)
    ends, value = (graph[names], graph[names[1:] + names[:1]]), np.full(count, 2 * np.pi / count)
    graph.observe(step, *ends, value=value, noise=dist.Normal(0.0, 0.07))
    posterior = infer(graph, "laplace")
    assert np.abs(heading.residual(posterior.mean(names[1:]), truth[1:])).max() < 0.01
    assert posterior.diagnostics.trusted


@pytest.mark.long
def test_simulate_needs_a_prior_and_wraps_the_truth():
    graph = FactorGraph()
    graph.variable("t", dist.Normal(4.0, 0.01), space=Angle)
    assert graph.simulate()[1]["t"] == pytest.approx(4 - 2 * np.pi, abs=0.1)
    graph.variable("x", space=Pose2)
    with pytest.raises(ModelError, match="'x' has no prior"):
        graph.simulate()
