"""A graph seen as poses, landmarks and the relative poses that tie them.

A factor is a relative pose if, whatever its function, it fixes its second variable in the axes of
its first. That is found by solving for the second, and trying the answer in a random frame.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from fgraph.factors import FactorKind, Factors
from fgraph.flat import FlatGraph
from fgraph.moments import Moments
from fgraph.numerics import small
from fgraph.numerics.compiling import quick_jit
from fgraph.numerics.gaussians import variances
from fgraph.numerics.padding import padded
from fgraph.numerics.precision import in_float64
from fgraph.numerics.rotations import composed
from fgraph.numerics.shapes import RowMask
from fgraph.spaces import Angle, Pose2, Pose3, Space, compose, pose_space

# Factors are evaluated so many at a time, so that one compilation serves every graph.
_AT_ONCE = 2048
_NEWTON_STEPS = 12
# In sds of the noise: a residual that counts as none.
_EXACT = 1e-4


class Edges(NamedTuple):
    """Relative poses: `second` is at `value` in the axes of `first`.

    The variances are those of one entry of the position, and of one of the rotation.
    """

    first: Int[np.ndarray, " edges"]
    second: Int[np.ndarray, " edges"]
    value: Float[np.ndarray, "edges size"]
    position_variance: Float[np.ndarray, " edges"]
    rotation_variance: Float[np.ndarray, " edges"]
    is_robust: Bool[np.ndarray, " edges"]


@dataclass(frozen=True, eq=False)
class Ties:
    """The masks include constants.

    Attributes:
        points: all positions that are measured and are no poses.
        posed: the poses, and the points that share a measurement with one.
        groups: which of the graph's factor groups the edges come from.
    """

    space: Space
    poses: RowMask
    points: RowMask
    posed: RowMask
    edges: Edges
    groups: tuple[int, ...]


@in_float64
def pose_ties(graph: FlatGraph) -> Ties | None:
    """None unless some pose is unknown or sees a landmark. Use `graph.derived(pose_ties)`."""
    declared, groups = graph.spaces, graph.arrays.factors
    found = {
        i: _edges(graph, i, pose_space(x.kind.sizes[0]))
        for i, x in enumerate(groups)
        if _may_be_relative(x.kind)
    }
    sizes = [each.value.shape[1] for each in found.values() if each]
    sizes += [each.size for each in (Pose3, Pose2) if each in declared]
    if not sizes:
        return None
    space = pose_space(sizes[0])
    own = {i: each for i, each in found.items() if each and each.value.shape[1] == space.size}
    nothing, no_rows = np.zeros(0), np.zeros(0, int)
    none = Edges(no_rows, no_rows, np.zeros((0, space.size)), nothing, nothing, nothing > 0)
    edges = Edges(*map(np.concatenate, zip(none, *own.values(), strict=True)))
    poses = declared.get(space, np.zeros_like(graph.free))
    poses[edges.first] = poses[edges.second] = True

    fitting = padded(np.array([x == (space.dim,) for x in graph.shapes]), len(poses), False)
    points, posed = np.zeros_like(poses), poses.copy()
    for index, group in enumerate(groups):
        if index not in own and group.kind.noise is not None:
            ends = np.array(graph.ends(index)[: group.kind.arity])
            points[ends] = fitting[ends]
            seen = ends[:, poses[ends].any(axis=0)]
            posed[seen] |= fitting[seen]
    return (
        Ties(space, poses, points, posed, edges, tuple(own)) if (posed & graph.free).any() else None
    )


@in_float64
def angle_ties(graph: FlatGraph) -> Ties | None:
    """The factors that fix one `Angle` against another, as ties of poses that turn on the spot."""
    fitting, found = graph.spaces.get(Angle, False) | ~graph.free, {}
    for index, kind in enumerate(group.kind for group in graph.arrays.factors):
        is_pair = kind.noise is not None and kind.shapes[:2] == ((), ()) and not kind.value_shape
        if Angle in graph.spaces and is_pair and fitting[np.array(graph.ends(index)[:2])].all():
            found[index] = _edges(graph, index, Angle)
    if not (own := {i: each for i, each in found.items() if each}):
        return None
    edges = Edges(*map(np.concatenate, zip(*own.values(), strict=True)))
    edges = edges._replace(value=np.pad(edges.value, [(0, 0), (Pose2.dim, 0)]))
    tied = np.isin(np.arange(len(fitting)), edges[:2])
    return Ties(Pose2, tied, np.zeros_like(tied), tied, edges, tuple(own))


def posed_rows(graph: FlatGraph) -> RowMask:
    """The poses and their landmarks, whose modes `pose_starts` looks for."""
    ties = graph.derived(pose_ties)
    return np.zeros_like(graph.free) if ties is None else ties.posed


class Chosen:
    """Some factors of a group, to evaluate at many values. They may repeat."""

    def __init__(self, graph: FlatGraph, group: int, rows: np.ndarray) -> None:
        self._count, self._length = len(rows), -(-len(rows) // _AT_ONCE) * _AT_ONCE
        whole = jax.device_get((graph.arrays.factors[group], graph.noise_moments[group]))
        self._parts = [
            jax.tree.map(lambda leaf, part=part: leaf[part], whole)
            for part in padded(rows, self._length).reshape(-1, _AT_ONCE)
        ]

    def fits(
        self, vectors: Sequence[np.ndarray]
    ) -> tuple[Float[np.ndarray, "rows size"], Float[np.ndarray, "rows size slots width"]]:
        """The residuals in sds, and their Jacobians. Both are 0 where they are undefined."""
        values = padded(np.stack(vectors, axis=1), self._length)
        parts = zip(self._parts, np.split(values, len(self._parts)), strict=True)
        found = zip(*[_whitened(*part, at) for part, at in parts], strict=True)
        residuals, jacobians = (np.concatenate(each)[: self._count] for each in found)
        return residuals, jacobians


@quick_jit
@jax.vmap
def _whitened(factor: Factors, noise: Moments, vectors: jax.Array) -> Any:
    def residual(at: jax.Array) -> tuple[jax.Array, jax.Array]:
        scaled = small.solve(noise.cov, factor.residual(list(at)) - noise.mean)
        return (small.matvec(small.cholesky(noise.cov).T, scaled),) * 2

    jacobian, value = jax.jacfwd(residual, has_aux=True)(vectors)
    return [jnp.where(jnp.isfinite(each), each, 0.0) for each in (value, jacobian)]


def _may_be_relative(kind: FactorKind) -> bool:
    if kind.noise is None or kind.arity < 2 or kind.linear or kind.of_difference:
        return False
    return kind.shapes[0] == kind.shapes[1] == kind.value_shape in (Pose2.shape, Pose3.shape)


def _edges(graph: FlatGraph, index: int, space: Space) -> Edges | None:
    kind, ends = graph.arrays.factors[index].kind, graph.ends(index)
    count = len(ends[0])
    size, chosen = space.size, Chosen(graph, index, np.arange(count))
    vectors = [graph.prior_mean[end] * (slot > 1) for slot, end in enumerate(ends)]
    first, second = (each[:, :size] for each in vectors[:2])
    for _ in range(_NEWTON_STEPS):
        residuals, jacobians = chosen.fits(vectors)
        jacobian = jacobians[:, :, 1, :size]
        if not (np.abs(np.linalg.det(jacobian)) > 0).all():
            return None
        inverse = np.linalg.inv(jacobian)
        if np.abs(residuals).max() < _EXACT**2:
            break
        second[:] = space.retract(second - np.matvec(inverse, residuals), np.zeros(size))
    value, variance = second.copy(), variances(inverse @ inverse.mT)
    first[:] = np.random.default_rng(0).uniform(-1.8, 1.8, first.shape)
    second[:] = compose(first, value) if space.dim else composed(first, value)
    if np.abs(chosen.fits(vectors)[0]).max() > _EXACT:
        return None
    # An angle has no position, so any variance serves for that.
    spreads = variance[:, : space.dim or 1].mean(axis=1), space.rotation(variance).mean(axis=1)
    return Edges(ends[0], ends[1], value, *spreads, np.full(count, kind.is_heavy_tailed))
