"""A robot's odometry, summed up, and the arcs that it drives."""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fgraph.models.poses import unicycle
from fgraph.spaces import compose
from fgraph.workflows.tracking.robots.events import Drive

# In seconds: rates are averaged over twice this, since a row's own noise tells no delay.
_HALF_WINDOW = 0.2
_ROWS_KEPT = 4096


class Reading(NamedTuple):
    """The totals as they were `delay` ago, and their rates then. `busy` is the time in motion."""

    length: float = 0.0
    angle: float = 0.0
    busy: float = 0.0
    speed: float = 0.0
    turn_rate: float = 0.0
    delay: float = 0.0


class Odometer:
    """Before its first row a robot stands still, and its latest row holds."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self._rows: list[tuple[float, float, float, float, float]] = []

    def add(self, row: Drive) -> None:
        self._rows.append((*self.totals(row.time), row.speed, row.turn_rate))
        self.times.append(row.time)
        if len(self.times) > 2 * _ROWS_KEPT:
            del self.times[:_ROWS_KEPT], self._rows[:_ROWS_KEPT]

    def totals(self, time: float) -> tuple[float, float, float]:
        if (place := bisect_right(self.times, time) - 1) < 0:
            return self._rows[0][:3] if self._rows else (0.0, 0.0, 0.0)
        (length, angle, busy, speed, rate), dt = self._rows[place], time - self.times[place]
        return length + speed * dt, angle + rate * dt, busy + dt * bool(speed or rate)

    def read(self, time: float, delay: float) -> Reading:
        then, span = time - delay, 2 * _HALF_WINDOW
        early, late = self.totals(then - _HALF_WINDOW), self.totals(then + _HALF_WINDOW)
        rates = (late[0] - early[0]) / span, (late[1] - early[1]) / span
        return Reading(*self.totals(then), *rates, delay)


def driven(
    pose: Float[np.ndarray, "*rows 3"], cov: Float[np.ndarray, "*rows 3 3"], arc: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """After an arc (..., 4): its length and angle, and the variances of position and heading."""
    moved, cov = carried(pose, cov, unicycle(arc[..., 0], arc[..., 1], 1.0))
    return moved, cov + arc[..., [2, 2, 3], None] * np.eye(3)


def carried(pose: np.ndarray, cov: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """After an exact step in the pose's own axes. Headings are not wrapped."""
    moved = compose(pose, step)
    moved[..., 2] = pose[..., 2] + step[..., 2]
    jacobian = np.zeros(cov.shape) + np.eye(3)
    jacobian[..., :2, 2] = (moved - pose)[..., [1, 0]] * [-1, 1]
    return moved, jacobian @ cov @ jacobian.mT
