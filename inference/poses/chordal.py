"""Poses from their relative poses alone: rotations by chordal relaxation, then translations.

Both are linear least squares (Carlone, Tron, Daniilidis and Dellaert, 2015). Loop closures with a
heavy-tailed noise begin as loose as the odometry between their ends, and are tightened in rounds,
in which those that disagree lose their weight.
"""

from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import csgraph

from fgraph.inference.linear.factorization import solver
from fgraph.inference.poses.ties import Edges, Ties
from fgraph.numerics.rotations import rotated
from fgraph.numerics.shapes import RowMask

Poses = Float[np.ndarray, "rows size"]

_ROUNDS = 8
# A closure that is off by this many sds keeps a quarter of its weight.
_GATE = 3.0
_NO_WEIGHT = 1e-12


def adjacency(edges: Edges, lengths: np.ndarray, rows: int) -> sparse.csr_array:
    """(rows, rows), with the shortest edge of each pair above the diagonal."""
    low, high = np.sort([edges.first, edges.second], axis=0)
    order = np.argsort(lengths, kind="stable")
    kept = order[np.unique((low * rows + high)[order], return_index=True)[1]]
    at = low[kept].astype(np.int32), high[kept].astype(np.int32)
    return sparse.csr_array((lengths[kept], at), (rows, rows))


def rooted(part: np.ndarray, known: RowMask) -> RowMask:
    """The known rows, and the first of each part that has none."""
    held = known.copy()
    held[np.unique(part, return_index=True)[1]] |= np.bincount(part, known) == 0
    return held


def chordal(ties: Ties, values: Poses, held: RowMask) -> Poses:
    """All poses, given the `values` of those `held`: at least one in each connected part."""
    edges, dim, rows = ties.edges, ties.space.dim, len(held)
    held, (first, second) = held | ~ties.poses, edges[:2]
    if held.all():
        return values
    turns, doubted = _matrices(edges.value[:, dim:]).mT, _doubted(edges, rows)

    def drift(variance: np.ndarray) -> np.ndarray:
        """The variance that the trusted edges add up to between the ends of each edge."""
        if not doubted.any():
            return np.zeros(len(first))
        trusted = adjacency(Edges(*(x[~doubted] for x in edges)), variance[~doubted], rows)
        depth = csgraph.dijkstra(trusted, False, np.flatnonzero(held), min_only=True)
        return np.abs(depth[first] - depth[second])

    def rotations(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = _matrices(values[:, dim:]).mT
        found = _nearest_rotations(_solved(edges, weights, turns, 0 * turns, known, held).mT)
        misses = _matrices(found)[second].mT - turns @ _matrices(found)[first].mT
        return found, (misses**2).sum(axis=(1, 2)) / (2 * found.shape[1])

    turning = drift(edges.rotation_variance)
    rotation, trust = _graduated(rotations, edges.rotation_variance, turning, doubted)
    steps, same = rotated(rotation[first], edges.value[:, :dim]), np.ones((len(first), 1, 1))

    def translations(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = _solved(edges, weights * trust, same, steps[:, None], values[:, None, :dim], held)
        return found[:, 0], np.mean((found[second, 0] - found[first, 0] - steps) ** 2, axis=1)

    # The closures have corrected the headings, so about one edge's error turns each step.
    swing = np.median(edges.rotation_variance) * drift(np.linalg.norm(steps, axis=1) + 1e-12) ** 2
    slack = drift(edges.position_variance) + swing
    position = _graduated(translations, edges.position_variance, slack, doubted)[0]
    return np.where(held[:, None], values, np.hstack([position, rotation]))


def _doubted(edges: Edges, rows: int) -> np.ndarray:
    """The heavy-tailed edges, but for a spanning tree of those between the nearest rows."""
    if not edges.is_robust.any():
        return edges.is_robust
    order = np.lexsort([np.abs(edges.first - edges.second), edges.is_robust])
    tree = csgraph.minimum_spanning_tree(adjacency(edges, np.argsort(order) + 1.0, rows))
    doubted = edges.is_robust.copy()
    doubted[order[tree.data.astype(int) - 1]] = False
    return doubted


def _graduated(
    solve: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    variance: np.ndarray,
    slack: np.ndarray,
    doubted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The solution, and the share of its weight that each edge keeps (Geman and McClure's)."""
    trust = np.where(doubted, _NO_WEIGHT, 1.0)
    found, squares = solve(trust / variance)
    for share in np.linspace(1, 0, _ROUNDS if doubted.any() else 0):
        wider = variance * (1 + doubted * slack / variance) ** share
        trust = np.where(doubted, (1 + squares / (_GATE**2 * wider)) ** -2, 1.0)
        found, squares = solve(trust / wider)
    return found, trust


def _solved(
    edges: Edges,
    weights: np.ndarray,
    gains: Float[np.ndarray, "edges size size"],
    offsets: Float[np.ndarray, "edges size columns"],
    values: Float[np.ndarray, "rows size columns"],
    held: RowMask,
) -> Float[np.ndarray, "rows size columns"]:
    """The least squares of `x[second] = gain @ x[first] + offset`."""
    (rows, size, columns), root = values.shape, np.sqrt(weights)[:, None, None]
    blocks = np.stack([-root * gains, root * np.eye(size)], axis=1).reshape(-1, size, size)
    parts = blocks, np.column_stack(edges[:2]).ravel(), 2 * np.arange(len(root) + 1)
    design = sparse.bsr_array(parts, shape=(len(root) * size, rows * size)).tocsc()
    found, free = (values * held[:, None, None]).reshape(-1, columns), np.repeat(~held, size)
    target = (root * offsets).reshape(-1, columns) - design @ found
    design = design[:, free]
    found[free] = solver(design.T @ design)(design.T @ target)
    return found.reshape(values.shape)


def _matrices(rotations: np.ndarray) -> np.ndarray:
    return rotated(rotations[:, None], np.eye(max(rotations.shape[1], 2))).mT


def _nearest_rotations(matrices: np.ndarray) -> np.ndarray:
    if matrices.shape[1] == 2:  # in the plane the relaxation only scales a rotation
        return np.arctan2(matrices[:, 1, :1], matrices[:, 0, :1])
    left, _, right = np.linalg.svd(matrices)
    left[:, :, -1] *= np.linalg.det(left @ right)[:, None]
    return scipy.spatial.transform.Rotation.from_matrix(left @ right).as_rotvec()
