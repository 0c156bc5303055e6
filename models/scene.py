"""The size and place of a network, which set the scale of every default prior."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fgraph.models.assumptions import Assumptions
from fgraph.models.cleaning import Links

if TYPE_CHECKING:
    from fgraph.models.network import Network

USUAL_EXPONENT = 2.5


@dataclass(frozen=True)
class Scene:
    """Attributes:
    positions: the nodes' given positions, without the height if that is stated.
    heights: each node's height if the height is stated.
    centre, radius: roughly where the network is.
    length: of a typical link.
    power: for RSS, a guess at the strength at distance 1.
    """

    positions: np.ndarray
    heights: np.ndarray | None
    centre: np.ndarray
    radius: float
    length: float
    power: float | None

    @property
    def dim(self) -> int:
        return self.positions.shape[1]

    @property
    def is_rss(self) -> bool:
        return self.power is not None

    def rise(self, a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
        """The data that a slant measurement takes: none, unless the height is stated."""
        return [] if self.heights is None else [self.heights[a] - self.heights[b]]


def scene_of(network: "Network", links: Links, assumptions: Assumptions) -> Scene:
    positions, heights, placed = network.positions, None, np.isfinite(network.sd)
    if assumptions.height is not None:
        given = positions[:, 2] if network.dim == 3 else 0.0
        positions, heights = positions[:, :2], np.where(placed, given, assumptions.height)
    low, high = positions[placed].min(axis=0), positions[placed].max(axis=0)
    span, power = float(np.linalg.norm(high - low)), None
    if network.kind == "range":
        lengths = links.value
    else:
        power, exponent = assumptions.channel or (_power(links, positions, span), USUAL_EXPONENT)
        lengths = 10 ** ((power - links.value) / (10 * exponent))
    length = float(np.median(np.abs(lengths))) or span or 1.0
    # Where the anchors sit in one corner, the number of nodes tells how far the rest may reach.
    reach = max(span / 2 + np.quantile(lengths, 0.9), length * np.sqrt(len(positions)) / 2, length)
    return Scene(positions, heights, (low + high) / 2, float(reach), length, power)


def _power(links: Links, positions: np.ndarray, span: float) -> float:
    """From the links between known positions, or else from the anchors' spacing."""
    lengths = np.linalg.norm(positions[links.a] - positions[links.b], axis=1)
    known = lengths > 0
    if not known.any():
        spacing = span / np.sqrt(np.isfinite(positions[:, 0]).sum()) or 10.0
        lengths, known = np.full(len(links), spacing), np.ones(len(links), dtype=bool)
    return float(np.median(links.value[known] + 10 * USUAL_EXPONENT * np.log10(lengths[known])))
