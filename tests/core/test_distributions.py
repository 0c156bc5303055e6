"""Distributions keep their meaning as rows of arrays, and their moments are their draws'."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from numpyro.distributions import transforms as tf
from scipy import integrate, stats

from fgraph import FactorGraph, FGraphWarning, ModelError

# Two rows of two entries, so that a parameter's own axis can pass for the rows'.
PAIR, SQUARE = np.array([1.0, 30.0]), np.array([[2.0, 0.0], [1.5, 0.5]])
WEIGHTS, FAR = np.array([0.3, 0.7]), np.array([412345.678, 5572094.123])
CORRELATION = np.array([[1.0, 0.8], [0.8, 1.0]])


def image(*transforms, base=dist.Normal, shape=(2, 2), events=1):
    return dist.TransformedDistribution(base(np.ones(shape)).to_event(events), list(transforms))


def mixture(components, weights=WEIGHTS):
    return dist.Mixture(dist.Categorical(weights), components)


def flattened(prior):
    graph = FactorGraph()
    graph.variable("x", prior)
    flat = graph.flatten()
    return flat.prior_mean[0], flat.prior_cov[0]


class Turn(tf.Transform):
    """A user's transform, whose matrix has as many axes as a vector for each row."""

    domain = codomain = constraints.real_vector

    def __init__(self, matrix):
        self.matrix = matrix

    def __call__(self, x):
        return x @ self.matrix

    def _inverse(self, y):
        return y @ self.matrix.T

    def log_abs_det_jacobian(self, x, y, intermediates=None):
        return jnp.zeros(x.shape[:-1])

    def tree_flatten(self):
        return (self.matrix,), (("matrix",), {})


NESTED = {
    "shared shift": lambda: image(tf.AffineTransform(PAIR, PAIR)),
    "shared by three": lambda: image(tf.AffineTransform(PAIR, 2.0), shape=(3, 2)),
    "own shift": lambda: image(tf.AffineTransform(SQUARE, PAIR[:, None])),
    "scalars": lambda: image(tf.AffineTransform(PAIR, 2.0), shape=(2,), events=0),
    "cholesky": lambda: image(tf.LowerCholeskyAffine(PAIR, SQUARE)),
    "own cholesky": lambda: image(tf.LowerCholeskyAffine(SQUARE, np.stack([SQUARE, 3 * SQUARE]))),
    "inverse": lambda: image(tf.LowerCholeskyAffine(PAIR, SQUARE).inv),
    "permuted": lambda: image(tf.AffineTransform(PAIR, 1.0), tf.PermuteTransform(np.array([1, 0]))),
    "composed": lambda: image(
        tf.ComposeTransform([tf.ExpTransform(), tf.PowerTransform(np.array([0.5, 2.0]))])
    ),
    "reshaped": lambda: image(
        tf.ReshapeTransform((2, 2), (4,)), tf.AffineTransform(SQUARE, 1.0), shape=(2, 4)
    ),
    "decreasing": lambda: image(
        tf.AffineTransform(PAIR, -2.0, constraints.positive), base=dist.Exponential, events=0
    ),
    "shared components": lambda: mixture(dist.Normal(PAIR, 1.0), np.stack([WEIGHTS, 1 - WEIGHTS])),
    "shared weights": lambda: mixture(dist.Normal(SQUARE, PAIR)),
    "general": lambda: mixture(
        [image(tf.AffineTransform(PAIR, 1.0)), dist.Laplace(PAIR).to_event(1)]
    ),
    "repeated vector": lambda: dist.Normal(PAIR, 1.0).to_event(1).expand([2]),
    "repeated image": lambda: image(tf.AffineTransform(PAIR, 2.0), shape=(2,)).expand([2]),
    "repeated mixture": lambda: mixture(dist.Normal(PAIR, 1.0)).expand([2]),
    "truncated": lambda: dist.TruncatedNormal(0.0, 20.0, low=PAIR),
    "low rank": lambda: dist.LowRankMultivariateNormal(SQUARE, SQUARE, PAIR),
    "masked": lambda: dist.Normal(PAIR, 1.0).mask(np.array([True, False])),
}


@pytest.mark.parametrize("name", NESTED)
def test_rows_have_the_density_of_the_whole(name):
    with jax.enable_x64():
        prior = NESTED[name]()
        draw = prior.sample(jax.random.key(1))
        expected = float(prior.log_prob(draw).sum())
    graph = FactorGraph()
    names = graph.variables("p", prior).names
    assert graph.log_density(dict(zip(names, np.asarray(draw), strict=True))) == pytest.approx(
        expected
    )


def test_a_noises_transform_is_shared_by_its_rows():
    graph = FactorGraph()
    points = graph.variables("p", dist.ImproperUniform(constraints.real, (2,), (2,)))
    graph.observe(jnp.negative, points, value=SQUARE, noise=image(tf.AffineTransform(PAIR, 2.0)))
    expected = stats.norm.logpdf(SQUARE, PAIR + 2, 2).sum()
    assert graph.log_density(dict.fromkeys(points.names, np.zeros(2))) == pytest.approx(expected)


def test_the_limits_of_a_support_are_shared_by_its_rows():
    graph = FactorGraph()
    graph.variables("p", dist.ImproperUniform(constraints.interval(0.0, PAIR), (2,), (2,)))
    assert graph.flatten().prior_box[1][:2].tolist() == [PAIR.tolist()] * 2


def test_a_users_transform_that_would_be_misread_is_refused():
    turn = Turn(np.array([[0.6, 0.8], [-0.8, 0.6]]))
    with pytest.raises(ModelError, match="one by one"):
        FactorGraph().variables("p", image(turn))
    FactorGraph().variable("p", image(turn, shape=(2,)))


def test_a_mistake_in_a_component_is_named():
    with numpyro.validation_enabled(False):
        prior = mixture(dist.Normal(0.0, np.array([1.0, -1.0])))
    with pytest.raises(ModelError, match="the prior of 'x' has a scale that is not above 0"):
        FactorGraph().variable("x", prior)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.MultivariateNormal(FAR, 0.01 * np.eye(2)),
        lambda: mixture(dist.MultivariateNormal(np.stack([FAR, FAR]), 0.01 * np.eye(2))),
        lambda: mixture(
            [dist.MultivariateNormal(FAR, np.eye(2)), dist.MultivariateNormal(FAR, CORRELATION)]
        ),
        lambda: image(tf.AffineTransform(jnp.asarray(FAR - 1), 1.0), shape=(2,)),
        lambda: dist.TruncatedNormal(jnp.asarray(FAR), 1.0, low=0.0),
    ],
)
def test_rounding_at_any_depth_gets_advice_that_works(make):
    with pytest.warns(FGraphWarning, match=r"loc of the prior of 'x' is float32.*enable_x64"):
        FactorGraph().variable("x", make())
    with jax.enable_x64():
        prior = make()
    with warnings.catch_warnings(action="error", category=FGraphWarning):
        assert flattened(prior)[0] == pytest.approx(FAR, abs=1e-6, rel=0)


@pytest.mark.parametrize("concentration", [1e-6, 0.5, 4.0, 15.0, 400.0, 1e8])
def test_von_mises_has_the_variance_of_its_angle(concentration):
    end = min(np.pi, 40 / concentration**0.5)
    density = stats.vonmises(concentration).pdf
    expected = integrate.quad(lambda angle: angle**2 * density(angle), -end, end, epsabs=0)[0]
    mean, cov = flattened(dist.VonMises(0.3, concentration))
    assert (mean[0], cov[0, 0]) == pytest.approx((0.3, expected), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("scale", "limits", "expected"),
    [
        (1e7, {"low": 0.0, "high": 12.0}, (6.0, 12.0)),
        (1.0, {"low": 30.0}, stats.truncnorm.stats(30, np.inf)),
        (2.0, {"high": 1.0}, stats.truncnorm.stats(-np.inf, 0.5, scale=2)),
        (2.0, {"low": -np.inf, "high": np.inf}, (0.0, 4.0)),
    ],
)
def test_a_truncated_normal_keeps_its_digits(scale, limits, expected):
    mean, cov = flattened(dist.TruncatedNormal(0.0, scale, **limits))
    assert (mean[0], cov[0, 0]) == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_a_masked_prior_is_flat():
    assert flattened(dist.Normal(0.0, 1.0).mask(False))[1][0, 0] > 1e9
    partly = dist.Normal(np.zeros(2), 2.0).mask(np.array([True, False]))
    assert np.diag(flattened(partly)[1]) == pytest.approx([4.0, 1e12])


DRAWN = {
    "von Mises mixture": lambda: mixture(dist.VonMises(0.0, np.array([5.0, 50.0]))),
    "von Mises in degrees": lambda: dist.TransformedDistribution(
        dist.VonMises(0.0, 30.0), tf.AffineTransform(0.0, 180 / np.pi)
    ),
    "two places": lambda: mixture(dist.Normal(3 * SQUARE, 1.0).to_event(1)),
    "two shapes": lambda: mixture(
        [
            dist.MultivariateNormal(np.zeros(2), CORRELATION),
            dist.MultivariateStudentT(12.0, WEIGHTS, SQUARE),
        ]
    ),
    "cholesky": lambda: image(tf.LowerCholeskyAffine(PAIR, SQUARE)),
    "walk": lambda: dist.GaussianRandomWalk(2.0, 3),
    "state space": lambda: dist.GaussianStateSpace(3, SQUARE / 2, CORRELATION),
    "matrix": lambda: dist.MatrixNormal(SQUARE, SQUARE, np.linalg.cholesky(CORRELATION)),
    "autoregressive": lambda: dist.CAR(PAIR, 0.7, 2.0, 1 - np.eye(2)),
    "circulant": lambda: dist.CirculantNormal(np.zeros(4), np.array([2.0, 0.8, 0.1, 0.8])),
    "copula": lambda: dist.GaussianCopula(dist.Normal(PAIR, 2.0), CORRELATION),
}


@pytest.mark.parametrize("name", DRAWN)
def test_moments_are_those_of_the_draws(name):
    with jax.enable_x64():
        prior = DRAWN[name]()
        draws = np.asarray(prior.sample(jax.random.key(2), (40_000,))).reshape(40_000, -1)
    mean, cov = flattened(prior)
    sd = draws.std(axis=0)
    assert (mean - draws.mean(axis=0)) / sd == pytest.approx(0, abs=0.06)
    assert (cov - np.cov(draws.T)) / np.outer(sd, sd) == pytest.approx(0, abs=0.08)
