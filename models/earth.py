"""Ranges as straight lines between nodes whose positions came in degrees.

Users see a map: x and y in the `LocalFrame`, and z a height above the curved ground. Inference
needs Euclidean distances. In 3-D it therefore runs in the frame's Cartesian space, and its results
come back to the map. Where heights are fixed it runs on the map, and the ranges are reduced to it.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fgraph.models.files import LocalFrame
from fgraph.models.log import Log

_HOPS = 20
_SHORTEST_METRES = 10.0  # a scale is taken over this length at least, clear of rounding


def space_of(log: Log, height: float | None) -> LocalFrame | None:
    """The frame in whose Cartesian space the nodes are solved, unless that is on the map."""
    return log.local_frame if log.dim == 3 and height is None else None


def solved_positions(log: Log, height: float | None) -> Float[np.ndarray, "nodes dim"]:
    """The given positions, in the coordinates of the graph."""
    if frame := space_of(log, height):
        return frame.to_space(log.positions)
    return log.positions if height is None else log.positions[:, :2]


def reduced_ranges(
    frame: LocalFrame,
    places: Float[np.ndarray, "nodes 2"],
    heights: Float[np.ndarray, " nodes"],
    ends: Int[np.ndarray, "links 2"],
    ranges: Float[np.ndarray, " links"],
) -> Float[np.ndarray, " links"]:
    """What the ranges would read if the map were a plane. `places` are NaN where unknown.

    The level part of each is multiplied by the map's scale along it. That changes so slowly from
    place to place that rough positions give it.
    """
    rise = heights[ends[:, 0]] - heights[ends[:, 1]]
    level = np.sqrt(np.maximum(np.maximum(ranges, 0) ** 2 - rise**2, 0))
    usable = np.isfinite(level)
    start, end = _rough_places(places, ends[usable], level[usable])[ends.T]
    is_short = np.linalg.norm(end - start, axis=1) < _SHORTEST_METRES
    end[is_short] = start[is_short] + [_SHORTEST_METRES, 0.0]
    first, second = (
        frame.to_space(np.column_stack([place, heights[nodes]]))
        for place, nodes in zip((start, end), ends.T, strict=True)
    )
    scale = np.sqrt(((end - start) ** 2).sum(1) / (((second - first) ** 2).sum(1) - rise**2))
    return np.where((level > 0) & np.isfinite(scale), np.hypot(scale * level, rise), ranges)


def _rough_places(places: np.ndarray, ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Linear multilateration, outward from the nodes that are placed. The rest are at 0."""
    places, (own, other) = places.copy(), np.vstack([ends, ends[:, ::-1]]).T
    lengths = np.tile(lengths, 2)
    for _ in range(_HOPS):
        unplaced = np.isnan(places[:, 0])
        usable = unplaced[own] & ~unplaced[other]
        if not usable.any():
            break
        heard = np.bincount(own, usable)
        usable &= heard[own] >= min(3, heard.max())
        nodes, of_link = np.unique(own[usable], return_inverse=True)
        places[nodes] = _multilaterated(of_link, places[other[usable]], lengths[usable])
    return np.nan_to_num(places)


def _multilaterated(node: np.ndarray, around: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    def mean(values: np.ndarray) -> np.ndarray:
        return pd.DataFrame(values.reshape(len(node), -1)).groupby(node).mean().to_numpy()

    centre = mean(around)
    offsets = around - centre[node]
    spread = mean(offsets[:, :, None] * offsets[:, None]).reshape(-1, 2, 2)
    target = mean(offsets * ((offsets**2).sum(axis=1) - lengths**2)[:, None] / 2)
    step = np.einsum("nij,nj->ni", np.linalg.pinv(spread, 1e-6, hermitian=True), target)
    # A wild range must not carry a node far beyond what its other ranges reach.
    reach = pd.Series(lengths).groupby(node).median().to_numpy()[:, None]
    return centre + np.clip(step, -2 * reach, 2 * reach)
