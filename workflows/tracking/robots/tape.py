"""A Kalman filter whose state grows, with a record of its steps for smoothing.

The smoother is the Bryson-Frazier form of `inference.filtering.smoother`. This one is NumPy, since
nodes and links join the state as they are met, and each new size would compile anew.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dger

_GROWTH = 16


class Step(NamedTuple):
    """`state[entries]` was multiplied by `matrix`. `label` tells of the noise that was added."""

    entries: slice
    matrix: np.ndarray
    label: Any


class Update(NamedTuple):
    columns: np.ndarray
    jacobian: np.ndarray
    gain: np.ndarray
    innovation: float
    variance: float
    label: Any


@dataclass(slots=True)
class Mark:
    """A belief about some entries. `smooth` fills in `smoothed`, and needs `cross` for that."""

    mean: np.ndarray
    cov: np.ndarray
    cross: np.ndarray | None = None
    smoothed: tuple[np.ndarray, np.ndarray] | None = None


class Score(NamedTuple):
    """The gradient and minus the Hessian of the log likelihood, by a noise that was added."""

    label: Any
    gradient: Any
    information: Any


class Tape:
    def __init__(self, is_recording: bool) -> None:
        self.mean, self.cov, self._used = np.zeros(0), np.zeros((0, 0)), 0
        self.record: list[Step | Update | Mark] | None = [] if is_recording else None

    def add(self, mean: np.ndarray, sd: np.ndarray) -> int:
        """Append independent entries, and return the place of the first."""
        start, self._used = self._used, self._used + len(mean)
        if self._used > len(self.mean):
            self.mean, self.cov = np.pad(self.mean, (0, _GROWTH)), np.pad(self.cov, (0, _GROWTH))
        own = slice(start, self._used)
        self.mean[own], self.cov[own, own] = mean, np.diag(sd**2)
        return start

    def step(self, entries: slice, matrix: np.ndarray, noise: Any, label: Any = None) -> None:
        """Move the covariance. The caller moves the mean."""
        _transform(self.cov, entries, matrix, noise)
        if self.record is not None:
            self.record.append(Step(entries, matrix, label))

    def update(
        self,
        columns: np.ndarray,
        jacobian: np.ndarray,
        cross: np.ndarray,
        innovation: float,
        variance: float,
        label: Any,
    ) -> None:
        """`cross` is the reading's covariance with the state."""
        gain = cross / variance
        self.mean += gain * innovation
        dger(-1.0, gain, cross, a=self.cov.T, overwrite_a=True)
        if self.record is not None:
            self.record.append(Update(columns, jacobian, gain, innovation, variance, label))

    def mark(self, entries: slice) -> Mark:
        mark = Mark(self.mean[entries].copy(), self.cov[entries, entries].copy())
        if self.record is not None:
            mark.cross = self.cov[entries].copy()
            self.record.append(mark)
        return mark

    def forget_before(self, marks: list[Mark]) -> None:
        """Drop the steps that smoothing these marks does not need."""
        record, wanted = self.record or [], set(map(id, marks))
        del record[: next((k for k, x in enumerate(record) if id(x) in wanted), len(record))]

    def smooth(self) -> list[Score]:
        """Smooth the marks, and score each labelled noise."""
        gradient, information = np.zeros(len(self.mean)), np.zeros(self.cov.shape)
        scores = []
        for each in reversed(self.record or ()):
            if isinstance(each, Step):
                own = each.entries
                if each.label is not None:
                    scores.append(
                        Score(each.label, gradient[own].copy(), information[own, own].copy())
                    )
                gradient[own] = gradient[own] @ each.matrix
                _transform(information, own, each.matrix.T, 0.0)
                continue
            spanned = each.gain if isinstance(each, Update) else each.cross
            assert spanned is not None
            if (size := spanned.shape[-1]) < len(gradient):  # the rest had not joined yet
                gradient, information = gradient[:size], information[:size, :size].copy()
            pushed = spanned @ information
            if isinstance(each, Mark):
                each.smoothed = each.mean + spanned @ gradient, each.cov - pushed @ spanned.T
                continue
            surprise = each.innovation / each.variance - each.gain @ gradient
            precision = 1 / each.variance + each.gain @ pushed
            scores.append(Score(each.label, surprise, precision))
            jacobian = np.zeros(size)
            jacobian[each.columns] = each.jacobian
            gradient += surprise * jacobian
            pushed -= precision / 2 * jacobian
            dger(-1.0, jacobian, pushed, a=information.T, overwrite_a=True)
            dger(-1.0, pushed, jacobian, a=information.T, overwrite_a=True)
        return scores


def _transform(square: np.ndarray, entries: slice, matrix: np.ndarray, added: Any) -> None:
    rows = matrix @ square[entries]
    rows[:, entries] = rows[:, entries] @ matrix.T + added
    square[entries], square[:, entries] = rows, rows.T
