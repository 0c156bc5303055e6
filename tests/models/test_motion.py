import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgraph import ModelError
from fgraph.models import Motion, constant_velocity, random_walk
from fgraph.models.motion import noise_covariance
from fgraph.models.papers.meyer import meyer_scenario
from fgraph.numerics.gaussians import square_root

STEPS = st.floats(1e-3, 1e3)


@given(STEPS, STEPS)
def test_two_steps_under_white_acceleration_are_one(first, second):
    motion, move = constant_velocity([0.5, 2.0]), np.kron([[1, second], [0, 1]], np.eye(2))
    both = move @ motion.covariance(first) @ move.T + motion.covariance(second)
    np.testing.assert_allclose(both, motion.covariance(first + second), rtol=1e-9)


@given(STEPS)
def test_a_stepwise_acceleration_has_rank_dim(dt):
    cov = constant_velocity(0.3, dim=3, stepwise=True).covariance(dt)
    root = square_root(cov)
    assert root.any(axis=0).sum() == 3
    np.testing.assert_allclose(root @ root.T, cov, rtol=1e-9, atol=1e-12 * cov.max())


def test_mistakes_are_named():
    with pytest.raises(ModelError, match="step must be"):
        random_walk(-1.0)
    with pytest.raises(ModelError, match=r"must return shape \(3,\)"):
        Motion(lambda state, dt: state[:2], np.eye, size=3, dim=2)
    with pytest.raises(ModelError, match="positive semidefinite"):
        noise_covariance(Motion(lambda x, dt: x, lambda dt: [[1, 2], [2, 1]], size=2, dim=2), 1.0)


def test_the_five_sensors_move_and_measure_as_the_paper_says():
    run = meyer_scenario(steps=500)
    positions, velocities = np.split(run.states, 2, axis=2)
    np.testing.assert_allclose(np.diff(positions, axis=0), (velocities[1:] + velocities[:-1]) / 2)
    assert np.diff(velocities, axis=0).var() == pytest.approx(1e-4, rel=0.1)
    measured = run.ranges.query("a == '2' and b == '5'")["range"]
    errors = measured - np.linalg.norm(positions[1:, 1] - [50, 25], axis=1)
    assert len(run.ranges) == 500 * 12 and np.mean(errors**2) == pytest.approx(1, rel=0.2)
