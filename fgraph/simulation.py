"""Running a graph forwards: variables from their priors, and measured values from the variables."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from fgraph.factors import Factors, GraphArrays, Priors
from fgraph.likelihoods import draw


def draw_variables(arrays: GraphArrays, key: jax.Array) -> jax.Array:
    """A table with the constants, and a draw from each variable's prior."""
    table = jnp.asarray(arrays.constants)
    for index, group in enumerate(arrays.priors):
        keys = jax.random.split(jax.random.fold_in(key, index), len(group.active))
        rows = jnp.where(group.active, group.variables, len(table))
        table = table.at[rows, : group.size].set(jax.vmap(draw_prior)(group, keys), mode="drop")
    return table


def draw_prior(row: Priors, key: jax.Array) -> jax.Array:
    return row.distribution().sample(key).ravel()


def draw_values(group: Factors, table: jax.Array, key: jax.Array) -> jax.Array:
    """What a group's measurements might read, (rows, size), with the variables at `table`."""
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
