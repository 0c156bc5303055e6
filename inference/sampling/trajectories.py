"""Hamiltonian moves of all variables at once: by NUTS, or of a fixed length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    euclidean_kinetic_energy,
    velocity_verlet,
)

from fgraph.inference.sampling.target import Target

_DIVERGENT = 1000.0
# Even a run without the Metropolis test, whose `uniform` is below 0, rejects this error.
_BROKEN = 2e4
MOST_DEPTH = 10


class Launch(NamedTuple):
    """How each replica sets out. `stride` is the step size times each entry's scale."""

    free: jax.Array
    beta: jax.Array
    stride: jax.Array
    momentum: jax.Array
    uniform: jax.Array


class Trajectory(NamedTuple):
    """Where each replica ended, the potential's gradient, and figures (replicas,) on the way."""

    free: jax.Array
    gradient: jax.Array
    acceptance: jax.Array
    diverging: jax.Array
    steps: jax.Array
    energy: jax.Array


def fixed_length(target: Target, launch: Launch, steps: jax.Array | int) -> Trajectory:
    """`steps` leapfrog steps."""
    free, beta, stride, momentum, uniform = launch
    gradient_at = jax.grad(lambda at: target.potential(at, beta).sum())

    def leap(step: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        at, momentum, first = carry
        gradient = jnp.nan_to_num(gradient_at(at))
        momentum -= jnp.where((step == 0) | (step == steps), 0.5, 1.0) * stride * gradient
        return (
            at + (step < steps) * stride * momentum,
            momentum,
            jnp.where(step == 0, gradient, first),
        )

    end, last, gradient = jax.lax.fori_loop(0, steps + 1, leap, (free, momentum, free))
    both = jnp.concatenate([free, end], axis=-1), jnp.concatenate([momentum, last], axis=-1)
    energies = target.potential(both[0], jnp.tile(beta, 2)) + (both[1] ** 2).sum(axis=(0, 1)) / 2
    before, after = jnp.split(energies, 2)
    error = jnp.nan_to_num(after - before, nan=jnp.inf)
    acceptance = jnp.exp(-jnp.maximum(error, 0.0))
    accepted = (uniform < acceptance) & (error < _BROKEN)
    return Trajectory(
        jnp.where(accepted, end, free),
        gradient,
        acceptance,
        error > _DIVERGENT,
        jnp.full(beta.shape, steps),
        jnp.where(accepted, after, before),
    )


def no_u_turn(target: Target, launch: Launch, depth: jax.Array) -> Trajectory:
    """One tree of NumPyro's NUTS for each replica, of at most `depth` doublings."""

    def grow(task: list[jax.Array]) -> Trajectory:
        start, beta, stride, momentum, uniform = task

        def place(steps: jax.Array) -> jax.Array:
            return start + stride * steps.reshape(start.shape)

        def potential(steps: jax.Array) -> jax.Array:
            return target.potential(place(steps)[:, :, None], beta[None])[0]

        choice = jax.random.key((uniform * 2.0**53).astype(jnp.int64))
        zero, unit = jnp.zeros(start.size), jnp.ones(start.size)
        state = IntegratorState(zero, momentum.ravel(), *jax.value_and_grad(potential)(zero))
        update = velocity_verlet(potential, euclidean_kinetic_energy)[1]
        tree = build_tree(
            update,
            euclidean_kinetic_energy,
            state,
            unit,
            1.0,
            choice,
            _DIVERGENT,
            (depth, MOST_DEPTH),
        )
        gradient = jnp.nan_to_num(tree.z_proposal_grad.reshape(start.shape) / stride)
        acceptance = tree.sum_accept_probs / tree.num_proposals
        figures = acceptance, tree.diverging, tree.num_proposals, tree.z_proposal_energy
        return Trajectory(place(tree.z_proposal), gradient, *figures)

    tasks = [jnp.moveaxis(each, -1, 0) for each in launch]
    # In turn: under `vmap`, every replica would wait for the deepest tree.
    grown = jax.lax.map(grow, tasks)
    return jax.tree.map(lambda each: jnp.moveaxis(each, 0, -1), grown)
