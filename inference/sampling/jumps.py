"""Metropolis moves that take a block of variables to another mode.

A block is mirrored about a line or plane through its neighbours. That one move flips a node, folds
a group and, with a random plane through one neighbour, redraws a node on that neighbour's ring.
The plane depends only on points that stay put and mirroring undoes itself, so the proposal is
symmetric. A random step, for hard edges and for blocks without neighbours, is symmetric too.
A variable with a map as its prior is also drawn anew from it, which reaches every part of the map.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fgraph.factors import add_rows, take_rows
from fgraph.inference.sampling.blocks import BATCHES, HINGES, Batches
from fgraph.inference.sampling.target import Target, log_factors
from fgraph.inference.sampling.walls import Walls, key_of
from fgraph.numerics import small

# The shares of proposals that step, and that turn about one neighbour. The rest mirror.
_STEPS, _TURNS = 0.25, 0.15
_STEP_RANGE = (0.3, 30.0)
_INVERSE_ITERATIONS = 4


def uniforms_shape(batches: Batches, width: int) -> tuple[int, int]:
    """Of the uniform numbers that one replica needs for one batch."""
    return 4 + HINGES + width, batches.hinges.shape[1]


def jump(
    target: Target,
    batches: Batches,
    dim: int,
    table: jax.Array,
    beta: jax.Array,
    scale: jax.Array,
    turn: jax.Array,
    uniforms: jax.Array,
) -> jax.Array:
    """Try the next batches in turn: one for each row of `uniforms`."""

    def batch_of(number: jax.Array | int) -> Batches:
        place = jax.lax.rem(turn * len(uniforms) + number, BATCHES).astype(jnp.uint32)
        return jax.tree.map(lambda each: each[place], batches)

    def try_batch(number: jax.Array, table: jax.Array) -> jax.Array:
        batch = batch_of(number)
        proposed = _proposal(batch, dim, table, scale, uniforms[number, 1:])
        proposed = jax.lax.optimization_barrier(proposed)  # or each use would work it out anew
        accepted = jnp.log(uniforms[number, 0]) < _gain(target, batch, table, proposed, beta)
        return jnp.where(take_rows(accepted, batch.block_of)[:, None], proposed, table)

    table = jax.lax.fori_loop(0, len(uniforms), try_batch, table)
    if target.inner is None or not target.inner.priors:
        return table
    # The last block is padding, so its numbers are spare. Every batch gets its turn.
    batch = batch_of(turn // BATCHES % len(uniforms))
    return _redrawn(target, target.inner, batch, table, beta, key_of(uniforms[0, 0, -1, 0]))


def _redrawn(
    target: Target, walls: Walls, batch: Batches, table: jax.Array, beta: jax.Array, key: jax.Array
) -> jax.Array:
    """Propose draws of the stepped priors, which then cancel from the test."""
    draw, test = jax.random.split(key)
    moves = (batch.block_of < len(batch.hinges) - 1) & (batch.stride[batch.block_of] == 0)
    proposed = jnp.where(moves[:, None, None], walls.drawn(target.arrays, table, draw), table)
    proposed = jax.lax.optimization_barrier(proposed)
    before, after = (walls.heights(target.arrays, each, 0.0) for each in (table, proposed))
    gain = _gain(target, batch, table, proposed, beta).at[batch.block_of].add(before - after)
    accepted = -jax.random.exponential(test, gain.shape) < gain
    return jnp.where(accepted[batch.block_of, None], proposed, table)


def _proposal(
    batch: Batches, dim: int, table: jax.Array, scale: jax.Array, uniform: jax.Array
) -> jax.Array:
    def of_rows(of_blocks: jax.Array) -> jax.Array:
        return take_rows(of_blocks, batch.block_of)

    (kind, size, sharpness), picks, direction = jnp.split(uniform, [3, 3 + HINGES])
    direction = jnp.moveaxis(2 * direction - 1, 0, 1)
    low, high = _STEP_RANGE
    step = (low * jnp.exp(np.log(high / low) * size))[:, None] * direction
    stride = of_rows(batch.stride)[:, None, None]
    move = jnp.where((stride > 0) & (scale > 0), stride, scale) * of_rows(step)
    if dim:
        # The last block is padding, and half of the work on a graph of one node.
        hinges, turns = take_rows(table[:, :dim], batch.hinges[:-1].T), kind[:-1] > 1 - _TURNS
        picks = jnp.where(turns | (sharpness[:-1] > 0.4), picks[:, :-1] ** 8, picks[:, :-1])
        plane = _plane(
            hinges, batch.weights[:-1].T[:, :, None] * picks, direction[:-1, :dim], turns
        )
        centre, normal = (take_rows(x, jnp.minimum(batch.block_of, len(x) - 1)) for x in plane)
        height = ((table[:, :dim] - centre) * normal).sum(axis=1, keepdims=True)
        mirror = jnp.pad(-2 * height * normal, [(0, 0), (0, table.shape[1] - dim), (0, 0)])
        mirrors = ((kind > _STEPS) | (batch.stride[:, None] > 0)) & (batch.weights[:, :1] > 0)
        move = jnp.where(of_rows(mirrors)[:, None], mirror, move)
    return jnp.where((batch.block_of < len(batch.hinges) - 1)[:, None, None], table + move, table)


def _plane(
    points: Float[Array, "hinges blocks dim replicas"],
    weights: Float[Array, "hinges blocks replicas"],
    direction: Float[Array, "blocks dim replicas"],
    turns: Bool[Array, "blocks replicas"],
) -> tuple[jax.Array, jax.Array]:
    """A point and the normal of the best fit to randomly weighted hinges.

    Mild weights give the plane nearest to all of them, and sharp ones a plane through a few.
    """
    weights = (weights / jnp.maximum(weights.sum(axis=0), 1e-300))[:, :, None]
    spokes = points - points[0]
    centre = (weights * spokes).sum(axis=0)
    spokes = spokes - centre
    scatter = ((weights * spokes)[:, :, None] * spokes[:, :, :, None]).sum(axis=0)
    size = small.total(scatter[:, axis, axis] for axis in range(centre.shape[1]))[:, None, None]
    scatter = jnp.where(turns[:, None, None], 0.0, scatter / (size + 1e-100))
    return points[0] + centre, jax.vmap(jax.vmap(_normal, -1, -1))(scatter, direction)


def _normal(scatter: jax.Array, direction: jax.Array) -> jax.Array:
    """By inverse iteration. Where the hinges leave the plane open, `direction` decides."""
    inverse = small.inverse(scatter + 1e-9 * jnp.eye(len(scatter)))
    for _ in range(_INVERSE_ITERATIONS):
        direction = (inverse * direction).sum(axis=1)
    return direction / jnp.sqrt((direction**2).sum())


def _gain(
    target: Target, batch: Batches, table: jax.Array, proposed: jax.Array, beta: jax.Array
) -> jax.Array:
    """What each block's proposal adds to the log density, (blocks, replicas)."""
    both = jnp.concatenate([table, proposed], axis=-1)
    gain = jnp.zeros((len(batch.hinges), len(beta)))
    betas = jnp.tile(beta, 2)

    def added(gain: jax.Array, owners: jax.Array, terms: jax.Array) -> jax.Array:
        before, after = jnp.split(terms, 2, axis=-1)
        return add_rows(gain, owners, after - before)

    for prior, places in zip(target.arrays.priors, target.mapped, strict=True):
        if places is None:  # no block has a mapped variable
            cold, hot = target.log_priors(prior, take_rows(both[:, : prior.size], prior.variables))
            gain = added(gain, take_rows(batch.block_of, prior.variables), cold + betas * hot)
    groups = zip(target.arrays.factors, target.noises, strict=True)
    for group, slots, rows, owners in zip(
        groups, target.slots, batch.factors, batch.owners, strict=True
    ):
        near, noise = jax.tree.map(partial(take_rows, rows=rows), group)
        gain = added(gain, owners, betas * log_factors(near, noise, slots, both))
    return gain
