"""The filter's steps and the smoother, against conditioning one joint Gaussian."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from fgraph.inference.filtering import kalman, smoother
from fgraph.inference.linear.rules import RULES
from fgraph.models.motion import acceleration_noise, coast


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


def test_the_smoother_equals_the_joint_posterior_across_chunks():
    rng, count = np.random.default_rng(0), 300
    steps, values = rng.uniform(0, 0.3, count), rng.normal(size=count).cumsum() / 10
    noises = acceleration_noise(np.ones((count, 1)), steps[:, None])
    prior, both = kalman.Gaussian(np.zeros(2), 4 * np.eye(2)), np.tile([0, 1], (count, 1))
    position = np.tile([[[1.0, 0.0]]], (count, 1, 1))
    rows = smoother.Rows(
        both, np.c_[steps, steps], noises, both, position, values[:, None], np.full((count, 1), 4.0)
    )
    found = smoother.smoothed(prior, rows, lambda x, elapsed: coast(x, elapsed[:1])).marginals

    # Each state as a linear function of the first one and of every step's noise.
    reach, loadings = np.eye(2, 2 * count + 2), []
    for row, step in enumerate(steps):
        reach = [[1, step], [0, 1]] @ reach + np.eye(2, 2 * count + 2, 2 * row + 2)
        loadings.append(reach)
    loading = np.vstack(loadings) @ linalg.block_diag(*np.linalg.cholesky([prior.cov, *noises]))
    seen = loading[::2]
    cov = loading @ np.linalg.solve(np.eye(2 * count + 2) + 4 * seen.T @ seen, loading.T)
    mean = 4 * cov[:, ::2] @ values
    np.testing.assert_allclose(found.mean.ravel(), mean, atol=1e-6)
    np.testing.assert_allclose(np.einsum("nii->ni", found.cov).ravel(), np.diag(cov), rtol=1e-4)
