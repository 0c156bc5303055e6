import numpy as np
import pytest

from fgraph.workflows.results.regions import Ellipsoids, gaussian_radius

MEAN = np.array([1.0, -2.0, 3.0])
COV = np.array([[4.0, 1.5, -1.0], [1.5, 1.0, 0.2], [-1.0, 0.2, 2.0]])


def copies(count, radius):
    means, covs = np.tile(MEAN, (count, 1)), np.tile(COV, (count, 1, 1))
    return Ellipsoids.single(np.arange(count), means, covs, radius)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_gaussians_region_holds_95_percent_of_its_draws(dim):
    draws = np.random.default_rng(0).multivariate_normal(MEAN, COV, 20_000)[:, :dim]
    inside = copies(len(draws), gaussian_radius(dim)).hold(draws)
    assert inside.mean() == pytest.approx(0.95, abs=0.005)


def test_the_outline_and_the_box_are_those_of_the_shadow():
    angles = np.linspace(0, 2 * np.pi, 10_000)
    root = np.linalg.cholesky(COV[np.ix_([0, 2], [0, 2])])
    edge = 2.5 * (root @ [np.cos(angles), np.sin(angles)]).T
    lengths = np.linalg.norm(edge, axis=1)
    seen = copies(1, 2.5).seen([0, 2])
    long, short, angle = np.concatenate(seen.outlines())
    assert (long, short) == pytest.approx((lengths.max(), lengths.min()), rel=1e-4)
    x, z = edge[lengths.argmax()]
    assert np.tan(angle) == pytest.approx(z / x, abs=1e-3)
    box = MEAN[[0, 2]] + [edge.min(axis=0), edge.max(axis=0)]
    np.testing.assert_allclose(seen.corners(), box, rtol=1e-4)
