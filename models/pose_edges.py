"""The measurements of a pose graph: their factors, and their residuals at an answer."""

from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float, Int

from fgraph.graph import FactorGraph
from fgraph.models.measurements import distance
from fgraph.models.poses import relative_bearing, relative_pose, seen_from, twist
from fgraph.numerics.rotations import rotated, turn
from fgraph.spaces import pose_space

# The end `a` of a prior, which measures from the map's own axes.
MAP = -1
_DEGREES = 3.0
_FUNCTIONS = {"pose": relative_pose, "point": seen_from}


class Edges(NamedTuple):
    """Measurements of one kind, between one kind of `a` and one kind of `b`.

    Attributes:
        kind: the "pose", "point", "range" or "bearing_range" of `b`, as `a` sees it.
        rows: in the file.
        a, b: places among the ids.
        covs: as files have them: a pose's is in the axes of the measured pose.
    """

    kind: str
    rows: Int[np.ndarray, " count"]
    a: Int[np.ndarray, " count"]
    b: Int[np.ndarray, " count"]
    values: Float[np.ndarray, "count size"]
    covs: Float[np.ndarray, "count size size"]
    is_odometry: Bool[np.ndarray, " count"]

    def take(self, chosen: np.ndarray) -> "Edges":
        return Edges(self.kind, *(np.asarray(each)[chosen] for each in self[1:]))

    @property
    def may_be_false(self) -> np.ndarray:
        return ~self.is_odometry & (self.a != MAP)

    def declare(self, graph: FactorGraph, places: np.ndarray, *, is_robust: bool) -> None:
        """`places` has the graph's row of each id, and last that of the map's axes."""
        ends, covs = [graph.at_rows(places[end]) for end in (self.a, self.b)], self.covs
        if self.kind == "pose":  # `relative_pose` has its position's noise in the axes of `a`
            space = pose_space(self.values.shape[1])
            axes = np.tile(np.eye(space.size), (len(covs), 1, 1))
            turned = rotated(space.rotation(self.values)[:, None], np.eye(space.dim))
            axes[:, : space.dim, : space.dim] = turned
            covs = axes.mT @ covs @ axes
        if self.kind in _FUNCTIONS:
            root, zero = np.linalg.cholesky(covs), np.zeros_like(self.values)
            noise = dist.MultivariateNormal(zero, scale_tril=root)
            if is_robust:
                noise = dist.MultivariateStudentT(np.full(len(root), _DEGREES), zero, root)
            graph.observe(_FUNCTIONS[self.kind], *ends, value=self.values, noise=noise)
            return
        for k, function in enumerate([relative_bearing, distance][-covs.shape[1] :]):
            sd = np.sqrt(covs[:, k, k])
            noise = dist.StudentT(_DEGREES, 0.0, sd) if is_robust else dist.Normal(0.0, sd)
            graph.observe(function, *ends, value=self.values[:, k], noise=noise)

    def residuals(self, a: np.ndarray, b: np.ndarray) -> Float[np.ndarray, "count size"]:
        """Whitened, given the two ends as poses. A landmark's rotation is not read."""
        space = pose_space(a.shape[-1])
        if self.kind == "pose":
            errors = twist(relative_pose(self.values, relative_pose(a, b)))
        else:
            seen = np.asarray(seen_from(a, space.position(b)))
            errors = seen if self.kind == "point" else np.linalg.norm(seen, axis=1, keepdims=True)
            errors = errors - self.values[:, -errors.shape[1] :]
            if self.kind == "bearing_range":
                off = turn(np.arctan2(seen[:, 1], seen[:, 0]), self.values[:, 0])
                errors = np.column_stack([off, errors])
        return np.linalg.solve(np.linalg.cholesky(self.covs), errors[..., None])[..., 0]
