"""Growing a map outward from what is known, so that odometry never drifts far unchecked.

Each round extends the placed robots by a stretch of their odometry, adds the landmarks and robots
that fit in one place only, and descends. Where nothing is left but a guess, the growth forks.
"""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from fgraph.flat import FlatGraph
from fgraph.inference.linear.least_squares import nearest_turns, peak_from
from fgraph.inference.poses.chordal import adjacency, chordal
from fgraph.inference.poses.frames import Bodies, Modes, modes_of
from fgraph.inference.poses.ties import Ties, carried, relative
from fgraph.numerics.gaussians import variances
from fgraph.numerics.shapes import RowMask, Table

# A stretch of odometry ends where its heading has this sd, unless that makes too many.
_DRIFT, _MOST_STRETCHES = 0.25, 30
_MOST_ROUNDS, _STEPS_IN_A_ROUND, _LAST_STEPS = 120, 4, 100
# In nats: what a step may still gain when a descent stops, in a round and at the end.
_ROUGH, _FINE = 1.0, 1e-4
# Heavy-tailed noises are first taken with this multiple of their variance.
_GRADUATION = 16.0


class Map(NamedTuple):
    table: Table
    placed: RowMask


class Fork(NamedTuple):
    """A map with `rows` in another frame, which seemed to fit worse by `gap` nats."""

    gap: float
    rows: RowMask
    map: Map


class Growth:
    """From the `known` rows, which stay at their values in `table`. `seed` is the first map."""

    def __init__(self, graph: FlatGraph, ties: Ties, table: Table, known: RowMask) -> None:
        self._graph, self._ties, self._known = graph, ties, known
        edges, space, rows = ties.edges, ties.space, len(known)
        self._located = ties.poses | ties.points
        self.seed = Map(table, known | ~self._located)
        self._turning = adjacency(edges, edges.rotation_variance, rows)
        self._part = part = csgraph.connected_components(self._turning, directed=False)[1]
        held = known.copy()
        held[np.unique(part, return_index=True)[1]] |= np.bincount(part, known) == 0
        self._local = chordal(ties, table[:, : space.size] * known[:, None], held)

        def total(variance: np.ndarray) -> np.ndarray:
            """For each row, the most that adds up along its robot's odometry."""
            lengths, most = adjacency(edges, variance, rows), np.zeros(rows)
            depth = csgraph.dijkstra(lengths, False, np.flatnonzero(held), min_only=True)
            np.maximum.at(most, part, depth)
            return most[part]

        turned, moved = total(edges.rotation_variance), total(edges.position_variance)
        is_sighted = len(ties.groups) < len(graph.arrays.factors)
        self._stretch = max(_DRIFT**2, turned.max() / _MOST_STRETCHES) if is_sighted else np.inf
        at, sizes = space.position(self._local), np.bincount(part)
        spread = sum(np.bincount(part, x**2) / sizes - (np.bincount(part, x) / sizes) ** 2 for x in at.T)
        self._radius = np.sqrt(max(spread.max(), 0.0))
        # Against the middle of its stretch, a pose has drifted by a quarter of that on average.
        share = np.minimum(self._stretch / (turned + 1e-300), 1.0) / 4
        self._slack = np.zeros_like(table)
        self._slack[:, : space.size] = (share * turned)[:, None]
        self._slack[:, : space.dim] = (share * (moved + turned * spread[part]))[:, None]

    def grown(self, start: Map) -> tuple[Map, list[Fork]]:
        """The map with all that can be placed, and the forks on the way."""
        now, forks = Map(start.table.copy(), start.placed.copy()), []
        for _ in range(_MOST_ROUNDS):
            is_longer = self._extend(now)
            if is_longer and not now.placed.all():
                now = self._relaxed(now, _STEPS_IN_A_ROUND, _ROUGH)
            if now.placed.all():
                break
            found = self._candidates(now)
            chosen = [x for x in found if x[1].is_held and len(x[1].frames) == 1]
            if not chosen and not is_longer:
                chosen = self._guesses(now, found)
            for centre, modes in chosen:
                self._put(now, centre, modes.frames[0])
            for centre, modes in chosen:
                for frame, gap in zip(modes.frames[1:], modes.gaps[1:], strict=True):
                    other = Map(now.table.copy(), now.placed)
                    self._put(other, centre, frame)
                    rows = self._part == self._part[centre]
                    forks.append(Fork(gap, rows, Map(other.table, now.placed.copy())))
            if chosen and not now.placed.all():
                now = self._relaxed(now, _STEPS_IN_A_ROUND, _ROUGH)
        return now, forks

    def peak(self, start: Map) -> Map:
        """With only the constants held."""
        if any(group.kind.is_heavy_tailed for group in self._graph.arrays.factors):
            start = self._relaxed(start, _STEPS_IN_A_ROUND, _ROUGH, _GRADUATION)
        return self._relaxed(start, _LAST_STEPS, _FINE, frees=True)

    def among(self, placed: RowMask, widening: float = 1.0) -> FlatGraph:
        """The graph with only the factors between placed rows."""
        graph, factors, noises = copy.copy(self._graph), [], []
        for group, noise in zip(graph.arrays.factors, self._graph.noise_moments, strict=True):
            active = np.asarray(group.active) & placed[np.array(group.ends)].all(axis=0)
            factors.append(dataclasses.replace(group, active=active))
            is_wider = noise is not None and group.kind.is_heavy_tailed and widening != 1
            noises.append(noise._replace(cov=widening * np.asarray(noise.cov)) if noise and is_wider else noise)
        graph.arrays = dataclasses.replace(graph.arrays, factors=tuple(factors))
        graph.noise_moments = noises
        return graph

    def _relaxed(
        self, now: Map, steps: int, enough: float, widening: float = 1.0, *, frees: bool = False
    ) -> Map:
        graph = self.among(now.placed, widening)
        # A bounded unknown, such as a scale, could cross its limit.
        is_bounded = np.isfinite(self._graph.prior_box).any(axis=(0, 2)) & ~self._located
        moving = now.placed & ~is_bounded & (frees | ~self._known)
        graph.unknown = graph.unknown & moving[:, None]
        if not graph.unknown.any():
            return now
        table = nearest_turns(graph, now.table, self._ties.space, self._ties.poses & moving)
        return Map(peak_from(graph, table, steps, enough), now.placed)

    def _extend(self, now: Map) -> bool:
        """Place the next stretch of each robot by its odometry. False if there is none."""
        origins, size = np.flatnonzero(now.placed & self._ties.poses), self._ties.space.size
        if not len(origins):
            return False
        depth, _, source = csgraph.dijkstra(self._turning, False, origins, True, min_only=True)
        ahead = np.isfinite(depth) & ~now.placed
        rows = np.flatnonzero(ahead & (depth <= depth[ahead].min(initial=np.inf) + self._stretch))
        steps = relative(self._local[source[rows]], self._local[rows])
        now.table[rows, :size] = carried(now.table[source[rows], :size], steps)
        now.placed[rows] = True
        return len(rows) > 0

    def _put(self, now: Map, centre: int, frame: np.ndarray) -> None:
        size = len(frame) if self._ties.poses[centre] else self._ties.space.dim
        now.table[centre, :size], now.placed[centre] = frame[:size], True

    def _candidates(self, now: Map) -> list[tuple[int, Modes]]:
        """Each landmark and each robot with no place yet: one of its rows, and that row's modes."""
        graph, ties, part, found = self._graph, self._ties, self._part, []
        waiting = ~np.isin(part, part[now.placed])
        sightings = self._sightings(now.placed)
        known = ties.space.position(now.table[now.placed & self._located])
        scale = max(self._radius, np.linalg.norm(known.std(axis=0)) if len(known) else 0.0) or 1.0
        for kind in (ties.points, ties.poses):
            if not len(rows := np.flatnonzero(waiting & kind)):
                continue
            # A robot is held by its narrowest prior, or else amid its sightings.
            body = np.unique(part[rows], return_inverse=True)[1]
            seen = sightings[rows] + 1e-9
            middle = np.bincount(body, seen * rows) / np.bincount(body, seen)
            prior = variances(graph.prior_cov)[rows, 0]
            order = np.lexsort([np.abs(rows - middle[body]), sightings[rows] == 0, prior, body])
            centres = rows[order[np.unique(body[order], return_index=True)[1]]]
            of, local = np.full(len(part), -1), np.zeros_like(self._local)
            of[rows], local[rows] = body, relative(self._local[centres[body]], self._local[rows])
            modes = modes_of(graph, ties, Bodies(of, local, self._slack, scale), *now)
            found += zip(centres.tolist(), modes, strict=True)
        return found

    def _sightings(self, placed: RowMask) -> np.ndarray:
        """For each row, how many factors other than odometry tie it to placed rows alone."""
        counts = np.zeros(len(placed))
        for index in set(range(len(self._graph.arrays.factors))) - set(self._ties.groups):
            ends = np.array(self._graph.ends(index))
            alone = ends[:, (~placed[ends]).sum(axis=0) == 1]
            counts += np.bincount(alone.ravel(), minlength=len(placed))
        return counts

    def _guesses(self, now: Map, found: list[tuple[int, Modes]]) -> list[tuple[int, Modes]]:
        """All that nothing else waits for; else the one of which most is known."""
        is_awaited = np.zeros(len(self._part), bool)
        for index in range(len(self._graph.arrays.factors)):
            ends = np.array(self._graph.ends(index))
            parts = np.where(now.placed[ends], -1, self._part[ends])
            is_shared = ((parts >= 0) & (parts != parts.max(axis=0))).any(axis=0)
            is_awaited[parts[is_shared & (parts >= 0)]] = True

        def certainty(each: tuple[int, Modes]) -> tuple[bool, bool, int]:
            return each[1].is_held, self._ties.poses[each[0]], each[1].entries

        chosen = [x for x in found if not is_awaited[self._part[x[0]]]] or [max(found, key=certainty)]
        # With nothing to go by, any frame is as good as another.
        return [(row, x if x.entries else x._replace(frames=x.frames[:1], gaps=x.gaps[:1])) for row, x in chosen]
