"""Scoring a track against true positions that have their own clock ticks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from fgraph.errors import InputError, name_some
from fgraph.models.files import read_truth
from fgraph.models.network import AXES, Network, Source
from fgraph.workflows.locating.estimates import LEVEL, mahalanobis
from fgraph.workflows.results.scoring import Score


@dataclass(frozen=True, repr=False, eq=False)
class TrackScore(Score):
    """A `Score` whose `nodes` has a row for each scored row of the track, with its `time`."""

    @property
    def rmse_when_ok(self) -> float:
        """Over the rows whose status is ok. The mean of a ring is far from any truth."""
        return float(np.sqrt((self.nodes["error"][self.nodes["status"] == "ok"] ** 2).mean()))

    def to_dict(self) -> dict[str, float]:
        counts = {"nodes": self.nodes["id"].nunique(), "rows": len(self.nodes)}
        return super().to_dict() | counts | {"rmse_when_ok": self.rmse_when_ok}

    def __repr__(self) -> str:
        is_mixed = 0 < (self.nodes["status"] == "ok").mean() < 1
        detail = (
            f"{self.rmse_when_ok:.3g} m where ok" if is_mixed else f"median {self.median:.3g} m"
        )
        return (
            f"RMSE {self.rmse:.3g} m over {len(self.nodes):,} positions ({detail}); "
            f"{self.coverage:.0%} of truths inside their 95% regions"
        )


def covariances(table: pd.DataFrame, dim: int) -> np.ndarray:
    """(rows, dim, dim), from the `cov_` columns."""
    names = [f"cov_{min(i, j)}{max(i, j)}" for i in AXES[:dim] for j in AXES[:dim]]
    return table[names].to_numpy().reshape(-1, dim, dim)


def true_track(source: Source, network: Network) -> pd.DataFrame:
    """Read the truth, and refuse one that cannot score this log."""
    truth = read_truth(source, local_frame=network.local_frame)
    if not truth["id"].isin(network.ids).any():
        raise InputError(
            f"{truth.attrs['source']} has none of the log's nodes: it has "
            f"{name_some(truth['id'].unique().tolist())}"
        )
    return truth


def score(table: pd.DataFrame, source: Source, network: Network, after: float) -> TrackScore:
    """The truth is interpolated in time. A node with one true position stands still."""
    truth = true_track(source, network)
    axes = [axis for axis in AXES if axis in truth and axis in table]
    points, time = np.full((len(table), len(axes)), np.nan), table["time"].to_numpy()
    rows_of = table.groupby("id").indices
    for name, known in truth.groupby("id", observed=True):
        rows = rows_of.get(name, [])
        if len(known) == 1:
            points[rows] = known[axes].to_numpy()
            continue
        known = known.sort_values("time")
        for k, axis in enumerate(axes):
            points[rows, k] = np.interp(time[rows], known["time"], known[axis], np.nan, np.nan)
    scored = ~np.isnan(points[:, 0]) & (time >= time.min() + after)
    if not scored.any():
        raise InputError(
            f"{truth.attrs['source']} has no position of a tracked node from "
            f"{time.min() + after:g} to {time.max():g} s. Do the two files use one clock?"
        )
    table, points = table[scored], points[scored]
    offsets, covs = points - table[axes].to_numpy(), covariances(table, len(axes))
    # A stated height has next to no variance, and is no part of the region.
    size = 2 if len(axes) == 2 or (covs[:, 2, 2] < 1e-7 * covs.trace(0, 1, 2)).all() else 3
    distances = mahalanobis(offsets[:, None, :size], covs[:, :size, :size])[:, 0]
    scores = table[["time", "id", "status"]].assign(
        **dict(zip(axes, points.T, strict=True)),
        error=np.linalg.norm(offsets, axis=1),
        covering=distances**2 <= special.chdtri(size, 1 - LEVEL),
    )
    return TrackScore(scores)
