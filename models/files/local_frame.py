"""A flat east-north frame in metres around a point on the Earth."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class LocalFrame:
    """x east and y north, in metres, from an origin in WGS 84 degrees.

    The projection is azimuthal equidistant: within 10 km of the origin it changes a distance by
    less than one part in a million.
    """

    latitude: float
    longitude: float

    @classmethod
    def around(cls, lat: ArrayLike, lon: ArrayLike) -> Self:
        """The frame at the middle of some points, which may lie across the 180th meridian."""
        direction = np.exp(1j * np.radians(np.asarray(lon, float))).mean()
        return cls(float(np.asarray(lat, float).mean()), float(np.degrees(np.angle(direction))))

    def to_local(self, lat: ArrayLike, lon: ArrayLike) -> tuple[Floats, Floats]:
        """Degrees to (x, y) in metres."""
        x, y = self._projection(np.asarray(lon, float).tolist(), np.asarray(lat, float).tolist())
        return np.asarray(x), np.asarray(y)

    def to_geographic(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Metres to (latitude, longitude) in degrees."""
        east, north = np.asarray(x, float).tolist(), np.asarray(y, float).tolist()
        lon, lat = self._projection(east, north, inverse=True)
        return np.asarray(lat), np.asarray(lon)

    @cached_property
    def _projection(self) -> Any:
        from pyproj import Proj

        return Proj(proj="aeqd", lat_0=self.latitude, lon_0=self.longitude, ellps="WGS84")
