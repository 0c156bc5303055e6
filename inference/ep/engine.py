"""One sweep of expectation propagation over a group of factors."""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from fgraph.factors import take_rows
from fgraph.inference.ep.pairs import Pairs
from fgraph.inference.ep.projection import Natural, messages
from fgraph.inference.ep.schedule import Schedule, Updates
from fgraph.numerics import small

T = TypeVar("T")


class Nodes(NamedTuple):
    """What each row of the graph's tables holds.

    Attributes:
        belief: about its offset from its prior mean.
        informed: false while it has nothing but a vague prior, which its neighbours ignore.
        skipped: how many of its updates were improper.
    """

    belief: Natural
    informed: jax.Array
    skipped: jax.Array


@partial(jax.jit, static_argnames="batch")
def sweep(
    pairs: Pairs,
    updates: Updates,
    schedule: Schedule,
    sites: Natural,
    nodes: Nodes,
    broadcast: Nodes,
    unknown: jax.Array,
    damping: float,
    *,
    batch: int,
) -> tuple[Natural, Nodes]:
    """Run a schedule, and return the new `sites` and `nodes`.

    `sites` (updates, 2, ...) are the messages to each end. An end that receives enters the
    projection with its cavity; one that only sends enters with its belief in `broadcast`.
    """

    def run_round(number: jax.Array, carry: tuple[Natural, Nodes]) -> tuple[Natural, Nodes]:
        sites, nodes = carry
        places = schedule.starts[number] + jnp.arange(batch)
        chosen = jnp.take(schedule.order, places, mode="clip")
        factor, ends, receives = map(jnp.asarray, _rows(updates, chosen))
        receives &= (places < schedule.starts[number + 1])[:, None]
        old, own, heard = _rows(sites, chosen), _rows(nodes, ends), _rows(broadcast, ends)
        cavities = _where(receives, jax.tree.map(jnp.subtract, own.belief, old), heard.belief)
        informed = jnp.where(receives, own.informed, heard.informed)
        due = receives & (informed[:, ::-1] | (ends[:, :1] == ends[:, 1:]))

        entries = _rows(unknown, ends)
        is_proper = jax.vmap(jax.vmap(Natural.is_proper))
        usable = due & is_proper(cavities, entries).all(axis=1, keepdims=True)
        new = messages(_rows(pairs, factor), cavities, entries, usable.any(axis=1))
        usable &= is_proper(jax.tree.map(jnp.add, cavities, new), entries)

        # Equations 8 and 9: the belief and the message both gain the factor (P / b)^(1 - damping).
        gain = jax.tree.map(lambda new, old: (1 - damping) * (new - old), new, old)
        gain = _where(usable, gain, jax.tree.map(jnp.zeros_like, gain))
        return jax.tree.map(lambda table, each: table.at[chosen].add(each), sites, gain), Nodes(
            jax.tree.map(lambda table, each: table.at[ends].add(each), nodes.belief, gain),
            nodes.informed.at[ends].max(usable),
            nodes.skipped.at[ends].add(due & ~usable),
        )

    return jax.lax.fori_loop(0, schedule.rounds, run_round, (sites, nodes))


moments = jax.jit(jax.vmap(Natural.moments))


@jax.jit
@jax.vmap
def change(before: Natural, after: Natural) -> jax.Array:
    """How far each mean moved in its own sds or, if that is more, by what share each sd did."""
    (old_mean, old_cov), (mean, cov) = before.moments(), after.moments()
    moved = small.dot(mean - old_mean, small.matvec(after.precision, mean - old_mean))
    old, new = small.diagonal(old_cov), small.diagonal(cov)
    grown = jnp.abs(jnp.log(jnp.where(new > 0, new / old, 1.0))) / 2
    return jnp.maximum(jnp.sqrt(jnp.abs(moved)), grown.max())


def _rows(tree: T, index: jax.Array) -> T:
    return jax.tree.map(lambda leaf: take_rows(leaf, index), tree)


def _where(mask: jax.Array, chosen: Natural, otherwise: Natural) -> Natural:
    return Natural(
        jnp.where(mask[..., None, None], chosen.precision, otherwise.precision),
        jnp.where(mask[..., None], chosen.shift, otherwise.shift),
    )
