"""Scoring poses against true positions, after a rigid alignment."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from fgraph.diagnostics import Status
from fgraph.errors import InputError, name_some
from fgraph.models.files import Source, read_truth
from fgraph.models.files.graph_rows import GRAPH_ENDINGS
from fgraph.models.frames import motions
from fgraph.models.network import AXES
from fgraph.models.pose_graph import PoseGraph, vertex_positions
from fgraph.workflows.results import alignment
from fgraph.workflows.results.scoring import Score
from fgraph.workflows.results.tables import coordinate_columns
from fgraph.workflows.solving.answer import Answer

_STEP, _RIDGE = 1e-6, 1e-14
_DRAWS, _MOST_VALUES = 500, 5_000_000


def true_positions(source: Source, graph: PoseGraph) -> pd.DataFrame:
    """Read the truth, and refuse one that cannot score this graph."""
    if isinstance(source, str | os.PathLike) and GRAPH_ENDINGS & {
        *Path(str(source).lower()).suffixes
    }:
        truth = vertex_positions(source)
    else:
        truth = read_truth(source)
    name, known = truth.attrs["source"], truth[truth["id"].isin(graph.ids)]
    if truth["id"].duplicated().any():
        raise InputError(f"{name} has several positions for one id")
    if graph.space.dim == 3 and "z" not in truth:
        raise InputError(f"{name} has no z, which aligning a 3-D graph needs")
    if len(known.filter(list(AXES)).drop_duplicates()) < 2:
        raise InputError(
            f"{name} needs different positions for two or more of {name_some(graph.ids)}"
        )
    return truth


def score(answer: Answer, truth: pd.DataFrame) -> Score:
    places = answer.positions
    points = truth.set_index("id")[list(AXES[: places.shape[1]])].reindex(answer.ids).to_numpy()
    is_scored = np.isfinite(points).all(axis=1)
    used = is_scored & (answer.status != Status.UNCONSTRAINED.value)
    used = used if used.sum() >= places.shape[1] else is_scored
    points = alignment.procrustes(points, places, used.astype(float), may_mirror=False)

    free = motions(places[used])
    errors = _joint_errors(answer)[:, used]
    covering = np.zeros(len(points), bool)
    covering[used] = alignment.inside_aligned(errors, free, (points - places)[used])
    # Of a doubtful node, any mode may hold the truth.
    regions = answer.regions
    regions = regions.take((is_scored & (answer.status != Status.OK.value))[regions.node])
    covering[regions.node[regions.hold(points[regions.node])]] = True
    misses = np.linalg.norm(points - places, axis=1)
    columns = {"id": answer.ids, **coordinate_columns(points), "error": misses}
    table = pd.DataFrame(columns | {"covering": covering})[is_scored]
    return Score(table.reset_index(drop=True), aligned=True)


def _joint_errors(answer: Answer) -> Float[np.ndarray, "draws ids dim"]:
    """Draws of the positions' errors, as least squares over the file's sound edges has them."""
    space, poses = answer.source.space, np.pad(answer.poses, [(0, 1), (0, 0)])
    steps, false_rows, blocks = _STEP * np.eye(space.size), answer.false_edges["row"], []
    for edges in (x.take(~np.isin(x.rows, false_rows)) for x in answer.source.edges):
        a, b = poses[edges.a], poses[edges.b]
        moved = [(space.retract(a, x), b) for x in steps] + [
            (a, space.retract(b, x)) for x in steps
        ]
        changes = (
            np.stack([edges.residuals(*x) for x in moved], 2) - edges.residuals(a, b)[..., None]
        )
        ends = np.column_stack([edges.a, edges.b]) % len(poses)
        columns = (ends[..., None] * space.size + np.arange(space.size)).reshape(-1, 1, len(moved))
        starts = np.arange(0, changes.size + 1, len(moved))
        entries = changes.ravel() / _STEP, np.broadcast_to(columns, changes.shape).ravel(), starts
        blocks.append(sparse.csr_array(entries, (len(starts) - 1, poses.size)))
    is_free = ~answer.is_fixed[:, None] & (
        answer.is_pose[:, None] | (np.arange(space.size) < space.dim)
    )
    jacobian = sparse.vstack(blocks, "csc")[:, np.flatnonzero(is_free)]
    normal = sparse.csc_array(jacobian.T @ jacobian)
    normal += sparse.diags_array(_RIDGE * (normal.diagonal() + 1))
    count = int(np.clip(_MOST_VALUES / jacobian.shape[0], 40, _DRAWS))
    noise = np.random.default_rng(0).normal(size=(jacobian.shape[0], count))
    errors = np.zeros((count, *is_free.shape))
    factors = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    errors[:, is_free] = factors.solve(jacobian.T @ noise).T
    return errors[..., : space.dim]
