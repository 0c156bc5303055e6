"""Poses and landmarks with no start, against the truth that made their measurements."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from fgraph import FactorGraph, Measurement, Pose2, Pose3
from fgraph.inference import infer
from fgraph.inference.poses import ties
from fgraph.inference.poses.start import pose_starts
from fgraph.models import distance, mounted, relative_bearing, relative_pose, seen_from
from fgraph.numerics.rotations import turn
from fgraph.spaces import compose


def driven(step, count, origin=None):
    path = [np.zeros(len(step)) if origin is None else np.array(origin)]
    for _ in range(count - 1):
        path.append(compose(path[-1], np.array(step)))
    return np.array(path)


def robot(graph, name, path, *, known=True, sd=0.01, start=None):
    """Its poses, tied by exact odometry."""
    space = Pose2 if path.shape[1] == 3 else Pose3
    names = [f"{name}{i}" for i in range(len(path))]
    if known:
        graph.constant(names[0], path[0], space=space)
    graph.variables(names[known:], space=space, start=start)
    value, noise = relative_pose(path[:-1], path[1:]), dist.Normal(np.zeros(space.size), sd)
    graph.observe(relative_pose, graph[names[:-1]], graph[names[1:]], value=value, noise=noise)
    return graph[names]


def landmark(graph, name, dim=2):
    return graph.variable(name, dist.Normal(np.zeros(dim), 1e4))


def ranged(graph, a, b, here, there):
    value = np.linalg.norm(here[..., :2] - there[..., :2], axis=-1)
    graph.observe(distance, a, b, value=value, noise=dist.Normal(0.0, 0.05))


def starts(graph):
    flat = graph.flatten()
    return [np.where(flat.unknown, x, flat.prior_mean)[: len(graph)] for x in pose_starts(flat)]


def test_a_graph_with_no_poses_is_not_probed(monkeypatch):
    graph = FactorGraph()
    a, b = landmark(graph, "a", 3), landmark(graph, "b", 3)
    graph.observe(distance, a, b, value=1.0, noise=dist.Normal(0.0, 0.1))
    monkeypatch.setattr(ties, "Chosen", None)
    assert starts(graph) == []


@pytest.mark.slow
def test_a_straight_drive_leaves_a_mirror_image_and_a_bend_does_not():
    for turning, places in [(0.0, [[4, -3], [4, 3]]), (0.2, [[4, 3]])]:
        graph, path = FactorGraph(), driven([1.0, 0.0, turning], 12)
        ranged(graph, robot(graph, "p", path), landmark(graph, "b"), path, np.array([4.0, 3.0]))
        found = sorted((table[-1, :2] for table in starts(graph)), key=lambda at: at[1])
        np.testing.assert_allclose(found, places, atol=1e-3)


@pytest.mark.slow
def test_a_second_robot_is_found_from_ranges_alone():
    graph = FactorGraph()
    first, second = driven([1.0, 0.0, 0.3], 12), driven([0.7, 0.0, -0.4], 12, [9.0, -4.0, 2.8])
    poses = robot(graph, "a", first), robot(graph, "b", second, known=False)
    ranged(graph, *poses, first, second)
    np.testing.assert_allclose(Pose2.difference(starts(graph)[0][12:], second), 0, atol=1e-3)


@pytest.mark.slow
def test_a_given_start_is_kept_and_the_other_side_is_still_found():
    graph, path = FactorGraph(), driven([1.0, 0.0, 0.0], 12)
    poses = robot(graph, "p", path)
    beacon = graph.variable("b", dist.Normal(np.zeros(2), 1e4), start=[4.5, -2.0])
    ranged(graph, poses, beacon, path, np.array([4.0, 3.0]))
    found = [table[-1, :2] for table in starts(graph)]
    np.testing.assert_allclose(found, [[4.5, -2.0], [4.0, 3.0]], atol=1e-3)


@pytest.mark.long
def test_the_marginals_of_a_long_drive_are_those_of_its_closed_form():
    graph, count, sd = FactorGraph(), 3000, 0.01
    robot(graph, "p", driven([1.0, 0.0, 0.0], count + 1), sd=sd)
    posterior = infer(graph)
    across = count + np.sum(np.arange(count) ** 2)
    wanted = sd**2 * np.array([count, across, count])
    np.testing.assert_allclose(np.diag(posterior.cov(f"p{count}")), wanted, rtol=5e-3)
    assert posterior.diagnostics.trusted


@pytest.mark.long
def test_odometry_holds_poses_that_two_anchors_would_mirror():
    graph, path = FactorGraph(), driven([1.0, 0.0, 0.2], 12, [2.0, 3.0, 0.3])
    poses = robot(graph, "p", path, known=False)
    for name, at in {"A": [0.0, 0.0], "B": [10.0, 0.0]}.items():
        ranged(graph, poses, graph.constant(name, at), path, np.array(at))
    posterior = infer(graph, "laplace")
    np.testing.assert_allclose(posterior.mean(poses), path, atol=1e-3)
    assert posterior.diagnostics.trusted


@pytest.mark.long
def test_what_nothing_fixes_is_unconstrained():
    graph, path = FactorGraph(), driven([1.0, 0.0, 0.2], 12)
    robot(graph, "a", path), robot(graph, "b", path, known=False)
    assert set(infer(graph, "laplace").diagnostics.unconstrained) == {f"b{i}" for i in range(12)}


@pytest.mark.long
def test_a_loop_of_plain_vectors_with_its_own_function():
    def between(a, b):
        c, s, d = jnp.cos(a[2]), jnp.sin(a[2]), b - a
        return jnp.stack([c * d[0] + s * d[1], c * d[1] - s * d[0], d[2]])

    odometry = Measurement(between, residual=lambda v, f: (v - f).at[2].set(turn(v[2], f[2])))
    graph, path = FactorGraph(), driven([1.0, 0.0, 2 * np.pi / 200], 200)
    graph.constant("p", path[0])
    mean = np.tile([0.0, 0.0, 20.0], (199, 1))
    poses = graph.variables("q", dist.Normal(mean, np.array([1e5, 1e5, 1e3])))
    names, noise = ["p", *(each.name for each in poses)], dist.Normal(np.zeros(3), 0.02)
    ends = graph[names], graph[names[1:] + names[:1]]
    graph.observe(odometry, *ends, value=np.tile(path[1], (200, 1)), noise=noise)
    posterior = infer(graph)
    np.testing.assert_allclose(Pose2.difference(posterior.mean(poses), path[1:]), 0, atol=0.01)
    assert np.abs(posterior.mean(poses)[:, 2] - 20).max() < np.pi + 0.01
    assert posterior.diagnostics.trusted


@pytest.mark.long
@pytest.mark.parametrize("step", [[1.0, 0, 0.21], [1.0, 0, 0.02, 0.01, 0.02, 0.21]])
def test_false_closures_do_not_bend_a_map(step):
    graph, path, rng = FactorGraph(), driven(step, 150), np.random.default_rng(0)
    space, names = Pose2 if len(step) == 3 else Pose3, np.array([f"p{i}" for i in range(150)])
    graph.constant("p0", path[0], space=space)
    poses = graph.variables(names[1:].tolist(), space=space)
    a = np.r_[0:149, 0:120:3, rng.integers(0, 70, 25)]
    b = np.r_[1:150, 30:150:3, rng.integers(80, 150, 25)]
    value = relative_pose(path[a], path[b]) + rng.normal(0, 0.005, (len(a), space.size))
    value[-25:] = rng.uniform(-1.5, 1.5, (25, space.size))
    noise = dist.MultivariateStudentT(1.0, np.zeros(space.size), 0.005 * np.eye(space.size))
    ends = (graph[names[each].tolist()] for each in (a, b))
    graph.observe(relative_pose, *ends, value=value, noise=noise)
    posterior = infer(graph)
    assert np.abs(space.difference(posterior.mean(poses), path[1:])).max() < 0.5
    assert posterior.diagnostics.trusted


@pytest.mark.long
def test_a_robot_in_space_is_found_by_ranges_from_a_lever_arm():
    def from_antenna(pose, anchor):
        return distance(mounted(pose, jnp.array([0.5, 0.2, 0.8])), anchor)

    graph = FactorGraph()
    path = driven([1.0, 0.0, 0.1, 0.2, 0.1, 0.4], 20, [3.0, -2.0, 1.0, 1.0, -2.0, 1.5])
    poses, antenna = robot(graph, "p", path, known=False), mounted(path, np.array([0.5, 0.2, 0.8]))
    for name, at in zip("ABCD", 10 * np.eye(4, 3), strict=True):
        value, noise = np.linalg.norm(antenna - at, axis=1), dist.Normal(0.0, 0.05)
        graph.observe(from_antenna, poses, graph.constant(name, at), value=value, noise=noise)
    posterior = infer(graph)
    np.testing.assert_allclose(Pose3.difference(posterior.mean(poses), path), 0, atol=1e-3)
    assert posterior.diagnostics.trusted


@pytest.mark.long
def test_two_robots_meet_through_the_landmarks_that_they_see():
    graph, places = FactorGraph(), np.array([[5.0, 9.0], [-4.0, 2.0], [8.0, -7.0]])
    first, second = driven([1.0, 0.0, 0.3], 12), driven([0.7, 0.0, -0.4], 12, [9.0, -4.0, 2.8])
    a, b = robot(graph, "a", first), robot(graph, "b", second, known=False)
    for name, at in zip("KLM", places, strict=True):
        point, noise = landmark(graph, name), dist.Normal(0.0, 0.02)
        angles = np.arctan2(*seen_from(first, at).T[::-1])
        graph.observe(relative_bearing, a, point, value=angles, noise=noise)
        graph.observe(seen_from, b, point, value=seen_from(second, at), noise=noise)
    (table,) = starts(graph)
    np.testing.assert_allclose(table[24:, :2], places, atol=1e-3)
    np.testing.assert_allclose(Pose2.difference(table[12:24], second), 0, atol=1e-3)


@pytest.mark.long
def test_two_straight_drives_always_leave_the_mirror_image():
    for seed in range(12):
        graph, rng = FactorGraph(), np.random.default_rng(seed)
        first, origin = driven([2.0, 0.0, 0.0], 5), rng.uniform([-8, 2, -3], [8, 8, 3])
        second = compose(np.tile(origin, (5, 1)), np.outer([0, 1, 4, 5, 8], [1.0, 0.0, 0.0]))
        poses = robot(graph, "a", first), robot(graph, "b", second, known=False)
        ranged(graph, *poses, first, second)
        found = np.array([table[5] for table in starts(graph)])
        for wanted in (origin, origin * [1, -1, -1]):
            assert np.abs(Pose2.difference(found, wanted)).max(axis=1).min() < 0.05, seed
