"""The size and place of a network, which set the scale of every default prior."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from fgraph.models.earth import solved_positions
from fgraph.models.log import Log


@dataclass(frozen=True)
class Scene:
    """A first idea of a network, before any inference.

    Attributes:
        positions: the nodes' given positions, without the height if that is stated.
        heights: each node's height if the height is stated.
        centre, radius: roughly where the network is.
        length: of a typical link.
        guess: first values of the measurement's own unknowns, such as a channel's power.
    """

    positions: Float[np.ndarray, "nodes dim"]
    heights: Float[np.ndarray, " nodes"] | None
    centre: Float[np.ndarray, " dim"]
    radius: float
    length: float
    guess: dict[str, float]

    @property
    def dim(self) -> int:
        return self.positions.shape[1]

    @property
    def anchors(self) -> int:
        """How many nodes have a given position."""
        return int(np.isfinite(self.positions[:, 0]).sum())

    def rise(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """How much higher the nodes `a` are than `b`; one 0 for all if no height is stated."""
        return np.zeros(()) if self.heights is None else self.heights[a] - self.heights[b]


def places_of(log: Log, height: float | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The `positions` and `heights` of a scene."""
    if height is None:
        return solved_positions(log, None), None
    given = log.positions[:, 2] if log.dim == 3 else 0.0
    heights = np.where(np.isfinite(log.sd), given, height)
    if log.partial is not None and log.dim == 3:
        heights = np.where(np.isfinite(log.partial.sd[:, 2]), log.partial.value[:, 2], heights)
    return log.positions[:, :2], heights


def box_of(positions: Float[np.ndarray, "nodes dim"]) -> Float[np.ndarray, "2 dim"]:
    """The corners of the box around the coordinates that are given; 0 on an axis with none."""
    return np.nan_to_num([np.fmin.reduce(positions), np.fmax.reduce(positions)])


def span_of(positions: Float[np.ndarray, "nodes dim"]) -> float:
    """The diagonal of the box around the positions that are given."""
    return float(np.linalg.norm(np.ptp(box_of(positions), axis=0)))
