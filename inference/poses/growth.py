"""Growing a map outward from what is known, so that odometry never drifts far unchecked.

Each round extends the placed robots by a stretch of their odometry, adds the landmarks and robots
that fit in one place only, and descends. Where nothing is left but a guess, the growth forks.
"""

import copy
import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse import csgraph

from fgraph.flat import FlatGraph
from fgraph.inference.linear.least_squares import nearest_turns, peak_from
from fgraph.inference.linear.system import normal_equations
from fgraph.inference.poses.chordal import adjacency, chordal, rooted
from fgraph.inference.poses.frames import Bodies, Modes, modes_of
from fgraph.inference.poses.ties import Edges, Ties
from fgraph.numerics.gaussians import variances
from fgraph.numerics.shapes import RowMask, Table
from fgraph.spaces import between, compose

# A stretch of odometry ends where its heading has this sd, unless that makes too many.
_DRIFT, _MOST_STRETCHES = 0.25, 30
# An edge with that sd, and so many times the usual one, is a gap: the path beyond is a new body.
_GAP = 5.0
_MORE = 1 + 1 / _MOST_STRETCHES
_MOST_ROUNDS, _STEPS_IN_A_ROUND, _LAST_STEPS = 120, 4, 100
# In nats, what a step may still gain when a descent stops: in a round, for one body, and for each
# variable at the end.
_ROUGH, _LOCAL, _FINE = 1.0, 1e-3, 1e-6
# Heavy-tailed noises are taken with these multiples of their variance, the first while growing.
_GRADUATION = (16.0, 4.0)
# In sds, with all else held: a body that ends so near has only slid back.
_SAME = 3.0


class Map(NamedTuple):
    table: Table
    placed: RowMask


class Fork(NamedTuple):
    """Another `frame` for the row `centre` and its body `rows`. It seemed `gap` nats worse.

    Where others were placed by that body, `map` is the growth so far, to go on from.
    """

    gap: float
    rows: RowMask
    centre: int
    frame: np.ndarray
    map: Map | None


class _Searched(NamedTuple):
    """A body's modes, as places of its row `centre`, when it had so many sightings."""

    centre: int
    modes: Modes
    sightings: float


class Growth:
    """From the `known` rows, which stay at their values in `table`. `seed` is the first map."""

    def __init__(self, graph: FlatGraph, ties: Ties, table: Table, known: RowMask) -> None:
        self._graph, self._ties, self._known = graph, ties, known
        edges, space, rows = ties.edges, ties.space, len(known)
        self._located = ties.poses | ties.points
        groups = range(len(graph.arrays.factors))
        self._others = [np.array(graph.ends(i)) for i in groups if i not in ties.groups]
        self._is_robust = [x.kind.is_heavy_tailed for x in graph.arrays.factors]
        self.seed = Map(table, known | ~self._located)
        self._whole = whole = csgraph.connected_components(
            adjacency(edges, edges.rotation_variance, rows), False
        )[1]
        self._local = chordal(ties, table[:, : space.size] * known[:, None], rooted(whole, known))
        if self._others and len(edges.first):
            usual = np.median(edges.rotation_variance)
            is_gap = edges.rotation_variance > max(_DRIFT, _GAP * np.sqrt(usual)) ** 2
            self._others.append(np.array(edges[:2])[:, is_gap])
            edges = Edges(*(each[~is_gap] for each in edges))
        self._turning = adjacency(edges, edges.rotation_variance, rows)
        self._part = part = csgraph.connected_components(self._turning, directed=False)[1]
        held = rooted(part, known)

        def total(variance: np.ndarray) -> np.ndarray:
            """For each row, the most that adds up along its robot's odometry."""
            lengths, most = adjacency(edges, variance, rows), np.zeros(rows)
            depth = csgraph.dijkstra(lengths, False, np.flatnonzero(held), min_only=True)
            np.maximum.at(most, part, depth)
            return most[part]

        turned, moved = total(edges.rotation_variance), total(edges.position_variance)
        self._stretch = max(_DRIFT**2, turned.max() / _MOST_STRETCHES) if self._others else np.inf
        at, sizes = space.position(self._local), np.bincount(part)
        centres = np.column_stack([np.bincount(part, each) / sizes for each in at.T])
        spread = np.bincount(part, np.sum((at - centres[part]) ** 2, axis=1)) / sizes
        self._radius = float(np.sqrt(spread.max()))
        # Against the middle of its stretch, a pose has drifted by a quarter of that on average.
        share = np.minimum(self._stretch / (turned + 1e-300), 1.0) / 4
        self._slack = np.zeros_like(table)
        self._slack[:, : space.size] = (share * turned)[:, None]
        self._slack[:, : space.dim] = (share * (moved + turned * spread[part]))[:, None]

    def grown(self, start: Map) -> tuple[Map, list[Fork]]:
        """The map with all that can be placed, and the forks on the way."""
        now, forks = Map(start.table.copy(), start.placed.copy()), []
        settled, searched = self.seed.placed, dict[int, _Searched]()
        for _ in range(_MOST_ROUNDS):
            is_longer = self._extend(now)
            # Odometry alone strains nothing, and a few more sightings move little.
            if not now.placed.all() and self._sighted(now.placed) > _MORE * self._sighted(settled):
                now, settled = (
                    self._relaxed(now, _STEPS_IN_A_ROUND, _ROUGH, _GRADUATION[0]),
                    now.placed.copy(),
                )
            if now.placed.all():
                break
            found = self._candidates(now, searched)
            chosen = [x for x in found if x.modes.is_held and len(x.modes.frames) == 1]
            is_awaited = self._awaited(now.placed)
            if not chosen and not is_longer:
                chosen = self._guesses(found, is_awaited)
            for centre, modes, _ in chosen:
                self._put(now, centre, modes.frames[0])
            # With nothing to go by, any frame is as good as another.
            for centre, modes, _ in (each for each in chosen if each.sightings):
                rows = self._part == self._part[centre]
                # Beyond a gap in its odometry, the rest of a robot follows by itself.
                is_whole = np.array_equal(rows, self._whole == self._whole[centre])
                leads = is_whole and is_awaited[self._part[centre]]
                so_far = Map(now.table.copy(), now.placed.copy()) if leads else None
                others = zip(modes.gaps[1:], modes.frames[1:], strict=True)
                forks += [Fork(gap, rows, centre, frame, so_far) for gap, frame in others]
        return now, forks

    def followed(self, fork: Fork, best: Map) -> tuple[Map | None, list[Fork]]:
        """The map that a fork leads to, and further forks. None if it leads back to `best`."""
        other = Map(*(each.copy() for each in fork.map or best))
        self._put(other, fork.centre, fork.frame)
        if fork.map:
            return self.grown(other)
        space, rows = self._ties.space, fork.rows & self._ties.poses
        if rows.any():
            steps = between(self._local[fork.centre], self._local[rows])
            other.table[rows, : space.size] = compose(fork.frame, steps)
        graph = self.among(best.placed)
        graph.unknown = graph.unknown & fork.rows[:, None]
        table = nearest_turns(other.table, graph.prior_mean, space, rows)
        table = peak_from(graph, table, _LAST_STEPS, _LOCAL)
        gap = (nearest_turns(table, best.table, space, rows) - best.table)[graph.unknown]
        is_back = gap @ normal_equations(graph, best.table).precision @ gap < _SAME**2
        return None if is_back else Map(table, best.placed), []

    def peak(self, start: Map) -> Map:
        """With only the constants held."""
        for widening in _GRADUATION if any(self._is_robust) else ():
            start = self._relaxed(start, _STEPS_IN_A_ROUND, _ROUGH, widening)
        return self._relaxed(start, _LAST_STEPS, _FINE * self._graph.free.sum(), frees=True)

    def among(self, placed: RowMask, widening: float = 1.0) -> FlatGraph:
        """The graph with only the factors between placed rows."""
        graph, factors = copy.copy(self._graph), []
        noises = list(self._graph.noise_moments)
        for index, group in enumerate(graph.arrays.factors):
            active = np.asarray(group.active) & placed[np.array(group.ends)].all(axis=0)
            factors.append(dataclasses.replace(group, active=active))
            if (noise := noises[index]) and self._is_robust[index]:
                noises[index] = noise._replace(cov=jax.device_put(widening * np.asarray(noise.cov)))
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
        table = nearest_turns(
            now.table, graph.prior_mean, self._ties.space, self._ties.poses & moving
        )
        return Map(peak_from(graph, table, steps, enough), now.placed)

    def _extend(self, now: Map) -> bool:
        """Place the next stretch of each robot by its odometry. False if there is none."""
        origins, size = np.flatnonzero(now.placed & self._ties.poses), self._ties.space.size
        if not len(origins):
            return False
        depth, _, source = csgraph.dijkstra(self._turning, False, origins, True, min_only=True)
        ahead = np.isfinite(depth) & ~now.placed
        rows = np.flatnonzero(ahead & (depth <= depth[ahead].min(initial=np.inf) + self._stretch))
        steps = between(self._local[source[rows]], self._local[rows])
        now.table[rows, :size] = compose(now.table[source[rows], :size], steps)
        now.placed[rows] = True
        return len(rows) > 0

    def _put(self, now: Map, centre: int, frame: np.ndarray) -> None:
        size = len(frame) if self._ties.poses[centre] else self._ties.space.dim
        now.table[centre, :size], now.placed[centre] = frame[:size], True

    def _candidates(self, now: Map, searched: dict[int, _Searched]) -> list[_Searched]:
        """Each body with no place yet. It is `searched` anew only if it has been sighted since."""
        graph, ties, part = self._graph, self._ties, self._part
        waiting, sightings = ~np.isin(part, part[now.placed]), self._sightings(now.placed)
        counts = np.bincount(part, sightings)
        is_new = ~np.isin(part, [i for i, x in searched.items() if x.sightings == counts[i]])
        known = ties.space.position(now.table[now.placed & self._located])
        scale = max(self._radius, np.linalg.norm(known.std(axis=0)) if len(known) else 0.0) or 1.0
        for kind in (ties.points, ties.poses):
            if not len(rows := np.flatnonzero(waiting & is_new & kind)):
                continue
            # A robot is held by its narrowest prior, or else amid its sightings.
            body = np.unique(part[rows], return_inverse=True)[1]
            seen = sightings[rows] + 1e-9
            middle = np.bincount(body, seen * rows) / np.bincount(body, seen)
            prior = variances(graph.prior_cov)[rows, 0]
            order = np.lexsort([np.abs(rows - middle[body]), sightings[rows] == 0, prior, body])
            centres = rows[order[np.unique(body[order], return_index=True)[1]]]
            of, local = np.full(len(part), -1), np.zeros_like(self._local)
            of[rows], local[rows] = body, between(self._local[centres[body]], self._local[rows])
            modes = modes_of(graph, ties, Bodies(of, local, self._slack, float(scale)), *now)
            for row, own in zip(centres.tolist(), modes, strict=True):
                searched[part[row]] = _Searched(row, own, counts[part[row]])
        return [each for each in searched.values() if waiting[each.centre]]

    def _sighted(self, placed: RowMask) -> int:
        """How many factors other than odometry the placed rows have between them."""
        return sum(placed[ends].all(axis=0).sum() for ends in self._others)

    def _sightings(self, placed: RowMask) -> np.ndarray:
        """For each row, how many factors other than odometry tie it to placed rows alone."""
        counts = np.zeros(len(placed))
        for ends in self._others:
            alone = ends[:, (~placed[ends]).sum(axis=0) == 1]
            counts += np.bincount(alone.ravel(), minlength=len(placed))
        return counts

    def _awaited(self, placed: RowMask) -> np.ndarray:
        """For each body, whether it shares a factor with another that has no place either."""
        found = np.zeros(len(placed), bool)
        for ends in self._others:
            parts = np.where(placed[ends], -1, self._part[ends])
            is_shared = ((parts >= 0) & (parts != parts.max(axis=0))).any(axis=0)
            found[parts[is_shared & (parts >= 0)]] = True
        return found

    def _guesses(self, found: list[_Searched], is_awaited: np.ndarray) -> list[_Searched]:
        """All that have one mode, or that nothing else waits for; else the best known one."""

        def certainty(each: _Searched) -> tuple[bool, bool, int]:
            return each.modes.is_held, self._ties.poses[each.centre], each.modes.entries

        plain = [x for x in found if x.sightings and len(x.modes.frames) == 1]
        last = [x for x in found if not is_awaited[self._part[x.centre]]]
        return plain or last or [max(found, key=certainty)]
