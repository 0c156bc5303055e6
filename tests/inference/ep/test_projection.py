"""Tilted moments against brute-force quadrature."""

import dataclasses
import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from fgraph import FactorGraph
from fgraph.inference.ep.pairs import Rule, pairs_of
from fgraph.inference.ep.projection import tilted_moments
from fgraph.models import distance
from fgraph.numerics.precision import in_float64

RANGE = 10.0
# The noise, its twin in SciPy, and the errors that matter.
NOISES = {
    "gaussian": (dist.Normal(0.0, 0.25), stats.norm(0, 0.25), (-3, 3)),
    "thin": (dist.Normal(0.0, 2.0**-13), stats.norm(0, 2.0**-13), (-1e-3, 1e-3)),
    "exponential": (dist.Exponential(0.375), stats.expon(0, 1 / 0.375), (0, RANGE)),
}
CAVITIES = {
    "wide": ([30.0, -20.0], [[9e4, 0.0], [0.0, 4e4]]),
    "centred": ([0.0, 0.0], [[25.0, 0.0], [0.0, 25.0]]),
    "narrow": ([6.0, 7.5], [[0.3, 0.1], [0.1, 0.2]]),
    "crossing twice": ([1.0, 6.0], [[60.0, 3.0], [3.0, 1.0]]),
    "grazing": ([0.1, 10.0], [[0.5, 0.0], [0.0, 0.02]]),
    "outlier": ([16.0, 0.0], [[0.5, 0.1], [0.1, 0.5]]),
}
project = in_float64(jax.jit(tilted_moments))


@functools.cache
@in_float64
def one_range(noise, dim):
    graph = FactorGraph()
    x, a = graph.variable("x", dist.Normal(np.zeros(dim), 1.0)), graph.constant("a", np.zeros(dim))
    graph.observe(distance, x, a, value=RANGE, noise=NOISES[noise][0])
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:1], pairs_of(graph.flatten())[0])


def projected(noise, mean, cov, rule=Rule.RING):
    pairs = dataclasses.replace(one_range(noise, len(mean)), rule=rule)
    shift, tilted = project(pairs, np.array([mean]), np.array([cov]), np.array([True]))
    return np.asarray(shift)[0] + mean, np.asarray(tilted)[0]


def by_quadrature(noise, mean, cov):
    _, density, (low, high) = NOISES[noise]
    places, weights = np.polynomial.legendre.leggauss(100 if len(mean) == 2 else 50)
    errors = low + (high - low) * (places + 1) / 2
    turns = np.linspace(0, 2 * np.pi, 720 if len(mean) == 2 else 120, endpoint=False)
    units = np.stack([np.cos(turns), np.sin(turns)], axis=1)
    areas = np.ones(len(units))
    if len(mean) == 3:
        flat = np.kron(np.sqrt(1 - places**2)[:, None], units)
        units, areas = np.c_[flat, places.repeat(len(turns))], weights.repeat(len(turns))
    points = ((RANGE - errors)[:, None, None] * units).reshape(-1, len(mean))
    radial = weights * density.pdf(errors) * (RANGE - errors) ** (len(mean) - 1)
    mass = np.outer(radial, areas).ravel() * stats.multivariate_normal(mean, cov).pdf(points)
    return np.average(points, axis=0, weights=mass), np.cov(points.T, aweights=mass, bias=True)


def gap(found, expected):
    """The largest error in the mean and the covariance, in the expected sds."""
    whiten = np.linalg.inv(np.linalg.cholesky(expected[1]))
    errors = whiten @ (found[0] - expected[0]), whiten @ (found[1] - expected[1]) @ whiten.T
    return np.abs(np.append(*errors)).max()


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("cavity", CAVITIES)
def test_ring_matches_quadrature(noise, cavity):
    case = noise, *CAVITIES[cavity]
    assert gap(projected(*case), by_quadrature(*case)) < 5e-3


@pytest.mark.parametrize("mean", [[0.0, 0.0, 0.0], [6.0, 7.0, 2.0], [0.5, 0.2, 10.0]])
@pytest.mark.parametrize("scale", [1.0, 400.0])
def test_sphere_matches_quadrature(mean, scale):
    case = "gaussian", mean, scale * np.array([[9.0, 1.0, 0.5], [1.0, 5.0, 0.0], [0.5, 0.0, 3.0]])
    assert gap(projected(*case), by_quadrature(*case)) < 5e-3


@pytest.mark.parametrize("noise", ["gaussian", "exponential"])
@pytest.mark.parametrize("cavity", CAVITIES)
def test_general_path_agrees_with_the_ring(noise, cavity):
    case = noise, *CAVITIES[cavity]
    assert gap(projected(*case, Rule.GENERAL), projected(*case)) < 0.08


@settings(max_examples=60)
@given(st.floats(0, 40), st.floats(-3, 3), st.floats(-2, 0), st.floats(0, 7), st.floats(0, 7))
def test_projection_is_proper_and_turns_with_the_scene(far, log_sd, log_ratio, direction, angle):
    mean = far * np.array([np.cos(direction), np.sin(direction)])
    cov = np.diag(100.0 ** np.array([log_sd, log_sd + log_ratio]))
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    before, after = (
        projected("gaussian", mean, cov),
        projected("gaussian", turn @ mean, turn @ cov @ turn.T),
    )
    assert gap((turn.T @ after[0], turn.T @ after[1] @ turn), before) < 0.01
