"""Scoring estimates against true positions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fgraph.errors import InputError, name_some
from fgraph.models.files import read_truth
from fgraph.models.network import AXES, Network, Source
from fgraph.workflows.locating.estimates import Estimates, mahalanobis


@dataclass(frozen=True, repr=False, eq=False)
class Score:
    """How far the posterior means are from the truth.

    Attributes:
        nodes: for each located node with a truth: `id`, its true `x`, `y` and maybe `z`, the
            `error`, and whether its 95% region is `covering` the truth.
    """

    nodes: pd.DataFrame

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.nodes["error"] ** 2)))

    @property
    def median(self) -> float:
        return float(self.nodes["error"].median())

    @property
    def coverage(self) -> float:
        """The share of truths inside their 95% regions."""
        return float(self.nodes["covering"].mean())

    def to_dict(self) -> dict[str, float]:
        return {
            "nodes": len(self.nodes),
            "rmse": self.rmse,
            "median": self.median,
            "largest": float(self.nodes["error"].max()),
            "coverage": self.coverage,
        }

    def __repr__(self) -> str:
        return (
            f"RMSE {self.rmse:.3g} m over {len(self.nodes):,} node{'s' * (len(self.nodes) > 1)} "
            f"(median {self.median:.3g} m); "
            f"{self.coverage:.0%} of truths inside their 95% regions"
        )


def true_positions(source: Source, network: Network) -> pd.DataFrame:
    """Read the truth, and refuse one that cannot score this network."""
    truth = read_truth(source, local_frame=network.local_frame)
    name = truth.attrs["source"]
    if truth["id"].duplicated().any():
        raise InputError(f"{name} has several positions for one node; score it with `track`")
    if not truth["id"].isin(network.agents).any():
        raise InputError(
            f"{name} has none of the nodes to locate: it has {name_some(truth['id'].tolist())}, "
            f"and they are {name_some(network.agents)}"
        )
    return truth


def score(estimates: Estimates, truth: pd.DataFrame) -> Score:
    """Score in the coordinates that both have. `truth` is from `true_positions`."""
    axes = [axis for axis in AXES[: estimates.dim] if axis in truth]
    places = pd.Index(truth["id"], dtype=object).get_indexer(estimates.ids)
    nodes = estimates.agents[places[estimates.agents] >= 0]
    points = truth[axes].to_numpy()
    errors = np.linalg.norm(estimates.means[nodes, : len(axes)] - points[places[nodes]], axis=1)

    size = min(len(axes), estimates.free_dim)
    regions = estimates.regions.take(places[estimates.regions.node] >= 0)
    offsets = points[places[regions.node], :size] - regions.mean[:, :size]
    inside = mahalanobis(offsets[:, None], regions.cov[:, :size, :size])[:, 0] <= regions.radius
    columns = {"id": estimates.ids[nodes], **dict(zip(axes, points[places[nodes]].T, strict=True))}
    covering = np.isin(nodes, regions.node[inside])
    return Score(pd.DataFrame(columns | {"error": errors, "covering": covering}))
