"""A graph as an ordinary NumPyro model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution, constraints

from fgraph.distributions import Family
from fgraph.flat import FlatGraph
from fgraph.numerics.precision import differentiable_in_float64


def prior_sites(graph: FlatGraph) -> list[tuple[str, np.ndarray, Callable[[], Distribution]]]:
    """For each declaration of variables: its site's name, its rows, and what builds its prior."""
    sites: list[tuple[str, np.ndarray, Callable[[], Distribution]]] = []
    for block in graph.blocks:
        if block.prior is not None:
            first, last = graph.names[block.first], graph.names[block.first + block.count - 1]
            name = first if block.count == 1 else f"{first} to {last}"
            if block.count > 1 and first.endswith("[0]") and first[:-3] not in graph.names:
                name = first[:-3]
            prior = jax.tree_util.Partial(_prior, block.prior, block.parameters, block.count)
            sites.append((name, block.first + np.arange(block.count), prior))
    return sites


def model_of(graph: FlatGraph, name_each: bool = True) -> Callable[[], None]:
    """`name_each` adds a deterministic site for each variable of an array with listed names."""
    sites = prior_sites(graph)

    @differentiable_in_float64
    def log_factors(table: jax.Array) -> jax.Array:
        exact = jnp.where(graph.unknown, table, graph.prior_mean)
        terms = graph.arrays.log_factors(exact)
        return sum((each.sum() for each in terms), start=jnp.zeros(()))

    def model() -> None:
        table = jnp.zeros(graph.unknown.shape)
        for name, rows, prior in sites:
            value = numpyro.sample(name, prior())
            flat = jnp.reshape(value, (len(rows), -1))
            table = table.at[rows[0] : rows[-1] + 1, : flat.shape[1]].set(flat)
            if name_each and len(rows) > 1 and f"{name}[0]" != graph.names[rows[0]]:
                for place, row in enumerate(rows):
                    numpyro.deterministic(graph.names[row], value[place])
        numpyro.factor("log factors", log_factors(table))

    return model


def _prior(family: Family, parameters: list[np.ndarray], count: int) -> Distribution:
    if count == 1:
        return family.build([jnp.asarray(each[0]) for each in parameters]).to_event()
    return _Rows(family, [jnp.broadcast_to(each, (count, *each.shape[1:])) for each in parameters])


class _Rows(Distribution):
    """Independent variables of one family, as one distribution with a leading axis."""

    pytree_data_fields = ("parameters",)
    pytree_aux_fields = ("family",)

    def __init__(self, family: Family, parameters: list[jax.Array]) -> None:
        self.family, self.parameters = family, parameters
        shape = family.build([each[0] for each in parameters]).shape()
        super().__init__(event_shape=(len(parameters[0]), *shape))

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        def of_row(parameters: list[jax.Array]) -> constraints.Constraint:
            row = self.family.build(parameters)
            shape = row.shape()[: len(row.shape()) - row.support.event_dim]
            ones = jnp.ones((1,) * len(shape))
            return jax.tree.map(lambda bound: bound * ones, row.support)

        support = jax.vmap(of_row)(self.parameters)
        return constraints.independent(support, self.event_dim - support.event_dim)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        def draw(parameters: list[jax.Array], key: jax.Array) -> jax.Array:
            return self.family.build(parameters).sample(key, sample_shape)

        keys = jax.random.split(key, self.event_shape[0])
        return jax.vmap(draw, out_axes=len(sample_shape))(self.parameters, keys)

    def log_prob(self, value: jax.Array) -> jax.Array:
        def of_row(parameters: list[jax.Array], value: jax.Array) -> jax.Array:
            return self.family.build(parameters).to_event().log_prob(value)

        return jax.vmap(of_row, (0, -self.event_dim))(self.parameters, value).sum(axis=0)
