"""Metropolis moves that take a block of variables to another mode.

A block is mirrored about a line or plane through its neighbours. That one move flips a node, folds
a group and, with a random plane through one neighbour, redraws a node on that neighbour's ring.
The plane depends only on points that stay put and mirroring undoes itself, so the proposal is
symmetric. A random step, for hard edges and for blocks without neighbours, is symmetric too.
A variable with a map as its prior is also drawn anew from it, which reaches every part of the map.
"""

import operator

import jax
import jax.numpy as jnp

from fgraph.inference.geometry.resection import plane_normal
from fgraph.inference.sampling.blocks import BATCHES, HINGES, Batches
from fgraph.inference.sampling.target import Target, log_factors
from fgraph.inference.sampling.walls import Walls, key_of
from fgraph.numerics.small import diagonal, total

# The shares of proposals that step, and that turn about one neighbour. The rest mirror.
_STEPS, _TURNS = 0.25, 0.15
_STEP_RANGE = (0.3, 30.0)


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
        return jax.tree.map(lambda each: each[(turn * len(uniforms) + number) % BATCHES], batches)

    def try_batch(number: jax.Array, table: jax.Array) -> jax.Array:
        batch = batch_of(number)
        proposed = _proposal(batch, dim, table, scale, uniforms[number, 1:])
        proposed = jax.lax.optimization_barrier(proposed)  # or each use would work it out anew
        accepted = jnp.log(uniforms[number, 0]) < _gain(target, batch, table, proposed, beta)
        return jnp.where(accepted[batch.block_of, None], proposed, table)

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
    (kind, size, sharpness), picks, direction = jnp.split(uniform, [3, 3 + HINGES])
    direction = jnp.moveaxis(2 * direction - 1, 0, 1)
    low, high = _STEP_RANGE
    step = (low * (high / low) ** size)[:, None] * direction
    stride = batch.stride[batch.block_of, None, None]
    move = jnp.where((stride > 0) & (scale > 0), stride, scale) * step[batch.block_of]
    if dim:
        planes = jax.vmap(jax.vmap(_plane, (-1, None, -1, -1, -1, -1), -1), (0, 0, 1, 0, 0, 0))
        # The last block is padding, and half of the work on a graph of one node.
        hinges, turns = table[batch.hinges[:-1], :dim], kind[:-1] > 1 - _TURNS
        chances = picks[:, :-1], sharpness[:-1], direction[:-1, :dim], turns
        centre, normal = (x[batch.block_of] for x in planes(hinges, batch.weights[:-1], *chances))
        height = total(jnp.moveaxis((table[:, :dim] - centre) * normal, 1, 0))
        mirror = jnp.pad(-2 * height[:, None] * normal, [(0, 0), (0, table.shape[1] - dim), (0, 0)])
        mirrors = ((kind > _STEPS) | (batch.stride[:, None] > 0)) & (batch.weights[:, :1] > 0)
        move = jnp.where(mirrors[batch.block_of, None], mirror, move)
    return jnp.where((batch.block_of < len(batch.hinges) - 1)[:, None, None], table + move, table)


def _plane(
    points: jax.Array,
    weights: jax.Array,
    picks: jax.Array,
    sharpness: jax.Array,
    direction: jax.Array,
    turns: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A point and the normal of the best fit to randomly weighted hinges.

    Mild weights give the plane nearest to all of them, and sharp ones a plane through a few.
    """
    weights = weights * jnp.where(turns | (sharpness > 0.4), picks**8, picks)
    weights = weights / jnp.maximum(total(weights), 1e-300)
    spokes = points - points[0]
    centre = total(weights[:, None] * spokes)
    spokes = spokes - centre
    scatter = total(w * spoke[:, None] * spoke for w, spoke in zip(weights, spokes, strict=True))
    # Where the hinges leave the plane open, or the block turns, `direction` decides.
    tilt = jnp.where(turns, 1e3, 1e-10) * total(diagonal(scatter)) + 1e-100
    return points[0] + centre, plane_normal(scatter - tilt * direction[:, None] * direction)


def _gain(
    target: Target, batch: Batches, table: jax.Array, proposed: jax.Array, beta: jax.Array
) -> jax.Array:
    """What each block's proposal adds to the log density, (blocks, replicas)."""
    both = jnp.concatenate([table, proposed], axis=-1)
    gain = jnp.zeros((len(batch.hinges), len(beta)))
    betas = jnp.tile(beta, 2)

    def added(gain: jax.Array, owners: jax.Array, terms: jax.Array) -> jax.Array:
        before, after = jnp.split(terms, 2, axis=-1)
        return gain.at[owners].add(after - before, mode="promise_in_bounds")

    for prior in target.arrays.priors:
        cold, hot = target.log_priors(prior, both)
        gain = added(gain, batch.block_of[prior.variables], cold + betas * hot)
    groups = zip(target.arrays.factors, target.noises, strict=True)
    for group, shared, rows, owners in zip(
        groups, target.shared, batch.factors, batch.owners, strict=True
    ):
        near, noise = jax.tree.map(operator.itemgetter(rows), group)
        gain = added(gain, owners, betas * log_factors(near, noise, shared, both))
    return gain
