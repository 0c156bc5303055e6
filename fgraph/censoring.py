"""Censored likelihoods that can be drawn from.

NumPyro's know which values were censored, but not where another would have been. Here each value
has limits, and one that reaches a limit is censored, so the value alone says what was observed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from numpyro.distributions import Distribution, constraints

CENSORED = (
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
)


class Limits(NamedTuple):
    """Between `low` and `high` a value is exact, or known to a bin of `width` from `origin`."""

    low: Any
    high: Any
    origin: Any
    width: Any


def sides(censored: Distribution) -> tuple[Any, Any]:
    """Whether the true value is below what was recorded, and whether it is above."""
    if isinstance(censored, dist.IntervalCensoredDistribution):
        return censored.left_censored, censored.right_censored
    is_left = isinstance(censored, dist.LeftCensoredDistribution)
    return (censored.censored, False) if is_left else (False, censored.censored)


def limits_of(lower: np.ndarray, upper: np.ndarray, left: np.ndarray, right: np.ndarray) -> Limits:
    """A censored value states its limit. The others share the farthest, if they lie within it."""
    low, high = upper.min(initial=np.inf, where=left), lower.max(initial=-np.inf, where=right)
    low = np.where(left, upper, np.where(~np.isinf(low) & (low < upper), low, -np.inf))
    high = np.where(right, lower, np.where(~np.isinf(high) & (high > lower), high, np.inf))
    low, high = (
        np.where(right & (low >= high), -np.inf, low),
        np.where(left & (high <= low), np.inf, high),
    )
    within = ~(left | right)
    widths = np.where(np.isclose(lower, upper), 0.0, upper - lower)
    usual = np.median(widths[within]) if within.any() else 0.0
    return Limits(low, high, np.where(left, upper, lower), np.where(within, widths, usual))


class Censored(Distribution):
    """Its values are pairs (lower, upper) if those of the `declared` distribution are."""

    def __init__(self, declared: Distribution, limits: Limits) -> None:
        self.base_dist, self.limits = declared.base_dist, limits
        super().__init__(limits.low.shape, declared.event_shape)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        support = constraints.real if self.base_dist.support.is_discrete else self.base_dist.support
        return constraints.independent(support, self.event_dim)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        low, high, origin, width = self.limits
        exact = self.base_dist.expand(self.batch_shape).sample(key, sample_shape).astype(float)
        # A count that equals the limit does not exceed it, and must not read as censored.
        exact = jnp.where(exact == high, high - 1e-9 * (1 + abs(high)), exact)
        upper = jnp.where(width > 0, origin + width * jnp.ceil((exact - origin) / width), exact)
        ends = jnp.stack([upper - width, upper], axis=-1)
        ends = jnp.clip(ends, low[..., None], high[..., None])
        ends = jnp.where((exact > high)[..., None], high[..., None], ends)
        ends = jnp.where((exact <= low)[..., None], low[..., None], ends)
        return ends if self.event_dim else ends[..., 0]

    def log_prob(self, value: jax.Array) -> jax.Array:
        lower, upper = jnp.moveaxis(value, -1, 0) if self.event_dim else (value, value)
        base, exact = self.base_dist, lower
        if base.support.is_discrete:
            exact = jnp.round(lower).astype(int)
        (below, _), (_, above) = _log_tails(base, upper), _log_tails(base, lower)
        logs = base.log_prob(exact)
        if self.event_dim:
            is_bin = (self.limits.width > 0) & (upper > lower)
            # The difference is taken in the nearer tail, which keeps its digits.
            near = jnp.minimum(below, above)
            beyond = jnp.where(
                below < above, _log_tails(base, lower)[0], _log_tails(base, upper)[1]
            )
            gap = jnp.where(is_bin, jnp.minimum(beyond - near, -1e-300), -1.0)
            logs = jnp.where(is_bin, near + jnp.log(-jnp.expm1(gap)), logs)
        logs = jnp.where(upper <= self.limits.low, below, logs)
        return jnp.where(lower >= self.limits.high, above, logs)


def _log_tails(base: Distribution, value: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log of the mass up to `value`, and of that beyond it."""
    if isinstance(base, dist.Normal):  # 1 - cdf is flat beyond 8 sds, where a search may start
        score = (value - base.loc) / base.scale
        return log_ndtr(score), log_ndtr(-score)
    below = base.cdf(value)
    return jnp.log(jnp.maximum(below, 1e-300)), jnp.log1p(-jnp.minimum(below, 1 - 2e-16))
