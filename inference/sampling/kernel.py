"""One iteration of the sampler, over all chains and temperatures."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fgraph.inference.sampling.blocks import Batches
from fgraph.inference.sampling.jumps import jump
from fgraph.inference.sampling.target import Target
from fgraph.inference.sampling.trajectories import Launch, Trajectory, fixed_length, no_u_turn
from fgraph.numerics.compiling import quick_jit

ROUND = 20
# The shares of warm-up at which annealing ends, and at which adaptation begins to slow.
_COOLING, _SETTLING = 0.4, 0.5
_SWAP_RATE = 0.4
_GAP_RANGE = (0.01, 2.5)
_STEP_RANGE = (0.004, 1.2)
_HOT_STEPS = 6
_UNADJUSTED_STEP = 0.5


class Tuning(NamedTuple):
    """What warm-up adapts. The chains share it; each temperature has its own.

    Attributes:
        mass: the diagonal mass matrix, from the mean squared gradient. Unlike a variance, that
            gives the scale within a mode, however far apart the modes are.
        gaps: between the logarithms of neighbouring temperatures.
    """

    mass: Float[Array, "rows width temperatures"]
    log_step: Float[Array, " temperatures"]
    gaps: Float[Array, " temperatures-1"]


class RandomDraws(NamedTuple):
    """Random numbers with a row for each iteration of a round, and the replicas last.

    NumPy draws them faster than XLA does on a CPU, and that leaves less to compile.
    """

    momentum: Any
    stride: Any
    trajectory: Any
    jumps: Any
    swaps: Any


class Ensemble(NamedTuple):
    """`table` is (rows, width, temperatures * chains), with the cold chains first."""

    table: Any
    tuning: Tuning
    iteration: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kernel:
    """Jumps of blocks, then a trajectory, then swaps between neighbouring temperatures.

    Attributes:
        least_mass: (rows, width); infinite for the entries that do not move.
        points: (rows,), true for positions, whose axes get much the same scale.
        first_beta: warm-up anneals from this inverse temperature.
        length: of a trajectory: the most doublings with `nuts`, and else its leapfrog steps.
        unadjusted_from: the iteration from which every trajectory is accepted.
        dim: of the positions; 0 without any.
    """

    target: Target
    batches: Batches
    least_mass: Any
    points: Any
    first_beta: Any
    warmup: Any
    length: Any
    acceptance: Any
    unadjusted_from: Any
    nuts: bool = field(metadata={"static": True})
    dim: int = field(metadata={"static": True})

    def sample(self, state: Ensemble, random: RandomDraws) -> tuple[Ensemble, Any]:
        """The next state, then the cold chains' draw and its figures."""
        table, tuning, number = state
        chains = table.shape[-1] // len(tuning.log_step)
        cooled = jnp.minimum(number / jnp.maximum(_COOLING * self.warmup, 1), 1.0)
        ladder = self.first_beta ** (1 - cooled) * jnp.exp(
            -jnp.cumsum(jnp.pad(tuning.gaps, (1, 0)))
        )
        beta = jnp.repeat(ladder, chains)
        scale = jnp.repeat(self._scale(tuning.mass), chains, axis=-1)
        # Steps of varied size get into the narrow parts, and never resonate.
        adjusted = number < self.unadjusted_from
        step = jnp.where(adjusted, jnp.exp(tuning.log_step), _UNADJUSTED_STEP)
        stride = jnp.repeat(step, chains) * (1 - 0.6 * random.stride) * scale
        table = jump(self.target, self.batches, self.dim, table, beta, scale, number, random.jumps)
        free, momentum = self.target.unconstrained(table), random.momentum * (scale > 0)
        launch = Launch(free, beta, stride, momentum, jnp.where(adjusted, random.trajectory, -1.0))
        path = self._trajectory(launch, chains)
        table, cold, hot = jnp.where(scale > 0, path.end.table, table), path.end.cold, path.end.hot
        order, swap_rate = _swapped(hot.reshape(-1, chains), ladder, number, random.swaps)

        tuned = self._tuned(tuning, path, swap_rate, number)
        tuning = jax.tree.map(lambda *both: jnp.where(number < self.warmup, *both), tuned, tuning)
        stats = {
            "lp": (cold + hot)[order],
            "acceptance_rate": path.acceptance,
            "diverging": path.diverging,
            "n_steps": path.steps.astype(jnp.int32),
            "energy": path.energy,
        }
        table = table[:, :, order]
        stats = {name: each[:chains] for name, each in stats.items()}
        return Ensemble(table, tuning, number + 1), (table[:, :, :chains], stats)

    def _trajectory(self, launch: Launch, chains: int) -> Trajectory:
        if not self.nuts:
            return fixed_length(self.target, launch, self.length)
        cold = Launch(*(each[..., :chains] for each in launch))
        hot = Launch(*(each[..., chains:] for each in launch))
        paths = [no_u_turn(self.target, cold, self.length)]
        if len(hot.beta):  # a tree for each hot replica would cost more than all the rest
            paths.append(fixed_length(self.target, hot, _HOT_STEPS))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *paths)

    def _scale(self, mass: jax.Array) -> jax.Array:
        # A point that turns on its ring becomes stiff along another axis.
        turned = 0.1 * self.points[:, None, None] * mass.max(axis=1, keepdims=True)
        return jnp.maximum(jnp.maximum(mass, turned), self.least_mass[:, :, None]) ** -0.5

    def _tuned(
        self, old: Tuning, path: Trajectory, swap_rate: jax.Array, number: jax.Array
    ) -> Tuning:
        def by_temperature(values: jax.Array) -> jax.Array:
            return values.reshape(*values.shape[:-1], len(old.log_step), -1).mean(axis=-1)

        late = jnp.maximum(number - _SETTLING * self.warmup, 0.0)
        rate, moves = 1 / (4 + late), jnp.isfinite(self.least_mass)[:, :, None]
        floor = jnp.where(moves, jnp.maximum(old.mass, self.least_mass[:, :, None]), 0.0)
        seen = jnp.minimum(by_temperature(path.gradient**2), 100 * floor)
        log_step = old.log_step + rate**0.6 * (by_temperature(path.acceptance) - self.acceptance)
        gaps = old.gaps * jnp.exp(rate**0.7 * (swap_rate - _SWAP_RATE))
        return Tuning(
            (1 - rate) * old.mass + rate * seen,
            jnp.clip(log_step, *jnp.log(jnp.array(_STEP_RANGE))),
            jnp.clip(gaps, *_GAP_RANGE),
        )


def _swapped(
    hot: jax.Array, ladder: jax.Array, number: jax.Array, uniform: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The replicas' new order, and each gap's probability of a swap. Even and odd alternate."""
    rate = jnp.exp(jnp.minimum(-jnp.diff(ladder)[:, None] * jnp.diff(hot, axis=0), 0.0))
    due = (jnp.arange(len(rate)) + number) % 2 == 0
    swaps = (due[:, None] & (uniform.reshape(hot.shape)[1:] < rate)).astype(int)
    shift = jnp.pad(swaps, [(0, 1), (0, 0)]) - jnp.pad(swaps, [(1, 0), (0, 0)])
    return jnp.arange(hot.size) + hot.shape[1] * shift.ravel(), jnp.nan_to_num(rate).mean(axis=1)


def one_round(kernel: Kernel, state: Ensemble, random: RandomDraws) -> tuple[Ensemble, Any]:
    """`ROUND` iterations: the last state, draws (ROUND, rows, width, chains), and their figures."""
    return jax.lax.scan(partial(Kernel.sample, kernel), state, random)


run_round = quick_jit(one_round)
# Unrolling the loops over many replicas doubles the time to compile, and pays only on many factors.
run_small_round = quick_jit(one_round, level=1)
