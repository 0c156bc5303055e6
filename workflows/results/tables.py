"""The tables of a result: a row for each node, for each mode, and for each link."""

from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fgraph.models.files import LocalFrame
from fgraph.models.network import AXES
from fgraph.workflows.locating.estimates import Estimates

if TYPE_CHECKING:
    from fgraph.workflows.locating.fitting import Fit

_DISTRUSTED_FROM = 0.5


def node_table(estimates: Estimates, frame: LocalFrame | None) -> pd.DataFrame:
    nodes, regions = estimates.agents, estimates.regions
    first = np.searchsorted(regions.node, nodes)
    counts = np.diff(first, append=len(regions.node))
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
            "best_weight": regions.weight[first],
            "modes": counts,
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


def link_table(fit: "Fit", ids: np.ndarray) -> pd.DataFrame:
    links, names = fit.links, pd.Index(ids, dtype=object)
    return pd.DataFrame(
        {
            "a": pd.Categorical.from_codes(links.a, names),
            "b": pd.Categorical.from_codes(links.b, names),
            "rows": links.count,
            "measured": links.value,
            "expected": fit.predicted,
            "residual": links.value - fit.predicted,
            "sd": fit.link_sd,
            "outlier_probability": fit.outlier_probability,
            "distrusted": fit.outlier_probability > _DISTRUSTED_FROM,
        }
    )


def coordinate_columns(points: np.ndarray, prefix: str = "") -> dict[str, Any]:
    return {prefix + axis: values for axis, values in zip(AXES, points.T, strict=False)}


def covariance_columns(covs: np.ndarray) -> dict[str, Any]:
    """xx, xy and yy, then the entries with z."""
    entries = combinations_with_replacement(range(covs.shape[1]), 2)
    ordered = sorted(entries, key=lambda entry: entry[::-1])
    return {f"cov_{AXES[i]}{AXES[j]}": covs[:, i, j] for i, j in ordered}


def degree_columns(
    points: np.ndarray, frame: LocalFrame | None, prefix: str = ""
) -> dict[str, Any]:
    if frame is None:
        return {}
    lat, lon = frame.to_geographic(points[:, 0], points[:, 1])
    return {f"{prefix}lat": lat, f"{prefix}lon": lon}
