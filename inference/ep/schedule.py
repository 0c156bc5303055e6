"""Who updates whom, and which updates may run together."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fgraph.flat import FlatGraph
from fgraph.inference.directions import answered
from fgraph.inference.ep.pairs import pairs_of
from fgraph.numerics.padding import padded


class Updates(NamedTuple):
    """The projections that make one iteration over a group of factors.

    Attributes:
        factor: (updates,), the factor's row in its group.
        ends: (updates, 2), its variables; the same one twice for a unary factor.
        receives: (updates, 2), which ends take a message. Neither does on padding.
    """

    factor: np.ndarray
    ends: np.ndarray
    receives: np.ndarray


class Schedule(NamedTuple):
    """Round `k` of `rounds` runs the updates `order[starts[k]:starts[k + 1]]`.

    No variable receives twice in a round, so that is the same as running them one by one.
    """

    order: np.ndarray
    starts: np.ndarray
    rounds: np.ndarray


def updates_of(graph: FlatGraph, *, directed: bool) -> list[Updates]:
    """For each group. A factor updates both of its ends at once, unless `directed`.

    Then each end is updated on its own, and the second only if it has no measurement of its own.
    """
    updates = []
    for index, pairs in enumerate(graph.derived(pairs_of)):
        factor, ends = np.arange(len(pairs.ends)), np.asarray(pairs.ends)
        active = np.asarray(pairs.factors.active)
        receives = np.asarray(pairs.maps).any(axis=(2, 3)) & active[:, None]
        if directed:
            owns = ends == np.asarray(pairs.factors.ends[0])[:, None]
            receives &= owns | ~graph.derived(answered)[index][:, None]
            receives = np.concatenate([receives & [True, False], receives & [False, True]])
            factor, ends = np.tile(factor, 2), np.tile(ends, (2, 1))
        updates.append(Updates(factor, ends, receives))
    return updates


def schedule(
    updates: Updates, chosen: np.ndarray, batch: int, rng: np.random.Generator
) -> Schedule:
    """The updates that a mask selects, in a random order and in rounds of at most `batch`."""
    order = rng.permutation(np.flatnonzero(chosen & updates.receives.any(axis=1)))
    receives, ends = updates.receives[order], updates.ends[order]
    receivers = np.where(receives, ends, ends[:, ::-1])
    assign = _coloured if receives.all(axis=1).any() else _dealt
    rounds = assign(receivers, batch)
    size, sizes = len(updates.factor), np.bincount(rounds)
    order = padded(order[np.argsort(rounds, kind="stable")], size, 0)
    return Schedule(order, np.pad(np.cumsum(sizes), (1, size - len(sizes))), np.array(len(sizes)))


def _dealt(receivers: np.ndarray, batch: int) -> np.ndarray:
    """With one receiver each: deal the updates out to the rounds, receiver by receiver."""
    count = len(receivers)
    rounds = max(np.bincount(receivers[:, 0], minlength=1).max(), -(-count // batch), 1)
    return np.argsort(np.argsort(receivers[:, 0], kind="stable")) % rounds


def _coloured(receivers: np.ndarray, batch: int) -> np.ndarray:
    """A greedy edge colouring, with each colour cut into rounds of `batch`."""
    taken: dict[int, int] = defaultdict(int)  # a bit for each colour
    colours = []
    for a, b in receivers.tolist():
        busy = taken[a] | taken[b]
        lowest_free = ~busy & (busy + 1)
        taken[a] |= lowest_free
        taken[b] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    sizes = np.bincount(colours)
    place = np.argsort(np.argsort(colours, kind="stable")) - (np.cumsum(sizes) - sizes)[colours]
    parts = -(-sizes // batch)
    return (np.cumsum(parts) - parts)[colours] + place // batch
