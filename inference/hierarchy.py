"""Priors that depend on variables, in groups: each is the likelihood of its own variable."""

from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgraph.factors import FactorKind, Factors, Slots
from fgraph.flat import FlatGraph
from fgraph.moments import closed_form_moments
from fgraph.numerics.shapes import RowMask


class Dependents(NamedTuple):
    """Variables with like priors. The `ends` of `priors` are the variables that they are given."""

    rows: np.ndarray
    priors: Factors

    def moments(self, table: jax.Array) -> tuple[Float[Array, "priors size"], ...]:
        """The mean and variance of each entry, given `table`; not finite if none are stated."""

        def of_row(prior: Factors, given: Slots) -> tuple[jax.Array, jax.Array]:
            moments = closed_form_moments(prior.likelihood(given), prior.kind.value_shape)
            return moments.mean, jnp.diag(moments.cov)

        return jax.vmap(of_row)(self.priors, self.priors.gather(table))


def dependents(graph: FlatGraph) -> list[Dependents]:
    """Use `graph.derived(dependents)`."""
    alike = defaultdict(list)
    for block in graph.blocks:
        if (prior := block.conditional) is None:
            continue
        kind = FactorKind(
            prior.program,
            prior.given_shapes,
            len(prior.ends),
            likelihood=prior.family,
            observed_shape=prior.shape,
        )
        rows = block.first + np.arange(block.count)
        value = graph.prior_mean[rows, : np.prod(prior.shape, dtype=int)]
        parts: Any = prior.ends, value, prior.data, (), np.ones(len(rows), bool)
        alike[kind].append(Dependents(rows, Factors(kind, *parts)))
    return [jax.tree.map(lambda *parts: np.concatenate(parts), *each) for each in alike.values()]


def curved_rows(graph: FlatGraph) -> RowMask:
    """The variables whose prior depends on others, and is not linear-Gaussian."""
    found = np.zeros_like(graph.free)
    for group in graph.arrays.factors:
        found[np.asarray(group.ends[0])] |= group.kind.is_prior and not group.kind.linear
    return found
