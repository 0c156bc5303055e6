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

# The noise is learned from so many rows, and then from more, in a few stretches.
_LEARNED_FROM, _STRETCHES = (1536, 4608), 3
_LEARNING_STEPS, _SMOOTHINGS = 4, 5
STEPS = len(_LEARNED_FROM) + 1 + _SMOOTHINGS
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
    noise = guess = learning.first_guess(group, rows, stated)
    for count in _LEARNED_FROM:
        noise = learned(group, _sample(rows, count), noise, guess, stated)
        tick()
    trace = surer = Follower(group, noise).feed(rows)
    tick()
    if smooth and stated.motion is None:
        surer = _surer(group, trace, _against_time(group, rows, noise))
    path = path_of(group, rows, noise, surer)
    last = None
    for _ in range(_SMOOTHINGS if smooth else 1):
        tick()
        smoothed = Linearized(group, rows, path).smoothed(noise)
        path, moved = _along(group, path, smoothed), (np.inf if last is None else _moved(group, last, smoothed))
        last = smoothed
        path = learning.weighed(group, rows, path, noise, smoothed)
        if not stated.knows_motion:
            path = learning.with_motion(group, rows, path, noise, smoothed)[0]
        if moved < _SETTLED_PATH:
            break
    settled = not smooth or moved < 3 * _SETTLED_PATH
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
    return Path(local, covs, standing.side, is_new & moves, 1 + 0 * spread, trace.inlier, doubt * group.gain**2)


def learned(group: Group, rows: Rows, noise: Noise, guess: Noise, stated: Stated) -> Noise:
    """Follow the rows, and learn the noise along that path.

    The path stays where the filter predicted it. Tangents that depend on later rows would favour
    any calibration that shrinks the track, which then seems to accelerate less.
    """
    path = path_of(group, rows, noise, Follower(group, noise).feed(rows))
    for iteration in range(_LEARNING_STEPS):
        smoothed = Linearized(group, rows, path).smoothed(noise)
        path = learning.weighed(group, rows, path, noise, smoothed)
        noise = learning.with_calibration(group, noise, smoothed)
        if not stated.knows_noise:
            noise = learning.with_outliers(rows, path, noise, smoothed)
            noise = learning.with_links(rows, path, noise, smoothed)
        if not stated.knows_motion:
            noise = learning.with_motion(group, rows, path, noise, smoothed)[1]
        noise, change = learning.scored(group, rows, path, noise, guess, stated)
        if learning.K.get('v'): print(iteration, f'{change:.2f} w {noise.white[0]:.3f} sl {noise.slow:.3f} b {noise.bias:.3f} mem {noise.memory:.1f} re {noise.reach:.2f}', noise.acceleration.round(3), np.round(noise.outliers,2), smoothed.local[-1,-4:-2].round(3), noise.calibration.round(3))
        if change < _SETTLED_NOISE:
            break
    return noise


def _along(group: Group, path: Path, smoothed: Smoothed) -> Path:
    """The path, moved to the smoothed one where it has turned out to be far off."""
    step = smoothed.local - path.local
    # A block of an exact anchor holds a copy of the first entry, which does no harm here.
    lengths = np.linalg.norm(group.model.states(step)[..., : group.dim], axis=2)
    sds = np.sqrt(np.abs(smoothed.covs.trace(0, 2, 3)))
    is_far = (lengths > learning.K["far"] * sds).any(axis=1)
    share = is_far / np.maximum(lengths.max(axis=1) / (_REACH * group.scene.length), 1)
    covs = np.where(is_far[:, None, None, None], smoothed.covs, path.covs)
    return path._replace(local=path.local + share[:, None] * step, covs=covs)


def _moved(group: Group, before: Smoothed, after: Smoothed) -> float:
    """In sds, for all but 2% of the rows."""
    squares = (group.model.states(after.local - before.local)[..., : group.dim] ** 2).sum(axis=2)
    return float(np.quantile(squares / (np.abs(after.covs.trace(0, 2, 3)) + 1e-300), 0.98)) ** 0.5


def _sample(rows: Rows, count: int) -> Rows:
    """A few stretches of a long log."""
    if len(rows.time) <= 1.5 * count:
        return rows
    starts = np.linspace(0, len(rows.time), _STRETCHES, endpoint=False).astype(int)
    return taken(rows, (starts[:, None] + np.arange(count // _STRETCHES)).ravel())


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
