"""A group's joint state, and its ranges as linear measurements of that state.

A range reads `(1 + scale) * distance + offset`, plus an offset of the anchor's own. The state
holds each mover's position times `1 + scale`. With plain positions, a larger scale would make a
smaller track that seems to accelerate less, and the estimate would drift that way.
"""

from typing import NamedTuple

import numpy as np

from fgraph.inference.memory import require_memory
from fgraph.workflows.tracking.kalman import Marginals, Rows, chunk_length
from fgraph.workflows.tracking.log import Group
from fgraph.workflows.tracking.noise import Noise
from fgraph.workflows.tracking.search import FLAT_VARIANCE

_MOST_OWN_OFFSETS = 32
# Anchors are flat if they are nearer their plane than this share of a typical range.
_FLAT = 0.1


class Path(NamedTuple):
    """Attributes:
    means, covs, velocity: of both ends of each row; (rows, 2, dim) and (rows, 2, dim, dim).
    last: the whole state after the last row, which has the calibration and the rough anchors.
    """

    means: np.ndarray
    covs: np.ndarray
    velocity: np.ndarray
    last: tuple[np.ndarray, np.ndarray]


class Trust(NamedTuple):
    """How each row counts.

    Attributes:
        inlier: the probability that it is no outlier.
        doubt: the variance of what the other rows predict for it.
    """

    inlier: np.ndarray
    doubt: np.ndarray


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
        rows = len(group.time)
        held = 3 * rows * self._columns.shape[1] ** 2 + rows * self.size**2 // chunk_length(
            self.size
        )
        require_memory("track", 8 * held, "Track a part of the log, or fewer nodes at once")

    def prior(self, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        group, free = self.group, self.entries[: self._free]
        mean, variance = np.zeros(self.size), np.full(self.size, noise.calibration[2])
        mean[free] = group.places[: self._free]
        variance[free] = np.maximum(group.spread[: self._free, None], 1e-9 * group.length) ** 2
        variance[self.positions : 2 * self.positions] = noise.speed**2
        variance[[self.scale, self.offset]] = noise.calibration[:2]
        mixing = np.eye(self.size)
        mixing[: self.positions, self.scale] = mean[: self.positions]
        return mean, mixing * variance @ mixing.T

    def unknown_path(self) -> Path:
        """What is known before any range, with the calibration taken as perfect."""
        group, free = self.group, self.entries[: self._free]
        mean, variance = np.zeros((2, self.size))
        mean[free], variance[free] = (
            group.places[: self._free],
            group.spread[: self._free, None] ** 2,
        )
        means = group.places[group.ends]
        covs = group.spread[group.ends][..., None, None] ** 2 * np.eye(group.dim)
        return Path(means, covs, np.zeros_like(means), (mean, np.diag(variance)))

    def uncalibrated(self, path: Path) -> Path:
        return path._replace(
            last=(path.last[0] * (np.arange(self.size) < self.scale), path.last[1])
        )

    def path(
        self, marginals: Marginals, last: tuple[np.ndarray, np.ndarray], near: Path | None = None
    ) -> Path:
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
            reach = np.linalg.norm(step, axis=2, keepdims=True) / (0.3 * group.length)
            means = near.means + step / np.maximum(reach, 1.0)
        velocity = np.zeros_like(means)
        velocity[:, : self._moved_ends] = marginals.velocity.reshape(len(means), -1, dim)
        return Path(means, covs, velocity * (group.moving / scale)[..., None], last)

    def offsets(self, path: Path, noise: Noise) -> np.ndarray:
        """(rows,), all that is added to the scaled distance."""
        state = path.last[0]
        own = state[self._columns[:, -1]] * self._has_own
        return state[self.offset] + own + noise.excess[self.group.nlos]

    def errors(self, path: Path, noise: Noise) -> np.ndarray:
        """(rows,), measured less expected; 0 for a row that was set aside."""
        expected = (1 + path.last[0][self.scale]) * self._distances(path) + self.offsets(
            path, noise
        )
        return np.nan_to_num(self.group.value - expected)

    def rows(self, path: Path, noise: Noise, trust: Trust) -> Rows:
        """The tangents at `path`."""
        group, distance, state = self.group, self._distances(path), path.last[0]
        direction = (path.means[:, 0] - path.means[:, 1]) / distance[:, None]
        scale, outward = 1 + state[self.scale], direction[:, None] * [[1], [-1]]
        by_end = outward * np.where(group.moving, 1.0, scale * self._unknown)[..., None]
        by_scale = distance - ((outward * path.means).sum(axis=2) * group.moving).sum(axis=1)
        parts = [by_end.reshape(len(distance), -1), by_scale, np.ones_like(distance), self._has_own]
        slopes = np.column_stack(parts)
        places = path.means * np.where(group.moving, scale, 1.0)[..., None]
        at = np.column_stack([places.reshape(len(distance), -1), state[self._columns[:, -3:]]])
        target = self.errors(path, noise) + (slopes * at).sum(axis=1)

        variance, spread = noise.variance(group), path.covs.sum(axis=1)
        across = spread.trace(0, 1, 2) - np.einsum("ri,rij,rj->r", direction, spread, direction)
        # Limited, or a wide belief would discount the very ranges that narrow it.
        curvature = np.minimum(across**2 / (2 * distance**2 + across), 4 * variance)
        # This scales the row's gain, and not just its weight, by the chance that it is sound.
        hedge = (1 - trust.inlier) * trust.doubt
        precision = trust.inlier * group.usable / (noise.repeats * variance + curvature + hedge)
        measurements = [(slopes, target, precision)]
        if self.normal.any():
            held = np.zeros_like(slopes)
            held[:, : group.dim], held[:, -3] = self.normal, -path.means[:, 0] @ self.normal
            slack = FLAT_VARIANCE * noise.repeats * (distance * np.sqrt(variance) + variance)
            measurements.append((held, (held * at).sum(axis=1), group.usable / slack))

        movers = (group.ends * group.moving)[:, : self._moved_ends]
        elapsed = np.repeat(noise.elapsed(group)[:, : self._moved_ends], group.dim, axis=1)
        moved, density = (x[movers].reshape(elapsed.shape) for x in (self.entries, noise.density))
        level = np.arange(density.shape[1]) % group.dim < 2
        density[:, level] *= np.repeat(noise.agility[:, : self._moved_ends], 2, axis=1)
        stacked = (np.stack(each, axis=1) for each in zip(*measurements, strict=True))
        return Rows(moved, elapsed, density * scale**2, self._columns, *stacked)

    def _distances(self, path: Path) -> np.ndarray:
        squared = ((path.means[:, 0] - path.means[:, 1]) ** 2).sum(axis=1) + self.group.rise**2
        return np.sqrt(squared + (1e-9 * self.group.length) ** 2)
