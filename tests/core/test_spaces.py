import dataclasses
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial.transform import Rotation

from fgraph import Angle, Diagnostics, Draws, FactorGraph, ModelError, Pose2, Pose3, Posterior
from fgraph.models import bearing, distance, mounted, relative_pose, unicycle
from fgraph.models.poses import twist
from fgraph.spaces import compose

POSES = arrays(float, 6, elements=st.floats(-4, 4))


def matrix(pose):
    found = np.eye(4)
    found[:3] = np.column_stack([Rotation.from_rotvec(pose[3:]).as_matrix(), pose[:3]])
    return found


def lifted(pose):
    return np.array([*pose[:2], 0, 0, 0, pose[2]])


@given(POSES, POSES)
def test_poses_compose_as_their_matrices_do(a, b):
    assert np.allclose(matrix(compose(a, b)), matrix(a) @ matrix(b))
    assert np.allclose(matrix(relative_pose(a, b)), np.linalg.inv(matrix(a)) @ matrix(b))
    flat = relative_pose(a[:3], b[:3])
    assert np.allclose(matrix(lifted(flat)), matrix(relative_pose(lifted(a), lifted(b))))


@pytest.mark.parametrize("space", [Angle, Pose2, Pose3])
@given(a=POSES, b=POSES)
def test_the_difference_is_the_shortest_step(space, a, b):
    a, b = a[: space.size], b[: space.size]
    step = space.difference(b, a)
    assert np.linalg.norm(space.rotation(step)) <= np.pi + 1e-9
    assert np.allclose(space.difference(space.retract(a, step), b), 0, atol=1e-7)


def test_a_unicycle_drives_an_arc():
    assert np.allclose(twist(unicycle(2.0, 0.7, 1.5)), [3.0, 0.0, 1.05])
    assert np.allclose(unicycle(np.pi, np.pi / 2, 1.0), [2, 2, np.pi / 2])
    assert np.allclose(unicycle(np.array([2.0]), 0.0, 0.5), [[1, 0, 0]])


def test_ranges_and_bearings_take_the_position_of_a_pose():
    graph = FactorGraph()
    pose, beacon = graph.variable("pose", space=Pose2), graph.constant("beacon", [4.0, 5.0])
    noise = dist.Normal(0.0, 1.0)
    graph.observe(distance, pose, beacon, value=5.0, noise=noise)
    graph.observe(bearing, pose, beacon, value=np.arctan2(4, 3), noise=noise)
    graph.observe(lambda p, q: 2 * distance(p, q), pose, beacon, value=10.0, noise=noise)
    plain = [graph.log_density({"pose": [1.0, 1.0, turn]}) for turn in (0.0, 2.0)]
    assert plain[0] == pytest.approx(plain[1])
    assert plain[0] > graph.log_density({"pose": [1.1, 1.0, 0.0]})
    assert np.allclose(mounted(np.array([1.0, 1.0, np.pi / 2]), np.array([2.0, 0.0])), [1, 3])


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda g: g.variable("x"), "needs a prior"),
        (lambda g: g.variable("x", dist.Normal(np.zeros(2), 1), space=Pose2), r"shape \(3,\)"),
        (lambda g: g.variable("x", dist.Normal(0, 1), space="angle"), "Angle, Pose2 or Pose3"),
        (lambda g: g.variables("x", space=Pose2), "a list of names"),
        (lambda g: g.constant("x", [0, 0, 0], space=Pose3), r"shape \(6,\)"),
    ],
)
def test_mistakes_are_named(declare, message):
    with pytest.raises(ModelError, match=message):
        declare(FactorGraph())


def about_the_seam():
    """One angle with a mode at pi, and a lighter one at 0."""
    rng = np.random.default_rng(0)
    angles = rng.normal(np.repeat([np.pi, 0.0], [300, 100]), 0.05)[:, None]
    draws = Draws(Angle.retract(angles, np.zeros(1))[None, :, None], np.array([0]), True)
    moments = np.array([[2.4]]), np.array([[[1.9]]])
    return Posterior(["t"], [()], *moments, Diagnostics("mcmc", True), draws, spaces={"t": Angle})


def test_modes_and_regions_go_round_the_circle():
    posterior = about_the_seam()
    heavy, light = posterior.modes("t")
    assert (heavy.weight, light.weight) == (0.75, 0.25)
    assert np.cos(heavy.mean) == pytest.approx(-1, abs=1e-3)
    assert heavy.cov[0, 0] == pytest.approx(0.05**2, rel=0.2)
    assert all(posterior.region("t").contains(each) for each in (3.1, -3.1, 2 * np.pi))
    assert posterior.credible_level("t", 1.5) == 1


def test_a_gaussian_angle_is_drawn_on_the_circle_and_exported_on_the_line():
    moments = {"means": np.array([[3.13]]), "covs": np.array([[[0.01]]])}
    posterior = dataclasses.replace(about_the_seam(), draws=None, **moments)
    assert np.abs(posterior.sample("t", 100)).max() <= np.pi
    assert posterior.credible_level("t", -3.13) < 0.3
    assert float(posterior.to_arviz().posterior["t"].std()) == pytest.approx(0.1, rel=0.1)


def test_a_file_keeps_spaces_and_one_of_format_3_stays_readable(tmp_path):
    about_the_seam().save(tmp_path / "new.nc")
    for path in (tmp_path / "new.nc", Path(__file__).with_name("posterior_format_3.nc")):
        stored = Posterior.load(path)
        assert stored.spaces == {"t": Angle}
        assert [mode.weight for mode in stored.modes("t")] == [0.75, 0.25]
