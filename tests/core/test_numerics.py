"""The shared numerics, against NumPy's and SciPy's own."""

import numpy as np
from scipy.spatial import distance

from fgraph.numerics.gaussians import draw_moments, mahalanobis, mixture_moments, square_root
from fgraph.numerics.padding import active_rows, bucket, padded

COV = np.array([[4.0, 1.0], [1.0, 0.5]])


def test_buckets_are_few_and_waste_little():
    counts = np.arange(1, 20_000)
    lengths = np.array([bucket(int(count)) for count in counts])
    assert (lengths >= counts).all()
    assert (lengths[counts > 4096] <= 1.25 * counts[counts > 4096]).all()
    assert len(set(lengths)) < 25


def test_padding_repeats_the_last_row_or_fills():
    rows = np.arange(6).reshape(3, 2)
    assert padded(rows, 4).tolist() == [[0, 1], [2, 3], [4, 5], [4, 5]]
    assert padded(rows, 4, -1)[3].tolist() == [-1, -1]
    assert (padded(rows)[active_rows(3)] == rows).all()
    assert padded(rows[:0], fill=0).shape == (bucket(0), 2)


def test_mahalanobis_lengths_over_a_batch():
    offsets, covs = np.random.default_rng(0).normal(size=(2, 3, 2)), np.stack([COV, 9 * COV])
    for found, own, cov in zip(mahalanobis(offsets, covs), offsets, covs, strict=True):
        expected = [distance.mahalanobis(x, [0, 0], np.linalg.inv(cov)) for x in own]
        np.testing.assert_allclose(found, expected)
    assert mahalanobis(np.array([[2.0, 0.0]]), np.diag([4.0, 0.0])).round(9) == 1


def test_a_square_root_keeps_a_narrow_entry_beside_a_wide_one():
    cov = COV * np.outer([1e8, 1e-8], [1e8, 1e-8])
    np.testing.assert_allclose(square_root(cov) @ square_root(cov).T, cov)
    assert not square_root(np.ones((2, 2)))[:, 0].any()


def test_moments_of_far_off_points():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(50, 2)), rng.dirichlet(np.ones(50))
    np.testing.assert_allclose(draw_moments(points + 1e8)[1], np.cov(points.T), atol=1e-7)
    mean, cov = mixture_moments(weights, points + 1e8, np.tile(COV, (50, 1, 1)))
    np.testing.assert_allclose(mean - 1e8, weights @ points, atol=1e-7)
    np.testing.assert_allclose(cov, np.cov(points.T, aweights=weights, ddof=0) + COV, atol=1e-7)
