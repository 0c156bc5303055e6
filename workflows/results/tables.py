"""The tables of a result: a row for each node or mode, and the columns that all share."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from fgraph.models.files import LocalFrame
from fgraph.models.network import AXES
from fgraph.workflows.results.estimates import Estimates


def node_table(estimates: Estimates, frame: LocalFrame | None) -> pd.DataFrame:
    nodes, regions = estimates.listed, estimates.regions
    first = np.searchsorted(regions.node, nodes)
    counts = np.diff(first, append=len(regions.node))  # an exact node has no region
    others = np.full(len(nodes), "none", dtype=object)
    for row in np.flatnonzero(counts > 1):
        others[row] = "; ".join(
            f"{regions.weight[mode]:.3f} at {' '.join(map(repr, regions.mean[mode].tolist()))}"
            for mode in range(first[row] + 1, first[row] + counts[row])
        )
    means, best = estimates.means[nodes], estimates.best[nodes]
    return pd.DataFrame(
        {
            "id": estimates.ids[nodes],
            **coordinate_columns(means),
            **covariance_columns(estimates.covs[nodes]),
            "status": estimates.status[nodes],
            **coordinate_columns(best, "best_"),
            "best_weight": np.where(counts, regions.weight.take(first, mode="clip"), 1.0),
            "modes": np.maximum(counts, 1),
            "other_modes": others,
            **degree_columns(means, frame),
            **degree_columns(best, frame, "best_"),
        }
    )


def mode_table(estimates: Estimates, frame: LocalFrame | None) -> pd.DataFrame:
    modes = estimates.regions.take(np.isin(estimates.regions.node, estimates.doubtful))
    return pd.DataFrame(
        {
            "id": estimates.ids[modes.node],
            "weight": modes.weight,
            **coordinate_columns(modes.mean),
            **covariance_columns(modes.cov),
            **degree_columns(modes.mean, frame),
        }
    )


def coordinate_columns(points: np.ndarray, prefix: str = "") -> dict[str, Any]:
    return {prefix + axis: values for axis, values in zip(AXES, points.T, strict=False)}


def covariance_columns(covs: np.ndarray) -> dict[str, Any]:
    """xx, xy and yy, then the entries with z."""
    entries = combinations_with_replacement(range(covs.shape[1]), 2)
    ordered = sorted(entries, key=lambda entry: entry[::-1])
    return {f"cov_{AXES[i]}{AXES[j]}": covs[:, i, j] for i, j in ordered}


def axes_of(table: pd.DataFrame) -> list[str]:
    return [axis for axis in AXES if axis in table]


def moments(table: pd.DataFrame, axes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The means (rows, axes) and covariances (rows, axes, axes) that a table's columns hold."""
    covs = table[[f"cov_{min(i, j)}{max(i, j)}" for i in axes for j in axes]].to_numpy()
    return table[axes].to_numpy(), covs.reshape(-1, len(axes), len(axes))


def degree_columns(
    points: np.ndarray, frame: LocalFrame | None, prefix: str = ""
) -> dict[str, Any]:
    if frame is None:
        return {}
    lat, lon = frame.to_geographic(points[:, 0], points[:, 1])
    return {f"{prefix}lat": lat, f"{prefix}lon": lon}
