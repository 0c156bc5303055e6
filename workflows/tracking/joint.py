"""A group's joint state, and its ranges as linear measurements of that state.

A range reads `(1 + scale) * distance + offset`, plus an offset of the anchor's own. The state
holds each mover's position times `1 + scale`. With plain positions, a larger scale would make a
smaller track that seems to accelerate less, and the estimate would drift that way.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from fgraph.inference.filtering.kalman import Gaussian
from fgraph.inference.filtering.smoother import Marginals, Move, Rows, chunk_length
from fgraph.inference.memory import require_memory
from fgraph.models.measurements import slant_distance
from fgraph.models.motion import acceleration_noise, coast
from fgraph.numerics.compiling import quick_jit
from fgraph.numerics.padding import padded
from fgraph.workflows.tracking.log import Group
from fgraph.workflows.tracking.noise import Noise, curvature_variance, flat_variance

_MOST_OWN_OFFSETS = 32
# Anchors are flat if they are nearer their plane than this share of a typical range.
_FLAT = 0.1
# As shares of a typical range: how far a tangent is trusted, and a length that counts as none.
_REACH, _TINY = 0.3, 1e-9

_slant_distances = quick_jit(slant_distance.function)


@cache
def _coasting(positions: int) -> Move:
    return lambda state, elapsed: coast(state, elapsed[:positions])


class Path(NamedTuple):
    """Attributes:
    means, covs, velocity: of both ends of each row; (rows, 2, dim) and (rows, 2, dim, dim).
    last: the whole state after the last row, which has the calibration and the rough anchors.
    """

    means: np.ndarray
    covs: np.ndarray
    velocity: np.ndarray
    last: Gaussian


class Trust(NamedTuple):
    """How each row counts.

    Attributes:
        inlier: the probability that it is no outlier.
        prediction_variance: the variance of what the other rows predict for it.
    """

    inlier: np.ndarray
    prediction_variance: np.ndarray


class Joint:
    """Attributes:
    positions: how many entries the movers' positions take. Their velocities follow.
    entries: (nodes, dim), each node's position in the state; 0 for an exact anchor.
    scale, offset, own_offsets: the calibration's entries.
    normal: of the anchors' plane if they lie near it, and else 0.
    """

    def __init__(self, group: Group) -> None:
        self.group, dim, count = group, group.dim, len(group.nodes)
        self.positions, self._free = group.movers * dim, group.movers + group.rough
        self.move = _coasting(self.positions)
        entries = np.arange(self._free * dim).reshape(-1, dim)
        entries[group.movers :] += self.positions
        self.entries = np.pad(entries, [(0, count - self._free), (0, 0)])
        self.scale = self.positions + self._free * dim
        self.offset, anchors = self.scale + 1, count - group.movers
        self.own_offsets = self.offset + 1 + np.arange(anchors * (anchors <= _MOST_OWN_OFFSETS))
        # Spare entries let groups that hear a few anchors more or less share compiled code.
        self.size = self.offset + 1 + -(-len(self.own_offsets) // 4) * 4
        self.normal = group.plane[1] * (group.plane[2] < _FLAT * group.length)

        self._has_own = ~group.moving[:, 1] & bool(len(self.own_offsets))
        own = (self.offset + 1 + group.ends[:, 1] - group.movers) * self._has_own
        calibration = np.broadcast_arrays(self.scale, self.offset, own)
        self._columns = np.column_stack([*self.entries[group.ends].swapaxes(0, 1), *calibration])
        self._unknown = group.ends < self._free
        self._moved_ends = 1 if group.movers == 1 else 2
        each_row = 3 * self._columns.shape[1] ** 2 + self.size**2 / chunk_length(self.size)
        held = int(len(group.time) * each_row)
        require_memory("track", 8 * held, "Track a part of the log, or fewer nodes at once")

    def prior(self, noise: Noise) -> Gaussian:
        group, free = self.group, self.entries[: self._free]
        mean, variance = np.zeros(self.size), np.full(self.size, noise.calibration.own_offset)
        mean[free] = group.places[: self._free]
        variance[free] = np.maximum(group.spread[: self._free, None], _TINY * group.length) ** 2
        variance[self.positions : 2 * self.positions] = noise.speed**2
        variance[[self.scale, self.offset]] = noise.calibration.scale, noise.calibration.offset
        mixing = np.eye(self.size)
        mixing[: self.positions, self.scale] = mean[: self.positions]
        return Gaussian(mean, mixing * variance @ mixing.T)

    def unknown_path(self) -> Path:
        """What is known before any range, with the calibration taken as perfect."""
        group, free = self.group, self.entries[: self._free]
        mean, variance = np.zeros((2, self.size))
        mean[free] = group.places[: self._free]
        variance[free] = group.spread[: self._free, None] ** 2
        means = group.places[group.ends]
        covs = group.spread[group.ends][..., None, None] ** 2 * np.eye(group.dim)
        return Path(means, covs, np.zeros_like(means), Gaussian(mean, np.diag(variance)))

    def uncalibrated(self, path: Path) -> Path:
        mean = path.last.mean * (np.arange(self.size) < self.scale)
        return path._replace(last=path.last._replace(mean=mean))

    def path(self, marginals: Marginals, last: Gaussian, near: Path | None = None) -> Path:
        """With `near`, no position goes farther from it than a tangent can be trusted."""
        group, dim = self.group, self.group.dim
        scale = 1 + marginals.mean[:, -3, None] * group.moving
        means = marginals.mean[:, : 2 * dim].reshape(-1, 2, dim) / scale[..., None]
        covs = np.zeros((*means.shape, dim))
        for end, own in enumerate((np.s_[:dim], np.s_[dim : 2 * dim])):
            lever = (means[:, end] * group.moving[:, end, None])[..., None]
            shared = lever * (
                marginals.cov[:, -3:-2, own] - marginals.cov[:, -3:-2, -3:-2] * lever.mT / 2
            )
            covs[:, end] = marginals.cov[:, own, own] - shared - shared.mT
        covs *= (self._unknown / scale**2)[..., None, None]
        means = np.where(self._unknown[..., None], means, group.places[group.ends])
        if near is not None:
            step = means - near.means
            reach = np.linalg.norm(step, axis=2, keepdims=True) / (_REACH * group.length)
            means = near.means + step / np.maximum(reach, 1.0)
        velocity = np.zeros_like(means)
        velocity[:, : self._moved_ends] = marginals.driven.reshape(len(means), 2, -1, dim)[:, 1]
        return Path(means, covs, velocity * (group.moving / scale)[..., None], last)

    def offsets(self, path: Path, noise: Noise) -> np.ndarray:
        """(rows,), all that is added to the scaled distance."""
        state = path.last.mean
        own = state[self._columns[:, -1]] * self._has_own
        return state[self.offset] + own + noise.excess[self.group.nlos]

    def errors(self, path: Path, noise: Noise) -> np.ndarray:
        """(rows,), measured less expected; 0 for a row that was set aside."""
        scaled = (1 + path.last.mean[self.scale]) * self._distances(path)
        return np.nan_to_num(self.group.value - scaled - self.offsets(path, noise))

    def rows(self, path: Path, noise: Noise, trust: Trust) -> Rows:
        """The tangents at `path`."""
        group, distance, state = self.group, self._distances(path), path.last.mean
        direction = (path.means[:, 0] - path.means[:, 1]) / distance[:, None]
        scale, outward = 1 + state[self.scale], direction[:, None] * [[1], [-1]]
        by_end = outward * np.where(group.moving, 1.0, scale * self._unknown)[..., None]
        by_scale = distance - ((outward * path.means).sum(axis=2) * group.moving).sum(axis=1)
        parts = [by_end.reshape(len(distance), -1), by_scale, np.ones_like(distance), self._has_own]
        jacobian = np.column_stack(parts)
        places = path.means * np.where(group.moving, scale, 1.0)[..., None]
        at = np.column_stack([places.reshape(len(distance), -1), state[self._columns[:, -3:]]])
        value = self.errors(path, noise) + (jacobian * at).sum(axis=1)

        variance, spread = noise.variance(group), path.covs.sum(axis=1)
        across = spread.trace(0, 1, 2) - np.einsum("ri,rij,rj->r", direction, spread, direction)
        # Limited, or a wide belief would discount the very ranges that narrow it.
        curvature = np.minimum(curvature_variance(distance, across), 4 * variance)
        # This scales the row's gain, and not just its weight, by the chance that it is sound.
        hedge = (1 - trust.inlier) * trust.prediction_variance
        precision = trust.inlier * group.usable / (noise.repeats * variance + curvature + hedge)
        measurements = [(jacobian, value, precision)]
        if self.normal.any():
            held = np.zeros_like(jacobian)
            held[:, : group.dim], held[:, -3] = self.normal, -path.means[:, 0] @ self.normal
            slack = noise.repeats * flat_variance(distance + np.sqrt(variance), variance)
            measurements.append((held, (held * at).sum(axis=1), group.usable / slack))

        movers = (group.ends * group.moving)[:, : self._moved_ends]
        elapsed = np.repeat(noise.elapsed(group)[:, : self._moved_ends], group.dim, axis=1)
        moved, density = (x[movers].reshape(elapsed.shape) for x in (self.entries, noise.density))
        level = np.arange(density.shape[1]) % group.dim < 2
        density[:, level] *= np.repeat(noise.agility[:, : self._moved_ends], 2, axis=1)
        stacked = (np.stack(each, axis=1) for each in zip(*measurements, strict=True))
        driven = np.hstack([moved, moved + self.positions])
        process_noise = acceleration_noise(density * scale**2, elapsed)
        return Rows(driven, np.tile(elapsed, 2), process_noise, self._columns, *stacked)

    def _distances(self, path: Path) -> np.ndarray:
        rise = np.hypot(self.group.rise, _TINY * self.group.length)
        distances = _slant_distances(*map(padded, (path.means[:, 0], path.means[:, 1], rise)))
        return np.asarray(distances)[: len(rise)]
