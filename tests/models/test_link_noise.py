import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from fgraph.models.link_noise import RangeNoise
from fgraph.models.noises import clear_and_blocked

SIZES = st.floats(0.01, 10)


def exact(values, bias, sd, excess, share, outliers, scale, what="pdf"):
    parts = stats.norm(bias, sd), stats.exponnorm(excess / sd, bias, sd), stats.cauchy(bias, scale)
    weights = (1 - outliers) * (1 - share), (1 - outliers) * share, outliers
    return sum(w * getattr(part, what)(values) for w, part in zip(weights, parts, strict=True))


@given(sd=SIZES, ratio=st.floats(0.05, 100), share=st.floats(0, 1))
@settings(max_examples=25)
def test_the_density_is_the_mixture_of_its_parts(sd, ratio, share):
    parameters, values = (0.3, sd, sd * ratio, share, 0.02, 5.0), np.linspace(-40, 60, 201)
    with jax.enable_x64():
        found = np.asarray(RangeNoise(*parameters).log_prob(values))
    assert found == pytest.approx(np.log(exact(values, *parameters)), abs=1e-6)


@pytest.mark.parametrize("excess", [1e-6, 1e-2, 1.0, 1e4])
def test_the_gradient_is_finite_far_into_both_tails(excess):
    def total(sd, values):
        return RangeNoise(0.0, sd, excess, 0.3, 0.01, 5.0).log_prob(values).sum()

    with jax.enable_x64():
        slopes = jax.grad(total, (0, 1))(0.1, np.array([-1e6, -30, -1, 0, 1, 30, 1e6]))
    assert all(np.isfinite(each).all() for each in slopes)


def test_draws_follow_the_density():
    parameters = 0.3, 0.2, 1.5, 0.4, 0.1, 5.0
    draws = np.asarray(RangeNoise(*parameters).sample(jax.random.key(0), (4000,)))
    assert stats.kstest(draws, lambda x: exact(x, *parameters, what="cdf")).pvalue > 0.01


@pytest.mark.parametrize("excess", [1e-3, 0.05, 1.0, 30.0])
def test_the_blocked_density_and_its_derivatives_are_scipys(excess):
    def exact(error, sd, excess):
        return stats.exponnorm.pdf(error, excess / sd, scale=sd)

    at = np.array([np.linspace(-1.5, 4.0, 56), np.full(56, 0.2), np.full(56, excess)])
    with jax.enable_x64():
        blocked = jax.value_and_grad(lambda x: clear_and_blocked(*x)[1])
        found, gradient = map(np.asarray, jax.vmap(blocked, 1)(at))
    assert found == pytest.approx(exact(*at), rel=1e-9)
    for step, own in zip(1e-4 * np.diag([0.2, 0.2, excess]), gradient.T, strict=True):
        change = exact(*at + step[:, None]) - exact(*at - step[:, None])
        assert own * step.sum() == pytest.approx(change / 2, rel=1e-3, abs=1e-10)
