"""The compiled loop of `gbp` and `plbp`: linearize, sweep the messages, and again."""

import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.factors import Factors, add_rows
from fgraph.inference.gaussian import scalar
from fgraph.inference.linear.linearization import (
    Around,
    information_of,
    linearized,
    moments_of,
    without,
)
from fgraph.inference.linear.rules import RuleName
from fgraph.moments import Moments
from fgraph.numerics import small
from fgraph.numerics.compiling import quick_jit
from fgraph.numerics.kernels import one_kernel

MOST_AT_ONCE = 64
# Factors are taken this many at a time, so that what is computed of them stays in the cache.
_CHUNK = 1024
# A variable oscillates if a step undoes this share of the one before.
_UNDONE = 0.5
_PATIENCE = 4
_SLOWING, _RECOVERY, _LEAST_PACE = 0.5, 1.15, 0.02


class Problem(NamedTuple):
    """A graph as Gaussian BP takes it.

    `prior` is information about `x - origin`, and `start` the covariance to begin with.
    """

    groups: tuple[Factors, ...]
    noises: list[Moments | None]
    origin: Any
    prior: Any
    start: Any


class Method(NamedTuple):
    """The options that change the compiled code."""

    rule: RuleName
    huber: float | None
    damped: bool
    fast: bool = True


class Gaussians(NamedTuple):
    offsets: Any
    covs: Any


class State(NamedTuple):
    """Where the iteration stands.

    Attributes:
        belief, moments: each variable's belief, as information and as moments. Before the first
            iteration only the moments count.
        around: the Gaussians that the next linearization is about. They follow the beliefs.
        table: the same for the fast path. Kept here while the loop runs, XLA does not make it
            anew for each factor.
        pace, gap: the share of the way that they follow, and that way's length in each sd.
        messages: for each group and slot, the last ones sent.
    """

    belief: Any
    moments: Gaussians
    around: Gaussians
    table: Any
    pace: Any
    gap: Any
    messages: Any
    iterations: Any


class Schedule(NamedTuple):
    """The options that do not: the loop ends once at most `spare` variables change enough."""

    most: int
    sweeps: int
    damping: float
    steady: bool
    tolerance: float
    spare: int


def first_state(problem: Problem, method: Method) -> State:
    """With no messages yet, the first cavities are the starting beliefs: as a rule, the priors."""
    rows, width = problem.origin.shape

    def silence(group: Factors) -> Any:
        slots, (*chunks, count) = len(group.ends), group.active.shape
        if _is_fast(group, width, method):
            return np.zeros((*chunks, slots, width, width + 1, count))
        return [np.zeros((*chunks, count, width, width + 1))] * slots

    messages = list(map(silence, problem.groups))
    start = Gaussians(np.zeros((rows, width)), problem.start)
    belief, pace, gap = np.zeros(problem.prior.shape), np.ones(rows), np.zeros((rows, 2 * width))
    return State(belief, start, start, None, pace, gap, messages, np.int64(0))


def _table(origin: jax.Array, around: Gaussians) -> jax.Array:
    return jnp.dstack([jax.vmap(small.cholesky)(around.covs), origin, around.offsets])


def iterate(
    problem: Problem, state: State, schedule: Schedule, method: Method
) -> tuple[State, jax.Array, jax.Array]:
    """The state, the largest change in each iteration (-1 for none), and each row's last one."""
    is_small = all(group.active.ndim == 1 for group in problem.groups)
    return (_in_one_kernel if is_small else _in_many)(method, problem, state, schedule)


def _iterated(method: Method, problem: Problem, state: State, schedule: Schedule) -> Any:
    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        old, changes, _ = carry
        belief, messages = _swept(problem, old, schedule, method)
        moments = Gaussians(*moments_of(belief))
        goal = _no_wider(moments, problem.start)
        around, pace, gap = _followed(old, goal, schedule.steady)
        change = jnp.maximum(change_between(old.moments, moments), change_between(old.around, goal))
        table = _table(problem.origin, around)
        new = State(belief, moments, around, table, pace, gap, messages, old.iterations + 1)
        return new, changes.at[old.iterations - state.iterations].set(change.max()), change

    def unsettled(carry: tuple[Any, ...]) -> jax.Array:
        new, _, change = carry
        moving = (change >= schedule.tolerance).sum() > schedule.spare
        return (
            (new.iterations - state.iterations < schedule.most) & moving & ~jnp.isnan(change).any()
        )

    belief = jnp.where(state.iterations > 0, state.belief, information_of(*state.moments))
    state = state._replace(belief=belief, table=_table(problem.origin, state.around))
    first = state, jnp.full(MOST_AT_ONCE, -1.0), jnp.full(len(state.pace), jnp.inf)
    last, changes, change = jax.lax.while_loop(unsettled, step, first)
    return last._replace(table=None), changes, change


# One kernel saves starting many, but has only one core.
_in_one_kernel = quick_jit(one_kernel(_iterated), static_argnums=0)
_in_many = quick_jit(_iterated, static_argnums=0)


def _swept(problem: Problem, state: State, schedule: Schedule, method: Method) -> tuple[Any, Any]:
    """The beliefs and the messages after one linearization's sweeps."""
    stand_ins = _stand_ins(problem, state, method)

    def sweep(number: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        belief, messages = carry
        kept = jnp.where(state.iterations + number > 0, schedule.damping, 0.0)
        send = partial(_send, belief, kept if method.damped else None)
        product, sent = problem.prior, []
        for group, stand_in, olds in zip(problem.groups, stand_ins, messages, strict=True):
            product, news = _sent_in_chunks(send, product, (group, stand_in), olds)
            sent.append(news)
        return product, sent

    return jax.lax.fori_loop(0, schedule.sweeps, sweep, (state.belief, state.messages))


def _stand_ins(problem: Problem, state: State, method: Method) -> list[Any]:
    tables = problem.origin, *state.around

    def of_rows(rows: tuple[Factors, Any]) -> Any:
        group, noise = rows
        if _is_fast(group, problem.origin.shape[1], method):
            return scalar.linearized(group, noise, state.table, method.rule, method.huber)
        slots = [Around(*each) for each in zip(*map(group.gather, tables), strict=True)]
        of_row = partial(linearized, rule=method.rule, huber=method.huber)
        return jax.vmap(of_row)(group, noise, slots)

    return [
        of_rows(rows) if rows[0].active.ndim == 1 else jax.lax.map(of_rows, rows)
        for rows in zip(problem.groups, problem.noises, strict=True)
    ]


def _send(
    belief: jax.Array, kept: Any, product: jax.Array, rows: Any, olds: Any
) -> tuple[jax.Array, Any]:
    """Some factors' new messages, and `product` with these multiplied in."""
    group, stand_in = rows

    def damped(old: jax.Array, new: jax.Array) -> jax.Array:
        return new if kept is None else kept * old + (1 - kept) * new

    if isinstance(stand_in, scalar.Scalar):
        news = damped(olds, stand_in.messages(scalar.gathered(group, belief), olds))
        return scalar.added(group, product, news), news
    beliefs = group.gather(belief)
    news = jax.vmap(type(stand_in).messages)(stand_in, list(map(without, beliefs, olds)))
    for slot, end in enumerate(group.ends):
        is_constant = beliefs[slot][:, :1, :1] == 0
        news[slot] = jnp.where(is_constant, 0.0, damped(olds[slot], news[slot]))
        product = add_rows(product, end, news[slot])
    return product, news


def _no_wider(moments: Gaussians, start: jax.Array) -> Gaussians:
    """A wide regression has a small Jacobian, which widens the belief further, without end.

    No belief is wider than its prior, so this binds only a variable that starts from the layout.
    """
    now, most = (small.total(jax.vmap(small.diagonal)(covs).T) for covs in (moments.covs, start))
    scale = jnp.minimum(most / (now + 1e-300), 1.0)
    return Gaussians(moments.offsets, scale[:, None, None] * moments.covs)


def _followed(old: State, moments: Gaussians, steady: Any) -> tuple[Gaussians, Any, Any]:
    """Move the linearization toward the beliefs: all the way, unless a variable oscillates."""
    before, after = _sds(old.around), _sds(moments)
    gap = jnp.hstack([moments.offsets - old.around.offsets, after - before])
    scale = jnp.tile(small.reciprocal(before + after), 2)
    now, then = gap * scale, old.gap * scale
    undone = -jax.vmap(small.dot)(now, then) > _UNDONE * jax.vmap(small.dot)(then, then)
    slowed = steady & undone & (old.iterations >= _PATIENCE)
    pace = jnp.clip(old.pace * jnp.where(slowed, _SLOWING, _RECOVERY), _LEAST_PACE, 1.0)
    lag = (1 - pace)[:, None]
    offsets = moments.offsets + lag * (old.around.offsets - moments.offsets)
    covs = moments.covs + lag[:, None] * (old.around.covs - moments.covs)
    return Gaussians(offsets, covs), pace, gap


def _is_fast(group: Factors, width: int, method: Method) -> bool:
    return method.fast and scalar.is_scalar(group, width, method.rule)


def chunked(rows: np.ndarray) -> np.ndarray:
    """A large group's rows as (chunks, rows of each), the form in which a `Problem` holds them."""
    return rows if len(rows) <= _CHUNK else rows.reshape(-1, math.gcd(len(rows), _CHUNK))


def _sent_in_chunks(
    send: Callable[..., Any], product: Any, rows: Any, olds: Any
) -> tuple[Any, Any]:
    """`send` for each chunk. Its messages overwrite the old ones, where `scan` would copy all."""
    if rows[0].active.ndim == 1:
        return send(product, rows, olds)

    def of_chunk(chunk: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        product, messages = carry
        product, news = send(product, *jax.tree.map(lambda each: each[chunk], (rows, messages)))
        return product, jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, chunk, 0), messages, news
        )

    return jax.lax.fori_loop(0, len(rows[0].active), of_chunk, (product, olds))


def change_between(old: Any, new: Any) -> jax.Array:
    """The largest change of each variable's mean or sd, in sds, beyond what rounding explains."""
    before, after = _sds(old), _sds(new)
    moved = jnp.abs(new.offsets - old.offsets) - 1e-13 * jnp.abs(new.offsets)
    changes = jnp.maximum(moved, jnp.abs(after - before)) / jnp.maximum(after, 1e-300)
    return functools.reduce(jnp.maximum, changes.T)  # XLA is slow to reduce so short an axis


def _sds(gaussians: Any) -> jax.Array:
    return jnp.sqrt(jax.vmap(small.diagonal)(gaussians.covs))
