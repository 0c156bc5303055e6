"""Running a graph forwards: variables from their priors, and measured values from the variables."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from fgraph.factors import Factors, GraphArrays, Priors
from fgraph.flat import FlatGraph
from fgraph.likelihoods import draw
from fgraph.variables import Conditional


def draw_variables(flat: FlatGraph, key: jax.Array) -> jax.Array:
    """A table with the constants, and a draw from each variable's prior."""
    table = _draw_independent(flat.arrays, key)
    # A variable can only be given earlier ones.
    for place, block in enumerate(flat.blocks, len(flat.arrays.priors)):
        if block.conditional:
            table = _redrawn(table, block.conditional, block.first, jax.random.fold_in(key, place))
    return table


@jax.jit
def _redrawn(table: jax.Array, conditional: Conditional, first: int, key: jax.Array) -> jax.Array:
    given = [
        table[end, : math.prod(shape)].reshape(len(end), *shape)
        for end, shape in zip(conditional.ends, conditional.given_shapes, strict=True)
    ]
    drawn = draw_conditional(conditional, given, key)
    return jax.lax.dynamic_update_slice(table, drawn.reshape(len(drawn), -1), (first, 0))


def draw_conditional(
    conditional: Conditional, given: Sequence[jax.Array], key: jax.Array
) -> jax.Array:
    """(count, *shape), from the values (count, ...) of each of the given variables."""

    def of_row(arguments: list[jax.Array], key: jax.Array) -> jax.Array:
        return draw(conditional.distribution(arguments), conditional.shape, key)

    return jax.vmap(of_row)([*given, *conditional.data], jax.random.split(key, len(given[0])))


@jax.jit
def _draw_independent(arrays: GraphArrays, key: jax.Array) -> jax.Array:
    table = jnp.asarray(arrays.constants)
    for index, group in enumerate(arrays.priors):
        keys = jax.random.split(jax.random.fold_in(key, index), len(group.active))
        rows = jnp.where(group.active, group.variables, len(table))
        table = table.at[rows, : group.size].set(jax.vmap(draw_prior)(group, keys), mode="drop")
    return table


def draw_prior(row: Priors, key: jax.Array) -> jax.Array:
    return row.distribution().sample(key).ravel()


@jax.jit
def draw_values(group: Factors, table: jax.Array, key: jax.Array) -> jax.Array:
    """What a group's measurements might read, (rows, size), with the variables at `table`."""
    if group.kind.is_prior:
        return group.value
    keys = jax.random.split(key, len(group.active))
    return jax.vmap(draw_value)(group, group.gather(table), keys)


def draw_value(row: Factors, vectors: Sequence[jax.Array], key: jax.Array) -> jax.Array:
    if row.kind.likelihood:
        return draw(row.likelihood(vectors), row.kind.value_shape, key).ravel()
    return row.predict(vectors) + draw_noise(row, vectors, key).ravel()


def draw_noise(row: Factors, vectors: Sequence[jax.Array], key: jax.Array) -> jax.Array:
    return draw(row.noise(vectors), row.kind.value_shape, key)


@jax.jit
def adds_its_noise(group: Factors, table: jax.Array) -> jax.Array:
    """False for a residual, such as a ratio, that is not a difference even for small errors."""

    def holds(row: Factors, vectors: Sequence[jax.Array]) -> jax.Array:
        predicted = row.predict(vectors)
        jacobian = jax.jacfwd(row.subtract)(predicted, predicted)
        return jnp.allclose(jacobian, jnp.eye(len(predicted))) | ~jnp.isfinite(predicted).all()

    return jax.vmap(holds)(group, group.gather(table)).all()
