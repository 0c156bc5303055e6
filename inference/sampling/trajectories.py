"""Hamiltonian moves of all variables at once: by NUTS, or of a fixed length."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    euclidean_kinetic_energy,
)

from fgraph.inference.sampling.target import Point, Target
from fgraph.inference.sampling.walls import key_of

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

    end: Point
    gradient: jax.Array
    acceptance: jax.Array
    diverging: jax.Array
    steps: jax.Array
    energy: jax.Array


def fixed_length(target: Target, launch: Launch, steps: jax.Array | int) -> Trajectory:
    """`steps` leapfrog steps."""
    free, beta, stride, momentum, uniform = launch
    is_barred = _barrier(target, free, beta, momentum)
    gradient_at = jax.grad(lambda at: target.potential(at, beta).sum())

    def leap(step: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        at, momentum, first = carry
        gradient = jnp.nan_to_num(gradient_at(at))
        momentum -= jnp.where((step == 0) | (step == steps), 0.5, 1.0) * stride * gradient
        ahead = at + (step < steps) * stride * momentum
        turns = is_barred(ahead)
        return (
            jnp.where(turns, at, ahead),
            jnp.where(turns, -momentum, momentum),
            jnp.where(step == 0, gradient, first),
        )

    end, last, gradient = jax.lax.fori_loop(0, steps + 1, leap, (free, momentum, free))
    both = jnp.concatenate([free, end], axis=-1), jnp.concatenate([momentum, last], axis=-1)
    points = target.at(both[0], jnp.tile(beta, 2))
    before, after = jnp.split(points.potential + (both[1] ** 2).sum(axis=(0, 1)) / 2, 2)
    error = jnp.nan_to_num(after - before, nan=jnp.inf)
    acceptance = jnp.exp(-jnp.maximum(error, 0.0))
    accepted = (uniform < acceptance) & (error < _BROKEN)
    return Trajectory(
        jax.tree.map(lambda each: jnp.where(~accepted, *jnp.split(each, 2, axis=-1)), points),
        gradient,
        acceptance,
        error - beta * target.wall_costs(both[0]) > _DIVERGENT,
        jnp.full(beta.shape, steps),
        jnp.where(accepted, after, before),
    )


def no_u_turn(target: Target, launch: Launch, depth: jax.Array) -> Trajectory:
    """One tree of NumPyro's NUTS for each replica, of at most `depth` doublings."""

    def grow(task: list[jax.Array]) -> tuple[jax.Array, ...]:
        start, beta, stride, momentum, uniform = task

        def place(steps: jax.Array) -> jax.Array:
            return start + stride * steps.reshape(start.shape)

        def potential(steps: jax.Array) -> jax.Array:
            return target.potential(place(steps)[:, :, None], beta[None])[0]

        def update(step: jax.Array, _: jax.Array, last: tuple) -> IntegratorState:
            """A leapfrog step."""
            state = IntegratorState(*last)
            speed = state.r - step / 2 * state.z_grad
            ahead = state.z + step * speed
            turns = is_barred(place(ahead)[:, :, None])
            turns = jnp.broadcast_to(turns, (*start.shape, 1)).ravel()
            at, speed = jnp.where(turns, state.z, ahead), jnp.where(turns, -speed, speed)
            energy, gradient = jax.value_and_grad(potential)(at)
            return IntegratorState(at, speed - step / 2 * gradient, energy, gradient)

        is_barred = _barrier(target, start[:, :, None], beta[None], momentum)
        zero, unit = jnp.zeros(start.size), jnp.ones(start.size)
        state = IntegratorState(zero, momentum.ravel(), *jax.value_and_grad(potential)(zero))
        tree = build_tree(
            update,
            euclidean_kinetic_energy,
            state,
            unit,
            1.0,
            key_of(uniform),
            _DIVERGENT,
            (depth, MOST_DEPTH),
        )
        gradient = jnp.nan_to_num(tree.z_proposal_grad.reshape(start.shape) / stride)
        acceptance = tree.sum_accept_probs / tree.num_proposals
        diverging = tree.diverging
        if any(group.kind.is_potential for group in target.arrays.factors):
            # A tree also stops at a wall. It diverged only if an end is off by more than that.
            ends = jnp.stack([start, start, place(tree.z_left), place(tree.z_right)], axis=-1)
            speeds = jnp.stack([state.r, state.r, tree.r_left, tree.r_right])
            energies = target.potential(ends, beta) + (speeds**2).sum(axis=1) / 2
            errors = energies[2:] - energies[:2] - beta * target.wall_costs(ends)
            diverging &= ~(errors <= _DIVERGENT).all()
        figures = acceptance, diverging, tree.num_proposals, tree.z_proposal_energy
        return place(tree.z_proposal), gradient, *figures

    tasks = [jnp.moveaxis(each, -1, 0) for each in launch]
    # In turn: under `vmap`, every replica would wait for the deepest tree.
    ends, *rest = (jnp.moveaxis(each, 0, -1) for each in jax.lax.map(grow, tasks))
    return Trajectory(target.at(ends, launch.beta), *rest)


def _barrier(
    target: Target, free: jax.Array, beta: jax.Array, momentum: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """Draws the levels of `walls`, and tells which variables (rows, 1, replicas) lie below them."""
    if target.inner is None:
        return lambda _: jnp.asarray(False)
    heights = target.heights(free, beta)
    # The momenta's last digits seed the levels, and are independent of all that matters.
    key = key_of(momentum.sum() * 2.0**20 % 1)
    levels = heights - jax.random.exponential(key, heights.shape)
    return lambda at: (target.heights(at, beta) < levels)[:, None]
