"""The filter's steps and the smoother, against conditioning one joint Gaussian."""

import jax
import numpy as np
import pytest
from scipy import stats

from fgraph.inference.filtering import kalman, smoother
from fgraph.inference.linear.rules import RULES
from fgraph.models.motion import acceleration_noise


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def conditioned(mean, cov, jacobian, values, variances):
    gain = cov @ jacobian.T @ np.linalg.inv(jacobian @ cov @ jacobian.T + np.diag(variances))
    return mean + gain @ (values - jacobian @ mean), cov - gain @ jacobian @ cov


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_is_exact_on_a_linear_measurement(rule):
    rng = np.random.default_rng(0)
    root, jacobian, values = rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), rng.normal(size=2)
    state = kalman.Gaussian(rng.normal(size=3), root @ root.T)
    innovation = kalman.propagate(state, lambda x: jacobian @ x, rule).innovation(values, np.eye(2))

    expected = conditioned(*state, jacobian, values, np.ones(2))
    for found, wanted in zip(kalman.update(state, innovation), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-10)
    evidence = stats.multivariate_normal(
        jacobian @ state.mean, jacobian @ state.cov @ jacobian.T + np.eye(2)
    )
    assert innovation.log_likelihood == pytest.approx(evidence.logpdf(values))


def test_the_scans_equal_one_dense_gaussian():
    """Two movers on a line and a constant."""
    rng, count, size = np.random.default_rng(0), 60, 5
    elapsed = rng.exponential(0.3, (count, 2)) * (rng.random((count, 2)) < 0.7)
    jacobian, value = rng.normal(size=(count, 1, 3)), rng.normal(size=(count, 1))
    matrices, noises = np.tile(np.eye(size), (count, 1, 1)), np.zeros((count, size, size))
    matrices[:, [0, 1], [2, 3]] = elapsed
    noises[:, :4, :4] = acceleration_noise(np.ones((count, 2)), elapsed)
    # The touched entries lie scattered in a larger state.
    columns, places = np.array([4, 0, 6, 2, 3]), np.array([1, 5, 3, 4, 0, 5, 2])
    tables = (np.tile(each, (count, 1)) for each in (columns, places))
    steps = smoother.Transition(*tables, matrices, np.zeros((count, size)), noises)
    rows = np.zeros((count, size))
    rows[:, [0, 1, 4]] = jacobian[:, 0]
    readings = smoother.Reading(rows, value[:, 0], np.ones(count))
    loading, loadings = np.eye(size, size + 4 * count), []
    for row, times in enumerate(elapsed):
        loading = loading.copy()
        for node, dt in enumerate(times):
            loading[node] += dt * loading[node + 2]
            root = np.sqrt(dt) * np.array([[dt / 2, dt / np.sqrt(12)], [1, 0]])
            loading[np.ix_([node, node + 2], size + 4 * row + 2 * node + np.arange(2))] = root
        loadings.append(loading[[0, 1, 4]])
    design = (jacobian @ np.array(loadings))[:, 0]

    _, predicted = smoother.forward(kalman.Gaussian(np.zeros(7), np.eye(7)), steps, readings)
    end = kalman.Gaussian(np.zeros(7), np.zeros((7, 7)))
    smoothed, read = smoother.backward(end, steps, readings, predicted)[1], [0, 1, 4]
    for found, row, seen in ((smoothed, 3, count), (smoothed, 55, count), (predicted, 57, 57)):
        cross = loadings[row] @ design[:seen].T
        gain = np.linalg.solve(design[:seen] @ design[:seen].T + np.eye(seen), cross.T).T
        np.testing.assert_allclose(found.mean[row, read], gain @ value[:seen, 0], atol=1e-8)
        expected = loadings[row] @ loadings[row].T - gain @ cross.T
        np.testing.assert_allclose(found.cov[row][np.ix_(read, read)], expected, atol=1e-8)
