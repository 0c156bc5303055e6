"""A move to the second crossing of the hyperbolas, for a point with a sending time of its own.

Pseudoranges to dim + 1 known places fit two pairs of a point and a time (Bancroft 1985). Going from
one to the other undoes itself, so each draw may take that step by Barker's rule. Neither a mirror
nor a trajectory gets there, since the time has to jump with the point.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from fgraph.factors import GraphArrays, Priors
from fgraph.flat import FlatGraph
from fgraph.inference.geometry.flags import costs_by_label
from fgraph.inference.geometry.links import link_graph_at
from fgraph.inference.geometry.nodes import hosts, vague_nodes
from fgraph.numerics.compiling import quick_jit

# A crossing is tried if its squared misfit is below this for one of so many draws.
_TRIALS, _PLAUSIBLE = 16, 30.0
_DRAWS_AT_ONCE = 64


class Fan(NamedTuple):
    """A point's links to known `others`. Each reads its length plus `rate` times the `time`."""

    point: int
    time: int
    rate: float
    others: np.ndarray
    rise: np.ndarray
    sd: np.ndarray


def crossed(
    graph: FlatGraph, values: Float[np.ndarray, "chains draws rows width"]
) -> Float[np.ndarray, "chains draws rows width"]:
    if (nodes := graph.derived(vague_nodes)) is None or not np.isfinite(values).all():
        return values
    tables, dim = np.where(graph.unknown, np.concatenate(values), graph.prior_mean), nodes.dim
    trials = tables[:: max(len(tables) // _TRIALS, 1)]
    fans = [
        x for x in _fans(graph, tables[-1]) if (_crossing(x, trials, dim)[2] < _PLAUSIBLE).any()
    ]
    if not fans:
        return values
    moved, label = tables.copy(), np.full(len(graph.free), len(graph.free))
    log_odds = np.zeros((len(tables), len(label) + 1))
    for fan in fans:
        there, log_odds[:, fan.point], _ = _crossing(fan, tables, dim)
        moved[:, fan.point, :dim], moved[:, fan.time, 0] = there[:, :dim], there[:, dim] / fan.rate
        label[[fan.point, fan.time]] = fan.point
    log_odds -= np.asarray(_costs(graph.arrays, tables, moved, label))
    goes = np.random.default_rng(0).random(log_odds.shape) < special.expit(log_odds)
    return np.where(goes[:, label, None], moved, tables).reshape(values.shape)


def _fans(graph: FlatGraph, table: np.ndarray) -> list[Fan]:
    """Found by how each link's implied distance changes with the point's own unknown."""
    host = graph.derived(hosts)
    guests = np.flatnonzero(host != np.arange(len(host)))
    guests = guests[(np.bincount(host)[host[guests]] == 2) & (graph.unknown[guests].sum(1) == 1)]
    if not len(guests) or (links := link_graph_at(graph, table, graph.noise_moments)) is None:
        return []
    step = np.zeros_like(table)
    step[guests, 0] = 1e-3 * np.sqrt(graph.prior_cov[guests, 0, 0])
    beside = [link_graph_at(graph, table + each, graph.noise_moments) for each in (-step, step)]
    squares = [x.distance**2 for x in beside if x and len(x.distance) == len(links.distance)]
    if len(squares) < 2:
        return []
    # The square of a level distance is (reading - rate * time)² - rise².
    slope, bend = (squares[1] - squares[0]) / 2, np.mean(squares, axis=0) - links.distance**2
    (starts, other, link), fans = links.spokes, []
    for time in guests.tolist():
        spokes = slice(starts[host[time]], starts[host[time] + 1])
        own, others = link[spokes], other[spokes]
        is_even = len(own) > links.dim and np.ptp(bend[own]) < 1e-3 * bend[own].min()
        if is_even and not links.movable[others].any():
            rate = -np.sign(slope[own[0]]) * np.sqrt(bend[own[0]]) / step[time, 0]
            rise = np.maximum(slope[own] ** 2 / (4 * bend[own]) - links.distance[own] ** 2, 0.0)
            places = np.column_stack([table[others, : links.dim], np.ones(len(own))])
            places[:, :-1] = (places[:, :-1] - places[:, :-1].mean(axis=0)) / links.length
            order = linalg.qr(places.T, mode="r", pivoting=True)[1]  # the widest simplex first
            parts = others[order], np.sqrt(rise)[order], links.sd[own][order]
            fans.append(Fan(int(host[time]), time, rate, *parts))
    return fans


def _crossing(fan: Fan, tables: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each table: the other (point, rate * time), the move's log Jacobian, and its misfit."""
    others, hinges = tables[:, fan.others, :dim], slice(dim + 1)

    def readings(node: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        gaps = node[:, None, :dim] - others
        lengths = np.sqrt((gaps**2).sum(axis=2) + fan.rise**2)
        # From each link's arrival to the node, in space and time.
        rays = np.dstack([gaps, lengths])[:, hinges]
        volume = np.linalg.slogdet(rays / lengths[:, hinges, None])[1]
        return lengths + node[:, dim:], rays, volume

    here = np.column_stack([tables[:, fan.point, :dim], fan.rate * tables[:, fan.time, 0]])
    with np.errstate(all="ignore"):
        read, rays, volume = readings(here)
        way = np.linalg.svd(rays[:, 1:] - rays[:, :1])[2][:, -1]
        interval = (way[:, :dim] ** 2).sum(axis=1) - way[:, dim] ** 2
        there = here - 2 * way * ((rays[:, 0] * way).sum(axis=1) / interval)[:, None]
        read_there, _, volume_there = readings(there)
        squares, log_jacobian = ((read_there - read) / fan.sd) ** 2, volume - volume_there
    # The other root may be a signal that arrives before it is sent.
    is_real = (squares[:, hinges].sum(axis=1) < 1e-6) & np.isfinite(log_jacobian)
    misfit = np.where(is_real, squares.sum(axis=1), np.inf)
    return np.where(is_real[:, None], there, here), np.where(is_real, log_jacobian, -np.inf), misfit


@quick_jit
def _costs(arrays: GraphArrays, tables: jax.Array, moved: jax.Array, label: jax.Array) -> jax.Array:
    def of_draw(pair: Any) -> jax.Array:
        costs = costs_by_label(list(arrays.factors), *pair, label)
        for prior in arrays.priors:
            before, after = (jax.vmap(Priors.log_density)(prior, x[prior.variables]) for x in pair)
            costs = costs.at[label[prior.variables]].add(
                jax.numpy.where(prior.active, before - after, 0)
            )
        return costs

    return jax.lax.map(of_draw, (tables, moved), batch_size=_DRAWS_AT_ONCE)
