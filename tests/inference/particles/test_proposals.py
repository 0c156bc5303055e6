"""A proposal's density must be that of its draws, or every weight is wrong."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from fgraph import FactorGraph
from fgraph.inference.particles import weights as wt
from fgraph.inference.particles.clique_proposals import Boxed, Cliques, JointMessages, WithAnchors
from fgraph.inference.particles.distances import Boxes, Rings
from fgraph.inference.particles.mixtures import Mixtures
from fgraph.models import distance

ONLY = np.array([0])
log_weights = arrays(float, (2, 30), elements=st.floats(-900, 900) | st.just(wt.IMPOSSIBLE))


@given(log_weights, st.integers(1, 90))
def test_resampling_copies_each_particle_in_proportion(logs, count):
    weights = wt.normalized(logs)
    chosen = wt.resample(np.random.default_rng(0), weights, count)
    copies = np.array([np.bincount(row, minlength=30) for row in chosen])
    assert np.abs(copies - count * weights).max() < 1 + 1e-9


@given(log_weights, st.integers(1, 30))
def test_levelling_leaves_enough_particles(logs, count):
    assert wt.effective_size(wt.levelled(logs, count)).min() >= count - 1e-6


def mass_of_gaussian(proposal, centre, sd):
    """The integral of a Gaussian's density, by importance sampling."""
    points = proposal.draw(np.random.default_rng(0), ONLY, 100_000)
    log_target = stats.norm.logpdf(points[0], np.ravel(centre), sd).sum(axis=1)
    return np.exp(log_target - proposal.log_density(ONLY, points)[0]).mean()


def test_a_mixture_matches_scipy_far_from_the_origin():
    rng = np.random.default_rng(0)
    means, roots = 5e6 + rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3))
    covs, shares = roots @ roots.mT + np.eye(3), np.array([0.3, 0.7])
    mixture = Mixtures.of(shares[None], means[None], covs[None], np.ones((1, 3), dtype=bool))
    points = mixture.draw(rng, ONLY, 20)
    exact = shares @ [
        stats.multivariate_normal(*x).pdf(points[0]) for x in zip(means, covs, strict=True)
    ]
    np.testing.assert_allclose(np.exp(mixture.log_density(ONLY, points)[0]), exact, rtol=1e-4)
    assert mass_of_gaussian(mixture, means[0], 0.8) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_rings(dim):
    centres, radii, sds = np.eye(2, dim)[None], np.array([[0.3, 2.0]]), np.array([[1.0, 0.7]])
    rings = Rings(np.array([True]), centres, radii, sds, dim)
    assert mass_of_gaussian(rings, np.zeros(dim), 0.7) == pytest.approx(1, abs=0.03)


@pytest.fixture
def triangle():
    graph, noise = FactorGraph(), dist.Normal(0.0, 0.5)
    x = graph.variables("x", dist.Normal(np.zeros((3, 2)), 30.0))
    graph.observe(distance, x[0], graph.constant("a", [0.0, 0.0]), value=0.5, noise=noise)
    graph.observe(distance, x[[0, 0, 1]], x[[1, 2, 2]], value=[1.6, 1.6, 2.2], noise=noise)
    with jax.enable_x64():
        yield graph.flatten()


def test_boxes_reach_two_hops(triangle):
    draws = Boxes(triangle).draw(np.random.default_rng(0), np.arange(3), 5000)
    np.testing.assert_allclose(np.abs(draws).max(axis=(1, 2)), [2.0, 5.1, 5.1], atol=0.01)


def test_the_proposals_of_a_triangle(triangle):
    cliques, corners = Cliques(triangle, [(0, 1, 2)]), np.array([[0, 0], [1.6, 0], [0, 1.6]])
    boxed = Boxed(cliques, np.random.default_rng(0))
    assert mass_of_gaussian(boxed, corners, 0.5) == pytest.approx(1, abs=0.15)
    draws = cliques.split(boxed.draw(np.random.default_rng(1), ONLY, 1000))[0]
    assert np.mean(np.abs(np.hypot(*(draws[:, 1] - draws[:, 2]).T) - 2.2) < 1.5) > 0.99

    covs, unknown = np.tile(np.eye(2), (3, 1, 1, 1)), np.ones((3, 2), dtype=bool)
    kernels = Mixtures.of(np.ones((3, 1)), corners[:, None], covs, unknown)
    rings = Rings(np.array([True, False, True]), np.zeros((3, 1, 2)), *np.ones((2, 3, 1)), 2)
    joint = JointMessages(cliques, WithAnchors(kernels, rings, np.arange(3)))
    assert mass_of_gaussian(joint, corners, 0.7) == pytest.approx(1, abs=0.03)
