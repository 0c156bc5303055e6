"""Fitting one group: follow it, then smooth it and learn its noise in turn."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fgraph.workflows.tracking import learning
from fgraph.workflows.tracking.filter import LOST, UNWELL, Standing, Trace
from fgraph.workflows.tracking.following import Follower, taken
from fgraph.workflows.tracking.group import Group
from fgraph.workflows.tracking.joint import Rows
from fgraph.workflows.tracking.noise import Noise
from fgraph.workflows.tracking.smoothing import Linearized, Path, Smoothed, previous
from fgraph.workflows.tracking.stated import Stated

# The rows from which the first noise is learned, and the most that a step of scoring reads.
FIRST_ROWS, _MOST_SCORED, _STRETCHES = 2048, 6144, 3
# The most iterations on the first rows, and on the whole log.
ITERATIONS = (5, 6)
# The change, in the noise's logarithms and in the positions' sds, below which a fit has settled.
_SETTLED_NOISE, _SETTLED_PATH = 0.1, 0.3
# As a share of a typical link: how far a tangent is trusted.
_REACH = 0.3
# A path that moves this many sds further than its motion allows has jumped.
_JUMP = 6.0


@dataclass(frozen=True)
class Fit:
    """Attributes:
    trace: of the filter along time.
    standing: each end's, from that filter or from one against time, whichever was surer.
    """

    group: Group
    rows: Rows
    noise: Noise
    trace: Trace
    standing: Standing
    path: Path
    smoothed: Smoothed
    settled: bool


def fit(group: Group, rows: Rows, stated: Stated, smooth: bool, tick: Callable[[], None]) -> Fit:
    guess = learning.first_guess(group, rows, stated)
    first = taken(rows, slice(FIRST_ROWS))
    path = path_of(group, first, guess, Follower(group, guess).feed(first))
    noise = refined(group, first, path, guess, guess, stated, ITERATIONS[0], tick)[0]
    trace = surer = Follower(group, noise).feed(rows)
    if stated.motion is None:
        surer = _surer(group, trace, _against_time(group, rows, noise))
    path = path_of(group, rows, noise, surer)
    noise, path, smoothed, settled = refined(
        group, rows, path, noise, guess, stated, ITERATIONS[1], tick
    )
    if not smooth:
        trace = Follower(group, noise).feed(rows)
    return Fit(group, rows, noise, trace, surer.standing, path, smoothed, settled)


def path_of(group: Group, rows: Rows, noise: Noise, trace: Trace) -> Path:
    """Along a filter's trace. Where that had lost a node, it takes the next place that it had."""
    nodes, standing = group.site.links.node[rows.link], trace.standing
    local, covs = trace.expected.copy(), trace.covs.copy()
    states, moves = group.model.states(local).copy(), nodes < group.movers
    for node in range(group.movers):
        at = np.nonzero(nodes == node)
        if len(found := np.flatnonzero(standing.stage[at] != LOST)):
            source = found[np.minimum(np.searchsorted(found, np.arange(len(at[0]))), len(found) - 1)]
            states[at], covs[at] = states[at][source], covs[at][source]
    local[:, : states[0].size] = states.reshape(len(local), -1)

    last, positions = previous(nodes), states[..., : group.dim]
    elapsed = rows.time[:, None] - rows.time[last // group.model.blocks]
    moved = ((positions - positions.reshape(last.size, -1)[last]) ** 2).sum(axis=2)
    spread = covs.trace(0, 2, 3)
    allowed = spread + spread.ravel()[last] + (noise.speed * elapsed) ** 2
    is_first = last == np.arange(last.size).reshape(last.shape)
    has_start = np.isfinite(np.append(group.spread[: group.unknown], 0))[nodes]
    is_new = (is_first & ~has_start) | (moved > _JUMP**2 * allowed) | (elapsed > noise.longest)
    doubt = np.where(standing.stage == LOST, spread, 0).sum(axis=1)
    return Path(local, covs, standing.side, is_new & moves, 1 + 0 * spread, trace.inlier, doubt * group.gain**2, 1 + 0 * doubt)


def refined(
    group: Group,
    rows: Rows,
    path: Path,
    noise: Noise,
    guess: Noise,
    stated: Stated,
    iterations: int,
    tick: Callable[[], None] = lambda: None,
) -> tuple[Noise, Path, Smoothed, bool]:
    """Smooth along the last path, and learn the noise, in turn. Says whether both have settled."""
    change = np.inf
    for iteration in range(iterations + 1):
        smoothed = Linearized(group, rows, path).smoothed(noise)
        moved = np.inf if not iteration else _along(group, last, smoothed)[1]
        last = path._replace(local=smoothed.local)
        path = learning.weighed(group, rows, path, noise, smoothed)
        settled = change < _SETTLED_NOISE and moved < _SETTLED_PATH
        if settled or iteration == iterations:
            break
        noise = learning.with_calibration(group, noise, smoothed)
        if not stated.knows_noise:
            noise = learning.with_outliers(rows, path, noise, smoothed)
            noise = learning.with_links(rows, path, noise, smoothed)
        if not stated.knows_motion:
            path, noise = learning.with_motion(group, rows, path, noise, smoothed)
        if change >= _SETTLED_NOISE:
            noise, change = learning.scored(group, *_sample(group, rows, path), noise, guess, stated)
        tick()
        if learning.K.get('v'): print(iteration, f'{moved:.2f} {change:.2f} w {noise.white[0]:.3f} sl {noise.slow:.3f} b {noise.bias:.3f} mem {noise.memory:.1f} re {noise.reach:.2f}', noise.acceleration.round(3), np.round(noise.outliers,2), smoothed.local[-1,-4:-2].round(3), noise.calibration.round(3))
    return noise, path, smoothed, settled or moved < 3 * _SETTLED_PATH


def _along(group: Group, path: Path, smoothed: Smoothed) -> tuple[Path, float]:
    """The path moved to the smoothed one, and how far that is in sds, for all but 2% of rows."""
    step = smoothed.local - path.local
    lengths = np.linalg.norm(group.model.states(step)[..., : group.dim], axis=2)
    # A block of an exact anchor holds a copy of the first node, which does no harm here.
    share = 1 / np.maximum(lengths.max(axis=1, keepdims=True) / (_REACH * group.scene.length), 1)
    sds = lengths / np.sqrt(np.abs(smoothed.covs.trace(0, 2, 3)) + 1e-300)
    moved = path._replace(local=path.local + share * step, covs=smoothed.covs)
    return moved, float(np.quantile(sds, 0.98))


def _sample(group: Group, rows: Rows, path: Path) -> tuple[Rows, Path]:
    """A few stretches of a long log, each of which starts its nodes anew."""
    path = path._replace(agility=np.ones_like(path.agility))
    if len(rows.time) <= _MOST_SCORED:
        return rows, path
    length = _MOST_SCORED // _STRETCHES
    starts = (np.arange(_STRETCHES) + 0.5) / _STRETCHES * len(rows.time) - length / 2
    rows, path = taken((rows, path), (starts.astype(int)[:, None] + np.arange(length)).ravel())
    nodes, stretch = group.site.links.node[rows.link], np.arange(len(rows.time))[:, None] // length
    last = previous(nodes + stretch * (group.unknown + 1))
    is_first = (last == np.arange(last.size).reshape(last.shape)) & (nodes < group.movers)
    return rows, path._replace(is_new=path.is_new | is_first)


def _against_time(group: Group, rows: Rows, noise: Noise) -> Trace:
    back = slice(None, None, -1)
    follower = Follower(group.without_starts(), noise)
    trace = taken(follower.feed(taken(rows._replace(time=-rows.time), back)), back)
    size = group.motion.size
    is_rate = np.arange(group.model.blocks * size) % size >= group.dim
    trace.expected[:, : len(is_rate)] *= np.where(is_rate, -1, 1)
    return trace


def _surer(group: Group, one: Trace, other: Trace) -> Trace:
    """`one`, but for the ends that had a better standing in `other`."""
    ranks = [each.standing.stage + 1.5 * (each.standing.health < UNWELL) for each in (one, other)]
    better = ranks[1] < ranks[0]

    def chosen(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.where(better.T, second.T, first.T).T

    states = chosen(*(group.model.states(each.expected) for each in (one, other)))
    local = np.hstack([states.reshape(len(states), -1), one.expected[:, states[0].size :]])
    standing = Standing(*map(chosen, one.standing, other.standing))
    inlier = np.where(better.any(axis=1), other.inlier, np.maximum(one.inlier, other.inlier))
    return Trace(local, local, chosen(one.covs, other.covs), standing, inlier)
