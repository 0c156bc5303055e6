"""The log density under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from fgraph import FactorGraph


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_the_log_density_can_be_compiled_mapped_and_differentiated(x64):
    graph = FactorGraph()
    a = graph.constant("a", [3.0, 4.0])
    x = graph.variable("x", dist.Normal(np.zeros(2), 1.0))
    r = graph.variable("r", dist.Normal(0.0, 1.0))
    graph.observe(lambda x, a: jnp.linalg.norm(x - a), x, a, value=4.0, noise=dist.Normal(0.0, 1.0))
    graph.observe(lambda r: dist.Poisson(jnp.exp(r)), r, value=3)

    def density(r):
        return graph.log_density({"x": [0.0, 0.0], "r": r})

    at = np.array([0.0, 0.5])
    expected = stats.norm.logpdf([0, 0, 1]).sum() + stats.norm.logpdf(at)
    expected += stats.poisson.logpmf(3, np.exp(at))
    with jax.enable_x64(x64):
        # The first use of the graph is inside a trace.
        assert jax.jit(density)(0.5) == pytest.approx(expected[1])
        np.testing.assert_allclose(jax.vmap(density)(at), expected, rtol=1e-6)
        np.testing.assert_allclose(jax.vmap(jax.jit(density))(at), expected, rtol=1e-6)
        gradients = jax.jit(jax.vmap(jax.grad(density)))(at)
        np.testing.assert_allclose(gradients, 3 - at - np.exp(at), rtol=1e-6)
        gradient = jax.grad(jax.jit(graph.log_density))({"x": jnp.zeros(2), "r": 0.0})
        np.testing.assert_allclose(gradient["x"], [0.6, 0.8], rtol=1e-6)
        assert jax.hessian(density)(0.0) == pytest.approx(-2.0)
    assert density(0.5) == pytest.approx(expected[1], abs=1e-12)
