"""Walls and steps in one variable's density, as a map has, which no gradient shows.

A trajectory first draws a level below each variable's height, as a slice sampler does. A variable
whose next step would end below its level stays put and reverses its momentum. That keeps volume
and energy and undoes itself, so one variable at a wall costs the others nothing.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgraph.factors import Factors, GraphArrays, Priors
from fgraph.flat import FlatGraph
from fgraph.moments import is_stepped
from fgraph.numerics.compiling import rough_jit
from fgraph.numerics.gaussians import variances
from fgraph.numerics.shapes import RowMask

# What an impossible value costs in place of infinity. No cold replica pays it, yet a start or a
# hot replica can, and then finds its way back.
IMPOSSIBLE = 1e5
_PROBES = 1024
# How far a start behind a wall is moved, try by try, in sds of its prior.
_ESCAPES = np.geomspace(1e-4, 4.0, 512)

States = Float[Array, "rows width replicas"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Walls:
    """Places among a graph's groups.

    Attributes:
        priors: the stepped ones.
        factors: log potentials of one variable, and whether each is flat between its steps. Of
            one that is not, only the wall counts as height.
    """

    priors: tuple[int, ...] = field(metadata={"static": True})
    factors: tuple[tuple[int, bool], ...] = field(metadata={"static": True})

    def heights(
        self, arrays: GraphArrays, table: States, beta: jax.typing.ArrayLike
    ) -> Float[Array, "rows replicas"]:
        """The part of each variable's log density that changes only by steps."""
        total, table = jnp.zeros_like(table[:, 0]), jax.lax.stop_gradient(table)
        for prior in (arrays.priors[index] for index in self.priors):
            of_row = jax.vmap(Priors.log_density, (None, -1))
            terms = jax.vmap(of_row)(prior, table[prior.variables])
            total = total.at[prior.variables].add(jnp.where(prior.active[:, None], terms, 0.0))
        for index, is_flat in self.factors:
            group = arrays.factors[index]
            terms = jax.vmap(jax.vmap(Factors.log_density, (None, -1)))(group, group.gather(table))
            terms = jnp.where(terms > -jnp.inf, terms if is_flat else 0.0, -IMPOSSIBLE)
            total = total.at[group.ends[0]].add(beta * terms * group.active[:, None])
        return jnp.where(arrays.free[:, None], total, 0.0)

    def without(self, graph: FlatGraph, carried: RowMask) -> "Walls | None":
        """Less the groups with a variable that others carry along, which cannot turn back alone."""
        arrays = graph.arrays
        priors = tuple(
            i for i in self.priors if not carried[np.asarray(arrays.priors[i].variables)].any()
        )
        factors = tuple(each for each in self.factors if not carried[graph.ends(each[0])[0]].any())
        return Walls(priors, factors) if priors or factors else None

    def drawn(self, arrays: GraphArrays, table: States, key: jax.Array) -> States:
        """With a draw of each stepped prior in its variable's row."""
        replicas = table.shape[-1]
        for index in self.priors:
            group = arrays.priors[index]
            keys = jax.random.split(jax.random.fold_in(key, index), len(group.active))
            draws = jax.vmap(lambda row, own: row.distribution().sample(own, (replicas,)))
            values = draws(group, keys).reshape(len(keys), replicas, -1).swapaxes(1, 2)
            rows = jnp.where(group.active, group.variables, len(table))
            table = table.at[rows, : group.size].set(values, mode="drop")
        return table


def walls_of(graph: FlatGraph) -> Walls | None:
    """Use `graph.derived(walls_of)`. What it finds by trying changes only the sampler's speed."""
    priors = tuple(i for i, group in enumerate(graph.arrays.priors) if is_stepped(group.family))
    factors, rng = [], np.random.default_rng(0)
    for index, group in enumerate(graph.arrays.factors):
        if group.kind.is_bare_potential and len(group.ends) == 1:
            tried = np.resize(rng.permutation(len(group.active)), _PROBES)
            rows = np.asarray(group.ends[0])[tried]
            sd = np.sqrt(variances(graph.prior_cov[rows]))
            values, gradients = _tried(group, tried, rng.normal(graph.prior_mean[rows], sd))
            allowed = np.isfinite(values)
            is_flat = not np.asarray(gradients)[allowed].any()
            if is_flat or not allowed.all():
                factors.append((index, is_flat))
    return Walls(priors, tuple(factors)) if priors or factors else None


def freed(graph: FlatGraph, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Starts, with each variable that lies behind a wall moved to a free place nearby."""
    if (walls := graph.derived(walls_of)) is None:
        return table
    spread = np.sqrt(variances(graph.prior_cov))[:, :, None]
    low, high = (each[:, :, None] for each in graph.prior_box)
    start, stuck = table, np.asarray(_is_walled(walls, graph.arrays, table))
    for reach in _ESCAPES:
        if not stuck.any():
            return table
        tried = start + reach * spread * rng.standard_normal(table.shape)
        found = stuck & ~np.asarray(_is_walled(walls, graph.arrays, tried))
        found &= ((low <= tried) & (tried <= high)).all(axis=1, keepdims=True)
        table, stuck = np.where(found, tried, table), stuck & ~found
    key = jax.random.key(rng.integers(2**62))
    return np.where(stuck, jax.jit(Walls.drawn)(walls, graph.arrays, table, key), table)


def key_of(uniform: jax.Array) -> jax.Array:
    return jax.random.key((uniform * 2.0**53).astype(jnp.int64))


@rough_jit
def _is_walled(walls: Walls, arrays: GraphArrays, table: States) -> jax.Array:
    return walls.heights(arrays, table, 1.0)[:, None] < -IMPOSSIBLE / 2


@rough_jit
def _tried(group: Factors, rows: jax.Array, vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
    expand = jax.value_and_grad(lambda vector, row: row.log_density([vector]))
    return jax.vmap(expand)(vectors, jax.tree.map(lambda leaf: leaf[rows], group))
