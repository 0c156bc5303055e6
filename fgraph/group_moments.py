"""The moments and limits of whole groups of priors and noises."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from fgraph.factors import Factors, Priors
from fgraph.moments import Moments, closed_form_moments, limits, quantile_moments
from fgraph.numerics.compiling import rough_jit
from fgraph.numerics.shapes import Table


def prior_moments(priors: Sequence[Priors], constants: np.ndarray) -> tuple[np.ndarray, ...]:
    mean, cov = constants.copy(), np.zeros((*constants.shape, constants.shape[1]))
    for group in priors:
        moments, size = _with_fallback(_group_moments, group), group.size
        mean[group.variables, :size] = moments.mean
        cov[group.variables, :size, :size] = moments.cov
    return mean, cov


def noise_moments_of(group: Factors, table: Table) -> Moments:
    return _with_fallback(_noise_moments, group, table)


def _with_fallback(moments_by: Callable[..., Moments], *arguments: Any) -> Moments:
    moments = moments_by(closed_form_moments, *arguments)
    if np.isfinite(moments.mean).all() and np.isfinite(moments.cov).all():
        return moments
    # Only for the rows that need it: in a union, the others belong to other graphs.
    fine = np.isfinite(moments.mean).all(axis=1) & np.isfinite(moments.cov).all(axis=(1, 2))
    rough = moments_by(quantile_moments, *arguments)
    return jax.tree.map(lambda a, b: np.where(fine, a.T, b.T).T, moments, rough)


@partial(rough_jit, static_argnums=0)
def _group_moments(rule: Callable[..., Moments], group: Priors) -> Moments:
    return jax.vmap(lambda row: rule(row.distribution(), row.shape))(group)


@rough_jit
def group_limits(group: Priors) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda row: limits(row.distribution(), row.shape))(group)


@partial(rough_jit, static_argnums=0)
def _noise_moments(rule: Callable[..., Moments], group: Factors, table: jax.Array) -> Moments:
    def of_row(row: Factors, vectors: list[jax.Array]) -> Moments:
        return rule(row.noise(vectors), row.kind.value_shape)

    return jax.vmap(of_row)(group, group.gather(table))
