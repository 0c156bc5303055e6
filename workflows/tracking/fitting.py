"""Fitting one group: search for the movers, then smooth and learn the noise in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fgraph.workflows.tracking import kalman
from fgraph.workflows.tracking.joint import Joint, Path, Trust
from fgraph.workflows.tracking.log import Group
from fgraph.workflows.tracking.noise import (
    Noise,
    first_guess,
    repeats_of,
    stated_noise,
    with_process_noise,
    with_range_noise,
)
from fgraph.workflows.tracking.search import OK, Found
from fgraph.workflows.tracking.visits import searched, two_way_path

# The most iterations after the search with guessed noise, and after the one with learned noise.
ITERATIONS = (8, 12)
_SETTLED = (0.2, 0.05)
# So many rows, with a median error of so many stated sds, contradict a stated noise.
_ENOUGH_TO_OBJECT, _MOST_MISFIT = 50, 1.5


@dataclass(frozen=True, kw_only=True)
class Stated:
    """What the user states, and so is not learned."""

    sigma: float | None = None
    nlos_mean: float | None = None
    acceleration: float | None = None


@dataclass(frozen=True)
class Fit:
    """Attributes:
    path: the smoothed estimate.
    forward, backward: the last searches, along time and against it.
    contradicted: whether the ranges err far more than was stated.
    """

    joint: Joint
    noise: Noise
    path: Path
    forward: Found
    backward: Found
    trust: Trust
    settled: bool = False
    contradicted: bool = False


def fit(group: Group, stated: Stated, tick: Callable[[], None]) -> Fit:
    """Search with guessed noise and refine; then do both again with what that has learned."""
    joint, guess = Joint(group), first_guess(group)
    if stated.acceleration is not None:
        guess = replace(guess, density=np.full_like(guess.density, stated.acceleration**2))
    refined = partial(_refined, guess=guess, tick=tick, motion=stated.acceleration is None)
    rough = refined(_searched(joint, guess, joint.unknown_path()), 0)
    speed = 1.5 * np.sqrt(np.mean(rough.path.velocity[group.moving] ** 2))
    learned = replace(rough.noise, speed=max(float(speed), 0.1 * guess.speed))
    if stated.sigma is None:
        return refined(_searched(joint, learned, rough.path), 1)

    noise = stated_noise(learned, group, stated.sigma, stated.nlos_mean)
    path = joint.uncalibrated(rough.path)
    sound = group.usable & (rough.trust.inlier > 0.5)
    misfit = np.abs(joint.errors(path, noise)) / np.sqrt(noise.variance(group) + rough.trust.doubt)
    if sound.sum() < _ENOUGH_TO_OBJECT or np.median(misfit[sound]) < _MOST_MISFIT:
        return refined(_searched(joint, noise, path), 1, ranges=False)
    # Under a noise that the log contradicts, the search would lose the nodes.
    found = _searched(joint, learned, rough.path)
    found = replace(found, noise=replace(noise, outliers=0.0), contradicted=True)
    return refined(found, 1, ranges=False, motion=False)


def _searched(joint: Joint, noise: Noise, path: Path) -> Fit:
    group = joint.group
    forward, backward = (searched(joint, noise, path, way) for way in (1, -1))
    path = two_way_path(joint, path, forward, backward)
    doubt = path.covs.trace(axis1=2, axis2=3).sum(axis=1) / group.dim
    inlier = noise.inlier(joint.errors(path, noise), noise.variance(group) + doubt)
    return Fit(joint, noise, path, forward, backward, Trust(inlier, np.zeros_like(doubt)))


def _refined(
    start: Fit,
    stage: int,
    *,
    guess: Noise,
    tick: Callable[[], None],
    motion: bool,
    ranges: bool = True,
) -> Fit:
    """Smooth along the last path, and learn the noise of the `motion` and the `ranges`, in turn."""
    joint, noise, path, trust = start.joint, start.noise, start.path, start.trust
    group = joint.group
    for iteration in range(ITERATIONS[stage]):
        rows = joint.rows(path, noise, trust)
        result = kalman.smoothed(rows, joint.prior(noise), joint.positions)
        before, path = (noise, path), joint.path(result.marginals, result.last, path)
        error, doubt = _against_the_rest(rows, result.marginals)
        if ranges:
            noise = with_range_noise(noise, group, error, doubt, afresh=stage == 0)
            noise = _with_calibration(noise, guess, joint, path)
        inlier = trust.inlier
        if noise.outliers:
            # Damped, or two rows that contradict each other would leave and return together.
            now = noise.inlier(error, noise.variance(group) + doubt)
            inlier = np.where(now < 0.01, now, (inlier + 3 * now) / 4)
        trust = Trust(inlier, doubt)
        if ranges and iteration + stage:
            noise = _with_repeats(noise, group, joint.errors(path, noise), inlier, result)
        if motion:
            noise = with_process_noise(noise, guess, group, result.energy, result.freedom)
        tick()
        if (change := _change(*before, noise, path)) < _SETTLED[stage]:
            break
    return replace(start, noise=noise, path=path, trust=trust, settled=change < _SETTLED[0])


def filtered_path(fitted: Fit) -> Path:
    """The joint filter. Each range is linearized and weighed as the forward search saw it then.

    A range from before its ends were found has no such place, and takes the smoothed one.
    """
    joint, found, path = fitted.joint, fitted.forward, fitted.path
    moving = joint.group.moving
    clear = ((found.status == OK) | ~moving).all(axis=1) & moving[:, 0]
    seen = clear[:, None] & moving
    means = np.where(seen[..., None], found.best, path.means)
    covs = np.where(seen[..., None, None], found.best_cov, path.covs)
    trust = Trust(*np.where(clear, [found.inlier[:, 0], found.doubt[:, 0]], fitted.trust))
    # Where a node turned is known only afterwards.
    steady = replace(fitted.noise, agility=np.ones_like(fitted.noise.agility))
    rows = joint.rows(path._replace(means=means, covs=covs), steady, trust)
    marginals = kalman.filtered(rows, joint.prior(fitted.noise), joint.positions)
    return joint.path(marginals, path.last)


def _against_the_rest(rows: kalman.Rows, marginals: kalman.Marginals) -> tuple[np.ndarray, ...]:
    """Each row's error against what all other rows predict, and the variance of that."""
    slope = rows.slopes[:, 0]
    variance = np.maximum(np.einsum("ri,rij,rj->r", slope, marginals.cov, slope), 0)
    left = np.maximum(1 - variance * rows.precision[:, 0], 1e-6)
    error = rows.target[:, 0] - (slope * marginals.mean).sum(axis=1)
    return error / left, variance / left


def _with_calibration(noise: Noise, guess: Noise, joint: Joint, path: Path) -> Noise:
    """The prior of the scale and the offsets follows the size that they turn out to have."""
    squares = path.last[0] ** 2 + np.diag(path.last[1])
    own = squares[joint.own_offsets]
    variances = [squares[joint.scale], squares[joint.offset], own.mean() if len(own) else 1.0]
    if len(own):  # the faster step, which many offsets allow
        known = 1 - np.diag(path.last[1])[joint.own_offsets] / noise.calibration[2]
        energy = (path.last[0][joint.own_offsets] ** 2).sum() + 0.5 * variances[2]
        variances[2] = energy / (known.sum() + 0.5)
    least = (0.05 * noise.sd[0]) ** 2 * np.array([joint.group.length**-2, 1.0, 1.0])
    # With no more links than coordinates, a calibration fits anything.
    is_checked = len(np.unique(joint.group.link)) > joint.positions
    most = guess.calibration * ([4.0, 100.0, 25.0] if is_checked else [0.04, 1.0, 1.0])
    return replace(noise, calibration=np.clip(variances, least, most))


def _with_repeats(
    noise: Noise, group: Group, error: np.ndarray, inlier: np.ndarray, result: kalman.Smoothed
) -> Noise:
    fixes = max(result.freedom.sum() / (group.dim * group.movers), 1.0)
    scores = inlier * np.clip(error / np.sqrt(noise.variance(group)), -3, 3)
    return replace(noise, repeats=repeats_of(group, scores, len(error) / fixes))


def _change(old: Noise, was: Path, new: Noise, now: Path) -> float:
    """The largest change: of the noise by its ratio, and of the positions in their sds."""
    moves = ((now.means - was.means) ** 2).sum(axis=(1, 2)) / now.covs.trace(0, 2, 3).sum(axis=1)
    # A position's error goes with the eighth root of the density.
    ratios = [new.sd / old.sd, (new.density / old.density) ** 0.4, new.repeats / old.repeats]
    learning = max(np.abs(np.log(each)).max() for each in ratios)
    return float(max(learning, np.sqrt(np.quantile(moves, 0.98)) / 4, np.sqrt(moves.max()) / 60))
