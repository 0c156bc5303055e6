"""Polygons and grids in the plane, as tables that compiled code looks points up in."""

import hashlib
from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import shapely
from jaxtyping import Array, Float

from fgraph.errors import ModelError
from fgraph.numerics.precision import in_float64

Edges = Float[np.ndarray, "edges 2 2"]
Points = Float[Array, "*points 2"]

_MOST_BANDS = 256


class Shape(ABC):
    """A weight at each point, constant on each of its pieces. Equal shapes share compiled code.

    Attributes:
        low, high: the corners of the box around it.
        total: the integral of the weight.
        heaviest: the largest weight.
        mean, cov: of a point that is drawn by weight.
    """

    heaviest = 1.0

    def __init__(
        self, box: Any, content: bytes, masses: np.ndarray, centres: np.ndarray, within: np.ndarray
    ) -> None:
        """`masses` and `centres` are the pieces', and `within` is their mean covariance."""
        self.low, self.high = np.reshape(box, (2, 2))
        self._digest = hashlib.sha256(content).digest()
        self.total = float(masses.sum())
        shares = masses / self.total
        self.mean = shares @ centres
        self.cov = within + (centres - self.mean).T * shares @ (centres - self.mean)
        self._cumulative = np.cumsum(shares)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shape) and self._digest == other._digest

    def draw(self, uniforms: Float[Array, "*points 3"]) -> Points:
        cumulative = _constant(self._cumulative)
        piece = jnp.searchsorted(cumulative, (1 - uniforms[..., 0]) * cumulative[-1])
        return self._within(piece, uniforms[..., 1:])

    @partial(jax.jit, static_argnums=0)
    def weight(self, points: Points) -> Float[Array, "*points"]:
        """Under `jit` the tables are part of a factor's code, and not data to copy for each row."""
        return self._looked_up(points)

    @in_float64
    def contains(self, points: np.ndarray) -> np.ndarray:
        weights = jax.lax.map(self.weight, points.reshape(-1, 2), batch_size=4096)
        return np.asarray(weights).reshape(points.shape[:-1]) > 0

    @abstractmethod
    def _looked_up(self, points: Points) -> Float[Array, "*points"]: ...

    @property
    @abstractmethod
    def edges(self) -> Edges:
        """The outline of where the weight is above 0."""

    @abstractmethod
    def _within(self, piece: jax.Array, uniforms: Points) -> Points: ...


class Polygons(Shape):
    """A valid Shapely polygon or several, with a weight of 1. The pieces are triangles."""

    def __init__(self, geometry: Any) -> None:
        self.geometry = geometry
        triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(geometry))
        self._corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
        areas, centres = shapely.area(triangles), self._corners.mean(axis=1)
        spokes = self._corners - centres[:, None]
        within = np.einsum("t,tci,tcj->ij", areas / areas.sum(), spokes, spokes) / 12
        super().__init__(geometry.bounds, geometry.wkb, areas, centres, within)
        # A point is tested only against the edges that reach into its horizontal band.
        count = min(len(self.edges), _MOST_BANDS)
        self._band_height = float(self.high[1] - self.low[1]) / count
        first, last = np.sort(self.edges[:, :, 1] - self.low[1]).T / self._band_height
        bands = [self.edges[(first < k + 1.01) & (last > k - 0.01)] for k in range(count)]
        self._bands = np.zeros((count, max(map(len, bands)), 2, 2))
        for row, band in zip(self._bands, bands, strict=True):
            row[: len(band)] = band

    def __repr__(self) -> str:
        parts = shapely.get_num_geometries(self.geometry)
        return f"{parts:,} polygon{'s' * int(parts > 1)} with {len(self.edges):,} corners"

    @cached_property
    def edges(self) -> Edges:
        rings = shapely.get_rings(shapely.get_parts(self.geometry))
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        return np.stack([corners[:-1], corners[1:]], axis=1)[ring[:-1] == ring[1:]]

    def _looked_up(self, points: Points) -> jax.Array:
        band = jnp.clip((points[..., 1] - self.low[1]) / self._band_height, 0, len(self._bands) - 1)
        return _encloses(_constant(self._bands)[band.astype(int)], points).astype(float)

    def _within(self, piece: jax.Array, uniforms: Points) -> Points:
        shares = jnp.where(uniforms.sum(axis=-1, keepdims=True) > 1, 1 - uniforms, uniforms)
        corners = _constant(self._corners)[piece]
        sides = corners[..., 1:, :] - corners[..., :1, :]
        return corners[..., 0, :] + (shares[..., None] * sides).sum(axis=-2)


class Grid(Shape):
    """`weights[row, column]`, with the first row at the lowest y."""

    def __init__(self, weights: Any, bounds: Any) -> None:
        try:
            cells, box = np.array(weights, float), np.array(bounds, float)
        except (TypeError, ValueError):
            raise ModelError("a grid's weights and bounds must be arrays of numbers") from None
        if cells.ndim != 2:
            raise ModelError(f"a grid's weights need shape (rows, columns), not {cells.shape}")
        if not (np.isfinite(cells).all() and (cells >= 0).all() and cells.any()):
            raise ModelError("a grid's weights must be finite, none below 0 and some above 0")
        if box.shape != (4,) or not (np.isfinite(box).all() and (box[:2] < box[2:]).all()):
            raise ModelError(
                f"a grid's bounds must be xmin,ymin,xmax,ymax with min below max, not {bounds!r}"
            )
        self._cells, self._step = cells, (box[2:] - box[:2]) / cells.shape[::-1]
        self.heaviest = float(cells.max())
        centres = box[:2] + self._step * (np.indices(cells.shape)[::-1].reshape(2, -1).T + 0.5)
        content = np.concatenate([box, cells.shape, cells.ravel()]).tobytes()
        masses = cells.ravel() * self._step.prod()
        super().__init__(box, content, masses, centres, np.diag(self._step**2 / 12))

    def __repr__(self) -> str:
        return "a grid of {:,} x {:,} cells".format(*self._cells.shape)

    @cached_property
    def edges(self) -> Edges:
        filled = np.pad(self._cells > 0, 1)
        corners = np.concatenate([_runs(filled), _runs(filled.T)[..., ::-1]])
        return self.low + self._step * corners

    def _looked_up(self, points: Points) -> jax.Array:
        last = np.array(self._cells.shape[::-1]) - 1
        low, high, step = map(_constant, (self.low, self.high, self._step))
        cell = jnp.clip((points - low) / step, 0, last).astype(int)
        is_on = ((points >= low) & (points <= high)).all(axis=-1)
        return jnp.where(is_on, _constant(self._cells)[cell[..., 1], cell[..., 0]], 0.0)

    def _within(self, piece: jax.Array, uniforms: Points) -> Points:
        row, column = jnp.divmod(piece, self._cells.shape[1])
        cells = jnp.stack([column, row], axis=-1) + uniforms
        return _constant(self.low) + _constant(self._step) * cells


def nearest(edges: Any, point: Float[Array, "2"]) -> Float[Array, "2"]:
    """The point itself if the edges enclose it, and else the nearest on them."""
    start, along = edges[:, 0], edges[:, 1] - edges[:, 0]
    share = ((point - start) * along).sum(axis=1) / jnp.maximum((along**2).sum(axis=1), 1e-300)
    feet = start + jnp.clip(share, 0, 1)[:, None] * along
    foot = feet[((feet - point) ** 2).sum(axis=1).argmin()]
    return jnp.where(_encloses(edges, point), point, foot)


def _constant(array: np.ndarray) -> jax.Array:
    """JAX remembers an array's conversion, and would serve one to float32 again under float64."""
    return jnp.asarray(array.view())


def _encloses(edges: Any, points: Points) -> jax.Array:
    """Whether a ray toward +x crosses an odd number of the edges (*points, edges, 2, 2)."""
    x0, y0, x1, y1 = (edges[..., e, k] - points[..., k, None] for e in (0, 1) for k in (0, 1))
    crosses = ((y0 > 0) != (y1 > 0)) & ((x0 * y1 > x1 * y0) == (y1 > y0))
    return crosses.sum(axis=-1) % 2 == 1


def _runs(filled: np.ndarray) -> np.ndarray:
    """The stretches of border along the rows of a padded mask, as pairs of (column, row)."""
    row, column = np.nonzero(np.diff(np.diff(filled, axis=0), axis=1))
    return np.column_stack([column, row]).reshape(-1, 2, 2)
