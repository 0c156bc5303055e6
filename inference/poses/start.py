"""A start for the poses and landmarks of a graph, from its measurements alone."""

from typing import NamedTuple

import numpy as np

from fgraph.flat import FlatGraph
from fgraph.inference.linear.factorization import log_determinant
from fgraph.inference.linear.least_squares import cost_at, nearest_turns
from fgraph.inference.linear.system import normal_equations
from fgraph.inference.poses.growth import Fork, Growth, Map
from fgraph.inference.poses.ties import Ties, pose_ties
from fgraph.modes import LEAST_WEIGHT
from fgraph.numerics.gaussians import variances
from fgraph.numerics.precision import in_float64
from fgraph.numerics.shapes import RowMask, Table

# Each fork that is followed costs a descent of the whole graph, so a large one gets few.
_MOST_FORKS, _LEAST_FORKS, _ROWS_IN_ALL = 32, 3, 20_000
# In nats: a peak this much lower has no weight, whatever its volume.
_HOPELESS = 30.0
# Two peaks are one if no entry differs by this many conditional sds.
_SAME = 4.0
# In prior sds: a start on a limit has no unbounded coordinate.
_MARGIN = 1e-3


class Search(NamedTuple):
    """`covered` marks the rows whose plausible places were all followed to their peaks."""

    starts: list[Table]
    covered: RowMask


class _Peak(NamedTuple):
    cost: float
    map: Map


def pose_starts(graph: FlatGraph) -> list[Table]:
    """Tables like `graph.start`, the best first, and then those of other alignments that fit too.

    Each is at its own peak. Where the user gave starts, the first has those, and the others fit
    about as well as where it leads, or better. Empty where the graph has no poses to place.
    Use `graph.derived(pose_starts)`.
    """
    return graph.derived(pose_search).starts


@in_float64
def pose_search(graph: FlatGraph) -> Search:
    if (ties := graph.derived(pose_ties)) is None:
        return Search([], np.zeros_like(graph.free))
    located, given = ties.poses | ties.points, ~np.isnan(graph.start)
    table = np.where(given, graph.start, graph.prior_mean)
    growth = Growth(graph, ties, table, ~graph.free)
    peaks, covered = _peaks(graph, growth)
    first = None
    if (given[:, 0] & located).any():
        guided = Growth(graph, ties, table, ~graph.free | (given[:, 0] & located))
        first = guided.grown(guided.seed)[0]
        peaks.insert(0, _peak(guided, first))
    maps = _plausible(growth, ties, peaks, keeps_first=first is not None)
    starts = [_as_start(graph, ties, each) for each in [first or maps[0], *maps[1:]]]
    starts[0][given] = graph.start[given]
    return Search(starts, covered & ties.posed)


def _peak(growth: Growth, start: Map) -> _Peak:
    found = growth.peak(start)
    return _Peak(cost_at(growth.among(found.placed), found.table), found)


def _peaks(graph: FlatGraph, growth: Growth) -> tuple[list[_Peak], RowMask]:
    """The likeliest forks are followed first, and those of a fork only if it does no worse."""
    waiting, peaks = [Fork(0.0, np.zeros_like(graph.free), growth.seed)], list[_Peak]()
    most = np.clip(_ROWS_IN_ALL // len(graph.names), _LEAST_FORKS, _MOST_FORKS)
    while waiting and len(peaks) <= most:
        grown, forks = growth.grown(waiting.pop(0).map)
        peak = _peak(growth, grown)
        if not peaks or peak.cost < peaks[0].cost - np.log(LEAST_WEIGHT):
            waiting = sorted(waiting + forks, key=lambda fork: fork.gap)
        peaks = sorted([*peaks, peak], key=lambda each: each.cost)
    return peaks, np.logical_and.reduce([peaks[0].map.placed, *(~fork.rows for fork in waiting)])


def _plausible(growth: Growth, ties: Ties, peaks: list[_Peak], *, keeps_first: bool) -> list[Map]:
    """The distinct peaks that have some weight as Gaussians, the heaviest first."""
    peaks = [each for each in peaks if each.cost <= peaks[0].cost + _HOPELESS] or peaks[:1]
    if len(peaks) == 1:
        return [peaks[0].map]
    maps, logs, size = list[Map](), [], ties.space.size
    for cost, found in peaks:
        graph = growth.among(found.placed)
        precision = normal_equations(graph, found.table).precision
        gaps = [found.table - other.table for other in maps]
        for gap, other in zip(gaps, maps, strict=True):
            ends = (each.table[ties.poses, :size] for each in (found, other))
            gap[ties.poses, :size] = ties.space.difference(*ends)
        if all((gap[graph.unknown] ** 2 * precision.diagonal()).max() > _SAME**2 for gap in gaps):
            maps.append(found)
            logs.append(-cost - log_determinant(precision) / 2)
    order = [0] * keeps_first + sorted(range(keeps_first, len(maps)), key=lambda i: -logs[i])
    return [maps[i] for i in order if not logs[i] < logs[order[0]] + np.log(LEAST_WEIGHT)]


def _as_start(graph: FlatGraph, ties: Ties, found: Map) -> Table:
    table = nearest_turns(graph, found.table, ties.space, ties.poses & graph.free)
    low, high = graph.prior_box
    margin = _MARGIN * np.sqrt(variances(graph.prior_cov))
    has_start = np.where(ties.poses | ties.points, found.placed, (table != graph.prior_mean).any(1))
    inside = np.clip(table, low + margin, high - margin)
    return np.where(graph.unknown & has_start[:, None], inside, np.nan)
