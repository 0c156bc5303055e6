"""Fitting one group: search for the movers, then smooth and learn the noise in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fgraph.inference.filtering import smoother
from fgraph.inference.filtering.mixtures import OK
from fgraph.workflows.tracking.joint import Joint, Path, Trust
from fgraph.workflows.tracking.log import Group
from fgraph.workflows.tracking.noise import (
    SPEED_MARGIN,
    Calibration,
    Noise,
    first_guess,
    repeats_of,
    stated_noise,
    with_process_noise,
    with_range_noise,
)
from fgraph.workflows.tracking.search import Found
from fgraph.workflows.tracking.visits import searched, two_way_path

# The most iterations after the search with guessed noise, and after the one with learned noise.
ITERATIONS = (8, 12)
_SETTLED = (0.2, 0.05)
# So many rows, with a median error of so many stated sds, contradict a stated noise.
_ENOUGH_TO_OBJECT, _MOST_MISFIT = 50, 1.5
# A calibration's prior variances over the first guess, at most: where spare links check it, and
# where there are no more links than coordinates, so that it would fit anything.
_MOST_CHECKED = Calibration(scale=4.0, offset=100.0, own_offset=25.0)
_MOST_UNCHECKED = Calibration(scale=0.04, offset=1.0, own_offset=1.0)
# Its least sd, over the noise's.
_LEAST_CALIBRATION = 0.05
# So many sds of movement count as a change of 1: in all but 2% of the rows, and in the worst.
_USUAL_MOVE, _WORST_MOVE = 4.0, 60.0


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
    speed = SPEED_MARGIN * np.sqrt(np.mean(rough.path.velocity[group.moving] ** 2))
    learned = replace(rough.noise, speed=max(float(speed), 0.1 * guess.speed))
    if stated.sigma is None:
        return refined(_searched(joint, learned, rough.path), 1)

    noise = stated_noise(learned, group, stated.sigma, stated.nlos_mean)
    path = joint.uncalibrated(rough.path)
    sound = group.usable & (rough.trust.inlier > 0.5)
    misfit = np.abs(joint.errors(path, noise)) / np.sqrt(
        noise.variance(group) + rough.trust.prediction_variance
    )
    if sound.sum() < _ENOUGH_TO_OBJECT or np.median(misfit[sound]) < _MOST_MISFIT:
        return refined(_searched(joint, noise, path), 1, ranges=False)
    # Under a noise that the log contradicts, the search would lose the nodes.
    found = _searched(joint, learned, rough.path)
    noise = replace(noise, outliers=noise.outliers._replace(share=0.0))
    found = replace(found, noise=noise, contradicted=True)
    return refined(found, 1, ranges=False, motion=False)


def _searched(joint: Joint, noise: Noise, path: Path) -> Fit:
    group = joint.group
    forward, backward = (searched(joint, noise, path, way) for way in (1, -1))
    path = two_way_path(joint, path, forward, backward)
    variance = path.covs.trace(axis1=2, axis2=3).sum(axis=1) / group.dim
    inlier = noise.outliers.inlier(joint.errors(path, noise), noise.variance(group) + variance)
    return Fit(joint, noise, path, forward, backward, Trust(inlier, np.zeros_like(variance)))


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
        result = smoother.smoothed(joint.prior(noise), rows, joint.move)
        before, path = (noise, path), joint.path(result.marginals, result.last, path)
        error, variance = _against_the_rest(rows, result.marginals)
        if ranges:
            noise = with_range_noise(noise, group, error, variance, afresh=stage == 0)
            noise = _with_calibration(noise, guess, joint, path)
        inlier = trust.inlier
        if noise.outliers.share:
            # Damped, or two rows that contradict each other would leave and return together.
            now = noise.outliers.inlier(error, noise.variance(group) + variance)
            inlier = np.where(now < 0.01, now, (inlier + 3 * now) / 4)
        trust = Trust(inlier, variance)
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
    trust = Trust(
        *np.where(clear, [found.inlier[:, 0], found.prediction_variance[:, 0]], fitted.trust)
    )
    # Where a node turned is known only afterwards.
    steady = replace(fitted.noise, agility=np.ones_like(fitted.noise.agility))
    rows = joint.rows(path._replace(means=means, covs=covs), steady, trust)
    marginals = smoother.filtered(joint.prior(fitted.noise), rows, joint.move)
    return joint.path(marginals, path.last)


def _against_the_rest(rows: smoother.Rows, marginals: smoother.Marginals) -> tuple[np.ndarray, ...]:
    """Each row's error against what all other rows predict, and the variance of that."""
    jacobian = rows.jacobian[:, 0]
    variance = np.maximum(np.einsum("ri,rij,rj->r", jacobian, marginals.cov, jacobian), 0)
    left = np.maximum(1 - variance * rows.precision[:, 0], 1e-6)
    error = rows.value[:, 0] - (jacobian * marginals.mean).sum(axis=1)
    return error / left, variance / left


def _with_calibration(noise: Noise, guess: Noise, joint: Joint, path: Path) -> Noise:
    """The prior of the scale and the offsets follows the size that they turn out to have."""
    squares = path.last.mean**2 + np.diag(path.last.cov)
    own = squares[joint.own_offsets]
    variances = [squares[joint.scale], squares[joint.offset], own.mean() if len(own) else 1.0]
    if len(own):  # the faster step, which many offsets allow
        known = 1 - np.diag(path.last.cov)[joint.own_offsets] / noise.calibration.own_offset
        energy = (path.last.mean[joint.own_offsets] ** 2).sum() + 0.5 * variances[2]
        variances[2] = energy / (known.sum() + 0.5)
    least = (_LEAST_CALIBRATION * noise.sd[0]) ** 2 * np.array([joint.group.length**-2, 1.0, 1.0])
    is_checked = len(np.unique(joint.group.link)) > joint.positions
    most = np.multiply(guess.calibration, _MOST_CHECKED if is_checked else _MOST_UNCHECKED)
    return replace(noise, calibration=Calibration(*np.clip(np.array(variances), least, most)))


def _with_repeats(
    noise: Noise, group: Group, error: np.ndarray, inlier: np.ndarray, result: smoother.Smoothed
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
    usual, worst = np.sqrt(np.quantile(moves, [0.98, 1.0]))
    return float(max(learning, usual / _USUAL_MOVE, worst / _WORST_MOVE))
