import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from fgraph import FactorGraph, ModelError
from fgraph.models import LosNlos, NlosExcess

excess_density = jax.jit(jax.value_and_grad(lambda x, *rest: NlosExcess(*rest).log_prob(x)))


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("error", [-1.0, 0.0, 0.4, 9.0])
def test_densities_match_the_convolution(error):
    def both(detour):
        return stats.expon.pdf(detour, scale=2.0) * stats.norm.pdf(error - detour, scale=0.3)

    blocked = integrate.quad(both, 0, 20, points=[abs(error)])[0]
    assert np.exp(NlosExcess(0.3, 2.0).log_prob(error)) == pytest.approx(blocked)
    mixed = 0.25 * blocked + 0.75 * stats.norm.pdf(error, scale=0.3)
    assert np.exp(LosNlos(0.3, 2.0, 0.25).log_prob(error)) == pytest.approx(mixed)


@pytest.mark.parametrize("noise", [NlosExcess(0.3, 2.0), LosNlos(0.3, 2.0, 0.25)])
def test_moments_and_draws_match_the_density(noise):
    grid = np.linspace(-3, 70, 20_001)
    density = np.exp(noise.log_prob(grid))
    moments = [integrate.simpson(density * grid**power, x=grid) for power in range(3)]
    assert moments == pytest.approx(np.array([1, noise.mean, noise.variance + noise.mean**2]))
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    draws = noise.sample(jax.random.key(0), (5000,))
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 0.01


@given(st.floats(-300, 300), st.floats(-3, 1), st.floats(-2, 2))
def test_the_excess_is_exact_and_has_a_slope_far_into_its_tails(error, log_sd, log_excess):
    sd, excess = 10**log_sd, 10**log_excess
    with jax.enable_x64(True):
        value, slope = excess_density(error, sd, excess)
    expected = stats.exponnorm.logpdf(error, excess / sd, scale=sd)
    assert float(value) == pytest.approx(expected, rel=1e-7, abs=1e-5)
    assert np.isfinite(slope)


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_a_mixture_may_be_all_of_one_kind(share):
    both = jax.jit(jax.value_and_grad(lambda error, noise: noise.log_prob(error)))
    pure = NlosExcess(0.3, 2.0) if share else dist.Normal(0.0, 0.3)
    np.testing.assert_allclose(both(0.5, LosNlos(0.3, 2.0, share)), both(0.5, pure))


@pytest.mark.parametrize(
    "make",
    [
        lambda: NlosExcess(-0.1, 2.0),
        lambda: NlosExcess(0.1, np.inf),
        lambda: LosNlos(0.1, 2.0, 30.0),
        lambda: dist.Exponential(-1.0),
        lambda: dist.StudentT(0.0),
        lambda: dist.Normal(0.0, 0.0),
        lambda: dist.MultivariateNormal(np.zeros(2), np.array([[1.0, 2.0], [2.0, 1.0]])),
    ],
)
def test_impossible_parameters_are_named_even_if_numpyro_does_not_check(make):
    graph = FactorGraph()
    x = graph.variable("x", dist.Normal(np.zeros(2), 1.0))
    with dist.distribution.validation_enabled(False):
        noise = make()
    with pytest.raises(ModelError, match=r"the noise of factor abs\(x\)"):
        graph.observe(abs, x, value=[1.0, 1.0], noise=noise)
