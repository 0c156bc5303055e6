"""Following one node by signal strengths, with a grid over the site in place of a Gaussian.

Each receiver is a hill in the likelihood. A Kalman filter that ends up behind one stays there.
"""

from collections.abc import Iterator
from functools import partial
from itertools import compress

import jax
import numpy as np
import shapely

from fgraph.inference.filtering.kalman import Gaussian
from fgraph.inference.filtering.scans import taken
from fgraph.models.scene import span_of
from fgraph.numerics.compiling import quick_jit
from fgraph.workflows.results.regions import gaussian_radius
from fgraph.workflows.tracking.filter import FOUND, HEALTH_ROWS, LOST, Standing, Trace
from fgraph.workflows.tracking.group import Group
from fgraph.workflows.tracking.joint import Link, Model, Rows, Site, end_positions, misfit
from fgraph.workflows.tracking.noise import Noise

_CELLS, _MOST_KEPT = 48, 4096
# As shares of the anchors' span: how far the site reaches beyond them, unless an area is stated,
# and the length from which a region says nothing.
_MARGIN, _WIDEST = 0.08, 0.8
# The belief spreads once the node may have moved this share of a cell.
_STEP = 0.7
_DEGREES = 8.0


class PointMass:
    """As `Follower`, for a group that `is_rough`."""

    def __init__(self, group: Group, noise: Noise) -> None:
        self.group, self.noise = group, noise
        anchors = group.scene.positions
        margin = _MARGIN * span_of(anchors) * np.array([[-1.0], [1.0]])
        corners = np.array([np.nanmin(anchors, axis=0), np.nanmax(anchors, axis=0)]) + margin
        if group.walls is not None:
            corners = np.array([group.walls.min(axis=(0, 1)), group.walls.max(axis=(0, 1))])
        self._cell = np.diff(corners, axis=0)[0] / _CELLS
        steps = np.indices((_CELLS, _CELLS)).reshape(2, -1).T + 0.5
        self._places = corners[0] + steps * self._cell
        x, y = self._places.T
        self._powers = np.stack([x, y, x * x, x * y, x * y, y * y])
        self._inside = np.ones(len(steps))
        if group.walls is not None:
            area = shapely.build_area(shapely.multilinestrings(group.walls))
            self._inside = shapely.dwithin(area, shapely.points(self._places), self._cell.max() / 2)
        start = np.maximum(group.spread[0], self._cell.max())
        gaps = np.nan_to_num(self._places - anchors[0]) / start
        self._weights = self._inside * (np.exp(-(gaps**2).sum(axis=1) / 2) + 1e-12)
        self._weights /= self._weights.sum()
        self._spread_at, self._health = np.nan, 1.0
        self._heard = np.full(len(group.links), -np.inf)

    @property
    def state(self) -> Gaussian:
        return self.group.prior(self.noise)

    def recalibrate(self) -> None:
        """It always reads by the calibration of `noise`."""

    def feed(self, rows: Rows) -> Trace:
        count, local = len(rows.time), self.state.mean[self.group.site.links.columns]
        moments, (inlier, health) = np.empty((2, count, 6)), np.empty((2, count))
        for row, (before, inlier[row]) in enumerate(self._filtered(rows)):
            moments[:, row] = self._powers @ before, self._powers @ self._weights
            health[row] = self._health
        local = np.tile(local[rows.link], (2, 1, 1))
        local[..., :2], covs = moments[..., :2], self._covs(moments[1])
        stage, none = stage_of(self.group, covs), np.zeros((count, 1, 2))
        standing = Standing(stage, health[:, None], none, none, 0 * stage)
        return Trace(local[0], local[1], covs[:, None], standing, inlier)

    def smoothed(self, rows: Rows) -> Gaussian:
        """Each row's position given all rows: this filter times one that runs against time."""
        count, back = len(rows.time), slice(None, None, -1)
        is_kept = np.isin(np.arange(count), np.linspace(0, count - 1, _MOST_KEPT).astype(int))
        kept = [self._weights for _ in compress(self._filtered(rows), is_kept)]
        later = PointMass(self.group.without_starts(), self.noise)
        told = compress(later._filtered(taken(rows._replace(time=-rows.time), back)), is_kept[back])
        products = (own * other for own, (other, _) in zip(kept[back], told, strict=True))
        found = np.array([self._powers @ each / each.sum() for each in products])[back]
        moments = [np.interp(rows.time, rows.time[is_kept], each) for each in found.T]
        return Gaussian(np.column_stack(moments[:2]), self._covs(np.column_stack(moments)))

    def _covs(self, moments: np.ndarray) -> np.ndarray:
        squares, means = moments[:, 2:].reshape(-1, 2, 2), moments[:, :2]
        return squares - means[:, :, None] * means[:, None] + np.diag(self._cell**2 / 12)

    def _filtered(self, rows: Rows) -> Iterator[tuple[np.ndarray, float]]:
        """Takes each row, and gives the weights before it and the chance that it is no outlier."""
        group, white = self.group, self.noise.variance(rows.link, rows.sd, rows.nlos)
        shared = self.state.mean[group.site.links.columns[:, group.model.shared]]
        expected = np.asarray(_readings(group.model, group.site, self._places, shared))
        for time, link, value, variance in zip(*rows[:3], white, strict=True):
            self._spread(time)
            before, errors = self._weights, value - expected[link]
            yield before, 1.0 if np.isnan(value) else self._update(time, link, errors, variance)

    def _spread(self, time: float) -> None:
        noise = self.noise
        sd = noise.acceleration[0] * noise.pace[0] * np.sqrt(time - self._spread_at) / self._cell
        if sd.max() > _STEP:
            from scipy import ndimage  # slow to import

            grid = self._weights.reshape(_CELLS, _CELLS)
            spread = ndimage.gaussian_filter(grid, np.minimum(sd, _CELLS)).ravel() + 1e-12
            self._weights = spread * self._inside / (spread @ self._inside)
        if not sd.max() <= _STEP:
            self._spread_at = time

    def _update(self, time: float, link: int, errors: np.ndarray, white: float) -> float:
        noise, elapsed = self.noise, time - self._heard[link]
        slow = (noise.swing[link] * noise.slow) ** 2
        # A link's rows share its slow error, so each tells only its part.
        repeats = 1 / np.tanh(elapsed * (1 / noise.memory + noise.speed / noise.reach) / 2 + 1e-3)
        share = (white + slow) / (white + slow * repeats)
        mean = errors @ self._weights
        variance = white + slow + errors**2 @ self._weights - mean**2
        inlier = float(noise.outliers.inlier(mean, variance, noise.outliers.share))
        costs = np.log1p(errors**2 / (_DEGREES * (white + slow))) * (_DEGREES + 1) / 2
        weights = self._weights * np.exp(share * (costs.min() - costs))
        self._weights = weights / weights.sum()
        self._heard[link] = time
        self._health += (inlier - self._health) / HEALTH_ROWS
        return inlier


def stage_of(group: Group, covs: np.ndarray) -> np.ndarray:
    width = 2 * gaussian_radius(2) * np.linalg.eigvalsh(covs)[:, -1:] ** 0.5
    return np.where(width > _WIDEST * span_of(group.scene.positions), LOST, FOUND)


@partial(quick_jit, static_argnums=0)
def _readings(model: Model, site: Site, places: jax.Array, shared: jax.Array) -> jax.Array:
    """(links, places)."""

    def reads(link: Link, own: jax.Array, place: jax.Array) -> jax.Array:
        return -misfit(model, link, 0 * own[0], end_positions(link, place[None]), own)

    return jax.vmap(jax.vmap(reads, (None, None, 0)), (0, 0, None))(site.links, shared, places)
