"""Positions that are known in some coordinates only, and frames that are not the anchors'."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Coordinates(NamedTuple):
    """Single coordinates of the nodes that have no whole position. NaN and infinite if unknown."""

    value: Float[np.ndarray, "nodes dim"]
    sd: Float[np.ndarray, "nodes dim"]

    @staticmethod
    def none(shape: tuple[int, ...]) -> "Coordinates":
        return Coordinates(np.full(shape, np.nan), np.full(shape, np.inf))

    @property
    def nodes(self) -> Bool[np.ndarray, " nodes"]:
        return np.asarray(np.isfinite(self.sd).any(axis=1))


@dataclass(frozen=True, eq=False)
class Frame:
    """What was chosen because the anchors leave the network free to move, turn or flip.

    Attributes:
        nodes: the origin, the node that sets the x axis, and one for the side of each other axis.
        given: the coordinates that the user stated.
        chosen: those that were fixed to take up the freedoms that remained.
        layout: rough positions in this frame; NaN for a node with no path to the origin.
        links: the pairs of nodes that the layout rests on.
    """

    nodes: list[int]
    given: Bool[np.ndarray, "nodes dim"]
    chosen: Bool[np.ndarray, "nodes dim"]
    layout: Float[np.ndarray, "nodes dim"]
    links: Int[np.ndarray, "links 2"]

    @property
    def has_size(self) -> bool:
        """Whether given coordinates tell a length, against which ranges can be calibrated."""
        return bool((self.given[:, :2].sum(axis=0) > 1).all())


def motions(points: Float[np.ndarray, "nodes dim"]) -> Float[np.ndarray, "nodes dim motions"]:
    """How the points move under each small shift and turn of them all, all of about one size."""
    count, dim = points.shape
    arms = np.nan_to_num(points - np.nanmean(points, axis=0))
    arms /= np.abs(arms).max() or 1.0
    turns = np.zeros((count, dim, dim * (dim - 1) // 2))
    for turn, (i, j) in enumerate(combinations(range(dim), 2)):
        turns[:, i, turn], turns[:, j, turn] = -arms[:, j], arms[:, i]
    return np.concatenate([np.broadcast_to(np.eye(dim), (count, dim, dim)), turns], axis=2)


def free_motions(
    points: Float[np.ndarray, "nodes dim"], held: Bool[np.ndarray, "nodes dim"]
) -> Float[np.ndarray, "nodes dim freedoms"]:
    """The `motions` that change no held coordinate, or too little for a range to notice."""
    every = motions(points)
    strengths, directions = np.linalg.eigh(every[held].T @ every[held])
    return every @ directions[:, strengths < 1e-4]
