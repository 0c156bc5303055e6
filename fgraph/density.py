"""A graph's log density at a user's values, which JAX may be tracing."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.errors import ModelError, name_some
from fgraph.factors import GraphArrays
from fgraph.flat import FlatGraph
from fgraph.numerics.precision import differentiable_in_float64, finite_array, in_float64
from fgraph.variables import Variable

_joint_log_density = jax.jit(GraphArrays.log_density)


def log_density_at(flat: FlatGraph, values: Sequence[tuple[Variable, Any]]) -> float | jax.Array:
    table, given = flat.prior_mean.copy(), np.zeros_like(flat.free)
    traced, places = [], []
    for variable, value in values:
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        what = f"the value of {variable.name!r}"
        array = jnp.asarray(value, float) if is_traced else finite_array(value, what)
        if array.shape != variable.shape:
            raise ModelError(f"{variable.name!r} has shape {variable.shape}, not {array.shape}")
        given[variable.row] = True
        if is_traced:
            traced.append(array.ravel())
            places.append(variable.row * flat.width + np.arange(array.size))
        else:
            table[variable.row, : array.size] = array.ravel()
    if missing := flat.names_of(~given):
        raise ModelError(f"no value is given for {name_some(missing)}")
    if not traced:
        return _checked(flat, table)

    @differentiable_in_float64
    def of_entries(entries: jax.Array) -> jax.Array:
        filled = jnp.asarray(table.ravel()).at[np.concatenate(places)].set(entries)
        return _joint_log_density(flat.arrays, filled.reshape(table.shape))

    return of_entries(jnp.concatenate(traced))


@in_float64
def _checked(flat: FlatGraph, table: np.ndarray) -> float:
    with jax.core.eval_context():
        result = float(_joint_log_density(flat.arrays, table))
        if not math.isfinite(result):
            flat.require_numbers(table)
    return result
