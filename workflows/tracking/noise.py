"""How a group's ranges err and how its nodes move: a first guess, and learning from a fit."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from fgraph.models.cleaning import MAD_TO_SD
from fgraph.models.link_noise import RangeNoise
from fgraph.numerics.compiling import quick_jit
from fgraph.numerics.padding import padded
from fgraph.workflows.tracking.log import Group

# As shares of a typical range: the error before calibrating, an offset, and the least noise.
_UNCALIBRATED, _OFFSET, _LEAST_SD = 0.05, 0.01, 1e-5
# The sd, in the same terms, of a calibration that is stated to be perfect.
_PERFECT = 1e-10
_OUTLIER_SHARES = (0.002, 0.6)
# A variance counts this much more squared error than it saw, which keeps a short log's from 0.
_CAUTION = 1.0
# In degrees of freedom: the stretch that sets an agility, and the pull of that toward 1.
_STRETCH, _STEADINESS = 6.0, 2.0
# Without a limit, a track would chase a burst of garbage.
_MOST_AGILITY = 6.0
_EM_STEPS = 4
# Where no link repeats, a node is taken to need this many seconds for a typical range.
_LEAST_CROSSING = 10.0
# The outliers' tail is at least this many sds of the Gaussian.
_LEAST_TAIL = 3.0
_FLAT_VARIANCE = 10.0
# The sd of an unknown velocity, over a typical speed.
SPEED_MARGIN = 1.5


class Outliers(NamedTuple):
    """Their share of the rows, the share of them that is too long, and their median size."""

    share: Any
    upward: Any
    tail: Any

    def densities(self, error: Any, variance: Any) -> tuple[Any, Any]:
        """The weighted densities of an error as an inlier of that variance, and as an outlier."""
        sd, tail = variance**0.5, (self.tail**2 + _LEAST_TAIL**2 * variance) ** 0.5
        noise = RangeNoise(0.0, sd, excess=sd, share=0.0, outliers=self.share, outlier_scale=tail)
        fits, _, strays = noise.densities(error)
        return fits, 2 * strays * ((error > 0) * self.upward + (error <= 0) * (1 - self.upward))

    def inlier(self, error: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The probability that each error is no outlier."""
        fits, strays = map(np.asarray, _densities(self, padded(error), padded(variance)))
        return (fits / (fits + strays))[: len(error)]


_densities = quick_jit(Outliers.densities)


def curvature_variance(distance: Any, across: Any) -> Any:
    """The error of a range's tangent, where its ends have the variance `across` the line."""
    return across**2 / (2 * distance**2 + across)


def flat_variance(distance: Any, variance: Any) -> Any:
    """Across the anchors' plane a range has no derivative, yet its curvature confines a node
    there as a measurement of this variance would."""
    return _FLAT_VARIANCE * distance * variance**0.5


class Calibration(NamedTuple):
    """A figure each for the ranges' scale, their offset, and an anchor's own offset."""

    scale: float
    offset: float
    own_offset: float


@dataclass(frozen=True)
class Noise:
    """Attributes:
    sd, excess: (2,), the noise's sd and mean, for plain rows and for those marked nlos.
    shape: (rows,), each row's sd over the usual one.
    repeats: how many successive rows of a link are worth one independent row.
    density: (movers, dim), of the white acceleration.
    agility: (rows, 2), how many times the level density each end had just before the row.
    speed: the sd of a velocity of which nothing is known.
    calibration: its prior variances.
    """

    sd: np.ndarray
    excess: np.ndarray
    shape: np.ndarray
    outliers: Outliers
    repeats: float
    density: np.ndarray
    agility: np.ndarray
    speed: float
    calibration: Calibration

    def variance(self, group: Group) -> np.ndarray:
        return (self.sd[group.nlos] * self.shape) ** 2

    def elapsed(self, group: Group) -> np.ndarray:
        """(rows, 2), with a gap cut short once a node could be anywhere, which keeps digits."""
        drifting = np.cbrt(3 * group.radius**2 / self.density.max(axis=1))
        longest = np.minimum(drifting, 10 * group.radius / self.speed)
        return np.minimum(group.elapsed, longest[group.ends * group.moving]) * group.moving


def first_guess(group: Group) -> Noise:
    """From how each link's range changes alone. It errs toward more noise and more motion."""
    rows, length = group.by_link, group.length
    link, time, value = group.link[rows], group.time[rows], group.value[rows]
    bends = np.abs(np.diff(value, 2))[link[2:] == link[:-2]]
    jitter = MAD_TO_SD * float(np.median(bends)) / np.sqrt(6) if len(bends) else 0.0
    sd = float(np.hypot(min(jitter, 0.3 * length), _UNCALIBRATED * length))

    steady, lag = ndimage.median_filter(value, 5, mode="nearest"), 1
    speed = length / max(np.ptp(time), _LEAST_CROSSING)
    while (paired := (link[lag:] == link[:-lag])).any():
        change = np.quantile(np.abs(steady[lag:] - steady[:-lag])[paired], 0.9)
        if (took := np.median((time[lag:] - time[:-lag])[paired])) > 0:
            speed = max(change, sd) / took
            if change > 3 * sd:
                break
        lag *= 2
    stated = np.isfinite(group.sd)
    shape = np.where(stated, group.sd / np.median(group.sd[stated]) if stated.any() else 1.0, 1.0)
    return Noise(
        sd=np.array([sd, 2 * sd]),
        excess=np.zeros(2),
        shape=shape,
        outliers=Outliers(share=0.05, upward=0.5, tail=max(length / 2, _LEAST_TAIL * sd)),
        repeats=1.0,
        density=np.full((group.movers, group.dim), speed**3 / (4 * sd)),
        agility=np.ones(group.ends.shape),
        speed=SPEED_MARGIN * speed,
        calibration=Calibration(_UNCALIBRATED**2, *[(_OFFSET * length) ** 2] * 2),
    )


def stated_noise(noise: Noise, group: Group, sigma: float, nlos_mean: float | None) -> Noise:
    """Gaussian rows and no calibration. An error of five sds or so is still an outlier."""
    excess = np.array([0.0, nlos_mean or 0.0])
    return replace(
        noise,
        sd=np.hypot(sigma, excess),
        excess=excess,
        shape=np.hypot(np.nan_to_num(group.sd, nan=sigma), excess[group.nlos])
        / np.hypot(sigma, excess[group.nlos]),
        outliers=Outliers(share=1e-3, upward=0.5, tail=max(group.length, 100 * sigma)),
        repeats=1.0,
        calibration=Calibration(_PERFECT**2, *[(_PERFECT * group.length) ** 2] * 2),
    )


def with_range_noise(
    noise: Noise, group: Group, error: np.ndarray, variance: np.ndarray, *, afresh: bool
) -> Noise:
    """Fit the Gaussian and the outliers to each row's `error` against all the other rows.

    `variance` is that of what those predict. `afresh` starts from the errors' median size,
    since a Gaussian that has swallowed the outliers does not let go of them.
    """
    error, variance, shape, kind = (
        x[group.usable] for x in (error, variance, noise.shape, group.nlos)
    )
    error, sd, excess = error + noise.excess[kind], noise.sd.copy(), noise.excess.copy()
    # Noise far below that variance leaves no trace, and must not be taken for none.
    least = max(_LEAST_SD * group.length, 0.25 * float(np.median(np.sqrt(variance) / shape)))
    least = min(least, _UNCALIBRATED * group.length)
    if afresh:
        own = (sd[kind] * shape) ** 2
        size, say = (
            np.abs(error - excess[kind]) / np.sqrt(own + variance),
            np.mean(own / (own + variance)),
        )
        for label in np.flatnonzero(np.bincount(kind) >= 20):
            sd[label] *= np.clip(MAD_TO_SD * np.median(size[kind == label]), 0.1, 3.0) ** say
    outliers = noise.outliers
    for _ in range(_EM_STEPS):
        sd = np.maximum(sd, least)
        own, centred = (sd[kind] * shape) ** 2, error - excess[kind]
        inlier = outliers.inlier(centred, own + variance)
        weight, stray = inlier * own / (own + variance), 1 - inlier
        count = np.bincount(kind, weight, 2) + 1
        squares = np.bincount(kind, weight * centred**2 / (own + variance), 2) + 1
        sd *= np.sqrt((squares + _CAUTION * (count > 2)) / count)
        if (kind == 0).any():  # or else the offset is the excess
            excess[1] += (weight * centred)[kind == 1].sum() / count[1]
        size = stray @ np.log(np.abs(centred) + sd[0]) + np.log(outliers.tail)
        outliers = Outliers(
            share=float(np.clip((stray.sum() + 0.2) / (len(stray) + 10), *_OUTLIER_SHARES)),
            upward=float(np.clip((stray @ (centred > 0) + 1) / (stray.sum() + 2), 0.1, 0.97)),
            tail=float(np.exp(size / (stray.sum() + 1))),
        )
    return replace(noise, sd=np.maximum(sd, least), excess=excess, outliers=outliers)


def repeats_of(group: Group, scores: np.ndarray, rows_per_fix: float) -> float:
    """The integrated autocorrelation of a link's residuals, over the rows that a fix averages."""
    series = scores[group.by_link]
    links = 1 + np.count_nonzero(np.diff(group.link[group.by_link]))
    length = fft.next_fast_len(2 * len(series))
    products = fft.irfft(np.abs(fft.rfft(series, length)) ** 2, length)[: len(series)]
    lags = products[1 : 2 + int(rows_per_fix / links)] / (products[0] or 1.0)
    clear = np.logical_and.accumulate(lags > 0.02 + 3 / np.sqrt(len(series)))
    return float(1 + 2 * lags[clear].sum())


def with_process_noise(
    noise: Noise, guess: Noise, group: Group, energy: np.ndarray, freedom: np.ndarray
) -> Noise:
    """The fixed-point step of Fellner and Schall toward the most likely densities.

    A node has one density for the level axes and one for its height. The same step over a short
    stretch of the log gives the agility there.
    """
    density, agility = noise.density.copy(), noise.agility.copy()
    # An axis drives both a position and a velocity.
    energy, freedom = (x.reshape(len(x), 2, -1, group.dim).sum(axis=1) for x in (energy, freedom))
    freedom = np.maximum(freedom, 0)
    for node in range(group.movers):
        at = np.nonzero(group.ends == node)
        used, free = energy[at][:, :2].sum(axis=1) * agility[at], freedom[at][:, :2].sum(axis=1)
        ratio = _ratio(used.sum(), free.sum())
        density[node, :2] *= ratio
        density[node, 2:] *= _ratio(energy[at][:, 2:].sum(), freedom[at][:, 2:].sum())
        spent, reached = (np.append(0.0, np.cumsum(each)) for each in (used, free))
        low = np.searchsorted(reached, reached[:-1] - _STRETCH / 2)
        high = np.searchsorted(reached, reached[1:] + _STRETCH / 2, side="right") - 1
        local = (spent[high] - spent[low]) / ratio + _STEADINESS
        agility[at] = local / (reached[high] - reached[low] + _STEADINESS)
    # A log that says next to nothing about the motion is no reason to exceed the guess.
    most = guess.density * (1e2 if freedom.sum() > _STRETCH * group.movers else 1.0)
    density = np.clip(density, 1e-8 * guess.density, most)
    return replace(noise, density=density, agility=np.minimum(agility, _MOST_AGILITY))


def _ratio(energy: float, freedom: float) -> float:
    return float((energy + _CAUTION + 0.1) / (freedom + 0.1)) ** 1.2
